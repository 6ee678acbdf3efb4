# Every target sets up its own environment in .venv. Only Python 3.11+ and make are needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-cpus lint docs bench clean

demo: $(VENV)/has-core
	$(BIN)/fastkf demo

test: $(VENV)/has-test
	$(BIN)/pytest -n 2 --dist loadfile

test-cpus: $(VENV)/has-test
	FASTKF_TEST_CPUS=1 $(BIN)/pytest tests/test_other_machines.py

lint: $(VENV)/has-lint $(VENV)/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/has-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env docs site
	@echo "Open site/index.html"

bench: $(VENV)/has-bench
	-$(BIN)/pip install --quiet --editable '.[acts]'
	$(BIN)/pytest benchmarks --benchmark-columns=min,median,rounds

clean:
	rm -rf $(VENV) fastkf-demo site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
