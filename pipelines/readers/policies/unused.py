"""Warning of unused columns that could change a figure.

A sample of rows shows which columns could be something that the run assumes. Only those are then read in full,
and only if the sample itself holds nothing against the assumption.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from pipelines.readers.policies.headings import ID, Request, nearest_name
from pipelines.readers.policies.hints import (
    ASSUMED,
    DEFAULTED,
    GIVEN,
    SIGNS_OF_EXIT,
    Beside,
    Hint,
    nearly_all,
)
from pipelines.readers.policies.values import Values
from pipelines.readers.policies.vocabulary import OTHER_SUBJECTS, heading_words
from pipelines.readers.tabular.cells import heading_key
from schemas.columns import COVER, IN_MONTHS

_HINTS = DEFAULTED | GIVEN | ASSUMED
_BESIDE = ("term", "annual_premium")
_EXAMPLES = 3
_AMOUNTS = ("sum_assured", "annual_premium", "declared_bonus", "fund_value")
"""A definition may have its own default for these, by `blank`."""
_BY_FORMULA = (*_AMOUNTS, "premium_term", "premium_frequency", "deferment", "guarantee", "term")
"""These have no meaning for a defined product but what its formulas give them."""


@dataclass(frozen=True)
class Doubt:
    """An unused column that could be something that the run assumes."""

    position: int
    hint: str | None
    """Its key among the hints; None where only the heading's likeness to `ours` suggests it."""
    ours: str | None
    examples: tuple[str, ...] = ()
    """Values that go against the assumption. With none, there is nothing to warn of."""
    seen: tuple[str, ...] = ()
    """A value from the sample, by which to tell whether later ones differ."""

    @property
    def is_of_an_exit(self) -> bool:
        return self.hint in SIGNS_OF_EXIT

    def afresh(self) -> "Doubt":
        return replace(self, examples=(), seen=())

    def given(self, column: pa.Array, request: Request) -> "Doubt":
        """With the examples that `column` holds."""
        values = Values.distinct(column)
        values = Values(pa.array([*self.seen, *values.text.to_pylist()], pa.string()))
        against = _HINTS[self.hint].matters(values, request.facts) if self.hint else [True] * len(values)
        examples = values.text.filter(pa.array(against, pa.bool_())).unique()[:_EXAMPLES].to_pylist()
        return replace(self, examples=tuple(examples), seen=tuple(values.text[:1].to_pylist()))

    def warning(self, heading: str, request: Request) -> str:
        hint, defaults = _HINTS.get(self.hint or self.ours or "", Hint("", "")), request.settings.defaults
        assumed = hint.assumed.format(valuation_date=request.facts.valuation_date)
        if self.ours and self.ours in defaults:
            assumed = f'{self.ours} is "{defaults[self.ours]}" throughout'
        held = ", ".join(f'"{example[:30]}"' for example in self.examples)
        remedy = hint.remedy or f'If it is {self.ours}, set columns = {{ {self.ours} = "{heading}" }}'
        if (reads := request.facts.defined_reads) is not None:
            if self.ours in _BY_FORMULA and assumed and self.ours not in defaults:
                assumed = f"in a built-in product {assumed}"
            if self.ours in _BY_FORMULA and self.ours not in reads:
                remedy += ", which a defined product applies only if a formula reads it"
            if (self.hint or "").startswith("status"):
                assumed = "no policy's state is taken from it"
                remedy = (
                    "Leave out with policies.keep any policy that has ended, and read any other state, "
                    "such as a claim, in a defined product's opening_state"
                )
        if request.settings.keep is not None:
            assumed = assumed.replace("every row is", "every row that is kept is")
        return (
            f'the column "{heading}" is not used{assumed and f", and {assumed}"}. It holds {held}. {remedy}. '
            f'If it does not matter, set ignore = ["{heading}"].'
        )


def unused_positions(headings: Sequence[str], positions: Mapping[str, int], request: Request) -> list[int]:
    """Of the columns that are neither read nor ignored on purpose."""
    used = set(positions.values())
    return [n for n, heading in enumerate(headings) if n not in used and not request.ignores(heading)]


def sampled_positions(headings: Sequence[str], positions: Mapping[str, int], request: Request) -> list[int]:
    """Of the columns that `find_doubts` needs: none, if every column is accounted for."""
    unused = unused_positions(headings, positions, request)
    return unused and [*unused, *(positions[name] for name in _BESIDE if name in positions)]


def find_doubts(
    headings: Sequence[str], positions: Mapping[str, int], sample: Mapping[int, pa.Array], request: Request
) -> list[Doubt]:
    """`positions` are those of our columns, and `sample` has the `sampled_positions`."""
    if not sample:
        return []
    blank = np.full(len(next(iter(sample.values()))), np.nan)
    beside = {
        name: Values(sample[positions[name]]).by_row() if name in positions else blank for name in _BESIDE
    }
    doubts = []
    for position in unused_positions(headings, positions, request):
        found = _could_be(headings[position], Values(sample[position]), beside, positions, request)
        if first := next(found, None):
            doubts.append(Doubt(position, *first).given(sample[position], request))
    return doubts


def _could_be(
    heading: str, values: Values, beside: Beside, positions: Mapping[str, int], request: Request
) -> Iterator[tuple[str | None, str | None]]:
    """Each hint that fits, and the column of ours that it is about."""
    words = heading_words(heading)
    present = {*positions, *request.derived}
    present |= {name for pair in IN_MONTHS.items() if not present.isdisjoint(pair) for name in pair}
    absent = [name for name in request.kinds if name not in present and name != COVER]
    given = [name for name in absent if name in request.settings.defaults and name != ID]
    given += [name for name in absent if name in _AMOUNTS and name in (request.facts.defined_reads or ())]
    near = nearest_name(heading, request.kinds)
    if near in absent and not re.search(OTHER_SUBJECTS, words):
        kind = request.kinds[near]
        if kind in ("id", "code") or nearly_all(values.are_dates if kind == "date" else values.are_numbers):
            yield None, near
    for key, hint in _HINTS.items():
        ours = None if key in ASSUMED else key.split()[0]
        sought = ours in (absent if key in DEFAULTED else given) if ours else "product" in request.kinds
        if sought and hint.could_be(words, values, beside):
            yield key, ours
    for name in given:
        if name not in _HINTS and heading_key(name) in words:
            yield None, name
