"""The small summaries that partitions return. They add, and are added in the order of the input."""

from collections import Counter
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from pipelines.inputs.screening import Screened
from pipelines.jobs.value.capital import ShockCosts
from pipelines.jobs.value.groups import MOST_DETAILED_GROUPS, add_totals
from pipelines.jobs.value.guarantees import PathTotals
from pipelines.jobs.value.risk import Risk
from pipelines.readers.policies.batch import DETAILS
from pipelines.readers.tabular.numbers import are_one_currency
from schemas.columns import COVER
from valuation.arrays import Floats, Integers

LARGEST_POLICIES = 20


@dataclass(frozen=True)
class Census:
    """What became of the rows read."""

    rows: Counter[str]
    reasons: Counter[tuple[str, str]]
    """Rejections by column and reason."""
    examples: dict[tuple[str, str], str]
    """The place and value of the first of each."""
    amounts: dict[str, Floats]
    """A count and a sum assured, by their key in the summary."""
    suspects: dict[str, tuple[int, str]]
    table_use: Counter[int]
    """First lives valued on each table."""
    currencies: set[tuple[str, str]]
    has_covers: bool
    cessions: dict[str, Floats]

    @classmethod
    def of(cls, screened: Screened) -> Self:
        rejected = screened.rejected
        rows = {"valued": len(screened.book), "expired": len(screened.expired), "rejected": len(rejected)}
        rows["excluded"] = len(screened.excluded)
        if len(rejected):
            general, _, details = (part for _, part in rejected["reason"].str.partition(DETAILS).items())
            rejected = rejected.assign(reason=general, details=details)
        firsts = rejected.drop_duplicates(["column", "reason"]).itertuples()
        return cls(
            Counter(read=sum(rows.values()), **rows),
            Counter(
                rejected.groupby(["column", "reason"], sort=False).size().to_dict() if len(rejected) else {}
            ),
            {
                (first.column, first.reason): f"{first.file}, row {first.row}: "
                + (first.details or f'"{first.value}"')
                for first in firsts
            },
            {name: np.array(each) for name, each in screened.amounts.items()},
            screened.suspects,
            Counter(dict(enumerate(np.bincount(screened.book.column("table") + 1).tolist(), -1))),
            screened.currencies,
            COVER in screened.policies,
            screened.cessions,
        )

    def __add__(self, other: Self) -> Self:
        suspects = dict(self.suspects)
        for what, (count, first) in other.suspects.items():
            earlier, first = suspects.get(what, (0, first))
            suspects[what] = (earlier + count, first)
        return type(self)(
            self.rows + other.rows,
            self.reasons + other.reasons,
            other.examples | self.examples,
            _added(self.amounts, other.amounts),
            suspects,
            self.table_use + other.table_use,
            self.currencies | other.currencies,
            self.has_covers or other.has_covers,
            _added(self.cessions, other.cessions),
        )

    def row_counts(self) -> dict[str, int]:
        return {name: self.rows[name] for name in ("read", "valued", "expired", "rejected")}

    def rejections(self) -> list[dict[str, int | str]]:
        """The commonest reason first."""
        return [
            {"column": column, "reason": reason, "rows": rows, "first": self.examples[column, reason]}
            for (column, reason), rows in sorted(self.reasons.items(), key=lambda item: (-item[1], item[0]))
        ]

    def why_not_valued(self) -> str:
        """Of a policy none of whose rows is."""
        for each in self.rejections():
            return f"{each['column']}: {each['reason']}"
        return "It has expired" if self.rows["expired"] else "It is excluded: makeham explain says why"

    def warnings(self) -> list[str]:
        signs: dict[str, list[str]] = {}
        for column, sign in sorted(self.currencies):
            signs.setdefault(column, []).append(sign)
        mixed = [
            f"{column} holds amounts in {' and '.join(found)}, which are added as if they were one currency. "
            "Convert them in policies.derive, or value each currency apart with policies.keep."
            for column, found in signs.items()
            if not are_one_currency(found)
        ]
        if not mixed and not are_one_currency({sign for _, sign in self.currencies}):
            columns = " and ".join(f"{column} is in {found[0]}" for column, found in signs.items())
            mixed = [f"{columns}, but they are taken as one currency. Convert them in policies.derive."]
        return mixed + [
            f"Policy {first} has {what}."
            if count == 1
            else f"{count:,} policies have {what}. The first is {first}."
            for what, (count, first) in sorted(self.suspects.items())
        ]


@dataclass(frozen=True)
class Tally:
    census: Census
    flows: Floats
    """(flow, month)."""
    payments: dict[tuple[int, str], Floats]
    """By product and payment's name: (month,)."""
    states: dict[tuple[int, str], Floats]
    """Likewise, the expected number in each state."""
    groups: pd.DataFrame
    """Totals, indexed by group."""
    stresses: pd.DataFrame
    """Each stress's reserve, likewise."""
    group_flows: dict[tuple[str, ...], Floats] | None
    """(flow, year) for each group, or None past `MOST_DETAILED_GROUPS`."""
    largest: pd.DataFrame
    risk: Risk | None
    guarantees: PathTotals | None = None
    shocks: ShockCosts | None = None
    net: "Tally | None" = None
    """Of reinsurance."""

    def __add__(self, other: Self) -> Self:
        groups, group_flows = add_totals(self.groups, other.groups), None
        if (
            self.group_flows is not None
            and other.group_flows is not None
            and len(groups) <= MOST_DETAILED_GROUPS
        ):
            group_flows = _added(self.group_flows, other.group_flows)
        largest = pd.concat([self.largest, other.largest])
        return type(self)(
            self.census + other.census,
            self.flows + other.flows,
            _added(self.payments, other.payments),
            _added(self.states, other.states),
            groups,
            add_totals(self.stresses, other.stresses),
            group_flows,
            largest.iloc[largest_rows(largest["reserve"].to_numpy())].reset_index(drop=True),
            self.risk + other.risk if self.risk and other.risk else None,
            self.guarantees + other.guarantees if self.guarantees and other.guarantees else None,
            self.shocks + other.shocks if self.shocks and other.shocks else None,
            self.net + other.net if self.net and other.net else None,
        )


def _added(first: dict[Any, Floats], second: dict[Any, Floats]) -> dict[Any, Floats]:
    return first | {key: first.get(key, 0) + amounts for key, amounts in second.items()}


def largest_rows(reserves: Floats) -> Integers:
    """The positions of the largest reserves of either sign, largest first."""
    sizes = np.abs(reserves)
    # The largest of a sample give a bar that all but a few fall below.
    sample = np.sort(sizes[:: 1 + len(sizes) // 20_000])
    near = np.flatnonzero(sizes >= sample[-LARGEST_POLICIES:].min(initial=np.inf))
    return near[np.argsort(-sizes[near], kind="stable")[:LARGEST_POLICIES]]
