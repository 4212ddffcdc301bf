"""The loss distribution's figures and tables."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pipelines.inputs.run import Run
from pipelines.jobs.value.findings import Findings
from pipelines.jobs.value.risk import Risk
from pipelines.jobs.value.tally import Tally
from schemas.errors import InputError, blamed_on
from schemas.settings.distribution import DistributionSettings
from valuation import distribution as methods
from valuation.arrays import Floats
from valuation.distribution import Distribution
from valuation.distribution.empirical import Empirical
from valuation.distribution.methods import METHODS, fitting_methods
from valuation.distribution.paths import CHUNK_PATHS, path_chunk
from valuation.distribution.portfolio import PortfolioSimulation, simulate_portfolio
from valuation.engine.streams import OUTGO_SIGNS
from valuation.interest import InterestModel, Scenarios
from valuation.interest.gaussian import GaussianModel

HEADLINE_LEVEL = 0.995
_GRID_POINTS = 401
_FAN_LEVELS = (0.005, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995)
_FAN_CHUNKS = 10
_FEW_DRAWS = 50
_LARGEST_LOSS = 1e60
"""Its fourth power must be finite."""
_LUMPY = 0.5
"""The skewness of four equal claims, or fewer."""
_INDEPENDENT_COVERS = (
    "The distribution treats the covers of one policy as independent lives, though they die and lapse together. "
    "That understates the spread where they all pay on death, and overstates it where they offset each other."
)
_WHAT_IT_IS = {
    "parker": "The expected loss given interest, by Parker's recursion on yearly steps. Approximate; not simulated.",
    "comonotonic_upper": "An upper bound in convex order on the expected loss given interest. Not simulated.",
    "comonotonic_lower": "A lower bound in convex order on the expected loss given interest. Not simulated.",
    "normal_approximation": "A normal law with the loss's exact mean and standard deviation.",
    "chebyshev": "A bound on each quantile of the loss, from its exact mean and standard deviation.",
}


def describe_risk(run: Run, tally: Tally, groups: pd.DataFrame, threads: int) -> Findings:
    """`groups` has the totals, in the order of groups.csv."""
    settings, risk = run.settings.distribution, tally.risk
    if not (settings and risk):
        return Findings()
    figures, tables = loss_distribution(
        run, settings, OUTGO_SIGNS @ tally.flows, risk, float(groups["count"].sum()), threads
    )
    warnings = [
        *distribution_warnings(figures, settings.levels),
        *[_INDEPENDENT_COVERS] * tally.census.has_covers,
    ]
    return Findings({"distribution": figures}, tables=tables, warnings=warnings)


@threadpool_limits.wrap(limits=1)  # the work is spread over `threads`, and sums keep their order
def loss_distribution(
    run: Run, settings: DistributionSettings, outgo: Floats, risk: Risk, count: float, threads: int
) -> tuple[dict[str, Any], dict[str, pd.DataFrame]]:
    """The summary's `distribution`, and tables by file name. `outgo` is the expected net outgo by month."""
    model, flows = run.interest.model, outgo[: risk.horizon + 1]
    times = np.arange(len(flows)) / 12
    with blamed_on("interest"):
        discount, discount_covariance = model.expected_discount(times), model.covariance(times)
    mean = float(flows @ discount)
    investment = max(float(flows @ discount_covariance @ flows), 0.0)
    insurance = max(risk.shortlist.variance, 0.0)
    sd = float(np.sqrt(insurance + investment))
    if not max(sd, abs(mean)) < _LARGEST_LOSS:
        raise InputError("distribution: the loss's moments overflow. Check the largest policies' amounts.")
    figures: dict[str, Any] = {
        "mean": mean,
        "sd": sd,
        "insurance_variance": insurance,
        "investment_variance": investment,
    }

    wanted = fitting_methods(model) if settings.methods is None else settings.methods
    on_paths = model.is_random and not isinstance(model, Scenarios)
    laws: dict[str, Distribution] = {}
    notes, tables = dict(_WHAT_IT_IS), {}
    if "portfolio" in wanted:
        simulation = simulate_portfolio(
            *(flows, risk.shortlist, run.basis, model),
            simulations=settings.simulations,
            seed=settings.seed,
            budget=settings.simulated_lives,
            threads=threads,
        )
        laws["portfolio"], notes["portfolio"] = Empirical(simulation.losses), _describe(simulation)
        figures |= {
            "simulated_lives": simulation.simulated_lives,
            "simulated_share": simulation.simulated_share,
            "rest_skewness": simulation.rest_skewness,
        }
        tables["simulations.parquet"] = pd.DataFrame(
            {"simulation": np.arange(1, settings.simulations + 1), "portfolio": simulation.losses}
        ).assign(limiting=simulation.pooled)
        if on_paths:
            laws["limiting"] = Empirical(simulation.pooled)
    build: dict[str, Callable[[], Distribution]] = {
        "limiting": lambda: methods.limiting(
            times, flows, model, settings.simulations, settings.seed, threads=threads
        ),
        "parker": lambda: methods.parker(times, flows, model),
        "comonotonic_upper": lambda: methods.comonotonic_upper(times, flows, model),
        "comonotonic_lower": lambda: methods.comonotonic_lower(times, flows, model),
        "normal_approximation": lambda: methods.normal_approximation(mean, sd),
        "chebyshev": lambda: methods.chebyshev(mean, sd),
    }
    notes["limiting"] = "The expected loss given interest. " + (
        f"Simulated on {settings.simulations:,} interest paths." if on_paths else "Exact; not simulated."
    )
    with blamed_on("distribution"):
        laws = {name: laws[name] if name in laws else build[name]() for name in METHODS if name in wanted}
        if isinstance(model, GaussianModel):
            figures["limiting_third_moment"] = _third_moment(times, flows, model)
            tables["parker_correlations.csv"] = pd.DataFrame(
                methods.parker_correlations(times, flows, model),
                columns=["year", "accumulated_force", "present_value"],
            )

    figures |= {"simulations": settings.simulations, "seed": settings.seed}
    figures["methods"] = {
        name: _figures(law, settings) | {"basis": notes[name]} for name, law in laws.items()
    }
    for name, law in list(laws.items())[:1]:
        point, error = law.quantile(HEADLINE_LEVEL), law.quantile_error(HEADLINE_LEVEL)
        figures["headline"] = {
            "method": name,
            "level": HEADLINE_LEVEL,
            "quantile": point,
            "standard_error": error,
        }
    tables["distribution.csv"] = _on_a_grid(laws, mean, sd)
    if count > 0:
        tables["pooling.csv"] = _pooling(insurance, investment, count)
    if model.is_random:
        tables["interest_fan.csv"] = _fan(model, len(flows) // 12, settings.seed)
    if isinstance(model, Scenarios):
        listed = {"scenario": run.interest.scenario_names, "weight": model.weights}
        tables["scenario_losses.csv"] = pd.DataFrame(listed | {"loss": model.present_values(times, flows)})
    return figures, tables


def distribution_warnings(figures: dict[str, Any], levels: Sequence[float]) -> Iterator[str]:
    """Where the figures are less sure than their standard errors suggest."""
    points = {name: each["quantiles"] for name, each in figures["methods"].items()}
    level = max(levels, default=0.0)
    beyond = figures["simulations"] * (1 - level)
    if beyond < _FEW_DRAWS and any("standard_errors" in each for each in figures["methods"].values()):
        yield (
            f"distribution: only about {beyond:.0f} simulations lie beyond the {level} level, too few for its TVaR "
            "or for their standard errors. Raise simulations."
        )
    if abs(figures.get("rest_skewness", 0)) > _LUMPY and figures["simulated_share"] < 0.999:
        yield (
            "distribution: the policies that are not simulated one by one expect only a few claims, so the "
            "portfolio method's quantiles are rough. Raise simulated_lives."
        )
    if levels and {"parker", "limiting"} <= set(points):
        parker, limiting = (points[name][str(level)] - figures["mean"] for name in ("parker", "limiting"))
        if level >= 0.9 and beyond >= _FEW_DRAWS and abs(parker - limiting) > 0.2 * abs(limiting) > 0:
            yield f"distribution: Parker's recursion is far from limiting at the {level} level. Rely on limiting."


def _third_moment(times: Floats, flows: Floats, model: GaussianModel) -> dict[str, Any]:
    try:
        return methods.third_moment(times, flows, model)._asdict()
    except ValueError as error:  # it can overflow where the variance does not
        return {"unavailable": str(error)}


def _describe(simulation: PortfolioSimulation) -> str:
    described = (
        f"The loss itself, in {len(simulation.losses):,} simulations. Policies simulated one by one: "
        f"{simulation.simulated_lives:,}, with {simulation.simulated_share:.1%} of the insurance variance."
    )
    if simulation.simulated_share == 1:
        return described
    return described + (
        " The rest are approximated on each path by their exact mean, and a shifted gamma law with their variance "
        f"and a skewness of {simulation.rest_skewness:.3f}."
    )


def _figures(law: Distribution, settings: DistributionSettings) -> dict[str, Any]:
    def listed(figure: Callable[[float], float | None], keys: Sequence[float]) -> dict[str, float | None]:
        return {str(key): figure(key) for key in keys}

    figures: dict[str, Any] = {"quantiles": listed(law.quantile, settings.levels)}
    if law.stop_loss(law.mean) is not None:
        figures |= {
            "tvar": listed(law.tvar, settings.levels),
            "stop_loss": listed(law.stop_loss, settings.retentions),
        }
    if law.mean_error is not None:
        figures["mean"] = law.mean
        figures["standard_errors"] = {
            "mean": law.mean_error,
            "quantiles": listed(law.quantile_error, settings.levels),
            "tvar": listed(law.tvar_error, settings.levels),
            "stop_loss": listed(law.stop_loss_error, settings.retentions),
        }
    return figures


def _on_a_grid(laws: dict[str, Distribution], mean: float, sd: float) -> pd.DataFrame:
    ends = [
        law.quantile(level) for name, law in laws.items() if name != "chebyshev" for level in (0.0005, 0.9995)
    ]
    low, high = min(ends, default=mean - 4 * sd), max(ends, default=mean + 4 * sd)
    margin = 0.02 * (high - low) or 0.01 * abs(mean) or 1.0
    grid = np.linspace(low - margin, high + margin, _GRID_POINTS)
    return pd.DataFrame({"loss": grid} | {name: law.cdf(grid) for name, law in laws.items()})


def _pooling(insurance: float, investment: float, count: float) -> pd.DataFrame:
    """The standard deviation per policy, were the book scaled to other sizes with the same mix."""
    sizes = np.unique(np.append(np.round(10 ** np.arange(0, max(np.log10(count) + 2, 6) + 0.1, 0.25)), count))
    pooled, lasting = insurance / count / sizes, np.full(len(sizes), investment / count**2)
    deviations = {"sd_per_policy": pooled + lasting, "insurance_sd": pooled, "investment_sd": lasting}
    return pd.DataFrame({"policies": sizes} | {name: np.sqrt(value) for name, value in deviations.items()})


def _fan(model: InterestModel, years: int, seed: int) -> pd.DataFrame:
    """Simulated quantiles of the effective rate earned in each year."""
    times = np.arange(max(years, 1) + 1.0)
    paths = np.concatenate(
        [path_chunk(model, times, seed, index, CHUNK_PATHS) for index in range(_FAN_CHUNKS)]
    )
    quantiles = np.quantile(paths[:, :-1] / paths[:, 1:] - 1, _FAN_LEVELS, axis=0)
    return pd.DataFrame(
        {"year": times[1:].astype(int)} | dict(zip(map(str, _FAN_LEVELS), quantiles, strict=True))
    )
