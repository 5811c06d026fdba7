"""Samples marked as overloads, a recording that is cut short, and carriers that are only noise."""

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view

from benchmarks.situations import ARRAYS
from benchmarks.voltages import Receiver
from noncoplanar import AntennaArray, correlate
from noncoplanar.correlating import filtering
from noncoplanar.correlating.pipeline import correlate_files
from tests.support import STAND_IN

RECEIVER, Y = Receiver(slot=5), AntennaArray(ARRAYS["stand-in"])
SIGNAL, NOISE, SKY = RECEIVER.observe(Y.positions_m, 10, True, 300)
SAMPLES = SIGNAL + NOISE


def kinds(rows):
    return {each["kind"]: each for each in rows.attrs["findings"]}


@pytest.mark.parametrize(("mark", "kind"), [(9.9e37, "f8"), (9.9e37, ">f4"), (np.inf, "f2")])
def test_an_overload_with_its_sign_is_a_clipped_sample(mark, kind):
    limit = 0.4 * np.abs(SAMPLES).max()
    marked = np.where(np.abs(SAMPLES) > limit, np.copysign(mark, SAMPLES), SAMPLES).astype(kind)
    clipped = correlate(Y, SAMPLES.clip(-limit, limit), **RECEIVER.settings).set_index("time_s")
    rows = correlate(Y, marked, **RECEIVER.settings)
    assert kinds(rows)["clipping"]["size"]["samples"] == np.sum(np.abs(SAMPLES[3]) > limit)
    both = clipped.index.intersection(rows.time_s)
    assert len(both) > 0.98 * len(clipped) > 290
    found, expected = rows.set_index("time_s").loc[both], clipped.loc[both]
    sigmas = expected.filter(regex="^sigma_tau").to_numpy()
    # The limits are known only from the samples within them, which moves a delay by a little of σ.
    assert (np.abs((found - expected).filter(regex="^tau")) / sigmas).mean(axis=None) < 0.2
    assert np.median(found.filter(regex="^sigma_tau") / sigmas) == pytest.approx(1, abs=0.05)


def test_overloads_without_a_sign_cost_rows_but_give_no_wrong_ones():
    heights = np.abs(SAMPLES) / np.abs(SAMPLES).max()
    # Here every pulse has lost several samples in each channel.
    assert correlate(Y, np.where(heights > 0.3, 9.91e37, SAMPLES), **RECEIVER.settings).empty
    outcome = RECEIVER.outcome(Y, np.where(heights > 0.75, 9.91e37, SAMPLES), SKY)
    assert outcome.found > 0.5
    assert outcome.score.coverage > 0.88 - 3 * np.sqrt(0.09 / 150)
    assert outcome.gross_share == 0


def test_one_overload_costs_no_pulse_not_even_the_strongest():
    samples = SAMPLES[:, : 20 * 5 * RECEIVER.window].copy()
    expected = correlate(Y, samples, **RECEIVER.settings)
    samples[1, np.abs(samples[1]).argmax()] = 9.9e37
    assert correlate(Y, samples, **RECEIVER.settings).time_s.equals(expected.time_s)


def test_an_overload_in_either_part_of_a_complex_sample_is_clipped():
    values = (NOISE[:, ::2] + 1j * NOISE[:, 1::2])[:, :20_000]
    values[1, 500], values[1, 900] = complex(np.inf, 0), complex(0, -9.9e37)
    clipping = kinds(correlate(Y, values, centre_hz=55e6, **RECEIVER.settings))["clipping"]
    assert (clipping["place"], clipping["size"]["samples"]) == ({"antennas": [Y.names[1]]}, 2)


def test_a_campaign_is_told_that_a_recording_is_cut_short_and_how_long_it_is(tmp_path):
    np.save(path := tmp_path / "a.npy", SAMPLES[:, :20_000].T.copy())
    path.write_bytes(path.read_bytes()[: -5000 * 4 * SAMPLES.itemsize])
    found = correlate_files(STAND_IN, [path], tmp_path / "out.csv", **RECEIVER.settings)
    sizes = {each.kind: each.size for each in found}
    assert sizes["cut_short"] == {"share_held": 0.75}
    assert sizes["recording"] == {"samples": 15_000, "captures": None, "duration_s": 60e-6}


@pytest.mark.parametrize("segments", [1, 2, 7])
def test_noise_passes_for_a_carrier_no_more_often_than_allowed(monkeypatch, segments):
    """The rates are raised until they can be counted, within a spectrum and at its ends."""
    monkeypatch.setattr(filtering, "FALSE_CARRIER_IN_RECORDING", allowed := 3e-3)
    monkeypatch.setattr(filtering, "FALSE_CARRIER_IN_BIN", 0.5)
    noise = np.random.default_rng(segments).normal(size=(1500, 128 * (segments + 1)))
    taper = filtering.BLACKMAN_HARRIS @ np.cos(np.outer(range(4), np.arange(256) * np.pi / 128))
    tapered = sliding_window_view(noise, 256, axis=1)[:, ::128] * taper
    spectra = np.median(np.abs(np.fft.rfft(tapered)) ** 2, axis=1)
    passed = spectra > filtering._carrier_limits(segments, 129, 1) * filtering._running_median(
        spectra
    )
    assert passed[:, :20].mean() < allowed
    assert allowed / 100 < passed[:, 20:-20].mean() < allowed


def test_three_long_windows_of_noise_hold_no_carrier_but_a_real_one_is_found():
    noise = np.random.default_rng(0).normal(size=(4, 3 * 2**16))
    settings = RECEIVER.settings | {"window": 2**16, "hop": 2**16}
    tone = 0.1 * np.sin(2 * np.pi * 0.22 * np.arange(noise.shape[1]))
    carriers = kinds(correlate(Y, noise + tone, **settings))["carriers"]["place"]["frequencies_hz"]
    assert carriers == [pytest.approx(55e6, abs=250e6 / noise.shape[1])]
