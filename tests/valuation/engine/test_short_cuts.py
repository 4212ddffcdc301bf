"""What only a large book reaches: cohorts, and the variance of one state. Each is held to a plain calculation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from pipelines.inputs.run import load_run
from pipelines.inputs.screening import screen
from pipelines.readers.policies import batch_from_frame
from tests.plain_loop import net_outgo, outcomes
from tests.random_definitions import plain, random_run, save
from tests.random_policies import TABLES, as_book, as_policy, random_case
from valuation.engine import Basis, value_book
from valuation.engine.cohort_variance import cohort_variances
from valuation.engine.history import history_of
from valuation.engine.spread import Spread, own_variances
from valuation.engine.streams import OUTGO_SIGNS
from valuation.interest import FlatRate, NormalForce, OrnsteinUhlenbeck, Scenarios
from valuation.products.expansion import expand

MONTHS = 140
TIMES = np.arange(MONTHS) / 12
ONE_STATE = ("flaws", "states", "clock", "open_clock", "entry", "account", "t", "interest")
MODELS = [
    OrnsteinUhlenbeck(mean=0.04, initial=0.02, mean_reversion=0.3, sigma=0.08),
    FlatRate(0.03),
    NormalForce(0.04, 0.15),
]


def padded(array):
    return np.pad(array, [(0, MONTHS - size) for size in array.shape])


def assert_moments(book, basis, model, outgo, covariances):
    """`outgo` is (row, month) and `covariances` (row, month, month). Say whether cohorts shared the variance."""
    history, found = history_of(model, MONTHS - 1), value_book(book, basis, model.expected_discount)
    reserves = book.count * (outgo @ model.expected_discount(TIMES))
    np.testing.assert_allclose(found.reserve, reserves, rtol=1e-9, atol=1e-8)
    np.testing.assert_allclose((OUTGO_SIGNS @ found.flows)[:MONTHS], book.count @ outgo, rtol=1e-9, atol=1e-7)
    variances = (covariances * model.second_moments(TIMES)).sum(axis=(1, 2))
    floor = 1e-12 * (np.abs(outgo).sum(axis=1) ** 2).max() + 1e-9
    np.testing.assert_allclose(own_variances(book, basis, history), variances, rtol=1e-8, atol=floor)
    total = Spread(found.cells, basis, history).variance
    assert total == pytest.approx(book.count @ variances, rel=1e-8, abs=floor * len(book))
    (cells,) = found.cells
    scales = np.ones((1, len(cells.amounts)))
    return cohort_variances(cells, basis, history, np.zeros(1, dtype=np.int64), scales) is not None


def built_in(seed, kind="single"):
    product, basis, (row,) = random_case(kind, seed, size=1)
    product = replace(product, death_timing="end_of_month", sum_assured_at="issue")
    rng, last = np.random.default_rng(seed), 12 * row["term"] or 48
    rows = [
        row
        | {"duration_months": months, "sum_assured": rng.uniform(500, 2000), "count": rng.choice([1, 2.5])}
        for months in [0, last - 1, last, *rng.integers(0, last, 18)]
    ]
    outgo, covariances = [], []
    for each in rows:
        chances, paid = outcomes(as_policy(each, product), product, basis.fractional_ages)
        spread = net_outgo(paid) - chances @ net_outgo(paid)
        outgo.append(padded(chances @ net_outgo(paid)))
        covariances.append(padded(spread.T @ (chances[:, None] * spread)))
    basis = Basis([expand(product)], TABLES, basis.fractional_ages)
    return as_book(rows), basis, np.array(outgo), np.array(covariances)


def defined(folder, settings, rows, durations):
    rows = [row | {"duration_months": 0} for row in rows]
    run = load_run(save(folder, settings, rows))
    book = screen(batch_from_frame(pd.DataFrame(rows), run.settings.policies, [], run.facts), run).book
    expected = [
        plain(settings, row | {"duration_months": months}).project()
        for row, months in zip(rows, durations, strict=True)
    ]
    outgo, covariances = (
        np.array([padded(getattr(e, name)) for e in expected]) for name in ("outgo", "covariance")
    )
    return book.replace(duration_months=np.array(durations)), run.basis, outgo, covariances


@pytest.mark.parametrize("kind", ["single", "decrements"])
def test_built_in_products(short_cuts, kind):
    shared = 0
    for seed in range(12):
        book, basis, *moments = built_in(seed, kind)
        shared += assert_moments(book, basis, MODELS[seed % 3], *moments)
    assert shared >= 6


def test_definitions_with_future_issues(short_cuts, tmp_path):
    shared = 0
    for seed in range(20):
        settings, rows = random_run(seed, size=8, kinds=1, without=ONE_STATE)
        product = settings["products"]["P"]
        product["opening_months_in_state"] = 0
        for move in product["moves"]:
            move.pop("to", None), move.pop("keep_clock", None)
        for payment in product["payments"].values():
            payment["at"] = "end" if "on" in payment else payment["at"].replace("end", "start")
        book, basis, *moments = defined(tmp_path, settings, rows, [-45, -32, -1, 0, 0, 1, 4, 7])
        shared += assert_moments(book, basis, MODELS[seed % 3], *moments)
    assert shared >= 6


@pytest.mark.parametrize("chance", ["0.9999", "1 if month == 9 else 0.1"])
def test_policies_that_are_in_force_against_all_odds(short_cuts, tmp_path, chance):
    settings, rows = random_run(1, size=6, kinds=1, without=ONE_STATE)
    settings["products"]["P"] = {
        "type": "custom",
        "months": 100,
        "moves": [{"name": "claim", "chance": chance}],
        "payments": {
            "claims": {"kind": "other_benefit", "on": "claim", "amount": "1000 + 70 * month"},
            "premiums": {"kind": "premium", "amount": 40},
        },
    }
    book, basis, *moments = defined(tmp_path, settings, rows, [0, 8, 9, 10, 40, 90])
    assert assert_moments(book, basis, MODELS[0], *moments)


def test_scenarios_too_varied_for_a_few_columns(short_cuts):
    book, basis, *moments = built_in(1)
    assert assert_moments(book, basis, MODELS[0], *moments)
    varied = Scenarios(np.random.default_rng(0).uniform(0, 0.2, (40, 40)))
    assert not assert_moments(book, basis, varied, *moments)


def test_a_large_book_takes_them_unasked():
    book, basis, outgo, covariances = built_in(1)
    rows = np.arange(5000) % len(book)
    history = history_of(MODELS[0], MONTHS - 1)
    found = value_book(book.take(rows), basis, MODELS[0].expected_discount)
    assert found.cells[0].has_cohorts
    assert not value_book(book, basis, MODELS[0].expected_discount).cells[0].has_cohorts
    np.testing.assert_allclose(found.reserve, (book.count * (outgo @ history.discount))[rows], rtol=1e-9)
    variances = book.count * (covariances * MODELS[0].second_moments(TIMES)).sum(axis=(1, 2))
    assert Spread(found.cells, basis, history).variance == pytest.approx(variances[rows].sum(), rel=1e-9)
