"""Contracts against closed forms, numerical integration and plain listings of every outcome."""

import math
from itertools import permutations, product

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from valuation import (
    AnnuityCertain,
    Arima,
    Exponential,
    HullWhite,
    JointLife,
    LastSurvivor,
    Life,
    Makeham,
    MortalityTable,
    NormalForce,
    OrnsteinUhlenbeck,
    Permutation,
    Rate,
    Scenarios,
    SpotCurve,
    dependent_rates,
    independent_rates,
)

LAW = Makeham(0.00022, 2.7e-6, 1.124)
SHORT = MortalityTable([0.1, 0.2, 0.4, 1], 60, select=[[0.05, 0.15]])
RETURNS = [0.08, -0.03, 0.12, 0.02]
SMOOTH = {"frequency": "continuous"}


def integral(function, start, end, **options):
    return quad(function, start, end, epsabs=1e-13, epsrel=1e-12, **options)[0]


def test_fractional_ages_and_times():
    uniform, constant = (Life(SHORT, 61.25, fractional_ages=each) for each in ("udd", "constant_force"))
    assert uniform.survival([0, 0.5, 1, 2.75, 9]) == pytest.approx([1, 0.85 / 0.95, 0.8 * 0.9 / 0.95, 0, 0])
    assert constant.survival([0.5, 1]) == pytest.approx([0.8**0.5, 0.8**0.75 * 0.6**0.25])
    assert uniform.force_of_mortality([0, 0.75]) == pytest.approx([0.2 / 0.95, 0.4])
    assert constant.force_of_mortality() == pytest.approx(-math.log(0.8))
    assert Life(SHORT, 60, duration=[0, 1, 2]).death_probability() == pytest.approx([0.05, 0.15, 0.4])
    assert Life(SHORT, 63, age_shift=-2, multiplier=1.5).survival([1, 2, 3]) == pytest.approx([0.7, 0.28, 0])
    assert Life(LAW, 53, age_shift=-3).force_of_mortality(0.5) == pytest.approx(
        0.00022 + 2.7e-6 * 1.124**50.5
    )
    columns = Life(SHORT, 60, select=False).life_table(1000)
    assert np.array(columns[:3]) == pytest.approx(
        np.array([range(60, 64), [1000, 900, 720, 432], [100, 180, 288, 432]])
    )


def test_ages_terms_and_times_broadcast():
    ages, terms = np.array([30, 50.5, 70]), np.array([[5], [20]])
    lives = Life(LAW, ages)
    expected = np.exp(-0.00022 * terms - 2.7e-6 * 1.124**ages * (1.124**terms - 1) / math.log(1.124))
    assert lives.survival(terms) == pytest.approx(expected)
    assert (np.array([1, 2, 3]) * lives.pure_endowment(terms)).value(0.04) == pytest.approx(
        expected * [1, 2, 3] / 1.04**terms
    )
    assert lives.pure_endowment(terms)[1, 2].value(0) == pytest.approx(expected[1, 2])
    one = Life(LAW, 40)
    figures = one.survival(), one.death_probability(), one.annuity().variance(0.04), one.curtate_expectation()
    assert {type(figure) for figure in figures} == {float}


@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_moments_under_permuted_returns_match_a_listing(order):
    life = Life(SHORT, 60)
    loss = life.endowment(3, amount=10, increase=2) - 3 * life.annuity(3, frequency=2)
    alive = [1, 0.975, 0.95, 0.95 * 0.925, 0.8075, 0.8075 * 0.8, 0]
    expected = 0
    for returns, half in product(permutations(RETURNS), range(6)):
        v = np.cumprod([1, *np.repeat(np.add(returns, 1) ** -0.5, 2)])
        value = (10 + 2 * (half // 2)) * v[half // 2 * 2 + 2] - 1.5 * v[: half + 1].sum()
        expected += (alive[half] - alive[half + 1]) * value**order / 24
    assert loss.moment(Permutation(RETURNS), order) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_two_life_moments_match_a_listing(order):
    x, y = Life(SHORT, 60), Life(SHORT, 61)
    loss = y.reversionary_annuity(x, amount=5) + LastSurvivor(x, y).assurance() - JointLife(x, y).annuity()
    deaths = product(enumerate([0.05, 0.1425, 0.323, 0.4845]), enumerate([0.2, 0.32, 0.48]))
    expected = 0
    for ((first, p), (second, q)), (rate, weight) in product(deaths, [(0.01, 0.25), (0.09, 0.75)]):
        v = (1 + rate) ** -np.arange(5.0)
        value = (
            5 * v[first + 1 : second + 1].sum()
            + v[max(first, second) + 1]
            - v[: min(first, second) + 1].sum()
        )
        expected += p * q * weight * value**order
    assert loss.moment(Scenarios([[0.01], [0.09]], [1, 3]), order) == pytest.approx(expected, rel=1e-12)


def test_the_variance_of_a_continuous_reversionary_annuity():
    first, second, force = 0.3, 0.2, 0.05
    annuity = Life(Exponential(second), 0).reversionary_annuity(Life(Exponential(first), 0), **SMOOTH)
    # By lack of memory, it is an assurance on the first life's dying first, of an annuity to the second.
    mean = first / (first + second + force) / (second + force)
    square = first / (first + second + 2 * force) * 2 / ((second + force) * (second + 2 * force))
    assert annuity.value(Rate.from_force(force)) == pytest.approx(mean, rel=1e-11)
    assert annuity.variance(Rate.from_force(force)) == pytest.approx(square - mean**2, rel=1e-5)


@pytest.mark.parametrize("hazard", [0.01, 0.3])
def test_borowiaks_continuous_forms(hazard):
    """With a constant force of mortality, each moment of the annuity is a product of simple fractions."""
    mu, sigma = 0.08, 0.1
    life, model = Life(Exponential(hazard), 30), NormalForce(mu, sigma)
    rates = [hazard + s * mu - (s * sigma) ** 2 / 2 for s in (1, 2, 3)]
    assert [life.assurance(**SMOOTH).moment(model, s) for s in (1, 2, 3)] == pytest.approx(
        hazard / np.array(rates), rel=1e-11
    )
    annuity = life.annuity(**SMOOTH)
    assert annuity.value(model) == pytest.approx(1 / rates[0], rel=1e-11)
    assert annuity.moment(model, 2) == pytest.approx(2 / (rates[0] * rates[1]), rel=1e-7)

    def tail(s):
        return math.exp(-rates[2] * s) * integral(
            lambda t: math.exp(-rates[1] * t) * -math.expm1(-rates[0] * (5 - s - t)) / rates[0], 0, 5 - s
        )

    assert life.annuity(5, **SMOOTH).moment(model, 3) == pytest.approx(6 * integral(tail, 0, 5), rel=1e-7)


@pytest.mark.parametrize("frequency", [12, "continuous"])
def test_the_variance_of_a_loss_under_a_normal_force(frequency):
    """The loss from any date on has the same law, which gives its second moment in closed form."""
    hazard, mu, sigma, premium = 0.9, 0.05, 0.1, 0.7
    life, model = Life(Exponential(hazard), 30), NormalForce(mu, sigma)
    one, two = (hazard + s * mu - (s * sigma) ** 2 / 2 for s in (1, 2))
    if frequency == 12:
        paid, (kept, kept_twice) = premium / 12, np.exp([-one / 12, -two / 12])
        mean = hazard / one - paid / (1 - kept)
        square = hazard / two + (-2 * paid * (mean + paid) + paid**2) / (1 - kept_twice)
    else:
        mean = (hazard - premium) / one
        square = (hazard - 2 * premium * mean) / two
    loss = life.assurance(**SMOOTH) - premium * life.annuity(frequency=frequency)
    assert loss.variance(model) == pytest.approx(square - mean**2, rel=1e-5)


def test_noviyantis_continuous_premium_is_the_curves():
    curve = SpotCurve([0.3, 5, 20], [0.01, 0.03, 0.045])
    life, model = Life(LAW, 45), HullWhite(curve, 0.1, 0.02)

    def alive(t):
        return float(curve.expected_discount(t)) * math.exp(-LAW.integrated_force(45, t))

    assurance = integral(lambda t: alive(t) * LAW.force(45 + t), 0, 100, points=[0.3, 5, 20])
    annuity = integral(alive, 0, 100, points=[0.3, 5, 20])
    assert life.assurance(**SMOOTH).net_premium(model, life.annuity(**SMOOTH)) == pytest.approx(
        assurance / annuity, rel=1e-10
    )


@pytest.mark.parametrize(
    "model",
    [
        0.05,
        OrnsteinUhlenbeck(0.06, 0.1, 0.1, 0.02),
        Arima(0.04, 0.03, ar=[0.5], history=[0.04]),
        Permutation(RETURNS),
    ],
)
def test_a_continuous_distribution_has_the_exact_moments(model):
    annuity = Life(SHORT, 60).annuity(**SMOOTH, guarantee=1.5)
    law, mean = annuity.distribution(model, simulations=20_000), annuity.value(model)
    quantiles = np.array([law.quantile(level) for level in (np.arange(400) + 0.5) / 400])
    assert law.mean == pytest.approx(mean, abs=4 * (law.mean_error or 1e-4))
    assert quantiles.var() == pytest.approx(annuity.variance(model), rel=0.03)


def test_the_distribution_and_its_convex_bound():
    annuity, model = Life(SHORT, 60).annuity(), NormalForce(0.04, 0.1)
    assert annuity.distribution(0).cdf([1, 2, 3, 4]) == pytest.approx([0.05, 0.1925, 0.5155, 1])
    bound = annuity.upper_bound(model)
    assert bound.mean == pytest.approx(annuity.value(model))
    assert bound.stop_loss(4) > annuity.distribution(model).stop_loss(4) > 0


@pytest.mark.parametrize("frequency", [4, "continuous"])
def test_a_guarantee_outlasts_the_table(frequency):
    options = {"frequency": frequency, "timing": "arrears", "deferment": 1, "growth": 0.02}
    annuity = Life(SHORT, 60).annuity(guarantee=10, **options)
    certain = AnnuityCertain(10, **options).value(0.05)
    assert annuity.value(0.05) == pytest.approx(0.95 * certain)
    assert annuity.variance(0.05) == pytest.approx(0.95 * 0.05 * certain**2)
    assert annuity.variance(0.05, at=2.1) == pytest.approx(0, abs=1e-12)


def test_the_pooled_single_premium():
    cover, counts = Life(SHORT, 61).assurance(1, amount=1000), np.array([1, 400])
    assert cover.pooled_premium(0, counts, 0.01) == pytest.approx(200 + 400 / np.sqrt(counts * 0.01))
    assert cover.pooled_premium(0, 400, 0.01, method="normal") == pytest.approx(200 + 20 * norm.ppf(0.99))
    # v is 1 or 1/2 for every policy at once.
    spread = math.sqrt(200**2 / 16 + 400**2 * (5 / 8) / 400)
    assert cover.pooled_premium(Scenarios([[0], [1]]), 400, 0.01) == pytest.approx(150 + 10 * spread)


@pytest.mark.parametrize("model", [0.04, NormalForce(0.04, 0.02)])
def test_the_pooled_yearly_premium_solves_its_equation(model):
    life = Life(LAW, 50)
    cover, premiums = life.assurance(amount=1000), life.annuity()
    loss = cover - premiums * cover.pooled_premium(model, 500, 0.05, method="normal", premiums=premiums)
    assert -loss.value(model) / loss.standard_deviation(model, policies=500) == pytest.approx(norm.ppf(0.95))


def test_dependent_rates_match_the_textbook_formulas():
    a, b, c = 0.1, np.array([0.2, 0, 0.9]), 0.05
    rates = {"death": a, "lapse": b, "illness": c}
    assert dependent_rates(rates, "udd")["death"] == pytest.approx(a * (1 - (b + c) / 2 + b * c / 3))
    staying = (1 - a) * (1 - b) * (1 - c)
    assert dependent_rates(rates)["lapse"] == pytest.approx(np.log(1 - b) / np.log(staying) * (1 - staying))
    assert dependent_rates({"death": 0.2, "retirement": 1}) == {"death": 0, "retirement": 1}
    assert independent_rates({"death": 0.5, "retirement": 0.5}, "udd") == {"death": 1, "retirement": 1}


@pytest.mark.parametrize("assumption", ["udd", "constant_force"])
def test_independent_rates_undo_dependent_ones(assumption):
    rates = np.random.default_rng(1).uniform(0, 0.9, (3, 200))
    rates[:, :2] = [[0, 0], [0, 1], [0, 0]]
    found = independent_rates(dependent_rates(dict(zip("abc", rates, strict=True)), assumption), assumption)
    assert np.array(list(found.values())) == pytest.approx(rates, abs=1e-11)


GAP = MortalityTable([0.1, 0.2, math.nan, 1], 60)


def test_a_missing_rate_matters_only_where_it_is_needed():
    assert Life(GAP, 60).endowment(2, **SMOOTH).value(0) == pytest.approx(1)
    assert Life(GAP, 60).pure_endowment(2).value(0) == pytest.approx(0.72)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Life(SHORT, [60, 59]), "no rate at age 59. .* 60 to 63"),
        (lambda: Life(SHORT, 62, duration=2), "no rate at age 64. .* 60 to 63"),
        (lambda: Life(SHORT, 60).annuity().value(0.04, at=4), "age 64 is beyond .* reaches 64"),
        (lambda: Life(SHORT, 60).force_of_mortality(7), "age 67 is beyond"),
        (lambda: Life(GAP, 60).assurance().value(0.04), "no rate at age 62"),
        (lambda: Life("soa:258", 60), "load_table"),
        (lambda: Life(LAW, -1), "age is -1, and must be at least 0"),
        (lambda: Life(LAW, 40).assurance().value(-1), "above -100%, and -1 is not"),
        (lambda: Life(LAW, 40).annuity(5, guarantee=6), "guarantee is 6"),
        (lambda: Life(Exponential(0), 40).annuity().value(0), "not settled"),
        (lambda: Life(LAW, 40).assurance().net_premium(0.04, Life(LAW, 40).annuity(0)), "No premium exists"),
        (lambda: Life(LAW, 40).assurance().variance(NormalForce(0.04, 0.01), at=5), "only at time 0"),
        (
            lambda: (Life(LAW, 40).assurance() - Life(LAW, 40).annuity()).variance(0.04),
            "different Life objects",
        ),
        (
            lambda: (
                (x := Life(SHORT, 60))
                .pure_endowment(3)
                .pooled_premium(0, 1, 0.001, premiums=x.annuity(deferment=1))
            ),
            "No premium is enough",
        ),
        (lambda: independent_rates({"a": 0.7, "b": 0.4}), r"add up to 1\.1"),
        (lambda: dependent_rates({"death": 1.2}), r"death is 1\.2, and must be at most 1"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
