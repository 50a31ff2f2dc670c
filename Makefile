# Each target sets up what it needs in .venv. PYTHON names an interpreter of version 3.11 or later.
PYTHON ?= python3
WORKERS ?= $(shell nproc 2>/dev/null || echo 2)
BIN := .venv/bin
# Tests start many processes, each of which would compile the sources again. Idle BLAS threads spin.
PYTEST = PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n $(WORKERS) --maxprocesses 8 --dist loadfile
# For test-versions. The newest JAX needs a later Python than the oldest that jaxrare allows.
OLDEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= >=3.13
VERSIONS ?= .venv/versions

.PHONY: demo test test-long test-versions lint dev oracle

demo: .venv/.package
	$(BIN)/jaxrare estimate dds --const n=6,lam=1/6000,mu=1 --measure unavailability --method learned

test: dev
	$(PYTEST) --part quick $(PYTEST_ARGS)

# The statistical tests that experiments/long_tests.txt names.
test-long: dev
	$(PYTEST) --part long $(PYTEST_ARGS)

# The tests with the lowest, and then the newest, versions that pyproject.toml allows.
# Old libraries call what their own dependencies have since deprecated.
test-versions: dev
	$(call test-with,lowest-direct,$(OLDEST_PYTHON),-W ignore::DeprecationWarning)
	$(call test-with,highest,$(NEWEST_PYTHON))

define test-with
$(BIN)/uv venv --quiet --clear --python '$(2)' $(VERSIONS)/$(1)
$(BIN)/uv pip install --quiet --python $(VERSIONS)/$(1) --only-binary :all: --resolution $(1) -r pyproject.toml --extra cluster
$(BIN)/uv pip install --quiet --python $(VERSIONS)/$(1) --editable . pytest pytest-xdist hypothesis chex
$(VERSIONS)/$(1)/bin/python -m pytest -n $(WORKERS) --maxprocesses 8 --dist loadfile --part quick $(3) $(PYTEST_ARGS)
endef

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

dev: .venv/.dev

# Storm, for the tests that compare with it. It is GPL, and they skip without it.
oracle: dev
	$(BIN)/python -m pip install --quiet --only-binary stormpy --editable ".[oracle]"

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.package: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch .venv/.package $@
