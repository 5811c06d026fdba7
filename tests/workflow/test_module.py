"""As a part of someone else's workflow."""

import pandas as pd
import pytest

from tests.support import ROOT, snakemake

PARENT = """
report: "front.rst"

rule mine:
    input: "paper/results/simulation.csv"
    output: report("mine.txt")
    shell: "echo done > {output}"

module paper:
    snakefile: %r
    config: {"trials": config["count"]}
    prefix: "paper"

use rule * from paper as paper_*
"""


def test_the_parent_keeps_its_config_default_rule_and_report_and_gets_current_results(tmp_path):
    (tmp_path / "config.yaml").write_text("the_users_own_key: 1\n")
    (tmp_path / "front.rst").write_text("The parent's own page.\n")
    (tmp_path / "Snakefile").write_text(PARENT % str(ROOT / "Snakefile"))

    def run(count, *words):
        options = ("--rerun-triggers", "mtime", *words, "--config", f"count={count}")
        outcome = snakemake(tmp_path, *options, snakefile=tmp_path / "Snakefile")
        assert outcome.status == 0, outcome.err
        return outcome

    for count in (500, 300):
        run(count)
        assert set(pd.read_csv(tmp_path / "paper/results/simulation.csv").trials) == {count}
    assert "Nothing to be done" in run(300).err
    assert (tmp_path / "mine.txt").exists()
    assert not (tmp_path / "paper/figures").exists()
    run(300, "--report", tmp_path / "report.html")
    assert "own page" in (tmp_path / "report.html").read_text("utf-8")


def test_a_parent_with_no_rule_of_its_own_gets_the_reproduction(tmp_path):
    text = f"module paper:\n    snakefile: {str(ROOT / 'Snakefile')!r}\n\nuse rule * from paper\n"
    (tmp_path / "Snakefile").write_text(text)
    outcome = snakemake(tmp_path, "--dry-run", snakefile=tmp_path / "Snakefile")
    assert "rule gate_verdict:" in outcome.out
    assert "rule compare:" not in outcome.out


@pytest.mark.parametrize("taken", ["read_array from paper as mine", "read_array, all from paper"])
def test_a_parent_can_take_only_some_rules(tmp_path, taken):
    text = f"module paper:\n    snakefile: {str(ROOT / 'Snakefile')!r}\n\nuse rule {taken}\n"
    (tmp_path / "Snakefile").write_text(text)
    outcome = snakemake(tmp_path, "results/array.csv", snakefile=tmp_path / "Snakefile")
    assert outcome.status == 0, outcome.err
    assert pd.read_csv(tmp_path / "results/array.csv").north_m[1] == 58
