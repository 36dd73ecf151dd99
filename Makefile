PYTHON ?= python3
NEWEST ?= $(shell for minor in 19 18 17 16 15 14 13 12 11; do \
	python3.$$minor -c pass 2>/dev/null && echo python3.$$minor && break; done)
SIZE ?= quick
BIN := .venv/bin

.PHONY: demo test lint docs test-wheel test-oldest test-newest test-cluster test-solvers bench

demo: .venv/.core
	$(BIN)/qmdask demo

test: lint docs test-wheel
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.test
	$(BIN)/mkdocs build

test-wheel: .venv/.test
	tests/packaging/install wheel

test-oldest: .venv/.test
	tests/packaging/bounds oldest $(BIN)/python

test-newest:
	tests/packaging/bounds newest $(NEWEST)

test-cluster: .venv/.test .venv/.mpi
	tests/cluster/run

test-solvers: .venv/.test
	$(BIN)/pytest tests/solvers

bench: .venv/.bench
	$(BIN)/python -m benchmarks --size $(SIZE)

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qmdask needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# The tests read the Kubernetes operator's schemas from its wheel, and need none of its code.
.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[test]'
	$(BIN)/pip download --quiet --no-deps --dest .venv/share dask-kubernetes
	touch $@

.venv/.mpi .venv/.bench: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
