"""A product as states, the moves between them, and payments. The fields are the run file's keys."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, get_args

from valuation.formulas.syntax import Formula, likely
from valuation.formulas.tables import KeyedTable, LifeTable, text_code

Cause = Literal["death", "lapse", "disability", "recovery", "other"]
Kind = Literal[
    "premium",
    "death_benefit",
    "survival_benefit",
    "surrender",
    "other_benefit",
    "expense",
    "commission",
    "units",
]
BENEFIT_KINDS: tuple[Kind, ...] = ("death_benefit", "survival_benefit", "surrender", "other_benefit")
Timing = Literal["start", "end", "middle", "anniversary", "maturity"]
ExpenseStress = Literal["expenses", "expense_inflation"]
Table = KeyedTable | LifeTable
BY_STATE = ("surrender_value", "can_lapse")
"""The keys that take one formula, or one for each state."""
MOST_STATES, MOST_MOVES, MOST_PAYMENTS, MOST_FORMULAS = 30, 200, 100, 500


@dataclass(frozen=True)
class Move:
    """`leaves` is the key `from`: no states stands for all of them. With no `to`, the policy ends."""

    name: str
    leaves: Sequence[str] = ()
    to: str | None = None
    yearly: Formula | None = None
    chance: Formula | None = None
    force: Formula | None = None
    cause: Cause | None = None
    step: int = 1
    keep_clock: bool = False
    life: int = 1
    follows_fractional_ages: bool = False
    stress_tables: bool = False

    @property
    def rates(self) -> dict[str, Formula]:
        """The one of `yearly`, `chance` and `force` that is given."""
        return {
            key: rate for key in ("yearly", "chance", "force") if (rate := getattr(self, key)) is not None
        }

    @property
    def effective_cause(self) -> str:
        return self.cause or (self.name if self.name in get_args(Cause) else "other")

    def is_from(self, state: str) -> bool:
        return not self.leaves or state in self.leaves


@dataclass(frozen=True)
class Payment:
    """`states` is the key `while`: no states stands for all of them."""

    kind: Kind
    amount: Formula
    states: Sequence[str] = ()
    on: Sequence[str] = ()
    at: Timing | None = None
    inflation: Formula | None = None
    stressed_by: Sequence[ExpenseStress] = get_args(ExpenseStress)
    due_now: Literal["unpaid", "paid"] = "unpaid"
    initial: bool = False
    treaty: str | None = None
    """No key: the treaty that added it."""

    @property
    def timing(self) -> Timing:
        return self.at or ("end" if self.on else "start")

    def is_in(self, state: str) -> bool:
        return not self.states or state in self.states

    def is_stressed_by(self, stress: ExpenseStress) -> bool:
        return self.kind == "expense" and stress in self.stressed_by


@dataclass(frozen=True, eq=False)
class Definition:
    months: Formula = "12 * term"
    states: Sequence[str] = ("active",)
    not_in_force: Sequence[str] = ()
    opening_state: Formula | None = None
    opening_months_in_state: Formula | None = None
    premium_frequency: int = 1
    fund_growth: Formula | Sequence[float] | None = None
    surrender_value: Formula | Mapping[str, Formula] | None = None
    can_lapse: Formula | Mapping[str, Formula] | None = None
    unit_fund: Formula | None = None
    priced: bool = True
    profit_loading: float = 0.0
    open_to_revision: bool = False
    group_pension_fund: bool = False
    economic: Sequence[str] = ()
    at_issue: Mapping[str, Formula] = field(default_factory=dict)
    priced_with: Mapping[str, Formula] = field(default_factory=dict)
    carried: Mapping[str, Formula] = field(default_factory=dict)
    moves: Sequence[Move] = ()
    formulas: Mapping[str, Formula] = field(default_factory=dict)
    payments: Mapping[str, Payment] = field(default_factory=dict)
    tables: Mapping[str, Table] = field(default_factory=dict)
    written_as: Mapping[str, str] = field(default_factory=dict)
    """For a formula that a user wrote under a built-in product's key, that key."""
    surrender_kept: Formula = 1
    """No key: the share of a surrender value that no treaty pays."""

    def __post_init__(self) -> None:
        for fault in self._faults():
            raise ValueError(fault)

    def _faults(self) -> Iterator[str]:
        limits = {
            "states": MOST_STATES,
            "moves": MOST_MOVES,
            "payments": MOST_PAYMENTS,
            "formulas": MOST_FORMULAS,
        }
        for key, most in limits.items():
            if len(getattr(self, key)) > most:
                yield f"{key}: there are {len(getattr(self, key)):,}, and a product may have {most}."
        codes = [text_code(state) for state in self.states]
        if not codes or len(set(codes)) < len(codes) or not all(state.strip() for state in self.states):
            yield "states: give at least one, each with a name that differs by more than case or spaces."
        yield from _unknown("not_in_force", "state", self.not_in_force, self.states)
        for key in BY_STATE:
            if isinstance(given := getattr(self, key), Mapping):
                yield from _unknown(key, "state", list(given), self.states)
                for state in (state for state in self.states if state not in given):
                    yield f'{key}: it has nothing for the state "{state}". Give its formula, or 0.'
        yield from _unknown("economic", "formula", self.economic, list(self.formulas))
        for number, move in enumerate(self.moves, 1):
            yield from _unknown(f"moves[{number}].from", "state", move.leaves, self.states)
            yield from _unknown(
                f"moves[{number}].to", "state", [move.to] if move.to is not None else [], self.states
            )
            if len(move.rates) != 1:
                yield f"moves[{number}]: give exactly one of yearly, chance and force."
        for state in self.states:
            for step in self.steps(state).values():
                if len({self.moves[index].force is None for index in step}) > 1:
                    numbers = ", ".join(f"moves[{index + 1}]" for index in step)
                    yield f'{numbers} leave "{state}" in one step, so all must have a force, or none. Use another step.'
        for name, payment in self.payments.items():
            yield from self._payment_faults(f"payments.{name}", payment)
        if (self.unit_fund is None) == any(payment.kind == "units" for payment in self.payments.values()):
            yield 'unit_fund and payments with kind = "units" go together: give both or neither.'

    def _payment_faults(self, place: str, payment: Payment) -> Iterator[str]:
        yield from _unknown(f"{place}.while", "state", payment.states, self.states)
        yield from _unknown(f"{place}.on", "move", payment.on, [move.name for move in self.moves])
        if payment.timing in (("maturity",) if payment.on else ("middle", "anniversary")):
            yield f'{place}: at = "{payment.at}" {"cannot go with" if payment.on else "needs"} `on`.'
        if payment.due_now == "paid" and (payment.on or payment.timing == "end"):
            yield f'{place}: due_now is for a payment at "start" or "maturity", with no `on`.'
        if payment.initial and (
            payment.kind not in ("expense", "commission") or payment.on or payment.timing != "start"
        ):
            yield f'{place}: initial is for an expense or commission at "start", with no `on`.'

    @property
    def lacks_surrender_value(self) -> bool:
        return self.surrender_value is None and any(
            each.kind == "surrender" for each in self.payments.values()
        )

    @property
    def surrenders_differ_by_state(self) -> bool:
        """Whether the states with a move of cause lapse pay different surrenders."""
        paid = set()
        for state in filter(self.lapses_from, self.states):
            moves = [move for move in self.moves if move.is_from(state)]
            surrenders = (p for p in self.payments.values() if p.kind == "surrender" and p.is_in(state))
            paid.add(frozenset(p.amount for p in surrenders if any(move.name in p.on for move in moves)))
        return len(paid) > 1

    def lapses_from(self, state: str) -> bool:
        return any(move.effective_cause == "lapse" and move.is_from(state) for move in self.moves)

    def in_state(self, key: str, state: str) -> tuple[str, Formula]:
        """For a key of `BY_STATE`: the place of the state's formula, and that formula."""
        given = getattr(self, key)
        return (f"{key}.{state}", given[state]) if isinstance(given, Mapping) else (key, given or 0)

    def can_revise(self, payment: Payment) -> bool:
        """A lump sum on a move is no annuity."""
        return self.open_to_revision and payment.kind in BENEFIT_KINDS and not payment.on

    def steps(self, state: str) -> dict[int, list[int]]:
        """The positions of the moves from a state, by step."""
        steps: dict[int, list[int]] = {}
        for index, move in enumerate(self.moves):
            if move.is_from(state):
                steps.setdefault(move.step, []).append(index)
        return steps

    def causes_from(self, state: str) -> dict[str, str]:
        """Each other state that can be reached, with the cause of the first move on the shortest way there."""
        reached = [state]
        causes: dict[str, str] = {}
        for known in reached:
            for move in self.moves:
                if move.is_from(known) and move.to is not None and move.to not in reached:
                    reached.append(move.to)
                    causes[move.to] = causes.get(known, move.effective_cause)
        return causes


def _unknown(place: str, what: str, named: Sequence[str], known: Sequence[str]) -> Iterator[str]:
    for name in (name for name in named if name not in known):
        hint = likely(name, known) or f" The {what}s are: {', '.join(dict.fromkeys(known)) or 'none'}."
        yield f'{place}: "{name}" is not a {what} of this product.{hint}'
