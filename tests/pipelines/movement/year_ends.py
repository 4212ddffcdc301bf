"""Two year ends of a small book, worked out from the textbook's recursions."""

import pandas as pd

from pipelines.jobs.job import Job
from pipelines.jobs.movement import MovementInputs, run_movement
from pipelines.runtime.workers import Workers
from tests.runs import standard_ultimate_rates, write_run

EXIT_COLUMNS = ["policy_id", "date", "cause", "count", "life"]


def analyse(folder, opening, closing, exits=(), more="", *, was=None, now=None, job=None):
    """`was` and `now` are options of `write_run` for one of the runs. With `exits` None there is no file."""
    first = write_run(folder / "was", _table(opening), **{"more": more, "date": "2025-12-31"} | (was or {}))
    second = write_run(folder / "now", _table(closing), **{"more": more} | (now or {}))
    if exits is not None:
        rows = [dict(zip(EXIT_COLUMNS, each, strict=False)) for each in exits]
        pd.DataFrame(rows, columns=EXIT_COLUMNS).to_csv(folder / "exits.csv", index=False)
    inputs = MovementInputs(first, second, None if exits is None else folder / "exits.csv")
    summary = run_movement(inputs, job or Job(Workers(1)), out=folder / "out", overwrite=True).summary
    assert abs(summary["steps"]["unexplained"]) < 1e-6
    for moves in summary["reconciliation"].values():
        assert abs(sum(moves.values()) - 2 * moves["closing"]) < 1e-6
    return summary


def _table(policies):
    return policies if isinstance(policies, str) else pd.DataFrame(policies)


def listing(folder, name):
    return pd.read_csv(folder / "out" / f"{name}.csv", dtype=str, keep_default_na=False)


def endowment_reserve(year, sum_assured=10_000, rate=0.05, factor=1.0, lapse=0.1, expense=0.0):
    """For ten years on a life aged 60, at a premium of 700. A lapse, at the year's end, gets nothing."""
    reserve = sum_assured
    for dies in standard_ultimate_rates(60, factor)[year:10][::-1]:
        reserve = (dies * sum_assured + (1 - dies) * (1 - lapse) * reserve) / (1 + rate) - 700 + expense
    return reserve
