"""Compilation with numba, cached on disk in a way that cannot go stale."""

import pickle
import zlib
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
from filelock import FileLock
from numba.core.caching import CompileResultCacheImpl, FunctionCache
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import CPUDispatcher
from numba.core.serialize import dumps

from valuation.fingerprints import fingerprint, user_cache
from valuation.libraries import SparingCompiler

Function = TypeVar("Function", bound=Callable[..., Any])

_SETTINGS_IN_CODE = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DISABLE_INTEL_SVML")
"""These change what numba compiles, and its own key leaves them out."""
_LONGEST_WAIT = 120
"""Seconds, for another process's compilation."""
_config: Any = numba.config


def _cache_folder(module: Path) -> Path:
    """For what is compiled from this version of a module."""
    settings = repr([getattr(_config, name, None) for name in _SETTINGS_IN_CODE])
    return Path(_config.CACHE_DIR or user_cache()) / fingerprint(module, settings)


class _CheckedCode(CompileResultCacheImpl):
    """Machine code with a checksum: numba would run a damaged file as it found it."""

    def reduce(self, result: Any) -> tuple[bytes, int]:
        data = dumps(super().reduce(result))
        return data, zlib.crc32(data)

    def rebuild(self, context: Any, saved: tuple[bytes, int]) -> Any:
        data, checksum = saved
        return super().rebuild(context, pickle.loads(data)) if zlib.crc32(data) == checksum else None


class _Cache(FunctionCache):
    """Whatever goes wrong with it costs a compilation, and no more."""

    _impl_class = _CheckedCode

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            found = super().load_overload(signature, context)
        except Exception:  # unpickling damaged bytes can raise anything
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that compile for different types at once can take the same file name.
        return found if found and found.signature.args == tuple(signature) else None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):
            super().save_overload(signature, result)


def _plain(kind: Any) -> Any:
    if type(kind) in (numba.types.Tuple, numba.types.UniTuple):
        return numba.types.Tuple([*map(_plain, kind)])
    return numba.types.unliteral(kind)


class _Kernel(CPUDispatcher):
    _cache: Any

    def get_call_template(self, args: Any, kws: Any) -> Any:
        # numba would compile a callee again for each constant that it is passed.
        return super().get_call_template([*map(_plain, args)], kws)

    def compile(self, sig: Any) -> Any:
        """Wait for another process that is compiling this function, and take its work."""
        with global_compiler_lock, ExitStack() as stack:
            if isinstance(self._cache, _Cache) and not self.is_compiling and sig not in self.overloads:
                name = f"{self.py_func.__module__}.{self.py_func.__name__}.lock"
                with suppress(OSError, NotImplementedError):  # without a lock, both just compile it
                    stack.enter_context(FileLock(Path(self._cache.cache_path, name), _LONGEST_WAIT))
            return super().compile(sig)


class _Inner(_Kernel):
    def __call__(self, *args: Any, **named: Any) -> None:
        raise TypeError(f"{self.py_func.__name__} can be called only from a kernel.")


def _compile(function: Function, is_inner: bool = False, **options: Any) -> Function:
    if _config.DISABLE_JIT:
        raise RuntimeError("Makeham's kernels work only when compiled. Unset NUMBA_DISABLE_JIT.")
    options |= {"nopython": True, "nogil": True, "error_model": "numpy", "boundscheck": None}
    options |= {"no_cfunc_wrapper": True, "no_cpython_wrapper": is_inner}
    kind = _Inner if is_inner else _Kernel
    dispatcher: Any = kind(function, targetoptions=options, pipeline_class=SparingCompiler)
    users = _config.CACHE_DIR, getattr(_config, "CACHE_LOCATOR_CLASSES", "")
    # With nowhere to write, each process compiles for itself.
    with suppress(RuntimeError, OSError):
        folder = _cache_folder(Path(function.__code__.co_filename))
        _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES = str(folder), ""
        kept = _Cache(function)
        if Path(kept.cache_path).is_relative_to(folder):  # numba's fallbacks know no fingerprint
            dispatcher._cache = kept
    _config.CACHE_DIR, _config.CACHE_LOCATOR_CLASSES = users
    return dispatcher


def compiled(function: Function) -> Function:
    """Compile `function` on first use. It runs without the interpreter lock."""
    return _compile(function)


def kernel(function: Function) -> Function:
    """As `compiled`, for a function that allocates nothing, so that array views cost no reference counts."""
    return _compile(function, _nrt=False)


def inner(function: Function) -> Function:
    """As `kernel`, for what only kernels call. A way in from Python takes long to compile."""
    return _compile(function, True, _nrt=False)


def inlined(function: Function) -> Function:
    """As `inner`, built into its callers: for what runs once a cell, where passing the arrays would cost most."""
    return _compile(function, True, _nrt=False, forceinline=True)


def summing_kernel(function: Function) -> Function:
    """As `inner`, and sums may be reordered to use vector instructions. A rerun gives the same bits."""
    return _compile(function, True, _nrt=False, fastmath={"reassoc", "contract"})
