"""The report of a fit of mortality: its parameters, residuals and projection."""

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from pipelines.reports.document import Chart, Column, Document, Headline, Section, Status, Table
from valuation.arrays import Floats, Integers
from valuation.mortality.trends import CLOSING_AGE, MortalityFit

NAMES = {"lee_carter": "Lee-Carter", "cbd": "Cairns-Blake-Dowd"}
_FORMULAS = {"lee_carter": "ln m = a(age) + b(age)·k(year)", "cbd": "ln m = k1(year) + (age − {:g})·k2(year)"}
_INDICES = {"lee_carter": ["k"], "cbd": ["k1", "k2"]}
_LEVELS = (0.005, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995)
_RESIDUAL_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_FAN_YEARS = 50


def fit_report(fit: MortalityFit, source: str, warnings: Sequence[str]) -> Document:
    """`source` says what was read."""
    dispersion = fit.deviance / max(fit.deaths.size - fit.parameters, 1)
    return Document(
        f"{NAMES[fit.model]} fit",
        source,
        Status(
            "complete", "Converged.", f"{fit.parameters:,} parameters for {fit.deaths.size:,} ages and years."
        ),
        [
            Headline("Deaths", float(fit.deaths.sum()), "whole"),
            Headline("Log-likelihood", fit.log_likelihood, "number"),
            Headline("Deviance", fit.deviance, "number"),
            Headline(
                "Deviance per degree of freedom", dispersion, "number", "Near 1 if only chance is left."
            ),
        ],
        warnings,
        [_projection(fit), _residuals(fit), _parameters(fit)],
    )


def _projection(fit: MortalityFit) -> Section:
    years = np.arange(fit.years[0], fit.base_year + _FAN_YEARS + 1)
    quantiles = {level: fit.rates(years, NormalDist().inv_cdf(level)) for level in _LEVELS}
    fans = [
        Chart(
            "fan",
            f"The rate of death at age {fit.ages[row]}: fitted to {fit.base_year}, then projected quantiles",
            Column("Year", years.tolist(), "year"),
            [
                Column(f"{100 * level:g}%", rates[row].tolist(), "percent")
                for level, rates in quantiles.items()
            ],
            "Yearly rate of death",
        )
        for row in dict.fromkeys(round(share * (len(fit.ages) - 1)) for share in (0.3, 0.6, 0.9))
    ]
    older = (
        "the model's own line goes on"
        if fit.model == "cbd"
        else "the force of mortality keeps the growth of the oldest ages, and the trend fades to nothing"
    )
    return Section(
        "Projection",
        [
            f"The best estimate starts from the fitted rates of {fit.base_year}, and follows the drift: it is the "
            "middle of each fan. The fans allow for the yearly steps and for error in the drift, and not for a "
            "wrong model or for differences between this population and your policyholders.",
            *fans,
            f"Past age {fit.ages[-1]} there are no data: {older}. The table closes at {CLOSING_AGE}.",
        ],
    )


def _residuals(fit: MortalityFit) -> Section:
    ages, years = np.meshgrid(fit.ages, fit.years, indexing="ij")
    ratios = fit.deaths[:, -1] / fit.fitted_deaths[:, -1]
    return Section(
        "Residuals",
        [
            "Deviance residuals are positive where there were more deaths than fitted. If the model were right, "
            "nine in ten would lie within ±1.64, with no pattern. A pattern by year of birth is a cohort effect, "
            "which this model leaves out. residuals.csv has every one.",
            _spread("Age", ages, fit.residuals),
            _spread("Year", years, fit.residuals),
            _spread("Year of birth", years - ages, fit.residuals),
            Chart(
                "line",
                f"Actual deaths over fitted in {fit.base_year}, where the projection starts",
                Column("Age", fit.ages.tolist(), "year"),
                [Column("Actual over fitted", ratios.tolist(), "percent")],
            ),
        ],
    )


def _spread(heading: str, keys: Integers, residuals: Floats) -> Chart:
    distinct = np.unique(keys)
    quantiles = np.array([np.quantile(residuals[keys == key], _RESIDUAL_LEVELS) for key in distinct])
    series = [
        Column(f"{level:.0%}", values.tolist(), "number")
        for level, values in zip(_RESIDUAL_LEVELS, quantiles.T, strict=True)
    ]
    along = Column(heading, distinct.tolist(), "year")
    return Chart("fan", f"Residuals by {heading.lower()}: quantiles", along, series, "Deviance residual")


def _parameters(fit: MortalityFit) -> Section:
    names, year = _INDICES[fit.model], Column("Year", fit.years.tolist(), "year")
    age = Column("Age", fit.ages.tolist(), "year")
    lines = [(name, year, values) for name, values in zip(names, fit.indices, strict=True)]
    if fit.model == "lee_carter":
        lines += [("a", age, fit.level), ("b", age, fit.loadings[:, 0])]
    steps = [
        Column("Index", names),
        Column("Drift", fit.drift.tolist(), "factor"),
        Column("Standard deviation", np.sqrt(np.diag(fit.covariance)).tolist(), "factor"),
    ]
    return Section(
        "Parameters",
        [
            f"{_FORMULAS[fit.model].format(fit.ages.mean())}, where m is the central rate of death, and deaths are "
            "Poisson. The yearly rate of death is 1 − exp(−m).",
            Table("Yearly steps", steps, f"From {fit.trend_years} steps. fit.json has their covariance."),
            *(
                Chart("line", f"{name}, by {x.heading.lower()}", x, [Column(name, values.tolist(), "factor")])
                for name, x, values in lines
            ),
        ],
    )
