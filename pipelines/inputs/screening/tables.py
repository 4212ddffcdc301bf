"""Which table each life is on, and whether it covers that life."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run, TableRule
from pipelines.inputs.screening.verdicts import Verdicts
from schemas.columns import POLICY_COLUMNS, code_key
from schemas.errors import InputError
from schemas.policies import Breach
from schemas.policy_rules import Traits, cover_years
from valuation.arrays import Flags
from valuation.engine.book import FIRST_ALIVE, SECOND_ALIVE, Book
from valuation.engine.layout import MAX_YEARS

Columns = Mapping[str, pd.Series]
_WORDS_FOR = {True: ("true", "t", "yes", "y"), False: ("false", "f", "no", "n")}


def assign_tables(
    book: Book, columns: Columns, run: Run, traits: Traits, live: Flags, verdicts: Verdicts
) -> Book:
    """The book with its table columns. Of the `live` rows, those with no table or no rates are rejected."""
    end, matcher = cover_years(book), _Matcher(book, columns, run, verdicts)
    table = matcher.choose(run.mortality_rules, "", live, book.alive & FIRST_ALIVE > 0, end)
    table_2: Any = 0
    if np.any(traits.two_lives):
        table_2 = matcher.choose(
            run.mortality_rules, "_2", live & traits.two_lives, book.alive & SECOND_ALIVE > 0, end
        )
        table_2 *= traits.two_lives

    decrement_tables: list[Any] = [0] * max(map(len, run.decrement_rules))
    for code, decrements in enumerate(run.decrement_rules):
        if decrements and (needed := live & (book.product == code)).any():
            lifetime = run.basis.packed.years[table, book.issue_age]
            exposed = np.minimum(np.where(traits.annuity, book.deferment, end), lifetime)
            for slot, rules in enumerate(decrements.values()):
                decrement_tables[slot] += matcher.choose(rules, "", needed, np.True_, exposed) * needed
    return replace(book, table=table, table_2=table_2, decrement_tables=decrement_tables)


def _meaning(column: str, value: Any) -> Any:
    """A number in `where` matches that number however the file spells it: 1, 1.0 or 01. Text matches text."""
    return float(value) if isinstance(value, int | float) else code_key(column, value)


def _number(code: str) -> float | None:
    try:
        return float(code)
    except ValueError:
        return None


class _Matcher:
    def __init__(self, book: Book, columns: Columns, run: Run, verdicts: Verdicts) -> None:
        self.book, self.columns, self.run, self.verdicts = book, columns, run, verdicts

    def choose(self, rules: list[TableRule], life: str, rows: Flags, is_alive: Any, end_year: Any) -> Any:
        """The table of the first life in these `rows`, or with `life` "_2" of the second.

        A life that is alive needs rates from now. Pricing needs every life's from issue as well.
        """
        priced = self.run.pricing is not None
        needed = rows & (priced | is_alive)
        table: Any = rules[0].table
        unmatched = needed.copy()
        for rule in rules:
            matched = unmatched.copy()
            for column, values in rule.where.items():
                matched &= self._holds(self._column_of(life, column, needed), values)
            for column in rule.where:
                self._doubt(self._column_of(life, column, needed), rules, column, unmatched)
            unmatched &= ~matched
            if rule is not rules[0]:
                table = table + matched * np.int32(rule.table - rules[0].table)
        if unmatched.any():
            column = self._column_of(life, next(iter(rules[-1].where)), needed)
            section = rules[0].place.rpartition("[")[0]
            self.verdicts.reject([Breach(column, f"no entry of {section} matches: add one", unmatched)])

        covers = partial(self.run.basis.covers, table, getattr(self.book, f"issue_age{life}"))
        end_year = np.minimum(end_year, MAX_YEARS)
        uncovered = needed & is_alive & ~covers(self.book.duration_months // 12, end_year)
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

    def _holds(self, column: str, values: list[Any]) -> Any:
        if column not in self.columns:
            return False
        held = self.columns[column]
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
            strange = ~self._holds(column, ["M", "F", "", *listed]) & reaching
            self.verdicts.suspect(
                f"a {column} that is not M or F, nor named in any `where` (see policies.values)", strange
            )
