PYTHON ?= python3
CORES ?= 8
BIN := .venv/bin
READY := .venv/.installed

.PHONY: reproduce compare report test lint bench scale gate-rates reference check-install check-slurm clean

reproduce: $(READY)
	$(BIN)/python -m snakemake --cores $(CORES)
	@head -n 1 results/verdict.txt

compare: $(READY)
	$(BIN)/python -m snakemake --cores $(CORES) compare

report: reproduce compare
	$(BIN)/python -m snakemake --report report.html

test: $(READY)
	$(BIN)/python -m pytest

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy
	PATH="$(CURDIR)/$(BIN):$$PATH" snakefmt --check Snakefile workflow
	$(BIN)/python -m snakemake --lint

bench: $(READY)
	$(BIN)/python -m benchmarks.speed

scale: $(READY)
	$(BIN)/python -m benchmarks.scale

gate-rates: $(READY)
	$(BIN)/python -m benchmarks.gate_rates

# Renews the regression test's numbers and the README's figures.
reference: $(READY)
	$(BIN)/python -m tests.renew_reference

check-install:
	PYTHON="$(PYTHON)" bash tests/check_install.sh

check-slurm: $(READY)
	bash tests/check_slurm.sh

clean:
	rm -rf results/* figures/* logs .snakemake report.html

$(READY): requirements.txt pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed; try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --requirement requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --editable .
	touch $@
