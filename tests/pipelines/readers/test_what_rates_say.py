"""The period, the first term and the date of curves and scenarios are never assumed in silence."""

from datetime import date
from math import exp

import pytest
from numpy.testing import assert_allclose
from pydantic import ValidationError

from pipelines.readers.curves import read_curve
from pipelines.readers.history import read_rate_history
from pipelines.readers.scenarios import read_scenarios
from schemas.errors import InputError
from schemas.settings.sources import CurveOptions, ScenarioOptions
from tests.pipelines.readers.rate_files import as_bytes, text_of, workbook_of
from tests.runs import value_directly, write_run

YEAR_END = date(2026, 12, 31)
INDEXED = ",EUR\n0,0.05\n1,0.03\n2,0.02\n"


def curve_of(content, name="curve.csv", **options):
    return read_curve(as_bytes(content), name, CurveOptions(**options), valuation_date=YEAR_END)


def scenarios_of(rows, **options):
    return read_scenarios(
        text_of(rows).encode(), "s.csv", ScenarioOptions(**options), valuation_date=YEAR_END
    )


def level(headings, count, rate, step=1):
    return text_of([headings.split(","), *([step * key, rate] for key in range(1, count + 1))])


def supervisors(day="31_12_2026", adjustments=(20, -3)):
    """EIOPA's layout: a code that holds the date, and parameters between the headings and the rates."""
    return workbook_of(
        {
            "with VA": [
                [],
                [None, "Main menu", "Euro", "Czechia"],
                [None, None, f"EUR_{day}_SWP_LLP_20_UFR_3.30", f"CZ_{day}_SWP_LLP_15_UFR_3.30"],
                [None, "LLP", 20, 15],
                [None, "alpha", 0.11, 0.09],
                [None, "VA", *adjustments],
                *([None, term, 0.032, 0.04] for term in range(1, 21)),
            ]
        }
    )


def pure_endowment(folder, curve, keys, term):
    """100,000 in `term` years, for a life that does not die."""
    run_file = write_run(
        folder,
        "policy_id,product,issue_age,duration_months,term,sum_assured,annual_premium,premium_term\n"
        f"A,pure_endowment,30,0,{term},100000,0,0",
        table='{ law = "exponential", mu = 1e-13 }',
        interest=f'model = "curve"\npath = "curve"\n{keys}',
    )
    (folder / "curve").write_bytes(as_bytes(curve))
    return value_directly(run_file, folder / "out")


@pytest.mark.parametrize(
    ("curve", "keys", "term", "reserve"),
    [
        (level("month,forward", 120, 0.0025), 'holds = "forward"\nrates_per = "month"', 10, 74_109.56),
        (INDEXED, "first_term = 1", 2, 94_259.59),
        (INDEXED, "first_term = 0", 2, 96_116.88),
        (supervisors(), 'column = "Euro"', 10, 72_979.86),
    ],
    ids=["100000 / 1.0025^120", "100000 / 1.03^2", "100000 / 1.02^2", "100000 / 1.032^10"],
)
def test_reserves(tmp_path, curve, keys, term, reserve):
    summary = pure_endowment(tmp_path, curve, keys, term)
    assert (summary["totals"]["reserve"], summary["warnings"]) == (pytest.approx(reserve, abs=0.005), [])


@pytest.mark.parametrize(
    ("content", "options", "last_term", "rate"),
    [
        (level("quarter,rate", 8, 0.01), {"rates_per": "quarter"}, 2, 1.01**4 - 1),
        (
            level("month,rate", 24, 0.002),
            {"rates_per": "month", "compounding": "continuous"},
            2,
            exp(0.024) - 1,
        ),
        (level("month,rate", 24, 0.002), {"rates_per": "year"}, 2, 0.002),
        (level("month,rate p.a.", 24, 0.002), {}, 2, 0.002),
        (level("month,rate", 24, 0.03), {}, 2, 0.03),
        (level("quarter,rate", 8, 0.04), {}, 2, 0.04),
        (level("term,rate", 30, 0.002), {}, 30, 0.002),
        ("month,rate\n0,0.03\n1,0.04\n", {"first_term": 1}, 1 / 6, 0.04),
        (",EUR\n0,0\n1,0.03\n", {}, 1, 0.03),
        (",discount factor\n0,1\n1,0.8\n", {"unit": "decimal"}, 1, 0.25),
        ("term,rate\n0,0.02\n1,0.03\n5,0.04\n", {}, 5, 0.04),
        ("plazo,tipo\n1 año,0.03\n2 años,0.04\n", {}, 2, 0.04),
        (supervisors(adjustments=(0.0014, -0.0003)), {"column": "Czechia", "date": YEAR_END}, 20, 0.04),
        ("term,rate\nUFR,3.3\nVA,-3\n1,0.03\n", {}, 1, 0.03),
    ],
    ids=range(14),
)
def test_a_clear_curve_gets_no_warning(content, options, last_term, rate):
    curve = curve_of(content, **options)
    assert_allclose([curve.terms[-1], curve.rates[-1]], [last_term, rate])
    assert curve.warnings == []


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (level("month,forward", 120, 0.0025), {"holds": "forward"}, 'rates_per = "month"'),
        (level("term,forward", 8, 0.0075, 0.25), {"holds": "forward"}, 'rates_per = "quarter"'),
        (level("month,rate", 24, 0.0025), {"compounding": "monthly"}, 'rates_per = "month"'),
        (level("term,monthly rate", 5, 0.02), {}, "says that its rates are for a month"),
        (level("month,annual rate", 24, 0.002), {"rates_per": "month"}, "says that its rates are annual"),
        (level("t,rate", 120, 0.03), {}, "read as years"),
        ("year,rate\n0,0.05\n1,0.03\n2,0.02\n", {}, "first_term = 1"),
        ("term,EUR,USD\n1,0.03,0.03\n2,,0.03\n", {"column": "EUR"}, "no rate at terms 2"),
        ("term,rate\n1,0.03\n2,0.03\n\nlong,0.04\n", {}, "left out: row 5 (long)"),
        (supervisors("31_12_2019"), {"column": "Euro"}, "is of 2019-12-31, not of 2026-12-31"),
        ("date,term,rate\n2026-09-30,1,0.03\n2026-09-30,2,0.03\n", {}, "is of 2026-09-30"),
        ("Spot rates as at 30 June 2026\nterm,rate\n1,0.03\n", {}, "is of 2026-06-30"),
        ("Curve for November 2026\nterm,rate\n1,0.03\n", {}, "is of 2026-11-30"),
        (workbook_of({"S": [[date(2025, 12, 31)], ["term", "rate"], [1, 0.03]]}), {}, "is of 2025-12-31"),
        (workbook_of({"31.12.2025": [["term", "rate"], [1, 0.03]]}), {}, "is of 2025-12-31"),
        ("term,rate\n1,0.03\n", {"name": "curves/rfr_20251231.csv"}, "is of 2025-12-31"),
    ],
    ids=range(16),
)
def test_a_doubtful_curve_gets_one(content, options, message):
    (warning,) = curve_of(content, **options).warnings
    assert message in warning


@pytest.mark.parametrize(
    ("title", "name"),
    [
        ("As at 30/12/2026", "curve.csv"),
        ("December 2026", "curve.csv"),
        ("Published on 8 January 2027", "curve.csv"),
        ("Regulation 2015/35", "2025-12-31/export_2027-01-12.csv"),
    ],
)
def test_dates_that_agree_or_are_not_the_curves_pass(title, name):
    assert curve_of(f"{title}\nterm,rate\n1,0.03\n", name).warnings == []


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (INDEXED, {}, "first_term = 1.*first_term = 0"),
        (INDEXED.replace(",EUR", "Unnamed: 0,EUR"), {}, "first_term = 1"),
        ("term,rate\n1,0.03\n", {"first_term": 1}, "remove first_term"),
        (level("term,rate", 24, 0.002), {"rates_per": "month"}, "what its terms are counted in"),
        ("EUR,USD\n0.031,0.04\n0.032,0.041\n0.033,0.042\n", {}, "no column of terms"),
        (supervisors("31_12_2019"), {"column": "Euro", "date": YEAR_END}, "is of 2019-12-31"),
        ("term,spread\n1,0.001\n", {}, "holds adjustments"),
        (workbook_of({"S": [["term", "Shock up"], [1, 0.7], [20, 0.26]]}), {}, "holds shocks"),
    ],
    ids=range(8),
)
def test_a_curve_that_could_be_two_things_is_stopped(content, options, message):
    with pytest.raises(InputError, match=message):
        curve_of(content, **options)


def test_rates_per_month_are_not_nominal_rates():
    with pytest.raises(ValidationError, match="Remove one of them"):
        CurveOptions(rates_per="month", compounding="semiannual")


def test_monthly_scenarios_are_compounded_into_years():
    rows = [["scenario", *range(1, 25)], ["a", *[0.002] * 12, *[0.001] * 6, *[0.004] * 6]]
    assert 'rates_per = "month"' in scenarios_of(rows).warnings[0]
    assert scenarios_of(rows, rates_per="year").warnings == []
    found = scenarios_of(rows, rates_per="month")
    assert_allclose(found.rates, [[1.002**12 - 1, 1.001**6 * 1.004**6 - 1]])
    assert found.warnings == []


@pytest.mark.parametrize(
    ("title", "message"),
    [
        ("Calibrated to 31/12/2025", "scenarios are of 2025-12-31"),
        ("Quarter", 'rates_per = "quarter"'),
        ("Continuously compounded", "is continuous by its own account"),
    ],
)
def test_what_scenarios_say_is_held_against_the_run(title, message):
    (warning,) = scenarios_of([[title], ["scenario", 1, 2], ["a", 0.03, 0.04]]).warnings
    assert message in warning


def test_percentage_weights_that_miss_100_are_flagged():
    (warning,) = scenarios_of([["scenario", "weight", 1], ["a", 60, 0.03], ["b", 30, 0.04]]).warnings
    assert "add up to 90" in warning


def test_a_history_of_monthly_returns():
    data = b"month,monthly return\n2026-01,0.002\n2026-02,0.003\n2026-03,0.001\n"
    assert 'rates_per = "month"' in read_rate_history(data, "h", CurveOptions()).warnings[0]
    assert_allclose(read_rate_history(data, "h", CurveOptions(rates_per="month")).rates[0], 1.002**12 - 1)
