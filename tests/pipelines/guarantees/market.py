"""Small runs with market paths."""

import math
from statistics import NormalDist

import numpy as np
import pandas as pd

from pipelines import value_frame
from tests.random_definitions import LAW, save

POLICY = {
    **{"product": "P", "issue_age": 50, "duration_months": 0, "term": 10, "sum_assured": 100},
    **{"annual_premium": 0, "fund_value": 100, "mortality_factor": 1},
}
HULL_WHITE = {"model": "hull_white", "rate": math.expm1(0.03), "mean_reversion": 0.1, "sigma": 0.01}


def force(rate):
    return {"model": "flat", "rate": math.expm1(rate)}


def unit_linked(keys=None, **fund):
    return {
        "type": "endowment",
        "unit_linked": {"fund_growth": 0.06, "minimum_maturity_benefit": 1} | fund,
    } | (keys or {})


def run_of(product, interest=None, **sections):
    return {
        "valuation_date": pd.Timestamp("2026-12-31").date(),
        "mortality": {"tables": [{"table": LAW}]},
        "interest": interest or force(0.03),
        "products": {"P": product},
        "guarantees": {"volatility": 0.2},
    } | sections


def book_of(*changes):
    return pd.DataFrame([POLICY | {"policy_id": f"N{n}"} | each for n, each in enumerate(changes or [{}])])


def valued(folder, run, *changes):
    """Each of `changes` makes one row from POLICY."""
    return value_frame(book_of(*changes), save(folder, run))


def write_paths(folder, returns, factors):
    """Both are shaped (scenario, month from 1). Returns the section that reads them."""
    scenario, month = np.indices(np.shape(returns))
    columns = {
        "scenario": scenario + 1,
        "month": month + 1,
        "fund_return": returns,
        "discount_factor": factors,
    }
    pd.DataFrame({name: np.ravel(each) for name, each in columns.items()}).to_csv(
        folder / "paths.csv", index=False
    )
    return {"path": "paths.csv"}


def black_put(fund, strike, variance):
    """Both amounts are values now."""
    high = (math.log(fund / strike) + variance / 2) / math.sqrt(variance)
    return strike * NormalDist().cdf(math.sqrt(variance) - high) - fund * NormalDist().cdf(-high)


def assert_within_errors(found, error, expected):
    assert abs(found - expected) <= min(3 * error, 0.01 * abs(expected)), (found, error, expected)
