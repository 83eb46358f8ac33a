# Every target does its own set-up. It needs Linux and Python 3.11 or later, with its venv module.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench mutate lowest dist clean

demo: $(VENV)/installed
	@$(BIN)/isaccd demo $(ARGS)

# Many tests wait for a daemon, so three at a time fill two cores. JOBS=0 runs them one by one.
# The kernels are compiled first, or each of the three would do that within its first test's time limit.
JOBS ?= 3
test: $(VENV)/installed-dev
	$(BIN)/python -c 'from isaccd.optimizer.realtime import warm_up; warm_up()'
	$(BIN)/pytest --numprocesses $(JOBS) $(ARGS)

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

# Every figure in the manual, in about two hours. One that fails does not stop the rest.
# For some of them: make bench BENCH="latency measured"
BENCH ?= speed latency soak measured chains pooled embedded wardens faults real_stacks calibrated_service calibration methods transmitter ofdm link radar sites files recording
bench: $(VENV)/installed-dev
	@mkdir -p out
	@failed=; for name in $(BENCH); do \
	  echo "== $$name, also in out/$$name.txt"; \
	  bash -o pipefail -c "$(BIN)/python -u benchmarks/$$name.py $(ARGS) | tee out/$$name.txt" || failed="$$failed $$name"; \
	done; \
	test -z "$$failed" || { echo "Failed:$$failed" >&2; exit 1; }

mutate: $(VENV)/installed-dev
	$(BIN)/python benchmarks/mutate.py $(ARGS)

# The oldest versions have wheels only for the oldest Python, 3.11.
lowest:
	PYTHON=$(PYTHON) bash .ci/lowest

dist: $(VENV)/installed-dev
	rm -rf dist
	$(BIN)/python -m build

clean:
	rm -rf $(VENV) build dist *.egg-info

$(BIN)/pip:
	@echo "Making a Python environment in $(VENV)." >&2
	@$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/pip
	@echo "Installing isaccd and its dependencies in $(VENV). This takes a minute or so, once." >&2
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/pip
	@echo "Installing isaccd and the tools for its tests in $(VENV). This takes a minute or two, once." >&2
	@$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	@touch $@ $(VENV)/installed
