PYTHON ?= python3
SIZE ?= quick
BIN := .venv/bin

.PHONY: demo test lint test-wheel test-oldest test-cluster bench

demo: .venv/.core
	$(BIN)/qmdask demo

test: lint test-wheel
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

test-wheel: .venv/.test
	tests/packaging/install wheel

test-oldest: .venv/.test
	tests/packaging/oldest

test-cluster: .venv/.test .venv/.mpi
	tests/cluster/run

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
