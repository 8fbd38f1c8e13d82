PYTHON ?= python3
VENV ?= .venv
# The torch release that the project is developed with. Any that pyproject.toml admits will do.
TORCH ?= torch==2.13.0
# Configurations for each method and fold in `make paper`. The paper's own is 300.
BUDGET ?= 15
JOBS ?= 2

BIN := $(VENV)/bin
OLDEST := build/oldest

.PHONY: demo test test-oldest combinations lint docs package bench bench-ablation bench-shapes bench-burk bench-inference bench-robust bench-large bench-peers scale paper

demo: $(VENV)/.plot
	mkdir -p build
	cd build && $(abspath $(BIN))/python ../docs/examples/demo.py
	@echo "Open build/demo.png and build/demo.html"

test: $(VENV)/.test $(VENV)/.lifelines
	$(BIN)/python -m pytest -n 2 --dist loadgroup

# On Linux this downloads a CUDA build of torch (3 GB), unless pip is set up with an index of CPU builds.
# Deprecation warnings are allowed here: old releases trigger them in each other, and torch 2.4
# triggers its own about torch.load whenever a tensor is unpickled.
test-oldest: $(OLDEST)/.installed
	$(OLDEST)/bin/python -m pytest -n $(JOBS) --dist loadgroup \
		-W ignore::DeprecationWarning -W 'ignore:You are using `torch.load`:FutureWarning'

combinations: $(VENV)/.test
	COXNN_COMBINATIONS=all $(BIN)/python -m pytest -n $(JOBS) --dist loadgroup tests/combinations

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -W --keep-going -q docs build/docs
	@echo "Open build/docs/index.html"

package:
	PYTHON="$(PYTHON)" TORCH="$(TORCH)" bash .ci/package

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.accuracy --jobs $(JOBS)
	$(BIN)/python -m benchmarks.likelihood --jobs $(JOBS)
	$(BIN)/python -m benchmarks.sizes
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.serving
	$(BIN)/python -m benchmarks.validation
	$(BIN)/python -m benchmarks.explain
	$(BIN)/python -m benchmarks.report

bench-ablation bench-shapes bench-burk bench-inference bench-robust: bench-%: $(VENV)/.bench
	$(BIN)/python -m benchmarks.$* --jobs $(JOBS)
	$(BIN)/python -m benchmarks.report

bench-large: $(VENV)/.bench
	$(BIN)/python -m benchmarks.large
	$(BIN)/python -m benchmarks.report

bench-peers: $(VENV)/.bench
	$(BIN)/python -m benchmarks.accuracy --peers --jobs $(JOBS)
	$(BIN)/python -m benchmarks.shapes --peers --jobs $(JOBS)
	$(BIN)/python -m benchmarks.report

scale: $(VENV)/.bench
	$(BIN)/python -m benchmarks.scale
	$(BIN)/python -m benchmarks.many_levels
	$(BIN)/python -m benchmarks.report

paper: $(VENV)/.bench
	$(BIN)/python -m benchmarks.paper --budget $(BUDGET) --jobs $(JOBS)
	$(BIN)/python -m benchmarks.report

# torch goes in first, so that the choice of its build is not left to another package.
$(VENV)/.torch:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet $(TORCH)
	touch $@

# lifelines asks for pandas 2 but runs on 3, which is what a new user of coxnn gets.
$(VENV)/.lifelines: $(VENV)/.test
	$(BIN)/python -m pip install --quiet "pandas>=3" autograd autograd-gamma formulaic
	$(BIN)/python -m pip install --quiet --no-deps "lifelines>=0.30"
	touch $@

$(addprefix $(VENV)/.,plot test docs dev bench): $(VENV)/.%: pyproject.toml $(VENV)/.torch
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

$(OLDEST)/.installed: pyproject.toml .ci/floors.py
	test -d $(OLDEST) || $(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python .ci/floors.py > $(OLDEST)/floors.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/floors.txt --editable ".[test]" lifelines
	touch $@
