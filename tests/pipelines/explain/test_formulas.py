"""A spreadsheet, given only the formulas, reaches the engine's figure in every cell."""

from datetime import date

import pytest

from pipelines.jobs.explain.workings import Workings
from pipelines.reports.document import Document, Section, Status
from pipelines.reports.workbook import workbook_bytes
from tests.random_policies import as_book, random_case
from tests.viewers import headlines_of, recalculated, sheets_of
from valuation.engine.trace import trace_policy

# Chosen for the variety of their formulas. Each workbook costs LibreOffice about a third of a second.
SEEDS = {
    "single": [1, 3],
    "annuity": [5, 7],
    "two_lives": [0, 1],
    "two_life_annuity": [7, 9, 10, 11, 14, 15, 24, 27],
    "decrements": [0, 5, 10],
    "bonuses": [1, 2, 4, 5, 9],
    "fund": [1, 2, 7, 22],
}


def test_every_cell_of_random_policies_recalculates_to_the_engines(tmp_path):
    paths, reserves = [], []
    for kind, seeds in SEEDS.items():
        for seed in seeds:
            basis, rows = random_case(kind, seed, size=1)
            trace = trace_policy(as_book(rows), basis, lambda times: 1.05**-times)
            workings = Workings(trace, date(2026, 12, 31), 0.05)
            sections = [Section("Workings", workings.tables())]
            document = Document("Policy", "", Status("complete", "", ""), workings.headlines(), [], sections)
            paths.append(tmp_path / f"{kind}-{seed}.xlsx")
            paths[-1].write_bytes(workbook_bytes(document))
            reserves.append(trace.values["reserve"])

    for path, reserve, sheets in zip(paths, reserves, recalculated(paths, tmp_path / "office"), strict=True):
        for name, stored in sheets_of(path).items():
            for number, (ours, theirs) in enumerate(zip(stored, sheets[name], strict=True), 1):
                close = [pytest.approx(x, rel=1e-10, abs=1e-9) if isinstance(x, float) else x for x in ours]
                assert theirs == close, f"{path.name}, {name}, row {number}"
        assert headlines_of(sheets)["Reserve"] == pytest.approx(reserve, abs=1e-8)
