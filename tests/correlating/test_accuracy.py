"""Recordings from an independent simulator, through ``correlate`` and ``locate``."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.recordings import arrivals, sky, unit
from benchmarks.situations import ARRAYS
from benchmarks.voltages import FAULTS, Receiver
from noncoplanar import AntennaArray, InputError, correlate, locate
from noncoplanar.model.sky import separation_deg
from tests.support import ring, seeds

USUAL = Receiver(slot=5)
Y = AntennaArray(ARRAYS["stand-in"])
SOURCES = 1500


def assert_covers(outcome, max_coverage=0.92):
    """Coverage is 88–92%, to three standard errors, with few windows lost, flagged or far off."""
    sampling = 3 * np.sqrt(0.09 / SOURCES)
    assert 0.88 - sampling < outcome.score.coverage < max_coverage + sampling
    assert outcome.found > 0.95
    assert outcome.score.ok_share > 0.95
    assert outcome.gross_share < 0.003


@pytest.fixture(scope="module")
def pulses():
    return USUAL.observe(Y.positions_m, 10, True, SOURCES)


@pytest.mark.parametrize(
    ("name", "receiver", "snr_db", "pulse"),
    [
        ("stand-in", USUAL, 4, True),
        ("stand-in", USUAL, 30, False),
        ("hillside", Receiver(), 4, False),
        ("sloping triangle", USUAL, 30, False),
        ("square", Receiver(180e6, (20e6, 80e6), 256), 30, True),
        ("stand-in", Receiver(500e6, (110e6, 200e6), 256), 10, False),
        ("stand-in", Receiver(window=256, slot=1), 10, True),
    ],
)
def test_ok_ellipses_hold(name, receiver, snr_db, pulse):
    signal, noise, sources = receiver.observe(ARRAYS[name], snr_db, pulse, SOURCES)
    assert_covers(receiver.outcome(AntennaArray(ARRAYS[name]), signal + noise, sources))


def test_a_source_at_2_km_is_not_lost_on_a_large_array():
    positions = ARRAYS["stand-in × 3"]
    signal, noise, sources = USUAL.observe(positions, 4, True, SOURCES, range_m=2000)
    assert_covers(USUAL.outcome(AntennaArray(positions), signal + noise, sources, range_m=2000))


@pytest.mark.parametrize(
    ("fault", "notice"),
    [
        ("Gains 100 dB apart, and offsets", ""),
        ("Noise 20 dB apart", ""),
        ("A carrier 30 dB above the noise", "removed a steady carrier at 5.5"),
        ("A dead channel", "channel A2 is dead: it shares no signal"),
        ("A reversed channel", "channel A1 has reversed polarity"),
        ("Clipped at 0.3 of the peak", "channel A0 clips"),
    ],
)
def test_a_real_receivers_fault_is_named_and_does_no_harm(pulses, caplog, fault, notice):
    signal, noise, sources = pulses
    outcome = USUAL.outcome(Y, FAULTS[fault](signal, noise), sources)
    assert_covers(outcome, max_coverage=1 if "Clipped" in fault else 0.92)
    notices = [text for text in caplog.messages if not text.startswith("taking the noise from")]
    assert notices[0].startswith(notice) if notice else notices == []


def test_a_channel_that_never_changes_keeps_its_columns_empty(pulses, caplog):
    samples = (pulses[0] + pulses[1])[:, :64_000] * [[1], [1], [1], [0]] + 7
    rows = correlate(Y, samples, **USUAL.settings)
    assert rows.filter(like="A3").isna().all(axis=None)
    assert rows.tau_A0_A1_ns.count() == 100
    assert "channel A3 is dead: it never changes" in caplog.text


@pytest.mark.parametrize(
    ("factors", "message"),
    [([1, -1, -1, 1], "opposite polarity, and no majority"), ([1, 0, -1, 1], "three are needed")],
)
def test_too_many_bad_channels_are_refused(pulses, factors, message):
    with pytest.raises(InputError, match=message):
        correlate(Y, (pulses[0] + pulses[1])[:, :64_000] * np.c_[factors], **USUAL.settings)


def test_a_few_pulses_in_a_long_silence_still_show_a_reversed_channel(pulses, caplog):
    signal = np.zeros_like(pulses[0])
    signal[:, 500_000:510_000] = pulses[0][:, 500_000:510_000]
    correlate(Y, (signal + pulses[1]) * [[1], [1], [-1], [1]], **USUAL.settings)
    assert "channel A2 has reversed polarity" in caplog.text


@pytest.mark.parametrize("name", ["stand-in", "sloping triangle"])
def test_noise_alone_gives_under_one_row_in_a_thousand(name):
    noise = np.random.default_rng(0).normal(size=(len(ARRAYS[name]), 128 * 20_000))
    noise *= np.linspace(1, 4, noise.shape[1])  # or few windows would be loud enough to search
    assert len(correlate(AntennaArray(ARRAYS[name]), noise, **USUAL.settings)) <= 20


def test_a_row_has_its_windows_centre_its_power_and_delays_with_their_cables():
    rng, cables = np.random.default_rng(0), np.array([0, 900, 333.3, 41])
    sources = sky(rng, 100, 20)
    times = arrivals(Y.positions_m, sources) + cables - cables.mean()
    samples = 50 * (USUAL.signal(rng, times, 20, True) + USUAL.noise(rng, 4, 100))
    array = AntennaArray(Y.positions_m, cable_delay_ns=cables)
    rows = correlate(array, samples, **USUAL.settings)
    np.testing.assert_allclose(rows.time_s, (np.arange(100) * 5 + 2.5) * 128 / 250e6)
    np.testing.assert_allclose(rows.tau_A0_A1_ns, times[:, 1] - times[:, 0], atol=0.3)  # five σ
    # A pulse loses nothing to the taper, which takes 0.35 dB from the window's length.
    assert rows.snr_db.median() == pytest.approx(20.35, abs=0.5)
    assert rows.power_db.median() == pytest.approx(20.35 + 20 * np.log10(50), abs=0.5)
    assert (
        separation_deg(locate(array, rows)[["alpha", "beta", "gamma"]].to_numpy(), sources).max()
        < 0.3
    )


def test_only_the_whole_sphere_finds_a_source_beneath_a_tower():
    rng, positions = (
        np.random.default_rng(0),
        np.array([(0, 0, 0), (40, 0, 0), (0, 40, 0), (0, 0, 90)]),
    )
    times = arrivals(positions, np.tile(unit(30, -60), (20, 1)))
    samples = USUAL.signal(rng, times, 20, False) + USUAL.noise(rng, 4, 20)
    array = AntennaArray(positions)
    rows = correlate(array, samples, **USUAL.settings, whole_sphere=True)
    assert locate(array, rows, whole_sphere=True).elevation_deg.median() == pytest.approx(
        -60, abs=0.1
    )
    assert not (correlate(array, samples, **USUAL.settings).tau_A0_A3_ns > 200).any()


def test_the_ringing_round_very_strong_pulses_gives_no_wrong_rows():
    receiver = Receiver(slot=9)
    signal, noise, sources = receiver.observe(Y.positions_m, 40, True, 500)
    assert receiver.outcome(Y, signal + noise, sources).score.gross_count <= 1


def test_a_recording_without_noise_or_of_a_single_window_is_measured():
    rng, source = np.random.default_rng(0), unit([40], [50])
    one = Receiver(window=1024, slot=1)
    samples = one.signal(rng, arrivals(Y.positions_m, source), 0, True)
    found = locate(Y, correlate(Y, samples, **one.settings))
    assert found.status.tolist() == ["ok"]
    assert (found.azimuth_deg[0], found.elevation_deg[0]) == pytest.approx((40, 50), abs=0.01)


@settings(max_examples=40)
@given(
    antennas=st.sampled_from([3, 4, 9]),
    scale=st.sampled_from([0.003, 0.1, 1]),
    band=st.sampled_from([(0, 125e6), (1e6, 60e6), (70e6, 125e6)]),
    window=st.sampled_from([33, 100, 512]),
    hop=st.sampled_from([7, 64, 3000]),
    count=st.sampled_from([512, 6000]),
    seed=seeds,
)
def test_any_array_band_and_window_give_delays_that_their_sigmas_cover(
    antennas, scale, band, window, hop, count, seed
):
    rng, positions = np.random.default_rng(seed), scale * ring(antennas, 3, seed)
    times = arrivals(positions, sky(rng, 1, 10))[0]
    turns = np.exp(-2j * np.pi * np.outer(times / 4, np.fft.rfftfreq(count)))
    samples = np.fft.irfft(np.fft.rfft(rng.normal(size=count)) * turns, count)
    samples += rng.normal(0, 0.1, samples.shape)
    setup = {"sample_rate_hz": 250e6, "band_hz": band, "window": window, "hop": hop}
    rows = correlate(AntennaArray(positions), samples, **setup)
    # Near the recording's ends, some antennas' windows are partly outside it.
    inner = rows[(rows.time_s * 250e6).between(window / 2 + 70, count - window / 2 - 70)]
    pulls = (inner.tau_A0_A1_ns - (times[1] - times[0])) / inner.sigma_tau_A0_A1_ns
    assert (pulls.abs() > 6).sum() <= 0.02 * len(inner)
    if window > 33 and count > 512 and hop < 3000:
        assert len(rows) > 0.9 * (count - window) / hop
