"""A workbook that asks to be recalculated is never trusted in silence, whichever input it is."""

import re
import struct

import pytest

from pipelines.readers.curves import read_curve
from pipelines.readers.history import read_rate_history
from pipelines.readers.scenarios import read_scenarios
from pipelines.readers.tabular import read_sheets
from schemas.errors import InputError
from schemas.settings.sources import CurveOptions, ScenarioOptions
from tests.pipelines.readers.rate_files import scale_of, table_of
from tests.pipelines.readers.tabular.workbook_files import POLICY_HEADINGS, rewritten, xlsb, xlsb_record, xlsx
from tests.runs import value_directly, write_run

ASKS = b'fullCalcOnLoad="1"'
READERS = {
    "curve": (["term", "rate"], lambda data: read_curve(data, "t", CurveOptions())),
    "history": (["year", "rate"], lambda data: read_rate_history(data, "t", CurveOptions())),
    "scenarios": (["scenario", 1], lambda data: read_scenarios(data, "t", ScenarioOptions())),
    "table": (["age", "qx"], table_of),
    "scale": (["age", "rate"], scale_of),
}
each_reader = pytest.mark.parametrize(("headings", "read"), READERS.values(), ids=READERS)


def book_of(headings, results):
    return xlsx({"Up": [headings, *([key, ("=Z1+0.01", result)] for key, result in enumerate(results, 1))]})


@each_reader
@pytest.mark.parametrize("stored", [0, 0.01, "#N/A"])
def test_results_that_are_all_alike_stop_the_run(headings, read, stored):
    with pytest.raises(InputError, match=rf'"Up".*recalculated.*\(B2 and 2 more\).*all {stored}'):
        read(book_of(headings, [stored] * 3))


@each_reader
def test_likely_results_are_used_with_a_warning_until_the_workbook_is_recalculated(headings, read):
    data = book_of(headings, [0.01, 0.02, 0.03])
    (warning,) = read(data).warnings
    assert "may be stale" in warning
    assert read(rewritten(data, lambda xml: xml.replace(ASKS, b""))).warnings == []


@pytest.mark.parametrize(
    ("attributes", "is_stale"),
    [
        (b'fullCalcOnLoad="true"', True),
        (b'fullCalcOnLoad="false"', False),
        (b'calcCompleted="0"', True),
        (b'calcMode="manual" calcOnSave="0"', True),
        (b'calcMode="manual"', False),
    ],
)
def test_each_way_of_asking(attributes, is_stale):
    data = rewritten(xlsx({"S": [[1, ("=A1", 1)]]}), lambda xml: xml.replace(ASKS, attributes))
    assert read_sheets(data, "t")[0].stale == ({(0, 1)} if is_stale else set())


def test_one_sheet_may_ask():
    def change(xml):
        return xml.replace(ASKS, b"").replace(b"</sheetData>", b"</sheetData><sheetCalcPr " + ASKS + b"/>")

    assert read_sheets(rewritten(xlsx({"S": [[("=1", 1)]]}), change), "t")[0].stale == {(0, 0)}


def test_shared_and_array_formulas():
    cells = (
        b'<row r="1"><c r="A1"><f t="array" ref="A1:A2">X1:X2</f><v>1</v></c>'
        b'<c r="B1"><f t="shared" ref="B1:B3" si="0">X1</f><v>2</v></c></row>'
        b'<row r="2"><c r="A2"><v>3</v></c><c r="B2"><f t="shared" si="0"/><v>4</v></c></row>'
        b'<row r="3"><c r="A3"><v>5</v></c><c r="B3"><f t="shared" si="0"/></c></row>'
    )
    (sheet,) = read_sheets(
        rewritten(xlsx({"S": [[1]]}), lambda xml: re.sub(rb"<row.*</row>", cells, xml)), "t"
    )
    assert sheet.stale == {(0, 0), (1, 0), (0, 1), (1, 1)}
    assert sheet.rows == [[1, 2], [3, 4], [5, "="]]


@pytest.mark.parametrize(("flags", "stale"), [(0x6A, set()), (0x6B, {(0, 1)})])
def test_xlsb(flags, stale):
    data = xlsb(
        xlsb_record(0, struct.pack("<I21x", 0)),
        xlsb_record(5, struct.pack("<I4xd", 0, 1)),
        xlsb_record(9, struct.pack("<I4xd10x", 1, 2)),
        about=xlsb_record(157, struct.pack("<IIIdiH", 1, 1, 100, 0.001, 1, flags)),
    )
    assert read_sheets(data, "t", sheet="Book")[0].stale == stale


def test_formulas_in_another_column_or_sheet_do_not_count():
    rows = [["term", "rate", "shocked"], *([term, 0.03, ("=B2+0.01", 0)] for term in (1, 2, 3))]
    curve = read_curve(xlsx({"Base": rows, "Sums": [[("=1", 0)]]}), "t", CurveOptions())
    assert (curve.rates.tolist(), curve.warnings) == ([0.03] * 3, [])


def test_stale_headings_are_the_cause_of_a_column_that_is_not_found():
    rows = [["term", ("=X1", " "), ("=Y1", " ")], *([t, ("=X2", 0.01), ("=Y2", 0.01)] for t in (1, 2, 3))]
    with pytest.raises(InputError, match=r'asks to be recalculated.*no numbers under "Euro"'):
        read_curve(xlsx({"Up": rows}), "t", CurveOptions(column="Euro"))


def value_policies(folder, sums_assured):
    rows = [[f"P{n}", "term", 40, 12, 10, amount, 5, ("=F2", 0)] for n, amount in enumerate(sums_assured)]
    total = ["Total", None, None, None, None, ("=SUM(F2:F3)", 0)]
    run_file = write_run(folder, reading='path = "book.xlsx"')
    (folder / "book.xlsx").write_bytes(xlsx({"Book": [[*POLICY_HEADINGS, "check"], *rows, total]}))
    return value_directly(run_file, folder / "out")


def test_policies(tmp_path):
    assert value_policies(tmp_path / "plain", [1000, 2000])["warnings"] == []
    (warning,) = value_policies(tmp_path / "likely", [("=Z1", 1000), ("=Z2", 2000)])["warnings"]
    assert "(F2 and 1 more) may be stale" in warning
    with pytest.raises(InputError, match=r"may be stale.*all 0"):
        value_policies(tmp_path / "zeros", [("=Z1", 0), ("=Z2", 0)])


def test_a_flat_curve_of_formulas_is_doubted_once_a_save_has_dropped_the_request():
    def warnings(data):
        return read_curve(rewritten(data, lambda xml: xml.replace(ASKS, b"")), "t", CurveOptions()).warnings

    (warning,) = warnings(book_of(["term", "rate"], [0.01] * 12))
    assert "stored result is 0.01 at every term" in warning
    assert warnings(book_of(["term", "rate"], [0.01] * 11 + [0.02])) == []
    assert warnings(xlsx({"Typed": [["term", "rate"], *([term, 0.01] for term in range(1, 13))]})) == []
