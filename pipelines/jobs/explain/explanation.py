"""What `makeham explain` says about a policy."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from pipelines.inputs.run import Run, load_run
from pipelines.inputs.screening import Screened, screen
from pipelines.inputs.screening.verdicts import as_text
from pipelines.jobs.explain.basis import basis_of
from pipelines.jobs.explain.finding import Found, find_policy
from pipelines.jobs.explain.text import as_lines
from pipelines.jobs.explain.workings import Workings
from pipelines.jobs.job import Job
from pipelines.jobs.manifest import describe_run
from pipelines.jobs.value.tally import Census
from pipelines.readers.policies import PolicyBatch
from pipelines.reports.document import Column, Document, Section, Status, Table
from pipelines.reports.formats import shown
from pipelines.reports.workbook import workbook_bytes
from schemas.errors import InputError
from valuation.engine.trace import Trace
from valuation.products.columns import AS_NUMBER


@dataclass(frozen=True)
class Explanation:
    document: Document
    workings: Workings | None
    """Of a policy that is valued."""
    inputs: list[str]
    """The places of the files that were read."""

    def lines(self) -> Iterator[str]:
        tables = list(self.workings.printed()) if self.workings else []
        return as_lines(
            replace(self.document, sections=[*self.document.sections, Section("Workings", tables)])
        )

    def save(self, path: Path) -> None:
        """As a workbook."""
        if path.exists() and any(Path(read).exists() and path.samefile(read) for read in self.inputs):
            raise InputError(f"{path} is one of the run's inputs. Choose another --out.")
        document = self.document
        if self.workings:
            document = replace(
                document,
                warnings=[*self.workings.shortfalls(), *document.warnings],
                sections=[*document.sections, Section("Workings", self.workings.sheets())],
            )
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(workbook_bytes(document))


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
    workings, warnings = None, [*survey.warnings, *census.warnings()]
    if len(screened[0].book):
        trace = Trace(screened[0].book, run.basis, run.discount)
        if not np.isfinite(trace.values["reserve"]):
            raise InputError(
                f"The value of policy {policy_id} overflows. Check its amounts, and the rates of growth."
            )
        interest = described["settings"]["interest"]
        flat_rate = interest["rate"] if interest["model"] == "flat" else None
        texts = [*screened[0].policies.iloc[0], "alive", "dead"]
        workings = Workings(trace, run.settings.valuation_date, flat_rate, texts)
        status = Status("complete", "Valued.", _standing(trace))
        sections.append(basis_of(workings, run, described["settings"]))
        warnings += run.check_horizon(len(trace.discount) - 1)
    elif len(screened[0].expired):
        status = _expired(screened[0])
    else:
        status = Status("incomplete", "Rejected.", "It has no reserve, and is in none of the totals.")
        sections.append(_reasons(screened, found))
    document = Document(
        f"Policy {policy_id.strip()}",
        f"Valuation at {shown(run.settings.valuation_date, 'date')}, on the basis of {run.file.path.name}.",
        status,
        workings.headlines() if workings else [],
        [*dict.fromkeys([*_bearing_on(screened[0], run), *warnings])],
        sections,
    )
    inputs = [*(file.location for file in survey.files), *map(run.file.locate, run.file.inputs)]
    return Explanation(document, workings, inputs)


def _bearing_on(screened: Screened, run: Run) -> list[str]:
    """The run's warnings. A valued policy is spared those that name only another product or a stress."""
    if not len(screened.policies):
        return run.warnings
    own = tuple(f"products.{screened.policies['product'].item()}{mark}" for mark in ":.")
    others = tuple(f"products.{code}{mark}" for code in run.products for mark in ":.")
    others += tuple(f"stresses.{name}: " for name in run.stresses)
    return [each for each in run.warnings if each.startswith(own) or not each.startswith(others)]


def _record(found: Found) -> Table:
    # A column that is read both as text and as a number is in the frame twice.
    columns_read = [name for name in found.rows[0].frame if not name.startswith(AS_NUMBER)]

    def as_read(row: PolicyBatch) -> list[str]:
        written = dict(zip(row.problems["column"], row.problems["value"], strict=True))
        return [written.get(name) or as_text(row.frame[name]).item() for name in columns_read]

    names = ["file", "row", *columns_read]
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
    age = trace.column("issue_age")
    return f"Issue age {age:.0f}, duration {trace.duration} months, projected for {trace.last:,} more."
