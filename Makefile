PYTHON ?= python3
DEVICE ?= cpu
# Release 0.2.0.
BASELINE ?= 2ff43df
BIN := .venv/bin

.PHONY: demo test test-thorough test-newest test-oldest lint bench bench-gpu docs clean

demo: .venv/examples.installed
	$(BIN)/python examples/co2.py

test: .venv/dev.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder

test-thorough: .venv/dev.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile --no-loadscope-reorder -m thorough

# The wheel, outside the checkout: on the newest Python and JAX, and at the lower bounds.
test-newest test-oldest: test-%:
	$(PYTHON) .ci/elsewhere.py $*

lint: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright srtm

bench: .venv/bench.installed build/$(BASELINE)
	$(BIN)/python examples/benchmark --device $(DEVICE)
	$(BIN)/python examples/benchmark --device $(DEVICE) --rows baseline --limit 180 \
		--baseline build/$(BASELINE) --output build/benchmark/baseline
	$(BIN)/python examples/benchmark/live.py
	$(BIN)/python examples/benchmark/office.py
	$(BIN)/python examples/benchmark/nowcast.py
	$(BIN)/python examples/benchmark/exposures.py
	$(BIN)/python examples/benchmark/fleets.py

# It installs nothing, so that it runs wherever JAX has been set up for the card.
bench-gpu:
	$(PYTHON) examples/gpu_benchmark

docs: .venv/docs.installed
	$(BIN)/mkdocs build --strict

clean:
	rm -rf .venv build .pytest_cache .ruff_cache .hypothesis

build/$(BASELINE):
	git archive --prefix=$@/ $(BASELINE) srtm | tar --extract

$(BIN)/python:
	$(PYTHON) -m venv .venv

# One stamp for each extra, so that a target installs only what it needs.
.venv/%.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
