PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin
ACCELERATORS := .venv-accelerators/bin
# CUDA's plug-in works only with the JAX of its own version, and may be published later.
PLUGIN_VERSION = $$($(ACCELERATORS)/python -c 'from importlib.metadata import version; print(version("jax-cuda13-plugin"))')
# A quick part of the tests: JAX's kinks and roots, reading, paying, and earlier releases' runs.
QUICK := $(addprefix tests/,test_losses.py reading/test_reading.py paying/test_pay.py store/test_earlier_runs.py)
# For the tests of Flax modules, which need none of its many packages for checkpoints.
FLAX := flax msgpack treescope

.PHONY: demo test test-slow test-newest check-accelerators race-lp lint pins

demo: .venv/.installed
	$(BIN)/diffins train

test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow'

test-slow: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

# With the newest version of every dependency.
test-newest: .venv-newest/.installed
	.venv-newest/bin/diffins train out=build/demo overwrite=true
	.venv-newest/bin/pytest -n 2 --dist worksteal -m 'not slow' $(QUICK) tests/runtime/test_runtime.py::test_this_jax_sums_long_arrays_rightly

check-accelerators: .venv-accelerators/.installed
	$(ACCELERATORS)/python tests/support/check_accelerators.py gpu
	$(ACCELERATORS)/python tests/support/check_accelerators.py gpu million_zones
	$(ACCELERATORS)/pip install --quiet "jax[tpu]==$(PLUGIN_VERSION)"
	$(ACCELERATORS)/python tests/support/check_accelerators.py tpu

race-lp: .venv/.installed
	PYTHONPATH=scripts $(BIN)/python tests/support/race_lp_solvers.py $(TABLE)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

# Record the versions in .venv as the tested ones.
pins:
	$(BIN)/pip list --format freeze --exclude diffins --exclude pip --exclude setuptools > constraints.txt

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	$(BIN)/pip install --quiet --constraint constraints.txt --no-deps $(FLAX)
	touch $@ .venv/.installed

.venv-newest/.installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/pip install --quiet --editable . beartype hypothesis pytest pytest-xdist xclim
	touch $@

# Only the compilers, and none of CUDA's libraries.
.venv-accelerators/.installed: pyproject.toml
	$(NEWEST_PYTHON) -m venv --clear .venv-accelerators
	$(ACCELERATORS)/pip install --quiet jax-cuda13-plugin nvidia-cuda-nvcc
	$(ACCELERATORS)/pip install --quiet --editable . "jax==$(PLUGIN_VERSION)"
	touch $@
