"""Which code is running."""

import hashlib
from functools import cache
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[2]
"""The folder that holds our packages."""
_CALCULATING = ("makeham", "numpy", "scipy", "numba", "pandas", "pyarrow", "pandera")


@cache
def code_versions() -> dict[str, str]:
    """Of all that a partition's figures depend on. `source` tells apart two builds of one version."""
    digest = hashlib.sha256()
    for package in ("pipelines", "schemas", "valuation"):
        for name in sorted(path.relative_to(ROOT).as_posix() for path in (ROOT / package).rglob("*.py")):
            digest.update(name.encode() + b"\0" + (ROOT / name).read_bytes().replace(b"\r\n", b"\n"))
    return {name: version(name) for name in _CALCULATING} | {"source": digest.hexdigest()[:16]}
