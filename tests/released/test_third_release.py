"""The commands, a program, a calibration, a campaign and a run folder of 3e1c657 still work.

That commit wrote every result in the folder of its name, whose README describes the files. Never
renew them. These tests use only the public names and the command line, so the source may be
rearranged freely beneath them.
"""

import argparse
import gzip
import inspect
import json
import re
from decimal import Decimal
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import noncoplanar
from tests.released.stored import assert_same_table, unpack
from tests.support import ROOT, printed_by, snakemake

STORED = Path(__file__).with_name("3e1c657")
COMMANDS = (STORED / "commands.txt").read_text().splitlines()
SIGNATURES, FLAGS, DEFAULTS, RULES = (
    json.loads((STORED / f"{name}.json").read_text())
    for name in ("signatures", "flags", "defaults", "rules")
)
CAMPAIGN = (
    "campaign storm.csv --out storm --sample-rate-hz 250e6 --band-hz 30e6 80e6 "
    "--window 128 --hop 32 --range-limits-m 2000 30000 --cores 2"
)

# A column has the tolerance (relative, absolute) of the first pattern that begins its name.
# Times are rounded to whole nanoseconds, so they may fall one step apart.
TIMES = {"time_": (0, 1.5e-9)}
# From the same input, results differ only by rounding. The shortest have six digits, of which the
# last is a part in 10⁵. Places are written to 0.1 mm, and 10⁻⁸ degrees is a millimetre.
SAME_INPUT = TIMES | {
    "lat_|lon_": (0, 1e-8),
    "(east|north|up|alt)_m": (0, 1e-3),
    "": (2e-5, 1e-12),
}
# The correlator works in single precision, so machines differ by parts in 10⁶ of a delay of 100 ns,
# and of a σ by far less than a part in 10³. A delay's own noise is about 0.1 ns.
SINGLE_PRECISION = TIMES | {"tau_": (0, 1e-3), "": (1e-3, 1e-4)}
# A campaign passes that difference on. It is at most a hundredth of the noise, which is about 0.03°
# in a direction and 10 m, or 10⁻⁴ degrees or 30 ns, in a source. It changes χ² by a few hundredths.
DOWNSTREAM = {
    "time_|start_utc": (0, 1.5e-9),
    "azimuth_|elevation_": (0, 1e-3),
    "lat_|lon_": (0, 2e-6),
    "(east|north|up|alt)_m": (0, 0.2),
    "semi_|sigma_(azimuth|elevation)": (1e-2, 0),
    "chi2": (0.02, 0.05),
}
# The summary rounds further, so each of its numbers may differ by one in the last digit.
SUMMARY = {
    "start_utc": (0, 1.5e-9),
    "duration_s": (0, 1.5e-6),
    "lat_|lon_": (0, 1.5e-5),
    "alt_m": (0, 1),
    "semi_major_m": (1e-2, 0),
}
# A calibration is written in full. A part in 10⁶ is far above rounding and far below its errors.
FULL_PRECISION = {"rtol": 1e-6, "atol": 1e-10}
# That release took a calibration's sources to share no error, which gave ellipses that were too
# small. Told the same, today's calibrate must give the same numbers.
NOTHING_SHARED = {"sigma_shift_m": 0, "sigma_ground_m": 0, "sigma_clock_s": 0}
NUMBER = re.compile(r"([-+]?\d+\.\d+|\d+(?= ns))")


def tolerance(column, tolerances):
    """Return the tolerance of a column as NumPy takes it, or None if the table gives it none."""
    for pattern, (rtol, atol) in tolerances.items():
        if re.match(pattern, column):
            return {"rtol": rtol, "atol": atol}
    return None


def assert_same_file(found, released, tolerances):
    """New columns may follow the old. Counts and words are equal, and measurements are close."""
    name = str(found)
    found, released = pd.read_csv(found), pd.read_csv(released)
    assert list(found.columns[: released.shape[1]]) == list(released.columns), name
    assert len(found) == len(released), name
    for column in released:
        new, old, where = found[column], released[column], f"{name}: {column}"
        if column == "reason":
            for pair in zip(new.fillna(""), old.fillna(""), strict=True):
                assert_same_words(*pair)
            continue
        if column.endswith("_utc"):
            zero = pd.Timestamp("2024-07-30T21:14:05Z")
            new, old = (
                (pd.to_datetime(t, utc=True) - zero) / pd.Timedelta("1s") for t in (new, old)
            )
        if old.dtype.kind != "f" or column.endswith(("sources", "directions")):
            np.testing.assert_equal(new.tolist(), old.tolist(), err_msg=where)
        elif close := tolerance(column, tolerances):
            np.testing.assert_allclose(new, old, err_msg=where, **close)


def assert_same_words(found, released):
    """The texts are equal, but that a measured number may be rounded the other way."""
    found = found.replace(str(Path.cwd()), "/data")  # as the stored files call their folder
    new, old = NUMBER.split(found), NUMBER.split(released)
    assert new[::2] == old[::2]
    for pair in zip(new[1::2], old[1::2], strict=True):
        a, b = map(Decimal, pair)
        step = Decimal(1).scaleb(min(a.as_tuple().exponent, b.as_tuple().exponent))
        assert abs(a - b) <= step, (found, released)


def assert_same_lma(found, released, tolerances):
    """The header is the same but for the program's version, and so are the sources."""
    new, old = (gzip.decompress(path.read_bytes()).decode() for path in (found, released))
    new, old = (re.sub("program version: .*", "", t).split("*** data ***") for t in (new, old))
    assert_same_words(new[0], old[0])
    new, old = (np.array(text[1].split()).reshape(-1, 7) for text in (new, old))
    assert new[:, 5:].tolist() == old[:, 5:].tolist()
    # This format rounds to the given steps, which add to the tolerance of the table of sources.
    steps = {"time_s": 0, "lat_deg": 1e-8, "lon_deg": 1e-8, "alt_m": 0.01, "chi2": 0.01}
    for index, (column, step) in enumerate(steps.items()):
        close = tolerance(column, tolerances)
        a, b = (rows[:, index].astype(float) for rows in (new, old))
        np.testing.assert_allclose(a, b, close["rtol"], close["atol"] + step, err_msg=column)


def assert_same_json(found, released, where=""):
    """New keys may join the old."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert_same_json(found[key], value, f"{where} {key}")
    elif isinstance(released, list):
        for new, old in zip(found, released, strict=True):
            assert_same_json(new, old, where)
    elif isinstance(released, float):
        np.testing.assert_allclose(found, released, err_msg=where, **FULL_PRECISION)
    else:
        assert found == released, where


def assert_same_within_its_errors(found, released):
    """A calibration from a track has the same keys and array, and corrections within the old σ.

    A track is now interpolated along a curve, and its shift is no longer put into the antennas. So
    the corrections are compared less their mean over the antennas, which no delay can show.
    """
    assert found.keys() >= released.keys()
    for key in ("format", "format_version", "parameters", "speed_m_s"):
        assert found[key] == released[key]
    new, old = (pd.DataFrame(each["antennas"]) for each in (found, released))
    assert list(new.name) == list(old.name)
    np.testing.assert_allclose(list(new.surveyed), list(old.surveyed), **FULL_PRECISION)
    centring = np.kron(np.eye(len(old)) - 1 / len(old), np.eye(4))
    change = centring @ np.subtract(list(new.correction), list(old.correction)).ravel()
    assert np.all(change**2 < np.diag(centring @ released["covariance"] @ centring))


def files_in(folder):
    """Return the files that a user sees, which leaves out the hidden bookkeeping."""
    paths = (path.relative_to(folder) for path in sorted(folder.rglob("*")) if path.is_file())
    return [path for path in paths if not path.parts[0].startswith(".")]


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The release's inputs and results, for comparison. No test changes them."""
    folder = unpack(STORED / "files.tar.xz", tmp_path_factory.mktemp("released"))
    return unpack(STORED / "campaign.tar.xz", folder)


@pytest.fixture
def inputs(tmp_path):
    """The release's files, in the folder where the commands run."""
    return unpack(STORED / "files.tar.xz", tmp_path)


def test_the_program_prints_the_same_numbers(inputs, monkeypatch):
    monkeypatch.setattr(noncoplanar, "calibrate", partial(noncoplanar.calibrate, **NOTHING_SHARED))
    found = json.loads(printed_by(STORED / "program.py", cwd=inputs))
    for key, values in json.loads((STORED / "program.json").read_text()).items():
        call, _, column = key.partition(": ")
        close = tolerance(column, SINGLE_PRECISION) if "correlate" in call else FULL_PRECISION
        if column == "time_s":
            close = tolerance(column, TIMES)
        np.testing.assert_allclose(found[key], values, err_msg=key, **close)


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_function_keeps_its_arguments_and_their_defaults(name):
    assert name in noncoplanar.__all__
    today = dict(inspect.signature(getattr(noncoplanar, name)).parameters)
    order = list(today)
    for place, (argument, kind, default) in enumerate(SIGNATURES[name]):
        found = today.pop(argument)
        if kind == "POSITIONAL_OR_KEYWORD":
            assert (order[place], found.kind.name) == (argument, kind)
        assert found.kind is not found.POSITIONAL_ONLY, argument
        if default != "required":
            np.testing.assert_equal(found.default, default, err_msg=argument)
    assert [new for new, found in today.items() if found.default is found.empty] == []


@pytest.mark.parametrize("command", FLAGS)
def test_a_command_keeps_every_flag_and_its_default(cli, monkeypatch, command):
    shown = []
    monkeypatch.setattr(argparse.ArgumentParser, "print_help", lambda parser: shown.append(parser))
    with pytest.raises(SystemExit):
        cli(command, "--help")
    today = {flag: action for action in shown[0]._actions for flag in action.option_strings}
    function = getattr(noncoplanar, command) if command in SIGNATURES else lambda: None
    keywords = inspect.signature(function).parameters
    for flag, default in FLAGS[command].items():
        found, keyword = today[flag].default, keywords.get(today[flag].dest)
        if found is None or found == argparse.SUPPRESS:
            # A command may leave its default to the Python function of the same name.
            found = keyword.default if keyword and default is not None else None
        assert (found or None) == (default or None), flag  # an empty list, 0 and False say "none"


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[-1])
def test_a_command_takes_the_same_files_and_writes_the_same_result(cli, inputs, released, line):
    """Each line reads what the release wrote, such as a calibration or a table of sources."""
    command, *_, output = words = line.split()
    extras = {flag: Path(words[words.index(flag) + 1]) for flag in {"--lma", "--plot"} & {*words}}
    for path in (Path(output), *extras.values()):
        path.unlink(missing_ok=True)
    is_track = output == "calibration-from-sources.json"
    if command == "calibrate" and not is_track:
        words += [f"--{name.replace('_', '-')}=0" for name in NOTHING_SHARED]
    outcome = cli(*words)
    assert outcome.status == 0, outcome.err
    if command == "calibrate":
        compare = assert_same_within_its_errors if is_track else assert_same_json
        compare(*(json.loads((f / output).read_text()) for f in (inputs, released)))
    else:
        tolerances = SINGLE_PRECISION if command == "correlate" else SAME_INPUT
        assert_same_file(output, released / output, tolerances)
    if lma := extras.get("--lma"):
        assert_same_lma(lma, released / lma, SAME_INPUT)
    if plot := extras.get("--plot"):
        assert "<svg" in plot.read_text("utf-8")


def assert_same_sources(found, released):
    """Every source of the release is there, and has moved by less than its ellipsoid's length."""
    new, old = (pd.read_csv(path) for path in (found, released))
    assert list(new.columns[: old.shape[1]]) == list(old.columns), found
    new = old[["row_1", "row_2"]].merge(new, how="left")
    assert new.status.tolist() == old.status.tolist(), found
    moves = (new.filter(regex="^(east|north|up)_m") - old.filter(regex="^(east|north|up)_m")) ** 2
    assert (moves.sum(axis=1) < old.semi_major_m**2).all(), found
    assert ((new.time_s - old.time_s).abs() < 128 / 250e6).all(), found  # a window


def assert_same_campaign(outcome, released):
    """The folder ``storm`` has every file of the release's, with the same findings and numbers.

    Only the sources differ a little: they now use the pulses' own times, where the release took
    the windows' centres. From the release's directions, ``triangulate`` gives its very sources.
    """
    assert outcome.status == 1, outcome.err  # since one recording is missing and one is damaged
    found, released = Path("storm"), released / "storm"
    assert_same_file(found / "recordings.csv", released / "recordings.csv", SUMMARY)
    new, old = (pd.read_csv(folder / "summary.csv") for folder in (found, released))
    assert list(new.columns[: old.shape[1]]) == list(old.columns)
    names = ["flash", "status", "stations", "folder", "format_version"]
    pd.testing.assert_frame_equal(new[names], old[names])
    assert (new.ok_sources.fillna(0) >= old.ok_sources.fillna(0)).all()
    same = (new.sources == old.sources) & (old.sources > 0)
    for column, step in {"lat_deg": 1e-3, "lon_deg": 1e-3, "alt_m": 100}.items():  # each 100 m
        np.testing.assert_allclose(new[column][same], old[column][same], rtol=0, atol=step)
    for pair in zip(new.reason[old.sources.isna()], old.reason[old.sources.isna()], strict=True):
        assert_same_words(*pair)
    tolerances = {"delays.csv": SINGLE_PRECISION, "directions.csv": DOWNSTREAM}
    for path in files_in(released):
        assert (found / path).is_file(), path
        if path.name in tolerances:
            assert_same_file(found / path, released / path, tolerances[path.name])
        elif path.name == "sources.csv":
            assert_same_sources(found / path, released / path)
    page = (found / "report.html").read_text("utf-8")
    for text in ("late clock", "the run is refuted", "channels look out of order", "missing.npy"):
        assert text in page
    new, old = (json.loads((folder / "campaign.json").read_text()) for folder in (found, released))
    assert new.keys() >= old.keys()
    assert new["format_version"] == old["format_version"]
    jobs = {(job["command"], job["folder"]): job for job in new["jobs"]}
    for job in old["jobs"]:
        assert jobs[job["command"], job["folder"]].keys() >= job.keys()


@pytest.mark.usefixtures("blank_figures")
def test_a_fresh_campaign_gives_the_same_statuses_reasons_and_tables(cli, inputs, released):
    assert_same_campaign(cli(*CAMPAIGN.split()), released)


@pytest.mark.usefixtures("blank_figures")
def test_a_stored_campaign_runs_again_to_the_same_end_and_loses_no_file(cli, inputs, released):
    unpack(STORED / "campaign.tar.xz", inputs)
    notes = Path("storm/flashes/swapped/east/notes.txt")
    notes.write_text("Check the leads.")
    assert_same_campaign(cli(*CAMPAIGN.split()), released)
    assert notes.read_text() == "Check the leads."


@pytest.mark.parametrize("snakefile", RULES)
def test_the_rules_keep_their_names(tmp_path, snakefile):
    outcome = snakemake(tmp_path, "--list-rules", snakefile=ROOT / snakefile)
    assert outcome.status == 0, outcome.err
    listed = {line.split()[0] for line in outcome.out.splitlines() if line.strip()}
    assert set(RULES[snakefile]) <= listed


def test_the_shipped_config_keeps_its_keys_and_defaults():
    shipped = yaml.safe_load((ROOT / "config.yaml").read_text("utf-8"))
    assert {key: shipped[key] for key in DEFAULTS} == DEFAULTS


def test_the_same_config_gives_the_same_paths_and_seeded_numbers(tmp_path, tmp_path_factory):
    stored = unpack(STORED / "run.tar.xz", tmp_path_factory.mktemp("stored"))
    config = DEFAULTS | yaml.safe_load((stored / "config.yaml").read_text())  # so every key is read
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
    (tmp_path / "site.csv").write_bytes((stored / "site.csv").read_bytes())
    plan = snakemake(tmp_path, "generality", "calibration", "stations", "compare", "--dry-run")
    assert plan.status == 0, plan.err
    assert [
        path for path in (STORED / "paths.txt").read_text().split() if path not in plan.out
    ] == []

    # One quick job of each study stands for the rest.
    tables = [f"generality/families/y/{name}.csv" for name in ("antennas", "coverage")]
    tables += ["calibration/batches/1.csv", "stations/directions.csv", "layouts/site/survey.csv"]
    outcome = snakemake(tmp_path, *(f"results/{name}" for name in tables), cores=2)
    assert outcome.status == 0, outcome.err
    for name in tables:
        found, old = (pd.read_csv(folder / "results" / name) for folder in (tmp_path, stored))
        assert_same_table(found, old, name)


def test_a_stored_run_opens_in_a_report_and_is_left_as_it_was(tmp_path):
    stored = unpack(STORED / "run.tar.xz", tmp_path)
    before = {path: path.read_bytes() for path in stored.rglob("*") if path.is_file()}
    outcome = snakemake(stored, "--report", stored / "report.html")
    assert outcome.status == 0, outcome.err
    page = (stored / "report.html").read_text("utf-8")
    verdicts = [f"PASS: all {count} checks" for count in (227, 24, 46)]
    figures = ["generality_sign.png", "calibration_cases.png", "stations_errors.png"]
    for text in (*verdicts, "Ranking of layouts", *figures):
        assert text in page
    assert {path: path.read_bytes() for path in before} == before
