"""A `[products.CODE]` section with `type = "custom"`."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, model_validator

from schemas.settings.base import OR_FORMULA, Rate, Section, Share, as_list
from schemas.settings.tables import AnyTable, check_names
from valuation.formulas.syntax import Formula
from valuation.products.definition import Cause, Definition, ExpenseStress, Kind, Move, Payment, Table, Timing


def _formula(given: Any, whose: str = "") -> Formula:
    if not isinstance(given, str | int | float):
        raise ValueError(f'give {whose}a number, or a formula in quotes, such as "0.02 * sum_assured".')
    return int(given) if isinstance(given, bool) else given


def _by_state(given: Any) -> Formula | dict[str, Formula]:
    return (
        {state: _formula(each, f'the state "{state}" ') for state, each in given.items()}
        if isinstance(given, dict)
        else _formula(given)
    )


FormulaText = Annotated[Any, PlainValidator(_formula), PlainSerializer(lambda given: given)]
ByState = Annotated[Any, PlainValidator(_by_state), PlainSerializer(lambda given: given)]
Formulas = Annotated[dict[str, FormulaText], BeforeValidator(check_names)]
Names = Annotated[list[str], Field(min_length=1), BeforeValidator(as_list)]
Growth = Annotated[list[Rate], Field(min_length=1), BeforeValidator(as_list), *OR_FORMULA]


class MoveSettings(Section):
    name: Annotated[str, Field(min_length=1)]
    leaves: Names | None = Field(None, alias="from")
    to: str | None = None
    yearly: FormulaText = None
    chance: FormulaText = None
    force: FormulaText = None
    cause: Cause | None = None
    step: int = 1
    keep_clock: bool = False
    life: Literal[1, 2] = 1
    follows_fractional_ages: bool = False
    stress_tables: bool = False


class PaymentSettings(Section):
    kind: Kind
    amount: FormulaText
    states: Names | None = Field(None, alias="while")
    on: Names | None = None
    at: Timing | None = None
    inflation: Annotated[Rate, *OR_FORMULA] | None = None
    stressed_by: Annotated[list[ExpenseStress], BeforeValidator(as_list)] | None = None
    due_now: Literal["unpaid", "paid"] = "unpaid"
    initial: bool = False

    @model_validator(mode="after")
    def _only_expenses_are_stressed(self) -> Self:
        if self.stressed_by is not None and self.kind != "expense":
            raise ValueError('stressed_by is for kind = "expense". No stress moves other payments.')
        return self


class DefinitionSettings(Section):
    type: Literal["custom"]
    months: FormulaText = "12 * term"
    states: Names = Field(default_factory=lambda: ["active"])
    not_in_force: Names | None = None
    opening_state: FormulaText = None
    opening_months_in_state: FormulaText = None
    premium_frequency: Literal[0, 1, 2, 4, 12] = 1
    fund_growth: Growth | None = None
    surrender_value: ByState = None
    can_lapse: ByState = None
    unit_fund: FormulaText = None
    priced: bool = True
    profit_loading: Share = 0.0
    open_to_revision: bool = False
    group_pension_fund: bool = False
    economic: Names | None = None
    at_issue: Formulas = Field(default_factory=dict)
    priced_with: Formulas = Field(default_factory=dict)
    carried: Formulas = Field(default_factory=dict)
    moves: list[MoveSettings] = Field(default_factory=list)
    formulas: Formulas = Field(default_factory=dict)
    payments: Annotated[dict[str, PaymentSettings], Field(min_length=1)]
    tables: Annotated[dict[str, AnyTable], BeforeValidator(check_names)] = Field(default_factory=dict)

    def build(self, tables: Mapping[str, Table]) -> Definition:
        """`tables` are the run's and the product's own, loaded."""
        return Definition(
            **self.model_dump(exclude={"type", "moves", "payments", "tables"}, exclude_none=True),
            moves=[Move(**move.model_dump(exclude_none=True)) for move in self.moves],
            payments={
                name: Payment(**each.model_dump(exclude_none=True)) for name, each in self.payments.items()
            },
            tables=tables,
        )
