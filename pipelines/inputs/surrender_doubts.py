"""Warnings of definitions whose surrender values are unlikely to be what their writers meant."""

from collections.abc import Iterator, Mapping

from pipelines.inputs.treaties import TreatyRule
from pipelines.readers.policies.facts import RunFacts
from schemas.settings.run import RunSettings
from valuation.products.definition import Definition

_NO_VALUE = (
    "it pays on a surrender but has no surrender_value, so {} takes that as 0. "
    "A policy's own column gives only today's. Give the formula, or 0 to confirm."
)
_ONE_VALUE = (
    "its states pay different surrenders, but {} gives all of them the one "
    'surrender_value. Give it by state, as in {{ paying = "...", paid_up = "..." }}.'
)
_CANNOT_LAPSE = (
    "{} has a surrender_value but no move of cause lapse, so a mass lapse leaves it alone and a floor "
    'takes that value as 0. Set can_lapse = "1" if it can be surrendered, or "0" to confirm{}.'
)


def surrender_doubts(
    settings: RunSettings, products: Mapping[str, Definition], treaties: list[TreatyRule]
) -> Iterator[str]:
    """`products` are by code, in the order of the basis."""
    is_floored = settings.profit is not None and settings.profit.floor == "surrender_value"
    are_paid = is_floored or RunFacts.of(settings).uses_surrender_values
    at_risk = {index for rule in treaties if rule.treaty.sum_at_risk is True for index in rule.products}
    for index, (code, definition) in enumerate(products.items()):
        doubts = []
        if are_paid:
            doubts += [*_unstated(definition, "a mass lapse or a floor"), *_out_of_reach(definition)]
        elif index in at_risk and definition.unit_fund is None:
            doubts += _unstated(definition, "a treaty's sum at risk")
        yield from (f"products.{code}: {doubt}" for doubt in doubts)


def _unstated(definition: Definition, user: str) -> Iterator[str]:
    if definition.lacks_surrender_value:
        yield _NO_VALUE.format(user)
    elif definition.surrenders_differ_by_state and isinstance(definition.surrender_value, str | int | float):
        yield _ONE_VALUE.format(user)


def _out_of_reach(definition: Definition) -> Iterator[str]:
    values = definition.surrender_value
    if definition.can_lapse is not None:
        return
    if isinstance(values, Mapping):
        for state, value in values.items():
            if value not in (0, "0") and not definition.lapses_from(state):
                yield _CANNOT_LAPSE.format(f'the state "{state}"', ". It too can be given by state")
    elif values and not any(map(definition.lapses_from, definition.states)):
        yield _CANNOT_LAPSE.format("it", "")
