import math
from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pipelines.readers.tables import load_soa_table
from tests.valuation.distribution.cases import death_probabilities
from valuation.interest import Arima, HullWhite, NormalForce, OrnsteinUhlenbeck, SpotCurve


@pytest.mark.parametrize(
    ("sigma", "published"),
    [
        (0.00, [0.051037, 0.009402, 12.3428, 1.59071]),
        (0.01, [0.051105, 0.009423, 12.3494, 1.67665]),
        (0.02, [0.051310, 0.009487, 12.3690, 1.93737]),
        (0.03, [0.051654, 0.009596, 12.4018, 2.37937]),
        (0.04, [0.052142, 0.009752, 12.4481, 3.01484]),
    ],
)
def test_borowiaks_table_1(sigma, published):
    # Mean and variance of a whole-life assurance and annuity-due at 30. The paper doesn't print its
    # life table; US 1979-81 reproduces it to 2e-4.
    dying = death_probabilities(load_soa_table(517), 30)
    model, years = NormalForce(0.08, sigma), np.arange(len(dying) + 1)
    found = []
    for paid in (np.eye(len(dying), len(years), 1), np.tri(len(dying), len(years))):
        mean = dying @ paid @ model.expected_discount(years)
        found += [mean, dying @ (paid @ model.second_moments(years) * paid).sum(axis=1) - mean**2]
    assert_allclose(found, published, rtol=2e-4)


def test_a_normal_force_adds_up_its_years():
    model = NormalForce([0.02, 0.05], [0.1, 0.2])
    assert model.expected_discount(2.5) == pytest.approx(math.exp(-0.02 - 0.075 + (0.01 + 0.06) / 2))


def test_a_tiny_covariance_loses_no_digits():
    assert NormalForce(0, 1e-9).covariance([2, 3])[0, 1] == pytest.approx(2e-18, rel=1e-12, abs=0)


@pytest.mark.parametrize("reversion", ["1e-12", "1e-6", "0.003", "0.0499", "0.0501", "0.7", "50"])
def test_the_covariance_is_accurate_at_any_mean_reversion(reversion):
    # Parker (1994), equation 5.7, with enough digits to survive its cancellation.
    with localcontext(prec=80):
        a, s, t = Decimal(reversion), 10, 35
        decays = 2 * (-a * s).exp() + 2 * (-a * t).exp() - (-a * (t - s)).exp() - (-a * (t + s)).exp()
        exact = s / a**2 + (decays - 2) / (2 * a**3)
    found = OrnsteinUhlenbeck(0.06, 0.1, float(a), 1).accumulated_covariance(np.array([35.0, 10.0]))
    assert found[0, 1] == found[1, 0] == pytest.approx(float(exact), rel=1e-13)


def test_no_mean_reversion_is_a_brownian_motion():
    model = OrnsteinUhlenbeck(0.06, 0.03, 0, 0.01)
    assert model.expected_discount(20) == pytest.approx(math.exp(-0.6 + 1e-4 * 20**3 / 6), rel=1e-14)
    assert model.bond_price(5, 25, 0.03) == pytest.approx(model.expected_discount(20), rel=1e-14)


@pytest.mark.parametrize("reversion", [0, 1e-9, 0.1, 3])
def test_hull_white_gives_back_its_curve(reversion):
    curve, times = SpotCurve([1, 5, 30], [-0.005, 0.02, 0.03]), np.arange(1600) / 12
    assert_allclose(
        HullWhite(curve, reversion, 0.01).expected_discount(times), curve.expected_discount(times)
    )


BONDS = [(0.5, 0.75, 0.01), (2.5, 7, 0.05), (7.3, 28, -0.01), (12, 29, 0.08)]


@pytest.mark.parametrize("reversion", [0.001, 0.1, 1.5])
def test_bond_prices_match_quantlib(reversion):
    ql = pytest.importorskip("QuantLib")
    terms, rates, today = [1, 5, 10, 30], [0.02, 0.03, 0.035, 0.03], ql.Date(1, 1, 2026)
    curve = ql.DiscountCurve(
        [today + 365 * term for term in [0, *terms]],
        [1, *((1 + rate) ** -term for term, rate in zip(terms, rates, strict=True))],
        ql.Actual365Fixed(),
    )
    pairs = [
        (
            HullWhite(SpotCurve(terms, rates), reversion, 0.012),
            ql.HullWhite(ql.YieldTermStructureHandle(curve), reversion, 0.012),
        ),
        (OrnsteinUhlenbeck(0.06, 0.1, reversion, 0.012), ql.Vasicek(0.1, reversion, 0.06, 0.012)),
    ]
    for ours, theirs in pairs:
        expected = [theirs.discountBond(*bond) for bond in BONDS]
        assert_allclose(ours.bond_price(*np.array(BONDS).T), expected, rtol=1e-9)


def test_a_bond_cannot_mature_before_it_is_priced():
    with pytest.raises(ValueError, match="maturity"):
        HullWhite(0.03, 0.1, 0.01).bond_price(5, 4, 0.03)


@pytest.mark.parametrize("d", [0, 1, 2])
def test_arima_matches_its_definition_stepped_year_by_year(d):
    mean, sigma, ar, ma, history = 0.002, 0.01, [0.5, -0.3], [0.4, 0.2], [0.03, 0.05, 0.04, 0.045, 0.043]
    times = np.array([0.25, 1, 3.5, 6])

    def accumulated(shocks):
        forces, shocks = list(history), [0, 0, *shocks]
        for year in range(6):
            past = np.diff(np.array(forces), d) - mean
            difference = mean + ar[0] * past[-1] + ar[1] * past[-2]
            difference += shocks[year + 2] + ma[0] * shocks[year + 1] + ma[1] * shocks[year]
            forces.append(difference - np.diff([*forces, 0], d)[-1])
        return np.clip(times[:, None] - np.arange(6), 0, 1) @ forces[len(history) :]

    calm = accumulated(np.zeros(6))
    responses = np.array([accumulated(shocks) - calm for shocks in sigma * np.eye(6)])
    model = Arima(mean, sigma, ar, ma, d, history)
    assert_allclose(model.accumulated_mean(times), calm, rtol=1e-11)
    assert_allclose(model.accumulated_covariance(times), responses.T @ responses, rtol=1e-11)


def test_arima_starts_at_its_mean_without_a_history():
    assert Arima(0.04, 0, ar=[0.9]).expected_discount(10) == pytest.approx(math.exp(-0.4))
