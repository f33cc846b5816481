PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests start hundreds of processes. Without bytecode, each would compile JAX from its source again.
unexport PYTHONDONTWRITEBYTECODE

# These need no fit and few kernels, so that `make check` takes under three minutes.
QUICK_TESTS := tests/test_docs.py tests/test_layers.py tests/test_schema.py tests/solver tests/cells/test_curves.py \
	tests/logs/test_reader.py tests/daemon/test_daemon.py \
	$(patsubst %,tests/estimation/test_%.py,tuning filter stream strings sensor_faults field)

# A light test of each extra, for `make lowest-versions`.
EXTRAS_TESTS := tests/logs/test_formats.py tests/logs/test_layouts.py::test_ulog tests/can/test_formats.py \
	tests/can/test_maps.py tests/mqtt/test_broker.py tests/fleet/test_pools.py tests/fleet/test_names.py

.PHONY: demo lint check test test-long lowest-versions install broker peers cortex-m7

demo: $(VENV)/.run
	$(BIN)/p2d-bms demo

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint
	$(BIN)/pytest -n 2 --dist loadfile $(QUICK_TESTS)

# On two cores, a third worker computes while another waits for its sockets. The heaviest files sort first.
test: lint broker
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder -m 'not long'

test-long: $(VENV)/.test
	$(BIN)/pytest -n 2 -m long

lowest-versions: broker
	PATH="$$PATH:$(abspath $(BIN))" $(PYTHON) -m benchmarks.lowest_versions $(QUICK_TESTS) $(EXTRAS_TESTS)

cortex-m7: $(VENV)/.run
	$(BIN)/python -m benchmarks.cortex_m7

install: $(VENV)/.run

broker: | $(BIN)/python
	@sh tests/mqtt/install_broker.sh $(VENV)

peers: $(VENV)/.peers

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "p2d-bms needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.peers: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[$*]'
	touch $@
