"""What a run as a whole says of its noise."""

import re

import numpy as np
import pandas as pd
import pytest

from benchmarks.recordings import Score, arrivals, record, sky
from benchmarks.situations import ARRAYS, CORRELATOR_NS, FAR, WHOLE
from noncoplanar import AntennaArray, locate
from tests.support import STAND_IN


def observe(array="stand-in", noise=(0.4, 0), range_m=np.inf, cable_ns=0, count=2000, seed=0):
    rng, positions = np.random.default_rng(seed), ARRAYS[array]
    sources = sky(rng, count, 0)
    times = arrivals(positions, sources, range_m) + cable_ns * (np.arange(len(positions)) == 1)
    return record(rng, times, *noise), sources


@pytest.fixture
def warnings(caplog):
    def run(events, array="stand-in", **options):
        caplog.clear()
        locate(AntennaArray(ARRAYS[array]), events, **options)
        return "\n".join(m for m in caplog.messages if not m.startswith(("assuming", "by the")))

    return run


@pytest.mark.parametrize("count", [1, 30, 3000])
@pytest.mark.parametrize("array", ["stand-in", "hillside"])
def test_sound_runs_raise_no_alarm(warnings, array, count):
    for seed in range(10):
        assert warnings(observe(array, count=count, seed=seed)[0], array) == ""


def test_a_sound_run_is_not_blamed_for_sources_at_the_edge_of_the_limits(warnings):
    for range_m in (2000, 20_000):
        events = observe("hillside", CORRELATOR_NS, range_m)[0]
        assert warnings(events, "hillside", **WHOLE, **FAR) == ""


@pytest.mark.parametrize("noise", [CORRELATOR_NS, (1.0, 0), (0.1, 0.6), (0.1, 0)])
@pytest.mark.parametrize("array", ["stand-in", "hillside"])
def test_the_options_that_are_advised_make_the_ellipses_hold(warnings, array, noise):
    events, sources = observe(array, noise, count=8000)
    advice = re.search(r"noise.*give (sigma_delay_ns=\S+), or (.*)", warnings(events, array))
    for words in advice.groups():
        options = {name: float(ns) for name, ns in re.findall(r"(\w+)=(\S+)", words)}
        found = locate(AntennaArray(ARRAYS[array]), events, **options)
        assert 0.88 <= Score.of(found, sources).coverage <= 0.92
        assert "noise_agrees" in [finding["kind"] for finding in found.attrs["findings"]]


def test_a_correlators_noise_is_recognised(warnings):
    text = warnings(observe(noise=CORRELATOR_NS)[0])
    assert "noise that arises in the antennas" in text
    assert "a finite range" in text
    assert re.search(r"give sigma_delay_ns=0\.(39|4|41),", text)


def test_a_cable_points_at_calibration_and_is_named_only_where_the_array_can_tell(warnings):
    text = warnings(observe(cable_ns=1)[0])
    assert float(re.search(r"χ²/dof is (\S+)", text)[1]) == pytest.approx(1.55, abs=0.1)
    assert re.search(
        r"cannot tell which.*A1 arrives (1|0.9\d|1.1) ns late.*check the calibration", text
    )
    text = warnings(observe("hillside", cable_ns=-1)[0], "hillside")
    assert re.search(r"Likely cause: A1 arrives (1|0.9\d) ns early\. .*check the calibration", text)


@pytest.mark.parametrize("array", ["stand-in", "hillside"])
def test_near_sources_are_told_from_a_cable(warnings, array):
    text = warnings(observe(array, range_m=5000)[0], array)
    assert float(re.search(r"are about (\d+) m", text)[1]) == pytest.approx(5000, rel=0.05)
    assert "arrives" not in text


def test_sources_outside_the_limits_are_noticed(warnings):
    text = warnings(observe(range_m=1000)[0], **FAR)
    assert re.search("outside the range limits.*about 1000 m away", text)


def test_a_few_wild_delays_are_not_taken_for_noise(warnings):
    events = observe()[0]
    events.iloc[::25, 1] += 18
    assert re.fullmatch(
        r"\d\.\d% of events are inconsistent.*give reject_outliers.*", warnings(events)
    )
    assert warnings(events, reject_outliers=True) == ""


def test_open_loops_refute_noise_that_is_all_the_antennas(warnings):
    text = warnings(observe(noise=CORRELATOR_NS)[0], sigma_baseline_ns=0, sigma_antenna_ns=0.27)
    assert re.search(r"loops show 0\.1[67] ns per baseline", text)


def test_wrong_sigma_columns_get_a_factor(warnings):
    events = observe(noise=(0, 0.566))[0].assign(sigma_delay_ns=0.4)
    assert re.search(r"multiply the σ columns by (1.9|2|2.1)\b", warnings(events))


def test_it_is_said_once_when_nothing_can_be_checked(cli, monkeypatch):
    monkeypatch.setattr("noncoplanar.io.table.CHUNK_CELLS", 30)
    times = arrivals(ARRAYS["stand-in"], sky(np.random.default_rng(0), 50, 20))[:, :3]
    pd.DataFrame(times, columns=[f"t_A{i}_ns" for i in range(3)]).to_csv("t.csv", index=False)
    assert cli("locate", STAND_IN, "t.csv").err.count("nothing can be checked") == 1


def test_the_sample_covers_the_whole_run_however_it_is_read(cli, monkeypatch):
    monkeypatch.setattr("noncoplanar.fitting.run_check.SAMPLE_EVENTS", (32, 300))
    pd.concat([observe()[0], observe(noise=(0.7, 0))[0]]).to_csv("d.csv", index=False)
    at_once = cli("locate", STAND_IN, "d.csv").err
    monkeypatch.setattr("noncoplanar.io.table.CHUNK_CELLS", 1000)
    assert cli("locate", STAND_IN, "d.csv").err == at_once
    assert "more noise than stated" in at_once
