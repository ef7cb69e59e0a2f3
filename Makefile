# Every target builds its own virtual environment, named after the Python it uses: make test PYTHON=python3.12
PYTHON ?= python3
PYTEST_FLAGS ?= -n auto --maxprocesses 4
VERSION := $(shell $(PYTHON) -c 'import sys; print("%d.%d" % sys.version_info[:2])')
DEMO := .venv-demo-$(VERSION)
DEV := .venv-$(VERSION)

.PHONY: demo test test-all lint notebooks docs studies benchmarks

demo: $(DEMO)/installed
	$(DEMO)/bin/bayesgof demo

PYTEST := OPENBLAS_NUM_THREADS=1 $(DEV)/bin/pytest -q $(PYTEST_FLAGS)

test: $(DEV)/installed
	$(PYTEST) -m "not exhaustive"

test-all: test
	$(PYTEST) -m exhaustive

lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports --no-cache

# NOTEBOOK_FLAGS=--write stores the new outputs.
notebooks: $(DEV)/installed
	$(DEV)/bin/python notebooks/run.py $(NOTEBOOK_FLAGS)

docs: $(DEV)/installed
	$(DEV)/bin/python docs/run_examples.py
	$(DEV)/bin/mkdocs build --strict

studies: $(DEV)/installed
	$(DEV)/bin/python -m tests.studies

benchmarks: $(DEV)/installed
	$(DEV)/bin/python -m tests.benchmarks

define install
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --editable '$(1)'
	touch $@
endef

$(DEMO)/installed: pyproject.toml
	$(call install,.)

$(DEV)/installed: pyproject.toml
	$(call install,.[dev])
