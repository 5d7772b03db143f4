PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SUBPACKAGES := analysis calibration kernels models pipeline studies

.PHONY: install demo test lint types test-long bench lock

install: $(VENV)/installed

$(VENV)/installed: requirements.lock pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --requirement requirements.lock
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps --editable .
	touch $@

demo: install
	$(BIN)/thetasweep run fisher --out out/fisher.zarr
	$(BIN)/thetasweep plot out/fisher.zarr --out out/fisher

test: lint types
	$(BIN)/pytest -n auto

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot follow the package-dir mapping, so it reads a tree of links shaped like an install.
types: install
	rm -rf build/types && mkdir -p build/types/thetasweep
	ln -s $(abspath $(filter-out %/__pycache__,$(wildcard src/thetasweep/*)) $(SUBPACKAGES)) build/types/thetasweep/
	MYPYPATH=build/types $(BIN)/mypy build/types/thetasweep

test-long: install
	$(BIN)/pytest -m long
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest tests/kernels

# The peers get an environment of their own. The newest rebop needs Python 3.12.
PEERS_PYTHON ?= $(PYTHON)
.venv-peers/installed: benchmarks/peers.txt | install
	$(PEERS_PYTHON) -m venv --clear .venv-peers
	while read -r peer; do \
		$(BIN)/uv pip install --quiet --python .venv-peers/bin/python $$peer || echo "no $$peer here"; \
	done < $<
	touch $@

bench: install .venv-peers/installed
	$(BIN)/python benchmarks/speed.py --peers-python .venv-peers/bin/python $(ONLY)

lock: install
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --all-extras --no-header \
		--no-annotate pyproject.toml --output-file requirements.lock
