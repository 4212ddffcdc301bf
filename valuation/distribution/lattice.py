"""The law of a sum of independent losses, by convolution on a lattice. Every law here has mean 0.

A partial sum keeps a step that suits its own spread, so a jumbo does not blur the crowd. Steps are one unit times
a power of two, and a lattice stays on the sum of its terms' likeliest values: equal claims are then never blurred.
"""

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from valuation.arrays import Floats

_NEGLIGIBLE = 1e-13
"""The chance that is cut from each end of a partial sum."""
_STEPS_IN_OWN_SD = 64
_MOST_POINTS, _MOST_POINTS_TO_DOUBLE = 2**17, 2**13
_SHORT = 48
"""Up to this length a plain convolution is quicker than transforms."""


class Term(NamedTuple):
    """`copies` independent losses, each of which takes these values."""

    values: Floats
    chances: Floats
    likeliest: float
    copies: int


class Lattice(NamedTuple):
    origin: float
    step: float
    first: int
    """Its first point is so many steps from the origin."""
    chances: Floats
    variance: float
    """Before any blurring."""

    @property
    def values(self) -> Floats:
        return self.origin + self.step * np.arange(self.first, self.first + len(self.chances))


class Grain(NamedTuple):
    """How finely a sum is held: the bounds on the step of a part of it that is not to be doubled."""

    unit: float
    finest: float
    coarsest: float
    roughness: int = 1
    """A factor on every step."""

    def step(self, variance: float, span: float, doublings: int) -> float:
        shrink = 2 ** (-doublings / 2)
        wanted = min(
            max(math.sqrt(variance) / _STEPS_IN_OWN_SD, self.finest * shrink), self.coarsest * shrink
        )
        wanted = max(wanted, span / (_MOST_POINTS_TO_DOUBLE if doublings else _MOST_POINTS))
        # The offset keeps round ratios from hanging on the last bit.
        return self.unit * self.roughness * 2.0 ** math.floor(math.log2(wanted / self.unit) + 0.0123)


def sum_of(terms: Sequence[Term], grain: Grain, start: Lattice | None = None) -> Lattice:
    """With any `start`. Copies are taken bit by bit: double what there is, and add the terms that have the next."""
    bits = [term.copies.bit_length() for term in terms]
    single = [_laid_out(term, grain, bit - 1) for term, bit in zip(terms, bits, strict=True)]
    parts: list[Lattice] = []
    for bit in reversed(range(max(bits, default=1))):
        parts = parts * 2 + [law for law, term in zip(single, terms, strict=True) if term.copies >> bit & 1]
        parts += [start] if start and not bit else []
        # The narrowest go first, while they are short.
        waiting = [(float(np.float32(law.variance)), number, law) for number, law in enumerate(parts)]
        heapq.heapify(waiting)
        while len(waiting) > 1:
            (_, _, first), (_, number, second) = heapq.heappop(waiting), heapq.heappop(waiting)
            both = _added(first, second, grain, bit)
            heapq.heappush(waiting, (float(np.float32(both.variance)), number, both))
        parts = [law for _, _, law in waiting]
    return parts[0] if parts else Lattice(0.0, 0.0, 0, np.ones(1), 0.0)


def _laid_out(term: Term, grain: Grain, doublings: int) -> Lattice:
    variance = float(term.chances @ term.values**2)
    step = grain.step(variance, float(np.ptp(term.values)), doublings)
    return Lattice(
        term.likeliest, step, *_split((term.values - term.likeliest) / step, term.chances), variance
    )


def _split(places: Floats, chances: Floats) -> tuple[int, Floats]:
    """Share each chance between the whole numbers on either side of its place, keeping the mean."""
    below = np.floor(places + 1e-9)
    first, upper = int(below.min()), chances * np.maximum(places - below, 0)
    points = (below - first).astype(np.int64)
    found = np.append(np.bincount(points, chances - upper), 0.0)
    found[1:] += np.bincount(points, upper)
    return first, found


def _on_step(law: Lattice, step: float) -> tuple[int, Floats]:
    if law.step == step:
        return law.first, law.chances
    return _split(
        np.arange(law.first, law.first + len(law.chances), dtype=float) * (law.step / step), law.chances
    )


def _added(first: Lattice, second: Lattice, grain: Grain, doublings: int) -> Lattice:
    variance = first.variance + second.variance
    span = max(law.step * len(law.chances) for law in (first, second))
    step = max(first.step, second.step, grain.step(variance, span, doublings))
    (low, left), (other_low, right) = _on_step(first, step), _on_step(second, step)
    length = len(left) + len(right) - 1
    if min(len(left), len(right)) <= _SHORT:
        chances = np.convolve(left, right)
    else:
        size = min(factor << (-(-length // factor) - 1).bit_length() for factor in (4, 5, 6))
        chances = np.fft.irfft(np.fft.rfft(left, size) * np.fft.rfft(right, size), size)[:length]
        chances[chances < 1e-16] = 0.0
    start, stop = (int(np.searchsorted(np.cumsum(each), _NEGLIGIBLE)) for each in (chances, chances[::-1]))
    chances, low = chances[start : length - stop], low + other_low + start
    chances /= chances.sum()
    # This is the sum of the two origins, but for what was cut off.
    origin = -step * (low + float(chances @ np.arange(len(chances))))
    return Lattice(origin, step, low, chances, variance)
