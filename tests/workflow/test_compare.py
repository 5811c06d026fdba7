import re
import shutil

import numpy as np
import pandas as pd
import pytest

from noncoplanar import compare, read_array
from noncoplanar.estimators.weighted import Weighted
from noncoplanar.model.instrument import Instrument
from noncoplanar.performance.statistics import SourcePopulation, sky_statistics
from tests.support import LAYOUTS, STAND_IN, command, ring, snakemake, write_array

AWKWARD = "my site (v2) $HOME"
MARKUP = "=<i>{{7*7}} $a^$ `touch x`"
SWEEP = ("--sweep", "scale=2,1")


def ranking_text(folder):
    return (folder / "results/ranking.txt").read_text("utf-8")


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sites")
    shutil.copy(LAYOUTS / "square.csv", folder / f"{AWKWARD}.csv")
    write_array(folder / f"{MARKUP}.csv", ring(13, 1))
    files = (STAND_IN, f"{AWKWARD}.csv", f"{MARKUP}.csv")
    options = ("--out", "my out", "--config", "trust_trials=400", "decision_sources=1000", *SWEEP)
    outcome = command("compare", *files, *options, cwd=folder)
    assert outcome.status == 0, outcome.err
    ranking = pd.read_csv(folder / "my out/results/ranking.csv", index_col=["layout", "estimator"])
    return folder / "my out", outcome, ranking


def test_the_ranking_has_the_stand_ins_reference_median(compared):
    out, _, ranking = compared
    assert len(ranking) == 6
    assert ranking.median_error_deg["stand-in-y", "weighted"] == pytest.approx(0.176, abs=5e-4)
    assert ranking.median_error_deg.dropna().is_monotonic_increasing
    assert 10 <= ranking.trusted_above_deg["stand-in-y", "average-all"] <= 15  # 85% at 10°
    assert "0.176°" in ranking_text(out)


def test_the_readable_ranking_leads_with_the_total_and_says_what_trust_is_for(compared):
    out, _, ranking = compared
    by_total = ranking.dropna(subset="total_rank").sort_values("total_rank")
    assert by_total.median_total_deg.is_monotonic_increasing
    assert by_total.total_rank.tolist() == [1, 2, 3, 4, 5]
    printed = re.findall(r"(?:weighted|average-all) +([\d.]+)°", ranking_text(out))
    assert list(map(float, printed)) == pytest.approx(by_total.median_total_deg.tolist(), rel=5e-3)
    fitted = ranking.xs("weighted", level="estimator").sort_values("fitted_total_rank")
    assert fitted.median_fitted_total_deg.is_monotonic_increasing
    assert fitted.fitted_total_rank.tolist() == [1, 2, 3]
    assert "trusted (plane waves)" in ranking_text(out)


def test_what_is_left_out_is_reported(compared):
    out, _, ranking = compared
    assert ranking.left_out[AWKWARD, "average-all"] == "L0-L5 L2-L3"
    assert "at most 12 antennas" in ranking.note[f"'{MARKUP}", "average-all"]
    assert "average-all skipped: 13 antennas" in ranking_text(out)


def test_names_stay_text_in_commands_and_the_page(compared):
    out, outcome, _ = compared
    page = (out / "report.html").read_text("utf-8")
    assert AWKWARD in outcome.out
    assert MARKUP in outcome.out
    assert not (out / "x").exists()
    assert f"<td>{AWKWARD}</td>" in page
    assert "<td>=&lt;i&gt;{{7*7}} $a^$ `touch x`</td>" in page
    assert "=<i>" not in page
    assert page.count("data:image/png") >= 9  # three maps, and six overviews
    alone = (out / "results/decision.html").read_text("utf-8")
    assert "<td>=&lt;i&gt;{{7*7}} $a^$ `touch x`</td>" in alone
    assert "<i>" not in alone
    assert alone.count('src="data:image/png') == alone.count("src=") == 3
    assert f"'{MARKUP}" in set(pd.read_csv(out / "results/decision.csv").layout)


def test_the_terminal_shows_the_decision_and_the_sweep_has_a_row_for_each_layout_and_value(
    compared,
):
    out, outcome, _ = compared
    decision, sweep = (pd.read_csv(out / f"results/{name}.csv") for name in ("decision", "sweep"))
    printed = re.findall(r"([\d.]+)° ± ", outcome.out)[:3]
    assert list(map(float, printed)) == pytest.approx(decision.p95_deg.tolist(), rel=5e-3)
    assert f"{MARKUP} is best: 95% of its errors are under {printed[0]}°" in outcome.out
    assert "Layout stand-in-y (a stand-in" in outcome.out
    given = ["stand-in-y", AWKWARD, f"'{MARKUP}"]
    assert sweep[["layout", "value"]].to_numpy().tolist() == [[n, v] for n in given for v in (2, 1)]
    unchanged = sweep[sweep.value == 1].sort_values("rank", ignore_index=True)
    pd.testing.assert_frame_equal(unchanged[decision.columns], decision)


@pytest.mark.usefixtures("blank_figures")
def test_a_tables_content_decides_reruns_and_a_baseline_guards_the_decision_alone(tmp_path):
    shutil.copy(LAYOUTS / "square.csv", tmp_path)
    sources = np.random.default_rng(0).uniform([2000, -2000, 1000], 6000, (200, 3))
    table = pd.DataFrame(sources, columns=["east_m", "north_m", "up_m"])
    table.to_csv(tmp_path / "flash.csv", index=False)
    table.to_csv(tmp_path / "moved.csv.gz", index=False)
    table[1:].to_csv(tmp_path / "other.csv", index=False)
    config = ("--config", "layouts=square.csv", "sky_maps=false", "decision_sources=1000")
    first = snakemake(
        tmp_path, "compare", *config, "source_table=flash.csv", "save_baseline=b.json"
    )
    assert first.status == 0, first.err
    assert "Of the table's 200 sources, 200 can be used" in first.out
    assert not (tmp_path / "results/ranking.csv").exists()
    assert "flash.csv" not in (tmp_path / "b.json").read_text("utf-8")
    found = pd.read_csv(tmp_path / "results/decision.csv")
    expected = compare([tmp_path / "square.csv"], source_table=table, decision_sources=1000)
    assert found.p95_deg[0] == pytest.approx(expected.p95_deg[0], rel=1e-9)

    moved = snakemake(tmp_path, "compare", "-n", *config, "source_table=moved.csv.gz")
    assert "rule write_decision" in moved.out
    assert "predict_layout" not in moved.out
    judged = ("results/drift.csv", *config, "baseline=b.json", "seed=2")
    for name, verdict in (("moved.csv.gz", "PASS"), ("other.csv", "FAIL")):
        assert snakemake(tmp_path, *judged, f"source_table={name}").status == 0
        drift = (tmp_path / "results/drift.txt").read_text("utf-8")
        assert drift.startswith(verdict)
        assert ("source_table was" in drift) == (verdict == "FAIL")


@pytest.mark.usefixtures("blank_figures")
def test_a_run_without_maps_or_a_sweep_leaves_no_earlier_ranking_or_sweep(compared, tmp_path):
    shutil.copytree(compared[0], tmp_path, dirs_exist_ok=True)
    left = ("results/ranking.csv", "results/sweep.csv", "figures/sweep.png")
    assert all((tmp_path / name).exists() for name in left)
    config = ("--config", f"layouts={STAND_IN}", "sky_maps=false", "decision_sources=1000")
    assert snakemake(tmp_path, "results/decision.csv", *config).status == 0
    assert not any((tmp_path / name).exists() for name in left)


def test_one_report_holds_both_studies(compared, default_run, tmp_path):
    for folder in (compared[0], default_run[0]):
        shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    for source in compared[0].parent.glob("*.csv"):
        source.unlink()  # a report needs only the results
    outcome = snakemake(tmp_path, "--report", tmp_path / "both.html")
    assert outcome.status == 0, outcome.err
    page = (tmp_path / "both.html").read_text("utf-8")
    for text in ("PASS: all", "needs correction", "Ranking of layouts", "figure6.png", AWKWARD):
        assert text in page


def test_the_gallery_is_the_default(tmp_path):
    outcome = snakemake(tmp_path, "compare", "--dry-run")
    for path in LAYOUTS.iterdir():
        assert f"figures/layouts/{path.stem}.png" in outcome.out + outcome.err


@pytest.mark.usefixtures("blank_figures")
def test_a_surveys_errors_rank_a_layout_as_that_much_antenna_noise_does(cli, tmp_path):
    layout = pd.read_csv(STAND_IN, comment="#").assign(sigma_position_m=[0, 0, 0, None])
    layout.to_csv(tmp_path / "y.csv", index=False)
    words = ("compare", "y.csv", "--out", ".", "--config", "trust_trials=100")
    flags = ("--sigma-position-m", "0.3", "--sigma-cable-ns", "1")
    assert cli(*words, *flags, "--", "--until", "rank_layouts").status == 0
    text = (tmp_path / "results/ranking.txt").read_text("utf-8")
    assert "The survey's errors are included: 0.3 m" in text
    noisy = Instrument(
        read_array(STAND_IN), sigma_antenna_ns=[1, 1, 1, np.hypot(1, 0.3 / 0.299792458)]
    )
    expected = sky_statistics(Weighted(noisy), SourcePopulation(10, 5000, (2000, 20_000)), 0.9)
    row = pd.read_csv(tmp_path / "results/ranking.csv", index_col="estimator").loc["weighted"]
    assert row.median_total_deg == pytest.approx(expected.median_total_deg)
    assert row.median_error_deg == pytest.approx(expected.median_error_deg)
