"""The study's gate fails when the correlator is wrong, and allows for three antennas."""

from dataclasses import replace

import pytest

from noncoplanar.correlating.delays import BeamSteering
from noncoplanar.correlating.quality import QualityEstimator
from noncoplanar.io.results import read_rows
from noncoplanar.studies.settings import Settings
from noncoplanar.studies.waveforms.checks import flash_checks, steady_source_checks
from noncoplanar.studies.waveforms.simulate import (
    map_flash,
    record_flash,
    simulate_level,
)
from noncoplanar.studies.waveforms.tables import MappedWindow, SnrResult
from tests.support import instrument, write_array


@pytest.fixture
def failed(tmp_path):
    array = write_array(tmp_path / "array.csv", instrument("stand-in-y").array.positions_m)

    def run():
        tables = tmp_path / "level.csv", tmp_path / "peaks.csv"
        simulate_level(Settings(waveform_windows=2000), array, 10, *tables)
        checks = steady_source_checks(read_rows(tables[0], SnrResult)[0], 0.9)
        return {check.metric for check in checks if not check.passed}

    return run


def test_the_correlator_passes(failed):
    assert failed() == set()


def test_sigmas_a_fifth_too_small_fail_the_coverage(failed, monkeypatch):
    right = QualityEstimator.__call__

    def wrong(*arguments):
        quality = right(*arguments)
        return replace(quality, antenna_variance=quality.antenna_variance * 0.8**2)

    monkeypatch.setattr(QualityEstimator, "__call__", wrong)
    assert failed() == {"coverage", "ok"}  # locate refutes such a run, so its rows are not ok


def test_delays_that_close_by_construction_fail_the_antennas_share(failed, monkeypatch):
    right, steps = BeamSteering.fine_correction, BeamSteering.residual_delays

    def joint(self, moments):
        with monkeypatch.context() as patch:
            patch.setattr(BeamSteering, "residual_delays", steps)
            return right(self, moments)

    monkeypatch.setattr(BeamSteering, "fine_correction", joint)
    monkeypatch.setattr(BeamSteering, "residual_delays", lambda *arguments: 0 * steps(*arguments))
    assert "antenna_share" in failed()


@pytest.fixture
def triangle(tmp_path):
    positions = instrument("equilateral-triangle").array.positions_m
    return write_array(tmp_path / "triangle.csv", positions)


def failures(checks):
    return {check.metric for check in checks if not check.passed}


def test_a_triangle_keeps_the_share_of_weak_windows_that_theory_predicts(triangle, tmp_path):
    tables = tmp_path / "level.csv", tmp_path / "peaks.csv"
    simulate_level(Settings(waveform_windows=3000), triangle, 4, *tables)
    (row,) = read_rows(tables[0], SnrResult)
    assert row.theory_found_share < 0.9
    assert row.found_share == pytest.approx(row.theory_found_share, abs=0.028)  # 4 standard errors
    assert failures(steady_source_checks(row, 0.9)) == set()
    assert failures(steady_source_checks(replace(row, found_share=0.8), 0.9)) == {"found"}


def test_a_triangles_flash_is_covered_as_often_as_its_true_ranges_predict(triangle, tmp_path):
    files = [tmp_path / name for name in ("flash.npy", "truth.csv", "map.csv")]
    record_flash(Settings(), triangle, *files[:2])
    map_flash(Settings(), triangle, *files)
    rows = read_rows(files[2], MappedWindow)
    assert failures(flash_checks(rows, 0.9)) == set()
    too_small = [replace(row, miss=row.miss / 0.8) for row in rows]
    assert failures(flash_checks(too_small, 0.9)) == {"coverage"}
