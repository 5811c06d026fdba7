import gc
import json
import os
import shutil
from dataclasses import astuple

import pytest
from hypothesis import settings

from noncoplanar.cli import main
from tests import forked
from tests.support import ROOT, Outcome, instrument, python

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
os.environ.pop("GITHUB_STEP_SUMMARY", None)  # to which every run in a test would add its verdict
gc.set_threshold(forked.NEW_OBJECTS_PER_COLLECTION)


def pytest_collection_finish():
    gc.freeze()  # so that no test spends time collecting among the libraries' objects


@pytest.fixture
def blank_figures(monkeypatch):
    """For a test that looks at no picture: see ``forked.leave_figures_blank``."""
    monkeypatch.setenv(forked.BLANK_VARIABLE, "1")
    forked.leave_figures_blank(monkeypatch.setattr)


@pytest.fixture
def stand_in():
    return instrument("stand-in-y")


@pytest.fixture
def cli(capfd, caplog, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder. Snakemake is forked."""
    monkeypatch.setattr("subprocess.Popen", forked.Popen)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*words):
        caplog.clear()
        status = main(list(map(str, words)))
        out, err = capfd.readouterr()
        return Outcome(status, out, "\n".join([*caplog.messages, err]))

    return run


@pytest.fixture(scope="session")
def shared_run(tmp_path_factory):
    """``shared_run(name, run)`` gives a folder and the outcome of ``run(folder)``, if it passes.

    Of all test processes, only the first that asks for this name runs it. No test may change it.
    """
    import fcntl  # which Windows lacks

    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared

    def once(name, run):
        folder, saved = shared / name, shared / f"{name}.json"
        with (shared / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if not saved.exists():
                folder.mkdir(exist_ok=True)
                saved.write_text(json.dumps(astuple(run(folder))))
        outcome = Outcome(*json.loads(saved.read_text()))
        assert outcome.status == 0, outcome.out + outcome.err
        return folder, outcome

    return once


@pytest.fixture(scope="session")
def default_run(shared_run):
    """The folder and outcome of plain ``snakemake --cores 8``, in a fresh interpreter."""

    def run(folder):
        return python("-m", "snakemake", "--cores", 8, "--directory", folder, cwd=ROOT)

    return shared_run("default run", run)


@pytest.fixture
def finished(default_run, tmp_path):
    """A copy of the default run, which a test may change."""
    return shutil.copytree(default_run[0], tmp_path / "run")


@pytest.fixture
def copy(default_run, tmp_path):
    """The default run without ``.snakemake``, so that Snakemake itself knows nothing of it."""
    for name in ("results", "figures"):
        shutil.copytree(default_run[0] / name, tmp_path / "copy" / name)
    return tmp_path / "copy"
