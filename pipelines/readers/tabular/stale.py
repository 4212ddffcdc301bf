"""Formulas whose stored results are out of date, by the workbook's own account. Makeham calculates none."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

from pipelines.readers.tabular.cells import cell_text, column_letter
from pipelines.readers.tabular.sheets import Sheet
from schemas.errors import InputError

RECALCULATE = "Recalculate the workbook (Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice) and save it."


class StaleError(InputError):
    """The figures asked for are formulas that were never calculated."""


def _cause(place: str, cells: Iterable[tuple[int, int]]) -> str:
    first, *others = sorted(cells)
    more = f" and {len(others):,} more" if others else ""
    return (
        f"{place}: the workbook asks to be recalculated, so the stored results of its formulas "
        f"({column_letter(first[1])}{first[0] + 1}{more}) may be stale. {RECALCULATE}"
    )


def _is_no_result(text: str) -> bool:
    return text in ("", "0") or text.startswith("#")


def check_fresh(sheet: Sheet, place: str, *columns: Iterable[tuple[int, int]]) -> list[str]:
    """A warning if any of these cells, by row and column, is stale.

    It is an error where the stored results of one of the `columns` are plainly no results.
    """
    stale = [cells for column in columns if sheet.stale and (cells := sheet.stale.intersection(column))]
    for cells in stale:
        shown = {cell_text(sheet.rows[row][column]) for row, column in cells}
        if all(map(_is_no_result, shown)) or (len(shown) == 1 and len(cells) > 2):
            results = " or ".join(sorted(text or "blank" for text in shown))
            raise StaleError(f"{_cause(place, cells)} As stored, they are all {results}.")
    return [_cause(place, frozenset().union(*stale))] if stale else []


@contextmanager
def blaming_stale(sheets: Sequence[Sheet], name: str) -> Iterator[None]:
    """Where a sheet is mostly stale formulas, some with no result, that is why its layout is not found."""
    try:
        yield
    except InputError as error:
        if isinstance(error, StaleError) or len(sheets) != 1 or not (sheet := sheets[0]).stale:
            raise
        filled = sum(len(row) - row.count(None) for row in sheet.filled_rows)
        results = (cell_text(sheet.rows[row][column]) for row, column in sheet.stale)
        if 2 * len(sheet.stale) < filled or not any(map(_is_no_result, results)):
            raise
        cause = _cause(f'{name}, sheet "{sheet.name}"', sheet.stale)
        raise StaleError(f"{cause} As stored, {str(error).split('. ')[0].rstrip('.')}.") from None
