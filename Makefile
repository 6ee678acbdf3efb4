# Every target sets up its own environment in .venv. Only Python 3.11+ and make are needed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST := $(VENV)-oldest
OLDEST_TESTS ?= tests/io tests/jobs tests/report tests/test_interface.py tests/test_versions.py \
	tests/cli/test_fit.py tests/cli/test_report.py tests/cli/test_show.py

.PHONY: demo test test-oldest test-cpus lint docs bench clean

demo: $(VENV)/has-core
	$(BIN)/fastkf demo

test: $(VENV)/has-test
	$(BIN)/pytest -n 2 --dist loadfile

# The files and the interface, on the lowest version that pyproject.toml allows of each dependency.
test-oldest: $(OLDEST)/has-test
	$(OLDEST)/bin/pytest -n 2 --dist loadfile $(OLDEST_TESTS)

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
	rm -rf $(VENV) $(OLDEST) fastkf-demo site

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(OLDEST)/has-test: pyproject.toml tests/oldest.py
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python tests/oldest.py > $(OLDEST)/constraints.txt
	$(OLDEST)/bin/pip install --quiet --no-compile --constraint $(OLDEST)/constraints.txt \
		--editable '.[test,xrootd]'
	touch $@

$(VENV)/has-core: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
