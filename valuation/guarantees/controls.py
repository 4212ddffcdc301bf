"""Control variates: figures of each path whose true mean is 0, and which reveal most of the error in a policy's mean.

Beyond the kernel's hedges, they are:

- what the path's own discounting adds to the cash flows of the forward path;
- puts, at several strikes, on a lognormal likeness of the policy's last account. Its logarithm is the sum of the
  months' log returns, weighted by the account on the forward path, so the puts have Black's values.

Puts are bounded. Further controls that are not would move the error into rare paths, where the batches miss it.
"""

import numpy as np
from scipy.special import ndtr

from valuation.arrays import Floats, Integers
from valuation.compiled import kernel
from valuation.engine.on_paths import FIRST_ACCOUNT, ON_THE_BOOKS, OTHER_OUTGO, REGULAR_OUTGO
from valuation.guarantees.paths import Estimate, Lot, SimulatedPaths

_STRIKES = np.linspace(-2.5, 2.5, 11)
"""In standard deviations."""
_FEWEST_BEYOND = 20
"""A strike needs this many paths beyond it, to fit its slope."""
_HARDLY_ANY = 0.02
_VOLATILITIES = 1e-3, 3.0
"""Any gives sound controls. Outside these, rounding would spoil them."""
_RIDGE = 1e-8
"""Controls can be nil, or the same as each other, as in a policy's last months."""


class Controls:
    """For one product. Without `of_funds`, its accounts earn interest. `curve` is by month."""

    def __init__(self, paths: SimulatedPaths, curve: Floats, of_funds: bool) -> None:
        self._curve, self._of_funds, self._has_random_rates = curve, of_funds, paths.has_random_rates
        self._means, self._covariance = paths.law_of_log_returns(len(curve) - 1, of_funds)
        self._strikes = _STRIKES[paths.count * ndtr(-np.abs(_STRIKES)) >= _FEWEST_BEYOND, None]

    def take_up(self, records: Floats, ends: Integers) -> None:
        """Some policies: their `records` on the forward path, and the months in which their cover ends."""
        self._flows = [records[:, kind] * self._curve for kind in (REGULAR_OUTGO, OTHER_OUTGO)]
        chances = records[:, ON_THE_BOOKS, :-1]
        held = records[:, FIRST_ACCOUNT:, :-1].sum(axis=1) if records.shape[1] > FIRST_ACCOUNT else chances
        # Where hardly anyone lasts to the end, as in cover for life, the earlier claims are what matters.
        fades = ((chances > 0) & (chances < _HARDLY_ANY)).any(axis=1, keepdims=True)
        halfway = ((chances >= 0.5) * np.arange(1, len(self._curve))).max(axis=1, initial=0)
        ends = self._ends = np.where(np.ravel(fades), halfway, ends)
        with np.errstate(all="ignore"):
            weights = np.nan_to_num(held / np.where(fades, 1, chances), posinf=0, neginf=0)
            weights *= self._curve[:-1]
            sizes = np.sqrt(_row_products(_weighted_sums(weights, self._covariance), weights))[:, None]
            self._weights = np.nan_to_num(weights / sizes, posinf=0, neginf=0)
            # That of the account's logarithm, had all of it been there from the start.
            volatility = sizes / np.abs(weights).max(axis=1, keepdims=True, initial=0)
        self._volatility = np.clip(np.nan_to_num(volatility), *_VOLATILITIES)[:, None]
        self._centres = _row_products(self._weights, self._means[ends])
        # The strikes go where the paths lie, so that each has its share of them beyond it.
        shifts = _row_products(self._weights, self._means[0]) - self._centres
        strikes = self._strikes + shifts[:, None, None]
        self._levels = np.exp(self._volatility * strikes)
        in_the_money = np.exp(self._volatility**2 / 2) * ndtr(strikes - self._volatility)
        self._puts = self._levels * ndtr(strikes) - in_the_money

    def on(self, lot: Lot) -> list[Floats]:
        """Each is shaped (policy, control, path)."""
        relative = lot.relative_discount
        logs = (lot.discounted_fund if self._of_funds else 1) / relative
        np.log(logs, out=logs)
        normal = _weighted_sums(self._weights, np.diff(logs, axis=0)) - self._centres[:, None]
        # It is standard normal once each path is weighted by its discount to the policy's end.
        weights = (relative[self._ends] * self._weights.any(axis=1, keepdims=True))[:, None]
        options = self._levels - np.exp(self._volatility * normal[:, None])
        np.maximum(options, 0, out=options)
        options -= self._puts
        options *= weights
        discounting = (
            _weighted_sums(flows, relative - 1)[:, None] for flows in self._flows if self._has_random_rates
        )
        return [options, *discounting]


def moments_of(gains: Floats, controls: list[Floats], batches: int) -> Floats:
    """Each batch's sums of the products of 1, the gain and the controls, shaped (policy, batch, term, term).

    `gains` are shaped (policy, path), and each of the `controls` (policy, control, path).
    """
    terms = np.concatenate([np.ones_like(gains)[:, None], gains[:, None], *controls], axis=1)
    terms = terms.reshape(*terms.shape[:2], batches, -1).swapaxes(1, 2)
    return terms @ terms.swapaxes(2, 3)


def controlled_mean(moments: Floats) -> Estimate:
    """Each policy's mean gain, from `moments_of` all the batches.

    Each half of the batches is corrected by a regression on the other half, which leaves no bias.
    """
    others = np.stack([moments[:, 1::2].sum(axis=1), moments[:, ::2].sum(axis=1)], axis=1)
    sizes = np.sqrt(np.diagonal(others, axis1=2, axis2=3)[..., 2:])
    sizes[sizes == 0] = 1
    totals = others[..., 0, :].copy()
    others -= totals[..., None] * (totals / totals[..., :1])[..., None, :]
    between = others[..., 2:, 2:] / sizes[..., None] / sizes[..., None, :] + _RIDGE * np.eye(sizes.shape[-1])
    slopes = np.linalg.solve(between, (others[..., 2:, 1] / sizes)[..., None])[..., 0] / sizes
    slopes = slopes[:, np.arange(moments.shape[1]) % 2]
    return Estimate.of(moments[..., 0, 1] - (slopes * moments[..., 0, 2:]).sum(axis=-1), moments[0, :, 0, 0])


# These two add month by month, so that a policy's bits do not depend on how long the others in its partition last.


def _row_products(first: Floats, second: Floats) -> Floats:
    return np.cumsum(first * second, axis=1)[:, -1:].sum(axis=1)


def _weighted_sums(weights: Floats, series: Floats) -> Floats:
    """`weights @ series`."""
    sums = np.zeros((len(weights), series.shape[1]))
    _add_weighted(np.ascontiguousarray(weights), np.ascontiguousarray(series), sums)
    return sums


@kernel
def _add_weighted(weights: Floats, series: Floats, sums: Floats) -> None:
    for row in range(len(weights)):
        for month in range(len(series)):
            weight = weights[row, month]
            for column in range(series.shape[1] if weight else 0):
                sums[row, column] += weight * series[month, column]
