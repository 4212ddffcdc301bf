"""The kernels' cache can cost a compilation, but never gives stale or damaged code."""

import importlib
import sys

import numba
import numpy as np
import pytest

from valuation import fingerprints
from valuation.engine.machine import can_start
from valuation.rehearsals import REHEARSALS

SOURCES = {
    "schemas/toy/__init__.py": "from schemas.toy.rates import RATE",
    "schemas/toy/rates.py": "RATE = 2.0",
    "schemas/toy/other.py": "",
    "toy_kernel.py": """
from schemas.toy import (
    other,
    RATE,
)
from valuation.compiled import kernel

@kernel
def scaled(amount):
    return RATE * amount
""",
}


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Gives a small kernel as a new process would find it. Its constant is two imports away."""
    for name, source in SOURCES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(source)
    schemas = importlib.import_module("schemas")
    monkeypatch.setattr(schemas, "__path__", [*schemas.__path__, str(tmp_path / "schemas")])
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(fingerprints, "_ROOT", tmp_path)
    numba.config.reload_config()  # or it might, later, and undo what a test sets
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))

    def forget():
        for name in [name for name in sys.modules if name.startswith(("toy_kernel", "schemas.toy"))]:
            del sys.modules[name]
        fingerprints.fingerprint.cache_clear()
        fingerprints._imports.cache_clear()

    yield lambda: forget() or importlib.import_module("toy_kernel").scaled
    forget()


def result_and_reuse(kernel):
    return kernel(3.0), bool(kernel.stats.cache_hits)


def flip_a_bit_of_code(data):
    place = data.index(b"\x7fELF") + 100 if b"\x7fELF" in data else len(data) // 2
    return data[:place] + bytes([data[place] ^ 1]) + data[place + 1 :]


@pytest.mark.parametrize(
    ("files", "damage"),
    [("*.nbc", lambda _: b""), ("*.nbc", flip_a_bit_of_code), ("*.nbi", lambda data: data[:40])],
)
def test_a_damaged_cache_is_compiled_again_and_mended(load, tmp_path, files, damage):
    assert result_and_reuse(load()) == (6.0, False)
    (file,) = tmp_path.rglob(files)
    file.write_bytes(damage(file.read_bytes()))
    assert result_and_reuse(load()) == (6.0, False)
    assert result_and_reuse(load()) == (6.0, True)


def test_code_for_other_types_is_not_taken(load, tmp_path):
    kernel = load()
    assert (kernel(0.25), kernel(1)) == (0.5, 2.0)
    for_floats, for_integers = sorted(tmp_path.rglob("*.nbc"))
    for_floats.write_bytes(for_integers.read_bytes())
    assert load()(0.25) == 0.5


@pytest.mark.parametrize("trouble", ["none", "no folder", "another locator"])
def test_an_edited_constant_is_never_missed(load, tmp_path, monkeypatch, trouble):
    if trouble == "no folder":
        (tmp_path / "cache").write_text("")  # unlike permissions, this stops root too
    elif trouble == "another locator":
        monkeypatch.setattr(numba.config, "CACHE_LOCATOR_CLASSES", "InTreeCacheLocator", raising=False)
    assert load()(3.0) == 6.0
    (tmp_path / "schemas/toy/rates.py").write_text("RATE = 5.0")
    assert load()(3.0) == 15.0
    assert not list(tmp_path.glob("__pycache__/*.nb?"))


def test_a_cache_that_is_lost_before_saving_does_no_harm(load, tmp_path):
    kernel = load()
    (tmp_path / "cache").rename(tmp_path / "gone")
    (tmp_path / "cache").write_text("")
    assert kernel(3.0) == 6.0


def test_turning_the_compiler_off_is_refused_by_name(load, monkeypatch):
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)
    with pytest.raises(RuntimeError, match="Unset NUMBA_DISABLE_JIT"):
        load()


def test_code_without_index_checks_is_not_used_when_they_are_asked_for(load, monkeypatch):
    for checks in (0, 1):
        monkeypatch.setattr(numba.config, "BOUNDSCHECK", checks)
        assert result_and_reuse(load()) == (6.0, False)


def test_what_only_kernels_may_call_is_refused_to_python():
    with pytest.raises(TypeError, match="only from a kernel"):
        can_start(np.zeros(4))


@pytest.mark.parametrize("name", REHEARSALS)
def test_each_rehearsal_reaches_its_kernel(name):
    module, kernel = {
        "values": ("engine.projection", "_project"),
        "tapes": ("engine.recorder", "_record"),
        "variances": ("engine.variance", "_project"),
        "laws": ("engine.loss_laws", "_pass_on"),
        "capital": ("capital.recursion", "add_costs"),
        "guarantees": ("engine.on_paths", "_project"),
        "profits": ("profit.emergence", "strike_profits"),
    }[name]
    REHEARSALS[name]()
    assert len(getattr(importlib.import_module(f"valuation.{module}"), kernel).signatures) == 1
