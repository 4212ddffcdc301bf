"""Compilation with numba, cached on disk in a way that cannot go stale."""

import contextlib
import hashlib
import os
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


@cache
def _cache_folder(package: Path) -> str:
    # numba watches only a function's own file, so an edited callee or constant would go unnoticed.
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for module in sorted(package.glob("*.py")):
        digest.update(module.read_bytes())
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return str(Path(numba.config.CACHE_DIR or Path(home) / "makeham") / digest.hexdigest()[:16])


def _compile(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    users_folder = numba.config.CACHE_DIR
    # With nowhere to write, each process compiles for itself.
    with contextlib.suppress(RuntimeError, OSError):
        numba.config.CACHE_DIR = _cache_folder(Path(function.__code__.co_filename).parent)
        dispatcher.enable_caching()
    numba.config.CACHE_DIR = users_folder
    return dispatcher


def compiled(function: Function) -> Function:
    """Compile `function` on first use. It runs without the interpreter lock."""
    return _compile(function)


def kernel(function: Function) -> Function:
    """As `compiled`, for a function that allocates nothing, so that array views cost no reference counts."""
    return _compile(function, _nrt=False)


def summing_kernel(function: Function) -> Function:
    """As `kernel`, and sums may be reordered to use vector instructions. A rerun gives the same bits."""
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract"})
