"""A defined product that is reinsured, under capital, uncertain assumptions and guarantees, through every command."""

import datetime
from random import Random

import pandas as pd
import pytest

from tests.random_definitions import LAW, save
from tests.runs import printed, summary_of, value_directly

BOND = {
    "type": "custom",
    "states": ["well", "sick"],
    "opening_state": "'sick' if in_claim else 'well'",
    "surrender_value": "0.97 * opening",
    "at_issue": {"fund_value": 0},
    "moves": [
        {"name": "death", "yearly": "mortality"},
        {"name": "lapse", "from": "well", "yearly": "0.1 * min(opening / sum_assured, 1)"},
        {"name": "disability", "from": "well", "to": "sick", "yearly": 0.04},
        {"name": "recovery", "from": "sick", "to": "well", "yearly": 0.5},
    ],
    "formulas": {
        "opening": "previous(closing, fund_value)",
        "closing": "(opening + annual_premium / 12) * 0.999 * (1 + fund_return)",
    },
    "payments": {
        "premiums": {"kind": "premium", "while": "well", "amount": "annual_premium / 12"},
        "claims": {"kind": "death_benefit", "on": "death", "amount": "max(closing, sum_assured)"},
        "surrenders": {"kind": "surrender", "on": "lapse", "amount": "0.97 * closing"},
        "maturities": {"kind": "survival_benefit", "at": "maturity", "amount": "max(opening, sum_assured)"},
    },
}
KEPT = 0.6


def run_at(year):
    return {
        "valuation_date": datetime.date(year, 12, 31),
        "mortality": {"tables": [{"table": LAW}]},
        "interest": {"model": "hull_white", "rate": 0.03, "mean_reversion": 0.1, "sigma": 0.01},
        "products": {"BOND": BOND},
        "reinsurance": {"quota": {"share": 1 - KEPT, "original_terms": True}},
        "capital": {"operational": False},
        "guarantees": {"volatility": 0.2, "simulations": 512},
        "stresses": {"down": {"interest_shock": "down"}, "mass": {"mass_lapse": 0.4, "only_increases": True}},
        "distribution": {
            "simulations": 20_000,
            "methods": ["portfolio"],
            "risk_adjustment_level": 0.9,
            "assumptions": {"mortality_level": 0.1, "lapse_level": 0.3},
        },
    }


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2])
def test_a_quota_share_of_a_product_with_no_expenses_scales_every_figure(tmp_path, seed):
    random = Random(seed)
    book = [
        {
            "policy_id": f"P{index}",
            "product": "BOND",
            "issue_age": random.randint(40, 75),
            "term": random.randint(4, 9),
        }
        | {"duration_months": random.randint(1, 30), "sum_assured": (assured := random.randint(1, 90) * 1000)}
        | {
            "annual_premium": assured / 20,
            "fund_value": assured * random.uniform(0.5, 1.2),
            "in_claim": int(index % 9 == 0),
        }
        for index in range(40)
    ]
    opening = save(tmp_path / "opening", run_at(2026), book)
    summary = value_directly(opening, tmp_path / "whole")
    totals, capital, loss = summary["totals"], summary["capital"], summary["distribution"]
    assert totals["time_value"] > 0.01 * totals["reserve"]
    pairs = [
        (totals["reserve"], totals["reserve"] - totals["reinsurance_asset"]),
        (totals["market_value"], capital["net"]["best_estimate"]),
        (capital["life"], capital["net"]["life"]),
        *((each["change"], each["net"]["change"]) for each in summary["stresses"].values()),
        *((loss[key], loss["net"][key]) for key in ("mean", "sd")),
    ]
    assert [net for _, net in pairs] == pytest.approx([KEPT * gross for gross, _ in pairs], rel=1e-6)
    for section, key, less in (("headline", "quantile", "mean"), ("risk_adjustment", "amount", None)):
        gross, net = (side[section][key] - side.get(less, 0) for side in (loss, loss["net"]))
        assert net == pytest.approx(KEPT * gross, rel=0.02)
    in_parts = value_directly(opening, tmp_path / "parts", partition_rows=7, workers=2)
    assert in_parts["totals"] == pytest.approx(totals, rel=1e-6)

    first = pd.read_parquet(tmp_path / "whole" / "policies.parquet").iloc[0]
    closing_lines = printed("explain", opening, "P0").splitlines()[-2:]
    assert [line.split()[-1] for line in closing_lines] == [
        f"{first[key]:,.2f}" for key in ("reinsurance_asset", "reserve")
    ]

    later = [
        row | {"duration_months": row["duration_months"] + 12, "in_claim": int(random.random() < 0.1)}
        for row in book[2:]
    ]
    printed(
        "movement",
        opening,
        save(tmp_path / "closing", run_at(2027), later),
        "--direct",
        "--out",
        tmp_path / "moved",
    )
    moved = summary_of(tmp_path / "moved")
    assert (moved["steps"]["opening"], moved["steps"]["unexplained"]) == pytest.approx(
        (totals["reserve"], 0), abs=1e-6
    )
    assert moved["net_steps"] == pytest.approx(
        {step: KEPT * amount for step, amount in moved["steps"].items()}, abs=1e-6
    )
