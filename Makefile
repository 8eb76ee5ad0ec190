PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST_FLAGS ?= -q -n auto --dist worksteal

# The newest JAX and NumPy need a newer Python than the lowest do. Each is a version for uv to find, or a path.
LOWEST_PYTHON ?= 3.11
NEWEST_PYTHON ?= >=3.13
LOWEST_VENV ?= .venv-lowest
NEWEST_VENV ?= .venv-newest
UV_VENV ?= .venv-uv
UV := $(UV_VENV)/bin/uv
# pyenv hides the Pythons that are not selected.
PYENV_PATH := $(shell printf ':%s' $(HOME)/.pyenv/versions/3.*/bin)

define environment
PATH="$$PATH$(PYENV_PATH)" $(UV) venv --quiet --clear --no-project --no-python-downloads --python '$(2)' $(1)
$(UV) pip install --python $(1) --resolution $(3) --editable '.[test]'
endef

.PHONY: demo test test-slow env-lowest env-newest test-lowest test-newest lint bench

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@

$(UV):
	$(PYTHON) -m venv $(UV_VENV)
	$(UV_VENV)/bin/pip install --quiet 'uv>=0.8'

demo: $(VENV)/installed
	$(BIN)/jaxfecund demo

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest $(PYTEST_FLAGS) -m 'not slow' $(TESTS)

test-slow: $(VENV)/installed
	$(BIN)/pytest $(PYTEST_FLAGS) -m slow $(TESTS)

# Each environment is resolved afresh, from pyproject.toml as it is today.
env-lowest: $(UV)
	$(call environment,$(LOWEST_VENV),$(LOWEST_PYTHON),lowest-direct)

env-newest: $(UV)
	$(call environment,$(NEWEST_VENV),$(NEWEST_PYTHON),highest)

# These run every test, with XLA's own defaults in place of the flags that tests/conftest.py would set.
test-lowest: env-lowest
	XLA_FLAGS= $(LOWEST_VENV)/bin/pytest $(PYTEST_FLAGS) $(TESTS)

test-newest: env-newest
	XLA_FLAGS= $(NEWEST_VENV)/bin/pytest $(PYTEST_FLAGS) $(TESTS)

bench: $(VENV)/installed
	$(BIN)/python benchmarks/speed.py
