"""Tables that share their columns (one for each year or sex), and one table broken over several blocks."""

import re
from collections import defaultdict
from dataclasses import replace

from pipelines.readers.rates.series import Series, words
from pipelines.readers.tabular import Cell, cell_text

# A spreadsheet's error, such as #REF!, stands where a number should, and is refused when it is parsed.
_NUMBER = re.compile(r"[-+−–('=\"]*\s?[.,]?\d[\d\s.,'’]*([eE][-+]?\d+)?[-\s%‰)\"]*|#[A-Z/0]{3,}[!?]?")
_DATE = re.compile(r"\d{1,4}\.\d\d?\.\d{2,4}")
_YEAR_HEADING = re.compile(r"(calendar )?(year|jahr|année|annee|año)")


def is_number(cell: Cell) -> bool:
    """A quick look, for finding the layout. Values are parsed strictly once they are chosen."""
    if not isinstance(cell, str):
        return isinstance(cell, float)
    return bool(_NUMBER.fullmatch(cell)) and not (_DATE.fullmatch(cell) and len(cell.split(".")[1]) < 3)


def split_stacked(columns: list[Series]) -> list[Series]:
    """The columns of numbers, cut into a series for each label, or wherever the keys start again."""
    numeric = [series for series in columns if any(map(is_number, series.cells))]
    if not numeric:
        return []
    keys = [cell_text(key) for key in numeric[0].keys]
    repeated = len(set(keys)) < len(keys)
    labels = [series for series in columns if _is_label(series, repeated)]
    values = [series for series in numeric if series not in labels]
    groups = _groups(_needed(labels, keys), len(keys))
    if values and _tell_apart(groups, keys):
        return [_cut(series, group, label) for label, group in groups.items() for series in values]
    starts = [index for index, key in enumerate(keys) if key == keys[0]]
    runs = [list(range(start, stop)) for start, stop in zip(starts, [*starts[1:], len(keys)], strict=True)]
    if min(map(len, runs)) < 2:
        return numeric
    return [
        replace(_cut(series, run, ()), part=part) for part, run in enumerate(runs, 1) for series in numeric
    ]


def _groups(labels: list[Series], rows: int) -> dict[tuple[str, ...], list[int]]:
    groups: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for index in range(rows):
        groups[tuple(_label(series, index) for series in labels)].append(index)
    return groups


def _tell_apart(groups: dict[tuple[str, ...], list[int]], keys: list[str]) -> bool:
    return all(len({keys[index] for index in group}) == len(group) for group in groups.values())


def _needed(labels: list[Series], keys: list[str]) -> list[Series]:
    """Without those that follow from the key and the others, as a year of birth does from age and year.

    Such a column would only cut each table into scraps. Of two that follow from each other, the year stays.
    """

    def is_likelier_label(series: Series) -> tuple[bool, int]:
        return bool(_YEAR_HEADING.fullmatch(words(series.heading))), -len(set(series.cells))

    for label in sorted(labels, key=is_likelier_label) if len(labels) > 1 else ():
        others = [series for series in labels if series is not label]
        groups = _groups(others, len(keys))
        if _tell_apart(groups, keys) and len(_groups(labels, len(keys))) > 2 * len(groups):
            labels = others
    return labels


def _is_label(series: Series, repeated: bool) -> bool:
    texts = {cell_text(cell) for cell in series.cells}
    if "" in texts:
        return False
    is_text = not any(map(is_number, series.cells))
    if not repeated:
        return len(texts) == 1 and (is_text or bool(_YEAR_HEADING.fullmatch(words(series.heading))))
    # A column that follows from the key, as survivors may, tells no tables apart.
    if len(texts) > 1 and len(set(zip(series.keys, series.cells, strict=True))) == len(set(series.keys)):
        return False
    is_age = "age" in words(series.heading).split()
    return 2 * len(texts) <= len(series.cells) and not is_age and (is_text or all(map(str.isdigit, texts)))


def _label(series: Series, index: int) -> str:
    """A code such as 1 means nothing without its heading; a year or a word does."""
    text = cell_text(series.cells[index])
    return f"{series.heading} {text}" if text.isdigit() and len(text) < 4 else text


def _cut(series: Series, indices: list[int], labels: tuple[str, ...]) -> Series:
    return replace(
        series,
        labels=series.labels + labels,
        rows=[series.rows[index] for index in indices],
        keys=[series.keys[index] for index in indices],
        cells=[series.cells[index] for index in indices],
    )


def join_continued(found: list[Series]) -> list[Series]:
    """Join series whose headings are repeated with further keys, as on a printed page.

    Tables that remain stacked are told apart by their captions.
    """
    joined: list[Series] = []
    latest: dict[tuple[tuple[str, ...], tuple[str, ...]], Series] = {}
    for series in found:
        earlier = latest.get((series.labels, series.headings))
        same_table = earlier is not None and series.caption in ("", earlier.caption)
        if earlier and same_table and series.headings and not set(earlier.keys) & set(series.keys):
            earlier.rows = earlier.rows + series.rows
            earlier.keys = earlier.keys + series.keys
            earlier.cells = earlier.cells + series.cells
            earlier.fault = earlier.fault or series.fault
        else:
            joined.append(series)
            latest[series.labels, series.headings] = series
    stacked = len({series.part for series in joined}) > 1
    return [replace(s, labels=(s.caption, *s.labels)) if stacked and s.caption else s for s in joined]
