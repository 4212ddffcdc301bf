"""Which table each life is on, and whether it covers that life."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.loading import TableRule
from pipelines.inputs.run import Run
from pipelines.inputs.screening.verdicts import Verdicts
from schemas.columns import POLICY_COLUMNS, code_key
from schemas.errors import InputError
from schemas.policies import Breach
from schemas.policy_rules import Traits, cover_months, years_begun
from valuation.arrays import Flags
from valuation.engine.book import Book
from valuation.limits import MAX_YEARS
from valuation.products.columns import ALIVE, LIFE_STATUSES

Columns = Mapping[str, pd.Series]
_NO_COLUMN = pd.Series([np.nan])
_WORDS_FOR = {True: ("true", "t", "yes", "y"), False: ("false", "f", "no", "n")}


def assign_tables(
    book: Book, columns: Columns, run: Run, traits: Traits, live: Flags, verdicts: Verdicts
) -> Book:
    """The book with its table columns: −1 for none. Of the `live` rows, a built-in product's need all their rates."""
    end, tables = years_begun(cover_months(book)), {}
    matcher = _Matcher(book, columns, run, verdicts, traits.built_in)
    for life, status, needed in zip(
        ("", "_2"), LIFE_STATUSES, (traits.reads_mortality, traits.two_lives), strict=True
    ):
        if life and not np.all(traits.built_in):
            reads = traits.each(lambda product: True, lambda model: "table_2" in model.columns)
            needed = (
                needed & reads & (traits.built_in | columns.get("issue_age_2", _NO_COLUMN).notna().to_numpy())
            )
        if not run.mortality_rules:
            verdicts.reject([Breach("product", "needs mortality: add [[mortality.tables]]", live & needed)])
        elif np.any(needed):
            found = matcher.choose(
                run.mortality_rules, life, live & needed, np.equal(book[status], ALIVE), end
            )
            tables[f"table{life}"] = found if np.all(needed) else np.where(needed, found, np.int32(-1))

    users = {code: run.full_basis.model(code).columns for code in traits.used} if run.named_rules else {}
    for name, named in run.named_rules.items():
        needed = live & np.isin(book.product, [code for code, read in users.items() if name in read])
        if named.life == 2:
            needed &= columns.get("issue_age_2", _NO_COLUMN).notna().to_numpy()
        if needed.any():
            exposed = None
            if named.decrement_of:
                lifetime = run.basis.lives.years[tables["table"], book.issue_age]
                exposed = np.minimum(
                    np.where(traits.annuity, years_begun(12 * book.deferment), end), lifetime
                )
            found = matcher.choose(named.rules, "_2" * (named.life == 2), needed, np.True_, exposed)
            tables[name] = np.where(needed, found, np.int32(-1))
    return book.replace(**tables)


def _meaning(column: str, value: Any) -> Any:
    """A number in `where` matches that number however the file spells it: 1, 1.0 or 01. Text matches text."""
    return float(value) if isinstance(value, int | float) else code_key(column, value)


def _number(code: str) -> float | None:
    try:
        return float(code)
    except ValueError:
        return None


def holds(columns: Columns, column: str, values: list[Any]) -> Any:
    """Which rows match one column of a `where`."""
    if column not in columns:
        return False
    held = columns[column]
    if isinstance(held.dtype, pd.CategoricalDtype):
        wanted = {_meaning(column, value) for value in values}
        wanted |= {word for value in values if isinstance(value, bool) for word in _WORDS_FOR[value]}
        codes = [*held.cat.categories, ""]
        return np.array([_meaning(column, code) in wanted or _number(code) in wanted for code in codes])[
            held.cat.codes.to_numpy()
        ]
    try:
        return held.isin(pd.Series(values).astype(held.dtype)).to_numpy()
    except (ValueError, TypeError):
        raise InputError(
            f"where: {column} cannot be any of {values}. Give values of the column's kind."
        ) from None


class _Matcher:
    def __init__(self, book: Book, columns: Columns, run: Run, verdicts: Verdicts, built_in: Any) -> None:
        self.book, self.columns, self.run, self.verdicts, self.built_in = (
            book,
            columns,
            run,
            verdicts,
            built_in,
        )

    def choose(self, rules: list[TableRule], life: str, rows: Flags, is_alive: Any, end_year: Any) -> Any:
        """The table of the first life in these `rows`, or with `life` "_2" of the second.

        A life that is alive needs rates from now. Pricing needs every life's from issue as well. Neither is
        checked here with no `end_year`, or for a defined product, since only its formulas say which rates it needs.
        """
        priced = self.run.pricing is not None
        needed = rows & (priced | is_alive)
        table: Any = rules[0].table
        unmatched = needed.copy()
        for rule in rules:
            matched = unmatched.copy()
            for column, values in rule.where.items():
                matched &= holds(self.columns, self._column_of(life, column, needed), values)
            for column in rule.where:
                self._doubt(self._column_of(life, column, needed), rules, column, unmatched)
            unmatched &= ~matched
            if rule is not rules[0]:
                table = table + matched * np.int32(rule.table - rules[0].table)
        if unmatched.any():
            column = self._column_of(life, next(iter(rules[-1].where)), needed)
            section = rules[0].place.rpartition("[")[0]
            reason = f"no entry of {section} matches: add one, or translate the code in policies.values"
            self.verdicts.reject([Breach(column, reason, unmatched)])

        if end_year is None or not np.any(self.built_in):
            return table
        needed &= self.built_in
        covers = partial(self.run.basis.lives.covers, table, getattr(self.book, f"issue_age{life}"))
        end_year = np.minimum(end_year, MAX_YEARS)
        uncovered = needed & is_alive & ~covers(np.maximum(self.book.duration_months, 0) // 12, end_year)
        if priced:
            uncovered |= needed & ~covers(np.zeros((), dtype=np.int64), end_year)
        for rule in rules if uncovered.any() else ():
            rates = self.run.basis.tables[rule.table]
            reason = (
                f"{rates.table.name} (ages {rates.table.first_age} to {rates.table.last_age}) lacks a rate that this "
                f"life needs: check the age and duration, or change {rule.place}"
                + ("" if rates.closed else ", or stop the decrement with until_age")
            )
            self.verdicts.reject([Breach(f"issue_age{life}", reason, uncovered & (table == rule.table))])
        return table

    def _column_of(self, life: str, column: str, needed: Flags) -> str:
        """A second life has its own column where there is one, and shares those that describe the policy."""
        own = column + life
        if own in self.columns or own in POLICY_COLUMNS:
            return own
        if column not in POLICY_COLUMNS:
            self.verdicts.suspect(
                f"a second life that takes the first's {column}, for want of a column {own}", needed
            )
        return column

    def _doubt(self, column: str, rules: list[TableRule], named: str, reaching: Flags) -> None:
        """A blank or strange value slips past every `where` to whichever table has none."""
        blank: Any = self.columns[column].isna().to_numpy() if column in self.columns else np.True_
        listed = [value for rule in rules for value in rule.where.get(named, ())]
        if "" in listed:
            blank = np.False_
        if column != named:
            self.verdicts.reject(
                [Breach(column, "blank, and the second life's table depends on it", blank)], reaching
            )
        self.verdicts.suspect(f"a blank {column}, on which the choice of table depends", blank & reaching)
        if named == "sex" and column in self.columns:
            strange = ~holds(self.columns, column, ["M", "F", "", *listed]) & reaching
            self.verdicts.suspect(
                f"a {column} that is not M or F, nor named in any `where` (see policies.values)", strange
            )
