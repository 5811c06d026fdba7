"""A receipt vouches for a job's files, in each format that a release has written."""

import hashlib
import json
from dataclasses import asdict

import pytest

from noncoplanar.launch.job import run_job
from noncoplanar.launch.receipts import Receipts
from noncoplanar.launch.recipes import Recipe, software_of
from noncoplanar.launch.versions import installed_versions


@pytest.fixture
def files(tmp_path):
    """A job's input and its output."""
    for name in ("in", "out"):
        (tmp_path / name).write_text(name)
    return tmp_path / "in", tmp_path / "out"


@pytest.mark.parametrize(
    ("version", "is_read"),
    [({}, True), ({"format_version": 2}, True), ({"format_version": 3}, False)],
)
def test_an_earlier_studys_receipt_is_read_and_a_later_format_is_not(
    tmp_path, files, version, is_read
):
    read, made = ({path.name: hashlib.sha256(path.read_bytes()).hexdigest()} for path in files)
    (tmp_path / "receipts").mkdir()
    receipt = version | {"recipe": "r", "inputs": read, "outputs": made}
    (tmp_path / "receipts/job.json").write_text(json.dumps(receipt))
    assert Receipts(tmp_path).is_current("job", "r") == is_read
    assert Receipts(tmp_path).was_made_from(files[1], files[:1]) == is_read
    assert Receipts(tmp_path).may_depend_on(files[1], [tmp_path / "other"]) != is_read
    files[0].write_text("changed")
    assert Receipts(tmp_path).first_changed_file(files[1:]) == (files[0] if is_read else None)


@pytest.mark.parametrize("done", [False, True])
def test_only_a_finished_jobs_receipt_vouches_for_its_files(tmp_path, files, done):
    Receipts(tmp_path, stamped=True).write("job", "r", files[:1], files[1:], done)
    receipts = Receipts(tmp_path)
    assert receipts.is_finished("job") == receipts.is_current("job", "r") == done
    assert bool(receipts.vouching_for("job", "r", files, renew=False)) == done
    assert not receipts.vouching_for("job", "another recipe", files, renew=False)


def test_an_input_that_changes_while_its_job_runs_is_noticed(tmp_path, files):
    receipts = Receipts(tmp_path, stamped=True)
    receipts.write("job", "r", files[:1], files[1:], done=False)
    files[0].write_text("changed")
    receipts.write("job", "r", files[:1], files[1:], done=True)
    assert not Receipts(tmp_path).is_current("job", "r")
    assert not Receipts(tmp_path).vouching_for("job", "r", files, renew=False)


def test_a_job_leaves_alone_the_outcome_that_another_job_is_writing(tmp_path, files, monkeypatch):
    read, verdict = files
    Receipts(tmp_path).write("verdict", "r", [read], [verdict], done=True)
    summary, may_depend_on = tmp_path / "summary", Receipts.may_depend_on

    def while_another_job_starts(self, *arguments):
        answer = may_depend_on(self, *arguments)
        Receipts(tmp_path).write("summary", "r", [verdict], [summary], done=False)
        summary.touch()
        return answer

    monkeypatch.setattr(Receipts, "may_depend_on", while_another_job_starts)
    module = "noncoplanar.io.output"
    recipe = Recipe(module, "write_text", {}, software_of(module, installed_versions()))
    job = {"name": "record", "results": str(tmp_path), "outcome_files": ["out", "summary"]}
    job["recipe"] = asdict(recipe) | {"arguments": {"text": "a record"}}
    (path := tmp_path / "receipts/recipe").write_text(json.dumps(job))
    run_job(json.dumps([{"recipe": str(path)}, {"path": str(tmp_path / "record")}]))
    assert (tmp_path / "record").read_text() == "a record"
    assert verdict.exists()
    assert summary.exists()
