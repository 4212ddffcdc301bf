"""The formulas of `keep` and `derive`, checked, with the columns that they read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

from schemas.errors import InputError
from valuation.formulas.nodes import in_order
from valuation.formulas.rows import Cell, Derived, Quoted, Reading, RowScope, Worked
from valuation.formulas.syntax import Formula, FormulaError, Site

Kind = Literal["id", "code", "number", "date"]
KEEP = "policies.keep"
VALUATION_DATE = "valuation_date"
"""A formula can read the run's, unless the file has a column of that name."""


def shown_name(key: str) -> str:
    """A column that formulas read has a key for each kind that it is read as: see `Recipe.key_of`."""
    return key.partition("\t")[0]


@dataclass(frozen=True)
class Output:
    column: Derived
    reading: Reading
    worked: Worked
    names: dict[str, str]
    """Those in its formula, and for each a derived column's place or the name of a file's column."""


@dataclass(frozen=True)
class Recipe:
    outputs: dict[str, Output]
    """KEEP, and the derived columns that the run uses, by our names."""
    helpers: dict[str, Output]
    """Those that only formulas read."""
    idle: list[str]
    sites: dict[str, Site]
    """Where each of the file's columns is first named."""
    kinds: dict[str, Kind]
    """Of those columns, by key."""
    reads: dict[str, list[str]]
    """Which of them each output reads."""
    quoted: set[str]
    """The texts that the formulas hold, in lower case."""

    def key_of(self, cell: Cell) -> str:
        """Whether a cell is blank is told by the way that it is read elsewhere, if it is."""
        own = [key for key in self.kinds if shown_name(key) == cell.name]
        return own[0] if cell.reading == "presence" else f"{cell.name}\t{_kind(cell.reading)}"


def _kind(reading: Reading) -> Kind:
    return "number" if reading == "number" else "date" if reading == "date" else "code"


# Nodes cannot travel between processes, so each works out its own, once.
@lru_cache(maxsize=32)
def recipe_of(
    keep: Formula | None,
    derive: tuple[tuple[str, Formula], ...],
    targets: tuple[tuple[str, str, Kind], ...],
    squeeze: Callable[[str], str],
) -> Recipe:
    """`targets` has our name, the key in `derive` and the kind of each derived column that the run uses."""
    needed: dict[str, Reading] = {
        key: "number" if kind == "number" else "date"
        for _, key, kind in targets
        if kind in ("number", "date")
    }
    columns = {key: Derived(f"policies.derive.{key}", formula, needed.get(key)) for key, formula in derive}
    named: dict[str, Derived] = {}
    for key, column in columns.items():
        if (other := named.setdefault(squeeze(key), column)) is not column:
            raise InputError(f"{other.place} and {column.place} are spellings of one name. Remove one.")
    named |= {squeeze(name): columns[key] for name, key, _ in targets}
    keeping = {} if keep is None else {KEEP: Derived(KEEP, keep, "number")}
    try:
        scope = RowScope(named | keeping, squeeze)

        def output(column: Derived, passed_on_as: Reading = "text") -> Output:
            kind = scope.kind_of(column) or passed_on_as
            reading: Reading = "spelling" if kind == "text" else kind
            return Output(column, reading, scope.worked(column, reading), scope.names[column])

        outputs = {
            name: output(each) for name, each in (keeping | {n: columns[k] for n, k, _ in targets}).items()
        }
        used = {key for _, key, _ in targets}
        others = {key: column for key, column in columns.items() if key not in used}
        helpers = {key: output(each, scope.read[each]) for key, each in others.items() if each in scope.read}
        for column in others.values():
            output(column)
    except FormulaError as error:
        raise InputError(str(error)) from None
    worked = [*outputs.values(), *helpers.values()]
    inputs = [node.detail for node in in_order(each.worked.value for each in worked) if node.op == "input"]
    cells = [each for each in inputs if isinstance(each, Cell)]
    typed = {cell.name for cell in cells if cell.reading != "presence"}
    kinds = {
        f"{cell.name}\t{_kind(cell.reading)}": _kind(cell.reading)
        for cell in cells
        if cell.reading != "presence" or cell.name not in typed
    }
    return Recipe(
        outputs,
        helpers,
        [key for key in others if key not in helpers],
        scope.sites,
        kinds,
        {name: each.worked.names for name, each in outputs.items()},
        {each.text.strip().lower() for each in inputs if isinstance(each, Quoted)},
    )
