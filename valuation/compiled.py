"""Compilation with numba, cached on disk in a way that cannot go stale."""

import contextlib
import hashlib
import os
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from (valuation[\w.]*) import (\w*)", re.MULTILINE)
_config: Any = numba.config


@cache
def _fingerprint(module: Path) -> bytes:
    """Of a module and those of ours that it imports: numba alone misses an edited callee or constant."""
    source = module.read_bytes()
    digest = hashlib.sha256(source)
    for package, name in _IMPORT.findall(source.decode()):
        home = _ROOT.joinpath(*package.split("."))
        for imported in (home.with_suffix(".py"), home / f"{name}.py"):
            if imported.is_file():
                digest.update(_fingerprint(imported))
    return digest.digest()


def user_cache() -> Path:
    """Makeham's folder within the user's cache."""
    home = os.environ.get("LOCALAPPDATA") or os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(home) / "makeham"


def _cache_folder(module: Path) -> str:
    return str(Path(_config.CACHE_DIR or user_cache()) / _fingerprint(module).hex()[:16])


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    dispatcher = numba.njit(**options)(function)
    users_folder = _config.CACHE_DIR
    # With nowhere to write, each process compiles for itself.
    with contextlib.suppress(RuntimeError, OSError):
        _config.CACHE_DIR = _cache_folder(Path(function.__code__.co_filename))
        dispatcher.enable_caching()
    _config.CACHE_DIR = users_folder
    return dispatcher


def compiled(function: Function) -> Function:
    """Compile `function` on first use. It runs without the interpreter lock."""
    return _compile(function)


def kernel(function: Function) -> Function:
    """As `compiled`, for a function that allocates nothing, so that array views cost no reference counts."""
    return _compile(function, _nrt=False)


def inlined(function: Function) -> Function:
    """As `kernel`, built into its callers: for what runs once a cell, where passing the arrays would cost most."""
    return _compile(function, _nrt=False, forceinline=True)


def summing_kernel(function: Function) -> Function:
    """As `kernel`, and sums may be reordered to use vector instructions. A rerun gives the same bits."""
    return _compile(function, _nrt=False, fastmath={"reassoc", "contract"})
