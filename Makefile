# Every target sets up what it needs in .venv. That takes Python 3.11 or later and a C compiler.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal
BUILD := pyproject.toml setup.py $(wildcard ext/*.* ext/solvers/* tbframe/include/*_types.*)

.PHONY: demo docs test test-all lint wheel-check same-bits peers asv clean

demo: .venv/base
	$(BIN)/python examples/demo.py demo

docs: .venv/dev
	rm -rf docs/generated
	$(BIN)/sphinx-build -q -E -W --keep-going docs site
	@echo "Open site/index.html"

test: .venv/dev
	$(PYTEST) -m 'not slow'

test-all: .venv/dev
	$(PYTEST)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

wheel-check: .venv/dev
	bash .ci/wheel-check $(BIN)/python

AGAINST ?= HEAD
same-bits: .venv/dev
	$(BIN)/python tests/compatibility/same_bits.py $(AGAINST)

peers: .venv/peers
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.peers $(ONLY)

asv: .venv/dev
	$(BIN)/asv machine --yes
	$(BIN)/asv run --python=same --show-stderr

clean:
	rm -rf .venv .asv build demo site docs/generated *.egg-info tbframe/_core/*.so tbframe/_core/solvers/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/dev .venv/peers: .venv/%: $(BUILD) | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@ .venv/base
