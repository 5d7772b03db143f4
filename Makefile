PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := src/thetasweep analysis calibration kernels models pipeline studies
LINKED := $(VENV)/linked-$(firstword $(shell find $(SOURCES) -type f ! -name '*.pyc' | sort | cksum))

.PHONY: install demo test lint types test-long accuracy bench lock

install: $(LINKED)

$(VENV)/installed: requirements.lock pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --requirement requirements.lock
	touch $@

# Editors and checkers cannot follow the package-dir mapping, but can follow a strict install: a
# tree of links in build/. It is made again whenever a file is added or removed.
$(LINKED): $(VENV)/installed
	rm -f $(VENV)/linked-*
	$(BIN)/uv pip install --quiet --python $(BIN)/python --no-deps --reinstall --editable . \
		--config-setting editable_mode=strict
	touch $@

demo: install
	$(BIN)/thetasweep run fisher-strides --out out/fisher.zarr
	$(BIN)/thetasweep plot out/fisher.zarr --out out/fisher

test: lint types
	$(BIN)/pytest -n auto

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo

types: install
	$(BIN)/mypy --package thetasweep

test-long: install
	$(BIN)/pytest -n auto -m long
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -n auto tests/kernels
	NUMBA_BOUNDSCHECK=1 $(BIN)/pytest -n auto -m long tests/kernels/test_odd_spaces.py

# The hunt for the shortcuts' errors: STUDIES random studies, from the seed FIRST on.
FIRST ?= 1000
STUDIES ?= 500
accuracy: install
	PYTHONPATH=tests $(BIN)/python -m support.shortcut_errors $(FIRST) $(STUDIES)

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
