PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

.PHONY: demo test lint generated bench

demo: $(VENV)/has-plot
	$(BIN)/kfgen build examples/nile.py -o build
	$(BIN)/kfgen run examples/nile.py examples/nile.csv --time year --smooth \
		-o build/nile.csv --plot build/nile.png
	@echo "wrote build/nile.csv and build/nile.png"
	$(BIN)/kfgen bench examples/nile.py

test: $(VENV)/has-dev
	$(BIN)/pytest -n auto --dist worksteal -ra

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

generated: $(VENV)/has-dev
	$(BIN)/kfgen build examples/cart.py
	$(BIN)/kfgen build examples/nile.py
	$(BIN)/kfgen build examples/cart.py --target minimal -o generated/minimal
	$(BIN)/kfgen build examples/cart.py --target c --dtype float32 -o generated/c

# For example: make bench ARGS="--sections single --models cv4". The Eigen peer needs
# g++ and libeigen3-dev, and the board the packages in .ci/run.
# A forced OpenBLAS kernel would slow the peers down.
bench: $(VENV)/has-bench
	unset OPENBLAS_CORETYPE OPENBLAS_L2_SIZE; $(BIN)/python -m benchmarks $(ARGS)

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml $(VENV)/pyvenv.cfg
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable ".[$*]"
	touch $@
