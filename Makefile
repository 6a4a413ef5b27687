# Each target makes the virtual environment that it needs. `make test PYTHON=python3.13` picks the interpreter.
PYTHON ?= python3
VERSION := $(shell $(PYTHON) -c "import sys; print('%d.%d' % sys.version_info[:2])")
USER_ENV := .venv-$(VERSION)
DEV_ENV := .venv-dev-$(VERSION)
A100_ENV := .venv-a100-$(VERSION)
LOWEST_ENV := .venv-lowest-$(VERSION)

.PHONY: reproduce test test-slow test-a100 lint docs lowest constraints clean

reproduce: $(USER_ENV)/installed
	$(USER_ENV)/bin/sqjax reproduce --out results/paper

# The tests start many processes, each of which would compile the source if Python may not write bytecode.
test: lint docs
	$(DEV_ENV)/bin/python -m compileall -q src
	$(DEV_ENV)/bin/pytest -n 2 --dist worksteal -m "not slow"

# The tests that `test` leaves out, but for the next target's. Here XLA optimises, as it does for a user.
test-slow: $(DEV_ENV)/installed
	$(DEV_ENV)/bin/python -m compileall -q src
	XLA_FLAGS= $(DEV_ENV)/bin/pytest -n 2 --dist worksteal -m slow

# Compiles for an A100 with NVIDIA's compiler, which needs Linux but no GPU.
test-a100: $(A100_ENV)/installed
	XLA_FLAGS= JAX_PLATFORMS=cpu $(A100_ENV)/bin/pytest -n 2 --dist worksteal -o addopts=--import-mode=importlib tests/a100

lint: $(DEV_ENV)/installed
	$(DEV_ENV)/bin/ruff check .
	$(DEV_ENV)/bin/ruff format --check .
	$(DEV_ENV)/bin/lint-imports --no-cache
	$(DEV_ENV)/bin/pyright --pythonpath $(DEV_ENV)/bin/python src

docs: $(DEV_ENV)/installed
	$(DEV_ENV)/bin/zensical build --strict --clean

$(DEV_ENV)/installed: EXTRAS := [dev]
$(A100_ENV)/installed: EXTRAS := [dev-a100]
$(USER_ENV)/installed $(DEV_ENV)/installed $(A100_ENV)/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c "import sys; sys.version_info >= (3, 11) or sys.exit('sqjax needs Python 3.11 or later: pass PYTHON=...')"
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --constraint constraints.txt --editable ".$(EXTRAS)"
	touch $@

# Tries each command with the oldest release of every dependency that pyproject.toml allows. Needs uv.
lowest:
	uv venv --quiet --clear --python $(PYTHON) $(LOWEST_ENV)
	uv pip install --quiet --python $(LOWEST_ENV) --resolution lowest-direct --only-binary :all: \
		--editable ".[control,dask]" "pytest>=8"
	$(LOWEST_ENV)/bin/pytest -o addopts=--import-mode=importlib tests/cli/test_every_dependency.py

# Moves every pin to the newest release. Needs uv.
constraints:
	uv pip compile pyproject.toml --extra dev --extra dev-a100 --universal --python-version 3.11 --upgrade \
		--no-annotate --custom-compile-command "make constraints" --quiet --output-file constraints.txt

clean:
	rm -rf .venv-* site .cache dist .pytest_cache .ruff_cache .hypothesis
