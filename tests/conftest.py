from pathlib import Path

import pytest

import pipelines  # noqa: F401  (turns telemetry off before any test imports Prefect)

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases beside the checkout; tests that need it skip without it."""
    if not SHARED.is_dir():
        pytest.skip("the reference cases are not beside this checkout")
    return SHARED
