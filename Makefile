PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed
# gridstatus, and the pandas 2 that it pins, stop at Python 3.14. Later ones take the newest of all.
ifeq ($(shell $(PYTHON) -c 'import sys; print(sys.version_info < (3, 15))'),True)
PACKAGES := --constraint constraints.txt --editable ".[dev,docs,dask,entsoe,gridstatus]"
else
PACKAGES := --editable ".[dev,docs,dask,entsoe]"
endif

.PHONY: install demo test lint reference docs notebook

install: $(INSTALLED)

$(INSTALLED): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet $(PACKAGES)
	$(BIN)/python -m compileall -q adapters engine forecasting plugins
	touch $@

demo: $(INSTALLED)
	$(BIN)/voltbid demo --out out/demo

test: $(INSTALLED)
	$(BIN)/pytest --numprocesses auto --dist worksteal

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference: $(INSTALLED)
	$(BIN)/python scripts/reference.py

docs: reference
	PYTHONPATH=scripts $(BIN)/zensical build --strict --clean

notebook: $(INSTALLED)
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute examples/first-backtest.ipynb
