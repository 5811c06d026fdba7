"""Times in tables: each form gives the same nanoseconds to every reader of times."""

import numpy as np
import pandas as pd
import pytest

from noncoplanar import InputError, read_array
from noncoplanar.calibrating.sources import known_sources
from noncoplanar.io.times import DAY_NS, capture_times, days_passed
from noncoplanar.triangulating.stations import Network, read_stations
from tests.support import STAND_IN

NETWORK = Network([(47.2, 8.4, 420), (47.2, 8.5, 280)])
ARRAY = read_array(STAND_IN)
UTC = "2025-06-11T14:03:20.25Z", "2025-06-11T14:03:21.75Z"
UTC_NS = [1_749_650_600_250_000_000, 1_749_650_601_750_000_000]
MIDNIGHT_NS = [86_399_250_000_000, 86_400_750_000_000]
FORMS = {
    "brackets": ("Time (UTC)\n2025-06-11 14:03:20.25\n2025-06-11 14:03:21.75", UTC_NS),
    "two words": ("Time UTC\n{}\n{}".format(*UTC), UTC_NS),
    "a drone's": ("datetime(utc)\n{}\n{}".format(*UTC), UTC_NS),
    "UTC under the header": ("time\nUTC\n{}\n{}".format(*UTC), UTC_NS),
    "a format under the header": ("time_utc\nISO 8601\n{}\n{}".format(*UTC), UTC_NS),
    "a dash under the header": ("time_utc\n-\n{}\n{}".format(*UTC), UTC_NS),
    "one unit under the header": ("time\nms\n250\n1750", [250_000_000, 1_750_000_000]),
    "UTC and nanoseconds": (
        "time_utc,time_ns\n2025-06-11T14:03:20Z,250000000\n2025-06-11T14:03:21Z,750000000",
        UTC_NS,
    ),
    "Unix and nanoseconds": ("time_s,time_ns\n1749650600,250000000\n1749650601,750000000", UTC_NS),
    "bare units": ("seconds,usec\n1749650600,250000\n1749650601,750000", UTC_NS),
    "midnight": ("time_s\n86399.25\n0.75", MIDNIGHT_NS),
    "seconds of the day": ("Seconds of day\n86399.25\n0.75", MIDNIGHT_NS),
    "midnight in two columns": ("time_s,fraction_ms\n86399,250\n0,750", MIDNIGHT_NS),
}


def beside(text, header, *rows):
    """Add columns to a table, whose last lines take these rows."""
    first, *lines = text.splitlines()
    added = ["," * header.count(",")] * (len(lines) - len(rows)) + list(rows)
    return "\n".join(map(",".join, zip([first, *lines], [header, *added], strict=True)))


@pytest.fixture
def read(tmp_path):
    """Gives the times of two rows, or of a track's two fixes, as each reader has them."""

    def saved(text, name="table.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    def captures(text, _=None):
        found = capture_times(2, None, saved(text))
        return np.diff(found.starts_ns).tolist(), found

    def directions(*texts):
        both = [beside(text, "azimuth_deg,elevation_deg", "10,20", "30,40") for text in texts]
        paths = [saved(text, f"{number}.csv") for number, text in enumerate(both)]
        stations, _ = read_stations(NETWORK, paths, 0.1, [0, 0])
        return [station.events.times_ns.tolist() for station in stations]

    def track(text, events):
        path = saved(beside(text, "east_m,north_m,up_m", "300,0,50", "303,0,50"))
        return known_sources(path, ARRAY, events, 1).positions_m[:, 0].tolist()

    return {"captures": captures, "directions": directions, "track": track}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_time_is_read_by_every_reader(read, caplog, form):
    text, expected_ns = FORMS[form]
    is_utc = "utc" in text.casefold()
    steps_ns, captures = read["captures"](text)
    assert steps_ns == [1_500_000_000]
    assert captures.zero_utc_ns == (expected_ns[0] if is_utc else None)
    assert read["directions"](text, text) == [expected_ns] * 2
    later_ns = expected_ns[0] + 500_000_000
    events = {"time_utc": [pd.Timestamp(later_ns).isoformat()]}
    assert read["track"](text, events if is_utc else {"time_ns": [str(later_ns)]}) == [301]
    assert "not used" not in caplog.text
    assert caplog.text.count("pass midnight") == (4 if expected_ns == MIDNIGHT_NS else 0)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_s\n1\n1e999990", "line 3, column time_s: '1e999990' is over 140 years"),
        ("time_utc\n2016-12-31T23:59:59Z\n2016-12-31T23:59:60.5Z", "line 3.* in a leap second"),
        ("time_s,time_ns\n1,250 000 000\n2,750 000 000", "line 2.* thousands separators"),
        ("time_utc\n2016-12-31T23:59:59Z\n2016-12-31T23:10:60Z", "line 3.* not a time in ISO"),
    ],
)
@pytest.mark.parametrize("reader", ["captures", "directions", "track"])
def test_an_impossible_time_is_refused_by_every_reader(read, reader, text, message):
    events = {"time_s": ["1"], "time_utc": [UTC[0]]}
    with pytest.raises(InputError, match=message):
        read[reader](text, events if reader == "track" else text)


def test_a_counter_beside_utc_is_not_taken_for_its_fractions(read, caplog):
    for rows in (
        "{},100\n{},600".format(*UTC),
        "2025-06-11T14:03:20Z,0\n2025-06-11T14:03:21Z,1000",
    ):
        read["captures"](f"time_utc,time_ms\n{rows}")
    assert caplog.text.count("columns not used: 'time_ms'") == 2
    assert "adding" not in caplog.text


@pytest.mark.parametrize(
    ("seconds", "other", "notice"),
    [
        (1.5, "time_utc\n{}\n{}".format(*UTC), ""),
        (1, "time_utc\n{}\n{}".format(*UTC), "'time_s' is not used, since it does not keep"),
        (1.5, "time_s\n0\n1.5", "'time_utc' is not used, since"),
    ],
)
def test_a_stations_second_clock_is_named_unless_it_repeats_the_utc(
    read, caplog, seconds, other, notice
):
    read["directions"](f"time_utc,time_s\n{UTC[0]},0\n{UTC[1]},{seconds}", other)
    assert f"0.csv: column {notice}" in caplog.text if notice else not caplog.text


def test_captures_at_one_time_are_counted(read, caplog):
    read["captures"]("time_s\n7\n7")
    assert "gives 1 of 2 captures the time of an earlier one" in caplog.text


def test_fractions_that_stop_being_fractions_are_refused(read, monkeypatch):
    monkeypatch.setattr("noncoplanar.io.table.CHUNK_CELLS", 1)
    with pytest.raises(InputError, match=r"line 3, column time_ms: '1750' is not the fraction"):
        read["directions"](*["time_s,time_ms\n0,250\n1,1750"] * 2)


@pytest.mark.parametrize("passing", ["time_s\n86399.25\n0.75", "time_s\n86399.25\n86400.75"])
def test_a_station_that_begins_after_midnight_joins_one_that_passes_it(read, caplog, passing):
    after, after_ns = "time_s\n0.25\n0.75", [86_400_250_000_000, 86_400_750_000_000]
    assert read["directions"](after, passing) == [after_ns, MIDNIGHT_NS]
    assert "0.csv: its times are taken to follow the midnight" in caplog.text
    assert read["directions"](after, "time_s\n50000\n50001")[0] == [250_000_000, 750_000_000]


def test_only_midnight_adds_a_day_whatever_the_order_of_the_rows():
    rng = np.random.default_rng(0)
    storm = rng.integers(DAY_NS * 0.8, DAY_NS * 1.2, 200)
    week = np.sort(rng.integers(0, 7 * DAY_NS, 500))
    for true_ns in (storm, np.sort(storm), week):
        assert (days_passed(true_ns % DAY_NS) == true_ns // DAY_NS).all()
    day = rng.integers(0, DAY_NS, 200)
    for times_ns in (day, np.sort(day), np.array([1, DAY_NS - 1]), rng.permutation(week)):
        assert not days_passed(times_ns).any()


@pytest.mark.parametrize(
    ("heading", "cells", "events"),
    [("Event ID", "101 105", [101, 105]), ("trigger_no", "7 8", [7, 8]), ("ID", "b a", [0, 1])],
)
def test_another_programs_event_numbers_are_read_or_named(read, caplog, heading, cells, events):
    _, found = read["captures"](beside("time_s\n0\n1", heading, *cells.split()))
    assert found.events.tolist() == events
    assert (f"not used: {heading!r}" in caplog.text) == (events == [0, 1])
