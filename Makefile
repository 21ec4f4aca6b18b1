PYTHON ?= python3
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: run test setup paper scores guard-study problem-study bench million reference

run: setup
	$(BIN)/torchdarn $(ARGS)

test: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python -m compileall -q torchdarn  # many tests start a process
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

setup: .venv/installed

.venv/installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)" -e ".[dev]"
	touch $@

reference: setup
	$(BIN)/python docs/make_reference.py

paper: setup
	$(BIN)/torchdarn paper $(ARGS)

scores: setup
	$(BIN)/python -m benchmarks.scores $(ARGS)

guard-study: setup
	$(BIN)/python -m benchmarks.guard_study $(ARGS)

problem-study: setup
	$(BIN)/python -m benchmarks.problem_study $(ARGS)

bench: setup .venv-dapper/installed
	$(BIN)/python -m benchmarks $(ARGS)

million: setup
	$(BIN)/python -m benchmarks million $(ARGS)

# The peer of the benchmark has pins of its own, so it gets an environment of its own.
.venv-dapper/installed:
	$(PYTHON) -m venv .venv-dapper
	.venv-dapper/bin/pip install --quiet dapper==1.7.1
	touch $@
