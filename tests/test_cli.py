"""What all commands share: options that are declared once, baselines, and faults of our own."""

import inspect
import pydoc

import pytest

import noncoplanar
from noncoplanar.errors import exit_without_traceback
from noncoplanar.launch.studies import STUDIES
from tests.support import STAND_IN

OWN_FAULT = "noncoplanar: this is a fault of noncoplanar, not of your input: KeyError: 'lost'"


def test_each_keyword_of_locate_is_a_flag_and_is_described_by_help(cli, capfd):
    with pytest.raises(SystemExit):
        cli("locate", "--help")
    flags, described = capfd.readouterr().out, pydoc.render_doc(noncoplanar.locate)
    keywords = set(inspect.signature(noncoplanar.locate).parameters)
    assert "above_array_plane" in keywords
    for name in keywords - {"array", "events", "delays_ns", "arrivals_ns"}:
        assert f"--{name.replace('_', '-')}" in flags
        assert f"    {name}: " in described


@pytest.mark.parametrize("name", ["range_limit_m", "survey", "options", "plot"])
def test_an_unknown_keyword_is_a_type_error(name):
    with pytest.raises(TypeError, match=f"unexpected keyword argument '{name}'"):
        noncoplanar.locate(STAND_IN, delays_ns=[0] * 6, **{name: None})


def test_the_help_leads_with_the_three_uses_and_keeps_studies_apart_from_tools(cli, capfd):
    with pytest.raises(SystemExit):
        cli("--help")
    shown = capfd.readouterr().out
    order = ["check the paper", "in CI", "choose a layout", "  reproduce", "  compare", "tools"]
    order += ["  calibrate", "  campaign", "studies that test", "  calibration"]
    assert [shown.index(words) for words in order] == sorted(map(shown.index, order))
    assert all(f"\n  {name} " in shown for name in STUDIES)
    assert max(map(len, shown.splitlines())) <= 85


@pytest.mark.parametrize(
    ("words", "tool"),
    [
        ("calibration array.csv pulses.csv --sources drone.csv", "calibrate"),
        ("waveforms array.csv flash.npy --out run", "correlate"),
        ("stations --out run --station a.csv b.csv", "triangulate"),
    ],
)
def test_whoever_gives_files_to_a_study_is_sent_to_its_tool(cli, capfd, words, tool):
    with pytest.raises(SystemExit, match="2"):
        cli(*words.split())
    assert capfd.readouterr().err.endswith(f"For your own files, use `noncoplanar {tool}`.\n")


@pytest.mark.parametrize("study", STUDIES)
def test_a_studys_baseline_flags_are_settings(cli, monkeypatch, study):
    given = {}
    monkeypatch.setattr("noncoplanar.launch.run.run_workflow", lambda _, **rest: given.update(rest))
    cli(study, "--out", "run", "--baseline", "old.json", "--save-baseline", "new.json")
    assert given["config"] == ["baseline=old.json", "save_baseline=new.json"]


def lose(*_, **__):
    raise KeyError("lost")


def test_a_command_that_crashes_says_whose_fault_it_is(cli, monkeypatch):
    monkeypatch.setattr("noncoplanar.locating.pipeline.locate_files", lose)
    outcome = cli("locate", STAND_IN, "d.csv")
    assert outcome.status == 1
    assert "Traceback (most recent call last):" in outcome.err
    assert outcome.err.splitlines()[-1] == OWN_FAULT


def test_so_does_a_job(capsys):
    with pytest.raises(SystemExit) as caught, exit_without_traceback():
        lose()
    said = capsys.readouterr().err.splitlines()
    assert caught.value.code == 1
    assert (said[0], said[-1]) == ("Traceback (most recent call last):", OWN_FAULT)
