"""A fault of the whole run is named and leaves no event ok, and a sound run is left alone."""

import logging
import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.recordings import Score, arrivals, record, sky, unit
from benchmarks.run_faults import FAULTY, SOUND, Run, all_over, west_texas
from benchmarks.situations import ARRAYS, CORRELATOR_NS, FAR, WHOLE
from noncoplanar import AntennaArray, locate
from tests.support import C_M_NS, needs_field_data, ring, write_array

FLAT = np.array([(0, 0, 0), (61, 3, 0), (-20, 48, 0), (-37, -44, 0.0)])
SLOPING = FLAT + np.outer([0, 12, -8, 13], [0, 0, 1])


@pytest.fixture
def observe(caplog):
    """Gives the statuses, and all that was said."""

    def run(run, positions, count=100):
        caplog.clear()
        with caplog.at_level(logging.INFO):
            found, _ = run.observe(np.random.default_rng(0), positions, count)
        return found.status, "\n".join(caplog.messages)

    return run


def in_order(order):
    return lambda _, times: times[:, order]


@pytest.mark.parametrize(
    "title",
    [
        pytest.param(title, marks=[needs_field_data] * (run.sources is west_texas))
        for title, run in SOUND.items()
    ],
)
def test_a_sound_run_keeps_its_good_events(observe, title):
    status, _ = observe(SOUND[title], ARRAYS["stand-in"], 1000)
    assert "suspect_run" not in set(status)
    assert (status == "ok").mean() > 0.7


def test_a_sigma_a_few_percent_off_is_certain_in_a_long_run_but_refutes_nothing(observe):
    for noise in (0.947, 1.03):
        status, said = observe(Run(noise=noise), ARRAYS["hillside"], 10_000)
        assert (status == "ok").mean() > 0.99
        assert "the run agrees" in said


def test_near_sources_stay_ok_where_their_curvature_does_not_bias_them(observe):
    status, said = observe(Run(all_over(5000)), ARRAYS["square"], 1000)
    assert "m away" in said
    assert (status == "ok").mean() > 0.85


@pytest.mark.parametrize("options", [FAR, {}])
def test_two_swapped_antennas_are_named_with_or_without_a_range(observe, options):
    status, said = observe(Run(all_over(8000), in_order([0, 3, 2, 1]), options, sigma_ns=0.1), FLAT)
    assert "Likely cause: A1 and A3 look swapped" in said
    assert "ok" not in set(status)


@pytest.mark.parametrize(
    ("order", "named"),
    [
        (np.r_[:5, 30, 6:30, 5, 31:40], "A5 and A30 look swapped"),
        (np.roll(np.arange(40), -1), "A0 is really A1, A1 is really A2"),
        (sorted(range(40), key=str), "A2 is really A10, A3 is really A11"),
    ],
)
def test_another_order_is_found_on_a_large_array(caplog, order, named):
    rng = np.random.default_rng(0)
    positions = rng.uniform(-1, 1, (40, 3)) * (60, 60, 2)
    times = arrivals(positions, sky(rng, 30, 20))[:, order] + rng.normal(0, 0.283, (30, 40))
    times[rng.random(times.shape) < 0.02] = np.nan
    assert "ok" not in set(locate(AntennaArray(positions), arrivals_ns=times).status)
    assert named in caplog.text


@pytest.mark.parametrize("where", ["the digitiser", "the antennas' end"])
def test_cable_delays_show_where_two_leads_were_swapped(caplog, where):
    rng, cables, order = np.random.default_rng(0), np.array([0, 40, 15, 95]), [0, 3, 2, 1]
    times = arrivals(FLAT, sky(rng, 60, 30))[:, order]
    times += cables[order] if where == "the digitiser" else cables
    locate(AntennaArray(FLAT, cable_delay_ns=cables), record(rng, times, 0.4, 0))
    assert f"Likely cause: A1 and A3 look swapped at {where}" in caplog.text


def test_a_wrong_sample_rate_is_named_on_a_slope_and_said_to_be_unchecked_on_the_flat(observe):
    run = Run(spoil=lambda _, times: times * 250 / 256, sigma_ns=0.05)
    status, said = observe(run, SLOPING)
    assert "Likely cause: the delays are all too short" in said
    assert "the stated sample rate were 2.4% too high" in said
    speed = float(re.search(r"the speed were (\S+) m/s", said)[1])
    assert speed == pytest.approx(C_M_NS * 1e9 * 256 / 250, rel=1e-3)
    assert "ok" not in set(status)
    said = observe(run, FLAT)[1]
    assert "the scale of the delays is unchecked" in said
    assert "agrees" not in said


@pytest.mark.parametrize(
    ("title", "sign"),
    [
        ("The same at σ 0.05 ns", "follow the direction"),
        ("A2 4 ns late, 2 to 20 km, within limits", "outside the range limits"),
    ],
)
def test_a_late_channel_shows_in_the_ranges_of_four_antennas(observe, title, sign):
    status, said = observe(FAULTY[title], ARRAYS["stand-in"], 1000)
    assert sign in said
    assert re.search(r"cannot tell which.*A2 arrives [\d.]+ ns late", said)
    assert "ok" not in set(status)


def test_an_upright_channel_and_a_level_layer_are_not_taken_for_a_late_channel(observe):
    elevations = np.linspace(25, 65, 300)
    upright = unit(40, elevations), 2000 / np.cos(np.radians(elevations))
    layer = unit(np.arange(300) * 137.5, elevations), 3000 / np.sin(np.radians(elevations))
    for sources in (upright, layer):
        run = Run(lambda *_, sources=sources: sources, options=FAR, sigma_ns=0.05)
        assert "suspect_run" not in set(observe(run, FLAT, 300)[0])


def test_errors_in_four_cables_of_five_are_not_blamed_on_the_fifth(observe):
    for errors in np.random.default_rng(0).normal(0, 3, (6, 5)) * [0, 1, 1, 1, 1]:
        status, said = observe(Run(spoil=lambda _, t, errors=errors: t + errors), ring(5))
        assert "several cable delays" in said
        assert "Likely cause: A" not in said
        assert "ok" not in set(status)


def test_a_gross_misfit_is_never_put_down_to_sigma(observe):
    run = Run(spoil=lambda rng, times: times + rng.normal(0, 30, times.shape))
    said = observe(run, ARRAYS["hillside"])[1]
    assert "too much for a misjudged σ" in said
    assert "give sigma" not in said


def test_the_command_marks_only_the_segment_that_is_refuted(cli, monkeypatch):
    monkeypatch.setattr("noncoplanar.io.table.CHUNK_CELLS", 2000)
    monkeypatch.setattr("noncoplanar.fitting.run_check.SAMPLE_EVENTS", (32, 1000))
    rng = np.random.default_rng(0)
    sources = sky(rng, 3000, 20)
    times = arrivals(FLAT, sources)
    times[1500:2400, 2] += 2  # which most events pass
    events = record(rng, times, *CORRELATOR_NS)
    events.to_csv("d.csv", index=False)
    words = ("locate", write_array("a.csv", FLAT), "d.csv", "--sigma-delay-ns", 0.4)
    outcome = cli(*words, "--plot", "map.svg")
    found = outcome.table()
    assert "ok" not in set(found.status[1500:2400])
    assert (found.status[np.r_[:1350, 2550:3000]] == "ok").mean() > 0.99
    assert Score.of(found, sources).coverage == pytest.approx(0.9, abs=4 * np.sqrt(0.09 / 2000))
    assert re.search(r"events 1,4\d\d to 2,4\d\d: .*A2 arrives [\d.]+ ns late", outcome.err)
    assert f"{(found.status == 'suspect_run').sum():,} suspect_run" in outcome.err
    assert found.status.tolist() == locate(AntennaArray(FLAT), events, **WHOLE).status.tolist()
    assert cli(*words, "-o", "out.csv").status == 0
    pd.testing.assert_frame_equal(pd.read_csv("out.csv"), found)


def test_a_suspect_event_keeps_its_direction_but_has_no_range():
    run = FAULTY["The same at σ 0.05 ns"]
    found, _ = run.observe(np.random.default_rng(0), FLAT, 100)
    assert set(found.status) == {"suspect_run"}
    assert found.semi_major_deg.notna().all()
    assert found.range_m.isna().all()
