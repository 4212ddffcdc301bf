"""How a policy's past payments can be summed up in a few numbers, and lose nothing that a variance needs.

A variance is the sum over pairs of months of Cov(X(s), X(t)) · E[v(s) v(t)]. So month t needs only one weighted sum
of the past. Under any model the weights for all later months lie close to a space of few dimensions: one for a
known curve or white noise, and under ten for a short rate. The kernel carries the past as that many *columns*.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.interest import InterestModel

KNOT_MONTHS = 12 * np.array([0, 1, 3, 6, 10, 15, 22, 30, 45, 70, 155])
LAGS = 13
_TOLERANCE = 1e-10


class Schedule(NamedTuple):
    """A column is added after each month. At the start of some, the columns are mixed down to fewer."""

    widths: Integers  # (month,): after any mixing
    mixes: Integers  # (month,): where its matrix, shaped (new, old), starts in `matrices`; or −1
    matrices: Floats


def hats(months: int) -> Floats:
    """Shaped (knot, month): each is 1 at its knot and 0 at the others, with straight lines between."""
    return np.array([np.interp(np.arange(months), KNOT_MONTHS, unit) for unit in np.eye(len(KNOT_MONTHS))])


class History:
    """For months 0 to `last`. The *shapes* are the expected discount factors times each of the `hats`.

    On a known curve there is just one shape: the curve.
    """

    def __init__(self, model: InterestModel, last: int) -> None:
        times = np.arange(last + 1) / 12
        self.discount = np.array(model.expected_discount(times), dtype=float)
        self.products = model.covariance(times) + np.outer(self.discount, self.discount)
        self.shapes = self.discount * (hats(last + 1) if model.is_random else np.ones((1, 1)))
        sizes, shapes = np.sqrt(np.diag(self.products)), len(self.shapes)
        # In these units no month counts for more than another, so that one tolerance suits them all.
        targets = np.hstack([self.shapes.T, self.products / sizes]) / sizes[:, None]
        weights, scales, rank = np.zeros((0, targets.shape[1])), np.zeros(0), 0
        widths, mixes, matrices, used, kept = [], [], [np.zeros(0)], 0, []
        for t in range(last + 1):
            mixes.append(-1)
            if len(weights) >= rank + max(2, rank // 2):
                weights[:, shapes : shapes + t] = 0
                left, values, _ = np.linalg.svd(np.transpose(np.linalg.qr(weights.T, mode="r")))
                rank = int((values > _TOLERANCE * values[0]).sum())
                matrices.append((left[:, :rank].T * scales).ravel())
                weights, scales = left[:, :rank].T @ weights, np.ones(rank)
                mixes[t], used = used, used + matrices[-1].size
            widths.append(len(weights))
            near = slice(t, min(t + LAGS, last + 1))
            kept.append(
                (
                    weights[:, :shapes] * scales[:, None],
                    weights[:, shapes:][:, near] * sizes[near] * scales[:, None],
                )
            )
            weights, scales = np.vstack([weights, targets[t]]), np.append(scales, sizes[t])
        self.schedule = Schedule(np.array(widths), np.array(mixes), np.concatenate(matrices))
        self.on_shapes = np.zeros((last + 1, max(widths), shapes))
        """(month, column, shape): what a column adds to the value of the past on that shape."""
        self.on_months = np.zeros((last + 1, LAGS, max(widths)))
        """(month, lag, column): what it adds to the past weighted by E[v(s) v(month + lag)]."""
        for t, (on_shapes, on_months) in enumerate(kept):
            self.on_shapes[t, : widths[t]], self.on_months[t, : on_months.shape[1], : widths[t]] = (
                on_shapes,
                on_months.T,
            )


@lru_cache(maxsize=2)
def _history(held: "_Held", last: int) -> History:
    return History(held.model, last)


class _Held(NamedTuple):
    model: InterestModel

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and other.model is self.model


def history_of(model: InterestModel, last: int) -> History:
    """The partitions of a book often reach equally far, and then share one."""
    return _history(_Held(model), last)
