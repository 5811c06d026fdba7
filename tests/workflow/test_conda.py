"""``--sdm conda``, with a mock of conda. ``make check-conda`` uses the real one."""

import json
import os
import shlex
import sys

import pytest

from tests.support import snakemake

CONDA = """#!/bin/bash
here=$(dirname "$0")
echo "$1" >> "$here/asked"
case $1 in
    --version) echo conda 25.1.0 ;;
    info) echo '{"conda_prefix": "'"$here"'/..", "platform": "linux-64"}' ;;
    config) echo '{"get": {"channel_priority": "strict"}}' ;;
    env) prefix=${*: -1} && mkdir -p "$prefix/bin" && cp "$here/built" "$prefix/bin/python" ;;
esac
"""


@pytest.fixture
def environment(tmp_path):
    """Variables that find a conda whose environments hold this Python, but with "NumPy 99"."""
    (tools := tmp_path / "conda/bin").mkdir(parents=True)
    (numpy := tmp_path / "conda/numpy-99.dist-info").mkdir()
    (numpy / "METADATA").write_text("Name: numpy\nVersion: 99\n")
    python = shlex.join(["env", f"PYTHONPATH={numpy.parent}", sys.executable])
    scripts = {"conda": CONDA, "activate": "", "built": f'#!/bin/sh\nexec {python} "$@"\n'}
    for name, text in scripts.items():
        (tools / name).write_text(text)
        (tools / name).chmod(0o755)
    return os.environ | {"PATH": f"{tools}:{os.environ['PATH']}"}


def test_jobs_run_in_the_built_environment_and_their_recipes_name_its_versions(
    tmp_path, environment
):
    run, words = tmp_path / "run", ("results/array.csv", "--sdm", "conda")
    assert "rule read_array:" in snakemake(run, "-n", *words, env=environment).out
    assert "env" not in (tmp_path / "conda/bin/asked").read_text().split()

    outcome = snakemake(run, *words, env=environment | {"MPLBACKEND": "a notebook's own"})
    assert outcome.status == 0, outcome.err  # a job refuses to run under other versions
    assert (tmp_path / "conda/bin/asked").read_text().split().count("env") == 1
    (recipe,) = run.glob(".snakemake/noncoplanar/reproduce/read_array/*.json")
    assert json.loads(recipe.read_text())["recipe"]["software"]["numpy"] == "99"
    assert "Nothing to be done" in snakemake(run, "-n", *words, env=environment).out
    assert "rule read_array:" in snakemake(run, "-n", "results/array.csv").out
