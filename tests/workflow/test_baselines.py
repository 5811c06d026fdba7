"""Pinning a study's numbers, and judging later runs against them."""

import json
import os
import shlex
import shutil
from pathlib import Path
from xml.etree import ElementTree

import pandas as pd
import pytest

from tests.support import LAYOUTS, ROOT, STAND_IN, snakemake

pytestmark = pytest.mark.usefixtures("blank_figures")
REFERENCE = ROOT / "tests/reference/baseline.json"


def edited(path, **changes):
    """A copy of our own baseline, with some of its parts changed."""
    content = json.loads(REFERENCE.read_text("utf-8"))
    for key, value in changes.items():
        content[key] = content[key] | value if isinstance(value, dict) else value
    Path(path).write_text(json.dumps(content))
    return Path(path)


def failures(junit):
    suite = ElementTree.parse(junit).find("testsuite")
    assert int(suite.get("tests")) == len(suite.findall("testcase"))
    assert int(suite.get("failures")) == len(suite.findall("testcase/failure"))
    return int(suite.get("failures"))


def test_the_default_run_agrees_with_our_baseline_and_saves_its_like(finished, tmp_path):
    summary, saved = tmp_path / "summary.md", tmp_path / "saved.json"
    summary.write_text("Earlier words.\n")
    words = ("--config", f"baseline={REFERENCE}", f"save_baseline={saved}")
    outcome = snakemake(finished, *words, env=os.environ | {"GITHUB_STEP_SUMMARY": str(summary)})
    assert outcome.status == 0, outcome.out + outcome.err
    assert "numbers agree with baseline.json" in outcome.out
    assert "every number was compared to rounding" in outcome.out or "random stream" in outcome.out
    assert failures(finished / "results/verdict.xml") == 0
    assert summary.read_text("utf-8").startswith(
        "Earlier words.\n\n### noncoplanar reproduce: PASS"
    )
    ours, theirs = (json.loads(path.read_text("utf-8")) for path in (REFERENCE, saved))
    for key in ("format_version", "settings", "arrays"):
        assert ours[key] == theirs[key]
    assert list(ours["numbers"]) == list(theirs["numbers"])
    assert str(ROOT) not in saved.read_text("utf-8")

    saved.unlink()  # a finished run is saved again, and no longer shows its old comparison
    assert snakemake(finished, "--config", f"save_baseline={saved}").status == 0
    assert saved.exists()
    assert not (finished / "results/drift.csv").exists()
    assert "baseline.json" not in (finished / "results/verdict.md").read_text("utf-8")


def test_a_moved_antenna_is_named_and_the_printed_command_accepts_it(cli, finished):
    shutil.copy(REFERENCE, "pinned.json")
    Path("survey.csv").write_text(STAND_IN.read_text().replace(",58,", ",58.05,"))
    words = ("--config", "array=survey.csv", "seed=2", "--baseline", "pinned.json")
    outcome = cli("reproduce", "--out", finished, *words)
    assert outcome.status == 1
    assert outcome.out.strip().startswith("PASS: all 210")
    assert "survey.csv: antenna A1 has moved by 0.05 m" in outcome.out
    assert outcome.out.count("has moved") == 1
    assert "seed was 1, and is now 2" in outcome.out
    assert "the code or a library" not in outcome.out
    assert len((outcome.out + outcome.err).splitlines()) < 45
    assert Path("pinned.json").read_bytes() == REFERENCE.read_bytes()
    drift = pd.read_csv(finished / "results/drift.csv")
    assert set(drift.judged[~drift.passed]) == {"to rounding"}
    assert (drift.judged == "statistically").sum() > 100  # which another seed alone all pass
    assert failures(finished / "results/verdict.xml") == (~drift.passed).sum()
    assert not (finished / "results/passed").exists()
    assert "have drifted from pinned.json" in (finished / "report.html").read_text("utf-8")

    program, *accept = shlex.split(outcome.out.partition("To accept the change, run:")[2])
    assert (program, cli(*accept).status) == ("noncoplanar", 0)
    Path("elsewhere").mkdir()
    shutil.move("survey.csv", "elsewhere")
    words = (
        "--config",
        "array=elsewhere/survey.csv",
        "seed=2",
        f"baseline={Path.cwd()}/pinned.json",
    )
    shutil.copytree("elsewhere", finished / "elsewhere")
    outcome = snakemake(finished, *words)
    assert outcome.status == 0, outcome.out + outcome.err
    assert "Inputs that changed" not in outcome.out


def test_half_a_percent_more_noise_fails_plain_snakemake_in_a_few_lines(copy):
    outcome = snakemake(copy, "--config", "sigma_baseline_ns=0.402", f"baseline={REFERENCE}")
    assert outcome.status == 1
    assert "sigma_baseline_ns was 0.4, and is now 0.402" in outcome.out
    assert "+1%" in outcome.out  # in a variance
    assert f"--config save_baseline={REFERENCE} sigma_baseline_ns=0.402" in outcome.out
    assert len((outcome.out + outcome.err).splitlines()) < 45, outcome.err
    assert (copy / "figures/figure5.png").exists()


def test_a_drift_with_the_same_inputs_is_laid_to_the_code_or_a_library(finished, tmp_path):
    name, number = next(iter(json.loads(REFERENCE.read_text("utf-8"))["numbers"].items()))
    moved = {name: number | {"value": number["value"] / 1.02}}
    pinned = edited(tmp_path / "old.json", numbers=moved, software={"numpy": "1.0"})
    outcome = snakemake(finished, "--config", f"baseline={pinned}")
    assert outcome.status == 1
    assert "FAIL: 1 of " in outcome.out
    assert f"{name}: +2%" in outcome.out
    assert "No input changed, so the code or a library did" in outcome.out
    assert "numpy 1.0 is now 2." in outcome.out
    assert not (finished / "results/passed").exists()


def test_a_comparison_is_pinned_in_the_same_way(tmp_path):
    for name in ("square", "hillside"):
        shutil.copy(LAYOUTS / f"{name}.csv", tmp_path / f"{name}.csv")
    words = ("compare", "--config", "trust_trials=100", "decision_sources=1000")
    assert snakemake(tmp_path, *words, "layouts=square.csv", "save_baseline=b.json").status == 0
    shutil.move(tmp_path / "hillside.csv", tmp_path / "square.csv")
    words = ("results/drift.csv", *words[1:], "layouts=square.csv", "baseline=b.json")
    assert snakemake(tmp_path, *words).status == 0
    assert (tmp_path / "results/drift.txt").read_text("utf-8").startswith("FAIL")
    assert "square.csv: " in (tmp_path / "results/drift.txt").read_text("utf-8")
    assert not (tmp_path / "results/compared").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--baseline absent.json", "absent.json: cannot be read"),
        ("--baseline cut.json", "cut.json: line 3: is no baseline, or a damaged one"),
        ("--baseline empty.json", "empty.json: the baseline is damaged"),
        ("--baseline other.json", "other.json: is a baseline of compare, not of reproduce"),
        ("--baseline later.json", "later.json: is a baseline of format version 2"),
        ("--baseline array.csv", "array.csv: line 1: is no baseline"),
        ("--baseline .", "is not a regular file"),
        ("--save-baseline array.csv", "array.csv: is no baseline, so it is not replaced"),
        ("--save-baseline other.json", "other.json: is a baseline of compare"),
        ("--save-baseline no/such.json", "such.json: cannot be written"),
        ("--save-baseline run/results/b.json", "keep baselines elsewhere"),
        ("--configfile both.yaml", "sound.json: the config would replace this baseline"),
    ],
)
def test_a_baseline_that_cannot_serve_is_refused_before_any_job(cli, words, message):
    shutil.copy(STAND_IN, "array.csv")
    Path("cut.json").write_text("\n".join(REFERENCE.read_text("utf-8").splitlines()[:3]))
    edited("empty.json", numbers=[])
    edited("other.json", study="compare")
    edited("later.json", format_version=2)
    edited("sound.json")
    Path("both.yaml").write_text("baseline: sound.json\nsave_baseline: sound.json\n")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    outcome = cli("reproduce", "--out", "run", *words.split())
    assert outcome.status == 2
    assert message in outcome.err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize("flag", ["--baseline", "--save-baseline", "--sweep"])
def test_an_empty_value_does_not_turn_a_flag_off_in_silence(cli, capfd, flag):
    with pytest.raises(SystemExit) as refusal:
        cli("compare", "--out", "run", flag, "")
    assert refusal.value.code == 2
    assert f"{flag}: its value is empty" in capfd.readouterr().err
    assert not Path("run").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["generality", "--config", f"baseline={REFERENCE}"], "of reproduce, not of generality"),
        (["all", "stations", "--config", "save_baseline=b.json"], "pins one study"),
        (["results/drift.csv"], "needs a baseline"),
    ],
)
def test_plain_snakemake_refuses_likewise(tmp_path, words, message):
    outcome = snakemake(tmp_path, *words)
    assert outcome.status != 0
    assert message in outcome.err
    assert "Traceback" not in outcome.err
    assert not (tmp_path / "results").exists()
