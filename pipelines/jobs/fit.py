"""A fit of mortality: from deaths and exposures to a table, a scale and a trend that a run file can use."""

import json
import warnings
from collections.abc import Iterator
from datetime import UTC, datetime
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd

from pipelines.readers.deaths import DeathsReading, Span, read_deaths
from pipelines.readers.rates.choice import listing
from pipelines.runtime.publishing.files import csv_bytes, json_bytes
from pipelines.runtime.storage import Folder
from schemas.errors import InputError, blamed_on
from valuation.arrays import Floats, Integers
from valuation.mortality.trends import CLOSING_AGE, MortalityFit, fit_cbd, fit_lee_carter

MORTALITY_MODELS = {"lee_carter": fit_lee_carter, "cbd": fit_cbd}
_OTHER_NAMES = {"lc": "lee_carter", "cairns_blake_dowd": "cbd"}
_SHORT_HISTORY_YEARS = 20
_TREND_TOLERANCE = 0.005
"""Of a trend's formula, as a share of the largest loading."""
_MOST_PIECES = 44
"""So that a formula is within the length allowed."""


def mortality_model(name: str) -> str | None:
    """The model's own name, for any spelling of it."""
    plain = name.casefold().replace("-", "_")
    return plain if plain in MORTALITY_MODELS else _OTHER_NAMES.get(plain)


def fit_mortality(
    path: str | Path,
    model: str,
    *,
    out: str | Path | None = None,
    exposures: str | Path | None = None,
    sex: str | None = None,
    ages: Span | None = None,
    years: Span | None = None,
    sheet: str | None = None,
    overwrite: bool = False,
) -> MortalityFit:
    """What `makeham fit` does for "lee_carter" or "cbd". `ages` and `years` are (first, last).

    Nothing is written without `out`. Anything suspect is raised as a Python warning.
    """
    other = None if exposures is None else str(exposures)
    fit, data = fit_file(str(path), model, exposures=other, sex=sex, ages=ages, years=years, sheet=sheet)
    for warning in data.warnings:
        warnings.warn(warning, stacklevel=2)
    if out is not None:
        write_fit(fit, data, Path(out), overwrite=overwrite)
    return fit


def fit_file(
    path: str,
    model: str,
    *,
    exposures: str | None,
    sex: str | None,
    ages: Span | None,
    years: Span | None,
    sheet: str | None,
) -> tuple[MortalityFit, DeathsReading]:
    """The fit, and what was read, whose warnings then cover the fit too."""
    if (kind := mortality_model(model)) is None:
        raise InputError(f'"{model}" is not a model of mortality. They are: {listing(MORTALITY_MODELS)}.')
    data = read_deaths(path, exposures=exposures, sex=sex, ages=ages, years=years, sheet=sheet)
    with blamed_on(data.name):
        fit = MORTALITY_MODELS[kind](data.ages, data.years, data.deaths, data.exposures)
    data.warnings += _doubts(fit)
    return fit, data


def _doubts(fit: MortalityFit) -> Iterator[str]:
    if len(fit.years) < _SHORT_HISTORY_YEARS:
        yield f"{len(fit.years)} years of history give only a rough trend."
    if fit.model == "cbd" and fit.ages[0] < 40:
        yield f"cbd is a straight line in age, which does not hold from age {fit.ages[0]}. Choose ages from about 50."
    if fit.ages[-1] < 80:
        yield f"The ages fitted end at {fit.ages[-1]}, and the table's rates past that are only extrapolated."
    if len(rising := fit.ages[fit.loadings @ fit.drift > 1e-9]):
        yield f"The best estimate has mortality rising for ever at ages {listing(rising)}."
    steps = np.diff(fit.indices[0])
    earlier, latest = steps[:-3], steps[-3:]
    if len(earlier) >= 10 and (is_odd := abs(latest - earlier.mean()) > 4 * earlier.std() + 1e-6).any():
        yield (
            f"Mortality moved far more than usual in {listing(fit.years[-3:][is_odd])}. The table and the drift "
            "both rest on the last year: if it was exceptional, choose years that end earlier."
        )


def write_fit(fit: MortalityFit, data: DeathsReading, out: Path, *, overwrite: bool = False) -> str:
    """Write the fit's files into the folder `out`, and return the run file's sections."""
    from pipelines.reports.fit import NAMES, fit_report
    from pipelines.reports.page import page_bytes
    from pipelines.reports.workbook import workbook_bytes

    out = out.expanduser().resolve()
    source = f"{NAMES[fit.model]}, fitted to {data.name}: {'; '.join(data.notes)}."
    remarks = [source, *(f"Warning: {each}" for each in data.warnings), f"See {out / 'report.html'}"]
    comments = ("# " + "".join(char if char.isprintable() else " " for char in remark) for remark in remarks)
    sections = "\n".join([*comments, _sections(fit, data.sex, out)])
    document = fit_report(fit, source, data.warnings)
    files = {
        "fit.json": json_bytes(_summary(fit, data)),
        **{name: csv_bytes(table) for name, table in _tables(fit).items()},
        "sections.toml": sections.encode(),
        "report.html": page_bytes(document),
        "report.xlsx": workbook_bytes(document, datetime.now(UTC)),
    }
    is_a_fit = (out / "fit.json").exists()
    for name in (name for name in files if (out / name).exists() and not (overwrite and is_a_fit)):
        remedy = "Choose another folder" + ", or add --overwrite" * is_a_fit
        raise InputError(f"{out / name} already exists, and was left as it is. {remedy}.")
    try:
        for name, contents in files.items():
            Folder(str(out)).write(name, contents)
    except (FileExistsError, NotADirectoryError, PermissionError) as error:
        raise InputError(
            f"{out} can't be written to as a folder: {error.strerror}. Choose another."
        ) from None
    return sections


def _summary(fit: MortalityFit, data: DeathsReading) -> dict[str, object]:
    figures = ("model", "deviance", "log_likelihood", "parameters", "base_year", "trend_years")
    arrays = ("drift", "covariance", "ages", "years", "level", "loadings", "indices")
    return (
        {name: getattr(fit, name) for name in figures}
        | {"source": data.name, "sex": data.sex, "notes": data.notes, "warnings": data.warnings}
        | {name: getattr(fit, name).tolist() for name in arrays}
    )


def _tables(fit: MortalityFit) -> dict[str, pd.DataFrame]:
    basis = fit.basis()
    assert basis.improvement is not None
    rates, falls = basis.table.ultimate, basis.improvement.rates
    ages = fit.ages[0] + np.arange(len(rates))
    by_year = {str(fit.base_year + 1 + column): values for column, values in enumerate(falls.T)}
    cells = {
        "year": np.tile(fit.years, len(fit.ages)),
        "age": np.repeat(fit.ages, len(fit.years)),
        "deaths": fit.deaths.ravel(),
        "central_exposure": fit.exposures.ravel(),
        "fitted_deaths": fit.fitted_deaths.ravel(),
        "residual": fit.residuals.ravel(),
    }
    return {
        "table.csv": pd.DataFrame({"age": ages, "qx": rates}),
        "improvement.csv": pd.DataFrame({"age": ages[:-1]} | by_year),
        "residuals.csv": pd.DataFrame(cells),
    }


def _sections(fit: MortalityFit, sex: str | None, out: Path) -> str:
    """The paths are whole, so that the sections work in a run file anywhere."""
    table, scale = (
        json.dumps((out / name).as_posix(), ensure_ascii=False) for name in ("table.csv", "improvement.csv")
    )
    where = f'where = {{ sex = "{sex[0].upper()}" }}\n' if sex in ("female", "male") else ""
    ages = np.arange(fit.ages[0], CLOSING_AGE)
    walks = fit.trend(ages).T
    formulas = "".join(f'    "{_broken_line(ages, walk, np.abs(walks).max())}",\n' for walk in walks)
    return f"""
[[mortality.tables]]
{where}table = {table}
improvement = {{ scale = {scale}, base_year = {fit.base_year}, unit = "decimal" }}

[distribution.assumptions]
trend_years = {fit.trend_years}
mortality_trend = [
{formulas}]
"""


def _broken_line(ages: Integers, values: Floats, largest: float) -> str:
    """A formula of age, straight between a few of the values and level past either end."""
    knots = [0, len(ages) - 1]
    while len(knots) <= _MOST_PIECES:
        misses = np.abs(np.interp(ages, ages[knots], values[knots]) - values)
        if misses.max() <= _TREND_TOLERANCE * largest:
            break
        knots = sorted([*knots, int(misses.argmax())])
    formula = f"{values[0]:.4g}"
    for first, last in pairwise(knots):
        slope = (values[last] - values[first]) / (last - first)
        formula += f" {'-' if slope < 0 else '+'} {abs(slope):.4g} * min(max(age - {ages[first]}, 0), {last - first})"
    return formula
