# A newer Python gets a newer and faster JAX. Each is tried, as a command may exist and yet fail.
CANDIDATES := python3.13 $${PYENV_ROOT:-$$HOME/.pyenv}/versions/3.13.*/bin/python python3.12 python3.11
PYTHON ?= $(shell for python in $(CANDIDATES); do \
	$$python -c 'import ensurepip' 2>/dev/null && echo $$python && exit; done; echo python3)
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := pytest --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: study test test-all test-lowest test-gpu test-wheel lint docs lab notebooks experiments benchmarks

study: $(VENV)/.core
	$(BIN)/sbmd study

# The quick tier has a test of every feature. TESTS= narrows either tier.
test: $(VENV)/.test
	$(BIN)/$(PYTEST) -m quick $(TESTS)

test-all: $(VENV)/.test $(VENV)/.recipes
	$(BIN)/$(PYTEST) $(TESTS)

# The oldest libraries that pyproject.toml allows. Some have no build for a newer Python.
# These tests use each of them; TESTS= picks others.
test-lowest: PYTHON = python3.11
test-lowest: TESTS = tests/engine --ignore=tests/engine/test_reference.py \
	--ignore=tests/engine/test_short_cuts.py --ignore=tests/engine/test_choices.py \
	tests/kernel/test_choosing.py tests/release tests/cli tests/data tests/reports \
	tests/studies/test_archive.py tests/studies/test_processes.py \
	tests/optimizers/test_wrappers.py tests/optimizers/test_sharding.py \
	tests/solver/test_estimators.py tests/solver/test_models.py tests/rare_events/test_variates.py
test-lowest: .venv-lowest/.test
	.venv-lowest/bin/$(PYTEST) $(TESTS)

# Compiles for an A100, which need not be there. The compiler takes 700 MB.
test-gpu: CUDA = $(abspath $(VENV))/cuda
test-gpu: $(VENV)/.test $(VENV)/.cuda
	PYTHONPATH="$(CUDA)" PATH="$(CUDA)/nvidia/cu13/bin:$$PATH" JAX_PLATFORMS=cpu \
	XLA_FLAGS="--xla_gpu_cuda_data_dir=$(CUDA)/nvidia/cu13 --xla_gpu_autotune_level=0" \
	$(BIN)/pytest tests/gpu/check_a100.py

test-wheel:
	bash .ci/wheel $(PYTHON)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/python tests/in_an_editor.py

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# ARGS= goes to JupyterLab, such as ARGS=--no-browser.
lab: $(VENV)/.lab
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-lab $(ARGS) notebooks

# First how results show in a kernel, and then the notebooks themselves.
notebooks: $(VENV)/.docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python tests/reports/in_a_kernel.py
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter-execute --timeout 600 notebooks/*.ipynb

experiments: $(VENV)/.core
	$(BIN)/python -m experiments

benchmarks: $(VENV)/.peers
	$(BIN)/python -m experiments.benchmarks

$(VENV)/.core: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

# The tests import a small part of what they install, and Python compiles that part when they do.
$(VENV)/.test $(VENV)/.recipes: INSTALL = --no-compile
unexport PYTHONDONTWRITEBYTECODE

$(addprefix $(VENV)/.,test recipes lint docs lab peers): $(VENV)/.%: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(INSTALL) --editable '.[$*]'
	touch $@ $(VENV)/.core

$(VENV)/.cuda: $(VENV)/.test
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/pip install --quiet --no-deps --upgrade --target $(VENV)/cuda \
		jax-cuda13-pjrt==$$version jax-cuda13-plugin==$$version nvidia-cuda-nvcc nvidia-nvvm
	touch $@

.venv-lowest/.test: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python .ci/lowest.py > $(@D)/pins.txt
	$(@D)/bin/pip install --quiet --no-compile --constraint $(@D)/pins.txt --editable '.[test,recipes]'
	touch $@
