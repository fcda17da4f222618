PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test studies lint bench clean

demo: .venv/.all
	$(BIN)/python examples/fill_gaps.py build/demo.png

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

studies: .venv/.dev
	$(BIN)/python -m pytest -q -m study

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# JOBS names some of the jobs in benchmarks/jobs.py; the default is all.
bench: .venv/.bench
	$(BIN)/python -m benchmarks $(JOBS)

clean:
	rm -rf build dist
	find skcovprec tests benchmarks -name __pycache__ -prune -exec rm -rf {} +

$(BIN)/python:
	$(PYTHON) -m venv .venv

# The environment with one extra of pyproject.toml installed.
.venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
