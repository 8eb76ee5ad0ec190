PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-pandas2 lint bench

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@

demo: $(VENV)/installed
	$(BIN)/jaxfecund demo

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest -q -n auto --dist worksteal

test-pandas2: $(VENV)/installed
	$(BIN)/pip install --quiet --upgrade --no-deps --target $(VENV)/pandas2 'pandas<3' pytz tzdata
	PYTHONPATH=$(abspath $(VENV))/pandas2 $(BIN)/pytest -q -n auto --dist worksteal $(TESTS)

bench: $(VENV)/installed
	$(BIN)/python benchmarks/against_tmb.py
