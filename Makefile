# Each target does its own set-up, given Python, pip and make. Without uv, a copy goes in .tools/.
PYTHON ?= $(shell command -v python3 || command -v python)
UV ?= $(shell command -v uv >/dev/null 2>&1 && uv --version >/dev/null 2>&1 && echo uv || echo .tools/bin/uv)
TOOLS := $(filter .tools/%,$(UV))

.PHONY: example test slow lint bounds installed versions benchmark

# Python keeps the bytecode of what the example imports, which is a small part of what is installed.
example: $(TOOLS)
	PYTHONDONTWRITEBYTECODE= $(UV) run --frozen --no-compile-bytecode --no-dev makeham value data/example/valuation.toml --out demo-results --overwrite

test: $(TOOLS)
	$(UV) run --frozen pytest -n 2 --dist loadgroup

slow: $(TOOLS)
	$(UV) run --frozen pytest -q -m slow -n 2 --dist loadgroup

lint: $(TOOLS)
	$(UV) lock --check
	$(UV) run --frozen ruff check .
	$(UV) run --frozen ruff format --check .
	$(UV) run --frozen mypy
	$(UV) run --frozen lint-imports

# The kernels check no index. This compiles them again with checks, and runs the tests that reach them in-process.
BOUNDED := tests/valuation tests/pipelines/test_basis.py tests/pipelines/test_screening.py \
	tests/pipelines/test_loss_distribution.py tests/pipelines/movement tests/pipelines/profit tests/pipelines/definitions \
	tests/pipelines/provisions/test_every_year.py tests/pipelines/guarantees/test_market_values.py
bounds: $(TOOLS)
	NUMBA_BOUNDSCHECK=1 NUMBA_CACHE_DIR=$(CURDIR)/.bounds_cache $(UV) run --frozen pytest -q -n 2 --dist loadgroup $(BOUNDED)

installed: $(TOOLS)
	UV="$(if $(TOOLS),$(CURDIR)/$(TOOLS),$(UV))" bash .ci/installed

# NEWEST_PYTHON=3.15 has uv fetch that Python, where the network allows.
versions: $(TOOLS)
	UV="$(if $(TOOLS),$(CURDIR)/$(TOOLS),$(UV))" bash .ci/versions

# Two of the peers need Python 3.12. gaspatchio stays out of the lock, where it would hold other packages back.
BENCHMARK_PYTHON ?= 3.12
benchmark: $(TOOLS)
	UV_PROJECT_ENVIRONMENT=.venv-benchmark $(UV) run --frozen --python $(BENCHMARK_PYTHON) --no-dev --group peers \
		--with gaspatchio==0.9.0 python -m benchmarks $(PARTS)

.tools/bin/uv:
	$(PYTHON) -m pip install --quiet --target .tools uv
