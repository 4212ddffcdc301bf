"""Totals by the values of some policy columns."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pipelines.inputs.screening.verdicts import as_text
from schemas.text import TEXT
from valuation.arrays import Floats, Integers

MOST_DETAILED_GROUPS = 10_000
"""Past this many, a group has only its totals: nothing by month or by year is kept for it."""


def add_by_time(first: Mapping[Any, Floats], second: Mapping[Any, Floats]) -> dict[Any, Floats]:
    """Each array's last axis is time, and runs only as far as its own policies do."""
    return {
        **first,
        **{key: longer_sum(first[key], own) if key in first else own for key, own in second.items()},
    }


def longer_sum(first: Floats, second: Floats) -> Floats:
    shorter, longer = sorted((first, second), key=np.size)
    total = longer.copy()
    total[..., : shorter.shape[-1]] += shorter
    return total


def number_groups(policies: pd.DataFrame, columns: Sequence[str]) -> tuple[Integers, pd.MultiIndex]:
    """Each policy's group, and the groups' values as text. With no columns there is one group."""
    numbers, levels = np.zeros(len(policies), dtype=np.int64), []
    codes: list[Any] = []
    for column in columns:
        values = policies[column]
        if isinstance(values.dtype, pd.CategoricalDtype):
            own, texts = values.cat.codes.to_numpy() + np.int64(1), ["", *values.cat.categories]
        else:
            own, distinct = pd.factorize(values, use_na_sentinel=False)
            texts = as_text(pd.Series(distinct)).tolist()
        numbers, used = _compact(numbers * len(texts) + own)
        codes = [*(earlier[used // len(texts)] for earlier in codes), used % len(texts)]
        levels.append(np.array(texts, dtype=object))
    arrays = [level[code] for level, code in zip(levels, codes, strict=True)] or [
        ["all"] * bool(len(policies))
    ]
    return numbers, pd.MultiIndex.from_arrays(
        [pd.array(a, dtype=TEXT) for a in arrays], names=columns or ["group"]
    )


def _compact(numbers: Integers) -> tuple[Integers, Integers]:
    if numbers.max(initial=0) > len(numbers):
        return pd.factorize(numbers)
    is_used = np.bincount(numbers) > 0
    return (np.cumsum(is_used) - 1).take(numbers), np.flatnonzero(is_used)


def group_totals(numbers: Integers, groups: pd.MultiIndex, amounts: Mapping[str, Any]) -> pd.DataFrame:
    """The number of `rows` in each group, and the sum of each of `amounts`."""
    rows = np.bincount(numbers, minlength=len(groups)) if len(groups) != 1 else np.array([len(numbers)])

    def by_group(values: Any) -> Any:
        if np.ndim(values) == 0:
            return rows * float(values)
        if len(groups) == 1:
            return values.sum(keepdims=True)
        return np.bincount(numbers, values, len(groups)).astype(float)

    return pd.DataFrame(
        {"rows": rows} | {name: by_group(values) for name, values in amounts.items()}, index=groups
    )


def add_totals(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    both = pd.concat([first, second])
    levels = list(range(both.index.nlevels))
    blank = both.isna().groupby(level=levels, sort=False).any()  # sum has no skipna before pandas 3
    totals = both.groupby(level=levels, sort=False).sum().mask(blank.to_numpy(bool))
    return totals.set_axis(both.index.unique())  # grouping by a single level gives a plain index


def in_order(totals: pd.DataFrame) -> pd.DataFrame:
    """Sorted by group, with a column of numbers in their numerical order."""

    def key(level: pd.Index) -> pd.Index:
        numbers = pd.to_numeric(level.where(level != ""), errors="coerce")
        return level if (numbers.isna() & (level != "")).any() else numbers

    return totals.sort_index().sort_index(key=key, kind="stable")


def with_key_columns(totals: pd.DataFrame) -> pd.DataFrame:
    """The groups' values as leading columns. One that shares a total's name is called by_NAME."""
    names = [f"by_{name}" if name in totals.columns else name for name in totals.index.names]
    return totals.rename_axis(names).reset_index()
