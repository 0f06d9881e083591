PYTHON ?= python3
BIN := .venv/bin
# isotree would otherwise be tied to this CPU, and take three times as long to compile.
PORTABLY := DONT_SET_MARCH=1 CFLAGS='-O3 -g0' CXXFLAGS='-O3 -g0'
# The test processes fill the cores already, and BLAS's idle threads spin.
PYTEST := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 4 --dist worksteal --durations 10
SOURCES := $(shell find services -name '*.py')

.PHONY: install demo test test-long lint bench servers servers-down constraints

install: .venv/installed .venv/kernels

demo: install
	@$(BIN)/sensieve demo --report demo.html

test: install .venv/tools
	$(PYTEST) -m 'not long'

test-long: install .venv/tools
	$(PYTEST) -m long

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: install .venv/tools
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[bench]'
	for name in nab fleet surge quiet batteries dodgers load machines forecasts long_files speed scale; do \
		PYTHONPATH=deploy/local $(BIN)/python benchmarks/$$name.py || exit; done
	$(BIN)/pytest benchmarks/replay.py benchmarks/faults.py -q -s

servers: .venv/installed
	@$(BIN)/python deploy/local/servers.py up

servers-down: .venv/installed
	@$(BIN)/python deploy/local/servers.py down

# Pins what is installed now.
constraints: .venv/tools
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

.venv/installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Sensieve needs Python 3.11 or later; try make PYTHON=python3.11")'
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[demo]'
	@touch $@

.venv/tools: .venv/installed
	$(PORTABLY) $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[avro,demo,dev,eif]'
	@touch $@

# Only the kernels whose source has changed are compiled again.
.venv/kernels: .venv/installed $(SOURCES)
	@echo 'Compiling kernels ...'
	@$(BIN)/python -m compileall -q services
	@$(BIN)/python -c 'from sensieve.engines.in_process import compile_kernels; compile_kernels()'
	@touch $@
