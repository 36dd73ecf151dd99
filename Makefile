PYTHON ?= python3
NEWEST ?= $(shell for minor in 19 18 17 16 15 14 13 12 11; do \
	python3.$$minor -c pass 2>/dev/null && echo python3.$$minor && break; done)
SIZE ?= quick
BIN := .venv/bin
# The core's numerics, the public model, the released stores, and each capability's own kernels.
QUICK := tests/base/test_checks.py tests/core tests/test_architecture.py tests/test_manifold.py \
	tests/test_spectrum.py tests/storage/test_released.py tests/snapshots/formats/test_formats.py \
	tests/compact/test_weights.py tests/kernel/test_features.py tests/sensors/test_estimators.py \
	tests/rom/test_parametric.py tests/test_docs.py::test_the_docstring_example_runs

.PHONY: demo test quick coverage lint docs test-wheel test-oldest test-newest test-cluster test-solvers bench

demo: .venv/.core
	$(BIN)/qmdask demo

test: .venv/.test
	$(MAKE) --jobs 3 lint docs test-wheel
	$(BIN)/pytest -n 2 --dist loadfile

quick: lint
	$(BIN)/pytest -q -n 2 --dist loadfile $(QUICK)

coverage: .venv/.test
	$(BIN)/pytest -q -n 2 --dist loadfile --cov --cov-report=term --cov-report=html:build/coverage

lint: .venv/.test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.test
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --jobs 2 --doctree-dir build/doctrees \
		docs build/site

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
