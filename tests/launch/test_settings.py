"""Everything that must be refused before a job starts."""

from pathlib import Path

import pytest

from noncoplanar.launch.settings import Settings, load_settings, read_config
from tests.support import ROOT, STAND_IN, ring, write_array


def test_the_shipped_config_lists_every_setting_at_its_default():
    assert load_settings([ROOT / "config.yaml"], {}) == Settings()
    assert set(read_config(ROOT / "config.yaml")[0]) == set(Settings.model_fields)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_config_is_read_as_people_write_and_save_it(tmp_path, encoding):
    path = tmp_path / "config.yaml"
    text = "array: süd.csv\ntrials:\xa01e6\nsigma_antenna_ns: [1e-1, 0, 0, 2]\n"
    path.write_text(text, encoding, newline="\r\n")
    found = load_settings([ROOT / "config.yaml", path], {"seed": "7"})
    assert found == Settings(array="süd.csv", trials=10**6, sigma_antenna_ns=[0.1, 0, 0, 2], seed=7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\ntrails: 100", "c.yaml: line 2: unknown setting 'trails'; did you mean 'trials'"),
        ("sigma_baseline_ns: -0.4", "line 1: sigma_baseline_ns should be greater than or equal"),
        ("confidence: 90", "confidence should be less than 1"),
        ("trials: 100.5", "trials should be a valid integer"),
        ("alpha: 0,4", "alpha should be a number, with a decimal point"),
        ("alpha: nan", "alpha should be a finite number"),
        ("seed: 1\nseed: 2", "line 2: seed is set twice"),
        ("seed: [1", "not valid YAML"),
        ("seed:\n  value: 1", "seed must be a value or a plain list"),
        ("trials: 1e11", "raise trials_per_job"),
        ("alpha: 0.8\nbeta: 0.8", "alpha² + beta² is 1.28"),
        ("alpha: 0\nbeta: 0", "zenith, where φ is undefined"),
        ("alpha: 0.6\nbeta: 0.8", "on the horizon"),
        ("sigma_baseline_ns: 0", "has no noise"),
        ("sigma_antenna_ns: [1, 2]", "one per antenna (4), not 2"),
        ("array: absent.csv", "absent.csv: cannot be read"),
        ("array: line.csv", "line.csv: the antennas are collinear"),
        ("array: twins.csv", "twins.csv: antennas 'A0' and 'A3' are coincident"),
        ("array: large.csv", "532,668,480 pairs"),
    ],
)
def test_a_bad_setting_is_explained_before_anything_is_written(cli, text, message):
    write_array("line.csv", [(0, 0, 0), (1, 1, 0), (5, 5, 0)])
    write_array("twins.csv", [(0, 0, 0), (9, 0, 0), (0, 9, 0), (0, 0, 0)])
    write_array("large.csv", ring(256))
    Path("c.yaml").write_text(text)
    outcome = cli("reproduce", "--out", "run", "--configfile", "c.yaml")
    assert outcome.status == 2
    assert message in outcome.err
    assert not Path("run").exists()


def test_two_layouts_cannot_share_a_name(cli):
    twin = write_array("stand-in-y.csv", ring(4))
    assert "has the same name" in cli("compare", twin, STAND_IN, "--out", "run").err
