PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NEWEST = $(VENV)/newest-pypsa

.PHONY: demo test test-all bench docs figures

demo: $(VENV)/.base
	$(BIN)/pomodel run case5

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal

test-all: $(NEWEST)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal -m ""
	$(NEWEST)/bin/python -m pytest -q -n 2 -m "" tests/pomodel/io/pypsa_net

bench: $(VENV)/.bench
	$(BIN)/python -m docs.benchmarks.speed
	$(BIN)/python -m docs.benchmarks.layers
	$(BIN)/python -m docs.benchmarks.nonlinear time
	$(BIN)/python -m docs.benchmarks.scale large

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet -f docs/tools/mkdocs.yml

figures: $(VENV)/.test-all
	$(BIN)/python -m docs.tools.figures

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: setup.cfg | $(VENV)/pyvenv.cfg
	$(BIN)/pip install -q -e .
	touch $@

# pandapower holds pandas back, and with it PyPSA. This environment sees the packages of the first,
# and holds only those that the newest PyPSA of our extra needs in another version.
SITE = -c "import site; print(site.getsitepackages()[0])"
$(NEWEST)/.installed: $(VENV)/.test-all
	$(BIN)/python -m venv --clear --without-pip $(NEWEST)
	$(BIN)/python $(SITE) > "$$($(NEWEST)/bin/python $(SITE))/first.pth"
	$(NEWEST)/bin/python -m pip install -q --upgrade --no-compile --no-warn-conflicts \
		"$$(sed -n 's/^pypsa = //p' setup.cfg)"
	touch $@

# Without this, make would delete the markers as intermediate files.
.SECONDARY:

# The marker of an extra is named after it.
$(VENV)/.%: setup.cfg | $(VENV)/pyvenv.cfg
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
