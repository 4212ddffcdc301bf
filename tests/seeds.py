"""Seeds for the tests of random cases."""

import pytest


def seeds(count, quick):
    """All but the first `quick` are left to `make slow`."""
    return [pytest.param(seed, marks=[pytest.mark.slow] * (seed >= quick)) for seed in range(count)]
