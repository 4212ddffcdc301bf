"""`makeham fit`: an `[interest]` section estimated from a history of rates."""

from pathlib import PurePath
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationError

from pipelines.jobs.fit import MORTALITY_MODELS
from pipelines.readers.files import read_file
from pipelines.readers.history import RateHistory, read_rate_history
from pipelines.runtime.storage import redact
from schemas.errors import InputError, suggestion
from schemas.settings.interest import InterestSettings
from schemas.settings.sources import CurveOptions
from valuation.interest import fit_ar1, fit_normal, fit_ornstein_uhlenbeck

FITTED_MODELS = ("normal", "ar1", "ornstein_uhlenbeck")
_OTHER_NAMES = {"arima": "ar1", "ar(1)": "ar1", "ou": "ornstein_uhlenbeck", "vasicek": "ornstein_uhlenbeck"}
_SHORT_HISTORY_YEARS = 20


def fit_section(path: str, model: str, *, step_years: float | None = None, **options: Any) -> str:
    """The section as TOML, under comments that say how the file was read and what to doubt.

    `options` are a curve's keys, such as `column`, `sheet`, `unit` and `compounding`; None leaves one out.
    `step_years` is the time between rates, for a file that has no dates.
    """
    kind = model.casefold().replace("-", "_")
    kind = _OTHER_NAMES.get(kind, kind)
    if kind not in FITTED_MODELS:
        known = (*FITTED_MODELS, *MORTALITY_MODELS)
        hint = suggestion(model, known) or f" The models are: {', '.join(known)}."
        raise InputError(f'The model "{model}" can\'t be fitted.{hint}')
    name = redact(path)
    try:
        chosen = CurveOptions.model_validate(
            {key: value for key, value in options.items() if value is not None}
        )
        history = read_rate_history(read_file(path), name, chosen)
        if step_years is not None:
            history.notes.append(f"taken as {step_years:g} years apart, as asked")
            history.step_years = step_years
        keys = _fit(kind, history)
        # What is printed must be usable as it stands.
        TypeAdapter(InterestSettings).validate_python(keys)
    except InputError:
        raise
    except ValidationError as error:
        first = error.errors()[0]
        key = next(part for part in reversed(first["loc"] or ("options",)) if isinstance(part, str))
        raise InputError(f"{name}, {key}: {first['msg'].removeprefix('Value error, ')}") from error
    except ValueError as error:
        raise InputError(f"{name}: {error}") from error

    warnings = [f"Warning: {warning}" for warning in (*history.warnings, *_doubts(kind, history))]
    remarks = [f"Fitted to {PurePath(name).name}: {'; '.join(history.notes)}.", *warnings]
    comments = ["# " + "".join(char if char.isprintable() else " " for char in remark) for remark in remarks]
    return "\n".join(
        [*comments, "[interest]", *(f"{key} = {_toml(value)}" for key, value in keys.items()), ""]
    )


def _fit(kind: str, history: RateHistory) -> dict[str, Any]:
    if kind == "normal":
        normal = fit_normal(history.rates, history.step_years)
        return {"model": "normal", "mu": normal.mu.item(), "sigma": normal.sigma.item()}
    if kind == "ar1":
        ar1 = fit_ar1(history.rates, history.step_years)
        lists = {"ar": ar1.ar.tolist(), "history": ar1.history.tolist()}
        return {"model": "arima", "mean": ar1.mean, "sigma": ar1.sigma, **lists}
    fitted = fit_ornstein_uhlenbeck(history.rates, history.step_years)
    return {"model": kind} | {
        key: getattr(fitted, key) for key in ("mean", "initial", "mean_reversion", "sigma")
    }


def _doubts(kind: str, history: RateHistory) -> list[str]:
    doubts = []
    years = len(history.rates) * history.step_years
    if years < _SHORT_HISTORY_YEARS:
        doubts.append(f"{years:.3g} years of history give only rough estimates.")
    spread = history.rates - history.rates.mean()
    by_chance = 2 / np.sqrt(len(spread))
    if kind == "normal" and spread[1:] @ spread[:-1] > by_chance * (spread @ spread) and np.ptp(spread) > 0:
        doubts.append(
            "each rate stays near the one before. normal takes them as independent, and so understates "
            "the long-term risk: consider ar1 or ornstein_uhlenbeck."
        )
    return doubts


def _toml(value: str | float | list[float]) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    return f'"{value}"' if isinstance(value, str) else repr(float(f"{value:.8g}"))
