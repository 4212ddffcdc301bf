"""Rejecting the policies for which a formula needs a value that is missing."""

from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run, discount_of
from pipelines.inputs.screening.verdicts import NAME_THE_COLUMN, Verdicts, as_text
from pipelines.readers.policies.batch import DETAILS
from valuation.arrays import Flags, Integers
from valuation.engine import Basis, Book
from valuation.engine.faults import Fault, policy_faults, projection_faults
from valuation.engine.issue import as_new, is_known_at_issue, restated
from valuation.engine.pricing import can_be_priced, net_basis
from valuation.engine.values import Discount, present_values
from valuation.formulas.nodes import apply, choose, column
from valuation.formulas.tables import FIRST_TEXT_CODE, spelt, text_code
from valuation.products.columns import heading_of

_NEGATIVE = (
    "a product's surrender value below 0, which a floor and a mass lapse take as it is: "
    "put its formula in max(..., 0)"
)


def reject_for_formulas(
    book: Book, frame: pd.DataFrame, expired: Flags, run: Run, verdicts: Verdicts, *, on_trust: bool
) -> Flags:
    """Return `expired`, with the defined products' expired policies added."""
    expired = np.broadcast_to(expired, len(book)).copy()
    is_negative = np.zeros(len(book), dtype=bool)
    for product in filter(run.has_formulas, np.flatnonzero(np.bincount(book.product)).tolist()):
        trial = _Trial(
            book,
            frame,
            product,
            np.flatnonzero((book.product == product) & verdicts.passed & ~expired),
            run,
            verdicts,
        )
        model = run.basis.model(product)
        needs = [("opening_state", model.opening_state), ("opening_months_in_state", model.opening_clock)]
        needs += [("unit_fund", model.today["unit_fund"])]
        if run.facts.uses_surrender_values:
            given = column("surrender_value")
            needs += [("can_lapse", model.today["can_lapse"])]
            needs += [
                ("surrender_value", choose(apply("blank", given), model.today["surrender_value"], given))
            ]
        months, *others = run.basis.evaluate([model.months, *(node for _, node in needs)], trial.book)
        if run.facts.uses_surrender_values:
            is_negative[trial.rows[others[-1] < 0]] = True
        has_expired = trial.book.duration_months > months
        expired[trial.rows[has_expired]] = True
        is_sound = ~np.isnan(sum(others, months))[~has_expired]
        trial.keep(~has_expired)
        if not is_sound.all():
            trial.reject(policy_faults(trial.book, run.basis, product, [("months", model.months), *needs]))
        if not on_trust:
            trial.project(trial.book, run.full_basis, run.discount)
            if run.pricing:
                trial.project_from_issue(discount_of(run.pricing.model, "pricing"))
    verdicts.suspect(_NEGATIVE, is_negative)
    return expired


class _Trial:
    """One product's policies that have passed so far."""

    def __init__(
        self, book: Book, frame: pd.DataFrame, product: int, rows: Integers, run: Run, verdicts: Verdicts
    ) -> None:
        self.frame, self.product, self.rows, self.run, self.verdicts = frame, product, rows, run, verdicts
        self.book = book if len(rows) == len(book) else book.take(rows)

    def keep(self, kept: Flags) -> None:
        if not kept.all():
            self.book, self.rows = self.book.take(kept), self.rows[kept]

    def project(
        self, book: Book, basis: Basis, discount: Discount, among: Flags | None = None, when: str = ""
    ) -> None:
        """`book` has these policies, perhaps as at another date."""
        rows = np.arange(len(book)) if among is None else np.flatnonzero(among)
        values = present_values(book if among is None else book.take(rows), basis, discount)[-1]
        if len(rows := rows[~np.isfinite(values)]):
            faults = list(projection_faults(book.take(rows), basis, self.product, discount))
            # In the others every payment is finite, and their sum is not.
            others = np.setdiff1d(np.arange(len(rows)), [row for fault in faults for row in fault.rows])
            if len(others):
                faults.append(Fault(others, "payments", "payments", "not_finite", "sum", {}, None))
            self.reject(faults, rows, book, when)

    def project_from_issue(self, discount: Discount) -> None:
        basis, model = self.run.basis.from_issue(), self.run.basis.model(self.product)
        when = ", when the policy is taken from its issue"

        def at_issue() -> Book:
            premiums = np.where(np.isnan(self.book.annual_premium), 1.0, self.book.annual_premium)
            return as_new(restated(self.book.replace(annual_premium=premiums), basis, "priced_with"), basis)

        needs = [
            ("months", model.months),
            ("opening_state", model.opening_state),
            ("opening_months_in_state", model.opening_clock),
        ]
        self.reject(policy_faults(at_issue(), basis, self.product, needs), when=when)
        self.project(at_issue(), basis, discount, is_known_at_issue(self.book, basis), when)
        self.project(
            at_issue(), net_basis(basis), discount, can_be_priced(self.book, basis), f"{when} with no lapses"
        )

    def reject(
        self, faults: Iterable[Fault], rows: Integers | None = None, book: Book | None = None, when: str = ""
    ) -> None:
        durations = (self.book if book is None else book).column("duration_months")
        for fault in faults:
            at = fault.rows if rows is None else rows[fault.rows]
            heading = (heading_of(fault.subject) or "") if fault.cause == "blank" else ""
            values = (
                as_text(self.frame[heading].iloc[self.rows[at]]).to_numpy() if heading in self.frame else ""
            )
            reasons = [
                f"{self._reason(fault, heading, when)}{DETAILS * bool(each)}{each}"
                for each in self._details(fault, durations[at])
            ]
            self.verdicts.add(
                pd.DataFrame(
                    {
                        "position": self.rows[at],
                        "column": heading or "product",
                        "value": values,
                        "reason": reasons,
                    }
                )
            )
        self.keep(self.verdicts.passed[self.rows])

    def _reason(self, fault: Fault, heading: str, when: str) -> str:
        place = f"products.{list(self.run.products)[self.product]}.{fault.place}"
        place = fault.place if fault.place.startswith("reinsurance.") else place
        needed = f", and {fault.needed_by} needs it" * (fault.needed_by != fault.place) + when
        if fault.cause == "blank":
            remedy = (
                "give it"
                if heading in self.frame
                else f"the policies have no such column, so {NAME_THE_COLUMN}"
            )
            return f"{heading or fault.subject} is blank in {place}{needed}: {remedy}, or allow for it with blank()"
        if fault.cause == "range":
            return (
                f"{place} must be {fault.subject}{needed}: correct the formula, or the values that it reads"
            )
        if fault.cause == "not_finite":
            return (
                f"{place} has no finite value{needed}: look for a division by 0, a log of 0, or an overflow"
            )
        remedy = (
            "check the age, and the table's ages"
            if fault.cause == "life_table"
            else "add the row, or correct the keys"
        )
        return f"{fault.subject} has no value for the keys in {place}{needed}: {remedy}"

    def _details(self, fault: Fault, durations: np.ndarray) -> list[str]:
        details = []
        for row, duration in enumerate(durations.tolist()):
            found = [f"{name} = {self._spelt(values[row])}" for name, values in fault.values.items()]
            if fault.times is not None:
                found.append(f"in policy month {duration + fault.times[row]:.0f} (t = {fault.times[row]})")
            details.append(", ".join(found))
        return details

    def _spelt(self, value: float) -> str:
        return spelt(self._spellings.get(value, value) if value >= FIRST_TEXT_CODE else value)

    @cached_property
    def _spellings(self) -> dict[float, str]:
        coded = (
            values.cat.categories
            for _, values in self.frame.items()
            if isinstance(values.dtype, pd.CategoricalDtype)
        )
        return self.run.full_basis.model(self.product).scope.spellings | {
            text_code(text): text for texts in coded for text in texts
        }
