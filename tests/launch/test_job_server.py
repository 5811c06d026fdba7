"""A job that the server forks behaves as one that runs by itself."""

import fcntl
import json
import os
import signal
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import pytest

from noncoplanar.launch import start_job
from noncoplanar.launch.job_server import start_server
from noncoplanar.launch.recipes import Recipe, software_of
from noncoplanar.launch.versions import installed_versions

STEPS = """
import os, signal, sys
from pathlib import Path
from noncoplanar import AntennaArray, InputError
from noncoplanar.errors import error_context

def write(out: Path):
    out.write_text("done"); print("said"); print("warned", file=sys.stderr); return "unused"
def refuse(out: Path): raise InputError("bad input")
def blunder(out: Path):
    with error_context('a place'): AntennaArray([[0, 0, 0]])
def crash(out: Path): 1 / 0
def die(out: Path): os.kill(os.getpid(), signal.SIGKILL)
def wait(out: Path): print("waiting", flush=True); signal.pause()
"""
OWN_FAULT = "noncoplanar: this is a fault of noncoplanar, not of your input"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """The environment variables of a job whose run has a server."""
    folder = tmp_path_factory.mktemp("steps")
    (folder / "steps.py").write_text(STEPS)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(folder), prepend=os.pathsep)
        return os.environ | {start_job.SERVER_VARIABLE: start_server()}


def start(folder, function, environment):
    recipe = Recipe("steps", function, {}, software_of("steps", installed_versions()))
    job = {"name": function, "recipe": asdict(recipe), "results": str(folder), "outcome_files": []}
    (folder / "job").mkdir()
    (folder / "job/recipe.json").write_text(json.dumps(job))
    files = json.dumps([{"recipe": f"{folder}/job/recipe.json"}, {"out": f"{folder}/out"}])
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen(
        [sys.executable, "-P", start_job.__file__, files], env=environment, **pipes
    )


@pytest.mark.parametrize("address", [{}, {start_job.SERVER_VARIABLE: ""}], ids=["forked", "alone"])
@pytest.mark.parametrize(
    ("function", "status", "out", "err"),
    [
        ("write", 0, "said\n", "warned\n"),
        ("refuse", 1, "", "noncoplanar: error: bad input\n"),
        ("crash", 1, "", f"{OWN_FAULT}: ZeroDivisionError: division by zero\n"),
        (
            "blunder",
            1,
            "",
            f"{OWN_FAULT}: InputError: a place: an array needs 3 to 1024 antennas, not 1\n",
        ),
    ],
)
def test_a_job_gives_its_status_and_messages(tmp_path, server, address, function, status, out, err):
    job = start(tmp_path, function, server | address)
    printed, warned = job.communicate()
    assert (job.returncode, printed, warned.splitlines(True)[-1]) == (status, out, err)
    assert (tmp_path / "out").exists() == (status == 0)


def test_a_killed_job_fails(tmp_path, server):
    job = start(tmp_path, "die", server)
    assert "the job was killed" in job.communicate()[1]
    assert job.returncode == 1


def test_a_cancelled_job_ends(tmp_path, server):
    with start(tmp_path, "wait", server) as job, (tmp_path / "jobs.lock").open("a") as lock:
        assert job.stdout.readline() == "waiting\n"
        with pytest.raises(BlockingIOError):
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        job.send_signal(signal.SIGKILL)
        fcntl.flock(lock, fcntl.LOCK_EX)  # which waits for the forked process to end


def test_only_this_user_can_reach_the_server(server):
    assert Path(server[start_job.SERVER_VARIABLE]).parent.stat().st_mode & 0o077 == 0


def test_a_run_does_without_a_server_if_its_socket_cannot_be_made(tmp_path, monkeypatch):
    (deep := tmp_path / ("x" * 120)).mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(deep))
    assert start_server() == ""
    assert list(deep.iterdir()) == []
