from datetime import date
from math import exp

import pytest
from numpy.testing import assert_allclose

from pipelines.readers.curves import read_curve
from schemas.errors import InputError
from schemas.settings.sources import CurveOptions
from tests.pipelines.readers.rate_files import as_bytes, workbook_of

TERMS, RATES = [0.5, 1, 10], [0.03, -0.002, 0.04]
PLAIN = "term,rate\n0.5,0.03\n1,-0.002\n10,0.04\n"
PERCENT = "term,rate\n0.5,3\n1,-0.2\n10,4\n"
COUNTRIES = "Country,Euro,Chile\n 0.5 , 0.03 , 0.1\n 1 , -0.002 , 0.1\n 10 , 0.04 , 0.1\n"
DATES = "Date,6M,1Y,10Y\n{},0.01,0.01,0.01\n{},0.03,-0.002,0.04\n"
ISO_DATES = DATES.format("2026-10-29", "2026-10-30")
BANK = {
    "info": [["Yield curve data"]],
    "fwd": [
        [None, "UK instantaneous nominal forward curve"],
        ["years:", 1, 2],
        [date(2026, 10, 30), 4.0, 4.1],
    ],
    "spot": [
        [None, "UK nominal spot curve"],
        ["Maturity"],
        ["months:", 6, 12, 24],
        ["years:", 0.5, 1, 2],
        [],
        [date(2026, 10, 29), None, 3.0, 3.1],
        [date(2026, 10, 30), None, 4.0, 4.1],
    ],
}


def curve_of(content, valuation_date=None, **options):
    return read_curve(as_bytes(content), "curve.csv", CurveOptions(**options), valuation_date=valuation_date)


SAME_CURVE = {
    "plain": (PLAIN, {}),
    "unsorted, from term 0": ("year,zero_spot\n10,0.04\n0,0\n1,-0.002\n0.5,0.03\n", {}),
    "decimal commas": ("Laufzeit;Zins\n0,5;0,03\n1;−0,002\n10;0,04\n".encode("utf-16"), {}),
    "months": ("Term (months),rate\n6,0.03\n12,-0.002\n120,0.04\n", {}),
    "labels": ("tenor,rate\n6M,0.03\n1 Yr,-0.002\n10y,0.04\n", {}),
    "percent by key": (PERCENT, {"unit": "percent"}),
    "percent by heading": (PERCENT.replace("rate", "Spot rate (%)"), {}),
    "percent signs": ("term,rate\n0.5,3%\n1,-0.2%\n10,4%\n", {"unit": "percent"}),
    "basis points": ("term,rate\n0.5,300\n1,-20\n10,400\n", {"unit": "bp"}),
    "beside other columns": ("term,forward,spot\n0.5,.1,0.03\n1,.1,-0.002\n10,.1,0.04\n", {}),
    "a note on the ultimate forward rate": (PLAIN + "\nUltimate forward rate 3.3%\n", {}),
    "countries": (COUNTRIES, {"column": "euro"}),
    "parameters above": (
        COUNTRIES.replace("Chile\n", "Chile\nLLP,20,10\nalpha,0.1,0.1\nCRA,10,10\n"),
        {"column": "Euro"},
    ),
    "discount factors": (f"term,discount factor\n0.5,{1.03**-0.5}\n1,{1 / 0.998}\n10,{1.04**-10}\n", {}),
    "forward rates": (
        f"term,forward\n0.5,0.03\n1,{0.998**2 / 1.03 - 1}\n10,{(1.04**10 / 0.998) ** (1 / 9) - 1}\n",
        {"holds": "forward"},
    ),
    "a date": (ISO_DATES, {"date": date(2026, 10, 30), "compounding": "annual"}),
    "a date as the column": (
        DATES.format("10/29/2026", "10/30/2026"),
        {"column": "2026-10-30", "compounding": "annual"},
    ),
    "day numbers": (DATES.format(46324, 46325), {"date": "2026-10-30", "compounding": "annual"}),
    "a date format": (
        DATES.format("01/02/2026", "02/01/2026"),
        {"date": "2026-01-02", "date_format": "%d/%m/%Y", "compounding": "annual"},
    ),
    "dates stacked": (
        "date,term,rate\n"
        + "".join(f"2026-09-30,{t},0.1\n2026-10-30,{t},{r}\n" for t, r in zip(TERMS, RATES, strict=True)),
        {"valuation_date": date(2026, 10, 31)},
    ),
}


@pytest.mark.parametrize(("content", "options"), SAME_CURVE.values(), ids=SAME_CURVE)
def test_every_layout_gives_the_same_curve(content, options):
    curve = curve_of(content, **options)
    assert (curve.terms.tolist(), curve.warnings) == (TERMS, [])
    assert_allclose(curve.rates, RATES, rtol=1e-9)


@pytest.mark.parametrize(
    ("heading", "options", "expected"),
    [
        ("rate", {"compounding": "continuous"}, exp(0.06) - 1),
        ("rate", {"compounding": "semi-annual"}, 0.0609),
        ("rate", {"compounding": "monthly"}, 1.005**12 - 1),
        ("spot (continuously compounded)", {}, exp(0.06) - 1),
    ],
)
def test_compounding(heading, options, expected):
    assert_allclose(curve_of(f"term,{heading}\n5,0.06\n", **options).rates, [expected])


def test_a_bank_of_england_curve_is_in_percent_and_continuous():
    curve = curve_of(workbook_of(BANK), date(2026, 10, 31), sheet="spot")
    assert curve.terms.tolist() == [1, 2]
    assert_allclose(curve.rates, [exp(0.04) - 1, exp(0.041) - 1])


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("term,rate\n", {}, "no column of terms"),
        (PERCENT, {}, 'row 2: 3 is out of range.*unit = "percent"'),
        ("term,rate\n1,0.1\n10,0.45\n", {}, "row 3: 0.45 is out of range"),
        ("term,rate %\n1,0.03\n", {}, "look like decimals"),
        ("term,rate\n1,-1\n", {"unit": "decimal"}, "row 2: the rate -1 is -100% or below"),
        (PLAIN + "-1,0.01\n", {}, "row 5: the term -1 is negative"),
        (PLAIN + "360,0.01\n", {}, 'row 5: the term 360 is over 200 years.*"months"'),
        (PLAIN + "120M,0.01\n", {}, "row 5: term 120M is also in row 4"),
        (PLAIN + "20Y,\n", {}, "row 5: there is no rate at term 20"),
        (PLAIN + "20,inf\n", {}, "row 5.*not a number"),
        (PLAIN.replace("0.5,", "#REF!,"), {}, "row 2.*#REF!"),
        (COUNTRIES.replace("0.5", "n/a"), {"column": "B"}, "row 2.*n/a"),
        (COUNTRIES, {}, r'"Euro" \(B\), "Chile" \(C\)'),
        (PLAIN, {"date": "2026-10-30"}, "has no dates"),
        (ISO_DATES, {"valuation_date": date(2026, 12, 31)}, "date: 2026-10-29, 2026-10-30"),
        (ISO_DATES, {"date": "2026-10-31"}, "no curve for 2026-10-31"),
        (DATES.format("01/02/2026", "02/01/2026"), {}, "date_format"),
        ("term,par yield\n1,0.03\n", {}, "par yields"),
        ('Date,"3 Mo","10 Yr"\n09/20/2024,4.75,3.73\n', {"unit": "percent"}, "par yields"),
        ("term,forward rate\n1,0.03\n", {}, 'holds = "forward"'),
        ("term,discount factor\n1,97\n", {}, "not a discount factor"),
        (workbook_of(BANK), {}, 'sheet: "fwd", "spot"'),
        (workbook_of(BANK), {"sheet": "fwd"}, "instantaneous"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_doubtful_or_faulty_curve_is_refused_with_its_place(content, options, message):
    with pytest.raises(InputError, match=message):
        curve_of(content, **options)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (PLAIN, {"unit": "percent"}, "no rate above 0.1%"),
        ("term,rate\n1,0.2\n2,0.25\n", {}, "rates near 22%"),
        ("term,rate\n6,0.03\n12,0.03\n24,0.03\n120,0.03\n", {}, "read as years"),
        (COUNTRIES.replace("-0.002", ""), {"column": "Euro"}, "no rate at terms 1"),
        (ISO_DATES, {"date": "2026-10-30"}, "does not give its compounding"),
        (ISO_DATES, {"date": "2026-10-30", "valuation_date": date(2026, 12, 31)}, "not of 2026-12-31"),
        (
            workbook_of(BANK),
            {"sheet": "spot", "date": "2026-10-30", "compounding": "annual"},
            "is continuous",
        ),
    ],
    ids=range(7),
)
def test_a_suspect_curve_is_flagged(content, options, message):
    assert message in " ".join(curve_of(content, **options).warnings)
