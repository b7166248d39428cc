# Each target sets up .venv first if it has to.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SEEDS ?= 3000 5999
OLDEST := $(VENV)/oldest

.PHONY: demo test test-long lint api oldest installs metamorphic bench

demo: $(VENV)/base
	$(BIN)/python models/demo.py

test: $(VENV)/test
	$(BIN)/python -m pytest -n 2 -m "not long"

test-long: $(VENV)/test
	$(BIN)/python -m pytest -n 2 -m long

lint: $(VENV)/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

api: $(VENV)/base
	$(BIN)/python -m tools.api_page

oldest: $(OLDEST)/installed
	NUMBA_CACHE_DIR=$(OLDEST)/kernels $(OLDEST)/bin/python -m pytest --disable-warnings \
		tests/runtime/test_dependencies.py tests/runtime/test_highs.py \
		tests/runtime/test_kernel_cache.py tests/runtime/test_process.py \
		tests/reading/test_transformations.py

installs: $(VENV)/base
	$(BIN)/python -m tools.try_installs

metamorphic: $(VENV)/test
	$(BIN)/python -m tests.metamorphic $(SEEDS) --changes 4 --jobs 2

bench: $(VENV)/bench
	$(BIN)/python -m benchmarks

$(VENV)/base: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/test $(VENV)/bench: $(VENV)/%: $(VENV)/base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# Each lower bound in setup.cfg becomes a pin.
$(OLDEST)/installed: setup.cfg
	$(PYTHON) -m venv --clear $(OLDEST)
	sed -nE 's/.* ([a-z0-9_-]+)(\[.*\])? >= ([0-9.]+).*/\1==\3/p' setup.cfg > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/pins.txt \
		--editable ".[all]" hypothesis pounce-solver pytest
	touch $@
