"""Fit a law of mortality to a table, or to numbers of survivors."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats
from valuation.mortality.laws import Exponential, Gompertz, Makeham, MortalityLaw, Weibull
from valuation.mortality.table import MortalityTable

Law = TypeVar("Law", bound=MortalityLaw)


def fit_law(
    law: Callable[..., Law], table: MortalityTable, ages: ArrayLike, *, start: Sequence[float] | None = None
) -> Law:
    """The law of this class, such as `Makeham`, that is closest to the table's ultimate rates at `ages`.

    The fit is by least squares on the logarithm of each year's integrated force, so every age's relative
    error counts alike. A class of your own needs `start`: a first guess at its parameters, all above 0.
    """
    fitted = np.array(ages, dtype=float, ndmin=1)
    for age in fitted:
        if not table.first_age <= age <= table.last_age or age % 1:
            raise ValueError(
                f"The age {age:g} is not in {table.name}, which has whole ages from {table.first_age} to "
                f"{table.last_age}."
            )
    rates = table.ultimate[fitted.astype(int) - table.first_age]
    for age, rate in zip(fitted, rates, strict=True):
        if not 0 < rate < 1:
            raise ValueError(f"The rate at age {age:g} is {rate:g}. Fit to ages with rates between 0 and 1.")
    return _fit(law, fitted, np.ones(len(fitted)), -np.log1p(-rates), start)


def fit_law_to_survivors(
    law: Callable[..., Law], ages: ArrayLike, survivors: ArrayLike, *, start: Sequence[float] | None = None
) -> Law:
    """As `fit_law`, from the numbers alive, l(x), at increasing ages that may be any distance apart."""
    at, alive = np.array(ages, dtype=float, ndmin=1), np.array(survivors, dtype=float, ndmin=1)
    if at.shape != alive.shape or not ((np.diff(at) > 0).all() and (at >= 0).all()):
        raise ValueError("Give increasing ages from 0, and one number of survivors for each.")
    if not ((alive > 0).all() and (np.diff(alive) < 0).all()):
        raise ValueError("The numbers of survivors must fall from each age to the next, and stay above 0.")
    return _fit(law, at[:-1], np.diff(at), -np.diff(np.log(alive)), start)


def _fit(
    law: Callable[..., Law], ages: Floats, spans: Floats, hazards: Floats, start: Sequence[float] | None
) -> Law:
    from scipy.optimize import least_squares

    needed = {Exponential: 1, Gompertz: 2, Weibull: 2, Makeham: 3}.get(law) if start is None else len(start)  # type: ignore[call-overload]
    if needed is None:
        raise ValueError("Fit Exponential, Gompertz, Makeham or Weibull, or give start for another class.")
    if len(np.unique(ages)) < needed:
        raise ValueError(f"{needed} parameters need {needed} rates, and there are {len(np.unique(ages))}.")
    floors = np.array([0, -1] if law is Weibull else [0] * needed)
    guess = np.array(_first_guess(law, ages + spans / 2, hazards / spans) if start is None else start)
    if not (guess > floors).all():
        raise ValueError(f"start is {guess.tolist()}, and must be above {floors.tolist()}.")

    def build(logs: Floats) -> Law:
        return law(*(floors + np.exp(logs)).tolist())

    def errors(logs: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            return np.log(build(logs).integrated_force(ages, spans) / hazards)

    # Logarithms keep the parameters above their floors; the bounds keep them representable.
    found = least_squares(
        errors,
        np.log(guess - floors),
        "3-point",
        (-200, 200),
        xtol=1e-14,
        ftol=1e-14,
        gtol=1e-14,
        max_nfev=5000,
    )
    if not found.success:
        raise ValueError("The fit did not converge. Give start, or choose other ages.")
    return build(found.x)


def _first_guess(law: object, ages: Floats, forces: Floats) -> list[float]:
    if law is Exponential:
        return [forces.mean()]
    if law is Weibull:
        power, level = np.polyfit(np.log(ages), np.log(forces), 1)
        return [np.exp(level), max(power, -0.9)]
    constant = [forces.min() / 2] if law is Makeham else []
    slope, level = np.polyfit(ages, np.log(forces - sum(constant)), 1)
    return [*constant, np.exp(level), np.exp(slope)]
