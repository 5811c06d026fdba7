"""Triggered captures, their times, gaps in a recording, and one row for each pulse."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.recordings import Score, arrivals, sky
from benchmarks.situations import ARRAYS
from benchmarks.voltages import Receiver
from noncoplanar import AntennaArray, InputError, correlate, locate
from tests.support import STAND_IN

ARRAY, RECEIVER, COUNT = AntennaArray(ARRAYS["stand-in"]), Receiver(slot=7), 300
SETTINGS, SLOT = RECEIVER.settings, 7 * 128
SIGNAL, NOISE, SKY = RECEIVER.observe(ARRAYS["stand-in"], 12, True, COUNT)
CAPTURES = (SIGNAL + NOISE).reshape(4, COUNT, SLOT).swapaxes(0, 1)
OPTIONS = ("--sample-rate-hz", 250e6, "--band-hz", 30e6, 80e6, "--window", 128, "--hop", 128)


def assert_one_honest_row_each(rows, sources):
    assert list(sources) == list(range(COUNT))
    score = Score.of(locate(ARRAY, rows), SKY)
    assert score.coverage == pytest.approx(0.9, abs=0.055)  # three binomial σ
    assert score.gross_count == 0


@pytest.mark.parametrize(("window", "hop"), [(128, 128), (256, 32), (SLOT, SLOT)])
def test_each_capture_gives_its_own_source_whatever_its_offset(window, hop, caplog):
    offsets = np.random.default_rng(0).normal(0, 30, (COUNT, 1, 1))
    settings = SETTINGS | {"window": window, "hop": hop, "one_per_pulse": True}
    louder = CAPTURES + SIGNAL.reshape(4, COUNT, SLOT).swapaxes(0, 1) * (window == SLOT)
    rows = correlate(ARRAY, louder + offsets, **settings)
    assert_one_honest_row_each(rows, rows.event)
    assert rows.time_s.between(0, SLOT / 250e6).all()
    # The louder pulses ring at the band's sharp edges through the whole capture, as carriers do.
    assert window == SLOT or "carrier" not in caplog.text


def test_no_window_joins_the_end_of_one_capture_to_the_start_of_the_next():
    """Half the antennas get a pulse just before a cut, and the others just after it."""
    times = arrivals(ARRAYS["stand-in"], np.array([[0.7, 0.4, 0.35**0.5]] * 20))
    rng = np.random.default_rng(0)
    joined = RECEIVER.signal(rng, times, 20, True) + RECEIVER.noise(rng, 4, 20)
    peaks = np.abs(joined).reshape(4, 20, SLOT).argmax(axis=2)
    cuts = np.sort(peaks, axis=0)[1:3].mean(axis=0).astype(int) + SLOT * np.arange(20)
    halves = np.array([joined[:, at : at + 384] for cut in cuts for at in (cut - 384, cut)])
    assert len(correlate(ARRAY, np.hstack(halves), **SETTINGS | {"hop": 64})) >= 20
    assert len(correlate(ARRAY, halves, **SETTINGS | {"hop": 64})) == 0


FORMS = {
    "turned": lambda few: [few.swapaxes(1, 2).copy()],
    "in Fortran order": lambda few: [np.asfortranarray(few)],
    "a file for each antenna": lambda few: list(few.swapaxes(0, 1)),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_layout_of_captures_gives_the_same_rows(form, tmp_path):
    paths = [tmp_path / f"{i}.npy" for i in range(4)]
    saved = [
        np.save(p, part) or p for p, part in zip(paths, FORMS[form](CAPTURES[:9]), strict=False)
    ]
    expected = correlate(ARRAY, CAPTURES[:9], **SETTINGS)
    pd.testing.assert_frame_equal(correlate(ARRAY, saved, **SETTINGS), expected)


@pytest.mark.parametrize(
    ("table", "start", "second_s"),
    [
        ("event,time_s\n0,1.5\n1,2.000000001\n", "2023-12-24T00:57:44.623456789Z", 2.000000001),
        ("Time (ms)\n0\n500.000001\n", "2023-12-23 18:57:46,123456789-06:00", 0.500000001),
        ("time_utc\n2023-12-24T00:57:46.123456789Z\n20231224T005746.62345679\n", None, 0.500000001),
        ("t_s\n1703379466.123456789\n1703379466.623456790\n", "1970-01-01T00:00Z", 0.500000001),
    ],
)
def test_times_are_exact_to_the_nanosecond(cli, table, start, second_s):
    Path("times.csv").write_text(table)
    np.save("a.npy", CAPTURES[:2])
    words = ["--event-times", "times.csv"]
    if start:
        words += ["--start-time", start]
    rows = cli("correlate", STAND_IN, "a.npy", *OPTIONS, *words).table()
    # The pulse's window is centred 448 samples, or 1,792 ns, into its capture.
    expected = ["2023-12-24T00:57:46.123458581Z", "2023-12-24T00:57:46.623458582Z"]
    assert list(rows.columns[-5:-2]) == ["power_db", "event", "time_utc"]
    assert rows.time_utc.tolist() == expected
    assert rows.time_s[1] == pytest.approx(second_s + 1792e-9, abs=1e-12)
    found = correlate(ARRAY, CAPTURES[:2], **SETTINGS, start_time=start, event_times="times.csv")
    assert found.time_utc.tolist() == list(map(pd.Timestamp, expected))


@pytest.mark.parametrize(
    ("table", "start", "message"),
    [
        ("time_s\n1\n", None, "has 1 time, but the recording has 2 captures"),
        ("event,time_s\n1,1\n0,2\n", None, "event numbers do not rise"),
        ("event,time_s\n0,1\n1,\n", None, "line 3, column time_s: has no time"),
        ("time\n1.5\n2.5\n", None, "line 2, column time: '1.5' is a number, so .* needs a unit"),
        ("time_utc\n2023-12-24T00:00\n2023-12-24T00:01\n", "2023-12-24T00:00", "in UTC already"),
        (None, "2023-12-24T00:00", "give event_times"),
        (None, "2023-12-24T00:57.5", "not a time in ISO 8601"),
        (None, "9023-12-24T00:00", "not between the years"),
    ],
)
def test_times_that_cannot_be_right_are_refused(tmp_path, table, start, message):
    path = table and tmp_path / "times.csv"
    if path:
        path.write_text(table)
    with pytest.raises(InputError, match=message):
        correlate(ARRAY, CAPTURES[:2], **SETTINGS, start_time=start, event_times=path)


def test_captures_keep_the_event_numbers_of_their_table(tmp_path):
    (tmp_path / "times.csv").write_text("event,time_s\n1,0\n2,1\n70,2\n")
    rows = correlate(ARRAY, CAPTURES[:3], **SETTINGS, event_times=tmp_path / "times.csv")
    assert rows.event.tolist() == [1, 2, 70]


def test_a_pandas_timestamp_keeps_its_nanoseconds():
    start = pd.Timestamp("2023-12-24T00:57:46.000000001Z")
    rows = correlate(ARRAY, CAPTURES[0], **SETTINGS, start_time=start)
    assert (rows.time_utc - start).tolist() == [pd.Timedelta(1792, "ns")]


def test_one_per_pulse_is_honest_and_does_not_depend_on_the_blocks(monkeypatch):
    settings = SETTINGS | {"hop": 32, "one_per_pulse": True}
    rows = correlate(ARRAY, SIGNAL + NOISE, **settings)
    assert_one_honest_row_each(rows, RECEIVER.window_numbers(rows) // 7)
    few = (SIGNAL + NOISE)[:, : 20 * SLOT]
    whole = correlate(ARRAY, few, **settings)
    monkeypatch.setattr("noncoplanar.correlating.pipeline.MAX_BLOCK_CELLS", 60)
    assert correlate(ARRAY, few, **settings).time_s.tolist() == whole.time_s.tolist()


def test_one_per_pulse_keeps_a_weak_pulse_from_elsewhere_next_to_a_strong_one():
    rng, receiver = np.random.default_rng(0), Receiver(slot=9)
    strong, weak = (
        receiver.signal(rng, arrivals(ARRAYS["stand-in"], sky(rng, 30, 60)), snr, True)
        for snr in (22, 16)
    )
    samples = strong + np.roll(weak, 256, axis=1) + receiver.noise(rng, 4, 30)
    rows = correlate(ARRAY, samples, **SETTINGS | {"hop": 32}, one_per_pulse=True)
    assert len(rows) == 60
    assert np.diff(rows.time_s).min() * 250e6 > 127.9


@pytest.mark.parametrize(("offset", "fill"), [(3000, 0), (0, 0), (0, -32768)])
def test_gaps_give_no_source_and_are_counted(offset, fill, caplog, monkeypatch):
    monkeypatch.setattr("noncoplanar.correlating.channels.CHUNK_SAMPLES", 2**16)
    hum = 1000 * np.sin(np.arange(SIGNAL.shape[1]) / 300)  # which each gap cuts off sharply
    samples = np.rint(50 * (SIGNAL + NOISE) + hum + offset).astype(np.int16)
    for start in range(SLOT - 60, COUNT * SLOT - SLOT, 3 * SLOT):
        samples[:, start : start + 120] = fill
    rows = correlate(ARRAY, samples, **SETTINGS)
    assert_one_honest_row_each(rows, RECEIVER.window_numbers(rows) // 7)
    assert "stay at one value in up to 100 gaps" in caplog.text
    assert "clips" not in caplog.text


def test_a_gap_in_one_channel_costs_only_its_own_delays():
    array, receiver = AntennaArray(ARRAYS["hillside"]), Receiver(slot=5)
    signal, noise, _ = receiver.observe(ARRAYS["hillside"], 15, True, 40)
    samples = signal + noise + 100
    samples[2, 20 * 640 :] = 0
    rows = correlate(array, samples, **SETTINGS)
    assert len(rows) == 40
    assert rows.tau_A0_A2_ns.isna().tolist() == [False] * 20 + [True] * 20
    assert rows.tau_A0_A1_ns.notna().all()


@pytest.mark.parametrize("noise", [0, 0.15, 0.25, 0.4])
def test_a_channel_that_rests_between_pulses_has_no_gaps(noise, caplog):
    samples = np.rint(3 * SIGNAL + noise * NOISE / NOISE.std())[:, : 40 * SLOT] + 128
    rows = correlate(ARRAY, samples.astype(np.uint8), **SETTINGS, one_per_pulse=True)
    assert len(rows) == 40
    assert "gap" not in caplog.text
