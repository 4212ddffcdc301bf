"""What `makeham explain` says about a policy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from pipelines.inputs.run import Run, load_run
from pipelines.inputs.screening import Screened, screen
from pipelines.inputs.screening.verdicts import as_text
from pipelines.jobs.explain.chances import cause_of
from pipelines.jobs.explain.finding import Found, find_policy
from pipelines.jobs.explain.text import as_lines
from pipelines.jobs.explain.workings import Workings
from pipelines.jobs.job import Job
from pipelines.jobs.manifest import describe_run
from pipelines.jobs.value.tally import Census
from pipelines.readers.policies import PolicyBatch
from pipelines.reports.basis import adjustments, changes, fractional_ages, interest_model, product_terms
from pipelines.reports.document import Column, Document, Section, Status, Table
from pipelines.reports.formats import shown
from pipelines.reports.value_book import FLOWS
from pipelines.reports.workbook import workbook_bytes
from schemas.errors import InputError
from schemas.settings.products import ExpenseSettings
from valuation.engine import layout
from valuation.engine.trace import Trace, trace_policy

_PRINTED_MONTHLY = (
    *("t", "date", "in_force", "dies", "claims", "lapses", "instalment", "fund_before"),
    *(*FLOWS, "discount", "value", "running"),
)


@dataclass(frozen=True)
class Explanation:
    document: Document
    inputs: list[str]
    """The places of the files that were read."""

    def lines(self) -> Iterator[str]:
        return as_lines(self.document)

    def save(self, path: Path) -> None:
        """As a workbook."""
        if path.exists() and any(Path(read).exists() and path.samefile(read) for read in self.inputs):
            raise InputError(f"{path} is one of the run's inputs. Choose another --out.")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(workbook_bytes(self.document))


def explain_policy(
    run_file: str | Path, policy_id: str, job: Job, *, valuation_date: date | str | None = None
) -> Explanation:
    """The whole book is surveyed, since its formats and repeated ids decide how this row is read."""
    run = job.stage("load assumptions", lambda: load_run(run_file, valuation_date))
    with job.workers_for(run):
        survey = job.stage("survey policies", lambda: job.survey(run))
        found = job.stage("find policy", lambda: find_policy(policy_id.strip(), survey, job))
    screened = [screen(row, run) for row in found.rows]
    census = Census.of(screened[0])
    described = describe_run(run, survey, census)
    sections = [Section("Record as read", [_record(found)])]
    headlines = []
    if len(screened[0].book):
        trace = trace_policy(screened[0].book, run.basis, run.discount)
        if not np.isfinite(trace.values["reserve"]):
            raise InputError(
                f"The value of policy {policy_id} overflows. Check its amounts, and the rates of growth."
            )
        interest = described["settings"]["interest"]
        flat_rate = interest["rate"] if interest["model"] == "flat" else None
        workings = Workings(trace, run.settings.valuation_date, flat_rate)
        status = Status("complete", "Valued.", _standing(trace))
        sections += [_basis(trace, screened[0], run, described["settings"]), _workings(workings)]
        headlines = workings.headlines()
    elif len(screened[0].expired):
        status = _expired(screened[0])
    else:
        status = Status("incomplete", "Rejected.", "It has no reserve, and is in none of the totals.")
        sections.append(_reasons(screened, found))
    document = Document(
        f"Policy {policy_id.strip()}",
        f"Valuation at {shown(run.settings.valuation_date, 'date')}, on the basis of {run.file.path.name}.",
        status,
        headlines,
        [
            *survey.warnings,
            *census.warnings(),
            *(each for each in run.warnings if _concerns(each, screened[0])),
        ],
        sections,
    )
    inputs = [*(file.location for file in survey.files), *map(run.file.locate, run.file.inputs)]
    return Explanation(document, inputs)


def _concerns(warning: str, screened: Screened) -> bool:
    return any(warning.startswith(f"products.{code}: ") for code in screened.policies["product"])


def _record(found: Found) -> Table:
    def as_read(row: PolicyBatch) -> list[str]:
        written = dict(zip(row.problems["column"], row.problems["value"], strict=True))
        return [written.get(name) or as_text(row.frame[name]).item() for name in row.frame]

    names = ["file", "row", *found.rows[0].frame]
    records = [[*map(str, row.places([0]).iloc[0]), *as_read(row)] for row in found.rows]
    fields = [field for field in zip(names, *records, strict=True) if any(field[1:])]
    columns = [
        Column("Value" if place else "Column", values)
        for place, values in enumerate(zip(*fields, strict=True))
    ]
    return Table("Record as read", columns, "The columns that the run uses, apart from blank ones.")


def _expired(screened: Screened) -> Status:
    months = screened.expired["duration_months"].item()
    detail = f"It was issued {months} months ago, and its cover ended before the valuation date. It has no reserve."
    return Status("qualified", "Expired.", detail)


def _reasons(screened: list[Screened], found: Found) -> Section:
    parts = []
    for each in screened:
        (row,) = each.rejected.itertuples()
        place = f'{row.column} "{row.value}"' if row.column else f'"{row.value}"'
        parts.append(f"{row.file}, row {row.row}: {place}: {row.reason}. {row.other_problems}".strip())
    if found.count > len(screened):
        parts.append(f"These are the first {len(screened)} of {found.count:,} rows with this id.")
    return Section("Reason", parts)


def _standing(trace: Trace) -> str:
    age, months = trace.policy.column("issue_age").item(), trace.last_month - trace.duration
    return f"Issue age {age}, duration {trace.duration} months, projected for {months:,} more."


def _basis(trace: Trace, screened: Screened, run: Run, settings: dict[str, Any]) -> Section:
    code = screened.policies["product"].item()
    product = run.products[code].model_dump(mode="json", exclude_none=True) | settings["products"].get(
        code, {}
    )
    entries = {f"mortality.tables[{n}]": entry for n, entry in enumerate(settings["mortality"]["tables"], 1)}
    for name, decrement in product["decrements"].items():
        place = f"products.{code}.decrements.{name}.tables"
        entries |= {f"{place}[{n}]": entry for n, entry in enumerate(decrement["tables"], 1)}
    tables = []
    for row, rates in trace.yearly.items():
        rule = run.rules[rates.table]
        where = " and ".join(
            f"{column} is {' or '.join(map(str, values))}" for column, values in rule.where.items()
        )
        why = (
            f"the first entry that matches, since {where}"
            if where
            else "which takes every life not yet matched"
        )
        why += " (on the second life's own columns)" * (bool(where) and row == layout.SECOND_DIES)
        adjusted = adjustments(entries[rule.place]) + f"; mortality_factor {rates.factor:g}" * (
            rates.factor != 1
        )
        name = run.basis.tables[rates.table].table.name
        tables.append(
            f"{cause_of(trace, row)}: {name}, from issue age {rates.issue_age}. Chosen by {rule.place}, {why}. "
            f"Adjustments: {adjusted.removeprefix('none; ')}."
        )
    terms = product_terms({key: value for key, value in product.items() if key != "decrements"})
    parts = [
        f"Product {code}: {product['type'].replace('_', ' ')}{', with ' * bool(terms)}{terms}.",
        f"Expenses: {changes(product['expenses'], ExpenseSettings) or 'none'}.",
        *tables,
        fractional_ages(run.basis.fractional_ages) + f" Death timing: {trace.product.death_timing}.",
        f"Interest follows {interest_model(settings['interest'])}. The discount factors are its expected ones.",
        *(["The reserve here is before the floor."] if run.settings.reserve else []),
    ]
    return Section("Basis", parts)


def _workings(workings: Workings) -> Section:
    """The workbook has every step. The terminal has the years that are projected, and the main monthly steps."""
    *_, years, months = tables = workings.tables()
    first = min(workings.trace.duration // 12, len(workings.trace.benefits) - 1)
    yearly = [replace(column, values=column.values[first:]) for column in years.columns]
    monthly = [
        column
        for step, column in zip(workings.grid.sheets["Months"], months.columns, strict=True)
        if step.key in _PRINTED_MONTHLY
        and (step.kind != "money" or step.key == "running" or any(column.values))
    ]
    note = "Chances are for one policy, in the month that starts at the row. Expected cash flows allow for count."
    printed = [
        Table("Rates by policy year", yearly, only_in="page"),
        Table("Month by month", monthly, note, "page"),
    ]
    return Section("Workings", [*tables, *printed])
