PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: install demo test lint bench wheel

install: .venv/.installed

.venv/.installed: pyproject.toml constraints.txt
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(INSTALL) -e ".[dev]"
	touch $@

.venv/.bench: .venv/.installed
	$(INSTALL) -e ".[bench]"
	touch $@

demo: install
	$(BIN)/python evaluate.py experiment=demo

test: install
	$(BIN)/python -m pytest -q -n 2 $(ARGS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# make bench device=cuda only=iteration,growth
bench: .venv/.bench
	$(BIN)/python -m benchmarks $(if $(device),device=$(device)) $(if $(only),only=$(only))

wheel: install
	$(BIN)/python -m build --wheel
