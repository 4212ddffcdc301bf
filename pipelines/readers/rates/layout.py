"""Finds every series in a file, however its publisher laid it out.

A table hangs from its *key* column: the ages, terms or dates. Tables may stand side by side or be stacked,
have several levels of headings, or run across the sheet, which is read by turning the sheet round.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date

from pipelines.readers.rates.series import Series, row_name, sheet_place, words
from pipelines.readers.rates.stacks import is_number, join_continued, split_stacked
from pipelines.readers.tabular import Cell, Sheet, cell_text

Rows = Sequence[Sequence[Cell]]

_SUMMARY = re.compile(r"(grand |sub ?)?(totals?|sum|summe|gesamt|average|mean|count|rows)\b.*")
_PARAMETER = re.compile(
    r"coupon freq(uency)?|llp|last liquid point|convergence( point| period)?|ufr|ultimate forward rate|alpha"
    r"|cra|credit risk adjustment|va|volatility adjustment|fsp|first smoothing point|llfr"
)
_HEADING_ROWS = 12


@dataclass(frozen=True)
class KeyKind:
    headings: tuple[str, ...]
    """Patterns for the key column's heading, in the form of `words`, the surest first."""
    cells: str
    """A loose pattern for a key. The reader parses the chosen series' keys strictly."""
    could_be: Callable[[Sequence[float]], bool] = bool
    """Whether numbers under no known heading could be keys, and are not just another column of rates."""

    def rank(self, cell: Cell) -> int:
        """0 where the cell is no key heading; higher for a surer one."""
        if not isinstance(cell, str) or len(cell) > 60 or cell[0].isdigit():
            return 0
        text = words(cell)
        matches = (place for place, pattern in enumerate(self.headings) if re.fullmatch(pattern, text))
        return len(self.headings) - next(matches, len(self.headings))

    def fits(self, cell: Cell) -> bool:
        return re.fullmatch(self.cells, cell_text(cell), re.IGNORECASE) is not None


def find_series(sheets: Sequence[Sheet], name: str, kind: KeyKind) -> list[Series]:
    """The series of the first way of looking that finds any: by a known heading before by shape."""
    for headed, across in ((True, False), (True, True), (False, False), (False, True)):
        found = [series for sheet in sheets for series in _Grid(sheet, name, kind, across).series(headed)]
        if found:
            return found
    return []


def is_summary(label: Cell) -> bool:
    return _SUMMARY.fullmatch(words(label)) is not None


def _filled(row: Sequence[Cell]) -> list[int]:
    return [index for index, cell in enumerate(row) if cell is not None]


def _size(key: Cell) -> float:
    """Roughly the number in a key, or 0."""
    found = re.search(r"\d*[.,]?\d+(?:[eE][-+]?\d+)?", cell_text(key))
    return min(float(found[0].replace(",", ".")), 1e9) if found else 0


def _text(rows: Rows) -> str:
    lines = (" ".join(str(cell) for cell in row if isinstance(cell, str | date)) for row in rows)
    return "\n".join(line for line in lines if line)


class _Grid:
    def __init__(self, sheet: Sheet, name: str, kind: KeyKind, across: bool) -> None:
        self.sheet, self.kind, self.across = sheet, kind, across
        self.place = sheet_place(name, sheet)
        self.rows: Rows = list(zip(*sheet.rows, strict=True)) if across else sheet.rows

    def series(self, headed: bool) -> list[Series]:
        headers = list(self._headers() if headed else self._header_by_shape())
        found: list[Series] = []
        top, preamble = 0, ""
        for index, (header, keys) in enumerate(headers):
            end = headers[index + 1][0] if index + 1 < len(headers) else len(self.rows)
            table = [
                series
                for key, span in self._spans(header, end, keys)
                for series in self._table(range(top, end), header, key, span, preamble)
            ]
            if table:
                part = found[-1].part if found else 0
                found += [replace(series, part=part + series.part) for series in table]
                preamble = preamble or _text(self.rows[: max(header, 0)])
                top = max(series.rows[-1] for series in table) + 1
        return join_continued(found)

    def _headers(self) -> Iterator[tuple[int, list[int]]]:
        """Each row that holds a key's heading, with the key columns."""
        for index, row in enumerate(self.rows):
            ranks = {column: rank for column, cell in enumerate(row) if (rank := self.kind.rank(cell))}
            below = self.rows[index + 1 : index + 1 + _HEADING_ROWS]
            ranks = {
                column: rank
                for column, rank in ranks.items()
                if any(self.kind.fits(other[column]) for other in below)
            }
            if ranks:
                yield index, [column for column, rank in ranks.items() if rank == max(ranks.values())]

    def _header_by_shape(self) -> Iterator[tuple[int, list[int]]]:
        """With no known heading, the keys are the first column of the body, if they look the part."""
        if any(
            sum(self.kind.fits(c) and not is_number(c) for c in row) > 1 for row in self.rows[:_HEADING_ROWS]
        ):
            return  # a row of keys such as 1Y, 2Y: the table runs the other way
        body = [(index, _filled(row)[0]) for index, row in enumerate(self.rows) if any(map(is_number, row))]
        key = body[len(body) // 2][1] if body else 0
        data = [index for index, _ in body if self.kind.fits(self.rows[index][key])]
        if (
            data
            and 2 * len(data) >= len(body)
            and self.kind.could_be([_size(self.rows[i][key]) for i in data])
        ):
            above = [index for index in range(data[0]) if _filled(self.rows[index])]
            yield (above[-1] if above else data[0] - 1), [key]

    def _spans(self, header: int, end: int, keys: list[int]) -> Iterator[tuple[int, range]]:
        """Each key column with its own columns. A key with none after it is an ordinary column."""
        width = len(self.rows[0])
        body = self.rows[header + 1 : end]
        starts = [
            key
            for key, stop in zip(keys, [*keys[1:], width], strict=True)
            if any(is_number(cell) for row in body for cell in row[key + 1 : stop])
        ] or keys[:1]
        edges = [0, *starts[1:], width]
        for index, key in enumerate(starts):
            yield key, range(edges[index], edges[index + 1])

    def _is_data(self, row: Sequence[Cell], key: int, span: range) -> bool:
        """A numbered footnote starts like a key too, but goes on in words."""
        if not self.kind.fits(row[key]):
            return False
        has_numbers = any(is_number(row[column]) for column in span if column != key)
        return has_numbers or len(re.findall(r"[^\W\d]", _text([row[span.start : span.stop]]))) < 12

    def _is_parameter(self, index: int, key: int) -> bool:
        """Whether a row is one of those that supervisors put between a curve's headings and its rates."""
        return _PARAMETER.fullmatch(words(self.rows[index][key])) is not None

    def _is_stray(self, index: int, first: int, header: int, key: int, numeric: list[int]) -> bool:
        """Whether a row with no key holds rates, and not years or durations that head the columns."""
        row = self.rows[index]
        numbers = [cell_text(row[column]) for column in numeric if is_number(row[column])]
        if index > first or not numbers:
            return bool(numbers)
        if self._is_parameter(index, key):
            return False
        whole = all(re.fullmatch(r"[-−]?(\d{1,4}|[2-6]\d{4})([.,]0+)?", number) for number in numbers)
        if index == header:
            return not (whole or self.kind.rank(row[key]))
        return row[key] is not None or not whole or (len(numbers) == 1 and not "1600" < numbers[0] < "2300")

    def _table(self, zone: range, header: int, key: int, span: range, preamble: str) -> list[Series]:
        data = [index for index in range(header + 1, zone.stop) if self._is_data(self.rows[index], key, span)]
        if not data:
            return []
        columns = [c for c in span if c != key and any(self.rows[index][c] is not None for index in data)]
        numeric = [c for c in columns if any(is_number(self.rows[index][c]) for index in data)]
        strays = [
            index
            for index in sorted(set(range(max(header, 0), zone.stop)) - set(data))
            if self._is_stray(index, data[0], header, key, numeric)
        ]
        below = [index for index in range(header, data[0]) if index >= 0]
        above = [index for index in range(zone.start, header) if _filled(self.rows[index])]
        levels = [index for index in above if self._spans_columns(index, header, key)] + below
        named = [index for index in levels if not self._is_parameter(index, key)]
        headings = self._headings(named[-_HEADING_ROWS:], key, span)
        captions = [_text([self.rows[index]]) for index in above if index not in levels]
        if self.across:
            title = _text([row for row in self.sheet.rows if not any(map(is_number, row))])
        else:
            footer = self.rows[data[-1] + 1 :] if zone.stop == len(self.rows) else []
            title = _text([[preamble], *(self.rows[index] for index in above), *footer])
        template = Series(
            sheet=self.sheet,
            file_place=self.place,
            across=self.across,
            column=key,
            key_column=key,
            title=title,
            key_heading=" ".join(filter(None, (cell_text(self.rows[index][key]) for index in below))),
            headings=(),
            labels=(),
            caption="".join(captions[-1:]),
            rows=data,
            keys=[self.rows[index][key] for index in data],
            cells=[],
            fault=self._stray_fault(strays, data, key) or self._spill_fault(data, numeric, headings, header),
            skipped=tuple(f"{row_name(index, self.across)} ({self._shown(index, key)})" for index in strays),
        )
        # A column with no heading before the keys is a row number, as pandas and R write.
        return split_stacked(
            [
                replace(
                    template,
                    column=c,
                    headings=headings[c],
                    cells=[self.rows[index][c] for index in data],
                    apart=self._apart(strays, data, key, c),
                )
                for c in columns
                if c > key or headings[c]
            ]
        )

    def _spans_columns(self, index: int, header: int, key: int) -> bool:
        """Whether a row above the header is a level of headings, and not a title."""
        filled = _filled(self.rows[index])
        first = cell_text(self.rows[index][filled[0]])
        if first.endswith(":") or first.startswith("#") or self.sheet.delimiter == " ":
            return False
        return len(filled) > 1 or (index == header - 1 and filled[0] > key)

    def _headings(self, levels: list[int], key: int, span: range) -> dict[int, tuple[str, ...]]:
        """Each column's headings. One that is merged over several columns is stored in the first of them."""
        rows = [self.rows[index] for index in levels if any(self.rows[index][c] is not None for c in span)]
        headings: dict[int, tuple[str, ...]] = dict.fromkeys(span, ())
        for depth, row in enumerate(rows):
            merged: Cell = None
            for column in span:
                if row[column] is not None:
                    merged = None if column == key and self.kind.rank(row[key]) else row[column]
                elif headings[column] != headings.get(column - 1, ())[: len(headings[column])] or all(
                    lower[column] is None for lower in rows[depth + 1 :]
                ):
                    merged = None
                if merged is not None:
                    headings[column] += (" ".join(cell_text(merged).split()),)
        return headings

    def _shown(self, index: int, key: int) -> str:
        return cell_text(self.rows[index][key]) or "blank"

    def _apart(self, strays: list[int], data: list[int], key: int, column: int) -> tuple[str, ...]:
        """The rows left out that could be the column's last, such as one for age "ω", and no total or note."""
        largest = max(1, *(2 * _size(self.rows[index][column]) for index in data)) if strays else 0
        return tuple(
            f"{row_name(index, self.across)} ({label})"
            for index in strays
            if is_number(self.rows[index][column]) and _size(self.rows[index][column]) <= largest
            if len(label := self._shown(index, key)) < 16 and not (is_summary(label) or label.endswith(":"))
        )

    def _stray_fault(self, strays: list[int], data: list[int], key: int) -> str | None:
        """A row of numbers without a proper key is an error, unless it is a total or stands apart."""
        for index in strays:
            apart = index > data[-1] and not all(map(_filled, self.rows[data[-1] : index]))
            if not apart and not is_summary(self.rows[index][key]):
                return (
                    f"{self.place}, {row_name(index, self.across)}: there are numbers here, but their "
                    f'age, term or date is "{self._shown(index, key)}". Correct or remove it.'
                )
        return None

    def _spill_fault(
        self, data: list[int], numeric: list[int], headings: dict[int, tuple[str, ...]], header: int
    ) -> str | None:
        """Unquoted decimal commas in a comma-separated file push digits past the last heading."""
        headed = [column for column in numeric if headings[column]]
        if self.sheet.delimiter != "," or not headed or header < 0 or numeric[-1] == headed[-1]:
            return None
        index = next(index for index in data if is_number(self.rows[index][numeric[-1]]))
        return (
            f"{self.place}, {row_name(index, self.across)}: there are more values than headings. If a number "
            "has a comma in it, write it with a decimal point only; otherwise give every column a heading."
        )
