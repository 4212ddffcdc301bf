"""The loss distribution's figures and tables."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from pipelines.inputs.run import Run
from pipelines.jobs.job import PROGRESS
from pipelines.jobs.value.drivers import risk_shares, riskiest_policies, shares_at_expected_discount
from pipelines.jobs.value.findings import Findings
from pipelines.jobs.value.groups import MOST_DETAILED_GROUPS, with_key_columns
from pipelines.jobs.value.loss import Loss
from pipelines.jobs.value.tally import Tally
from pipelines.reports.sections import MOST_LISTED
from schemas.errors import blamed_on
from schemas.settings.distribution import DistributionSettings
from valuation import distribution as methods
from valuation.arrays import Floats
from valuation.distribution import Distribution
from valuation.distribution.approximation import Approximation
from valuation.distribution.empirical import Empirical
from valuation.distribution.methods import METHODS, fitting_methods
from valuation.distribution.paths import CHUNK_PATHS, path_chunk
from valuation.distribution.portfolio import TAIL_LEVEL, PortfolioLoss, simulate_pooled, simulate_portfolio
from valuation.distribution.work import Work
from valuation.engine.streams import OUTGO_SIGNS
from valuation.interest import InterestModel, Scenarios
from valuation.interest.gaussian import GaussianModel

_GRID_POINTS = 401
_FAN_LEVELS = (0.005, 0.05, 0.25, 0.5, 0.75, 0.95, 0.995)
_FAN_CHUNKS = 10
_FEW_DRAWS = 50
_ROUGH = 0.02
"""An error of this share of the tail's excess over the mean is warned of."""
_LARGEST_CATASTROPHE = 0.05
_INDEPENDENT_COVERS = (
    "The distribution treats the covers of one policy as independent lives, though they die and lapse together. "
    "That understates the spread where they all pay on death, and overstates it where they offset each other."
)
_WHAT_IT_IS = {
    "parker": "The expected loss given interest, by Parker's recursion on yearly steps. Approximate; not simulated.",
    "comonotonic_upper": "An upper bound in convex order on the expected loss given interest. Not simulated.",
    "comonotonic_lower": "A lower bound in convex order on the expected loss given interest. Not simulated.",
    "normal_approximation": "A normal law with the loss's mean and standard deviation.",
    "chebyshev": "A bound on each quantile of the loss, from its mean and standard deviation.",
}


def describe_risk(run: Run, tally: Tally, groups: pd.DataFrame, threads: int) -> Findings:
    """`groups` has the totals, in the order of groups.csv. Only its index and `count` are read."""
    settings, risk = run.settings.distribution, tally.risk
    if not (settings and risk):
        return Findings()
    with threadpool_limits(1):  # the work is spread over `threads`, and sums keep their order
        loss = Loss(run, settings, OUTGO_SIGNS @ tally.flows, risk, Work(threads, PROGRESS.get()))
        found = Findings()
        law = _add_methods(found, loss, tally.census.has_covers)
        if (count := float(groups["count"].sum())) > 0:
            found.tables["pooling.csv"] = _pooling(loss, count)
        if settings.risk_adjustment_level:
            known = law if law and not loss.paths.is_random else loss.law_at_expected_discount()
            _add_risk_adjustment(found, loss, known, settings.risk_adjustment_level, groups.index)
        shares = risk_shares(loss, groups.index)
    found.groups["risk_share"] = pd.Series(np.nan if shares is None else shares, groups.index, float)
    if len(groups) > MOST_LISTED:  # so that a report need not read them all
        by_size = np.argsort(-found.groups["risk_share"].abs().to_numpy(), kind="stable")
        found.tables["riskiest_groups.csv"] = with_key_columns(
            pd.DataFrame(found.groups).iloc[by_size[:MOST_LISTED]]
        )
    if shares is None:
        found.warnings.append(
            f"There are over {MOST_DETAILED_GROUPS:,} groups, so their risk_share is left blank."
        )
    if loss.response and loss.response.design.assumptions.catastrophe_addition > _LARGEST_CATASTROPHE:
        found.warnings.append(
            "distribution.assumptions: the loss is taken as nearly linear in a catastrophe, which holds for an "
            f"addition of up to {_LARGEST_CATASTROPHE}. Above it, the standard deviation, the tail and the risk "
            "adjustment can be out by several percent, which their standard errors do not cover."
        )
    found.warnings += [_INDEPENDENT_COVERS] * tally.census.has_covers
    return found


def _add_risk_adjustment(
    found: Findings, loss: Loss, law: Approximation, level: float, groups: pd.Index
) -> None:
    amount = law.quantile(level) - loss.reserve
    found.summary["distribution"]["risk_adjustment"] = {
        "level": level,
        "amount": amount,
        "standard_error": law.quantile_error(level),
    }
    found.totals["risk_adjustment"] = amount
    found.groups["risk_adjustment"] = pd.Series(
        amount * shares_at_expected_discount(loss, groups), groups, float
    )
    if round(amount, 2) < 0:
        why = "as it can be in a small or skewed book, where most outcomes are better than the mean"
        found.warnings.append(
            f"distribution: the risk adjustment is negative, {why if level > 0.5 else 'at so low a level'}. "
            f"Consider a risk_adjustment_level above {level}."
        )
    if law.law.is_simulated and (beyond := loss.settings.simulations * (1 - level)) < _FEW_DRAWS:
        found.warnings.append(
            f"distribution: only about {beyond:.0f} simulations lie beyond the risk_adjustment_level. "
            "Raise simulations."
        )


def _add_methods(found: Findings, loss: Loss, has_covers: bool) -> Approximation | None:
    """The summary's `distribution`, with its tables and warnings. Return the portfolio method's law, if it is run."""
    run, settings, times, flows, mean, sd = (
        loss.run,
        loss.settings,
        loss.times,
        loss.flows,
        loss.mean,
        loss.sd,
    )
    model, tables = run.interest.model, found.tables
    figures: dict[str, Any] = {
        "mean": mean,
        "sd": sd,
        "insurance_variance": loss.insurance_variance,
        "investment_variance": loss.investment_variance,
        "assumption_variance": loss.assumption_variance,
    }
    found.summary["distribution"] = figures
    if loss.response:
        figures["assumption_variances"] = loss.assumption_variances

    wanted = fitting_methods(model) if settings.methods is None else settings.methods
    on_paths = loss.paths.is_random and not isinstance(model, Scenarios)
    laws: dict[str, Distribution] = {}
    notes, simulation = dict(_WHAT_IT_IS), None
    parker: Callable[[], Distribution] = partial(methods.parker, times, flows, model)
    if "portfolio" in wanted:
        if "parker" in wanted and loss.work.threads > 1:  # it is slow, and uses one core
            aside = ThreadPoolExecutor(1)
            parker = aside.submit(parker).result
            aside.shutdown(wait=False)
        simulation = simulate_portfolio(loss.portfolio, loss.paths, settings.simulated_lives, loss.work)
        laws["portfolio"], notes["portfolio"] = simulation.law, _describe(simulation, loss)
        figures |= {
            "simulated_lives": simulation.simulated_lives,
            "simulated_share": simulation.simulated_share,
            "rest_skewness": simulation.rest_skewness,
            "tail_sources": {"level": TAIL_LEVEL} | simulation.tail,
            "tail_source_errors": simulation.tail_errors,
        }
        tables["simulations.parquet"] = pd.DataFrame(
            {"simulation": np.arange(1, settings.simulations + 1), "portfolio": simulation.losses}
        ).assign(limiting=simulation.pooled)
        tables["riskiest_policies.csv"] = riskiest_policies(loss, has_covers)
    build: dict[str, Callable[[], Distribution]] = {
        "limiting": lambda: (
            Empirical(simulation.pooled if simulation else simulate_pooled(flows, loss.paths, loss.work))
            if on_paths
            else methods.limiting(times, flows, model)
        ),
        "parker": parker,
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
        point, error = law.quantile(TAIL_LEVEL), law.quantile_error(TAIL_LEVEL)
        figures["headline"] = {
            "method": name,
            "level": TAIL_LEVEL,
            "quantile": point,
            "standard_error": error,
        }
    tables["distribution.csv"] = _on_a_grid(laws, mean, sd)
    if model.is_random:
        tables["interest_fan.csv"] = _fan(model, len(flows) // 12, settings.seed)
    if isinstance(model, Scenarios):
        listed = {"scenario": run.interest.scenario_names, "weight": model.weights}
        tables["scenario_losses.csv"] = pd.DataFrame(listed | {"loss": model.present_values(times, flows)})
    found.warnings += _warnings(
        figures, laws, settings.levels, bool(simulation and simulation.is_short_of_lives)
    )
    return simulation.law if simulation else None


def _warnings(
    figures: dict[str, Any], laws: dict[str, Distribution], levels: Sequence[float], is_short_of_lives: bool
) -> Iterator[str]:
    """Where the figures are less sure than a user may expect."""
    points = {name: each["quantiles"] for name, each in figures["methods"].items()}
    level, portfolio = max(levels, default=0.0), laws.get("portfolio")
    beyond = figures["simulations"] * (1 - level)
    if beyond < _FEW_DRAWS and any(law.mean_error for law in laws.values()):
        yield (
            f"distribution: only about {beyond:.0f} simulations lie beyond the {level} level, too few for its TVaR "
            "or for their standard errors. Raise simulations."
        )
    if isinstance(portfolio, Approximation) and round(figures["sd"], 2) > 0:
        excess = max((portfolio.tvar(TAIL_LEVEL) or 0.0) - figures["mean"], figures["sd"])
        if (share := max(portfolio.shortcut_error(TAIL_LEVEL) / excess, portfolio.share)) > _ROUGH:
            yield (
                f"distribution: the portfolio method's tail may be out by {share:.0%} of its excess over the mean, "
                "however many the simulations. Its standard errors allow for that."
                + " Raise simulated_lives."
                * is_short_of_lives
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


def _describe(simulation: PortfolioLoss, loss: Loss) -> str:
    sample = loss.portfolio.known.sample
    drawn = int((sample.chances < 1).sum())
    sampled = f" The smaller policies are represented by {drawn:,} rows, drawn by their variance." * bool(
        drawn
    )
    if not simulation.law.law.is_simulated:
        return f"The loss itself, by convolving the policies' own laws. Not simulated.{sampled}"
    described = (
        f"The loss itself, in {len(simulation.losses):,} simulations. Policies simulated one by one: "
        f"{simulation.simulated_lives:,}, with {simulation.simulated_share:.1%} of the insurance variance."
    )
    if simulation.simulated_share < 1:
        described += (
            " The rest are drawn together from their law on the expected curve, scaled to each simulation."
        )
        described += sampled
    return described + " The expected loss is a fitted function of the uncertain assumptions." * bool(
        loss.response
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


def _pooling(loss: Loss, count: float) -> pd.DataFrame:
    """The standard deviation per policy, were the book scaled to other sizes with the same mix."""
    sizes = np.unique(np.append(np.round(10 ** np.arange(0, max(np.log10(count) + 2, 6) + 0.1, 0.25)), count))
    pooled = loss.insurance_variance / count / sizes
    investment, assumptions = loss.investment_variance / count**2, loss.assumption_variance / count**2
    variances = {
        "sd_per_policy": pooled + investment + assumptions,
        "insurance_sd": pooled,
        "investment_sd": investment,
        "assumption_sd": assumptions,
        "floor_sd": investment + assumptions,
    }
    return pd.DataFrame({"policies": sizes} | {name: np.sqrt(value) for name, value in variances.items()})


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
