PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: setup demo test lint studies notebooks docs figures

setup: $(VENV)/installed

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-test: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable '.[test]'
	touch $@

$(VENV)/installed-docs: $(VENV)/installed
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	touch $@

demo: $(VENV)/installed
	$(BIN)/bayes-mex fit models/house.toml --out results/house

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -q $(TESTS)

lint: $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

studies: $(VENV)/installed-test
	$(BIN)/python -m pytest -q -m study
	$(BIN)/python notebooks/run.py --quick

notebooks: $(VENV)/installed-test
	$(BIN)/python notebooks/run.py $(NOTEBOOKS)

docs: $(VENV)/installed-docs
	rm -rf build/site build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs/site --doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

figures: $(VENV)/installed
	$(BIN)/python docs/figures/draw.py $(FIGURES)
