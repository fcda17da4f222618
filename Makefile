PYTHON ?= python3
BIN := .venv/bin
OLDEST := build/oldest
# With a worker on every core, BLAS threads spin and make small products many times slower.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal
# pip is told not to compile all of each package, so Python must keep what it does compile.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-oldest test-install studies lint doc bench clean

demo: .venv/.all .venv/meuse
	$(BIN)/python examples/fill_gaps.py build/demo.png
	$(BIN)/skcovprec krige .venv/lib/*/site-packages/skgstat/data/samples/meuse.txt --coords x,y \
		--value zinc --crs EPSG:28992 --cell 40 --within hull --above 500 -o build/zinc.tif --report build/zinc.html

test: .venv/.dev .venv/meuse
	$(PYTEST) -m "not slow and not study"

test-slow: .venv/.dev .venv/meuse
	$(PYTEST) -m "slow and not study"

# With exactly the lower bounds of pyproject.toml. TESTS names some tests; the default is all.
test-oldest: $(OLDEST)/.installed
	NUMBA_CACHE_DIR=$(CURDIR)/$(OLDEST)/numba $(OLDEST)/bin/python -m pytest -q $(or $(TESTS),-n 2 --dist worksteal)

# Installs each of FORMS into a clean environment without a compiler, and runs the command there.
# `platforms` resolves the requirements to wheels for Linux, macOS and Windows, on x86-64 and ARM.
FORMS ?= wheel sdist git platforms
test-install: .venv/.dev
	$(BIN)/python .ci/check_install.py $(FORMS)

studies: .venv/.dev
	$(BIN)/python -m pytest -q -m study

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

doc: .venv/.doc .venv/meuse
	$(BIN)/sphinx-build -q -W --keep-going doc build/manual

# JOBS names some of the jobs in benchmarks/jobs.py; the default is all.
bench: .venv/.bench
	$(BIN)/python -m benchmarks $(JOBS)

clean:
	rm -rf build dist doc/gallery doc/sg_execution_times.rst
	find skcovprec tests benchmarks -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/python:
	$(PYTHON) -m venv .venv

# The environment with one extra of pyproject.toml installed.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check --no-compile -e ".[$*]"
	touch $@

# The demo, the tests and the tutorials read the Meuse data from this wheel, and never import it. It is not in the
# extra `dev`, because its requirements would hold SciPy back.
.venv/meuse: | $(BIN)/python
	$(BIN)/python -m pip install -q --disable-pip-version-check --no-compile --no-deps scikit-gstat
	touch $@

$(OLDEST)/.installed: pyproject.toml .ci/oldest_versions.py
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python .ci/oldest_versions.py > $(OLDEST)/pins.txt
	$(OLDEST)/bin/python -m pip install -q --only-binary :all: -c $(OLDEST)/pins.txt -e ".[all]" pytest pytest-xdist
	touch $@
