"""Reinsurance, as payments added to a definition. Each is the ceded part of a payment of its kind, and so negative."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from valuation.arrays import Flags, Floats
from valuation.formulas.syntax import Formula
from valuation.products.columns import as_number
from valuation.products.definition import BENEFIT_KINDS, Definition, Kind, Payment


@dataclass(frozen=True)
class Treaty:
    """The fields are the run file's keys. With no `premium_rate`, it is on original terms."""

    name: str
    retention: float = 0.0
    share: float = 1.0
    premium_rate: Formula | None = None
    premium_frequency: int = 1
    commission: float = 0.0
    benefits: Sequence[Kind] = ("death_benefit",)
    premium_on: Formula | None = None
    premium_while: Sequence[str] = ()
    sum_at_risk: bool | str = False

    @property
    def kinds(self) -> Sequence[Kind]:
        """Of the payments of which it takes a part."""
        return ("premium", *BENEFIT_KINDS) if self.premium_rate is None else self.benefits

    @property
    def formulas(self) -> dict[str, str]:
        given = {key: getattr(self, key) for key in ("premium_rate", "premium_on", "sum_at_risk")}
        return {key: text for key, text in given.items() if isinstance(text, str)}

    @property
    def words(self) -> set[str]:
        """All the names in its formulas, among others."""
        return set(re.findall(r"\w+", " ".join(self.formulas.values())))

    def covers(self, definition: Definition) -> bool:
        return any(payment.kind in self.kinds for payment in definition.payments.values())


def fraction_heading(position: int) -> str:
    """The column that holds what a treaty takes of each row."""
    return f"fraction_ceded_to_treaty_{position + 1}"


def fraction_column(position: int) -> str:
    """A book's name for it."""
    return as_number(fraction_heading(position))


def ceded_fractions(
    treaties: Sequence[Treaty], matches: Sequence[Flags], sum_assured: Any
) -> dict[str, Floats]:
    """A book's columns. One is missing where a retention meets a blank sum assured.

    A treaty sees what the earlier ones left of the payments that it covers.
    """
    left: dict[Kind, Any] = {}
    fractions = {}
    for position, (treaty, rows) in enumerate(zip(treaties, matches, strict=True)):
        seen: Any = 1.0
        for kind in treaty.kinds:
            seen = np.minimum(seen, left.get(kind, 1.0))
        with np.errstate(divide="ignore"):
            retained = np.divide(treaty.retention, sum_assured) if treaty.retention else 0.0
        taken = np.where(rows, treaty.share * np.maximum(seen - retained, 0.0), 0.0)
        left |= {kind: left.get(kind, 1.0) - taken for kind in treaty.kinds}
        fractions[fraction_column(position)] = taken
    return fractions


def reinsured(definition: Definition, treaties: Sequence[Treaty | None]) -> Definition:
    """The product net of the treaties. None holds the place of one that is not for this product."""
    formulas, payments = dict(definition.formulas), dict(definition.payments)
    written_as, kept = dict(definition.written_as), "1"
    for position, treaty in enumerate(treaties):
        if treaty is None:
            continue
        cession = _Cession(definition, treaty, position)
        for name, payment in cession.payments():
            name = f"{treaty.name}: {name}"
            while name in payments:
                name += "'"
            payments[name] = replace(payment, treaty=treaty.name, initial=False)
        formulas, written_as = formulas | cession.formulas, written_as | cession.written_as
        kept += f" - {cession.fraction}" * ("surrender" in treaty.kinds)
    if len(payments) == len(definition.payments):
        return definition
    return replace(
        definition, formulas=formulas, payments=payments, written_as=written_as, surrender_kept=kept
    )


class _Cession:
    """One treaty on one product."""

    def __init__(self, definition: Definition, treaty: Treaty, position: int) -> None:
        self.definition, self.treaty = definition, treaty
        self.fraction, self._prefix = fraction_heading(position), f"treaty_{position + 1}_"
        self.formulas: dict[str, Formula] = {}
        self.written_as: dict[str, str] = {}
        self.covered = {name: each for name, each in definition.payments.items() if each.kind in treaty.kinds}
        self.place = f"reinsurance.{treaty.name}"

    def let(self, name: str, formula: Formula) -> str:
        name = self._prefix + name
        while name in self.definition.formulas:
            name += "_"
        self.formulas[name] = formula
        return name

    def setting(self, key: str) -> str:
        """One of the treaty's formulas. A policy that it does not take need have no value for it."""
        name = self.let(key, getattr(self.treaty, key))
        if key in self.treaty.formulas:
            self.written_as[name] = f"{self.place}.{key}"
        return f"({name} if {self.fraction} > 0 else 0)"

    def gross(self, name: str) -> str:
        amount = self.definition.payments[name].amount
        return self.let(f"gross_{list(self.definition.payments).index(name) + 1}", amount)

    def whole(self, names: Sequence[str]) -> str:
        """The sum of some payments, with their inflation to the month's start."""
        terms = []
        for name in names:
            rate = self.definition.payments[name].inflation
            terms.append(self.gross(name) + (f" * (1 + ({rate})) ** (t / 12)" if rate else ""))
        return f"({' + '.join(terms)})"

    def payments(self) -> Iterator[tuple[str, Payment]]:
        treaty = self.treaty
        if treaty.sum_at_risk is False:
            ceded = [
                (name, replace(each, amount=f"-{self.fraction} * {self.gross(name)}"))
                for name, each in self.covered.items()
            ]
        else:
            ceded = list(self._at_risk())
        if treaty.premium_rate is not None:
            ceded += self._premiums()
        yield from ceded
        for name, each in ceded if treaty.commission else ():
            if each.kind == "premium":
                amount = f"{treaty.commission!r} * ({each.amount})"
                yield f"commission on {name}", replace(each, kind="commission", amount=amount)

    def _paid_on(self, state: str, move: str, kinds: Sequence[str]) -> tuple[str, ...]:
        listed = self.definition.payments.items()
        return tuple(name for name, p in listed if p.kind in kinds and move in p.on and p.is_in(state))

    def _claims(self, state: str) -> dict[str, str]:
        """For each move from the state on which a covered benefit is paid, the sum that the treaty shares."""
        moves = dict.fromkeys(move.name for move in self.definition.moves if move.is_from(state))
        claims = {}
        for move in moves:
            if names := self._paid_on(state, move, self.treaty.kinds):
                claims[move] = self.whole(names)
                if self.treaty.sum_at_risk is not False:
                    claims[move] = f"max({claims[move]} - {self._saved(state, move)}, 0)"
        return claims

    def _saved(self, state: str, move: str) -> str:
        """The part of a claim that is not at risk."""
        if isinstance(self.treaty.sum_at_risk, str):
            return f"max({self.setting('sum_at_risk')}, 0)"
        if released := self._paid_on(state, move, ["units"]):
            return f"-{self.whole(released)}"
        key, value = self.definition.in_state("surrender_value", state)
        own = f"_{self.definition.states.index(state) + 1}" * (key != "surrender_value")
        return self.let(f"surrender_value{own}", value)

    def _lump_sums_only(self, remedy: str) -> None:
        for name in (name for name, payment in self.covered.items() if not payment.on):
            raise ValueError(f'{self.place}: it covers "{name}", which is not paid on a move. {remedy}')

    def _at_risk(self) -> Iterator[tuple[str, Payment]]:
        self._lump_sums_only("Remove sum_at_risk, or narrow `where` or `benefits`.")
        states: dict[tuple[str, str, str], list[str]] = {}
        for state in self.definition.states:
            for move, at_risk in self._claims(state).items():
                whole = self.whole(names := self._paid_on(state, move, self.treaty.kinds))
                for name in names:
                    amount = f"-{self.fraction} * {self.gross(name)} * {at_risk} / {whole} if {whole} else 0"
                    states.setdefault((name, move, amount), []).append(state)
        for (name, move, amount), listed in states.items():
            yield name, replace(self.covered[name], amount=amount, on=[move], states=listed)

    def _largest_claim(self, state: str) -> str:
        """From the state, or else from the nearest that it leads to and that has one, as after a first death."""
        found = (self._claims(each) for each in (state, *self.definition.causes_from(state)))
        claims = list(dict.fromkeys(next(filter(None, found), {}).values()))
        return f"max({', '.join(claims)})" if len(claims) > 1 else "".join(claims)

    def _premiums(self) -> Iterator[tuple[str, Payment]]:
        treaty, definition = self.treaty, self.definition
        if treaty.premium_on is None:
            self._lump_sums_only('Say what the rate is charged on, as in premium_on = "sum_assured".')
        paying = [state for state in definition.states if state in treaty.premium_while] or [
            state for state in definition.states if state not in definition.not_in_force
        ]
        states: dict[str, list[str]] = {}
        for state in paying:
            charged = self._largest_claim(state) if treaty.premium_on is None else self.setting("premium_on")
            if charged:
                states.setdefault(charged, []).append(state)
        often = treaty.premium_frequency
        for charged, listed in states.items():
            amount = f"-{self.fraction} * {charged} * {self.setting('premium_rate')}" + f" / {often}" * (
                often > 1
            )
            amount += f" if month % {12 // often} == 0 else 0" * (often < 12)
            yield "risk premiums", Payment("premium", amount, listed)
