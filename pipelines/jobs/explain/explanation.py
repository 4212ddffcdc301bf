"""What `makeham explain` says about a policy."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np

from pipelines.inputs.run import Run, load_run
from pipelines.inputs.screening import Screened, screen
from pipelines.jobs.explain.basis import basis_of
from pipelines.jobs.explain.finding import Found, find_policy
from pipelines.jobs.explain.record import record_sections
from pipelines.jobs.explain.text import as_lines
from pipelines.jobs.explain.workings import Workings
from pipelines.jobs.job import Job
from pipelines.jobs.manifest import describe_run
from pipelines.jobs.value.tally import Census
from pipelines.readers.policies import PolicySurvey
from pipelines.readers.policies.batch import DETAILS
from pipelines.readers.policies.recipe import KEEP
from pipelines.reports.document import Column, Document, Headline, Section, Status, Table
from pipelines.reports.formats import shown
from pipelines.reports.workbook import workbook_bytes
from schemas.errors import InputError
from valuation.engine.trace import Trace


@dataclass(frozen=True)
class Explanation:
    document: Document
    workings: Workings | None
    """Of a policy that is valued."""
    inputs: list[str]
    """The places of the files that were read."""
    covers: Sequence["Explanation"] = ()
    """Of a policy that has several. The document then adds them up."""

    def lines(self) -> Iterator[str]:
        for cover in self.covers:
            yield from (*cover.lines(), "")
        tables = list(self.workings.printed()) if self.workings else []
        yield from as_lines(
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
    run_file: str | Path,
    policy_id: str,
    job: Job,
    *,
    valuation_date: date | str | None = None,
    cover: str | None = None,
) -> Explanation:
    """The whole book is surveyed, since its formats and repeated ids decide how this row is read."""
    run, policy_id = (
        job.stage("load assumptions", lambda: load_run(run_file, valuation_date)),
        policy_id.strip(),
    )
    with job.workers_for(run):
        survey = job.stage("survey policies", lambda: job.survey(run))
        found = job.stage(
            "find policy", lambda: find_policy(policy_id, cover and cover.strip(), survey, run, job)
        )
    covers = {
        name: _explain(policy_id + f", cover {name}" * bool(name), rows, run, survey)
        for name, rows in found.items()
    }
    return _added_up(policy_id, covers) if len(covers) > 1 else next(iter(covers.values()))


def _added_up(policy_id: str, covers: dict[str, Explanation]) -> Explanation:
    first = next(iter(covers.values()))
    statuses = [each.document.status for each in covers.values()]
    reserves = [each.workings.trace.values["reserve"] if each.workings else None for each in covers.values()]
    total = sum(filter(None, reserves), 0.0)
    columns = [
        Column("Cover", list(covers)),
        Column("Outcome", [status.title.removesuffix(".") for status in statuses]),
        Column("Reserve", reserves, "money"),
    ]
    status = Status(
        "complete", f"{len(covers)} covers.", "For a workbook of one cover's workings, give --cover."
    )
    if any(each.level == "incomplete" for each in statuses):
        status = replace(status, level="incomplete", title=f"{len(covers)} covers, with some rejected.")
    sections = [Section("Covers", [Table("Covers", columns)])]
    assets = [
        each.workings.trace.values.get("reinsurance_asset") for each in covers.values() if each.workings
    ]
    headlines = [Headline("Reinsurance asset", sum(filter(None, assets)))] * any(assets) + [
        Headline("Reserve", total)
    ]
    document = Document(f"Policy {policy_id}", first.document.subtitle, status, headlines, [], sections)
    return Explanation(document, None, first.inputs, list(covers.values()))


def _explain(policy_id: str, found: Found, run: Run, survey: PolicySurvey) -> Explanation:
    screened = [screen(row, run) for row in found.shown]
    census = Census.of(screened[0])
    described = describe_run(run, survey, census)
    sections = list(record_sections(found, run))
    workings, warnings = None, [*survey.warnings, *census.warnings()]
    if len(screened[0].book):
        bases = (
            (run.full_basis, run.basis)
            if any(rows for rows, *_ in census.cessions.values())
            else (run.basis, None)
        )
        trace = Trace(screened[0].book, bases[0], run.discount, bases[1])
        if not np.isfinite(sum(trace.values.values())):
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
    elif not found.rows:
        status = Status(
            "qualified", "Excluded.", "It has no reserve, and counts only among the excluded rows."
        )
    else:
        status = Status("incomplete", "Rejected.", "It has no reserve, and is in none of the totals.")
        sections.append(_reasons(screened[: len(found.rows)], found))
    if found.excluded:
        sections.append(_exclusions(screened[len(found.rows) :], run))
    document = Document(
        f"Policy {policy_id}",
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


def _exclusions(screened: list[Screened], run: Run) -> Section:
    parts = []
    for row in (row for each in screened for row in each.excluded.to_dict("records")):
        why = 'it is issued after the valuation date, and policies.future_issues is "exclude"'
        if row["excluded_by"] == KEEP:
            why = f"{KEEP}, {run.settings.policies.keep}, is false{DETAILS * bool(row['values'])}{row['values']}"
        parts.append(f"{row['file']}, row {row['row']} is excluded: {why}.")
    return Section("Excluded", parts)


def _standing(trace: Trace) -> str:
    age = trace.column("issue_age")
    if trace.start:
        return f"Issue age {age:.0f}. A future issue, from month {trace.start} to month {trace.last:,}."
    return f"Issue age {age:.0f}, duration {trace.duration} months, projected for {trace.last:,} more."
