PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest --dist loadgroup

.PHONY: demo docs test test-slow lint wheel-check bench paper reference

demo: .venv/.installed
	$(BIN)/hcitasks demo --out demo

test: .venv/.installed-dev
	$(PYTEST) -n auto -m "not slow" $(ARGS)

# These wait more than they compute.
test-slow: .venv/.installed-dev .venv/orbitize
	$(PYTEST) -n 2 -m slow $(ARGS)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir docs/_build/doctrees docs docs/_build/html
	@echo "Open docs/_build/html/index.html"

reference: .venv/.installed
	$(BIN)/python docs/reference.py

wheel-check: .venv/.installed-dev
	PYTHON=$(BIN)/python bash .ci/wheel-check

bench: .venv/.installed-dev .venv-peer/.installed .venv-baseline/.installed
	$(BIN)/python benchmarks --peer .venv-peer/bin/python $(ARGS)

paper: .venv/.installed
	$(BIN)/python workflows/paper $(RUN) --out paper

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "hcitasks needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ .venv/.installed

.venv/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[docs]'
	touch $@ .venv/.installed

# One test gives our astrometry to orbitize!'s reader, which needs none of the package's many dependencies.
.venv/orbitize: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --target $@ orbitize==3.4.0

# applefy 0.1.2 crashes with current photutils, so the peers get an environment of their own.
.venv-peer/.installed: Makefile
	$(PYTHON) -m venv .venv-peer
	.venv-peer/bin/python -m pip install --quiet applefy==0.1.2 'vip-hci<2' 'photutils<2' 'pandas<2.2' 'numpy<2' opencv-python-headless \
		madys==2.1.1 exodmc==2.0.0
	touch $@

.venv-baseline/.installed: Makefile
	rm -rf .venv-baseline
	$(PYTHON) -m venv .venv-baseline
	git archive --prefix=baseline/ -o .venv-baseline/source.tar.gz 9273c02
	.venv-baseline/bin/python -m pip install --quiet .venv-baseline/source.tar.gz
	touch $@
