# `make run` and `make test` make .venv on first use. Pass settings as: make run ARGS="solver.mu=1.5"
PYTHON ?= python3
BIN := .venv/bin

DEVICE ?= cuda

.PHONY: run test device lint

run: .venv/.installed
	$(BIN)/python scripts/run.py solver=mescom problem=mnist_svm $(ARGS)

# Tests start many interpreters, and without bytecode each would compile the package again.
test: lint
	PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)

device: .venv/.installed
	TORCHFP_TEST_DEVICE=$(DEVICE) $(BIN)/python -m pytest -m device $(ARGS)
	$(BIN)/python benchmarks/device.py $(DEVICE)

lint: .venv/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "torchfp needs Python 3.11 or newer: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable ".[test]"
	touch $@
