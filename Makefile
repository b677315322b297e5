PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest
PACKAGE := $(shell find pcygflow -type f -not -path '*/__pycache__/*')
EXECUTED := $(addprefix build/,$(wildcard notebooks/*.ipynb))

.PHONY: demo test test-long test-lowest test-slurm lint docs docs-pages notebooks
.PHONY: bench bench-million bench-samples bench-accuracy bench-library bench-fastwind bench-fits
.PHONY: bench-atmospheres bench-peers

demo: $(VENV)/.base
	mkdir -p demo
	$(BIN)/pcygflow run grid5 -o demo/grid5.nc --overwrite
	$(BIN)/pcygflow merit demo/grid5.nc --target mdot --plot demo/merit.png

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

test-long: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 -m long

# Each direct dependency at its lower bound, in the folder LOWEST. TESTS may name some of the tests.
# Without --upgrade, uv would keep a version that is installed after its bound has been lowered.
# The kernels are kept apart, since two versions of numba would overwrite each other's.
test-lowest: | $(LOWEST)/bin/uv
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST)/bin/python --upgrade \
		--resolution lowest-direct --editable ".[dev,notebooks]"
	PCYGFLOW_CACHE=$(abspath $(LOWEST))/kernels $(LOWEST)/bin/pytest --numprocesses 2 \
		--dist loadfile -W ignore::DeprecationWarning $(TESTS)

$(LOWEST)/bin/uv:
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/pip install --quiet uv

# Needs Debian's slurmctld, slurmd, slurm-client and munge.
test-slurm: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 -m slurm tests/compute/slurm

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The manual, in build/html. A notebook is executed again only if it or the package has changed.
docs: $(VENV)/.dev
	$(MAKE) --no-print-directory --jobs 2 $(EXECUTED)
	$(MAKE) --no-print-directory docs-pages

# The same without executing anything, for use while writing.
docs-pages: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs --doctree-dir build/doctrees . build/html

build/notebooks/%.ipynb: notebooks/%.ipynb docs/execute_notebook.py $(PACKAGE)
	$(BIN)/python docs/execute_notebook.py $< $@

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter lab --ip 127.0.0.1 notebooks

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks winds tables atmosphere point sweep first_answer

bench-million bench-samples bench-accuracy bench-library: bench-%: $(VENV)/.dev
	$(BIN)/python -m benchmarks $*

bench-atmospheres: $(VENV)/.dev
	$(BIN)/python -m benchmarks many_atmospheres

bench-fastwind: $(VENV)/.dev
	$(BIN)/python -m benchmarks against_fastwind

bench-fits: $(VENV)/.dev
	$(BIN)/python -m benchmarks search posterior

# Installs pomme, and so PyTorch.
bench-peers: $(VENV)/.pomme
	$(BIN)/python -m benchmarks peers

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "pcygflow needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.notebooks: EXTRAS := [notebooks]
$(VENV)/.dev: EXTRAS := [notebooks,dev,docs,peers]
$(VENV)/.pomme: EXTRAS := [notebooks,dev,docs,peers,pomme]
$(VENV)/.base $(VENV)/.notebooks $(VENV)/.dev $(VENV)/.pomme: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable ".$(EXTRAS)"
	touch $@
