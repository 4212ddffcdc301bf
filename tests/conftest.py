import gc
from pathlib import Path

import pytest

import pipelines  # noqa: F401  (turns telemetry off before any test imports Prefect)

SHARED = Path(__file__).resolve().parents[2] / "shared"
# The slowest start first.
FIRST = (
    "test_schedule",
    "test_prefect",
    "test_soa_sweep",
    "test_cluster",
    "test_command",
    "test_analysis_flows",
    "test_value_report",
    "test_object_store",
)


def pytest_configure():
    # Compiling makes objects by the million, and at Python's own threshold each is searched again and again.
    gc.set_threshold(200_000, 20, 100)


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: FIRST.index(item.path.stem) if item.path.stem in FIRST else len(FIRST))


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases beside the checkout; tests that need it skip without it."""
    if not SHARED.is_dir():
        pytest.skip("the reference cases are not beside this checkout")
    return SHARED


@pytest.fixture
def short_cuts(monkeypatch):
    """In this process, a few policies go the way that thousands would."""
    monkeypatch.setattr("valuation.engine.cells._ROWS_WORTH_COMPILING", 0)


@pytest.fixture(params=["as a small book", "as a large book"])
def either_way(request):
    if "large" in request.param:
        request.getfixturevalue("short_cuts")
