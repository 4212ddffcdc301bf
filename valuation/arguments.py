"""Checks of the numbers and choices that a caller gives."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from valuation.arrays import Floats


def checked(
    values: ArrayLike, name: str, *, least: float = -np.inf, above: float = -np.inf, most: float = np.inf
) -> Floats:
    """Finite numbers within the limits, in their own shape."""
    try:
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be a number or an array of numbers, not {values!r}.") from None
    for wrong, limit in (
        (~np.isfinite(numbers), "a finite number"),
        (numbers < least, f"at least {least:g}"),
        (numbers <= above, f"above {above:g}"),
        (numbers > most, f"at most {most:g}"),
    ):
        if wrong.any():
            raise ValueError(f"{name} is {numbers[wrong][0]:.10g}, and must be {limit}.")
    return numbers


def one_number(value: ArrayLike, name: str, **limits: float) -> float:
    number = checked(value, name, **limits)
    if number.ndim:
        raise ValueError(f"{name} must be one number, not {value!r}.")
    return float(number)


def checked_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} is {value!r}, and must be one of {', '.join(map(repr, choices))}.")
