"""The form in which figures go back, and when two times are one."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from valuation.arrays import Floats

Figures = Any
"""A float where every argument is one number, and otherwise an array of their broadcast shape."""

SAME_TIME = 1e-9
"""Years within which two times are one: 0.1 + 0.2 and 0.3, say."""

ROUNDING = 1e-12
"""Years by which arithmetic may leave a time short of a birthday, or of another step."""


def figures(values: ArrayLike) -> Figures:
    array = np.asarray(values, dtype=float)
    return array if array.ndim else float(array)


def each(function: Callable[..., Any], *arguments: Any) -> NDArray[Any]:
    """An array of the objects that `function` returns for each element of the broadcast arguments."""
    arrays = np.broadcast_arrays(*arguments)
    results = np.empty(arrays[0].shape, dtype=object)
    for index in np.ndindex(results.shape):
        results[index] = function(*(array.item(index) for array in arrays))
    return results


def evaluate(function: Callable[[Any], ArrayLike], times: Floats, name: str) -> Floats:
    """A user's function at each time. It may be written for arrays or for one number."""
    try:
        values = np.broadcast_to(np.asarray(function(times), dtype=float), times.shape)
    except (TypeError, ValueError):
        values = np.vectorize(function, otypes=[float])(times)
    if not np.isfinite(values).all():
        raise ValueError(f"{name} is not finite at time {times[~np.isfinite(values)][0]:g}.")
    return values


def distinct_times(times: Floats) -> Floats:
    ordered = np.sort(times)
    return ordered[np.diff(ordered, prepend=-np.inf) > SAME_TIME]
