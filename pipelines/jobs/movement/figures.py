"""The movement's tables and summary, from the totals of all the buckets."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run
from pipelines.jobs.movement.comparison import LISTS, Totals, months_between
from pipelines.jobs.value.figures import Figures
from pipelines.reports.formats import shown
from schemas.errors import InputError
from schemas.settings.run import FORMAT
from schemas.text import TEXT

STEPS = (
    *("opening", "expected_cash_flows", "unwind", "mortality_experience", "lapse_experience", "other_exits"),
    *(
        "data_changes",
        "new_business",
        "demographic_assumptions",
        "economic_assumptions",
        "unexplained",
        "closing",
    ),
)
MOVES = (
    *("opening", "new_business", "deaths", "lapses", "maturities", "other_exits", "vanished"),
    *("scheduled_changes", "data_changes", "rejected", "closing"),
)
_EXPERIENCE = (
    *("expected_deaths", "actual_deaths", "expected_death_strain", "actual_death_strain", "mortality_profit"),
    *("expected_lapses", "actual_lapses", "expected_other_exits", "actual_other_exits"),
    *("expected_claims_outstanding", "actual_claims_outstanding"),
)
_PARTS = {
    "other_exits": ("vanished", "matured_at_closing", "state_changes"),
    "data_changes": ("funds_and_bonuses", "rejected"),
}
_NOTED = ("unrecorded_deaths", "outside_opening_basis", "issued_before_opening")


def movement_figures(
    opening: Run,
    closing: Run,
    totals: Totals,
    rows: Mapping[str, dict[str, Any]],
    exits: Sequence[str] | None,
) -> Figures:
    """`rows` has each run's `row_summary`, and `exits` the warnings from reading any exits file."""
    if not np.isfinite(totals.amounts).all():
        raise InputError(
            "A reserve overflows. Check the policies' amounts, and the rates of growth and interest."
        )
    products = sorted({product for _, _, product in totals.amounts.index})

    def table(name: str, items: Sequence[str]) -> pd.DataFrame:
        """A row for each product, and a column for each item."""
        amounts = [[totals.amounts.get((name, item, product), 0.0) for item in items] for product in products]
        return pd.DataFrame(amounts, pd.Index(products, name="product", dtype=TEXT), list(items), float) + 0.0

    def stacked(figures: pd.DataFrame, item: str) -> pd.Series:
        return figures.rename_axis(columns=item).stack()

    def steps_of(name: str) -> pd.DataFrame:
        steps = table(name, STEPS)
        return steps.assign(unexplained=steps["closing"] - steps.drop(columns="closing").sum(axis=1))

    sides = {"amount": (steps := steps_of("reserve"))}
    if opening.treaties or closing.treaties:
        sides |= {"ceded": steps - steps_of("net"), "net": steps_of("net")}
    moves = {name: table(name, MOVES) for name in ("count", "sum_assured")}
    experience = table("detail", _EXPERIENCE)
    experience["mortality_profit"] = experience["expected_death_strain"] - experience["actual_death_strain"]
    tables = {
        "movement.csv": pd.DataFrame({name: side.sum() for name, side in sides.items()}).reset_index(
            names="step"
        ),
        "movement_by_product.csv": pd.DataFrame(
            {name: stacked(side, "step") for name, side in sides.items()}
        ).reset_index(),
        "reconciliation.csv": pd.DataFrame(
            {name: stacked(m, "item") for name, m in moves.items()}
        ).reset_index(),
        "experience.csv": experience.reset_index(),
        "state_changes.csv": pd.DataFrame(
            [(*key, *counts) for key, counts in sorted(totals.states.items())],
            columns=["product", "opening_state", "closing_state", "expected", "actual"],
        ),
    }
    summary = {
        "format": FORMAT,
        "status": "complete" if all(each["status"] == "complete" for each in rows.values()) else "incomplete",
        "opening_date": opening.settings.valuation_date.isoformat(),
        "valuation_date": closing.settings.valuation_date.isoformat(),
        "months": months_between(opening, closing),
        "has_exits": exits is not None,
        "steps": steps.sum().to_dict(),
        **{f"{name}_steps": side.sum().to_dict() for name, side in sides.items() if name != "amount"},
        "of_which": {step: table("detail", parts).sum().to_dict() for step, parts in _PARTS.items()},
        "reconciliation": {name: figures.sum().to_dict() for name, figures in moves.items()},
        "experience": experience.sum().to_dict(),
        "listed": {name: totals.listed[name] for name in LISTS},
    }
    warnings = _warnings(summary, table("detail", _NOTED).sum(), totals, rows, exits)
    if opening.settings.reserve or closing.settings.reserve:
        warnings.append("The analysis is of the reserve before its floor.")
    if opening.paths or closing.paths:
        warnings.append("The analysis is of the reserve, on one path of growth, and not of the market value.")
    return Figures(summary | {"warnings": warnings} | dict(rows), tables)


def _warnings(
    summary: dict[str, Any],
    noted: pd.Series,
    totals: Totals,
    rows: Mapping[str, dict[str, Any]],
    exits: Sequence[str] | None,
) -> list[str]:
    warnings = list(exits or ())
    if exits is None:
        warnings.append(
            "No exits file was given, so nobody is taken to have died or lapsed. The experience steps and the "
            "mortality profit show that, and every policy that left before its term is in other_exits, as "
            "vanished. Give --exits for a true split."
        )
    listed, owed = summary["listed"], summary["experience"]["actual_claims_outstanding"]
    causes = ", ".join(f'"{cause}"' for cause in sorted(totals.strange_causes)[:10])
    for number, text in (
        (
            sum(each["rows"]["rejected"] for each in rows.values()),
            "Rows rejected: {}. A policy that only one run values is in data_changes, and in changed.csv. One "
            "whose rejected row has no readable id cannot be matched, and shows as vanished or new.",
        ),
        (listed["vanished"], "Records that left, wholly or in part, with no exit: {}. See vanished.csv."),
        (listed["changed"], "Records whose data changed: {}. See changed.csv."),
        (listed["unmatched_exits"], "Exits that could not be used: {}. See unmatched_exits.csv."),
        (
            totals.strange_causes.total(),
            "Exits whose cause is not death, lapse, maturity or a decrement or move of the opening run: {}. "
            f"They are in other_exits: {causes}.",
        ),
        (noted["unrecorded_deaths"], "First deaths of two lives that only the closing book records: {}."),
        (noted["issued_before_opening"], "Policies in new_business that were issued before the period: {}."),
        (
            noted["outside_opening_basis"],
            "Closing policies that the opening products and tables cannot value: {}. They enter on the "
            "closing ones, at the opening interest.",
        ),
        (
            owed,
            "Still owed for deaths in the period, as claims or guaranteed instalments: {}. The closing reserve "
            "does not hold this: provide for it as outstanding claims.",
        ),
    ):
        if round(number, 2):
            warnings.append(text.replace("{}", shown(number, "count"), 1))
    opening, closing = rows["opening"]["warnings"], rows["closing"]["warnings"]
    warnings += [f"Opening run: {each}" for each in opening if each not in closing]
    return warnings + [f"{'Both runs' if each in opening else 'Closing run'}: {each}" for each in closing]
