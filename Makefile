PYTHON ?= python3
CORES ?= 8
BIN := .venv/bin
READY := .venv/.installed
BASELINE := tests/reference/baseline.json
REPRODUCE_ASIDE = $(BIN)/python -m noncoplanar reproduce --out build/regression --cores $(CORES)

.PHONY: reproduce sensitivity generality compare waveforms calibration stations report test lint bench scale coverage correlation layouts triangulation gate-rates generality-rates mutations baseline-rates regression reference doc-figures check-install check-conda check-slurm clean

reproduce sensitivity generality compare waveforms calibration stations: $(READY)
	@$(BIN)/python -m noncoplanar $@ --out . --cores $(CORES)

report: reproduce sensitivity generality compare waveforms calibration stations

# The tests start many processes, and each would compile the source where bytecode is not saved.
# The two thresholds let glibc keep freed arrays' memory, which spares a sixth of the page faults.
test: export MALLOC_MMAP_THRESHOLD_ = 33000000
test: export MALLOC_TRIM_THRESHOLD_ = 1000000000
test: $(READY)
	@$(BIN)/python -m compileall -q src
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy
	PATH="$(CURDIR)/$(BIN):$$PATH" snakefmt --check Snakefile workflow
	$(BIN)/python -m snakemake --lint
	$(BIN)/python -m snakemake --lint --snakefile workflow/campaign/Snakefile

bench: $(READY)
	$(BIN)/python -m benchmarks.speed

scale: $(READY)
	$(BIN)/python -m benchmarks.scale

coverage: $(READY)
	$(BIN)/python -m benchmarks.coverage
	$(BIN)/python -m benchmarks.remaining

correlation: $(READY)
	$(BIN)/python -m benchmarks.correlation

layouts: $(READY)
	$(BIN)/python -m benchmarks.layouts
	$(BIN)/python -m benchmarks.decisions

triangulation: $(READY)
	$(BIN)/python -m benchmarks.triangulation

gate-rates: $(READY)
	$(BIN)/python -m benchmarks.gate_rates

generality-rates: $(READY)
	$(BIN)/python -m benchmarks.generality

mutations: $(READY)
	$(BIN)/python -m benchmarks.mutations

baseline-rates: $(READY)
	$(BIN)/python -m benchmarks.baseline_rates

# Judges the default reproduction against our own baseline.
regression: $(READY)
	@$(REPRODUCE_ASIDE) --baseline $(BASELINE)

# Renews that baseline, and nothing else.
reference: $(READY)
	@$(REPRODUCE_ASIDE) --save-baseline $(BASELINE)

doc-figures: $(READY)
	$(BIN)/python -m tests.renew_doc_figures

check-install:
	PYTHON="$(PYTHON)" bash tests/check_install.sh

check-conda: $(READY)
	bash tests/check_conda.sh

check-slurm: $(READY)
	bash tests/check_slurm.sh

clean:
	rm -rf results/* figures/* logs .snakemake report.html build/regression

$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; try make PYTHON=python3.11")'
	@echo "Installing into .venv; pip's messages go to .venv/install.log"
	@$(PYTHON) -m venv .venv
	@($(BIN)/python -m pip install --requirement requirements.txt && \
	  $(BIN)/python -m pip install --no-deps --editable .) > .venv/install.log 2>&1 || \
	  (tail -n 15 .venv/install.log; exit 1)
	@touch $@
