"""Compiling a first run's kernels on the other cores, while the command reads its inputs and starts Prefect."""

import gc
import os
import sys
import tempfile
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from pipelines.runtime.processes import listen_to_parent, start_child, stop_child
from pipelines.runtime.tuning import tune_process
from pipelines.runtime.version import ROOT
from pipelines.runtime.workers import Workers
from valuation.fingerprints import fingerprint, user_cache

_BY_SECTION = {
    "distribution": ["tapes", "variances", "laws"],
    "capital": ["capital"],
    "guarantees": ["guarantees"],
}


def needed_to_value(run_file: Path) -> list[str]:
    """Those that the run reaches first come last, since it compiles them itself unless Prefect keeps it waiting."""
    sections: dict[str, object] = {}
    with suppress(OSError, ValueError, RuntimeError):  # which the run reports
        path = run_file.expanduser()
        path = path / "valuation.toml" if path.is_dir() else path
        if path.is_file() and path.suffix == ".toml":
            sections = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    return [
        *(name for section, names in _BY_SECTION.items() if section in sections for name in names),
        "values",
    ]


@contextmanager
def compiling_ahead(rehearsals: Sequence[str], workers: Workers) -> Iterator[None]:
    """The run never depends on the helpers: it compiles whatever they have not."""
    with ExitStack() as stack:
        if not workers.scheduler:
            with suppress(OSError):
                wanted = [name for name in rehearsals if not _receipt(name).exists()]
                helpers = min(workers.size - 1, len(wanted)) if wanted else 0
                for number in range(helpers):
                    _receipt(wanted[number]).parent.mkdir(parents=True, exist_ok=True)
                    log = stack.enter_context(tempfile.TemporaryFile())
                    child = start_child(_rehearse, *wanted[number::helpers], log=log, environment={})
                    stack.callback(stop_child, child, 0)
            _mention_compiling()
        yield


def _receipt(rehearsal: str) -> Path:
    """For this installation and these settings of numba. To import numba first would hold the helpers up."""
    installed = Path(str(getattr(find_spec("numba"), "origin", ""))).stat().st_mtime
    settings = sorted(item for item in os.environ.items() if item[0].startswith("NUMBA_"))
    key = fingerprint(ROOT / "valuation" / "rehearsals.py", repr([sys.version, ROOT, installed, settings]))
    return Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache()) / key / rehearsal


def _rehearse(*names: str) -> None:
    listen_to_parent(lambda line: None, lambda: os._exit(0))
    tune_process()
    gc.disable()  # it lives for seconds
    from valuation.rehearsals import REHEARSALS

    for name in names:
        REHEARSALS[name]()
        _receipt(name).touch()


def _mention_compiling() -> None:
    from valuation.formulas.instructions import execute

    cache = getattr(getattr(execute, "stats", None), "cache_path", None)
    if cache and not any(Path(cache).glob("*execute*.nbi")):
        print("The first run compiles the kernels, so it takes longer than later ones.", file=sys.stderr)
