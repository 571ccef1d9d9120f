PYTHON ?= python3
BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
SUPPORTED = -c 'import sys; sys.exit(not (3, 11) <= sys.version_info < (3, 14))'
VERSION = -c 'import sys; print(sys.version_info[:2])'

.PHONY: install demo test test-all gpu-check lint bench benchmark figures gallery site wheel always

install: .venv/.installed

# A .venv stays if its Python runs, is supported, and is the version that PYTHON names, where you set that.
.venv/pyvenv.cfg: always
	@if $(BIN)/python $(SUPPORTED) 2>/dev/null && { [ "$(origin PYTHON)" = file ] || \
		[ "$$($(BIN)/python $(VERSION))" = "$$($(PYTHON) $(VERSION))" ]; }; then exit 0; fi; \
	$(PYTHON) $(SUPPORTED) || { \
		echo "cadtorch needs Python 3.11 to 3.13, and $(PYTHON) is not. Name one, as in: make PYTHON=python3.12"; exit 1; }; \
	echo "Making a new .venv with $(PYTHON)"; rm -rf .venv; $(PYTHON) -m venv .venv || { rm -rf .venv; exit 1; }

.venv/.installed: .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(INSTALL) -e ".[dev]"
	touch $@

.venv/.bench: .venv/.installed
	$(INSTALL) -e ".[bench]"
	touch $@

demo: install
	$(BIN)/python evaluate.py experiment=demo

test: install
	$(BIN)/python -m pytest -q -n 2 -m "not slow" $(ARGS)

test-all: install
	$(BIN)/python -m pytest -q -n 2 $(ARGS)

# Installs nothing: it takes .venv if there is one, and otherwise PYTHON as it is.
gpu-check:
	$(if $(wildcard $(BIN)/python),$(BIN)/python,$(PYTHON)) -m benchmarks.gpu_check $(device)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

# make bench device=cuda only=iteration,growth against=../other page=docs/results/benchmark.txt
bench benchmark: .venv/.bench
	$(BIN)/python -m benchmarks $(foreach key,device only against page,$(if $($(key)),$(key)=$($(key))))

# The manual's plots and tables, from docs/results and the config keys' descriptions.
figures: install
	$(BIN)/python -m docs.generate

# Runs the examples at full size, and keeps their pictures for the manual.
gallery: install
	cd $$(mktemp -d) && for example in $(CURDIR)/examples/*.py; do $(CURDIR)/$(BIN)/python $$example || exit 1; done \
		&& cp *.png $(CURDIR)/docs/gallery

site: install
	$(BIN)/mkdocs build --strict

wheel: install
	$(BIN)/python -m build --wheel
