PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo lint test test-system stack

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/heatcast demo

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

test: install
	$(BIN)/pytest --ignore tests/system

test-system: install
	$(BIN)/pytest tests/system

stack: install
	$(BIN)/python infra/stack.py
