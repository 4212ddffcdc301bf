"""Identities on seeded random tables: select or not, ending at 1 or below, from any age up to the last."""

import math

import numpy as np
import pytest

from valuation import JointLife, LastSurvivor, Life, MortalityTable, NormalForce, Permutation, Rate, Scenarios

SEEDS = range(24)
FREQUENCIES = [1, 2, 3, 12, 52, "continuous"]


def random_life(rng, *, whole_ages=False):
    rates = rng.uniform(0, rng.choice([0.1, 0.99]), rng.integers(4, 14))
    rates[-1] = rng.choice([1, rates[-1]])
    table = MortalityTable(
        rates, 60, select=rng.uniform(0, 0.1, (len(rates) - 3, 3)) if rng.random() < 0.5 else None
    )
    age = rng.choice([60, table.limiting_age, rng.integers(60, table.limiting_age)])
    return Life(
        table,
        age,
        duration=0 if whole_ages else rng.choice([0, rng.random()]),
        fractional_ages=rng.choice(["udd", "constant_force"]),
        multiplier=rng.choice([1, 0.5, 1.7]),
    )


def random_case(seed):
    rng = np.random.default_rng(seed)
    life, other = random_life(rng), random_life(rng)
    status = [life, life, JointLife(life, other), LastSurvivor(life, other)][rng.integers(4)]
    return rng, status, FREQUENCIES[seed % len(FREQUENCIES)], Rate(rng.uniform(-0.05, 0.2))


@pytest.mark.parametrize("seed", SEEDS)
def test_an_assurance_is_one_less_discount_times_an_annuity(seed):
    rng, status, frequency, rate = random_case(seed)
    discount = rate.force if frequency == "continuous" else rate.discount(frequency)
    term = rng.integers(0, 16)
    for cover, annuity in [
        (status.assurance(frequency=frequency), status.annuity(frequency=frequency)),
        (status.endowment(term, frequency=frequency), status.annuity(term, frequency=frequency)),
    ]:
        assert cover.value(rate) == pytest.approx(1 - discount * annuity.value(rate), abs=1e-11)
        assert cover.variance(rate) == pytest.approx(discount**2 * annuity.variance(rate), abs=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_whole_life_without_interest_is_one(seed):
    _, status, _, _ = random_case(seed)
    for frequency in FREQUENCIES:
        assert status.assurance(frequency=frequency).value(0) == pytest.approx(1, abs=1e-14)
    assert status.assurance().variance(0) == pytest.approx(0, abs=1e-14)


@pytest.mark.parametrize("seed", SEEDS)
def test_moments_scale_with_the_benefit(seed):
    rng, status, frequency, rate = random_case(seed)
    frequency = 4 if frequency == 52 else frequency
    model = [rate, NormalForce(0.04, 0.05), Permutation([0.1, -0.03, 0.05]), Scenarios([[0.01], [0.07]])][
        seed // 6
    ]
    size = rng.uniform(2, 1e5)
    for make in (status.assurance, status.annuity):
        unit = make(3, frequency=frequency, increase=0.5, growth=0.03)
        large = make(3, frequency=frequency, amount=size, increase=size / 2, growth=0.03)
        assert large.value(model) / size == pytest.approx(unit.value(model), rel=1e-9)
        assert large.variance(model) / size**2 == pytest.approx(unit.variance(model), rel=1e-8, abs=1e-15)
    assert (size * unit).variance(model) / size**2 == pytest.approx(
        large.variance(model) / size**2, abs=1e-12
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_a_deferred_contract_is_a_later_one_discounted(seed):
    """The select duration must carry over, at any frequency."""
    rng = np.random.default_rng(seed)
    table = MortalityTable(rng.uniform(0.2, 0.4, 12), 60, select=rng.uniform(0, 0.1, (5, 4)))
    frequency, wait = FREQUENCIES[seed % len(FREQUENCIES)], rng.choice([1, rng.uniform(0, 3)])
    now, later = Life(table, 61), Life(table, 61, duration=wait)
    for kind in ("assurance", "annuity"):
        deferred = getattr(now, kind)(frequency=frequency, deferment=wait, growth=0.05, amount=3)
        expected = getattr(later, kind)(frequency=frequency, growth=0.05, amount=3).value(0.06)
        assert deferred.value(0.06) == pytest.approx(
            now.pure_endowment(wait).value(0.06) * expected, rel=1e-11
        )
        assert deferred.value(0.06, at=wait) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("seed", SEEDS)
def test_uniform_deaths_and_changing_benefits(seed):
    rng = np.random.default_rng(seed)
    life = Life(random_life(rng, whole_ages=True).basis, 60)
    i, n = rng.uniform(0.01, 0.1), rng.integers(1, 16)
    level, rising = life.assurance(n).value(i), life.assurance(n, increase=1).value(i)
    assert life.assurance(n, amount=n, increase=-1).value(i) == pytest.approx((n + 1) * level - rising)
    assert life.assurance(n, frequency="continuous", increase=1).value(i) == pytest.approx(
        i / math.log1p(i) * rising
    )
    assert life.assurance(n, frequency=7).value(i) == pytest.approx(i / Rate(i).nominal(7) * level)
    expected = life.annuity().value(i) - i / (1 + i) * life.annuity(increase=1).value(i)
    assert life.assurance(increase=1).value(i) == pytest.approx(expected)
    assert life.complete_expectation() == pytest.approx(life.curtate_expectation() + 0.5)


@pytest.mark.parametrize("seed", SEEDS)
def test_last_survivor_is_both_lives_less_the_joint_life(seed):
    rng = np.random.default_rng(seed)
    x, y, frequency = random_life(rng), random_life(rng), FREQUENCIES[seed % len(FREQUENCIES)]
    for kind in ("assurance", "annuity"):
        last, first, second, joint = (
            getattr(status, kind)(frequency=frequency).value(0.05)
            for status in (LastSurvivor(x, y), x, y, JointLife(x, y))
        )
        assert last == pytest.approx(first + second - joint, abs=1e-10)
    assert y.reversionary_annuity(x, frequency=frequency).value(0.05) == pytest.approx(
        last - first, abs=1e-10
    )
