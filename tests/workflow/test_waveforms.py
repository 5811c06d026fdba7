import shlex

import pandas as pd
import pytest

from tests.support import ROOT, command


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("waveforms")
    outcome = command("waveforms", "--out", folder, "--config", "waveform_windows=4000")
    assert outcome.status == 0, outcome.out + outcome.err
    return folder, outcome


def test_the_study_passes_has_its_place_in_the_report_and_leaves_the_reproduction_alone(study):
    folder, outcome = study
    assert outcome.out.strip().startswith("PASS: all 34 checks of the waveforms passed.")
    assert (folder / "results/waveforms/passed").exists()
    assert not (folder / "results/array.csv").exists()
    page = (folder / "report.html").read_text("utf-8")
    for text in ("From waveforms", "figures/flash.png", "waveform_peaks.png", "needs correction"):
        assert text in page


def test_it_finds_what_an_independent_chain_found_at_4_db(study):
    tables = (pd.read_csv(study[0] / f"results/waveforms/{n}.csv") for n in ("levels", "peaks"))
    level, peaks = (table[table.ratio_db == 4] for table in tables)
    expected = {"antenna_share": 0.83, "paper_coverage": 0.81, "independent_coverage": 0.73}
    for name, value in (expected | {"coverage": 0.9, "weighted_area": 0.97}).items():
        assert level[name].item() == pytest.approx(value, abs=0.02)  # each is good to a point
    assert peaks.wrong_plain.tolist() == pytest.approx([0.03, 0, 0.03, 0.03, 0.53, 0.03], abs=0.02)
    claims = pd.read_csv(study[0] / "results/waveforms/claims.csv", index_col="claim").verdict
    assert claims[["independent-delays", "steering-equalises"]].tolist() == [
        "needs correction",
        "holds",
    ]


def test_the_docs_example_maps_the_recording_that_it_leaves(study, cli):
    block = (ROOT / "docs/correlate.md").read_text("utf-8").split("```sh\n")[1].split("```")[0]
    for line in block.replace("\\\n", " ").splitlines()[1:]:
        line = line.replace("workflow/", f"{ROOT}/workflow/").replace("run/", f"{study[0]}/")
        outcome = cli(*shlex.split(line)[1:])
        assert outcome.status == 0, outcome.err
    assert (pd.read_csv("directions.csv").status == "ok").sum() > 2500
