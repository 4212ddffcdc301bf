"""The currency's label, and amounts in thousands or millions."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

from pipelines.reports.document import Chart, Column, Document, Headline, Kind, Table
from pipelines.reports.formats import SCALES, scaled, shown

_AMOUNTS = ("money", "whole")


@dataclass(frozen=True)
class Units:
    currency: str = ""
    kind: Kind = "money"
    """Or one of the `SCALES`."""

    @classmethod
    def of(cls, report: Mapping[str, Any]) -> Self:
        """From the `[report]` settings in a manifest."""
        unit = report.get("amounts_in", "units")
        return cls(report.get("currency", ""), unit if unit in SCALES else "money")

    def said(self, amount: float) -> str:
        """For a sentence: "EUR 1.25 million". Too small an amount for that is in full."""
        if self.kind in SCALES and abs(amount) >= SCALES[self.kind][0]:
            return f"{self.currency} {shown(amount, self.kind)} {self.kind[:-1]}".strip()
        return f"{self.currency} {shown(amount, 'money')}".strip()

    def applied(self, document: Document) -> Document:
        """Each figure, table and chart says what its amounts are in."""
        subtitle = f"{document.subtitle} Amounts are in {self.currency or 'the currency of the policies'}"
        if self.kind not in SCALES:
            return replace(document, subtitle=f"{subtitle}.")
        return replace(
            document,
            subtitle=f"{subtitle}, and are shown in {self.kind} where marked.",
            headlines=[*map(self._headline, document.headlines)],
            sections=[replace(each, parts=[*map(self._part, each.parts)]) for each in document.sections],
        )

    @property
    def _label(self) -> str:
        return f"{self.currency} {self.kind}".strip()

    def _headline(self, headline: Headline) -> Headline:
        if headline.kind not in _AMOUNTS:
            return headline
        return replace(headline, label=f"{headline.label}, {self._label}", kind=self.kind)

    def _part(self, part: str | Table | Chart) -> str | Table | Chart:
        if isinstance(part, str):
            return part
        columns = part.columns if isinstance(part, Table) else [part.x, *part.series]
        if not any(column.kind in _AMOUNTS for column in columns):
            return part
        if isinstance(part, Chart):
            return replace(part, title=f"{part.title} (in full)") if part.per_policy else self._chart(part)
        if part.per_policy:
            return replace(part, unit="Amounts in full")
        columns = [replace(each, kind=self.kind) if each.kind in _AMOUNTS else each for each in columns]
        return replace(part, columns=columns, unit=f"Amounts in {self._label}")

    def _chart(self, chart: Chart) -> Chart:
        """An axis draws the values themselves, so these are divided."""

        def divided(column: Column) -> Column:
            if column.kind not in _AMOUNTS:
                return column
            return Column(
                column.heading, [value and scaled(value, self.kind) for value in column.values], "money"
            )

        marks = [
            (name, scaled(at, self.kind) if chart.x.kind in _AMOUNTS else at) for name, at in chart.marks
        ]
        title, series = f"{chart.title} ({self._label})", [*map(divided, chart.series)]
        return replace(chart, title=title, x=divided(chart.x), series=series, marks=marks)
