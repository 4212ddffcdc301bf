"""The law of a book's loss at its expected discount factors, from the law of each policy of a sample."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from valuation.arrays import Floats, Integers
from valuation.distribution.approximation import Approximation
from valuation.distribution.assumptions import DRAW
from valuation.distribution.design import CENTRE
from valuation.distribution.empirical import Empirical
from valuation.distribution.lattice import Grain, Lattice, Term, sum_of
from valuation.distribution.shortlist import LARGEST_SAMPLE, Sample, Sampler, rounded
from valuation.distribution.work import Work, pieces_of
from valuation.engine import Basis
from valuation.engine.loss_laws import Atoms, policy_laws
from valuation.engine.outcomes import Cumulants
from valuation.engine.values import Discount

_SMALLEST_SAMPLE, _SAMPLE, _SAMPLE_FOR_EXACT_LAW = 128, 1024, 2048
_SAMPLING_TOLERANCE = 0.002
"""Of a tail figure's excess over the mean."""
_STEPS_IN_SD, _POLICY_STEPS_IN_SD = 2048, 128
_REWEIGHTINGS = 8


class _Care(NamedTuple):
    alone: int
    """So many rows are each a term of the sum. The others are pooled with those of like variance and range."""
    pools_in_a_doubling: int
    roughness: int


_FINE, _ROUGH = _Care(128, 2, 1), _Care(32, 1, 8)


@dataclass(frozen=True)
class KnownCurve:
    """`cumulants` and `laws` are of one of each row's policies."""

    sample: Sample
    cumulants: Cumulants
    laws: list[Atoms]

    def law(self, mean: float, taken: Floats | None = None) -> Approximation:
        """Of the whole book, or without `taken` of each row's policies; moved to this mean."""
        fine, *rough = self._whole if taken is None or not taken.any() else self._lattices(taken)
        left = self.sample.copies > (0 if taken is None else taken)
        steps = [law.step / 4 for law, is_left in zip(self.laws, left, strict=True) if is_left]
        # Rows too small to be chosen can leave a little of the variance with nothing to stand for it.
        covered = float(self.sample.copies @ self.sample.variances)
        uncovered = abs(1 - covered / self.sample.variance) if self.sample.variance else 0.0
        law, *others = (Empirical(mean + each.values, each.chances) for each in (fine, *rough))
        law.mean = mean
        return Approximation(law, others, max([fine.step, *steps]), uncovered / 2)

    @cached_property
    def _whole(self) -> list[Lattice]:
        return self._lattices(np.zeros(len(self.laws)))

    def _lattices(self, taken: Floats) -> list[Lattice]:
        """The fine one, and then the rough."""
        sample, variances = self.sample, self.cumulants.variance
        copies, is_drawn = (sample.copies - taken) * [law.step > 0 for law in self.laws], sample.chances < 1
        if not (copies > 1e-9).any():
            return [Lattice(0.0, 0.0, 0, np.ones(1), 0.0)]
        order = np.argsort(-rounded(variances), kind="stable")
        unit, sd = self.laws[order[copies[order] > 0][0]].step, math.sqrt(copies @ variances)

        def add_up(copies: Floats, care: _Care, start: Lattice | None = None) -> Lattice:
            grain = Grain(unit, math.sqrt(sample.crowd) / _STEPS_IN_SD, sd / _STEPS_IN_SD, care.roughness)
            return sum_of(self._terms(order[copies[order] > 1e-9], copies, care), grain, start)

        found = [add_up(copies, _FINE), listed := add_up(copies * ~is_drawn, _ROUGH)]
        if is_drawn.any():
            signs = np.random.default_rng(0).choice([-1, 1], (_REWEIGHTINGS, len(copies)))
            weightings = (sample.reweighted(1 + each * np.sqrt(1 - sample.chances)) for each in signs)
            start = listed if listed.step else None
            found[1:] = (add_up(each * (is_drawn & (copies > 0)), _ROUGH, start) for each in weightings)
        return found

    def _terms(self, rows: Integers, copies: Floats, care: _Care) -> list[Term]:
        """Each copy in a pool is any one of its policies, at random. That keeps the variance and the skewness."""
        pools: dict[Any, list[int]] = defaultdict(list)
        for rank, row in enumerate(rows.tolist()):
            values = self.laws[row].values
            sizes = self.cumulants.variance[row], math.sqrt(values[-1] - values[0])
            likeness = tuple(math.floor(care.pools_in_a_doubling * math.log2(size) + 0.123) for size in sizes)
            pools[row if rank < care.alone and self.sample.chances[row] == 1 else likeness].append(row)
        terms = []
        for pool in pools.values():
            total = float(copies[pool].sum())
            whole, first = max(math.ceil(total * (1 - 1e-9)), 1), self.laws[pool[0]]
            values = [self.laws[row].values for row in pool]
            chances = [self.laws[row].chances * (copies[row] / whole) for row in pool]
            if total < whole * (1 - 1e-9):  # a part of a policy is one that may not be there
                values, chances = [*values, np.zeros(1)], [*chances, np.array([1 - total / whole])]
            likeliest = float(first.values[rounded(first.chances).argmax()])
            terms.append(Term(np.concatenate(values), np.concatenate(chances), likeliest, whole))
        return terms


def on_known_curve(
    sampler: Sampler, basis: Basis, discount: Discount, shared: float, work: Work
) -> KnownCurve:
    """The sample grows until it settles the tail. `shared` is the variance from risks that all policies share.

    A `basis` that has a design's variation is taken at its centre.
    """
    size = _SAMPLE_FOR_EXACT_LAW
    if shared > 0:
        size = max(round(_SAMPLE * sampler.crowd / (sampler.crowd + shared)), _SMALLEST_SAMPLE)
    while True:
        found = _measured(sampler.sample(size), basis, discount, work)
        if size >= LARGEST_SAMPLE or _sampling_error(found, sampler.crowd + shared) <= _SAMPLING_TOLERANCE:
            return found
        size *= 4


def _measured(sample: Sample, basis: Basis, discount: Discount, work: Work) -> KnownCurve:
    book, step = sample.rows.book.replace(**{DRAW: CENTRE}), math.sqrt(sample.crowd) / _POLICY_STEPS_IN_SD
    pieces = pieces_of(book, 256) or [np.zeros(0, dtype=np.int64)]
    found = work.map(
        "find each policy's law", lambda rows: policy_laws(book.take(rows), basis, discount, step), pieces
    )
    places, laws = np.argsort(np.concatenate(pieces)), [law for _, laws in found for law in laws]
    cumulants = (np.concatenate(each)[places] for each in zip(*(own for own, _ in found), strict=True))
    return KnownCurve(sample, Cumulants(*cumulants), [laws[place] for place in places])


def _sampling_error(found: KnownCurve, variance: float) -> float:
    """As a share of the 99.5% point's excess over the mean, by the Cornish-Fisher expansion."""
    sample, own = found.sample, found.cumulants
    if not (is_drawn := sample.chances < 1).any():
        return 0.0
    effects = (sample.copies * (0.36 * own.third / variance**1.5 + 0.15 * own.fourth / variance**2))[is_drawn]
    variances = (sample.copies * sample.variances)[is_drawn]
    misses = effects - variances * (effects.sum() / variances.sum())
    return math.sqrt((1 - sample.chances[is_drawn]) @ misses**2)
