import json
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure

from noncoplanar import read_array
from noncoplanar.studies.paper.figures import Conditions
from noncoplanar.studies.paper.other_figures import draw_figure1
from noncoplanar.studies.paper.simulate import (
    featured_pairs,
    printed_sign,
    sloping_stand_in,
    survey_baselines,
)
from noncoplanar.studies.paper.tables import Source
from noncoplanar.studies.settings import Settings
from tests.support import ROOT, SOURCE, STAND_IN, ring, write_array

OCTAGON = (
    60 * np.c_[np.sin(np.arange(8) * np.pi / 4), np.cos(np.arange(8) * np.pi / 4), np.zeros(8)]
)
SCATTERED = np.random.default_rng(0).uniform(-1, 1, (8, 3)) * [60, 60, 2]


@pytest.mark.parametrize("positions", [ring(8, 1), OCTAGON, SCATTERED])
def test_the_baseline_names_of_eight_antennas_stay_apart(tmp_path, monkeypatch, positions):
    boxes = []

    def measure(figure, stream, **options):
        if options["format"] == "png":
            figure.draw_without_rendering()
            boxes.extend(
                t.get_window_extent() for t in figure.axes[0].texts if t.get_text()[0] == "L"
            )

    monkeypatch.setattr(Figure, "savefig", measure)
    array, baselines = write_array(tmp_path / "array.csv", positions), tmp_path / "baselines.csv"
    survey_baselines(array, baselines, tmp_path / "pairs.csv", Settings())
    draw_figure1(
        array,
        baselines,
        *(tmp_path / f"a.{kind}" for kind in ("png", "pdf", "npz")),
        Settings(),
        "site",
    )
    assert len(boxes) == 28
    assert not any(one.overlaps(two) for one, two in combinations(boxes, 2))


@pytest.mark.parametrize(
    "site", [STAND_IN, ROOT / "examples/beacon.csv", ROOT / "examples/rno-g.csv"]
)
def test_no_line_touches_a_name_in_the_side_view(tmp_path, monkeypatch, site):
    touched = []

    def measure(figure, stream, **options):
        if options["format"] == "png":
            figure.draw_without_rendering()
            side = figure.axes[1]
            paths = [side.transData.transform_path(line.get_path()) for line in side.lines]
            for text in side.texts:
                box = text.get_window_extent()
                touched.append(any(path.intersects_bbox(box, filled=False) for path in paths))

    monkeypatch.setattr(Figure, "savefig", measure)
    array = write_array(tmp_path / "array.csv", read_array(site).positions_m)
    survey_baselines(array, tmp_path / "baselines.csv", tmp_path / "pairs.csv", Settings())
    files = (tmp_path / name for name in ("baselines.csv", "a.png", "a.pdf", "a.npz"))
    draw_figure1(array, *files, Settings(), "site")
    assert touched == [False] * 4


def test_figure_2_has_even_steps_of_colour(default_run):
    with np.load(default_run[0] / "results/drawn/figure2.npz") as drawn:
        (dots,) = json.loads(drawn["description"].item())["panels"][0]["coloured_dots"]
        assert set(np.diff(drawn[dots["steps"]])) == {1}


@pytest.mark.parametrize(
    ("baseline_ns", "antenna_ns", "noise"),
    [
        ((0.4,), (0,), "0.4 ns per delay;"),
        ((0,), (0.283,), "0.283 ns per antenna;"),
        ((0.5, 0, 0.1), (0.2,), "0 to 0.5 ns per delay and 0.2 ns per antenna;"),
    ],
)
def test_a_figures_note_gives_the_runs_own_settings(baseline_ns, antenna_ns, noise):
    note = Conditions(Source(0.1, 0.2), baseline_ns, antenna_ns, 2000, 0.8).note("Dots.")
    assert " ".join(note.split()) == (
        f"Dots. Source (α, β) = (0.1, 0.2); σ = {noise} 2,000 trials; analytic 80% ellipses; "
        "sign of Eqs. 8–9 corrected."
    )


def test_on_the_companions_slope_the_covariance_shows_and_only_the_corrected_sign_holds():
    rng, trials = np.random.default_rng(0), 10_000
    for pair in featured_pairs(sloping_stand_in()):
        (printed, corrected), errors = printed_sign(pair, SOURCE, 0.9, rng, trials)
        assert np.corrcoef(errors)[0, 1] > 0.5
        assert corrected.coverage == pytest.approx(0.9, abs=4 * np.sqrt(0.9 * 0.1 / trials))
        assert printed.coverage < 0.5
