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
from pipelines.jobs.movement.changes import accounts, changed_records, differences
from pipelines.jobs.movement.matching import NEGLIGIBLE_COUNT, match_exits
from pipelines.readers.policies.ids import frame_keys
from schemas.columns import NUMBER_COLUMNS, code_key
from schemas.text import TEXT
from valuation.arrays import Flags, Floats, Integers
from valuation.engine import Basis, Book
from valuation.engine.values import Discount, present_values, roll_discount
from valuation.movement import Closing, measure_experience
from valuation.movement.causes import DEATH, LAPSE, MATURITY, OTHER
from valuation.products.columns import heading_of

LISTS = ("vanished", "changed", "funds_and_bonuses", "unmatched_exits")


@dataclass(frozen=True)
class Totals:
    """What buckets add up to."""

    amounts: pd.Series
    """Indexed by table (`reserve`, `net` of reinsurance, `count`, `sum_assured` or `detail`), item and product."""
    listed: Counter[str]
    strange_causes: Counter[str]
    states: dict[tuple[str, ...], Floats]
    """By product, opening state and closing state: the expected and the actual number of policies."""

    def with_net(self, net: Self) -> Self:
        steps = net.amounts[net.amounts.index.get_level_values("table") == "reserve"]
        return replace(
            self, amounts=pd.concat([self.amounts, steps.rename({"reserve": "net"}, level="table")])
        )

    def __add__(self, other: Self) -> Self:
        amounts = self.amounts.add(other.amounts, fill_value=0.0)
        states = self.states | {key: self.states.get(key, 0) + counts for key, counts in other.states.items()}
        return type(self)(
            amounts, self.listed + other.listed, self.strange_causes + other.strange_causes, states
        )


def months_between(opening: Run, closing: Run) -> int:
    return month_number(closing.settings.valuation_date) - month_number(opening.settings.valuation_date)


def reserves_of(book: Book, basis: Basis, discount: Discount) -> Floats:
    return present_values(book, basis, discount)[-1]


def _sums(book: Book) -> Floats:
    return np.nan_to_num(book.sum_assured)


class Comparison:
    """Steps before `data_changes` follow the opening policies, and later ones the closing policies."""

    def __init__(self, opening: Side, closing: Side, exits: pd.DataFrame) -> None:
        if opening.named_by != closing.named_by:
            opening, closing = opening.without_covers("opening"), closing.without_covers("closing")
        self.opening, self.closing = opening, closing
        self.months = months_between(opening.run, closing.run)
        self.rolled_basis = opening.run.basis.rolled(self.months)
        self.rolled_curve = roll_discount(opening.run.discount, self.months)
        self.later, self.fate = closing.find(opening.ids)
        self.earlier, self.origin = opening.find(closing.ids)
        spelling = {code_key("product", code): code for code in closing.run.products}
        self.opening_products = [
            spelling.get(code_key("product", code), code) for code in opening.run.products
        ]
        self.amounts: dict[tuple[str, str, str], float] = {}

        self.closing_count = picked(closing.book.column("count"), self.later, 0.0)
        is_gone = (self.fate != REJECTED) & (self.closing_count == 0)
        self.exits = match_exits(
            exits, opening, closing.run.settings.valuation_date, is_gone, self.closing_count
        )
        run, records = opening.run, self.exits.records
        self.experience = measure_experience(
            opening.book,
            run.basis,
            run.discount,
            self.months,
            records,
            Closing(self.closing_count, *self._closing_states()),
        )
        self.kept = np.minimum(self.experience.remaining, self.closing_count)

    def _closing_states(self) -> tuple[Integers, Floats]:
        """For each opening policy, the state that the closing book shows, among its own product's; and the clock."""
        _, states, clocks = self.closing.standing
        products, states = (
            picked(self.closing.book.column("product"), self.later, -1),
            picked(states, self.later, -1),
        )
        found, closing = np.full(len(states), -1), list(self.closing.run.products)
        for product, name in enumerate(self.opening_products):
            if (
                name in closing
                and (rows := (self.opening.book.product == product) & (products == closing.index(name))).any()
            ):
                known = list(self.opening.run.basis.products[product].states)
                later = self.closing.run.basis.products[closing.index(name)].states
                found[rows] = np.array([known.index(state) if state in known else -1 for state in later])[
                    states[rows]
                ]
        return found, picked(clocks, self.later, np.nan)

    def analyse(self) -> tuple[Totals, dict[str, pd.DataFrame]]:
        """The totals, and the `LISTS`."""
        vanished = self._follow_opening()
        changed, unmatched = self._follow_closing(), self.exits.unmatched(self.experience.unused)
        balances = [
            heading_of(name)
            for name in accounts(self.opening.run, np.unique(self.opening.book.product).tolist())
        ]
        # Funds seldom grow just as assumed, and would bury the real amendments.
        keys = frame_keys(changed)
        amended = keys.isin(keys[~changed["column"].isin(balances)])
        lists = dict(zip(LISTS, (vanished, changed[amended], changed[~amended], unmatched), strict=True))
        listed = Counter({name: len(rows) for name, rows in lists.items()})
        listed["changed"] = keys[amended].nunique()
        index = pd.MultiIndex.from_tuples(list(self.amounts), names=["table", "item", "product"])
        states = {
            (self.opening_products[code], *names): np.array(counts)
            for (code, *names), counts in self.experience.states.items()
        }
        totals = Totals(
            pd.Series(list(self.amounts.values()), index, float), listed, self.exits.strange_causes, states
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
        for item, amounts in found.detail.items():
            self._post(side, "detail", item, amounts)
        self._move(side, "opening", book.count, _sums(book))
        for item, cause in (
            ("deaths", DEATH),
            ("lapses", LAPSE),
            ("maturities", MATURITY),
            ("other_exits", OTHER),
        ):
            self._move(side, item, -found.left[:, cause], _sums(book))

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
            self._move(side, item, -missing * where, _sums(book))
            self._post(side, "reserve", step, -missing * where * found.reserve)
            if part:
                self._post(side, "detail", part, -missing * where * found.reserve)
        expected_sum = _sums(found.expected)
        self._post(side, "sum_assured", "scheduled_changes", self.kept * (expected_sum - _sums(book)))
        self._move(side, "data_changes", -self.kept, expected_sum)
        self._post(side, "reserve", "data_changes", -self.kept * found.reserve)

        rows = np.flatnonzero(vanished & (missing > NEGLIGIBLE_COUNT * np.maximum(book.count, 1)))
        figures = {
            "count": missing,
            "sum_assured": missing * _sums(book),
            "amount": -missing * found.reserve,
        }
        return self._named(side, rows).assign(**{name: values[rows] for name, values in figures.items()})

    @property
    def _has_ended(self) -> Flags:
        """Whether each opening policy's term is up by the closing date."""
        book, run = self.opening.book, self.opening.run
        is_for_life = np.array([product is not None for product in run.built_in])[book.product] & ~(
            book.column("term") > 0
        )
        return ~is_for_life & (book.duration_months + self.months >= self.opening.standing[0])

    def _follow_closing(self) -> pd.DataFrame:
        """Post the steps from the closing policies on the opening basis to the closing reserve; list changes."""
        side, book = self.closing, self.closing.book
        final = reserves_of(book, side.run.basis, side.run.discount)
        before_economic = reserves_of(book, self._closing_basis_with_opening_returns(), self.rolled_curve)
        covered, restated = on_opening_basis(
            self.opening, side, self.earlier, self.rolled_basis, self.rolled_curve
        )
        # What the opening basis cannot value has had no change of demographic assumptions.
        before = before_economic.copy()
        before[covered] = reserves_of(restated, self.rolled_basis, self.rolled_curve)

        new, rejected = self.origin == ABSENT, self.origin == REJECTED
        for where, item, step in (
            (new, "new_business", "new_business"),
            (rejected, "rejected", "data_changes"),
            (~(new | rejected), "data_changes", "data_changes"),
        ):
            self._move(side, item, book.count * where, _sums(book))
            self._post(side, "reserve", step, before * where)
        self._post(side, "reserve", "demographic_assumptions", before_economic - before)
        self._post(side, "reserve", "economic_assumptions", final - before_economic)
        self._post(side, "reserve", "closing", final)
        self._move(side, "closing", book.count, _sums(book))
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
        return self._changes(book.replace(**records), before)

    def _closing_basis_with_opening_returns(self) -> Basis:
        basis, codes = self.closing.run.basis, list(self.closing.run.products)
        economies: dict[int, Any] = {}
        for product in np.unique(self.closing.book.product).tolist():
            if codes[product] not in self.opening_products:
                continue
            earlier, later = (
                self.rolled_basis.products[self.opening_products.index(codes[product])],
                basis.products[product],
            )
            has_returns = earlier.economic or earlier.fund_growth is not None
            kinds = [(each.fund_growth is None, each.unit_fund is None) for each in (earlier, later)]
            if has_returns and kinds[0] == kinds[1]:
                mixed = replace(basis, economies={product: (earlier, self.rolled_basis.calendar)})
                # The closing book must have whatever the opening returns read.
                if set(mixed.model(product).columns) <= {
                    *basis.model(product).columns,
                    *self.closing.book.columns,
                }:
                    economies |= mixed.economies
        return replace(basis, economies=economies)

    def _account_variance(self, covered: np.ndarray, restated: Book, before: Floats) -> Floats:
        """The part of each closing policy's data change that is a fund or bonus other than expected."""
        variance, earlier = np.zeros(len(before)), self.earlier[covered]
        used = np.unique(restated.product).tolist()
        names = accounts(self.opening.run, used)
        with_accounts = [
            code for code in used if not set(names).isdisjoint(self.rolled_basis.model(code).carried)
        ]
        same = picked(self.opening.book.column("product"), earlier, -1) == restated.product
        rows = np.flatnonzero(
            same & np.isin(restated.product, with_accounts) & picked(self.experience.lasts, earlier, False)
        )
        balances = {name: self.experience.expected.column(name)[earlier[rows]] for name in names}
        as_expected = reserves_of(
            restated.take(rows).replace(**balances), self.rolled_basis, self.rolled_curve
        )
        variance[covered[rows]] = before[covered[rows]] - as_expected
        return variance

    def _changes(self, records: Book, before: Floats) -> pd.DataFrame:
        """A row for each policy and column. A policy's whole effect on the reserve is on its first row."""
        found, opening, closing = self.experience, self.opening, self.closing
        effect = before - picked(self.kept * found.reserve, self.earlier, 0.0)
        rows = np.flatnonzero(self.origin == VALUED)
        earlier = self.earlier[rows]
        expected = found.expected.replace(count=self.kept).take(earlier)
        has_moved = (found.state != opening.standing[1])[earlier]
        changed = [
            changed_records(
                opening, closing, rows, earlier, expected, records.take(rows), effect[rows], has_moved
            )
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
        ids = side.frame[side.named_by].iloc[rows].reset_index(drop=True).astype(TEXT)
        return ids.assign(product=names[side.book.column("product")[rows]])
