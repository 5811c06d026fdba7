"""The article says what the run's tables say, as text, and takes in the sensitivity study."""

import json
import re
import shlex
import shutil
from html import unescape

import numpy as np
import pandas as pd
import pytest

from noncoplanar.launch.settings import command_line_settings
from noncoplanar.studies.paper.article import renew_sensitivity
from noncoplanar.studies.settings import validate
from tests.support import ROOT, assert_all_figures, snakemake, write_array

HOSTILE = "<script>&amp; $x$"


def page_of(folder):
    return (folder / "results/reproduction.html").read_text("utf-8")


def words_of(folder):
    return " ".join(unescape(re.sub("<[^>]*>", " ", page_of(folder))).split())


def test_the_article_has_its_parts_in_order_and_needs_no_other_file(default_run):
    folder, outcome = default_run
    page, words = page_of(folder), words_of(folder)
    parts = ["PASS: all 210", "not the surveyed BIMAP-3D", "Where we depart"]
    for number in range(1, 7):
        parts += [f"Figure {number}. ", "The paper says:", "We measure:", "Checks passed:"]
    parts += ["claims, graded", "The sign of Eqs. 8–9", "has not been run", "To repeat this run"]
    assert re.search(".*?".join(map(re.escape, parts)), words)
    assert re.findall(r'(?:src|href)="(\w+)', page) == ["data"] * 7
    assert "Drift" not in words
    assert "reproduction.html" in outcome.err


def test_its_numbers_are_those_of_the_tables(default_run):
    words, results = words_of(default_run[0]), default_run[0] / "results"
    for row in pd.read_csv(results / "claims.csv").itertuples():
        assert f"{row.statement} {row.measured} {row.verdict}" in words
    shown = ["L0-L5", "L1-L2", "average-longest", "average-all"]
    checks = pd.read_csv(results / "agreement.csv")
    for row in checks[
        checks.estimator.isin(shown) & ~checks.metric.str.startswith("grid")
    ].itertuples():
        assert f"{row.value:z.3f} ({row.low:.3f} to {row.high:.3f})" in words
    # The reference variances of (L0, L5) are 1.4336e-6 and 4.8357e-6, with -1.6817e-7 between.
    assert "(L0, L5) in direction cosines predicted 0.001197 0.002199 -0.064 90.00%" in words


@pytest.fixture(scope="module")
def failed_run(tmp_path_factory):
    """A bare run that fails and drifts, with names that look like HTML, and its sensitivity."""
    folder = tmp_path_factory.mktemp("failed")
    site = write_array(folder / f"{HOSTILE}.csv", [(0, 0, 0), (70, 10, 2), (-10, 60, 6)])
    site.write_text(site.read_text().replace("A1", "<i>"))
    settings = {"array": site.name, "alpha": 0, "beta": 0.99, "sigma_baseline_ns": [0.4, 0.5, 0.3]}
    settings |= {"trials": 1000, "grid_points": 20, "bare_figure_width_mm": 89}
    (folder / "config.yaml").write_text(json.dumps(settings))
    outcome = snakemake(folder, "--config", f"baseline={ROOT / 'tests/reference/baseline.json'}")
    assert outcome.status == 1
    assert_all_figures(folder)
    return folder


def test_a_failed_run_says_so_first_and_marks_its_checks_and_its_drift(failed_run):
    words = words_of(failed_run)
    assert re.search(r"Arrays” FAIL: \d+ of the \d+ numbers .*? own checks: FAIL: ", words)
    assert re.search(r"Figure 6\. .*Failed: average-all, cosines: coverage is.* FAIL 0\.", words)
    assert "the source's β is 0.99, not 0.7" in words
    drift = " ".join((failed_run / "results/drift.txt").read_text("utf-8").split())
    assert f"Drift from the baseline {drift}" in words
    assert "bare_figure_width_mm" not in drift
    assert pd.read_csv(failed_run / "results/independent.csv").passed.all()


def test_captions_name_the_pairs_that_the_figures_show(failed_run):
    """On three antennas, Figure 2 shows the pair that Figure 3 has second."""
    caption = re.search(
        r"Figure 2\. .*?(\(L\d, L\d\)).*Figure 3\. .*? on (.*?), a pair", words_of(failed_run)
    )
    drawn = []
    for number in (2, 3):
        with np.load(failed_run / f"results/drawn/figure{number}.npz") as archive:
            drawn.append(json.loads(archive["description"].item()))
    assert f"from the pair {caption[1]}" in drawn[0]["words"]
    titles = [panel["titles"][0].partition("Pair ")[2] for panel in drawn[1]["panels"]]
    assert caption[2].split(" and ") == titles != [caption[1], titles[1]]


def test_users_names_stay_text(failed_run):
    assert not re.search("<script|<i>", page_of(failed_run))
    assert f"The array is {HOSTILE}, in place" in words_of(failed_run)
    assert "<i>,70" in words_of(failed_run)


def test_its_command_has_the_runs_settings(failed_run):
    command = re.search(
        "noncoplanar reproduce --out run --config (.*?) Software", words_of(failed_run)
    )
    typed = validate(*command_line_settings([], shlex.split(command[1]), [])).plain()
    recorded = json.loads((failed_run / "results/run-reproduce.json").read_text())["config"]
    assert {key for key in typed if typed[key] != recorded[key]} == {
        "array",
        "bare_figure_width_mm",
    }


def test_the_sensitivity_study_joins_the_article_of_the_same_settings_only(
    cli, finished, failed_run
):
    outcome = cli("sensitivity", "--out", finished)
    assert outcome.status == 0, outcome.err
    assert "leaves 88–92%" in outcome.out
    assert " ".join(outcome.out.splitlines()[1:4]) in words_of(finished)
    trials = pd.read_csv(finished / "results/sensitivity/trials.csv")
    assert trials.trials[0] == 100
    # The stand-in's ellipse is nearly a circle. The tolerance is four standard errors.
    circle = (3 / (trials.trials - 1)) ** 0.5
    assert (abs(trials.covariance_error - circle) < 4 * circle / (6 * trials.repeats) ** 0.5).all()
    by_estimator = pd.read_csv(finished / "results/sensitivity/noise.csv").groupby("estimator")
    assert (abs(by_estimator.coverage.first() - 0.9) < 0.02).all()
    assert (abs(by_estimator.coverage.last() - 0.9) > 0.08).all()

    spliced = page_of(finished)
    (finished / "results/reproduction.html").unlink()
    assert snakemake(finished).status == 0
    assert page_of(finished) == spliced

    for name in ("reproduction.html", "run-reproduce.json"):
        shutil.copy(failed_run / "results" / name, finished / "results")
    renew_sensitivity(
        *(finished / "results" / n for n in ("reproduction.html", "run-reproduce.json"))
    )
    assert "was run with another array or other settings" in words_of(finished)


def test_a_report_or_a_single_file_can_be_asked_for_after_the_dashes(cli, finished, tmp_path):
    outcome = cli("reproduce", "--out", finished, "--", "--report", "x.html")
    assert (outcome.status, outcome.err.splitlines()[-1]) == (0, f"Report:  {finished}/x.html")
    assert "PASS: all 210" in (finished / "x.html").read_text("utf-8")

    outcome = cli("reproduce", "--out", "one", "--", "results/pairs.csv")
    assert outcome.status == 0, outcome.err
    assert "Up to date in one: results/pairs.csv" in outcome.err
    made = {path.name for path in tmp_path.glob("one/*/*.*") if path.parent.name != "logs"}
    assert made == {"array.csv", "baselines.csv", "pairs.csv"}
