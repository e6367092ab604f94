# Each target first creates the environment in .venv, if it is missing or out of date.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: demo test lint format docs lowest gpu

demo: $(VENV)/.installed
	$(BIN)/learned-motion demo

# Two workers of one thread each are faster than one of two threads on tests this small.
test: $(VENV)/.installed-dev
	OMP_NUM_THREADS=1 $(MAKE) --jobs 2 --output-sync lint docs
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

format: $(VENV)/.installed-dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: $(VENV)/.installed-dev
	rm -rf build/site build/sphinx
	$(BIN)/sphinx-build --quiet --fail-on-warning -c docs/site -d build/sphinx . build/site
	@echo "Open build/site/index.html"

# Needs a CUDA card. `make gpu GPU_PYTHON=python3` uses an environment that is already there.
GPU_PYTHON ?= $(BIN)/python
gpu: $(if $(filter $(BIN)/python,$(GPU_PYTHON)),$(VENV)/.installed)
	$(GPU_PYTHON) -m benchmarks.gpu

# In an environment of its own, with each direct dependency at its lower bound.
LOWEST ?= build/lowest
lowest:
	$(PYTHON) -m venv --clear $(LOWEST)
	$(LOWEST)/bin/python -m pip install --quiet uv
	$(LOWEST)/bin/uv pip install --python $(LOWEST) --resolution lowest-direct --refresh-package learned-motion .
	$(LOWEST)/bin/python -P .ci/lowest.py

# torch comes first and alone, so that no other package chooses its version.
$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	$(INSTALL) --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(INSTALL) --editable '.[dev]'
	touch $@
