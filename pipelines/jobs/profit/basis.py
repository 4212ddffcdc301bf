"""A run's `[profit]` section, loaded."""

from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

from pipelines.inputs.run import Run, build_run, discount_of, load_run
from schemas.columns import code_key
from schemas.errors import InputError, blamed_on, suggestion
from schemas.settings.profit import ProfitSettings
from valuation.engine.stress import Stress
from valuation.interest import FlatRate
from valuation.profit.book import ProfitBasis, check_clocks


@dataclass(frozen=True)
class ProfitRun:
    reserving: Run
    experience: Run
    """Its interest is that earned."""
    settings: ProfitSettings
    basis: ProfitBasis
    warnings: list[str]

    @property
    def with_all_tables(self) -> Run:
        """For the survey, which reads the columns that either basis needs."""
        return self.reserving.also_reading(self.experience)


def load_profit_run(run_file: str | Path, valuation_date: date | str | None = None) -> ProfitRun:
    return profit_run(load_run(run_file, valuation_date))


def profit_run(run: Run) -> ProfitRun:
    settings, reserve = run.settings.profit or ProfitSettings(), run.settings.reserve
    experience = _experience_run(run, settings)
    factors = settings.experience.model_dump(exclude={"tables", "products"})
    with blamed_on("profit.experience"):
        experienced = Stress(experience.discount, **factors).apply(experience.basis)
    earned = risk = discount_of(experience.interest.model, "profit.earned_interest")
    warnings = [f"profit: {each}" for each in experience.warnings if each not in run.warnings]
    if settings.risk_discount_rate is None:
        warnings.append(
            "profit.risk_discount_rate is not set, so profits are discounted at the interest earned, "
            "with no allowance for risk."
        )
    else:
        risk = discount_of(FlatRate(settings.risk_discount_rate), "profit.risk_discount_rate")
    warnings += ["The profit test is gross of reinsurance."] * bool(run.treaties)
    warnings += ["The profit test is on one path of growth, without the time value of guarantees."] * bool(
        run.paths
    )
    floor = settings.floor or (reserve.floor if reserve else None)
    if reserve and reserve.floor_by == "group" and not settings.floor:
        warnings.append('reserve.floor_by is "group", but a profit test floors each policy\'s own reserve.')
    basis = ProfitBasis(run.basis, run.discount, experienced, earned, risk, floor)
    for index, code in enumerate(run.products):
        if run.has_formulas(index) or experience.has_formulas(index):
            with blamed_on(f"profit.experience.products.{code}"):
                check_clocks(basis, index)
    if settings.start == "issue":
        basis = replace(basis, reserving=run.basis.from_issue(), experience=experienced.from_issue())
    return ProfitRun(run, experience, settings, basis, warnings)


def _experience_run(run: Run, settings: ProfitSettings) -> Run:
    products, codes = dict(run.products), {code_key("product", code): code for code in run.products}
    for given, changes in settings.experience.products.items():
        place = f"{run.file.path.name}: profit.experience.products.{given}"
        if (code := codes.get(code_key("product", given))) is None:
            raise InputError(f"{place} is not a product of the run file.{suggestion(given, products)}")
        with blamed_on(place):
            products[code] = changes.applied_to(products[code])
    own = run.settings
    changed = {
        "products": products,
        "mortality": own.mortality.model_copy(
            update={"tables": settings.experience.tables or own.mortality.tables}
        ),
        "interest": settings.earned_interest or own.interest,
        "stresses": {},
        "reinsurance": {},
        "guarantees": None,
        "distribution": None,
    }
    # The run file's record of inputs is shared, so the manifest has those of both bases.
    with blamed_on("the experience basis in [profit]"):
        experience = build_run(replace(run.file, settings=own.model_copy(update=changed)))
    if settings.experience.tables:
        rules = [
            replace(r, place=r.place.replace("mortality", "profit.experience"))
            for r in experience.mortality_rules
        ]
        return replace(experience, mortality_rules=rules)
    return experience
