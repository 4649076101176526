PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test bench docs figures

demo: $(VENV)/.base
	$(BIN)/pomodel run case5

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

bench: $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks.speed
	$(BIN)/python -m tests.benchmarks.scale
	$(BIN)/python -m tests.benchmarks.redispatch time

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet -f docs/tools/mkdocs.yml

figures: $(VENV)/.rts $(VENV)/.piqp
	$(BIN)/python -m docs.tools.figures

$(VENV)/.base: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

# Without this, make would delete the markers as intermediate files.
.SECONDARY:

# The marker of an extra is named after it.
$(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
