"""What holds for the columns of every kind of table."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from noncoplanar import InputError, locate, read_array
from noncoplanar.calibrating.sources import known_sources
from noncoplanar.campaign.sheet import read_sheet
from noncoplanar.io.arrays import read_place, read_site
from noncoplanar.io.storms import Site, read_storms
from noncoplanar.io.times import capture_times
from noncoplanar.locating.pipeline import locate_files
from noncoplanar.model.sky import even_sky
from noncoplanar.triangulating.stations import Network, read_stations
from tests.support import STAND_IN, delay_table, python

ARRAY = read_array(STAND_IN)
ANTENNAS = pd.DataFrame(ARRAY.positions_m, columns=["east_m", "north_m", "up_m"])
ANTENNAS.insert(0, "name", ARRAY.names)
SOURCE = pd.DataFrame({"east_m": [300], "north_m": [100], "up_m": [20]})
EVENTS = delay_table(ARRAY, even_sky(5, 30))
UTC = ["2025-06-11T09:30:00Z", "2025-06-11T09:30:01Z"]
DIRECTIONS = pd.DataFrame({"time_utc": UTC, "azimuth_deg": [10, 30], "elevation_deg": [20, 40]})
NETWORK = Network([(47.2, 8.4, 420), (47.2, 8.5, 280)])
RECEIVER = {"sample_rate_hz": 250e6, "band_hz": [30e6, 80e6], "window": 256, "hop": 64}


def read_source(table):
    return known_sources(table, ARRAY, {}, sigma_source_m=1, count=1)


def read_directions(table):
    (station, _), _ = read_stations(NETWORK, [table, DIRECTIONS], 0.05, [0, 0])
    return station.events


def read_events(path):
    locate_files(STAND_IN, path, path.with_name("out.csv"), None)
    return path.with_name("out.csv").read_text()


def read_track(path):
    return known_sources(path, ARRAY, {"time_utc": ["2025-06-11T09:30:00.5Z"]}, 1)


def read_storm(path):
    return read_storms(path, [Site("here", np.zeros(3), None)], (), (1, 1e5))


READERS = {
    "array": (read_array, ANTENNAS),
    "site": (lambda path: vars(read_site(path)) | {"frame": None}, ANTENNAS),
    "station": (read_place, pd.DataFrame({"lat_deg": [47.2], "lon_deg": [8.4], "alt_m": [420]})),
    "events": (read_events, EVENTS),
    "source": (read_source, SOURCE),
    "track": (read_track, pd.concat([SOURCE, SOURCE + 2]).assign(time_utc=UTC)),
    "capture times": (partial(capture_times, 2, None), pd.DataFrame({"time_utc": UTC})),
    "directions": (read_directions, DIRECTIONS),
    "storms": (read_storm, pd.concat([SOURCE, SOURCE + 2])),
    "sheet": (
        partial(read_sheet, common=RECEIVER),
        pd.DataFrame({"flash": "f", "station": [*"ab"], "array": [*"ab"], "recording": [*"cd"]}),
    ),
}
# Headings that some reader knows, or that another program might write, each with possible cells.
SPARE = {
    "battery": [12.1, 12.2],
    "Event ID": [101, 105],
    "event": [7, 8],
    "Status (locate)": ["ok", "inconsistent"],
    "flag": [0, 1],
    "time_ns": [250_000_000, 500_000_000],
    "sigma_azimuth": [0.5, 0.6],
    "sigma_deg": [0.5, 0.6],
    "cov_azimuth_elevation_deg2": [0.001, 0.002],
    "semi_major_deg": [0.5, 0.6],
    "sigma_position_m": [0.5, 0.6],
    "range_m": [900, 1000],
    "pulse_offset_ns": [40, 50],
    "power_db": [20, 30],
}


@pytest.mark.parametrize("reader", READERS)
def test_every_column_of_every_table_changes_the_result_or_is_named(tmp_path, caplog, reader):
    (read, table), path = READERS[reader], tmp_path / "table.csv"

    def outcome(**added):
        caplog.clear()
        table.assign(**added).to_csv(path, index=False)
        try:
            found = read(path)
        except InputError as error:
            return None, str(error)
        unused = [message for message in caplog.messages if "not used" in message]
        return repr(getattr(found, "__dict__", found)), "\n".join(unused)

    plain, said = outcome()
    assert said == ""
    for heading, cells in SPARE.items():
        found, said = outcome(**{heading: np.resize(cells, len(table))})
        if found is None:  # a refusal names the column, or says what it needs beside it
            assert heading in said or "no event matches" in said
        else:
            assert (found != plain) != (repr(heading) in said), heading


@pytest.mark.parametrize(
    "columns",
    [
        {"sigma_azimuth": 0.5, "sigma_elevation": 0.25},
        {"Az error (arcmin)": 30, "alt_err": 0.25},
        {"azimuth_std": 9, "sigma_azimuth_deg": 0.5, "el_unc": 0.25},
        {"sigma_az": 0.5, "sigma_deg": 0.25},
    ],
)
def test_another_programs_sigma_gives_a_directions_ellipse(columns):
    expected = read_directions(DIRECTIONS.assign(sigma_azimuth_deg=0.5, sigma_elevation_deg=0.25))
    np.testing.assert_allclose(read_directions(DIRECTIONS.assign(**columns)).total, expected.total)


def test_a_sigma_with_no_unit_is_in_that_of_its_angle():
    degrees = DIRECTIONS.assign(sigma_az=0.5, sigma_el=0.25)
    radians = np.radians(degrees.drop(columns="time_utc")).assign(time_utc=UTC)
    radians = radians.rename(columns={"azimuth_deg": "az_rad", "elevation_deg": "altitude_rad"})
    np.testing.assert_allclose(
        read_directions(radians).total, read_directions(degrees).total, atol=1e-18
    )


@pytest.mark.parametrize(
    ("heading", "cells", "rows"),
    [("Fit status", ["bad", "Good"], [1]), ("Status (locate)", ["suspect_run"] * 2, [])],
)
def test_another_programs_status_leaves_rows_out(heading, cells, rows):
    assert read_directions(DIRECTIONS.assign(**{heading: cells})).rows.tolist() == rows


def test_a_pulses_time_and_power_reach_a_station_through_locate(tmp_path, caplog):
    pulses = {"pulse_offset_ns": [-40.6, np.nan], "sigma_pulse_offset_ns": [3.5, 9]}
    events = EVENTS[:2].assign(**pulses, time_s=[1, 2], power_db=[20.5, 31], snr_db=9, gain=2)
    events.to_csv(tmp_path / "delays.csv", index=False)
    header, *_ = read_events(tmp_path / "delays.csv").splitlines()
    assert header.split(",") == list(locate(ARRAY, events))
    assert header.startswith("time_s,power_db,snr_db,gain,alpha,")
    assert header.endswith(",status,pulse_offset_ns,sigma_pulse_offset_ns")
    (station, _), _ = read_stations(NETWORK, [tmp_path / "out.csv"] * 2, None, [0, 0])
    assert station.events.times_ns.tolist() == [999_999_959, 2_000_000_000]
    assert station.events.sigma_times_ns.tolist() == [3.5, 0]
    assert station.events.power_db.tolist() == [20.5, 31]
    assert caplog.messages[-1].endswith("out.csv: columns not used: 'gain'")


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
