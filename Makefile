PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready
# Each worker has one core, so NumPy's own threads would only compete.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n 2

.PHONY: demo test test-slow lint docs examples

demo: $(READY)
	$(BIN)/risnet demo

test: $(READY)
	$(PYTEST) --dist loadfile -m "not slow"

test-slow: $(READY)
	$(PYTEST) --dist load --maxschedchunk 4 -m slow

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(READY)
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs outputs/docs
	@echo "Open outputs/docs/index.html"

examples: $(READY)
	mkdir -p outputs
	$(BIN)/pytest tests/test_examples.py --basetemp outputs/examples
	cp outputs/examples/*0/example_*.png docs/img

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@
