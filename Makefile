PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin

.PHONY: demo test test-newest test-oldest lint bench docs clean

demo: .venv/examples.installed
	$(BIN)/python examples/co2.py

test: .venv/dev.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

# The wheel, outside the checkout: on the newest Python and JAX, and at the lower bounds.
test-newest test-oldest: test-%:
	$(PYTHON) .ci/elsewhere.py $*

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright srtm

bench: .venv/bench.installed
	$(BIN)/python examples/benchmark --device $(DEVICE)

docs: .venv/docs.installed
	$(BIN)/mkdocs build --strict

clean:
	rm -rf .venv build .pytest_cache .ruff_cache .hypothesis

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra, so that a target installs only what it needs.
.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
