import pytest
from hypothesis import settings

from noncoplanar.cli import main
from tests.support import Outcome, instrument

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def stand_in():
    return instrument("stand-in-y")


@pytest.fixture
def cli(capfd, caplog, monkeypatch, tmp_path):
    """Runs the command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("signal.signal", lambda *_: None)

    def run(*words):
        caplog.clear()
        status = main(list(map(str, words)))
        out, err = capfd.readouterr()
        return Outcome(status, out, "\n".join([*caplog.messages, err]))

    return run
