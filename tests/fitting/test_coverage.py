"""``ok`` means 90% in each situation of ``make coverage``, and does not without its option."""

import numpy as np
import pytest

from benchmarks.recordings import Score, arrivals, record, sky, unit
from benchmarks.situations import ARRAYS, SITUATIONS
from noncoplanar import AntennaArray, locate

EVENTS = 8000  # 88–92% is then six standard errors either way


def scores(title, array, count=EVENTS):
    rng = np.random.default_rng(0)
    return SITUATIONS[title].scores(rng, ARRAYS[array], sky(rng, count, 15))


@pytest.mark.parametrize(
    ("title", "array"),
    [
        ("A correlator's noise", "stand-in"),
        ("A correlator's noise", "hillside"),
        ("Uneven antennas", "stand-in"),
        ("Uneven antennas", "hillside"),
        ("5 km, known", "stand-in"),
        ("5 km, known", "sloping triangle"),
        ("2 to 20 km, in a column", "stand-in"),
        ("2 to 20 km, within limits", "sloping triangle"),
        ("5 km, within limits", "stand-in"),
        ("5 km, within limits", "hillside"),
        ("5 km, within limits", "stand-in × 3"),
        ("1 km, within 0.5 to 20 km", "stand-in"),
        ("1 km, within 0.5 to 20 km", "stand-in × 3"),
        ("Slipped delays", "stand-in"),
    ],
)
def test_good_events_are_ok_and_their_ellipses_hold(title, array):
    told, untold = scores(title, array)
    assert 0.88 <= told.coverage <= 0.92
    assert told.ok_share > (0.96 if "triangle" in array else 0.99)  # some have a mirror image
    assert told.gross_count == 0
    assert untold.ok_share < 0.8 or untold.coverage < 0.85


def test_every_fifth_holds_when_noise_varies_tenfold():
    told, untold = scores("Noise that varies tenfold", "stand-in", 5 * EVENTS)
    fifths = np.split(np.arange(5 * EVENTS), 5)
    assert all(0.88 <= told.where(fifth).coverage <= 0.92 for fifth in fifths)
    assert untold.where(fifths[-1]).inside.mean() < 0.4
    assert untold.where(fifths[-1]).ok_share == 0


@pytest.mark.parametrize("array", ["stand-in", "hillside"])
@pytest.mark.parametrize("hub", ["A0", "A1"])
@pytest.mark.parametrize("noise", [(0.4, 0), (0, 0.283)])
def test_with_no_loop_the_ellipse_holds_wherever_the_noise_arises(array, hub, noise):
    rng = np.random.default_rng(0)
    sources = sky(rng, EVENTS, 15)
    events = record(rng, arrivals(ARRAYS[array], sources), *noise).filter(like=f"{hub}_")
    found = locate(AntennaArray(ARRAYS[array]), events, sigma_delay_ns=0.4)
    assert Score.of(found, sources).coverage >= 0.88


def test_a_low_source_beneath_a_slope_is_not_returned_as_its_mirror_image():
    rng, positions = np.random.default_rng(0), ARRAYS["sloping triangle"]
    sources = unit(rng.uniform(-45, 45, 2000), rng.uniform(0, 1, 2000))
    found = locate(AntennaArray(positions), record(rng, arrivals(positions, sources), 0.4, 0))
    assert (found.elevation_deg > 12).mean() > 0.9  # the fit does take the mirror image
    assert (found.status == "ok").sum() <= 1  # noise sinks the mirror 3.7 σ for one in 50,000


@pytest.mark.parametrize(("elevation", "status"), [(20.2, "mirror_ambiguous"), (23, "ok")])
def test_a_sunken_mirror_image_counts_while_the_horizon_beside_it_fits(elevation, status):
    positions = ARRAYS["sloping triangle"]
    events = record(np.random.default_rng(0), arrivals(positions, unit([0], [elevation])), 0, 0)
    assert locate(AntennaArray(positions), events).status[0] == status


def test_over_a_long_thin_array_near_horizon_is_explained(caplog):
    rng, positions = np.random.default_rng(0), np.array([(0, 0, 0), (150, 0, 0), (70, 2, 0)])
    found = locate(
        AntennaArray(positions), record(rng, arrivals(positions, sky(rng, 50, 40, 50)), 0.4, 0)
    )
    assert (found.status == "near_horizon").mean() > 0.9
    assert "long thin array" in caplog.text
