"""What holds for the columns of every kind of table."""

import numpy as np
import pandas as pd
import pytest

from noncoplanar import correlate, locate, read_array
from noncoplanar.calibrating.sources import known_sources
from noncoplanar.io.arrays import read_site
from noncoplanar.model.sky import even_sky
from tests.support import STAND_IN, delay_table, python

ARRAY = read_array(STAND_IN)
ANTENNAS = pd.DataFrame(ARRAY.positions_m, columns=["east_m", "north_m", "up_m"])
ANTENNAS.insert(0, "name", ARRAY.names)
SOURCE = pd.DataFrame({"east_m": [300], "north_m": [100], "up_m": [20]})
EVENTS = delay_table(ARRAY, even_sky(5, 30))


def read_source(table):
    return known_sources(table, ARRAY, {}, sigma_source_m=1, count=1)


def read_capture_times(path):
    captures = np.random.default_rng(0).normal(size=(2, len(ARRAY), 512))
    receiver = {"sample_rate_hz": 250e6, "band_hz": (30e6, 80e6), "window": 256, "hop": 64}
    correlate(ARRAY, captures, **receiver, event_times=path)


@pytest.mark.parametrize(
    ("read", "table"),
    [
        (read_array, ANTENNAS),
        (read_site, ANTENNAS),
        (read_source, SOURCE),
        (read_capture_times, pd.DataFrame({"event": [7, 8], "time_s": [0.5, 1.5]})),
    ],
    ids=["array", "site", "sources", "capture times"],
)
def test_exactly_the_unused_columns_are_named_once(tmp_path, caplog, read, table):
    path = tmp_path / "table.csv"
    table.assign(battery=12.1, observer="Ada").to_csv(path, index=False)
    read(path)
    named = [message for message in caplog.messages if "not used" in message]
    assert named == [f"{path}: columns not used: 'battery', 'observer'"]


@pytest.mark.parametrize("word", ["sigma", "σ", "err", "error", "std", "sd", "uncertainty"])
def test_a_word_for_sigma_means_the_same_in_every_table(tmp_path, word):
    ANTENNAS.assign(**{f"Position {word} (cm)": 25}).to_csv(tmp_path / "a.csv", index=False)
    assert (read_array(tmp_path / "a.csv").sigma_position_m == 0.25).all()
    assert read_source(SOURCE.assign(**{f"{word} (cm)": 25})).sigma_m.tolist() == [0.25]
    stated = locate(ARRAY, EVENTS.assign(**{f"{word}_{name}": 2.0 for name in EVENTS}))
    expected = locate(ARRAY, EVENTS.assign(sigma_delay_ns=2.0))
    np.testing.assert_allclose(stated.semi_major_deg, expected.semi_major_deg)


def test_the_error_of_a_cable_delay_is_not_taken_for_the_delay(tmp_path, caplog):
    ANTENNAS.assign(cable_delay_stdev_ns=[1, 2, 3, 4]).to_csv(tmp_path / "a.csv", index=False)
    assert read_array(tmp_path / "a.csv").sigma_cable_ns.tolist() == [1, 2, 3, 4]
    assert "may be a cable delay" not in caplog.text


def test_a_csv_file_is_read_without_the_libraries_for_workbooks_and_dataframes(tmp_path):
    program = (
        "import sys, noncoplanar, noncoplanar.io.events; noncoplanar.read_array(sys.argv[1]); "
        "print(sorted({'openpyxl', 'pandas'} & set(sys.modules)))"
    )
    assert python("-c", program, STAND_IN, cwd=tmp_path).out.strip() == "[]"
