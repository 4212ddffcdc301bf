"""The assumptions on which one policy is valued, and the definition that its workings follow."""

from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from pipelines.inputs.run import Run
from pipelines.jobs.explain.life_tables import LifeSheet
from pipelines.jobs.explain.workings import Workings
from pipelines.reports.basis import changes, fractional_ages, interest_model, product_terms
from pipelines.reports.definitions import definition_tables, definition_terms, life_table_entries
from pipelines.reports.document import Section
from pipelines.reports.wording import adjustments
from schemas.settings.products import ExpenseSettings
from schemas.settings.reinsurance import TreatySettings
from valuation.products.definition import Definition
from valuation.products.treaties import fraction_column, fraction_heading

_LIVES = {"table": "First life", "table_2": "Second life"}


def basis_of(workings: Workings, run: Run, settings: dict[str, Any]) -> Section:
    code = list(run.products)[int(workings.trace.column("product"))]
    product, written = (
        run.products[code].model_dump(mode="json", exclude_none=True),
        _as_settings(workings.translator.definition),
    )
    if product["type"] == "custom":
        terms = [f"Product {code}, as defined in the run file."]
    else:
        keys = product_terms({key: value for key, value in product.items() if key != "decrements"})
        terms = [
            f"Product {code}: {product['type'].replace('_', ' ')}{', with ' * bool(keys)}{keys}.",
            f"Expenses: {changes(product['expenses'], ExpenseSettings) or 'none'}.",
        ]
    entries = dict(life_table_entries(settings))
    lives = [life for life in workings.translator.lives.values() if life.rates]
    parts = [
        *terms,
        f"Its definition has {definition_terms(written)}.",
        *_cessions(workings, run, settings),
        *(_choice(life, run, entries) for life in lives),
        fractional_ages(run.basis.fractional_ages),
        f"Interest follows {interest_model(settings['interest'])}. The discount factors are its expected ones.",
        *(["The reserve is on one path. The market value, over many, is not traced."] if run.paths else []),
        *(["The reserve here is before the floor."] if run.settings.reserve else []),
    ]
    return Section("Basis", [*parts, *definition_tables({code: written}, is_whole=True)])


def _cessions(workings: Workings, run: Run, settings: dict[str, Any]) -> Iterator[str]:
    for position, rule in enumerate(run.treaties):
        if fraction := workings.trace.column(fraction_column(position)):
            yield (
                f"The treaty {rule.treaty.name} takes {100 * fraction:.6g}% of the policy, with "
                f"{changes(settings['reinsurance'][rule.treaty.name], TreatySettings)}. That is the input "
                f"{fraction_heading(position)}, which does not follow a changed sum assured. The treaty's "
                "payments are the ceded parts of their kinds, and so negative."
            )


def _as_settings(definition: Definition) -> dict[str, Any]:
    """With the run file's keys."""
    keys = (
        "months",
        "states",
        "not_in_force",
        "opening_state",
        "opening_months_in_state",
        "fund_growth",
        "surrender_value",
        "can_lapse",
        "formulas",
    )
    return {key: getattr(definition, key) for key in keys} | {
        "moves": [asdict(move) | {"from": move.leaves} for move in definition.moves],
        "payments": {
            name: asdict(each) | {"while": each.states} for name, each in definition.payments.items()
        },
    }


def _choice(life: LifeSheet, run: Run, entries: dict[str, Any]) -> str:
    rule = next(rule for rule in run.rules if rule.table == life.position)
    where = " and ".join(
        f"{column} is {' or '.join(map(str, values))}" for column, values in rule.where.items()
    )
    why = (
        f"the first entry that matches, since {where}" if where else "which takes every life not yet matched"
    )
    is_second = (
        run.named_rules[life.column].life == 2 if life.column in run.named_rules else life.column == "table_2"
    )
    why += " (on the second life's own columns)" * (bool(where) and is_second)
    factor = life.pieces.trace.evaluate(life.factor.node).item() if life.factor else 1
    adjusted = adjustments(entries[rule.place]) + f"; mortality_factor {factor:g}" * (factor != 1)
    ages = sorted({age for age, _, _ in life.rates})
    issued = f"issue age {ages[0]}" if len(ages) == 1 else f"issue ages {ages[0]} to {ages[-1]}"
    return (
        f"{_LIVES.get(life.column, life.name)}: {run.basis.tables[life.position].table.name}, from {issued}. "
        f"Chosen by {rule.place}, {why}. Adjustments: {adjusted.removeprefix('none; ')}."
    )
