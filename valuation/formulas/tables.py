"""Keyed tables, and the numbers that stand for text."""

import hashlib
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal

import numpy as np

from valuation.arrays import Floats
from valuation.formulas.nodes import CLOCK, POLICY, ZERO, Node, apply, choose

Match = Literal["exact", "step", "linear"]
Key = str | float
MOST_KEYS, MOST_ROWS = 8, 1_000_000

FIRST_TEXT_CODE = 2.0**70
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)")
_SEXES = {"male": "m", "female": "f"}


@lru_cache(maxsize=65536)
def text_code(key: Key) -> float:
    """A number for a key, the same wherever the key is met. Case and spacing do not count, and blank is missing.

    Text that spells a number is that number. Other text has 52 bits of its hash, far above any real amount.
    """
    if not isinstance(key, str):
        return float(key)
    text = " ".join(key.split()).casefold()
    if not text or (len(text) < 16 and _NUMBER.fullmatch(text)):
        return float(text or "nan")
    digest = hashlib.blake2b(_SEXES.get(text, text).encode(errors="replace"), digest_size=8).digest()
    return FIRST_TEXT_CODE * (1 + (int.from_bytes(digest) >> 12) / 2**52)


@dataclass(frozen=True, eq=False)
class KeyedTable:
    """Each of `keys` and `values` is a column, with an entry for every row. A blank value is NaN."""

    keys: Mapping[str, Sequence[Key] | Floats]
    values: Mapping[str, Sequence[float] | Floats]
    match: Mapping[str, Match]

    def __post_init__(self) -> None:
        if not 0 < len(self.keys) <= MOST_KEYS:
            raise ValueError(f"a table has from 1 to {MOST_KEYS} keys.")
        if not self.values:
            raise ValueError("the table has no column of numbers beside its keys.")
        if not 0 < (rows := self._codes.shape[1]) <= MOST_ROWS:
            raise ValueError(f"the table has {rows:,} rows, and must have from 1 to {MOST_ROWS:,}.")
        for (name, keys), codes in zip(self.keys.items(), self._codes, strict=True):
            for row in np.flatnonzero(~np.isfinite(codes))[:1]:
                raise ValueError(f"row {row + 1} of the table has no {name}. Give every row each key.")
            for row in np.flatnonzero(codes >= FIRST_TEXT_CODE)[: self.match.get(name, "exact") != "exact"]:
                raise ValueError(
                    f'{name} is matched by "{self.match[name]}", so "{keys[row]}" must be a number.'
                )
        ordered = self._codes[:, self._order]
        for row in self._order[1:][(ordered[:, 1:] == ordered[:, :-1]).all(axis=0)][:1]:
            repeated = ", ".join(f"{name} = {spelt(keys[row])}" for name, keys in self.keys.items())
            raise ValueError(
                f"two rows have the same keys: {repeated}. Remove one, or add the key that differs."
            )

    @classmethod
    def by_year(cls, key: str, first: int, values: Sequence[float]) -> "KeyedTable":
        """A list by year, whose last entry repeats."""
        return cls({key: list(range(first, first + len(values)))}, {"value": list(values)}, {key: "step"})

    @cached_property
    def _codes(self) -> Floats:
        return np.array([[text_code(key) for key in keys] for keys in self.keys.values()], dtype=float)

    @cached_property
    def _order(self) -> np.ndarray:
        return np.lexsort(self._codes[::-1])

    @cached_property
    def has_text(self) -> list[bool]:
        """For each key."""
        return [bool((codes >= FIRST_TEXT_CODE).any()) for codes in self._codes]

    @cached_property
    def packed(self) -> Floats:
        """A tree of the keys, shaped (entry, 2 + column): the key, the first entry under it, and the values.

        Entry 0 is the root. The entries under one are in order, and stop where those under the next begin.
        """
        codes = self._codes[:, self._order]
        starts_anew = np.logical_or.accumulate(np.diff(codes, prepend=np.nan) != 0)
        firsts = [np.zeros(1, dtype=np.int64), *map(np.flatnonzero, starts_anew)]
        bounds = np.cumsum([0, *map(len, firsts)])
        tree = np.full((bounds[-1], 2 + len(self.values)), np.nan)
        tree[:, 1] = bounds[-1]
        for level, keys in enumerate(codes):
            under = bounds[level + 1] + np.searchsorted(firsts[level + 1], firsts[level])
            tree[bounds[level] : bounds[level + 1], 1] = under
            tree[bounds[level + 1] : bounds[level + 2], 0] = keys[firsts[level + 1]]
        tree[bounds[-2] :, 2:] = np.array(list(self.values.values()), dtype=float).T[self._order]
        tree[np.isinf(tree)] = np.nan
        return tree

    @cached_property
    def _steps(self) -> dict[int, "KeyedTable"]:
        """For each key matched by step, a table from a value to the last of that key's values at or below it."""
        return {
            level: KeyedTable({"key": each}, {"key": each}, {"key": "step"})
            for level, (name, each) in enumerate(zip(self.keys, map(np.unique, self._codes), strict=True))
            if self.match.get(name) == "step"
        }

    def look_up(self, column: str, keys: Sequence[Node]) -> Node:
        """One instruction for each key, so that the keys which do not change are matched only once."""
        return self._narrow(ZERO, list(self.values).index(column), keys, 0)

    def _narrow(self, entry: Node, column: int, keys: Sequence[Node], level: int) -> Node:
        if level == len(keys):
            return apply("fetch", entry, 2 + column, detail=self)
        key, match = keys[level], self.match.get(list(self.keys)[level], "exact")
        # Cut down to what the table tells apart, policies share more cells, and a clock can stop.
        if key.reads in (POLICY, CLOCK) and match == "step" and entry.reads | key.reads != key.reads:
            key = self._steps[level].look_up("key", [key])
        if key.reads == CLOCK and match == "linear":
            key = apply("min", key, self._codes[level].max())
        if match != "linear":
            return self._narrow(apply(match, entry, key, detail=self), column, keys, level + 1)
        ends = [apply(side, entry, key, detail=self) for side in ("below", "above")]
        low, high = (apply("fetch", end, 0, detail=self) for end in ends)
        first, last = (self._narrow(end, column, keys, level + 1) for end in ends)
        return choose(apply("equal", low, high), first, first + (last - first) * ((key - low) / (high - low)))


def spelt(key: Key) -> str:
    """A key as a formula would write it."""
    if isinstance(key, str):
        return f"'{key}'"
    return "blank" if math.isnan(key) else f"{key:.10g}"


@dataclass(frozen=True)
class LifeTable:
    """Rates by issue age and policy year. The book's `column` holds each policy's table in the basis."""

    column: str
