import openpyxl
import pytest

from pipelines.reports.document import Chart, Column, Document, Section, Status
from pipelines.reports.workbook import workbook_bytes
from tests.viewers import sheets_of


def test_a_waterfalls_bars_span_each_step_even_across_zero(tmp_path):
    steps = Column("Amount", [10.0, 5.0, -20.0, -3.0, -8.0], "money")
    chart = Chart("waterfall", "Change", Column("Step", ["Opening", "a", "b", "c", "Closing"]), [steps])
    path = tmp_path / "report.xlsx"
    path.write_bytes(
        workbook_bytes(Document("T", "", Status("complete", "", ""), [], [], [Section("S", [chart])]))
    )

    spans = []
    for _, base, *pieces in sheets_of(path)["Chart data"][3:]:
        spans.append((base + sum(min(x, 0) for x in pieces), base + sum(max(x, 0) for x in pieces)))
    assert spans == [pytest.approx(span) for span in [(0, 10), (10, 15), (-5, 15), (-8, -5), (-8, 0)]]
    assert openpyxl.load_workbook(path)["Charts"]._charts[0].grouping == "stacked"
