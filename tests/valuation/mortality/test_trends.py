import math

import numpy as np
import pandas as pd
import pytest

from valuation.mortality import fit_cbd, fit_lee_carter

AGES, YEARS = np.arange(60, 90), np.arange(1990, 2020)
EXPOSURES = np.full((30, 30), 1e5)
STEPS = np.random.default_rng(1).normal(size=(2, 30))
LOADING = np.linspace(2, 1, 30) / 45
INDEX = np.cumsum(STEPS[0] - 0.6) - np.cumsum(STEPS[0] - 0.6).mean()
LEE_CARTER = (-10.5 + 0.1 * AGES)[:, None] + np.outer(LOADING, INDEX)
INDICES = np.array([-3 + 0.02 * INDEX, 0.1 + 0.001 * np.cumsum(STEPS[1] + STEPS[0] / 2)])
CBD = INDICES[0] + np.outer(AGES - 74.5, INDICES[1])


def fitted(fit, logs):
    return fit(AGES, YEARS, EXPOSURES * np.exp(logs), EXPOSURES)


@pytest.mark.parametrize(
    ("fit", "log_likelihood", "deviance", "drift", "covariance"),
    [
        (fit_lee_carter, -15163.78, 11534.14, [-0.6636039], [0.7417682]),
        (
            fit_cbd,
            -20085.43,
            21377.45,
            [-0.0190926, 0.000308731],
            [6.891044e-4, 1.616421e-5, 1.616421e-5, 1.219239e-6],
        ),
    ],
)
def test_stmomos_fits_to_england_and_wales(shared, fit, log_likelihood, deviance, drift, covariance):
    data = pd.read_csv(shared / "cases/longevity/ew_males_1961_2011.csv").query("55 <= age <= 89")
    deaths, exposures = (
        data.pivot(index="age", columns="year", values=name) for name in ("deaths", "central_exposure")
    )
    found = fit(deaths.index, deaths.columns, deaths, exposures)
    assert (found.log_likelihood, found.deviance) == pytest.approx((log_likelihood, deviance), abs=0.005)
    assert found.drift == pytest.approx(drift, rel=2e-6)
    assert found.covariance.ravel() == pytest.approx(covariance, rel=1e-6)


def test_exact_deaths_give_back_their_parameters():
    lee_carter, cbd = fitted(fit_lee_carter, LEE_CARTER), fitted(fit_cbd, CBD)
    assert lee_carter.loadings[:, 0] == pytest.approx(LOADING)
    assert lee_carter.indices[0] == pytest.approx(INDEX)
    assert cbd.indices == pytest.approx(INDICES)
    assert (lee_carter.deviance, cbd.deviance) == pytest.approx((0, 0), abs=1e-6)


def test_sparse_deaths_meet_the_equations_of_the_maximum():
    exposures = EXPOSURES / 1000
    deaths = np.random.default_rng(2).poisson(exposures * np.exp(LEE_CARTER))
    fit = fit_lee_carter(AGES, YEARS, deaths, exposures)
    excess = deaths - exposures * np.exp(fit.level[:, None] + fit.loadings @ fit.indices)
    assert (deaths == 0).any()
    for score in (excess.sum(axis=1), excess @ fit.indices[0], fit.loadings[:, 0] @ excess):
        assert score == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(("fit", "logs"), [(fit_lee_carter, LEE_CARTER), (fit_cbd, CBD)])
def test_the_projection_against_a_simulation_of_the_walk(fit, logs):
    found, rng, steps = fitted(fit, logs), np.random.default_rng(3), np.diff(logs[15])
    drifts = rng.normal(steps.mean(), steps.std(ddof=1) / math.sqrt(29), 100_000)
    ends = logs[15, -1] + rng.normal(drifts[:, None], steps.std(ddof=1), (100_000, 20)).sum(axis=1)
    for level, deviations in ((0.05, -1.6449), (0.5, 0), (0.95, 1.6449)):
        expected = -math.expm1(-math.exp(np.quantile(ends, level)))
        assert found.rates(2039, deviations)[15, 0] == pytest.approx(expected, rel=0.005)


@pytest.mark.parametrize(("fit", "logs"), [(fit_lee_carter, LEE_CARTER), (fit_cbd, CBD)])
def test_the_trend_has_the_covariance_of_a_years_change_in_the_rates(fit, logs):
    small = 1e-5
    moved = np.log(-np.expm1(-np.exp(logs[:, -1:] + small * np.diff(logs))))
    trend = fitted(fit, logs).trend(AGES)
    assert trend @ trend.T == pytest.approx(np.cov(moved) / small**2, rel=1e-4, abs=1e-9)


@pytest.mark.parametrize(("fit", "logs"), [(fit_lee_carter, LEE_CARTER), (fit_cbd, CBD)])
def test_rates_go_on_rising_past_the_data(fit, logs):
    rates = fitted(fit, logs).basis().table.ultimate
    assert (len(rates), rates[-1]) == (61, 1)
    assert rates[40] == pytest.approx(-math.expm1(-math.exp(logs[-1, -1] + 11 * np.diff(logs[:, -1])[-1])))


@pytest.mark.parametrize("fit", [fit_lee_carter, fit_cbd])
def test_a_likelihood_with_no_maximum_does_not_converge(fit):
    with pytest.raises(ValueError, match="did not converge"):
        fit([60, 61, 62], [2000, 2001, 2002], [[0, 5, 9], [0, 6, 7], [4, 7, 8]], np.full((3, 3), 100))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"years": [*YEARS[:-1], 2021]}, "go from 2018 to 2021"),
        ({"deaths": np.where(np.eye(30), np.nan, 5)}, "deaths at age 60 in 1990 are nan"),
        ({"exposures": 0 * EXPOSURES}, "exposures at age 60 in 1990 are 0"),
        ({"deaths": 2 * EXPOSURES}, "swapped"),
        ({"deaths": EXPOSURES[1:]}, "a row for each of 30 ages"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(ValueError, match=message):
        fit_cbd(**{"ages": AGES, "years": YEARS, "deaths": EXPOSURES / 50, "exposures": EXPOSURES} | change)
