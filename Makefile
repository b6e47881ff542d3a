PYTHON ?= python3
BIN := .venv/bin
PIP := PYTHONWARNINGS=ignore $(BIN)/python -m pip install --quiet
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo install quick test lint docs figures benchmarks

demo: install
	mkdir -p out
	test -f out/demo.toml || $(BIN)/mcs-sweep init > out/demo.toml
	$(BIN)/mcs-sweep run out/demo.toml out/demo.zarr
	$(BIN)/mcs-sweep boundaries out/demo.zarr > out/boundaries.csv
	$(BIN)/mcs-sweep plot out/demo.zarr -o out/phase-diagram.png

install: .venv/installed

# A first run also compiles, for a minute or two.
quick: .venv/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

# The cluster tests mostly wait, so a third worker keeps two cores busy.
# Hundreds of processes import the package, so it is compiled once, even where Python is told to save no bytecode.
test: .venv/installed-dev
	$(BIN)/python -m compileall -q mcs_sweep
	$(BIN)/pytest -n 3 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/installed-docs
	$(BIN)/python docs/site/gather.py
	$(BIN)/zensical build --clean
	@echo "Open out/site/index.html"

figures: install
	bash data/figures.sh out/figures

benchmarks: .venv/installed-dev
	$(BIN)/python -m benchmarks

.venv/pyvenv.cfg:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Needs Python 3.11 or later: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(PIP) --upgrade pip

.venv/installed: pyproject.toml | .venv/pyvenv.cfg
	$(PIP) --editable .
	touch $@

.venv/installed-docs: pyproject.toml | .venv/pyvenv.cfg
	$(PIP) --editable '.[docs]'
	touch $@ .venv/installed

.venv/installed-dev: pyproject.toml | .venv/pyvenv.cfg
	$(PIP) --editable '.[dev]'
	touch $@ .venv/installed .venv/installed-docs
