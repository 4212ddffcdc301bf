"""The figures and tables of the market value: its standard error, its stresses, and the tests of the paths."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pipelines.inputs.run import Run
from pipelines.jobs.value.findings import Findings
from pipelines.jobs.value.guarantees import BY_PRODUCT, PathTotals
from schemas.text import TEXT
from valuation.arrays import Floats
from valuation.guarantees.paths import martingale_gaps, standard_error
from valuation.guarantees.values import OF_SUM_ASSURED, OF_TIME_VALUE

_STANDARD_ERRORS, _NEGLIGIBLE_GAP = 4, 0.001
_WIDEST_GAP = 0.02
"""For a file's paths, whatever their standard error. No control variate corrects them."""


def describe_guarantees(run: Run, totals: PathTotals | None) -> Findings:
    """The totals `market_value` and `time_value` are not here: they are the sums of the policies' columns."""
    settings = run.settings.guarantees
    if not (settings and run.paths and totals):
        return Findings()
    products = pd.DataFrame(totals.by_product, columns=BY_PRODUCT).astype({"rows": int, "rows_on_paths": int})
    products.insert(0, "product", pd.array(list(run.products), dtype=TEXT))
    products["standard_error"] = standard_error(totals.spreads)
    value, spread = float(products["market_value"].sum()), totals.spreads.sum(axis=0)
    gaps, errors = martingale_gaps(run.paths.base, totals.months)
    summary = {
        "standard_error": float(standard_error(spread)),
        "simulations": run.paths.base.count,
        "seed": None if settings.path else settings.seed,
        "months": totals.months,
        "rows_on_paths": int(products["rows_on_paths"].sum()),
        "refined_rows": totals.refined,
        "imprecise_rows": totals.imprecise,
        "curve_error": float(np.abs(gaps[0]).max()),
        "martingale_error": float(np.abs(gaps[1]).max()),
        "stresses": {
            name: {
                "market_value": float(row[0]),
                "time_value": float(row[1]),
                "standard_error": float(standard_error(row[2:])),
                "change": float(row[0] - value),
                "change_standard_error": float(standard_error(row[2:] - spread)),
            }
            for name, row in zip(run.paths.stressed, totals.stresses, strict=True)
        },
    }
    tests = {"month": np.arange(totals.months + 1)}
    for index, name in enumerate(("curve", "martingale")):
        tests |= {f"{name}_error": gaps[index], f"{name}_standard_error": errors[index]}
    warnings = [*_failed_tests(gaps, errors, bool(settings.path)), *_imprecision(totals, bool(settings.path))]
    if products["rows"].any() and not products["rows_on_paths"].any():
        warnings.append("guarantees: no policy reads the market paths, so market_value is the reserve.")
    tables = {
        "guarantees.csv": products[products["rows"] > 0].reset_index(drop=True),
        "path_tests.csv": pd.DataFrame(tests),
    }
    return Findings(summary={"guarantees": summary}, tables=tables, warnings=warnings)


def _failed_tests(gaps: Floats, errors: Floats, is_file: bool) -> Iterator[str]:
    allowed = np.minimum(_STANDARD_ERRORS * errors + _NEGLIGIBLE_GAP, _WIDEST_GAP if is_file else np.inf)
    failures = (
        ("the paths do not reproduce the curve of [interest]", "discount factor", "the curve's"),
        ("the discounted fund fails the martingale test", "discounted fund", "its start"),
    )
    remedy = (
        "The market value has that error in it. Check that the scenarios are risk-neutral, on this curve, and enough."
        if is_file
        else "Raise simulations, or try another seed."
    )
    for gap, error, most, (failure, series, target) in zip(gaps, errors, allowed, failures, strict=True):
        if (fails := ~(np.abs(gap) <= most)).any():
            month = int(np.where(fails, np.abs(gap), 0).argmax())
            yield (
                f"guarantees: {failure}. At month {month} the mean {series} is {abs(gap[month]):.2%} "
                f"{'above' if gap[month] > 0 else 'below'} {target}, "
                f"with a standard error of {error[month]:.2%}. {remedy}"
            )


def _imprecision(totals: PathTotals, is_file: bool) -> Iterator[str]:
    if totals.imprecise:
        more_paths = "Set simulations to over 65,536." if totals.refined else "Raise simulations."
        yield (
            f"guarantees: for {totals.imprecise:,} row(s) the standard error is over {OF_TIME_VALUE:.0%} of the time "
            f"value, and over {OF_SUM_ASSURED:.2%} of the sum assured. The first is {totals.first_imprecise}. "
            + ("Give more scenarios." if is_file else more_paths)
        )
