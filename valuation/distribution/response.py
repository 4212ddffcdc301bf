"""How a book's expected flows, and its insurance variance, respond to uncertain assumptions.

A sample of its rows is projected on each of the design's draws, side by side in the engine's lanes.
"""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.distribution.assumptions import DRAW
from valuation.distribution.design import BEST_ESTIMATE, CENTRE, FIRST_TRIAL, Design
from valuation.distribution.exposures import MOST_ROWS, Exposures, Weighted, refuse_missing
from valuation.distribution.polynomials import Polynomials
from valuation.distribution.shortlist import Rows, Sample
from valuation.distribution.work import Work, pieces_of
from valuation.engine import Basis, Book, value_book
from valuation.engine.history import History
from valuation.engine.spread import own_variances
from valuation.engine.values import Discount
from valuation.lanes import LANES

_FIRST_SAMPLE = 800
_SAMPLING_TOLERANCE = 0.005
"""Of the standard deviation at expected discount factors."""
_DRAWS_FOR_VARIANCE = 2 * LANES
VARIANCE_SAMPLE = 256


@dataclass(frozen=True)
class Response:
    """Values are at the expected discount factors."""

    design: Design
    polynomials: Polynomials
    shift: Floats  # (month,): the expected net outgo, less that on the best estimate
    flows: Floats  # (term, month)
    values: Floats  # (term,)
    sample: Weighted
    covariances: Floats  # (row,): of its expected loss with the book's
    misfit: float
    """The typical miss of the polynomials."""

    @classmethod
    def of(
        cls,
        exposures: Exposures,
        design: Design,
        basis: Basis,
        discount: Discount,
        months: int,
        insurance_variance: float,
        work: Work,
    ) -> Self:
        """The sample grows until it settles the spread, as it must where assurances and annuities nearly cancel."""
        size = _FIRST_SAMPLE
        while True:
            sample = exposures.sample(size)
            flows, reserves = _project(sample.rows, sample.weights, design, basis, discount, months, work)
            slopes = design.slopes @ (reserves[design.nudges] - reserves[CENTRE])
            polynomials = Polynomials(design, slopes, sample.weights)
            means, by_month, _ = polynomials.fit(flows)
            by_row, (_, total, misfit) = (
                polynomials.fit(reserves)[1],
                polynomials.fit(reserves @ sample.weights[:, None]),
            )
            values, shift = total[:, 0], means - flows[BEST_ESTIMATE]
            found = cls(
                design, polynomials, shift, by_month, values, sample, values @ by_row, float(misfit[0])
            )
            if size >= MOST_ROWS or found.sampling_error <= _SAMPLING_TOLERANCE * (
                values @ values + insurance_variance
            ):
                return found
            size *= 4

    def of_lives(
        self, rows: Rows, lives: Floats, basis: Basis, discount: Discount, work: Work
    ) -> tuple[float, Floats]:
        """The mean value of so many `lives` of each row, and its coefficient on each term."""
        chosen, months = np.flatnonzero(lives), len(self.shift)
        shares = lives[chosen] / rows.book.column("count")[chosen]
        reserves = _project(rows.take(chosen), shares, self.design, basis, discount, months, work)[1]
        mean, coefficients, _ = self.polynomials.fit(reserves @ shares[:, None])
        return float(mean[0]), coefficients[:, 0]

    @property
    def sampling_error(self) -> float:
        """Half the standard error of the variance."""
        return self.sample.error_of_total(self.covariances)

    @property
    def direction(self) -> Floats:
        """Among the normal coordinates: the unit vector along which the loss rises fastest, or else nil."""
        slopes = self.values[: self.design.normals]
        return slopes / (np.linalg.norm(slopes) or 1.0)

    def scores(self, coordinates: Floats) -> Floats:
        """The first-order term of the loss in some draws, in its own standard deviations."""
        slopes = self.values[: coordinates.shape[1]]
        return coordinates @ slopes / (np.linalg.norm(slopes) or 1.0)

    def error(self, variance: float) -> float:
        """That of a point in the tail of a loss with this variance."""
        share = math.sqrt(self.values @ self.values / variance) if variance > 0 else 0.0
        return math.hypot(
            2.6 * self.sampling_error / math.sqrt(variance or 1.0), self.misfit * min(share, 1.0)
        )


def _on_each_draw(book: Book, draws: int) -> Book:
    """Each row so many times, on the first draws in turn."""
    repeated = book.take(np.repeat(np.arange(len(book)), draws))
    return repeated.replace(**{DRAW: np.tile(np.arange(draws), len(book))})


def _project(
    sample: Rows, weights: Floats, design: Design, basis: Basis, discount: Discount, months: int, work: Work
) -> tuple[Floats, Floats]:
    """The weighted net outgo, shaped (draw, month); and each row's own reserve, shaped (draw, row)."""
    book, draws, basis = sample.book, design.nudges.stop, replace(basis, variation=design.variation)
    weights = np.where(weights == 0, 1e-12, weights)

    def project(rows: Integers) -> tuple[Floats, Floats]:
        part = _on_each_draw(book.take(rows).replace(count=book.column("count")[rows] * weights[rows]), draws)
        found = value_book(part.replace(group=part[DRAW]), basis, discount, by_month=True)
        return found.group_outgo, found.reserve.reshape(len(rows), draws).T / weights[rows]

    flows, reserves, pieces = np.zeros((draws, months)), np.zeros((draws, len(book))), pieces_of(book, 256)
    for rows, (outgo, own) in zip(pieces, work.map("vary the assumptions", project, pieces), strict=True):
        flows[:, : outgo.shape[1]] += outgo
        reserves[:, rows] = own
    refuse_missing(np.isfinite(reserves.sum(axis=0)), sample.ids)
    return flows, reserves


@dataclass(frozen=True)
class Dispersion:
    """E[Var(L | interest, assumptions)] given the assumptions, for one of each row's policies."""

    sample: Sample
    centres: Floats  # (row,): at the design's centre
    means: Floats  # (row,)
    coefficients: Floats  # (term, row)

    @classmethod
    def of(cls, sample: Sample, response: Response, basis: Basis, history: History, work: Work) -> Self:
        book, basis = sample.rows.book, replace(basis, variation=response.design.variation)

        def measure(rows: Integers) -> Floats:
            return own_variances(_on_each_draw(book.take(rows), _DRAWS_FOR_VARIANCE), basis, history)

        variances, pieces = np.zeros((_DRAWS_FOR_VARIANCE, len(book))), pieces_of(book, 256)
        for rows, own in zip(pieces, work.map("vary the policies' risk", measure, pieces), strict=True):
            variances[:, rows] = own.reshape(len(rows), -1).T
        refuse_missing(np.isfinite(variances.sum(axis=0)), sample.rows.ids)
        means, coefficients, _ = response.polynomials.fit_trials(variances[FIRST_TRIAL:])
        return cls(sample, variances[CENTRE], np.maximum(means, 0), coefficients)

    def ratio(self, figures: Floats, copies: Floats | None = None) -> Floats:
        """The sum of figures shaped (..., row), over that of the variances on the best estimate; or else 1."""
        copies = self.sample.copies if copies is None else copies
        total = copies @ self.sample.variances
        return (
            figures @ copies / total if total > 0 else np.full(figures.shape[:-1], float(figures.ndim == 1))
        )
