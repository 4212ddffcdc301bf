"""Small runs for the pipeline's tests."""

import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
from typer.testing import CliRunner

from pipelines.command.app import app
from pipelines.jobs.job import Job
from pipelines.jobs.value.stages import run_valuation
from pipelines.runtime.workers import Workers

COMMAND = str(Path(sys.executable).with_name("makeham"))
STANDARD_ULTIMATE = '{ law = "makeham", a = 0.00022, b = 2.7e-6, c = 1.124 }'
FLAT = 'model = "flat"\nrate = 0.05'
_COMPILING = "The first run compiles the kernels, so it takes longer than later ones.\n"


def write_run(
    folder, policies="", more="", *, table=STANDARD_ULTIMATE, interest=FLAT, reading="", date="2026-12-31"
):
    """A run file in `folder`, beside `policies`: CSV text or a DataFrame. `more` is any further sections."""
    folder.mkdir(parents=True, exist_ok=True)
    text = policies if isinstance(policies, str) else policies.to_csv(index=False)
    (folder / "policies.csv").write_text(text, encoding="utf-8")
    tables = f"[[mortality.tables]]\ntable = {table}\n" if table else ""
    run_file = folder / "valuation.toml"
    run_file.write_text(
        f"valuation_date = {date}\n[policies]\n{reading}\n{tables}[interest]\n{interest}\n{more}\n",
        encoding="utf-8",
    )
    return run_file


def frame(text):
    return pd.read_csv(io.StringIO(text), dtype={"policy_id": str})


def value_directly(run_file, out, *, workers=1, partition_rows=None, **options):
    """What `makeham value --direct` does, in this process."""
    return run_valuation(run_file, Job(Workers(workers), partition_rows), out=out, **options).summary


def makeham(*arguments, cwd=None, **environment):
    """The installed command, as a user would run it. What it prints does not depend on which tests ran before."""
    ended = subprocess.run(
        [COMMAND, *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        cwd=cwd,
        env=os.environ
        | {"PYTHONIOENCODING": "utf-8"}
        | {name: str(value) for name, value in environment.items()},
        timeout=600,
    )
    ended.stderr = ended.stderr.removeprefix(_COMPILING)
    return ended


def printed(*arguments):
    """What a command prints as it succeeds. It runs in this process, which spares starting Python."""
    ended = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert ended.exit_code == 0, ended.output
    return ended.stdout


def summary_of(folder):
    return json.loads((Path(folder) / "summary.json").read_text(encoding="utf-8"))


def standard_ultimate_rates(issue_age, factor=1.0):
    """From the law's survival function, by policy year."""
    from math import exp, log

    def rate(age):
        return 1 - exp(-0.00022 - 2.7e-6 * 1.124**age * 0.124 / log(1.124))

    return [min(factor * rate(age), 1) for age in range(issue_age, 130)] + [1.0]
