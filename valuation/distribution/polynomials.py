"""A figure as a smooth function of the assumptions: linear in every coordinate, and a polynomial in a few *indices*.

The terms have mean 0 and variance 1 and are uncorrelated, so variances and covariances are sums of coefficients.
"""

import math
from itertools import combinations_with_replacement

import numpy as np

from valuation.arrays import Floats
from valuation.distribution.design import CENTRE, Design

_MORTALITY_INDICES = 4
TOGETHER = "interactions"


class Polynomials:
    def __init__(self, design: Design, slopes: Floats, weights: Floats) -> None:
        """`slopes` are some policies', shaped (coordinate, row). Indices follow their sum, then their spread."""
        self._design, total = design, slopes @ weights
        directions, names = [], []
        for source in dict.fromkeys(design.sources.tolist()):
            own = design.sources == source
            spread = slopes[own] * np.sqrt(np.abs(weights) / (np.linalg.norm(slopes[own], axis=0) + 1e-300))
            for axis in _axes(total[own], spread, _MORTALITY_INDICES if source == "mortality" else 1):
                directions.append(np.zeros(len(total)))
                directions[-1][own] = axis
                names.append(source)
        self._directions = np.reshape(directions, (len(names), len(total)))
        normal = [index for index, name in enumerate(names) if name in ("mortality", "lapses")]
        others = [index for index in range(len(names)) if index not in normal]
        lapses = [index for index in normal if names[index] == "lapses"]
        leading, main = sorted({*normal[:2], *lapses}), sorted({*normal[:1], *lapses})
        pairs = combinations_with_replacement(range(len(names)), 2)
        self._expenses = [index for index in others if names[index] == "expenses"]
        self._products: list[tuple[int, ...]] = [
            *((index, index) for index in normal + self._expenses),
            *(pair for pair in pairs if pair[0] != pair[1]),
            *combinations_with_replacement(leading, 3),
            *((index, index, other) for index in main for other in others),
            *((index,) * 4 for index in main),
        ]
        self._squares = len(normal + self._expenses)
        mixed = [{names[index] for index in each} for each in self._products]
        self.sources = np.array(
            [*design.sources, *(each.pop() if len(each) == 1 else TOGETHER for each in mixed)]
        )
        """Of each term."""

    def terms(self, coordinates: Floats) -> Floats:
        """(draw, term). The first are the coordinates themselves."""
        scores = self._directions @ coordinates.T
        hermite = [np.ones_like(scores), scores]
        for degree in range(1, 4):
            hermite.append((scores * hermite[-1] - math.sqrt(degree) * hermite[-2]) / math.sqrt(degree + 1))
        hermite[2][self._expenses] = self._design.expense_square(scores[self._expenses])
        products = [
            math.prod(hermite[each.count(index)][index] for index in set(each)) for each in self._products
        ]
        return np.column_stack([coordinates, *products])

    def fit(self, figures: Floats) -> tuple[Floats, Floats, Floats]:
        """From (draw, figure): each figure's mean; its (term, figure); and the root mean square of its misses."""
        design = self._design
        slopes = design.slopes @ (figures[design.nudges] - figures[CENTRE])
        left = figures[design.trials] - figures[CENTRE] - design.coordinates @ slopes
        means, coefficients, misses = self.fit_trials(left, len(self._products))
        coefficients[: len(slopes)] += slopes
        return figures[CENTRE] + means, coefficients, misses

    def fit_trials(self, figures: Floats, products: int | None = None) -> tuple[Floats, Floats, Floats]:
        """As `fit`, from the first trials alone, in the indices and so many products: by default, their squares."""
        coordinates, indices = self._design.coordinates[: len(figures)], len(self._directions)
        count, products = coordinates.shape[1], self._squares if products is None else products
        higher = self.terms(coordinates)[:, count : count + products]
        known = np.column_stack([np.ones(len(figures)), coordinates @ self._directions.T, higher])
        found = np.linalg.pinv(known) @ figures
        coefficients = np.zeros((len(self.sources), figures.shape[1]))
        coefficients[:count] = self._directions.T @ found[1 : 1 + indices]
        coefficients[count : count + products] = found[1 + indices :]
        misses = np.linalg.norm(figures - known @ found, axis=0) / math.sqrt(len(known) - known.shape[1])
        return found[0], coefficients, misses


def _axes(first: Floats, spread: Floats, most: int) -> list[Floats]:
    """Unit vectors at right angles: along `first`, and then those along which `spread`'s columns differ most."""
    if len(first) == 1:
        return [np.ones(1)]
    found = [first / np.linalg.norm(first)] if first.any() else []
    left = spread - np.outer(found[0], found[0] @ spread) if found else spread
    sizes, vectors = np.linalg.eigh(left @ left.T)
    found += [*vectors.T[sizes > 1e-6 * np.sum(spread**2)][::-1]]
    return found[:most]
