"""Every command ends promptly on a signal, and leaves no unfinished file and no process."""

import os
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from signal import SIG_DFL, SIG_IGN, SIGHUP, SIGINT, SIGKILL, SIGTERM, signal

import numpy as np
import psutil
import pytest

from noncoplanar.launch.console import stop
from tests.support import STAND_IN

RECEIVER = ["--sample-rate-hz", "250e6", "--band-hz", "30e6", "80e6", "--window", "4096"]
SLOW = [*RECEIVER, "--hop", "1"]  # with which the recording below takes many minutes
PATIENCE_S = 14  # less than TIDYING_LIMIT_S, at which even a process that hangs would end

AWKWARD = """
import os, pathlib, signal, threading, time
from noncoplanar.errors import exit_on_signals

class Finaliser:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)  # Python drops the exception that this raises

with exit_on_signals():
    threading.Thread(target=threading.Event().wait).start()
    try:
        signal.raise_signal(signal.SIGHUP)
        Finaliser()
        while True:
            time.sleep(0.01)
    finally:
        signal.raise_signal(signal.SIGINT)
        pathlib.Path("tidied").touch()
"""


@contextmanager
def running(folder, *words, ignored=()):
    """Start Python in a session of its own, with its temporary files in ``folder / "tmp"``."""

    def set_signals():
        for number in (SIGINT, SIGHUP):
            signal(number, SIG_IGN if number in ignored else SIG_DFL)

    (folder / "tmp").mkdir()
    with subprocess.Popen(
        [sys.executable, *map(str, words)],
        cwd=folder,
        env=os.environ | {"TMPDIR": str(folder / "tmp")},
        stderr=subprocess.PIPE,
        start_new_session=True,
        preexec_fn=set_signals,
    ) as run:
        try:
            yield run
        finally:
            with suppress(ProcessLookupError):
                os.killpg(run.pid, SIGKILL)


def assert_stops(run, folder, number, whole_group, once_there_is):
    """Send a signal as soon as a file of this pattern exists, and check what is left."""
    while not any(folder.glob(once_there_is)):
        assert run.poll() is None, run.stderr.read()
        time.sleep(0.02)
    family = psutil.Process(run.pid).children(recursive=True)
    (os.killpg if whole_group else os.kill)(run.pid, number)
    assert run.wait(PATIENCE_S) == 128 + number
    assert [p for p in family if p.is_running() and p.status() != psutil.STATUS_ZOMBIE] == []
    assert b"Traceback" not in run.stderr.read()
    assert [*folder.rglob("*.partial"), *(folder / "tmp").iterdir()] == []


@pytest.fixture
def recording(tmp_path):
    """The same noise on every channel, so that each window has a signal to measure."""
    noise = np.random.default_rng(0).normal(0, 20, (5, 2**19))
    np.save(tmp_path / "a.npy", (noise[:4] + 3 * noise[4]).astype(np.int16))


def test_no_thread_finaliser_or_further_signal_upsets_a_stop_and_nohup_holds(tmp_path):
    with running(tmp_path, "-c", AWKWARD, ignored=[SIGHUP]) as run:
        assert run.wait(PATIENCE_S) == 128 + SIGTERM
    assert (tmp_path / "tidied").exists()


@pytest.mark.parametrize("number", [SIGINT, SIGTERM, SIGHUP])
def test_a_tool_stops(tmp_path, recording, number):
    words = ["correlate", STAND_IN, "a.npy", *SLOW, "-o", "delays.csv"]
    with running(tmp_path, "-m", "noncoplanar", *words) as run:
        assert_stops(run, tmp_path, number, False, ".*.partial")
    assert not (tmp_path / "delays.csv").exists()


def test_a_campaign_in_the_background_stops_its_jobs(tmp_path, recording):
    (tmp_path / "sheet.csv").write_text(f"flash,station,array,recording\nf,s,{STAND_IN},a.npy\n")
    words = ["campaign", "sheet.csv", "--out", "out", *SLOW]
    with running(tmp_path, "-m", "noncoplanar", *words, ignored=[SIGINT, SIGHUP]) as run:
        assert_stops(run, tmp_path, SIGTERM, False, "out/flashes/f/s/.*.partial")


def test_a_study_stops_when_its_terminal_closes(tmp_path):
    words = ["reproduce", "--out", "out", "--cores", 2, "--config", "trials=1e7"]
    with running(tmp_path, "-m", "noncoplanar", *words) as run:
        assert_stops(run, tmp_path, SIGHUP, True, "out/results/array.csv")


def test_a_snakemake_that_will_not_stop_is_killed():
    code = "import signal as s; s.pthread_sigmask(s.SIG_BLOCK, s.Signals); print(); s.pause()"
    with subprocess.Popen([sys.executable, "-uc", code], stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        stop(run, patience_s=0.2)
    assert run.returncode == -SIGKILL
