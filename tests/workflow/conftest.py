import pytest

from tests.support import snakemake


@pytest.fixture(scope="session")
def default_run(tmp_path_factory):
    """The default reproduction, in a folder with a space in its name."""
    folder = tmp_path_factory.mktemp("default run")
    outcome = snakemake(folder)
    assert outcome.status == 0, outcome.err
    return folder, outcome
