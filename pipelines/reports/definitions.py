"""Defined products, and the tables that formulas read, as parts of a basis. Both are given by the run file's keys."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pipelines.reports.document import Kind, Table, table_of
from pipelines.reports.formats import counted
from pipelines.reports.sections import MOST_LISTED, listed, titled
from pipelines.reports.wording import Settings, adjustments, pairs, plain, source_of
from valuation.products.definition import Definition, Move, Payment

_NOT_TERMS = ("type", "moves", "formulas", "payments", "tables")
_USUAL_TERMS = {key: value for key, value in vars(Definition).items() if isinstance(value, int | float)}
_TIMINGS = {
    "start": "the month's start",
    "end": "the month's end",
    "middle": "the month's start and end, half each",
    "anniversary": "the next anniversary",
    "maturity": "the end of cover",
}


def definition_terms(product: Settings) -> str:
    """The keys that have no table of their own."""
    terms = {key: value for key, value in product.items() if key not in _NOT_TERMS}
    shown = {key: value for key, value in terms.items() if value not in (None, (), {}, _USUAL_TERMS.get(key))}
    return "; ".join(pairs({key: value}) for key, value in shown.items() if value != [])


def _unusual(given: Settings, defaults: type, keys: Sequence[str]) -> str:
    """The flags and options that are not at their defaults."""
    found = ((key, given.get(key)) for key in keys)
    return pairs({k: v for k, v in found if v is not None and plain(v) != plain(getattr(defaults, k))})


def _moves(product: Settings) -> Iterator[tuple[Any, ...]]:
    for number, move in enumerate(product["moves"], 1):
        key = next(key for key in ("yearly", "chance", "force") if move.get(key) is not None)
        options = _unusual(
            move, Move, ("cause", "keep_clock", "life", "follows_fractional_ages", "stress_tables")
        )
        leaves, to = ", ".join(move.get("from") or ["any"]), move.get("to") or "(ends)"
        yield f"{number}. {move['name']}", move["step"], leaves, to, f"{key} = {plain(move[key])}", options


def _payments(product: Settings) -> Iterator[tuple[Any, ...]]:
    for name, payment in product["payments"].items():
        states, moves = (" or ".join(payment.get(key) or ()) for key in ("while", "on"))
        when = f"on {moves}" + f" from {states}" * bool(states) if moves else states and f"while {states}"
        timing = _TIMINGS[payment.get("at") or ("end" if moves else "start")]
        options = _unusual(payment, Payment, ("inflation", "stressed_by", "due_now", "initial"))
        paid = f"{when}, " * bool(when) + f"at {timing}"
        yield name, payment["kind"].replace("_", " "), paid, plain(payment["amount"]), options


def _formulas(product: Settings) -> Iterator[tuple[Any, ...]]:
    return ((name, plain(formula)) for name, formula in product["formulas"].items())


def definition_tables(
    products: Mapping[str, Settings], prefix: str = "", *, is_whole: bool = False
) -> list[Table]:
    """`is_whole` is for one product's own document, which has no manifest to turn to."""
    moves: dict[str, Kind] = {"Move": "text", "Step": "year", "From": "text", "To": "text", "Rate": "code"}
    payments: dict[str, Kind] = {"Payment": "text", "Kind": "text", "Paid": "text", "Amount": "code"}
    formulas: dict[str, Kind] = {"Name": "text", "Formula": "code"}
    order = "Steps act in rising order. Within one, moves act in the order listed, and forces compete."
    tables = []
    for title, headings, rows_of, note in (
        ("moves", moves, _moves, order),
        ("payments", payments, _payments, "Amounts are for one policy."),
        ("formulas", formulas, _formulas, ""),
    ):
        rows = [(code, *row) for code, product in products.items() for row in rows_of(product)]
        if any(any(row[len(headings) + 1 :]) for row in rows):
            headings["Options"] = "text"
        if not is_whole:
            named: dict[str, Kind] = {"Product": "text", **headings}
            tables += listed(titled(prefix, title), named, rows, "manifest.json", MOST_LISTED, note=note)
        elif rows:
            tables.append(table_of(titled(prefix, title), headings, [row[1:] for row in rows], note=note))
    return tables


def _named_tables(settings: Settings) -> Iterator[tuple[str, Settings]]:
    """Each with its key in the run file."""
    yield from ((f"tables.{name}", table) for name, table in settings.get("tables", {}).items())
    for code, product in settings["products"].items():
        for key in ("tables", "decrements"):
            yield from (
                (f"products.{code}.{key}.{name}", each) for name, each in product.get(key, {}).items()
            )


def life_table_entries(settings: Settings) -> Iterator[tuple[str, Settings]]:
    """Every entry of every list of tables, with its key in the run file."""
    for place, table in (("mortality", settings["mortality"]), *_named_tables(settings)):
        yield from ((f"{place}.tables[{n}]", entry) for n, entry in enumerate(table.get("tables", ()), 1))


def tables_read(settings: Settings, prefix: str = "") -> list[Table]:
    """Those other than the run's mortality."""
    keyed, lives = [], []
    for place, table in _named_tables(settings):
        name = place.removeprefix("tables.").removeprefix("products.")
        if "keys" in table:
            keys = ", ".join(f"{key} ({table['match'].get(key, 'exact')})" for key in table["keys"])
            source = (
                source_of(table)
                if "path" in table
                else f"{counted(len(table['rows']), 'row')} in the run file"
            )
            keyed.append((name, keys, source))
        for entry in table.get("tables", ()):
            where = "; ".join(
                f"{key} = {', '.join(map(plain, values))}" for key, values in entry["where"].items()
            )
            matched = (where or ("All others" if len(table["tables"]) > 1 else "All")) + " (second life)" * (
                table.get("life") == 2
            )
            until = f"; nil from age {table['until_age']}" if "until_age" in table else ""
            adjusted = (adjustments(entry) + until).removeprefix("none; ")
            lives.append((name, table.get("kind", "decrement"), matched, source_of(entry), adjusted))
    life_headings: dict[str, Kind] = dict.fromkeys(("Name", "Kind", "Lives", "Table", "Adjustments"), "text")
    keyed_headings: dict[str, Kind] = dict.fromkeys(("Name", "Keys", "Source"), "text")
    return [
        *listed(titled(prefix, "other life tables"), life_headings, lives, "manifest.json"),
        *listed(titled(prefix, "keyed tables"), keyed_headings, keyed, "manifest.json"),
    ]
