"""A pulse's own time, and pulses after which one channel rings."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.pulses import BURST, ON_TRIANGLE, RINGING, TIMED, WRONG_NS, Pulses
from benchmarks.recordings import arrivals, sky, unit
from benchmarks.situations import ARRAYS
from benchmarks.voltages import Receiver
from noncoplanar import AntennaArray, correlate
from noncoplanar.correlating.pulse_times import arrival_at_centre
from tests.support import ring, seeds

COUNT = 150
SAMPLING = 3 * np.sqrt(0.09 / COUNT)  # three standard errors of a coverage of 90%
Y = ARRAYS["stand-in"]


@pytest.mark.parametrize(
    "title",
    [
        "An impulse at 0 dB",
        "Sparks, in every window that they touch",
        "Sparks, through unlike receivers",
        "Sparks, with one channel ringing",
    ],
)
def test_a_short_pulse_is_timed_within_a_cell_of_the_band_and_within_its_sigma(title):
    rows = TIMED[title].measure(COUNT)
    assert rows.sigma_pulse_offset_ns.median() < 20  # 1 / bandwidth; a window lasts 1,024 ns
    assert (rows.time_error.abs() < 1.645 * rows.sigma_pulse_offset_ns).mean() > 0.9 - SAMPLING


def test_a_bursts_sigma_is_its_scatter_even_where_windows_cut_it():
    rows = replace(BURST, hop=256).measure(COUNT)  # the edges cut a quarter of them
    inside = rows.time_error.abs() < 1.645 * rows.sigma_pulse_offset_ns
    assert inside.mean() == pytest.approx(0.9, abs=SAMPLING)
    # The centroid of N independent cells spread over a time T scatters by T / √(12 N).
    assert rows.sigma_pulse_offset_ns.median() == pytest.approx(256 / np.sqrt(12 * 12.8), rel=0.15)


@pytest.mark.parametrize("dead", [(), (2,)])
def test_the_time_is_that_in_the_air_at_the_centroid_of_all_antennas(dead):
    """The mean cable is 480 ns, and without A2 the others' centroid is 60 ns away."""
    rows = Pulses(cables_ns=(300, 700, 420, 510), dead=dead).measure(40)
    assert len(rows) == 40
    # Three antennas cannot show the wave's slope across their plane, which is a few ns here.
    assert rows.time_error.abs().max() < (5 if dead else 0.5)


@pytest.mark.parametrize("centre_hz", [None, 200e6])
def test_captures_in_a_mirrored_zone_or_of_complex_samples_give_the_pulses_utc(tmp_path, centre_hz):
    rng, hertz = np.random.default_rng(0), np.linspace(170e6, 220e6, 205)
    true_ns, clock_ns = rng.uniform(1500, 2500, 12), 4.0 * np.arange(1000)
    at_antennas = true_ns[:, None] + arrivals(Y, sky(rng, 12, 20))
    spectra = np.exp(-2e-9j * np.pi * at_antennas[..., None] * hertz)
    waves = spectra @ np.exp(2e-9j * np.pi * np.outer(hertz - (centre_hz or 0), clock_ns))
    captures = (waves if centre_hz else waves.real) + rng.normal(size=waves.shape)
    triggers = pd.date_range("2024-07-30T21:14:05.123456789Z", periods=12, freq="1h")
    pd.DataFrame({"time_utc": triggers}).to_csv(tmp_path / "times.csv", index=False)
    options = Receiver(band_hz=(170e6, 220e6), window=256).settings | {"hop": 64}
    options |= {"centre_hz": centre_hz, "event_times": tmp_path / "times.csv"}
    rows = correlate(AntennaArray(Y), captures, one_per_pulse=True, **options)
    since_trigger_ns = (rows.time_utc - triggers) / pd.Timedelta("1ns") + rows.pulse_offset_ns
    np.testing.assert_allclose(since_trigger_ns, true_ns, atol=1)  # time_utc is rounded to that


def test_continuous_emission_has_the_sigma_of_any_instant_in_its_window():
    rng, receiver = np.random.default_rng(0), Receiver(window=256, slot=1)
    times = arrivals(Y, unit(np.full(100, 40), 50))
    samples = receiver.signal(rng, times, 15, False) + receiver.noise(rng, 4, 100)
    sigmas = correlate(AntennaArray(Y), samples, **receiver.settings).sigma_pulse_offset_ns
    assert sigmas.median() == pytest.approx(1024 / np.sqrt(12), rel=0.05)
    assert sigmas.min() > 100


def test_two_pulses_from_one_direction_share_a_time_whose_sigma_spans_them():
    rng, receiver = np.random.default_rng(0), Receiver(window=256)
    times = arrivals(Y, sky(rng, 40, 20))
    one = receiver.signal(rng, times, 20, True)
    noise = receiver.noise(rng, 4, 40)
    alone, both = (
        correlate(AntennaArray(Y), signal + noise, **receiver.settings)
        for signal in (one, one + np.roll(one, 25, axis=1))  # 100 ns later
    )
    np.testing.assert_allclose(both.pulse_offset_ns - alone.pulse_offset_ns, 50, atol=5)
    assert both.sigma_pulse_offset_ns.min() > 50 / 3


@settings(max_examples=30)
@given(antennas=st.integers(3, 9), seed=seeds)
def test_any_antennas_give_a_plane_waves_time_at_the_centre_within_its_sigma(antennas, seed):
    rng, offsets = np.random.default_rng(seed), ring(antennas, 10, seed)
    offsets -= offsets.mean(axis=0)
    times = 7 - sky(rng, 20, 0) @ offsets.T
    used = rng.permuted(np.arange(antennas) < rng.integers(3, antennas + 1, (20, 1)), axis=1)
    found, variance = arrival_at_centre(offsets, np.where(used, times, 1e6), used)
    # No component of a unit vector is more than √3 of its σ.
    assert (np.abs(found - 7) <= np.sqrt(3 * variance)).all()
    np.testing.assert_allclose(found[used.all(axis=1)], 7)


def test_nine_in_ten_pulses_with_a_ringing_channel_are_found_on_three_antennas():
    rows = ON_TRIANGLE.measure(COUNT)
    assert rows.source.nunique() >= 0.9 * COUNT
    assert len(rows) == rows.source.nunique()
    assert rows.delay_pull.max() < 4


def test_ringing_that_is_higher_than_its_pulse_is_not_taken_for_the_pulse():
    rows = RINGING["Three antennas, ringing higher than the pulse"].measure(COUNT)
    assert (rows.delay_error > WRONG_NS).sum() <= 0.01 * COUNT
