"""Another seed gives a study's pinned numbers the same names, and a changed input moves them."""

import numpy as np
import pytest

from noncoplanar.io.results import read_rows, write_rows
from noncoplanar.studies.calibration import checks as calibration_checks
from noncoplanar.studies.calibration import simulate as calibration
from noncoplanar.studies.calibration.tables import (
    CASES,
    TERRAINS,
    InstrumentScore,
    PlacementSummary,
)
from noncoplanar.studies.common import PinnedNumber
from noncoplanar.studies.generality import checks as generality_checks
from noncoplanar.studies.generality import simulate as generality
from noncoplanar.studies.generality.tables import FAMILIES
from noncoplanar.studies.layouts import ranking
from noncoplanar.studies.layouts import simulate as layouts
from noncoplanar.studies.layouts.cases import predict_layout
from noncoplanar.studies.layouts.tables import AntennaSurvey
from noncoplanar.studies.settings import Settings
from noncoplanar.studies.stations import checks as stations_checks
from noncoplanar.studies.stations import simulate as stations
from noncoplanar.studies.stations.tables import FaultScore
from noncoplanar.studies.waveforms import checks as waveform_checks
from noncoplanar.studies.waveforms import simulate as waveforms
from noncoplanar.studies.waveforms.tables import FalseAlarms, MappedWindow
from tests.support import write_array

TRIANGLE_M = np.array([(0, 0, 0), (100, 0, 0), (0, 100, 0.0)])
# Smaller than a user may ask for.
SMALL = {
    "generality_arrays": 2,
    "trust_trials": 100,
    "decision_sources": 1000,
    "waveform_windows": 200,
    "calibration_instruments": 4,
    "station_sources": 100,
}


def pin_generality(settings, array, to):
    kinds = ("antennas", "arrays", "coverage", "elevations")
    for family in FAMILIES:
        generality.simulate_family(settings, family, *(to(family + kind) for kind in kinds))
    parts = ([to(family + kind) for family in FAMILIES] for kind in kinds)
    generality_checks.merge_families(*parts, *map(to, kinds))
    generality_checks.grade_generality_claims(settings, to("arrays"), to("claims"), to("spreads"))
    generality_checks.list_pinned_numbers(
        settings, *map(to, ("arrays", "coverage", "spreads", "numbers"))
    )


def pin_compare(settings, array, to):
    write_rows(to("survey"), [AntennaSurvey(name, 0) for name in "abc"])
    layouts.map_errors(settings, array, *map(to, ("survey", "errors", "statistics", "losses")))
    layouts.map_trust(settings, array, to("survey"), to("trust"))
    tables = ([to(name)] for name in ("statistics", "errors", "losses", "trust"))
    outputs = map(to, ("ranking", "elevation", "loss", "scales", "text", "page"))
    ranking.rank_layouts(settings, ["site"], [array], *tables, *outputs, [""])
    predict_layout(settings, array, [[np.nan] * 3] * 2, "", to("prediction"))
    tables = ([to(name)] for name in ("prediction", "ranking", "trust"))
    ranking.list_pinned_numbers(settings, ["site"], *tables, to("numbers"))


def pin_waveforms(settings, array, to):
    waveforms.simulate_level(settings, array, 4, to("levels"), to("peaks"))
    write_rows(to("silence"), [FalseAlarms(1000, 0)])
    write_rows(to("flash"), [MappedWindow(0, 10, 45, 0.2, 0.1, 0, "ok", 0, 0.5, 0.9)])
    waveform_checks.list_pinned_numbers(
        *map(to, ("levels", "peaks", "silence", "flash", "numbers"))
    )


def pin_calibration(settings, array, to):
    calibration.simulate_instruments(settings, 0, to("scores"))
    scores = read_rows(to("scores"), InstrumentScore)
    groups = {name: [row for row in scores if row.terrain == name] for name in TERRAINS}
    summaries = [
        calibration_checks.summarise(case, *group) for group in groups.items() for case in CASES
    ]
    write_rows(to("summary"), summaries)
    write_rows(to("placements"), [PlacementSummary("Drone", n, 12, 1.1, 1.1) for n in (1, 2)])
    calibration_checks.list_pinned_numbers(to("summary"), to("placements"), to("numbers"))


def pin_stations(settings, array, to):
    scores = to(f"scores of seed {settings.seed}")  # which the settings of the maps do not enter
    if not scores.exists():
        stations.simulate_directions(settings, scores)
    stations.map_position_errors(settings, to("errors"))
    write_rows(to("faults"), [FaultScore(100, 1e-6, 0, 0, 300)])
    stations_checks.list_pinned_numbers(scores, *map(to, ("faults", "errors", "numbers")))


@pytest.fixture
def pinned(tmp_path, monkeypatch):
    """Runs a study on a small scale, and returns its pinned numbers."""
    monkeypatch.setattr(stations, "CELLS", 10)

    def run(study, moved_m=0, **changes):
        positions = TRIANGLE_M.copy()
        positions[1, 0] += moved_m
        array = write_array(tmp_path / "array.csv", positions)
        study(Settings().model_copy(update=SMALL | changes), array, tmp_path.joinpath)
        return read_rows(tmp_path / "numbers", PinnedNumber)

    return run


def analytic_drift(before, after):
    """The names of the analytic numbers that have moved by more than rounding."""
    pairs = zip(before, after, strict=True)
    return [
        a.name for a, b in pairs if a.kind == "analytic" and abs(a.value - b.value) > a.tolerance
    ]


@pytest.mark.parametrize(
    ("study", "changes"),
    [
        (pin_generality, [{"sigma_baseline_ns": (0.402,)}]),
        (pin_compare, [{"sigma_baseline_ns": (0.402,)}, {"moved_m": 0.05}]),
        (pin_waveforms, [{"moved_m": 0.05}]),
        (pin_calibration, []),
        (pin_stations, [{"sigma_direction_deg": 0.1005}, {"sigma_time_s": 1.005e-7}]),
    ],
)
def test_a_seed_changes_no_name_or_analytic_value_but_a_small_change_of_input_shows(
    pinned, study, changes
):
    first, second = pinned(study), pinned(study, seed=2)
    kinds = {number.name: number.kind for number in first}
    assert len(kinds) == len(first)
    assert {number.name: number.kind for number in second} == kinds
    assert {"mean", "fraction"} & set(kinds.values())  # which another seed can be judged by
    assert analytic_drift(first, second) == []
    for change in changes:
        assert analytic_drift(first, pinned(study, seed=2, **change)), change
