"""Higher Nyquist zones, and complex samples. The wave is simulated before it is sampled."""

import numpy as np
import pandas as pd
import pytest
from scipy.io import wavfile
from scipy.signal import hilbert

from benchmarks.recordings import Score
from benchmarks.situations import ARRAYS
from benchmarks.voltages import Receiver
from noncoplanar import AntennaArray, InputError, correlate, locate
from tests.support import STAND_IN

ARRAY = AntennaArray(ARRAYS["stand-in"])
FINE, SOURCES = 4, 300  # the simulation's rate is this many times the digitiser's 250 MS/s


def received(band_hz, sources=SOURCES):
    """A wave at 1 GS/s after the receiver's band-pass filter, and its sources."""
    receiver = Receiver(250e6 * FINE, band_hz, 128 * FINE)
    signal, noise, sky = receiver.observe(ARRAYS["stand-in"], 15, True, sources)
    hertz = np.fft.rfftfreq(noise.shape[1], 1e-9)
    noise = np.fft.irfft(np.fft.rfft(noise) * ((hertz > band_hz[0]) & (hertz < band_hz[1])))
    return signal + noise, sky


def baseband(wave, centre_hz, step=FINE):
    mixed = hilbert(wave) * np.exp(-2e-9j * np.pi * centre_hz * np.arange(wave.shape[1]))
    return mixed[:, ::step]


def assert_honest(rows, sky, receiver):
    score = Score.of(locate(ARRAY, rows), sky[receiver.window_numbers(rows) // receiver.slot])
    assert score.ok.sum() > 0.95 * len(sky)
    assert score.coverage == pytest.approx(0.9, abs=0.055)  # three binomial σ
    assert score.gross_count == 0


@pytest.mark.parametrize("band_hz", [(170e6, 220e6), (280e6, 330e6), (400e6, 490e6)])
def test_a_band_in_a_higher_zone_gives_honest_ellipses(band_hz):
    (wave, sky), receiver = received(band_hz), Receiver(band_hz=band_hz)
    assert_honest(correlate(ARRAY, wave[:, ::FINE], **receiver.settings), sky, receiver)


@pytest.mark.parametrize(("centre_hz", "step"), [(183.3e6, 4), (195e6, 16)])
def test_complex_samples_give_honest_ellipses_and_the_power_of_their_band(centre_hz, step):
    wave, sky = received((170e6, 220e6))
    receiver = Receiver(1e9 / step, (170e6, 220e6), 128 * FINE // step)
    samples = baseband(wave, centre_hz, step) + (3 - 2j)  # with the leak of a local oscillator
    rows = correlate(ARRAY, samples, **receiver.settings, centre_hz=centre_hz)
    assert_honest(rows, sky, receiver)
    # The mean square of an analytic signal is twice that of the real one, which is 15 dB + noise.
    assert rows.power_db.median() == pytest.approx(10 * np.log10(2 * (10**1.5 + 1)), abs=1)


def test_frequencies_that_are_not_the_true_ones_are_refused():
    wave, _ = received((170e6, 220e6), 100)
    with pytest.raises(InputError, match="also in a higher Nyquist zone") as refused:
        correlate(ARRAY, wave[:, ::FINE], **Receiver(band_hz=(30e6, 80e6)).settings)
    (finding,) = refused.value.findings
    assert (finding["kind"], finding["remedy"]) == ("wrong_band", {"band_hz": None})
    samples = baseband(wave, 195e6)
    for stored, centre_hz in ((1j * samples.conj(), 195e6), (samples, 95e6)):
        settings = Receiver(band_hz=(centre_hz - 25e6, centre_hz + 25e6)).settings
        with pytest.raises(InputError, match="check centre_hz, and that I and Q are not swapped"):
            correlate(ARRAY, stored, **settings, centre_hz=centre_hz)


def test_a_carrier_is_named_by_its_true_frequency(caplog):
    wave, _ = received((170e6, 220e6), 40)
    wave += 30 * np.sin(2e-9 * np.pi * 201e6 * np.arange(wave.shape[1]) + np.arange(4)[:, None])
    settings = Receiver(band_hz=(170e6, 220e6)).settings
    correlate(ARRAY, wave[:, ::FINE], **settings)
    correlate(ARRAY, baseband(wave, 190e6), **settings, centre_hz=190e6)
    assert caplog.text.count("removed a steady carrier at 2.009e+08 Hz") == 2


@pytest.mark.parametrize("form", ["complex64", "int16", "sequential", "wav"])
def test_every_way_of_storing_i_and_q_gives_the_same_rows(cli, form):
    samples = np.round(300 * baseband(received((170e6, 220e6), 20)[0], 190e6))
    pairs = np.stack([samples.real, samples.imag], axis=-1).astype(np.int16)
    stored = {"complex64": samples.T.astype(np.complex64), "sequential": pairs}
    stored.get(form, pairs.swapaxes(0, 1)).tofile("a.bin")
    words = ["--raw-type", form.replace("sequential", "int16")]
    if form == "sequential":
        words += ["--raw-layout", form]
    if form == "wav":
        words = []
        wavfile.write("a.bin", 250_000_000, pairs.swapaxes(0, 1).reshape(-1, 8))
    options = ["--sample-rate-hz", 250e6, "--band-hz", 170e6, 220e6, "--centre-hz", 190e6]
    outcome = cli("correlate", STAND_IN, "a.bin", *words, *options, "--window=128", "--hop=128")
    settings = Receiver(band_hz=(170e6, 220e6)).settings
    expected = correlate(STAND_IN, samples, **settings, centre_hz=190e6)
    assert len(expected) >= 20
    pd.testing.assert_frame_equal(outcome.table(), expected, rtol=1e-3)  # σ has five digits
