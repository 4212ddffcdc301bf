"""Errors, warnings, results and refusals of a run with [guarantees]."""

import json
import math
import re
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pipelines.jobs.check import check_run
from pipelines.jobs.job import Job
from pipelines.runtime.workers import Workers
from schemas.errors import InputError
from tests.pipelines.guarantees.market import (
    HULL_WHITE,
    book_of,
    force,
    run_of,
    unit_linked,
    valued,
    write_paths,
)
from tests.random_definitions import save
from tests.runs import value_directly

FEW = {"volatility": 0.2, "simulations": 512}


def varied_rows(size, longest):
    rng = np.random.default_rng(4)
    terms = rng.integers(2, longest + 1, size)
    columns = {
        "term": terms,
        "duration_months": rng.integers(0, 12 * terms),
        "fund_value": 100 * np.exp(rng.normal(-0.2, 0.5, size)),
        "annual_premium": 60 / terms * rng.integers(0, 2, size),
    }
    return pd.DataFrame(columns).to_dict("records")


def test_the_default_paths_are_accurate_enough(tmp_path):
    product = unit_linked({"lapse_rates": [0.1, 0.05], "premium_frequency": 12}, management_charge=0.01)
    found = valued(tmp_path, run_of(product, HULL_WHITE), *varied_rows(30, 30))
    errors, time_values = found.policies["time_value_standard_error"], found.policies["time_value"]
    assert (errors < np.maximum(0.01 * time_values.abs(), 0.02)).all()
    assert found.summary["warnings"] == []


def test_the_stated_errors_are_those_between_seeds(tmp_path):
    """The second and third policies are nearly the same, so their errors nearly add."""
    rows = [{"term": 2, "annual_premium": 30, "fund_value": 40}, {"term": 3}, {"term": 3, "fund_value": 101}]
    runs = [
        valued(tmp_path, run_of(unit_linked(), guarantees=FEW | {"seed": seed}), *rows) for seed in range(25)
    ]
    values = np.array([[*each.policies["time_value"], each.summary["totals"]["time_value"]] for each in runs])
    errors = np.array(
        [
            [*each.policies["time_value_standard_error"], each.summary["guarantees"]["standard_error"]]
            for each in runs
        ]
    )
    assert values.std(axis=0, ddof=1) / np.sqrt((errors**2).mean(axis=0)) == pytest.approx(1, abs=0.45)
    twins = valued(tmp_path, run_of(unit_linked(), guarantees=FEW), {}, {"count": 3})
    single, triple = twins.policies["time_value_standard_error"]
    assert (triple, twins.summary["guarantees"]["standard_error"]) == pytest.approx((3 * single, 4 * single))


def test_partitions_change_nothing_and_the_report_shows_each_product(tmp_path):
    run = run_of(unit_linked(), HULL_WHITE, guarantees=FEW, stresses={"<b>down": {"interest_shift": -0.01}})
    run["products"] |= {"<i>T": {"type": "term"}}
    book = book_of(*varied_rows(5, 25), {"product": "<i>T", "fund_value": None})
    run_file = save(tmp_path, run, book)
    whole, parts = (
        value_directly(run_file, tmp_path / name, partition_rows=rows)
        for name, rows in (("a", 100), ("b", 2))
    )
    first, second = (pd.read_parquet(tmp_path / name / "policies.parquet") for name in "ab")
    pd.testing.assert_frame_equal(first, second, check_exact=True)
    stresses = [each["guarantees"].pop("stresses")["<b>down"] for each in (whole, parts)]
    assert stresses[0] == pytest.approx(stresses[1], rel=1e-10)
    assert whole["guarantees"] == pytest.approx(parts["guarantees"], rel=1e-10)

    term = first.iloc[-1]
    assert (term["market_value"], term["time_value"], term["time_value_standard_error"]) == (
        term["reserve"],
        0,
        0,
    )
    for name in ("groups.csv", "guarantees.csv"):
        table = pd.read_csv(tmp_path / "b" / name).set_index("product")
        assert table["time_value"].to_dict() == pytest.approx({"P": first["time_value"].sum(), "<i>T": 0})
        assert table["market_value"].sum() == pytest.approx(parts["totals"]["market_value"])
    page = (tmp_path / "b" / "report.html").read_text(encoding="utf-8")
    assert all(text in page for text in ("Time value by product", "&lt;b&gt;down", "stay on one path"))
    rest = re.search("1 product with no row on the paths</td>(.*?)</tr>", page, re.DOTALL)[1]
    others = f"{table.loc['<i>T', 'reserve']:,.2f}"
    assert re.findall(">([^<]+)</td>", rest) == ["0", others, others, "0.00", "0.00"]
    assert f"volatility is {100 * run['guarantees']['volatility']:g}% a year" in page


def test_the_warning_of_one_growth_path_goes(tmp_path):
    without = {key: each for key, each in run_of(unit_linked()).items() if key != "guarantees"}
    plain, on_paths = valued(tmp_path, without), valued(tmp_path, run_of(unit_linked()))
    (warning,) = plain.summary["warnings"]
    assert "one growth path" in warning
    assert "[guarantees]" in warning
    assert on_paths.summary["warnings"] == []
    pd.testing.assert_frame_equal(on_paths.policies[plain.policies.columns], plain.policies)
    (warning,) = valued(tmp_path, run_of({"type": "term"}), {"fund_value": None}).summary["warnings"]
    assert "no policy reads the market paths" in warning


def generated(folder, drift=0.03, rate=0.03, months=24):
    shocks = np.random.default_rng(1).standard_normal((200, months)).repeat(2, axis=0) * np.tile(
        [[1], [-1]], (200, 1)
    )
    returns = np.expm1((drift - 0.1**2 / 2) / 12 + 0.1 / math.sqrt(12) * shocks)
    return write_paths(folder, returns, np.tile(np.exp(-rate * np.arange(1, months + 1) / 12), (400, 1)))


@pytest.mark.parametrize(
    ("drift", "rate", "failure"),
    [
        (0.03, 0.03, None),
        (0.05, 0.03, "fails the martingale test"),
        (0.035, 0.035, "do not reproduce the curve"),
    ],
)
def test_a_files_paths_are_tested(tmp_path, drift, rate, failure):
    found = valued(tmp_path, run_of(unit_linked(), guarantees=generated(tmp_path, drift, rate)), {"term": 2})
    *failures, imprecise = found.summary["warnings"]
    assert [failure in each for each in failures] == [True] * bool(failure)
    assert "for 1 row(s) the standard error is over 1%" in imprecise
    figures = found.summary["guarantees"]
    assert figures["curve_error"] == pytest.approx(-math.expm1(2 * (0.03 - rate)), abs=1e-12)
    assert figures["martingale_error"] == pytest.approx(math.expm1(2 * (drift - rate)), abs=0.003)


def test_a_files_paths_move_with_a_stress_and_are_on_record(tmp_path):
    stresses = {"up": {"interest": force(0.05)}}
    run = run_of(unit_linked(), guarantees=generated(tmp_path, 0.05, 0.05))
    expected = valued(tmp_path, run | {"interest": force(0.05)}, {"term": 2}).summary["totals"][
        "market_value"
    ]
    run_file = save(
        tmp_path, run | {"guarantees": generated(tmp_path), "stresses": stresses}, book_of({"term": 2})
    )
    summary = value_directly(run_file, tmp_path / "out")
    assert summary["guarantees"]["stresses"]["up"]["market_value"] == pytest.approx(expected, rel=1e-10)
    manifest = json.loads((tmp_path / "out" / "manifest.json").read_text())
    (record,) = (each for each in manifest["inputs"] if each["name"] == "paths.csv")
    assert "400 equally likely scenarios of 24 months" in record["notes"]
    assert manifest["settings"]["guarantees"] == {"path": "paths.csv"}


def test_a_file_that_is_too_short_is_refused(tmp_path):
    run = run_of(unit_linked(), guarantees=generated(tmp_path, months=23))
    refusal = (
        r"guarantees\.path: paths\.csv is too short. It ends at month 23, and products\.P needs at least 24"
    )
    with pytest.raises(InputError, match=refusal):
        valued(tmp_path, run, {"term": 2})
    with pytest.raises(InputError, match=refusal):
        check_run(save(tmp_path, run, book_of({"term": 2})), Job(Workers(1), None))
    valued(tmp_path, run, {"term": 2, "duration_months": 1}, {"product": "term", "fund_value": None})


RANDOM = {"model": "normal", "mu": 0.03, "sigma": 0.1}
COMPOUNDED = "fund_value * (1 + fund_return) ** (12 - month % 12)"


def defined(lapse=0.1, amount="opening", **keys):
    return {
        "type": "custom",
        "fund_growth": 0.03,
        "formulas": {"opening": "previous(closing, fund_value)", "closing": "opening * (1 + fund_return)"},
        "moves": [{"name": "lapse", "yearly": lapse}],
        "payments": {"paid": {"kind": "surrender", "on": "lapse", "amount": amount} | keys},
        "tables": {"kept": {"keys": ["k"], "match": {"k": "step"}, "rows": [{"k": 80, "v": 1}]}}
        if "kept" in amount
        else {},
    }


@pytest.mark.parametrize(
    ("changes", "refusal"),
    [
        ({"guarantees": {"volatility": -0.2}}, r"guarantees\.volatility: -0\.2 is negative"),
        ({"guarantees": {"volatility": 20}}, r"guarantees\.volatility: .* did you mean 0\.2"),
        ({"guarantees": FEW | {"correlation": -1.1}}, r"guarantees\.correlation: -1\.1 is not a correlation"),
        ({"guarantees": {}}, "guarantees: give the funds' volatility"),
        ({"guarantees": FEW | {"path": "paths.csv"}}, "guarantees: volatility is for simulated paths"),
        ({"interest": RANDOM}, r'interest\.model is "normal", which is not market-consistent'),
        ({"stresses": {"s": {"interest": RANDOM}}}, r'stresses\.s\.interest\.model is "normal"'),
        (
            {"products": {"P": defined(amount=COMPOUNDED, at="anniversary")}},
            r"products\.P\.payments\.paid\.amount: .*growth_to_anniversary",
        ),
        (
            {"products": {"P": defined("opening / 300")}},
            r"policy N0 on path \d+, products\.P\.moves\[1\]\.yearly must be from 0 to 1 \(value = 1\.\d+, t = \d+\)",
        ),
        (
            {"products": {"P": defined(amount="kept(opening)")}},
            r"policy N0 on path \d+, products\.P\.payments\.paid\.amount finds nothing in kept \(k = 7\d",
        ),
        (
            {"products": {"P": defined(amount="kept(opening)")}, "interest": force(-0.03)},
            "policy N0 on the path of the forward rates",
        ),
        (
            {"products": {"P": defined("0.1 if month < 119 else opening / 200", amount="1")}},
            r"moves\[1\]\.yearly must be from 0 to 1 .*t = 119",
        ),
    ],
)
def test_refusals(tmp_path, changes, refusal):
    with pytest.raises(InputError, match=refusal):
        valued(tmp_path, run_of(unit_linked(), guarantees=FEW) | changes)


def test_a_declared_rate_that_is_written_as_fund_growth_is_warned_of(tmp_path):
    product = defined(amount="opening * death_multiple") | {"economic": ["death_multiple"]}
    product["formulas"]["death_multiple"] = 1.1
    warnings = valued(tmp_path, run_of(product, guarantees=FEW)).summary["warnings"]
    assert "products.P: the market paths replace its fund_growth" in warnings[0]


def test_the_manuals_ratchet_is_worth_more_than_its_first_guarantee(tmp_path):
    page = (Path(__file__).parents[3] / "docs" / "guarantees.md").read_text(encoding="utf-8")
    ratchet = tomllib.loads(re.findall(r"```toml\n(.*?)```", page, re.DOTALL)[1])["products"]["RATCHET"]
    level = ratchet | {"formulas": ratchet["formulas"] | {"guaranteed": "sum_assured"}}
    level["payments"] = ratchet["payments"] | {
        "maturities": ratchet["payments"]["maturities"] | {"amount": "max(opening, sum_assured)"}
    }
    run = run_of({}, products={"P": ratchet, "LEVEL": level}, guarantees=FEW)
    rising, fixed = valued(tmp_path, run, {}, {"product": "LEVEL"}).policies["time_value"]
    assert rising > 1.5 * fixed > 0


def test_only_a_payment_at_the_anniversary_sees_the_path_up_to_it(tmp_path):
    grown = f"growth_to_anniversary({COMPOUNDED.removeprefix('fund_value * ')})"
    found = valued(tmp_path, run_of(defined(amount=grown), guarantees=FEW)).policies
    assert found["market_value"].tolist() == found["reserve"].tolist()
