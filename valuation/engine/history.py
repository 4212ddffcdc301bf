"""How a policy's past payments can be summed up in a few numbers, and lose nothing that a variance needs.

A variance is the sum over pairs of months of Cov(X(s), X(t)) · E[v(s) v(t)]. So month t needs only one weighted sum
of the past. Under any model the weights for all later months lie close to a space of few dimensions: one for a
known curve or white noise, and about four for a short rate. The kernel carries the past as that many *columns*.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.interest import InterestModel
from valuation.lanes import LANES, new_rows

LAGS = 13
STRIDE = 24
"""Months. The other lanes of a stride hold its columns."""
_TOLERANCE = 1e-12
_SPARE_COLUMNS = 3


class History(NamedTuple):
    """A column is added after each month. At the start of some, the columns are mixed down to fewer."""

    discount: Floats  # (month,): E[v]
    products: Floats  # (lag, month + LAGS): E[v(month) v(month + lag)], and 0 past the last month
    widths: Integers  # (month,): after any mixing
    mixes: Integers  # (month,): where its matrix, shaped (new, old), starts in `matrices`; or −1
    matrices: Floats
    on_months: Floats  # (lag, month, column): what it adds to the past weighted by E[v(s) v(month + lag)]
    # The same for many months at a time; none where that would take too many columns.
    strides: Floats  # (stride, a month's amount or an old column, a month's weighted past or a new column)
    ranks: Integers  # (stride,): how many old columns it has


@lru_cache(maxsize=4)
def _history(held: "_Held", months: int) -> History:
    times = np.arange(months) / 12
    products = held.model.second_moments(times)
    sizes = np.sqrt(np.diag(products))
    weights, scales, rank = np.zeros((0, months)), np.zeros(0), 0
    mixes, matrices, used, kept = np.full(months, -1), [np.zeros(0)], 0, []
    for t in range(months):
        if len(weights) >= rank + max(_SPARE_COLUMNS, rank // 2):
            rank = len(mix := _fewest_columns(weights))
            matrices.append((mix * scales).ravel())
            weights, scales = mix @ weights, np.ones(rank)
            mixes[t], used = used, used + matrices[-1].size
        kept.append(weights[:, :LAGS].T * sizes[t : t + LAGS, None] * scales)
        # In these units no month counts for more than another, so that one tolerance suits them all.
        weights = np.vstack([weights[:, 1:], products[t, t + 1 :] / sizes[t + 1 :] / sizes[t]])
        scales = np.append(scales, sizes[t])
    widths = np.array([each.shape[1] for each in kept])
    near, on_months = np.zeros((LAGS, months + LAGS)), np.zeros((LAGS, months, widths.max()))
    for lag in range(min(LAGS, months)):
        near[lag, : months - lag] = products.diagonal(lag)
    for t, each in enumerate(kept):
        on_months[: len(each), t, : widths[t]] = each
    discount = np.array(held.model.expected_discount(times), dtype=float)
    return History(
        discount, near, widths, mixes, np.concatenate(matrices), on_months, *_strides(products, sizes)
    )


def _fewest_columns(weights: Floats) -> Floats:
    """The mix, shaped (new, old), that keeps all of weights shaped (old, later month)."""
    left, values, _ = np.linalg.svd(np.transpose(np.linalg.qr(weights.T, mode="r")))
    return left[:, : (values > _TOLERANCE * values[0]).sum()].T


def _strides(products: Floats, sizes: Floats) -> tuple[Floats, Integers]:
    """Here a month's weighted past has half of the month itself."""
    weights, firsts = np.zeros((0, len(sizes))), range(0, len(sizes), STRIDE)
    strides, ranks = new_rows(len(firsts), LANES), np.zeros(len(firsts), dtype=np.int64)
    for index, (matrix, t) in enumerate(zip(strides, firsts, strict=True)):
        now, later, old = slice(t, t + STRIDE), slice(t + STRIDE, None), len(weights)
        within, ranks[index] = products[now, now], old
        matrix[: len(within), : len(within)] = np.triu(within) - np.diag(within.diagonal()) / 2
        matrix[STRIDE : STRIDE + old, : len(within)] = weights[:, :STRIDE] * sizes[now]
        if len(sizes[later]):
            weights = np.vstack([products[now, later] / sizes[later] / sizes[now, None], weights[:, STRIDE:]])
            mix = _fewest_columns(weights)
            if STRIDE + len(mix) > LANES:
                return strides[:0], ranks[:0]
            matrix[: STRIDE + old, STRIDE : STRIDE + len(mix)] = (mix * np.append(sizes[now], np.ones(old))).T
            weights = mix @ weights
    return strides, ranks


class _Held(NamedTuple):
    model: InterestModel

    def __hash__(self) -> int:
        return id(self.model)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and other.model is self.model


def history_of(model: InterestModel, last: int) -> History:
    """For months 0 to `last`. The partitions of a book often reach equally far, and then share one."""
    return _history(_Held(model), last + 1)
