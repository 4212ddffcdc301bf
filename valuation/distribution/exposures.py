"""How far each policy's reserve moves with the assumptions, and a sample that stands for the whole book in that.

Every row is valued on a few *probes*, each about one standard deviation of an assumption. Rows are sampled in
proportion to their response, and weighted so that the sample has the whole book's response to every probe.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from valuation.arrays import Flags, Floats, Integers
from valuation.distribution.assumptions import DRAW, PROBE_SIZE, Assumptions, Probing
from valuation.distribution.shortlist import Names, Rows, uniform
from valuation.engine import Basis, Book
from valuation.engine.cells import Cells, gather_cells, horizon_months
from valuation.engine.values import Discount, Valuation, monthly_discount, policy_values, unit_values

MOST_ROWS = 8000
_LEAST_TO_CALIBRATE = 60
_WALK_AS_DRIFT = 0.05
"""Over 20 years, a walk goes about as far as a drift of this variance."""


def probe(book: Book, base: Valuation, basis: Basis, discount: Discount, given: Assumptions) -> Floats:
    """The change in each row's reserve, shaped (row, probe)."""
    factors = monthly_discount(discount, horizon_months(base.cells, basis))
    rounding = 1e-12 * np.abs(base.values[:-1]).sum(axis=0)

    def change(cells: list[Cells], varied: Basis) -> Floats:
        found = (
            policy_values(cells, (unit_values(part, varied, factors) for part in cells))[-1] - base.reserve
        )
        found[np.abs(found) < rounding] = 0.0  # or the sample would hang on the partitions
        return found

    def slope(draw: int) -> Floats:
        varied = replace(basis, variation=Probing(given))
        return change(gather_cells(book.replace(group=0, **{DRAW: draw}), varied), varied) / PROBE_SIZE

    # Fewer lapses can bring a policy to months that the best estimate never reaches.
    levels = {
        "mortality": given.mortality_level,
        "lapse": -given.lapse_level,
        "expenses": given.expense_level,
    }
    found = [
        change(base.cells, replace(basis, stress={name: math.exp(by)})) for name, by in levels.items() if by
    ]
    for walk in range(len(given.mortality_trend)):
        step, since_issue = slope(2 * walk), slope(2 * walk + 1)
        drift = since_issue + (1 - book.duration_months / 12) * step
        found += [step, drift * math.sqrt(given.drift_variance + _WALK_AS_DRIFT)]
    if chance := given.catastrophe_chance:
        found.append(slope(2 * len(given.mortality_trend)) * (chance + math.sqrt(chance * (1 - chance)) / 3))
    return np.column_stack(found)


def refuse_missing(is_sound: Flags, ids: Any) -> None:
    """`ids` need only have `take`."""
    for policy in ids.take(np.flatnonzero(~is_sound)[:1]):
        raise ValueError(
            f"on some draws, the value of policy {policy} overflows or needs a value that is missing. Check that the "
            "spreads are decimals, and give its product's rates for any months that only fewer lapses would reach."
        )


@dataclass(frozen=True)
class Weighted:
    """Rows, whose figures are their responses to the probes."""

    rows: Rows
    chances: Floats
    weights: Floats

    def explained(self, figures: Floats) -> Floats:
        """The mix of the probes that comes nearest to a figure of each row that stands for others."""
        scale = np.sqrt((1 - self.chances) / self.chances / np.linalg.norm(self.rows.figures, axis=1))
        return _least_squares(self.rows.figures * scale[:, None], figures * scale)

    def error_of_total(self, figures: Floats) -> float:
        """The standard error of the weighted sum of a figure of each row."""
        scale = np.sqrt(1 - self.chances) / self.chances
        known, figures = _by_sign(self.rows.figures) * scale[:, None], figures * scale
        if (self.chances < 1).sum() >= _LEAST_TO_CALIBRATE:
            figures = figures - known @ _least_squares(known, figures)
        return float(np.linalg.norm(figures))


@dataclass(frozen=True)
class Exposures:
    """Those of a book's parts add up to it."""

    totals: Floats
    """For each probe, the sum of the rises; and then likewise of the falls."""
    rows: Rows
    """Those of the highest priority, in order."""

    @classmethod
    def of(cls, book: Book, names: Names, responses: Floats) -> Self:
        rises = np.maximum(responses, 0).sum(axis=0)
        totals = np.concatenate([rises, responses.sum(axis=0) - rises])
        return cls(totals, names.rows(book, _foremost(responses, names.draws), responses))

    def __add__(self, other: Self) -> Self:
        both = self.rows + other.rows
        return type(self)(self.totals + other.totals, both.take(_foremost(both.figures, both.draws)))

    def sample(self, size: int) -> Weighted:
        """A priority sample (Duffield, Lund and Thorup, 2007), or all the rows if there are not many more."""
        count = len(self.rows.ids)
        if count <= min(1.5 * size, MOST_ROWS):
            return Weighted(self.rows, np.ones(count), np.ones(count))
        size, sizes = min(size, MOST_ROWS), np.linalg.norm(self.rows.figures, axis=1)
        rows, sizes, bar = (
            self.rows.take(slice(size)),
            sizes[:size],
            sizes[size] / uniform(self.rows.draws)[size],
        )
        chances, known = np.minimum(sizes / bar, 1), _by_sign(rows.figures)
        weights = 1 / chances
        if (chances < 1).sum() >= _LEAST_TO_CALIBRATE:
            freedom, scales = np.sqrt((1 - chances) / chances / sizes), np.abs(self.totals) + 1e-6 * bar
            lacking = (self.totals - weights @ known) / scales
            weights += (
                freedom * np.linalg.lstsq((known * freedom[:, None] / scales).T, lacking, rcond=1e-4)[0]
            )
        return Weighted(rows, chances, weights)


def _by_sign(responses: Floats) -> Floats:
    return np.hstack([np.maximum(responses, 0), np.minimum(responses, 0)])


def _least_squares(known: Floats, figures: Floats) -> Floats:
    scales = np.linalg.norm(known, axis=0)
    scales[scales == 0] = 1.0
    return np.linalg.lstsq(known / scales, figures, rcond=1e-6)[0] / scales


def _foremost(responses: Floats, draws: np.ndarray) -> Integers:
    priorities = np.sqrt(np.einsum("rp,rp->r", responses, responses)) / uniform(draws)
    rows = np.flatnonzero(priorities)
    if len(rows) > MOST_ROWS + 1:
        rows = rows[np.argpartition(-priorities[rows], MOST_ROWS)[: MOST_ROWS + 1]]
    return rows[np.argsort(-priorities[rows], kind="stable")]
