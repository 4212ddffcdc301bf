"""What every interest model answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from valuation.arguments import checked
from valuation.arrays import Floats


class InterestModel(ABC):
    """The law of the discount factor v(t), the value now of 1 paid in t years.

    Times are years from 0, in any order and on any grid. A result that would overflow raises ValueError.
    """

    @property
    @abstractmethod
    def is_random(self) -> bool:
        """False where every path is the same."""

    def expected_discount(self, times: ArrayLike) -> Floats:
        """E[v(t)], in the shape of `times`."""
        return self.discount_moment(times, 1)

    @cached_property
    def _fixed(self) -> "InterestModel":
        return _Expected(self)

    def discount_moment(self, times: ArrayLike, order: float) -> Floats:
        """E[v(t)^order], in the shape of `times`."""
        flat = checked_times(times)
        return finite(lambda: self._discount_moment(flat, order), flat).reshape(np.shape(times))

    def covariance(self, times: ArrayLike) -> Floats:
        """Cov(v(s), v(t)), with a row and a column for each time."""
        flat = checked_times(times)
        if not (self.is_random and flat.any()):
            return np.zeros((len(flat), len(flat)))
        return finite(lambda: self._covariance(flat), flat)

    def second_moments(self, times: ArrayLike) -> Floats:
        """E[v(s)v(t)], with a row and a column for each time."""
        flat = checked_times(times)
        expected = self.expected_discount(flat)
        return finite(lambda: self.covariance(flat) + np.outer(expected, expected), flat)

    def sample(self, times: ArrayLike, paths: int, rng: np.random.Generator) -> Floats:
        """Discount factors drawn from their exact joint law: C-contiguous, (paths, len(times))."""
        flat = checked_times(times)
        if not (self.is_random and flat.any()):
            return np.tile(self.expected_discount(flat), (paths, 1))
        distinct, position = np.unique(flat, return_inverse=True)
        factors = finite(lambda: self._sample(distinct, paths, rng), flat)
        return np.ascontiguousarray(factors if np.array_equal(distinct, flat) else factors[:, position])

    def present_value_moment(self, times: ArrayLike, amounts: ArrayLike, order: int) -> float:
        """E[(Σ amounts[k]·v(times[k]))^order], exactly, for a whole order from 0."""
        if order < 0 or order != int(order):
            raise ValueError(f"The order of a moment is a whole number from 0, not {order}.")
        when, paid = merged_flows(times, amounts)
        if order <= 1 or not (self.is_random and when.any()):
            return float(finite(lambda: (self.expected_discount(when) @ paid) ** order, when))
        return float(finite(lambda: self._present_value_moment(when, paid, int(order)), when))

    @abstractmethod
    def _discount_moment(self, times: Floats, order: float) -> Floats: ...

    # The other three are called only for a random model, with a time above 0.

    def _covariance(self, times: Floats) -> Floats:
        raise NotImplementedError

    def _sample(self, times: Floats, paths: int, rng: np.random.Generator) -> Floats:
        """`times` increase strictly."""
        raise NotImplementedError

    def _present_value_moment(self, times: Floats, amounts: Floats, order: int) -> float:
        """`times` increase strictly, and `order` is at least 2."""
        raise NotImplementedError


class _Expected(InterestModel):
    def __init__(self, model: InterestModel) -> None:
        self._model = model

    @property
    def is_random(self) -> bool:
        return False

    def _discount_moment(self, times: Floats, order: float) -> Floats:
        return self._model.expected_discount(times) ** order


def at_expected_discount(model: InterestModel) -> InterestModel:
    """The known curve of the model's expected discount factors. It is the same object each time."""
    return model._fixed if model.is_random else model


def checked_times(times: ArrayLike) -> Floats:
    """`times` as one flat array."""
    flat = np.asarray(times, dtype=float).ravel()
    wrong = flat[~(np.isfinite(flat) & (flat >= 0))]
    if len(wrong):
        raise ValueError(f"Times are years from 0, so {wrong[0]:g} can't be one.")
    return flat


def merged_flows(times: ArrayLike, amounts: ArrayLike) -> tuple[Floats, Floats]:
    """The flows in time order, added up where they share a time, and without those of 0."""
    flat, paid = checked_times(times), checked_numbers(amounts, "amounts", allow_empty=True)
    if len(flat) != len(paid):
        raise ValueError(
            f"There are {len(flat)} times and {len(paid)} amounts: give one amount for each time."
        )
    distinct, position = np.unique(flat, return_inverse=True)
    totals = np.bincount(position, paid, len(distinct)).astype(float)
    return distinct[totals != 0], totals[totals != 0]


def checked_numbers(
    values: ArrayLike, name: str, *, allow_empty: bool = False, least: float = -np.inf
) -> Floats:
    """A number or a list as a new array of one dimension."""
    numbers = np.atleast_1d(checked(values, name, least=least))
    if numbers.ndim != 1 or not (len(numbers) or allow_empty):
        raise ValueError(f"{name} must be a number or a list of numbers.")
    return numbers


def checked_non_negative(values: ArrayLike, name: str) -> Floats:
    return checked_numbers(values, name, least=0)


def checked_weights(weights: ArrayLike, count: int, name: str = "weights") -> Floats:
    """`count` weights, scaled to add up to 1."""
    numbers = checked_non_negative(weights, name)
    if len(numbers) != count:
        raise ValueError(f"There are {len(numbers)} {name}, where {count} are needed.")
    if not numbers.any():
        raise ValueError(f"The {name} add up to 0: at least one must be positive.")
    numbers /= numbers.max()
    return numbers / numbers.sum()


def forces_of(rates: ArrayLike, name: str) -> Floats:
    """The forces of interest, ln(1 + rate), of annual effective rates."""
    numbers = checked_numbers(rates, name)
    if numbers.min() <= -1:
        raise ValueError(f"{name} must be above -100%, and {numbers.min():g} is not.")
    return np.log1p(numbers)


def finite(compute: Callable[[], Floats | float], times: Floats) -> Floats:
    """The result of `compute`, which is refused if it overflows."""
    with np.errstate(over="ignore", invalid="ignore"):
        result = np.asarray(compute())
        if not np.isfinite(result.sum()):
            raise ValueError(
                f"The interest model's moments overflow within {times.max(initial=0):.4g} years. "
                "Check that sigma and the rates are decimals, and that the model doesn't explode."
            )
    return result


def accumulate_yearly(forces: Floats, times: Floats) -> Floats:
    """The integral to each time of a force that is constant in each year, along the last axis.

    The last year's force goes on for ever.
    """
    year = np.minimum(times, forces.shape[-1] - 1).astype(np.int64)
    at_year_start = np.zeros_like(forces)
    np.cumsum(forces[..., :-1], axis=-1, out=at_year_start[..., 1:])
    accumulated = forces.take(year, axis=-1)
    accumulated *= times - year
    accumulated += at_year_start.take(year, axis=-1)
    return accumulated
