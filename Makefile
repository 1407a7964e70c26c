PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PIP := $(BIN)/python -m pip --disable-pip-version-check --quiet
PACKAGES := cases solvers workflow slurm
# The editable install links file by file, so it is redone whenever the list of files changes.
FILE_LIST := $(shell find $(PACKAGES) -type f ! -name '*.pyc' | sort | cksum | cut -d' ' -f1)
LINKED := $(VENV)/.linked-$(FILE_LIST)
export PATH := $(BIN):$(PATH)

.PHONY: demo install test test-all lint environments acceptance docs clean

demo: install
	$(BIN)/gridworth run five-bus

install: $(LINKED)

test: $(VENV)/.test-tools $(LINKED)
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m 'not long and not slow'

# A file stays in one process, so that its tests share one SLURM cluster.
test-all: test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'slow and not long'

environments:
	PYTHON=$(PYTHON) tests/environments.sh lowest
	tests/environments.sh conda

acceptance: environments $(VENV)/.test-tools $(LINKED)
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m long --timeout 7200 --durations 20

lint: $(VENV)/.test-tools $(LINKED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy $(addprefix -p gridworth.,$(PACKAGES))

docs: $(LINKED)
	$(BIN)/python docs/make_keys.py

clean:
	rm -rf $(VENV) build *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "gridworth needs Python 3.11+: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(LINKED): pyproject.toml | $(BIN)/python
	$(PIP) install --editable . --config-settings editable_mode=strict
	$(BIN)/python -m compileall -q build/__editable__.*
	rm -f $(VENV)/.linked-* && touch $@

$(VENV)/.test-tools: pyproject.toml | $(LINKED)
	$(PIP) install --editable '.[test]' --config-settings editable_mode=strict
	$(BIN)/python -m compileall -q build/__editable__.*
	touch $@
