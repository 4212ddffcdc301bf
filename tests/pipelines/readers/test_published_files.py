"""Tables and curves as their publishers saved them."""

from datetime import date
from math import exp

import openpyxl
import pytest
from numpy.testing import assert_array_equal

from pipelines.readers.curves import read_curve
from pipelines.readers.tables import load_soa_table, load_table
from schemas.errors import InputError
from schemas.settings.sources import CurveOptions


def published(shared, pattern):
    (path,) = (shared / "files").glob(pattern)
    return path


def assert_same_rates(table, other, issue_ages):
    for age in issue_ages:
        assert_array_equal(table.rates(age), other.rates(age))


@pytest.mark.parametrize(
    ("pattern", "options", "q40"),
    [
        ("92series.xls", {"sheet": "AM92"}, 0.000788),
        ("ons_*", {"sheet": "2021-2023", "column": "C"}, 0.001731),
        ("ons_*", {"sheet": "2021-2023", "column": "J"}, 0.001004),
        ("Austria_*", {"sheet": "M", "year": 1947}, 0.005049),
        ("Austria_*", {"sheet": "M", "column": "1947"}, 0.005049),
        ("Germany_*", {"column": "E"}, 0.000971),
        ("USA_*", {"column": "B"}, 0.001043),
        ("hmd_*", {"year": 2021}, 0.00378),
    ],
)
def test_published_rates(shared, pattern, options, q40):
    assert load_table(published(shared, f"tables/{pattern}"), **options).rates(40)[0] == q40


@pytest.mark.parametrize(
    ("name", "column", "share"), [("soaLt.csv", None, 0.9313166), ("demoUsa.csv", "USSS2007M", 0.95525)]
)
def test_published_survivors(shared, name, column, share):
    table = load_table(published(shared, f"tables/{name}"), column=column)
    assert (1 - table.ultimate[:40]).prod() == pytest.approx(share, abs=1e-7)


@pytest.mark.parametrize("number", [17, 428])
def test_an_export_equals_its_xml(shared, number):
    assert_same_rates(
        load_table(published(shared, f"tables/t{number}.csv")), load_soa_table(number), range(100)
    )


@pytest.mark.parametrize(
    ("sheet", "number"), [("AM92", 2360), ("AF92", 2361), ("TM92", 2362), ("TF92", 2363)]
)
def test_the_92_series_agrees_with_the_cmi_workbook(shared, sheet, number):
    table = load_table(published(shared, "tables/92series.xls"), sheet=sheet)
    assert_same_rates(table, load_soa_table(number), range(17, 90))


def test_lifelibs_table_equals_its_plain_form(shared):
    with pytest.warns(UserWarning, match="attained age"):
        table = load_table(published(shared, "tables/lifelib_*"))
    plain = load_table(shared / "cases/basicterm/mortality.csv")
    for age in range(18, 121):
        assert table.rates(age) == pytest.approx(plain.rates(age), rel=1e-12)


@pytest.mark.parametrize("pattern", ["92*", "ons_*", "Austria_*", "Germany_*", "USA_*", "demoUsa*", "hmd_*"])
def test_a_file_of_several_tables_lists_them(shared, pattern):
    with pytest.raises(InputError, match="several tables"):
        load_table(published(shared, f"tables/{pattern}"))


@pytest.mark.parametrize(
    ("pattern", "options", "term", "rate"),
    [
        ("eiopa_*", {"column": "Euro"}, 10, 0.0285),
        ("boe_*", {"sheet": "4. spot curve", "column": "2025-10-09"}, 1, exp(0.03866344) - 1),
        ("lifelib_*", {}, 1, 0.00555),
    ],
)
def test_published_curves(shared, pattern, options, term, rate):
    curve = read_curve(published(shared, f"curves/{pattern}").read_bytes(), "curve", CurveOptions(**options))
    assert curve.rates[curve.terms == term] == pytest.approx([rate], abs=1e-8)


def test_treasury_par_yields_are_refused(shared):
    with pytest.raises(InputError, match="par yields"):
        read_curve(published(shared, "curves/daily-*").read_bytes(), "curve", CurveOptions(unit="percent"))


def eiopa_curve(shared, sheet, column):
    data = published(shared, "curves/EIOPA_*").read_bytes()
    return read_curve(
        data, "rfr.xlsx", CurveOptions(sheet=sheet, column=column), valuation_date=date(2025, 12, 31)
    )


@pytest.mark.parametrize("sheet", ["RFR_spot_no_VA", "RFR_spot_with_VA"])
def test_eiopas_curves_equal_a_second_reading(shared, sheet):
    book = openpyxl.load_workbook(published(shared, "curves/EIOPA_*"), read_only=True)
    columns = list(zip(*book[sheet].iter_rows(2, 160, 3, 43, values_only=True), strict=True))
    book.close()
    for cells in columns[::10]:
        curve = eiopa_curve(shared, sheet, cells[0])
        assert (curve.terms.tolist(), curve.warnings) == (list(range(1, 151)), [])
        assert curve.rates.tolist() == list(cells[9:])


@pytest.mark.parametrize(
    ("sheet", "column", "cause"),
    [
        ("Spot_NO_VA_shock_UP", "Euro", "asks to be recalculated"),
        ("Spot_NO_VA_shock_DOWN", "C", "asks to be recalculated.*all 0"),
        ("Spot_WITH_VA_shock_UP", "C", "asks to be recalculated.*all #N/A"),
        ("Spot_WITH_VA_shock_DOWN", None, "asks to be recalculated"),
        ("VA", "Euro", "holds adjustments"),
        ("Shocks", "D", '^rfr.xlsx, sheet "Shocks" holds shocks'),
        ("Main_Menu", None, '^rfr.xlsx, sheet ".+" has no column of terms'),
        ("README-Production Notes", None, '^rfr.xlsx, sheet ".+" has no column of terms'),
        ("Parameters", None, '^rfr.xlsx, sheet ".+" has no column of terms'),
    ],
)
def test_eiopas_other_sheets_are_stopped_with_their_cause(shared, sheet, column, cause):
    with pytest.raises(InputError, match=cause):
        eiopa_curve(shared, sheet, column)
