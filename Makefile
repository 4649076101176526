PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
NEWEST = $(VENV)/newest-pypsa

.PHONY: demo test test-main test-pypsa bench docs figures

demo: $(VENV)/.base
	$(BIN)/pomodel run case5

# The two environments are tested side by side, and a failure in either fails the whole.
test: $(VENV)/.test
	$(MAKE) --no-print-directory -j 2 test-main test-pypsa

test-main: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -q -n 2 --dist worksteal --ignore tests/pomodel/grid/pypsa_net/test_model.py

# Its output is printed in one piece, so that it does not mix with the other's.
test-pypsa: $(NEWEST)/.installed
	output=$$($(NEWEST)/bin/python -m pytest -q -p no:cacheprovider \
		tests/pomodel/grid/pypsa_net tests/cases/histories/test_publishers.py 2>&1); \
		status=$$?; printf '\n%s\n' "$$output"; exit $$status

bench: $(VENV)/.bench
	$(BIN)/python -m tests.benchmarks.speed
	$(BIN)/python -m tests.benchmarks.scale
	$(BIN)/python -m tests.benchmarks.redispatch time

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict --quiet -f docs/tools/mkdocs.yml

figures: $(VENV)/.rts
	$(BIN)/python -m docs.tools.figures

$(VENV)/.base: setup.cfg
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -e .
	touch $@

# pandapower holds pandas back, and with it PyPSA. This environment sees the packages of the first,
# and holds only those that the newest PyPSA of our extra needs in another version.
SITE = -c "import site; print(site.getsitepackages()[0])"
$(NEWEST)/.installed: $(VENV)/.test
	$(BIN)/python -m venv --clear --without-pip $(NEWEST)
	$(BIN)/python $(SITE) > "$$($(NEWEST)/bin/python $(SITE))/first.pth"
	$(NEWEST)/bin/python -m pip install -q --upgrade --no-compile --no-warn-conflicts \
		"$$(sed -n 's/^pypsa = //p' setup.cfg)"
	touch $@

# Without this, make would delete the markers as intermediate files.
.SECONDARY:

# The marker of an extra is named after it.
$(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
