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

# An R that has the packages of r/DESCRIPTION is used as it is. Otherwise micromamba installs one in R_ENV.
R_ENV ?= .venv-r
MICROMAMBA ?= micromamba
R_PACKAGES = $(shell sed -n '/^Imports:/,/^VignetteBuilder:/s/^ \{1,\}\([A-Za-z0-9.]*\).*/\1/p' r/DESCRIPTION)
R_HAS_THEM = Rscript -e 'stopifnot(nzchar(sapply(commandArgs(TRUE), \(p) system.file(package = p))), packageVersion("reticulate") >= "1.41", rmarkdown::pandoc_available())' $(R_PACKAGES)
CONDA_PACKAGES = $(shell printf 'r-%s ' $(filter-out graphics splines stats,$(R_PACKAGES)) | tr A-Z a-z)

define environment
PATH="$$PATH$(PYENV_PATH)" $(UV) venv --quiet --clear --no-project --no-python-downloads --python '$(2)' $(1)
$(UV) pip install --python $(1) --resolution $(3) --editable '.[test]'
endef

.PHONY: demo docs test test-slow test-r env-lowest env-newest test-lowest test-newest lint bench

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@

$(VENV)/docs-installed: $(VENV)/installed
	$(BIN)/pip install --quiet --editable '.[docs]'
	touch $@

$(UV):
	$(PYTHON) -m venv $(UV_VENV)
	$(UV_VENV)/bin/pip install --quiet 'uv>=0.8'

demo: $(VENV)/installed
	$(BIN)/jaxfecund demo

# The build runs every example in the manual. An example that fails, or a link that leads nowhere, fails the build.
docs: export PATH := $(abspath $(BIN)):$(PATH)
docs: export XDG_CACHE_HOME = $(abspath $(or $(TEST_CACHE),.jax_cache))
docs: $(VENV)/docs-installed
	rm -rf build/docs site
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/docs/doctrees docs build/docs/html
	cp -R build/docs/html site

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: lint
	$(BIN)/pytest $(PYTEST_FLAGS) -m 'not slow' $(TESTS)

test-slow: $(VENV)/installed $(if $(TESTS),,test-r docs)
	$(BIN)/pytest $(PYTEST_FLAGS) -m slow $(TESTS)

# Building runs the vignette, so the check does not run it again. A NOTE fails it too.
test-r: export PATH := $(abspath $(R_ENV))/bin:$(PATH)
test-r: export RETICULATE_PYTHON = $(abspath $(BIN))/python
test-r: export XDG_CACHE_HOME = $(abspath $(or $(TEST_CACHE),.jax_cache))
test-r: export PYTHONDONTWRITEBYTECODE = 1
test-r: export OPENBLAS_NUM_THREADS = 1
test-r: $(VENV)/installed
	$(R_HAS_THEM) 2>/dev/null || $(MICROMAMBA) create --yes --quiet --prefix $(abspath $(R_ENV)) \
		--override-channels --channel conda-forge r-base=4.5 pandoc $(CONDA_PACKAGES)
	rm -rf build/r && mkdir -p build/r
	cd build/r && R CMD build ../../r && R CMD check --no-manual --no-vignettes jaxfecund_*.tar.gz
	grep -qx 'Status: OK' build/r/jaxfecund.Rcheck/00check.log
	sed -n '/^library(jaxfecund)/,/^```/p' README.md docs/guides/r.md | grep -v '^```' > build/r/manual.R
	R_LIBS=build/r/jaxfecund.Rcheck:$$R_LIBS Rscript build/r/manual.R > build/r/manual.txt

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
