"""The command ``calibrate``: the tutorial, its report, and input that cannot be used."""

import runpy
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.situations import ARRAYS
from benchmarks.surveys import Station, source_table, spots
from noncoplanar import calibrate, locate
from noncoplanar.model.sky import from_compass, separation_deg
from tests.support import ROOT, write_array

NOTHING_SHARED = {"sigma_shift_m": 0, "sigma_ground_m": 0}
WORDS = ("calibrate", "array.csv", "events.csv", "--sources", "sources.csv", "-o", "c.json")


def test_the_tutorial_prints_what_it_says_and_mends_the_map(cli):
    page = (ROOT / "docs/calibrate.md").read_text("utf-8")
    runpy.run_path(ROOT / "examples/simulate_pulser.py")
    lines = page.split("```sh\n")[1].split("```")[0].replace("\\\n", " ").splitlines()
    outcomes = [cli(*shlex.split(line.replace("--plot map.png", ""))[1:]) for line in lines]
    assert [outcome.status for outcome in outcomes] == [0] * 4
    assert outcomes[1].out.startswith(page.split("```text\n")[1].split("```")[0])
    assert Path("calibration.png").read_bytes().startswith(b"\x89PNG")
    truth = from_compass(*pd.read_csv("truth.csv").to_numpy().T)
    for table, status in (
        (locate("array.csv", pd.read_csv("delays.csv")), None),
        (pd.read_csv("directions.csv"), "ok"),
    ):
        errors = separation_deg(table[["alpha", "beta", "gamma"]].to_numpy(), truth)
        assert f"{np.median(errors):.2g}°" in page
        assert status is None or (table.status == status).mean() > 0.95


@pytest.fixture
def files(cli):
    one = Station.of(ARRAYS["stand-in"], np.random.default_rng(0))
    one.cables_ns -= one.array.cable_delay_ns
    places = spots(one.rng, 4, 300, 0, 0.1)
    write_array("array.csv", one.array.positions_m)
    tables = {"events": one.pulses(places, 3, 1), "sources": source_table(places)}

    def write(**changes):
        for name, table in tables.items():
            changes.get(name, lambda same: same)(table).to_csv(f"{name}.csv", index=False)
        return tables

    return write


def test_the_check_that_leaves_out_each_source_equals_fitting_again(cli, files):
    high = spots(np.random.default_rng(1), 5)
    one = Station.of(ARRAYS["stand-in"], np.random.default_rng(0))
    one.cables_ns -= one.array.cable_delay_ns
    events, sources = one.pulses(high, 1, 1), source_table(high)
    files(events=lambda _: events, sources=lambda _: sources)
    words = (*WORDS, "--sigma-shift-m", 0, "--sigma-ground-m", 0)
    rows = cli(*words).out.split("error in ellipses\n")[1].splitlines()[:5]
    for i, place in enumerate(high - one.array.positions_m.mean(axis=0)):
        others, reach = (
            calibrate("array.csv", events.drop(i), sources.drop(i), **NOTHING_SHARED),
            np.linalg.norm(place),
        )
        found = locate("array.csv", events.loc[[i]], calibration=others, range_m=reach)
        error = separation_deg(found[["alpha", "beta", "gamma"]].to_numpy()[0], place / reach)
        # The report is first order, has two decimals, and allows for the source's error in range.
        assert float(rows[i].split()[5].rstrip("°")) == pytest.approx(error, abs=0.03)


def test_a_left_out_sources_chi2_is_what_it_adds_to_the_fits_with_errors_shared(cli, files):
    one = Station.of(ARRAYS["stand-in"], np.random.default_rng(0))
    one.cables_ns -= one.array.cable_delay_ns
    high = spots(one.rng, 5)
    # The times have no noise, so that no fit adds a σ of its own for the sites.
    events, sources = one.pulses(high + np.array([2, -2, 1]), 1, 1, 0), source_table(high)

    def report(rows):
        files(events=lambda _: events[rows], sources=lambda _: sources[rows])
        text = cli(*WORDS, "--sigma-shift-m", 3).out
        return float(text.split("χ² is ")[1].split()[0]), text

    whole, text = report(sources.event >= 0)
    for i, row in enumerate(text.split("error in ellipses\n")[1].splitlines()[:5]):
        added = whole - report(sources.event != i)[0]
        assert float(row.split()[2]) == pytest.approx(added, abs=0.16)  # three roundings to 0.1


def test_pulsers_on_the_ground_leave_the_heights_open_and_spare_rows_are_named(cli, files):
    files(events=lambda table: table.replace({"event": {3: 9}}))
    outcome = cli(*WORDS)
    assert outcome.status == 0, outcome.err
    assert "up of all antennas" in outcome.out
    assert "9 events of 3 sources" in outcome.out
    assert [line for line in outcome.err.splitlines() if "'9'" in line or "'3'" in line]


@pytest.mark.parametrize(
    ("changes", "words", "message"),
    [
        ({"sources": lambda t: t.assign(east_m=[1, None, 3, 4])}, (), "sources.csv: line 3"),
        ({"events": lambda t: t.assign(event=77)}, (), "77"),
        ({"events": lambda t: t[:0]}, (), "too little to fit: there are no events"),
        ({"events": lambda t: (t * np.nan).assign(event=t.event)}, (), "too little to fit"),
        ({"events": lambda t: (t * 1e3).assign(event=t.event)}, (), "contradict the survey"),
        ({}, ("--sigma-cable-ns", 0, "--sigma-position-m", 0), "nothing is left to fit"),
        ({}, ("--sigma-cable-ns", -1), "sigma_cable_ns must be from 0"),
        ({}, ("--sigma-position-m", "nan"), "sigma_position_m must be finite"),
        ({}, ("--sigma-clock-s", "nan"), "sigma_clock_s must be from 0"),
        ({}, ("-o", "sources.csv"), "would replace sources.csv"),
    ],
)
def test_what_cannot_be_fitted_is_explained_and_nothing_is_written(
    cli, files, changes, words, message
):
    files(**changes)
    outcome = cli(*WORDS, "--plot", "c.png", *words)
    assert (outcome.status, outcome.out) == (2, "")
    assert message in outcome.err
    assert sorted(path.name for path in Path().iterdir()) == [
        "array.csv",
        "events.csv",
        "sources.csv",
    ]
