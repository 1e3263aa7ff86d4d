PYTHON ?= python3
VENV ?= .venv
# On a machine with a GPU, `make test CUDA=cuda13` (or cuda12) runs the tests on it as well.
CUDA ?= cuda-checks
BIN := $(VENV)/bin

.PHONY: demo test test-cvxpy test-floors lint bench

demo: $(VENV)/.has-package
	$(BIN)/gpuipm sdp examples/petersen_theta.dat-s
	$(BIN)/gpuipm flow examples/pipes.max
	$(BIN)/gpuipm signs examples/shops.csv --transpose --equal-halves

test: $(VENV)/.has-dev $(VENV)/.has-$(CUDA)
	$(BIN)/python -m pytest -q -n auto --dist worksteal

# CVXPY's own tests, from its newest release, with gpuipm as the solver.
test-cvxpy: $(VENV)/.has-dev
	$(BIN)/pip install --quiet --upgrade cvxpy
	$(BIN)/python -m tests.interfaces.cvxpy_suite

# The project's tests, with the oldest version of each library that pyproject.toml allows.
test-floors:
	$(PYTHON) -m venv .venv-floors
	$(PYTHON) .ci/floors.py > .venv-floors/floors.txt
	.venv-floors/bin/pip install --quiet --constraint .venv-floors/floors.txt --editable ".[dev]"
	.venv-floors/bin/python -m pytest -q -n auto --dist worksteal $(TESTS)

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# make bench PROBLEMS=folder
bench: $(VENV)/.has-bench
	$(BIN)/python -m bench.sdp $(PROBLEMS)

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
