"""The commands, a program, a config and a run folder of 93ba2b6 still work.

That commit wrote every result in the folder of its name, from the inputs beside them. Never renew
those files: a later release gets a folder of its own.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from noncoplanar.launch.settings import Settings
from tests.released.stored import assert_same_table, copy_inputs, unpack_run
from tests.support import printed_by, snakemake

STORED = Path(__file__).with_name("93ba2b6")
# The correlator works in single precision, so machines differ by parts in 10⁶ of a delay of 100 ns,
# and of a σ by far less than a part in 10³. A delay's own noise is about 0.1 ns.
SINGLE_PRECISION = {"rtol": 1e-3, "atol": 1e-3}


@pytest.fixture
def inputs(tmp_path):
    """The release's files, with its recording also as raw samples behind an 8-byte header."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    samples = np.load(STORED / "recording.npy").T.astype(">i2")
    (tmp_path / "recording.raw").write_bytes(b"a header" + samples.tobytes())
    return tmp_path


@pytest.mark.parametrize("line", (STORED / "commands.txt").read_text().splitlines())
def test_a_command_takes_the_same_flags_and_writes_the_same_table(cli, inputs, line):
    command, *_, output = words = line.split()
    Path(output).unlink()
    outcome = cli(*words)
    assert outcome.status == 0, outcome.err
    # Seven digits of an error are written, so the last one may differ by a part in 10⁶.
    tolerance = SINGLE_PRECISION if command == "correlate" else {"rtol": 2e-6, "atol": 1e-12}
    found, released = pd.read_csv(output), pd.read_csv(STORED / output)
    pd.testing.assert_frame_equal(found.iloc[:, : released.shape[1]], released, **tolerance)
    if command == "correlate":
        delays = found.filter(regex="^tau_") - released.filter(regex="^tau_")
        assert delays.abs().max(axis=None) < SINGLE_PRECISION["atol"]


@pytest.mark.parametrize("line", (STORED / "flags.txt").read_text().splitlines())
def test_a_command_keeps_every_flag(cli, capfd, line):
    command, *flags = line.split()
    with pytest.raises(SystemExit):
        cli(command, "--help")
    assert set(flags) <= set(capfd.readouterr().out.replace(",", " ").split())


def test_the_program_prints_the_same_numbers(inputs):
    found = json.loads(printed_by("program.py", cwd=inputs))
    released = json.loads((STORED / "program.json").read_text())
    assert list(found) == list(released)
    for key, values in released.items():
        tolerance = SINGLE_PRECISION if "correlate" in key else {"rtol": 1e-6, "atol": 1e-12}
        old_columns = np.array(found[key])[..., : np.shape(values)[-1]]  # new ones may follow
        np.testing.assert_allclose(old_columns, values, err_msg=key, **tolerance)


def test_the_new_settings_keep_their_defaults():
    released = {"range_limits_m": [2000, 20_000], "waveform_windows": 10_000}
    assert released.items() <= Settings().plain().items()


def test_the_same_config_gives_the_same_rules_paths_and_numbers(tmp_path, tmp_path_factory):
    stored = unpack_run(STORED, tmp_path_factory.mktemp("stored"))
    copy_inputs(STORED, tmp_path)
    files = [path.relative_to(stored) for path in sorted(stored.glob("*/**/*.*"))]
    plan = snakemake(tmp_path, "all", "compare", "waveforms", "--dry-run").out
    assert [path for path in files if "receipts" not in path.parts and str(path) not in plan] == []
    assert [n for n in (STORED / "rules.txt").read_text().split() if f"rule {n}:" not in plan] == []

    # The first release's test covers the reproduction's tables, and most of the comparison's.
    waveforms = [f"waveforms/{name}.csv" for name in ("ratios/4/level", "ratios/4/peaks")]
    tables = ["layouts/site/statistics.csv", "layouts/site/errors.csv", "waveforms/flash_truth.csv"]
    outcome = snakemake(tmp_path, *(f"results/{name}" for name in tables + waveforms))
    assert outcome.status == 0, outcome.err
    for name in tables + waveforms:
        found, released = (pd.read_csv(folder / "results" / name) for folder in (tmp_path, stored))
        # In 500 windows, single precision may move one across the edge of an ellipse.
        assert_same_table(found, released, name, rtol=5e-3 if name in waveforms else 1e-6)


def test_a_stored_run_opens_in_a_report_is_left_as_it_was_and_can_be_taken_further(tmp_path):
    stored = unpack_run(STORED, tmp_path)
    for receipt in stored.glob("results/receipts/*-draw_*"):  # they vouch for the real pictures
        receipt.unlink()
    for path in stored.glob("results/receipts/*-record_run-*"):
        receipt = json.loads(path.read_text())
        receipt["inputs"] = {k: v for k, v in receipt["inputs"].items() if "figures/" not in k}
        path.write_text(json.dumps(receipt))
    before = {path: path.read_bytes() for path in stored.rglob("*") if path.is_file()}
    outcome = snakemake(stored, "--report", stored / "report.html")
    assert outcome.status == 0, outcome.err
    page = (stored / "report.html").read_text("utf-8")
    for text in ("PASS: all 195 checks", "Ranking of layouts", "PASS: all 34 checks", "flash.png"):
        assert text in page
    assert {path: path.read_bytes() for path in before} == before

    outcome = snakemake(stored, "results/simulation.csv", "--config", "trials=500")
    assert outcome.status == 0, outcome.err
    assert set(pd.read_csv(stored / "results/simulation.csv").trials) == {500}
    assert (stored / "results/waveforms/verdict.txt").exists()
