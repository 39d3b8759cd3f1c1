PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test lint generated

demo: $(VENV)/has-plot
	$(BIN)/kfgen build examples/nile.py
	$(BIN)/python examples/filter_nile.py
	$(BIN)/kfgen bench examples/nile.py

test: $(VENV)/has-dev
	$(BIN)/pytest -n auto

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

generated: $(VENV)/has-dev
	$(BIN)/kfgen build examples/cart.py
	$(BIN)/kfgen build examples/nile.py

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
