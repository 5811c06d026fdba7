#!/usr/bin/env bash
# Builds the environment of environment.yml and runs the reproduction in it. Then runs a campaign
# and the studies with --sdm conda, whose jobs get an environment of their own. Needs conda, and
# takes ten minutes.
set -euo pipefail

checkout=$(cd "$(dirname "$0")/.." && pwd)
command -v conda > /dev/null || { echo "$0: conda is not installed" >&2 && exit 2; }
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
unset PYTHONPATH
run() { "$@" 2> errors.txt || { tail -n 40 errors.txt >&2 && return 1; }; }

cp "$checkout/environment.yml" . # conda writes a file for pip beside it
run conda env create --quiet --prefix "$PWD/env" --file environment.yml > /dev/null
run env/bin/python -m pip install --quiet --no-deps "$checkout"
run env/bin/noncoplanar reproduce --out own | grep '^PASS'

# The checkout's own environment has other versions, so the records show which one ran the jobs.
python=$checkout/.venv/bin/python
in_conda=(--sdm conda --conda-prefix "$PWD/jobs")

# One flash of the example, with one recording in HDF5, whose reader is an optional dependency.
"$python" "$checkout/examples/simulate_storm.py"
"$python" -c 'import h5py, numpy; h5py.File("west.h5", "w")["samples"] = numpy.load("flash1-west.npy")'
head -n 3 storm.csv | sed '1s/$/,dataset/; 2s/flash1-west.npy/west.h5/; 2s/$/,samples/; 3s/$/,/' > sheet.csv
campaign=("$python" -m noncoplanar campaign sheet.csv --out storm --sample-rate-hz 250e6)
campaign+=(--band-hz 30e6 80e6 --window 256 --hop 64 --range-limits-m 2000 30000 -- "${in_conda[@]}")
run "${campaign[@]}"
grep -q '^flash1,ok,' storm/summary.csv
run "${campaign[@]}" --dry-run | grep '^Nothing to be done'

snakemake=("$python" -m snakemake --snakefile "$checkout/Snakefile" --cores all)
snakemake+=(all sensitivity generality compare waveforms calibration --directory deployed "${in_conda[@]}")
snakemake+=(--config generality_arrays=20 trust_trials=100 waveform_windows=500 calibration_instruments=48)
run "${snakemake[@]}" | grep '^PASS'
run "${snakemake[@]}" --dry-run | grep '^Nothing to be done'
jobs/*/bin/python - << 'PYTHON'
import json, pathlib, platform, numpy

versions = json.loads(pathlib.Path("deployed/results/run-reproduce.json").read_text())["versions"]
jobs = json.loads(pathlib.Path("storm/campaign.json").read_text())["jobs"]
for used in (versions, *(job["software"] for job in jobs)):
    assert (used["python"], used["numpy"]) == (platform.python_version(), numpy.__version__)
print("With --sdm conda, the jobs ran on Python {python} and NumPy {numpy}.".format(**versions))
PYTHON
