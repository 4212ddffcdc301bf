"""The analysis of one bucket of policies."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run
from pipelines.inputs.screening.dates import month_number
from pipelines.jobs.movement.books import (
    ABSENT,
    EXPIRED,
    OUTCOMES,
    REJECTED,
    VALUED,
    Side,
    on_opening_basis,
    picked,
)
from pipelines.jobs.movement.changes import ACCOUNTS, changed_records, differences
from pipelines.jobs.movement.matching import NEGLIGIBLE_COUNT, match_exits
from schemas.columns import NUMBER_COLUMNS, code_key
from schemas.text import TEXT
from valuation.arrays import Flags, Floats
from valuation.engine import Basis, Book
from valuation.engine.rolling import ALL_ALIVE, lives_of, reserves_of, roll_basis, roll_discount
from valuation.movement import measure_experience, with_returns_of
from valuation.movement.exits import DEATH, LAPSE, MATURITY, OTHER

LISTS = ("vanished", "changed", "funds_and_bonuses", "unmatched_exits")


@dataclass(frozen=True)
class Totals:
    """What buckets add up to."""

    amounts: pd.Series
    """Indexed by table (`reserve`, `count`, `sum_assured` or `detail`), item and product."""
    listed: Counter[str]
    strange_causes: Counter[str]

    def __add__(self, other: Self) -> Self:
        amounts = self.amounts.add(other.amounts, fill_value=0.0)
        return type(self)(amounts, self.listed + other.listed, self.strange_causes + other.strange_causes)


def months_between(opening: Run, closing: Run) -> int:
    return month_number(closing.settings.valuation_date) - month_number(opening.settings.valuation_date)


class Comparison:
    """Steps before `data_changes` follow the opening policies, and later ones the closing policies."""

    def __init__(self, opening: Side, closing: Side, exits: pd.DataFrame) -> None:
        self.opening, self.closing = opening, closing
        self.months = months_between(opening.run, closing.run)
        self.rolled_basis = roll_basis(opening.run.basis, self.months)
        self.rolled_curve = roll_discount(opening.run.discount, self.months)
        self.later, self.fate = closing.find(opening.ids)
        self.earlier, self.origin = opening.find(closing.ids)
        spelling = {code_key("product", code): code for code in closing.run.products}
        self.opening_products = [
            spelling.get(code_key("product", code), code) for code in opening.run.products
        ]
        self.amounts: dict[tuple[str, str, str], float] = {}

        self.closing_count = picked(closing.book.column("count"), self.later, 0.0)
        lives = picked(lives_of(closing.book, closing.run.basis), self.later, ALL_ALIVE)
        is_gone = (self.fate != REJECTED) & (self.closing_count == 0)
        self.exits = match_exits(exits, opening, closing.run.settings.valuation_date, is_gone)
        run, records = opening.run, self.exits.records
        self.experience = measure_experience(
            opening.book, run.basis, run.discount, self.months, records, self.closing_count, lives
        )
        self.kept = np.minimum(self.experience.remaining, self.closing_count)

    def analyse(self) -> tuple[Totals, dict[str, pd.DataFrame]]:
        """The totals, and the `LISTS`."""
        vanished = self._follow_opening()
        changed, unmatched = self._follow_closing(), self.exits.unmatched(self.experience.unused)
        # Funds seldom grow just as assumed, and would bury the real amendments.
        amended = changed["policy_id"].isin(changed["policy_id"][~changed["column"].isin(ACCOUNTS)])
        lists = dict(zip(LISTS, (vanished, changed[amended], changed[~amended], unmatched), strict=True))
        listed = Counter({name: len(rows) for name, rows in lists.items()})
        listed["changed"] = lists["changed"]["policy_id"].nunique()
        index = pd.MultiIndex.from_tuples(list(self.amounts), names=["table", "item", "product"])
        totals = Totals(
            pd.Series(list(self.amounts.values()), index, float), listed, self.exits.strange_causes
        )
        return totals, lists

    def _post(self, side: Side, table: str, item: str, amounts: Any) -> None:
        names = self.opening_products if side is self.opening else list(side.run.products)
        codes = side.book.column("product")
        sums = np.bincount(codes, np.broadcast_to(amounts, len(codes)), len(names))
        for code in np.flatnonzero(np.bincount(codes)):
            key = table, item, names[code]
            self.amounts[key] = self.amounts.get(key, 0.0) + float(sums[code])

    def _move(self, side: Side, item: str, count: Any, sum_assured: Any) -> None:
        self._post(side, "count", item, count)
        self._post(side, "sum_assured", item, count * sum_assured)

    def _follow_opening(self) -> pd.DataFrame:
        """Post the steps up to the policies that are left, and list those that vanished."""
        side, book, found = self.opening, self.opening.book, self.experience
        for step, amounts in found.steps.items():
            self._post(side, "reserve", step, amounts)
        for item, amounts in (found.detail | {"unrecorded_deaths": found.unrecorded}).items():
            self._post(side, "detail", item, amounts)
        self._move(side, "opening", book.count, book.sum_assured)
        for item, cause in (
            ("deaths", DEATH),
            ("lapses", LAPSE),
            ("maturities", MATURITY),
            ("other_exits", OTHER),
        ):
            self._move(side, item, -found.left[:, cause], book.sum_assured)

        missing, rejected = found.remaining - self.kept, self.fate == REJECTED
        ended = self._has_ended & ~rejected
        cut_short = (self.fate == EXPIRED) & ~ended
        vanished = ~(rejected | ended | cut_short)
        for where, item, step, part in (
            (ended, "maturities", "other_exits", "matured_at_closing"),
            (vanished, "vanished", "other_exits", "vanished"),
            (cut_short, "data_changes", "data_changes", ""),
            (rejected, "rejected", "data_changes", "rejected"),
        ):
            self._move(side, item, -missing * where, book.sum_assured)
            self._post(side, "reserve", step, -missing * where * found.reserve)
            if part:
                self._post(side, "detail", part, -missing * where * found.reserve)
        expected_sum = found.expected.sum_assured
        self._post(side, "sum_assured", "scheduled_changes", self.kept * (expected_sum - book.sum_assured))
        self._move(side, "data_changes", -self.kept, expected_sum)
        self._post(side, "reserve", "data_changes", -self.kept * found.reserve)

        rows = np.flatnonzero(vanished & (missing > NEGLIGIBLE_COUNT * np.maximum(book.count, 1)))
        figures = {
            "count": missing,
            "sum_assured": missing * book.sum_assured,
            "amount": -missing * found.reserve,
        }
        return self._named(side, rows).assign(**{name: values[rows] for name, values in figures.items()})

    @property
    def _has_ended(self) -> Flags:
        """Whether each opening policy's term is up by the closing date."""
        book = self.opening.book
        ended = (book.term > 0) & (book.duration_months + self.months >= 12 * (book.deferment + book.term))
        return np.broadcast_to(ended, len(book))

    def _follow_closing(self) -> pd.DataFrame:
        """Post the steps from the closing policies on the opening basis to the closing reserve; list changes."""
        side, book = self.closing, self.closing.book
        final = reserves_of(book, side.run.basis, side.run.discount)
        before_economic = reserves_of(book, self._closing_basis_with_opening_returns(), self.rolled_curve)
        covered, restated = on_opening_basis(self.opening, side, self.earlier)
        # What the opening basis cannot value has had no change of demographic assumptions.
        before = before_economic.copy()
        before[covered] = reserves_of(restated, self.rolled_basis, self.rolled_curve)

        new, rejected = self.origin == ABSENT, self.origin == REJECTED
        for where, item, step in (
            (new, "new_business", "new_business"),
            (rejected, "rejected", "data_changes"),
            (~(new | rejected), "data_changes", "data_changes"),
        ):
            self._move(side, item, book.count * where, book.sum_assured)
            self._post(side, "reserve", step, before * where)
        self._post(side, "reserve", "demographic_assumptions", before_economic - before)
        self._post(side, "reserve", "economic_assumptions", final - before_economic)
        self._post(side, "reserve", "closing", final)
        self._move(side, "closing", book.count, book.sum_assured)
        self._post(side, "detail", "rejected", before * rejected)
        self._post(side, "detail", "funds_and_bonuses", self._account_variance(covered, restated, before))
        outside = np.bincount(covered, minlength=len(book)) == 0
        self._post(side, "detail", "outside_opening_basis", book.count * outside)
        late = new & (book.duration_months > self.months + 1)
        self._post(side, "detail", "issued_before_opening", book.count * late)

        # Ages and defaults that only the closing run file changed are not changes in the data.
        records: dict[str, Any] = {name: book.column(name).astype(float) for name in NUMBER_COLUMNS}
        for name, values in records.items():
            values[covered] = restated.column(name)
        return self._changes(replace(book, **records), before)

    def _closing_basis_with_opening_returns(self) -> Basis:
        earlier = dict(zip(self.opening_products, self.rolled_basis.products, strict=True))
        run = self.closing.run
        products = zip(run.products, run.basis.products, strict=True)
        return replace(run.basis, products=[with_returns_of(p, earlier.get(code, p)) for code, p in products])

    def _account_variance(self, covered: np.ndarray, restated: Book, before: Floats) -> Floats:
        """The part of each closing policy's data change that is a fund or bonus other than expected."""
        variance, earlier = np.zeros(len(before)), self.earlier[covered]
        has_account = np.array([not product.is_linear for product in self.rolled_basis.products])
        same = picked(self.opening.book.column("product"), earlier, -1) == restated.product
        rows = np.flatnonzero(
            same & has_account[restated.product] & picked(self.experience.lasts, earlier, False)
        )
        accounts = {name: self.experience.expected.column(name)[earlier[rows]] for name in ACCOUNTS}
        as_expected = reserves_of(
            replace(restated.take(rows), **accounts), self.rolled_basis, self.rolled_curve
        )
        variance[covered[rows]] = before[covered[rows]] - as_expected
        return variance

    def _changes(self, records: Book, before: Floats) -> pd.DataFrame:
        """A row for each policy and column. A policy's whole effect on the reserve is on its first row."""
        found, opening, closing = self.experience, self.opening, self.closing
        effect = before - picked(self.kept * found.reserve, self.earlier, 0.0)
        rows = np.flatnonzero(self.origin == VALUED)
        earlier = self.earlier[rows]
        expected = replace(found.expected, count=self.kept).take(earlier)
        changed = [
            changed_records(opening, closing, rows, earlier, expected, records.take(rows), effect[rows])
        ]
        lost = []
        for outcome in (EXPIRED, REJECTED):
            changed.append(
                differences("row", np.flatnonzero(self.origin == outcome), OUTCOMES[outcome], "valued")
            )
            left = (self.fate == outcome) & (
                (outcome == REJECTED) | (~self._has_ended & (found.remaining > 0))
            )
            lost.append(differences("row", np.flatnonzero(left), "valued", OUTCOMES[outcome]))
        listed = []
        for side, parts, amounts in (
            (closing, changed, effect),
            (opening, lost, -found.remaining * found.reserve),
        ):
            part = pd.concat(parts).sort_values("policy", kind="stable", ignore_index=True)
            policy = part.pop("policy")
            part["amount"] = np.where(policy.duplicated(), np.nan, amounts[policy])
            listed.append(pd.concat([self._named(side, policy.to_numpy()), part], axis=1))
        return pd.concat(listed, ignore_index=True)

    def _named(self, side: Side, rows: np.ndarray) -> pd.DataFrame:
        names = pd.array(
            self.opening_products if side is self.opening else list(side.run.products), dtype=TEXT
        )
        ids = side.ids.iloc[rows].reset_index(drop=True)
        return pd.DataFrame({"policy_id": ids, "product": names[side.book.column("product")[rows]]})
