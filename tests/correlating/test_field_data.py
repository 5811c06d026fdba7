"""Real waveforms, and a real flash's shape; docs/field-data.md has the sources."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.recordings import arrivals
from benchmarks.situations import ARRAYS
from benchmarks.voltages import Receiver
from noncoplanar import AntennaArray, correlate, locate
from tests.support import FIELD_DATA, needs_field_data

pytestmark = needs_field_data


def test_adaks_reversed_channel_is_named_and_its_azimuths_agree(caplog):
    folder = FIELD_DATA / "adak-infrasound"
    setup = {"sample_rate_hz": 20, "band_hz": (0.5, 2), "window": 600, "hop": 300}
    rows = correlate(folder / "array.csv", folder / "waveforms.npy", speed_m_s=330, **setup)
    assert caplog.messages == ["channel E02 has reversed polarity; going on without it"]
    theirs = pd.read_csv(folder / "expected.csv", index_col="time_s")
    ours = locate(folder / "array.csv", rows, speed_m_s=330).set_index("time_s").loc[theirs.index]
    apart = (ours.azimuth_deg - theirs.azimuth_deg).abs()
    print(f"{(apart <= 3).sum()} within 3°, worst {apart.max():.1f}°", ours.status.value_counts())
    assert (apart <= 3).sum() >= 18


def test_the_west_texas_flash_at_its_true_ranges_and_powers():
    flash = pd.read_csv(FIELD_DATA / "west-texas-flash" / "sources.csv")
    places = flash[["east_m", "north_m", "up_m"]].to_numpy()
    ranges = np.linalg.norm(places, axis=1)
    sources, received = places / ranges[:, None], flash.power_dbw - 20 * np.log10(ranges)
    snrs_db = (received - received.median() + 12).to_numpy()
    receiver, rng, positions = (
        Receiver(window=256, slot=5),
        np.random.default_rng(0),
        ARRAYS["stand-in"],
    )
    samples = receiver.signal(rng, arrivals(positions, sources, ranges), snrs_db, True)
    samples += receiver.noise(rng, 4, len(flash))
    rows = correlate(AntennaArray(positions), samples, **receiver.settings)
    fitted, plane = (
        receiver.scored(AntennaArray(positions), rows, sources, **options)
        for options in ({"range_limits_m": (2000, 20_000)}, {})
    )
    print(
        f"{ranges.min():.0f} to {ranges.max():.0f} m, {snrs_db.min():.0f} to {snrs_db.max():.0f} dB"
    )
    print(f"with limits {fitted}, as plane waves {plane}")
    assert fitted.score.coverage == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / len(flash)))
    assert fitted.gross_share < 0.003
    assert (plane.score.ok & plane.score.inside).mean() < 0.5


@needs_field_data
def test_every_real_capture_of_rno_g_gives_a_row_and_the_two_empty_ones_none():
    folder = FIELD_DATA / "rno-g"
    rows = correlate(
        folder / "array.csv",
        folder / "events.npy",
        sample_rate_hz=3.2e9,
        band_hz=(130e6, 440e6),
        window=512,
        hop=128,
        speed_m_s=1.725e8,
        whole_sphere=True,
        event_times=folder / "times.csv",
        one_per_pulse=True,
    )
    assert rows.event.tolist() == [event for event in range(95) if event not in (37, 55)]
    within_s = rows.time_s - pd.read_csv(folder / "times.csv").time_s[rows.event].to_numpy()
    assert within_s.between(0, 2048 / 3.2e9).all()


def test_bimaps_pulse_gives_one_row_though_a_channel_rings():
    folder = FIELD_DATA / "bimap"
    setup = {"sample_rate_hz": 190e6, "band_hz": (30e6, 80e6), "window": 256, "hop": 64}
    samples = np.load(folder / "waveforms.npy")
    rows = correlate(folder / "invented-array.csv", samples, one_per_pulse=True, **setup)
    # A plain cross-correlation of 256 unfiltered samples, interpolated to a hundredth of one.
    peak = np.abs(samples[0] - samples[0].mean()).argmax()
    pulse = samples[:, peak - 128 : peak + 128]
    spectra = np.fft.rfft(pulse - pulse.mean(axis=1, keepdims=True))
    lags = np.fft.irfft(spectra[1:] * spectra[0].conj(), 25_600).argmax(axis=1) / 100
    plain_ns = ((lags + 128) % 256 - 128) / 0.19
    print(rows.T, plain_ns, peak)
    [row] = rows.itertuples()
    assert (row.tau_RF0_RFE_ns, row.tau_RF0_RFN_ns) == pytest.approx(plain_ns, abs=0.6)
    at_centre_ns = peak / 0.19 + plain_ns.sum() / 3
    time_ns = row.time_s * 1e9 + row.pulse_offset_ns
    assert time_ns == pytest.approx(at_centre_ns, abs=2 * row.sigma_pulse_offset_ns)
