PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint pins

demo: .venv/.installed
	$(BIN)/diffins train

test: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m 'not slow'

test-slow: .venv/.installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m slow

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
	touch $@ .venv/.installed
