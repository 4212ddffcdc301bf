"""The Prefect flows. Each stage is a task, and one task drives all the partitions as plain Dask futures."""

import inspect
import re
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from datetime import date
from functools import partial
from pathlib import Path
from typing import Any, Self

from prefect import Flow, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE

from pipelines.flows.server import prefect_api
from pipelines.jobs.job import Job, Results
from pipelines.jobs.value.stages import prepared, run_valuation
from pipelines.reports.document import Estimate
from pipelines.reports.estimates import estimated_totals
from pipelines.reports.formats import shown
from pipelines.runtime.faults import explained
from pipelines.runtime.storage import redact
from pipelines.runtime.workers import STARTED, Workers


class IncompleteError(Exception):
    """Fails a flow run whose results were published, but leave out too many rows."""

    def __init__(self, results: Results) -> None:
        super().__init__(results)
        self.results = results

    def __str__(self) -> str:
        return f"The results in {self.results.folder} are incomplete: too many rows were rejected."


class JobFlow(Flow):
    """A flow that needs no set-up, and keeps URLs' credentials from Prefect.

    If it raises `IncompleteError`, Prefect shows it as failed, and its caller gets the results.
    """

    def __init__(self, fn: Callable[..., Any], name: str) -> None:
        # Under a profile's default retries, a run with incomplete results would go again, and trip over them.
        super().__init__(fn, name=name, persist_result=False, retries=0)

    def with_options(self, **options: Any) -> Self:
        """Prefect's own gives a plain flow."""
        changed: Any = super().with_options(**options)
        changed.__class__ = type(self)
        return changed

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            with explained(), self.preparation(args, kwargs), prefect_api(meanwhile=_start_scheduler):
                return super().__call__(*args, **kwargs)
        except IncompleteError as error:
            return error.results

    def preparation(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> AbstractContextManager[None]:
        """Is entered before Prefect's server starts."""
        return nullcontext()

    def serialize_parameters(self, parameters: dict[str, Any]) -> dict[str, Any]:
        given = super().serialize_parameters(parameters)
        return {name: redact(value) if isinstance(value, str) else value for name, value in given.items()}


def job_flow(name: str) -> Callable[[Callable[..., Any]], JobFlow]:
    """In place of Prefect's `@flow`."""
    return partial(JobFlow, name=name)


def _start_scheduler() -> Any:
    return (started := STARTED.get()) and started.client


def as_task(name: str, work: Callable[[], Any], **options: Any) -> Any:
    """Run a stage as a task. Its data stays in a closure, where Prefect will not walk through or store it."""
    results = []

    def stage() -> None:
        with explained():
            results.append(work())

    options.setdefault("retries", 0)
    task(name=name, task_run_name=name, cache_policy=NO_CACHE, persist_result=False, **options)(stage)()
    return results[-1]


def flow_job(workers: int | None, scheduler: str | None, partition_rows: int | None) -> Job:
    return Job(Workers(workers, scheduler, always_dask=True), partition_rows, as_task)


def fail_if_incomplete(results: Results) -> Results:
    """How a `JobFlow` ends."""
    if results.summary["status"] != "complete":
        raise IncompleteError(results)
    return results


def show_headlines(results: Results) -> None:
    """Give the flow run an artifact of the figures that the terminal shows."""
    summary = results.summary
    figures = {f"rows {name}": f"{count:,}" for name, count in summary["rows"].items()}
    amounts = estimated_totals(summary) | {
        f"stress {name}: change": stress["change"] for name, stress in summary["stresses"].items()
    }
    if distribution := summary["distribution"]:
        amounts["loss: standard deviation"] = distribution["sd"]
        if headline := distribution.get("headline"):
            amounts[f"loss: 99.5% point ({headline['method']}, run-off)"] = Estimate(
                headline["quantile"], headline["standard_error"]
            )
    figures |= {name: shown(amount, "money") for name, amount in amounts.items()}
    lines = [
        f"# Valuation at {summary['valuation_date']}: {summary['status']}",
        f"\nResults: {_as_text(results.folder)}\n\n| Figure | Amount |\n|---|--:|",
        *(f"| {_as_text(name)} | {figure} |" for name, figure in figures.items()),
        *(f"\nWarning: {_as_text(warning)}" for warning in summary["warnings"]),
    ]
    create_markdown_artifact("\n".join(lines), key="makeham-valuation", description="Headline figures")


def _as_text(text: str) -> str:
    """Markdown shows a character given by its number, and never acts on it."""
    return re.sub(r"[^\w ,;%()/-]|(?<![^\W_])_|_(?![^\W_])", lambda found: f"&#{ord(found[0])};", text)


class _ValuationFlow(JobFlow):
    def preparation(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> AbstractContextManager[None]:
        if kwargs.keys() & {"return_state", "wait_for"}:  # then a failure is wanted as Prefect's state
            return nullcontext()
        given = inspect.signature(self.fn).bind(*args, **kwargs)
        given.apply_defaults()
        options = given.arguments
        job = flow_job(*(options.pop(name) for name in ("workers", "scheduler", "partition_rows")))
        return prepared(job=job, **options)


@partial(_ValuationFlow, name="value-portfolio")
def value_portfolio(
    run_file: str | Path,
    out: str | Path | None = None,
    *,
    valuation_date: date | str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    partition_rows: int | None = None,
    overwrite: bool = False,
) -> Results:
    """Value the run file's book on Dask workers, and publish a results folder.

    `out` defaults to results/DATE beside the run file. Unusable input raises `schemas.InputError`.
    Results that are incomplete are returned too: see `summary["status"]`.
    """
    job = flow_job(workers, scheduler, partition_rows)
    results = run_valuation(run_file, job, out=out, valuation_date=valuation_date, overwrite=overwrite)
    show_headlines(results)
    return fail_if_incomplete(results)
