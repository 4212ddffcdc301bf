"""Every speed figure of docs/performance.md, side by side in one run: `make benchmark`."""

import argparse
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

PARTS = (
    "peers",
    "commands",
    "compare",
    "definitions",
    "distribution",
    "capital",
    "guarantees",
    "jobs",
    "extract",
    "release",
    "methods",
)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)} and huge; default: not huge"
    )
    parser.add_argument("--folder", type=Path, help="where to put the books; default: a temporary folder")
    options = parser.parse_args()
    if unknown := set(options.parts) - {*PARTS, "huge"}:
        parser.error(f"there is no part {min(unknown)}")
    memory = psutil.virtual_memory().total / 2**30
    print(
        f"{platform.machine()}, {psutil.cpu_count()} cores, {memory:.0f} GB, Python {platform.python_version()}",
        flush=True,
    )
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        for part in options.parts or PARTS:
            # A process each, so that one part's threads and memory are no matter to the next.
            subprocess.run(
                [sys.executable, "-m", f"benchmarks.{part}", *[folder] * (part != "methods")], check=True
            )


if __name__ == "__main__":
    main()
