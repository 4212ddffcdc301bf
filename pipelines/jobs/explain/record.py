"""A policy's rows as they were read, and what `keep` and `derive` made of them."""

from collections.abc import Iterator

from pipelines.inputs.run import Run
from pipelines.inputs.screening.verdicts import as_text
from pipelines.jobs.explain.finding import Found
from pipelines.readers.policies import PolicyBatch
from pipelines.readers.policies.deriving import described
from pipelines.readers.policies.headings import policy_request
from pipelines.readers.policies.recipe import KEEP, Recipe
from pipelines.reports.document import Column, Kind, Section, Table, table_of
from valuation.products.columns import AS_NUMBER

_FORMULAS = "Filter and derived columns"


def record_sections(found: Found, run: Run) -> Iterator[Section]:
    yield Section("Record as read", [_record(found)])
    recipe = policy_request(run.settings.policies, run.other_columns, run.facts).recipe
    if recipe.outputs:
        yield Section(_FORMULAS, [_formulas(found, recipe)])


def _formulas(found: Found, recipe: Recipe) -> Table:
    steps = []
    for row in found.shown:
        for name, output in (recipe.helpers | recipe.outputs).items():
            read = ", ".join(f"{spelt} = {_value(row, key)}" for spelt, key in output.names.items())
            result = _value(row, output.column.place)
            if name == KEEP:
                result = {"0": "false", "blank": "blank"}.get(result, "true")
            steps.append([str(row.rows[0]), name, str(output.column.formula), read, result])
    headings: dict[str, Kind] = dict.fromkeys(("Row", "Column", "Formula", "From", "Result"), "text")
    return table_of(
        _FORMULAS, headings, steps, note="Each formula, the values that it read, and what it gave."
    )


def _value(row: PolicyBatch, key: str) -> str:
    return described(row.written, [key], [0]).item().removeprefix(f"{key} = ")


def _record(found: Found) -> Table:
    # A column that is read both as text and as a number is in the frame twice.
    columns_read = [name for name in found.shown[0].frame if not name.startswith(AS_NUMBER)]

    def as_read(row: PolicyBatch) -> list[str]:
        written = dict(zip(row.problems["column"], row.problems["value"], strict=True))
        written = {name: value for name, value in written.items() if name not in row.reads}
        return [written.get(name) or as_text(row.frame[name]).item() for name in columns_read]

    names = ["file", "row", *columns_read]
    records = [[*map(str, row.places([0]).iloc[0]), *as_read(row)] for row in found.shown]
    fields = [field for field in zip(names, *records, strict=True) if any(field[1:])]
    columns = [
        Column("Value" if place else "Column", values)
        for place, values in enumerate(zip(*fields, strict=True))
    ]
    return Table("Record as read", columns, "The columns that the run uses, apart from blank ones.")
