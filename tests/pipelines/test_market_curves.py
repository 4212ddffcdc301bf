"""Curves built from a file's quotes, from the run file to the report."""

import json
import tomllib
from datetime import date

import numpy as np
import pandas as pd
import pytest
from pydantic import TypeAdapter

from pipelines.inputs.interest import build_interest
from pipelines.inputs.run import load_run
from schemas.errors import InputError
from schemas.settings.interest import InterestSettings
from tests.runs import value_directly, write_run
from tests.valuation.interest.test_market import SMOOTHED, SWAPS, TERMS, spot
from tests.viewers import sheets_of

EURO = "term,par_rate,llfr_weight\n" + "".join(
    f"{term},{rate},{SMOOTHED.weights.get(term, '')}\n" for term, rate in zip(TERMS, SWAPS, strict=True)
)
PAR = 'holds = "par"\n'
WILSON = (
    'extrapolation = { method = "smith_wilson", ultimate_forward_rate = 0.033, last_liquid_point = 20 }\n'
)
OF_2027 = (
    'extrapolation = { method = "first_smoothing_point", ultimate_forward_rate = 0.033, '
    "first_smoothing_point = 20 }\n"
)
CURVE = 'model = "curve"\npath = "swaps.csv"\n'
# With no deaths, this is 1,000 due in a year.
POLICY = "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium\nA,endowment,40,108,10,1000,0\n"
NO_DEATHS = '{ law = "exponential", mu = 1e-14 }'


def build(contents, keys, day=None):
    settings = TypeAdapter(InterestSettings).validate_python(tomllib.loads(CURVE + keys))
    data = contents if isinstance(contents, bytes) else contents.encode()
    return build_interest(settings, lambda _: data, "interest", valuation_date=day)


def run_file(folder, interest, more="", quotes=EURO):
    path = write_run(folder, POLICY, more, table=NO_DEATHS, interest=interest)
    (folder / "swaps.csv").write_text(quotes)
    return path


def test_a_valuation_on_eiopas_curve_with_its_shocks(tmp_path):
    interest = f"{CURVE}{PAR}{WILSON}credit_adjustment = 0.001\nvolatility_adjustment = 0.0014"
    stresses = "".join(f'[stresses.{shock}]\ninterest_shock = "{shock}"\n' for shock in ("up", "down"))
    summary = value_directly(run_file(tmp_path, interest, stresses), tmp_path / "out")
    assert summary["totals"]["reserve"] == pytest.approx(1000 / 1.02216)
    assert summary["stresses"]["up"]["reserve"] == pytest.approx(1000 / (1.0014 + 0.02076 * 1.7))
    assert summary["stresses"]["down"]["reserve"] == pytest.approx(1000 / (1.0014 + 0.02076 * 0.25))
    curve = json.loads((tmp_path / "out/manifest.json").read_text())["interest_curve"]
    assert (curve["alpha"], curve["market_ends"]) == (0.0873, 20)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "Market ends" in page
    assert "It is not the charge for interest risk" in page
    second_year = next(
        row for row in sheets_of(tmp_path / "out/report.xlsx")["Discount curve"] if row[0] == 2
    )
    assert second_year[1:4] == pytest.approx([0.02303, 1.02303**2 / 1.02216 - 1, 0.02163], abs=1e-5)


def test_hull_white_keeps_its_curve_without_the_adjustment(tmp_path):
    interest = (
        f'model = "hull_white"\npath = "swaps.csv"\nmean_reversion = 0.1\nsigma = 0.01\n{PAR}{OF_2027}'
        "credit_adjustment = 0.001\nvolatility_adjustment = 0.0014"
    )
    run = load_run(run_file(tmp_path, interest, '[stresses.up]\ninterest_shock = "up_2027"'))
    basic = run.interest.without_volatility_adjustment
    assert (basic.sigma, run.warnings) == (0.01, [])
    assert spot(basic, [1]) == pytest.approx([0.02076])
    assert spot(run.interest.model, [1]) == pytest.approx([1.02076 * 1.0014 - 1])
    assert run.stresses["up"].discount(np.array([1.0])) == pytest.approx(
        [1 / (1 + 0.02076 * 1.61 + 0.0214) / 1.0014]
    )


@pytest.mark.parametrize(
    "contents",
    [EURO, EURO.replace(",", ";").replace(".", ","), EURO.replace("llfr_weight", "LLFR weight")],
)
def test_the_weights_come_from_the_file(contents):
    found = build(contents, f"{PAR}{OF_2027}credit_adjustment = 0.001")
    assert found.model.last_liquid_forward_rate == pytest.approx(0.0322488712783, abs=1e-12)
    assert found.warnings == []


def test_the_treasurys_file(shared):
    path = shared / "files/curves/daily-treasury-rates.csv"
    found = build(path.read_bytes(), PAR, date(2024, 9, 20))
    assert found.warnings == []
    assert found.model.expected_discount([0.25]) == pytest.approx([1 / (1 + 0.0475 / 4)])
    for term in (1, 2, 3, 5, 7, 10, 20, 30):
        factors = found.model.expected_discount(np.arange(1, 2 * term + 1) / 2)
        coupon = pd.read_csv(path, nrows=1)[f"{term} Yr"][0] / 200
        assert coupon * factors.sum() + factors[-1] == pytest.approx(1, abs=1e-12)


def test_the_treasurys_layout_with_its_six_week_bill():
    found = build('Date,"1 Mo","1.5 Month","3 Mo","10 Yr"\n06/30/2025,4.28,4.41,4.41,4.24\n', PAR)
    assert found.model.expected_discount([0.125]) == pytest.approx([1 / (1 + 0.0441 / 8)])
    assert (found.model.quotes.coupon_frequency, found.warnings) == (2, [])


def test_par_yields_are_chosen_from_beside_spot_rates():
    found = build("term,spot,swap rate\n1,0.05,0.03\n2,0.05,0.03\n", PAR)
    assert spot(found.model, [2]) == pytest.approx([0.03])


@pytest.mark.parametrize(
    ("contents", "keys", "warning"),
    [
        ("term,rate\n1,0.03\n20,0.03\n30,0.03\n", OF_2027, "no column llfr_weight"),
        (EURO.replace("0.48", "0"), PAR + OF_2027, "adds up to 0.52"),
        ("term,rate\n1,0.03\n15,0.03\n", WILSON, "the market ends at 15 years"),
        ("term,spot\n1,0.03\n2,0.03\n", PAR, "holds spot values by its own account"),
        ("term,spot_va\n1,0.03\n2,0.03\n", "volatility_adjustment = 0.001", "adds another"),
        (EURO, PAR + "volatility_adjustment = 0.05", "500 basis points"),
        (EURO.replace("0.02979", "0.04979"), PAR, "a forward rate of"),
        ("term,semi-annual par yield\n1,0.03\n2,0.03\n", PAR + "coupon_frequency = 1", "have 2 coupons"),
    ],
)
def test_doubts(contents, keys, warning):
    (found,) = build(contents, keys).warnings
    assert warning in found


def test_a_shock_to_a_curve_that_includes_an_adjustment_is_warned_of(tmp_path):
    path = run_file(tmp_path, CURVE, '[stresses.up]\ninterest_shock = "up"', "term,spot_va\n1,0.03\n2,0.03\n")
    assert any("stresses.up: swaps.csv says that its rates include" in w for w in load_run(path).warnings)


@pytest.mark.parametrize(
    ("quotes", "keys", "message"),
    [
        (EURO, "", 'set holds = "par"'),
        (EURO.replace("0.02176", ""), PAR, "row 2: there is no rate at term 1"),
        ("term,rate\n10,0.01\n30,0.2\n", PAR, r"swaps.csv: The par yield of 20.0000% at term 30 admits no"),
        (
            EURO,
            PAR + WILSON.replace("0.033", "0.06, convergence_point = 21"),
            "swaps.csv: alpha never converges",
        ),
        (EURO.replace("0.48", "-0.48"), PAR + OF_2027, "row 18.*llfr_weight is negative"),
        (EURO, PAR + "credit_adjustment = 10", "credit_adjustment.*It is a decimal"),
        (EURO, PAR + "credit_adjustment = -0.001", "without a minus sign"),
        (EURO, PAR + 'compounding = "continuous"', "compounds with its coupons"),
        (EURO, "coupon_frequency = 2", "is for par yields"),
        (EURO, PAR + WILSON.replace("last_liquid", "first_smoothing"), "takes last_liquid_point"),
        (EURO, PAR + WILSON.replace("0.033", "3.3"), "ultimate_forward_rate"),
        (EURO, PAR + '[stresses.up]\ninterest_shock = "up_2027"', "stresses.up.*first_smoothing_point"),
    ],
)
def test_refusals(tmp_path, quotes, keys, message):
    with pytest.raises(InputError, match=message):
        load_run(run_file(tmp_path, CURVE + keys, quotes=quotes))
