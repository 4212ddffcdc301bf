"""A keyed table as a sheet, and the formulas that narrow its rows key by key."""

from collections.abc import Sequence

import numpy as np

from pipelines.jobs.explain.expressions import Binding, Piece, Pieces
from pipelines.jobs.explain.grid import Role, Step
from valuation.formulas.nodes import ZERO, Node, apply, choose
from valuation.formulas.tables import KeyedTable

MOST_TABLE_ROWS = 50_000


class KeyedSheet:
    """The rows are in the order of the table's tree, so those that share their first keys are together."""

    def __init__(self, pieces: Pieces, sheet: str, name: str, table: KeyedTable) -> None:
        self.pieces, self.sheet, self.name, self.table = pieces, sheet, name, table
        self.matches = [table.match.get(key, "exact") for key in table.keys]
        tree, grid, bounds = table.packed, pieces.grid, [0, 1]
        for _ in table.keys:
            bounds.append(int(tree[bounds[-1], 1]) if bounds[-1] < len(tree) else len(tree))
        self.rows = len(tree) - bounds[-2]
        first_rows = np.arange(len(tree)) - bounds[-2] + 1
        for level in reversed(range(len(table.keys))):
            entries = slice(bounds[level], bounds[level + 1])
            first_rows[entries] = first_rows[tree[entries, 1].astype(int)]
        self._keys: list[Step] = []
        self._runs: list[tuple[Step, Step]] = []
        self._values: dict[str, Step] = {}
        for level, (key, spellings) in enumerate(table.keys.items()):
            grid.learn(spellings if table.has_text[level] else ())
            if not self.fits:
                continue
            entries = slice(bounds[level + 1], bounds[level + 2])
            sizes = np.diff(first_rows[entries], append=self.rows + 1)
            self._keys.append(grid.add(sheet, key, tree[entries, 0].repeat(sizes), role=Role.KEY))
            if level + 1 < len(table.keys):
                first, last = first_rows[entries].repeat(sizes), np.cumsum(sizes).repeat(sizes)
                self._runs.append(
                    (
                        grid.add(sheet, f"This {key}: first row", first),
                        grid.add(sheet, f"This {key}: last row", last),
                    )
                )
        if self.fits:
            self._row_of_entry = KeyedTable.by_year("entry", 0, first_rows.tolist())
            for column, values in zip(table.values, tree[bounds[-2] :, 2:].T, strict=True):
                self._values[column] = grid.add(sheet, column, values, role=Role.GIVEN)

    @property
    def fits(self) -> bool:
        return self.rows <= MOST_TABLE_ROWS

    @property
    def note(self) -> str:
        keys = ", ".join(f"{key} ({match})" for key, match in zip(self.table.keys, self.matches, strict=True))
        runs = " Rows are counted from the first under the headings." * (len(self.matches) > 1)
        return f"The table {self.name}, by {keys}. Change its values, but not its keys or their order.{runs}"

    def look_up(self, column: str, keys: Sequence[Piece]) -> Piece:
        node = self.table.look_up(column, [key.node for key in keys])
        if not self.fits:
            return Piece(str(self.pieces.step(f"{self.name}: {column}, as a constant", node, "")), node)
        return self._narrow(column, keys, 0, ZERO, "")._replace(node=node)

    def _narrow(self, column: str, keys: Sequence[Piece], level: int, entry: Node, row: str) -> Piece:
        """Among the rows that share their first `level` keys with `row`, which is the first of them."""
        if level == len(keys):
            value = apply("fetch", entry, 2 + list(self.table.values).index(column), detail=self.table)
            return Piece(f"INDEX({self._values[column].at(':')},{row})", value)
        key, match, title = keys[level], self.matches[level], f"{self.name}: {self._keys[level].heading}"
        whole, is_last = self._keys[level].at(":"), level + 1 == len(keys)
        last = f"INDEX({self._runs[level - 1][1].at(':')},{row})" if level else str(self.rows)
        among, before = (f"INDEX({whole},{row}):INDEX({whole},{last})", f"{row}-1+") if level else (whole, "")
        if match == "linear" or self.table.has_text[level]:
            key = self.pieces.held(key, title)

        def found(side: str, text: str, *, is_held: bool = True) -> tuple[Node, str]:
            node = apply(side, entry, key.node, detail=self.table)
            piece = Piece(text, self._row_of_entry.look_up("value", [node]))
            return node, self.pieces.held(
                piece, f"{title}: row {side}".removesuffix(" exact")
            ).text if is_held else text

        at_or_below = f"{before}MATCH({key.value},{among},1)"
        if not is_last:
            at_or_below = f"INDEX({self._runs[level][0].at(':')},{at_or_below})"
        if match != "linear":
            wanted = _without_wildcards(key) if self.table.has_text[level] else key.value
            text = at_or_below if match == "step" else f"{before}MATCH({wanted},{among},0)"
            return self._narrow(column, keys, level + 1, *found(match, text, is_held=not is_last))

        below = found("below", f"IF({key.value}<INDEX({whole},{row or 1}),{row or 1},{at_or_below})")
        low, end = f"INDEX({whole},{below[1]})", below[1]
        if not is_last:
            end = f"INDEX({self._runs[level][1].at(':')},{end})"
        above = found("above", f"IF(OR({key.value}<={low},{end}={last}),{below[1]},{end}+1)")
        first, second = (
            self.pieces.held(self._narrow(column, keys, level + 1, *each), f"{title}: {column} {side}")
            for side, each in (("below", below), ("above", above))
        )
        lower, upper = (apply("fetch", each[0], 0, detail=self.table) for each in (below, above))
        line = first.node + (second.node - first.node) * ((key.node - lower) / (upper - lower))
        share = f"({key.within(Binding.SUM)}-{low})/(INDEX({whole},{above[1]})-{low})"
        text = f"IF({below[1]}={above[1]},{first.text},{first.text}+({second.text}-{first.text})*({share}))"
        return Piece(text, choose(apply("equal", lower, upper), first.node, line))


def _without_wildcards(key: Piece) -> str:
    """MATCH takes * and ? in a text as wildcards, unless ~ goes before them."""
    escaped = key.text
    for wildcard in "~*?":
        escaped = f'SUBSTITUTE({escaped},"{wildcard}","~{wildcard}")'
    return f"IF(ISTEXT({key.text}),{escaped},{key.text})"
