import math
from fractions import Fraction
from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from valuation.interest import Permutation


def every_path(returns, times, blocks):
    """v(t) for each listed order, a year at a time."""
    orders = np.array([sum(order, ()) for order in product(permutations(returns), repeat=blocks)])
    held = np.clip(np.asarray(times)[:, None] - np.arange(orders.shape[1]), 0, 1)
    return ((1 + orders[:, None, :]) ** -held).prod(axis=2)


def assert_matches_listing(returns, times, amounts, blocks):
    model, paths = Permutation(returns), every_path(returns, times, blocks)
    assert_allclose(model.expected_discount(times), paths.mean(axis=0), rtol=1e-12)
    assert_allclose(model.discount_moment(times, -1.5), (paths**-1.5).mean(axis=0), rtol=1e-12)
    assert_allclose(model.second_moments(times), paths.T @ paths / len(paths), rtol=1e-12)
    for order in (2, 3, 4):
        size = ((paths @ np.abs(amounts)) ** order).mean()
        listed = ((paths @ amounts) ** order).mean()
        assert model.present_value_moment(times, amounts, order) == pytest.approx(listed, abs=1e-12 * size)


def test_omars_returns():
    # Omar (2008), Table 1; the moments are from a separate listing of all 120 orders.
    model, years = Permutation([0.078, -0.03, 0.094, 0.064, 0.069]), np.arange(1, 6)
    first = [0.94959034, 0.90128915, 0.85504973, 0.81082160, 0.76855128]
    second = [0.90345250, 0.81457332, 0.73306211, 0.65856008, 0.59067107]
    assert_allclose(model.expected_discount(years), first, atol=5e-9, rtol=0)
    assert_allclose(model.second_moments(years).diagonal(), second, atol=5e-9, rtol=0)


@pytest.mark.parametrize(
    ("returns", "blocks"),
    [([0.3, -0.4, 0.05, 0.05, 1.2, 0.0, 0.11], 1), ([0.1, -0.2, 0.04], 3), ([0.1, 0], 4)],
)
def test_monthly_times_match_a_listing_of_all_orders(returns, blocks):
    times = np.arange(12 * len(returns) * blocks + 1) / 12
    assert_matches_listing(returns, times, np.cos(times), blocks)


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(
    st.lists(st.floats(-0.5, 1), min_size=1, max_size=4),
    st.lists(st.tuples(st.floats(0, 2), st.integers(-5, 5)), min_size=1, max_size=6),
)
def test_any_times_match_a_listing_of_all_orders(returns, flows):
    shares, amounts = np.array(flows).T
    assert_matches_listing(returns, shares * len(returns), amounts, blocks=2)


def test_sixty_returns_of_two_values_follow_the_hypergeometric_law():
    low, high, times = Fraction(10, 9), Fraction(4, 5), np.arange(1600) / 12
    model = Permutation([-0.1] * 20 + [0.25] * 40)

    def chance(lows, drawn, lows_left, left):
        ways = math.comb(lows_left, lows) * math.comb(left - lows_left, drawn - lows)
        return Fraction(ways, math.comb(left, drawn))

    exact = sum(
        chance(i, 17, 20, 60)
        * chance(j, 26, 20 - i, 43)
        * (low**i * high ** (17 - i)) ** 2
        * (low**j * high ** (26 - j))
        for i in range(18)
        for j in range(21 - i)
    )
    assert model.second_moments(times)[12 * 17, 12 * 43] == pytest.approx(float(exact), rel=1e-11)


def test_a_moment_that_would_not_fit_in_memory_is_refused():
    times = np.arange(720) / 12
    with pytest.raises(ValueError, match="too many terms"):
        Permutation(np.linspace(-0.1, 0.2, 60)).present_value_moment(times, np.cos(times**2), 4)
