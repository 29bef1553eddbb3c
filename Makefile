PYTHON ?= python3
PORT ?= 9092
BIN := .venv/bin
TWO_WORKERS := --numprocesses 2 --dist loadfile --no-loadscope-reorder

.PHONY: bytecode demo test lint soak broker bench evaluate constraints

.venv/.product: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

.venv/.tools: .venv/.product
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# The tests start hundreds of processes. Where PYTHONDONTWRITEBYTECODE is set, each would compile
# the whole source again.
bytecode: .venv/.tools
	$(BIN)/python -m compileall -q daemon

demo: .venv/.product
	$(BIN)/vennd demo

# Starting the threads of OpenBLAS would cost each process that the tests run a tenth of a second.
test: bytecode
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest $(TWO_WORKERS)

lint: .venv/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

soak: bytecode
	$(BIN)/pytest $(TWO_WORKERS) -m soak --verbose

broker: .venv/.tools
	$(BIN)/python -m tests.support.broker --port $(PORT)

bench: bytecode
	$(BIN)/python -m tests.benchmarks $(ONLY)

evaluate: .venv/.tools
	$(BIN)/python -m tests.evaluation

constraints:
	$(PYTHON) -m venv --clear .venv
	$(BIN)/pip install --quiet --editable '.[dev]'
	echo '# The versions that the tests run against. Renew with: make constraints' > constraints.txt
	$(BIN)/pip freeze --exclude-editable >> constraints.txt
