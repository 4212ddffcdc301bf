"""One bucket's rows from both sides, matched by id. A difference is B less A."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pipelines.jobs.compare.sides import COVER, UNUSABLE, unusable_listing
from pipelines.readers.policies.headings import ID
from pipelines.readers.tabular.columns import whole
from schemas.errors import InputError
from schemas.text import TEXT
from valuation.arrays import Flags, Floats, Integers

OUTCOMES = ("within", "outside", "only_a", "only_b", "unusable")
WITHIN, OUTSIDE, ONLY_A, ONLY_B, NOT_COMPARED = range(5)
SIDES = ("a", "b")
BANDS = {
    "amount": np.array([0, *(float(f"1e{power}") for power in range(-3, 10)), np.inf]),
    "relative": np.array([0, *(float(f"1e{power}") for power in range(-6, 1)), np.inf]),
}
"""The upper end of each band of the differences' sizes."""
RANKS = [" first", " any", " size"]
"""What orders the largest: a difference outside the tolerance in the first figure, then in any, then any at all."""
MOST_LARGEST, _MOST_GROUPS = 100, 100_000
_ROUNDING = 4 * np.finfo(float).eps  # so that 100.01 is within 0.01 of 100


@dataclass(frozen=True)
class Terms:
    figures: tuple[str, ...]
    """The first leads."""
    groups: tuple[str, ...]
    by_cover: bool
    loose_ids: bool
    tolerance: float
    relative_tolerance: float

    def outside(self, a: Floats, b: Floats) -> Flags:
        allowed = np.maximum(self.tolerance, self.relative_tolerance * np.abs(a))
        return np.abs(b - a) > allowed * (1 + _ROUNDING) + (allowed > 0) * _ROUNDING * np.abs(a)


@dataclass(frozen=True)
class Tally:
    """What some rows came to. Arrays by side have A first."""

    policies: Integers
    """(outcome)"""
    rows: Integers
    """(side, outcome)"""
    amounts: Floats
    """(side, figure, outcome)"""
    outside: Integers
    """(figure)"""
    absolute: Floats
    """(figure): the sum of the differences' sizes."""
    greatest: Floats
    """(figure): the greatest of them."""
    spread: pd.DataFrame
    groups: pd.DataFrame
    largest: pd.DataFrame

    def __add__(self, other: Self) -> Self:
        sums = ("policies", "rows", "amounts", "outside", "absolute", "spread")
        groups = pd.concat([self.groups, other.groups]).groupby(level=[0, 1], sort=False).sum()
        if len(groups) > _MOST_GROUPS:
            raise InputError(
                f"There are over {_MOST_GROUPS:,} groups. Give --group-by columns with fewer values."
            )
        largest = pd.concat([self.largest, other.largest], ignore_index=True)
        return type(self)(
            **{name: getattr(self, name) + getattr(other, name) for name in sums},
            greatest=np.maximum(self.greatest, other.greatest),
            groups=groups,
            largest=largest.sort_values(RANKS, ascending=False)[:MOST_LARGEST],
        )


@dataclass(frozen=True)
class Unnamed:
    """What a side's partitions hold that no bucket sees."""

    rows: int
    """Without an id."""
    amounts: Floats
    """Their figures."""
    blanks: Counter[str]
    """For each figure, how many usable rows leave it blank."""

    def __add__(self, other: Self) -> Self:
        return type(self)(self.rows + other.rows, self.amounts + other.amounts, self.blanks + other.blanks)


def loosened(ids: pd.Series) -> pd.Series:
    """In capitals, without leading zeros."""
    text = pc.replace_substring_regex(pc.utf8_upper(pa.array(ids, pa.large_string())), "^0+(.)", r"\1")
    return pd.Series(pd.array(text, dtype=TEXT), ids.index)


class Matching:
    """Arrays have an entry for each policy, or for each cover if both sides have covers."""

    def __init__(self, frames: Mapping[str, pd.DataFrame], terms: Terms) -> None:
        self.frames, self.terms = frames, terms
        self.of_row, self.size = self._numbered()
        self.first_row = {side: self._first_rows(side) for side in frames}
        self.repeated = {side: self._repeated(side) for side in SIDES}
        self.a, self.b = (
            np.array([self._added(side, np.nan_to_num(frames[side][name])) for name in terms.figures])
            for side in SIDES
        )
        self.outside = terms.outside(self.a, self.b)
        unusable = sum(self._added(side, frames[side][UNUSABLE] | self.repeated[side]) for side in SIDES) > 0
        in_a, in_b = (self.first_row[side] >= 0 for side in SIDES)
        self.outcomes = np.select(
            [unusable, ~in_b, ~in_a, self.outside.any(axis=0)],
            [NOT_COMPARED, ONLY_A, ONLY_B, OUTSIDE],
            WITHIN,
        )
        self.matched = np.flatnonzero(self.outcomes <= OUTSIDE)

    def _numbered(self) -> tuple[dict[str, Integers], int]:
        """Each row's entry, and how many entries there are."""
        keys = [self._keys(side, self.terms.by_cover) for side in SIDES]
        encoded = pa.concat_arrays(keys).dictionary_encode()
        numbers = np.split(encoded.indices.to_numpy().astype(np.int64), [len(keys[0])])
        return dict(zip(SIDES, numbers, strict=True)), len(encoded.dictionary)

    def _keys(self, side: str, by_cover: bool) -> pa.Array:
        frame, text = self.frames[side], pa.large_string()
        ids = whole(pa.array(frame[ID], text))
        if not by_cover:
            return ids
        covers = frame[COVER].astype(TEXT)
        covers = whole(pa.array(loosened(covers) if self.terms.loose_ids else covers, text)).fill_null("")
        return pc.binary_join_element_wise(ids, covers, pa.scalar("\0", text))

    def _first_rows(self, side: str) -> Integers:
        """Each entry's first row on that side, or −1."""
        if side in SIDES:
            first = np.full(self.size, len(self.frames[side]))
            np.minimum.at(first, self.of_row[side], np.arange(len(self.frames[side])))
            return np.where(first < len(self.frames[side]), first, -1)
        by_cover = self.terms.by_cover and COVER in self.frames[side]
        first, known = np.full(self.size, -1), self._keys(side, by_cover)
        for each in SIDES:
            first[self.of_row[each]] = pc.index_in(self._keys(each, by_cover), known).fill_null(-1)
        return first

    def _repeated(self, side: str) -> Flags:
        numbers = self.of_row[side]
        if COVER in self.frames[side] and not self.terms.by_cover:
            numbers = self._keys(side, by_cover=True).dictionary_encode().indices.to_numpy()
        return np.bincount(numbers)[numbers] > 1

    def _added(self, side: str, values: Any) -> Floats:
        return np.bincount(self.of_row[side], np.asarray(values, float), self.size).astype(float)

    def _labels(self, column: str, entries: Integers) -> pd.Series:
        """From the groups' file, A or B: the first that has a value."""
        labels = pa.nulls(len(entries), pa.large_string())
        for side in ("groups", *SIDES):
            if side in self.frames and column in self.frames[side] and labels.null_count:
                rows = self.first_row[side][entries]
                found = pa.array(self.frames[side][column]).take(pa.array(rows, mask=rows < 0))
                labels = pc.coalesce(labels, found.cast(labels.type))
        return pd.Series(pd.array(labels.fill_null(""), dtype=TEXT))

    def _listing(self, entries: Integers, side: str | None = None) -> pd.DataFrame:
        """With one `side`'s figures, or both and their differences."""
        keys = [ID, COVER] if self.terms.by_cover else [ID]
        rows = self.frames[side or "a"][keys].iloc[self.first_row[side or "a"][entries]]
        columns = dict(rows.reset_index(drop=True).astype(TEXT))
        columns |= {name: self._labels(name, entries) for name in self.terms.groups}
        for name, a, b in zip(self.terms.figures, self.a[:, entries], self.b[:, entries], strict=True):
            both = {f"{name}_a": a, f"{name}_b": b, f"{name}_difference": b - a}
            columns |= {name: both[f"{name}_{side}"]} if side else both
        return pd.DataFrame(columns)

    def listings(self) -> dict[str, pd.DataFrame]:
        found = {
            name: self._listing(np.flatnonzero(self.outcomes == outcome), side)
            for name, outcome, side in (
                ("differences", OUTSIDE, None),
                ("only_a", ONLY_A, "a"),
                ("only_b", ONLY_B, "b"),
            )
        }
        for side in SIDES:
            frame = self.frames[side]
            # Rows that are unusable in themselves were listed as they were read.
            rows = np.flatnonzero(
                (self.outcomes[self.of_row[side]] == NOT_COMPARED) & ~frame[UNUSABLE].to_numpy()
            )
            reasons = np.where(
                self.repeated[side][rows],
                "the id is on more than one row: give each its own, or a cover_id",
                "another row with this id, on either side, is unusable",
            )
            found[f"unusable_{side}"] = unusable_listing(frame.iloc[rows], ID, "", reasons)
        return found

    def tally(self) -> Tally:
        count, matched = len(OUTCOMES), self.matched
        a, b, outside = self.a[:, matched], self.b[:, matched], self.outside[:, matched]
        sizes = np.abs(b - a)
        worst, is_outside = sizes.max(axis=0), self.outcomes[matched] == OUTSIDE
        ranks = dict(zip(RANKS, (sizes[0] * outside[0], worst * is_outside, worst), strict=True))
        top = np.lexsort([-each for each in reversed(ranks.values())])
        top = top[: min(MOST_LARGEST, np.count_nonzero(worst))]
        largest = self._listing(matched[top]).assign(
            outside_tolerance=is_outside[top], **{name: each[top] for name, each in ranks.items()}
        )
        return Tally(
            np.bincount(self.outcomes, minlength=count),
            np.array([np.bincount(self.outcomes[self.of_row[side]], minlength=count) for side in SIDES]),
            np.array(
                [[np.bincount(self.outcomes, each, count) for each in side] for side in (self.a, self.b)],
                float,
            ),
            outside.sum(axis=1),
            sizes.sum(axis=1),
            sizes.max(axis=1, initial=0),
            _spread(a[0], b[0], outside[0]),
            self._groups(a[0], b[0], is_outside),
            largest,
        )

    def _groups(self, a: Floats, b: Floats, outside: Flags) -> pd.DataFrame:
        amounts = {"matched": 1, "outside": outside.astype(np.int64), "a": a, "b": b, "difference": b - a}
        frame = pd.DataFrame(amounts | {"absolute_difference": np.abs(b - a)})
        totals = {name: frame.groupby(self._labels(name, self.matched)).sum() for name in self.terms.groups}
        return pd.concat(totals or {"": frame[:0]}, names=["column", "value"])


def _spread(a: Floats, b: Floats, outside: Flags) -> pd.DataFrame:
    difference, tables = b - a, {}
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = {
            "amount": np.abs(difference),
            "relative": np.where(difference == 0, 0, np.abs(difference / a)),
        }
    amounts = {"matched": None, "outside": outside, "b_higher": difference > 0, "difference": difference}
    for measure, ends in BANDS.items():
        bands = np.searchsorted(ends * (1 + 1e-6), sizes[measure])
        tables[measure] = pd.DataFrame(
            {name: np.bincount(bands, each, len(ends)) for name, each in amounts.items()}, ends
        )
    return pd.concat(tables, names=["measure", "up_to"])
