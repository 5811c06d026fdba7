"""Things that are written in two places agree, and the code keeps its shape."""

import re
import tomllib
from dataclasses import fields
from importlib.metadata import distributions

import pytest
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import noncoplanar
from noncoplanar.fitting.fitter import COLUMNS, RANGE_COLUMNS, REJECTED, Status
from noncoplanar.io.results import STAND_IN_M
from noncoplanar.launch.settings import Settings
from noncoplanar.locating.options import LocateOptions
from noncoplanar.options import options_of
from noncoplanar.studies.layouts.tables import Ranked, Swept
from noncoplanar.triangulating.output import NUMBER_FORMATS
from noncoplanar.triangulating.position_fit import SourceStatus
from tests.support import ROOT, STAND_IN, python

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
SQLITE = "sqlite>=3.40"  # which only conda needs
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def text(name):
    return (ROOT / name).read_text("utf-8")


def test_the_conda_environment_agrees_with_pyproject():
    wanted = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["test"]]
    wanted += ["pip", SQLITE, f"python{PROJECT['requires-python']}"]
    *from_conda, last = yaml.safe_load(text("environment.yml"))["dependencies"]
    assert sorted(from_conda + last["pip"]) == sorted(wanted)


def test_the_jobs_conda_environment_has_all_but_what_only_planning_needs():
    jobs = yaml.safe_load(text("workflow/envs/jobs.yaml").replace("-base", ""))
    planning = ("psutil", "pydantic", "pygments", "pyyaml", "snakemake")
    wanted = [need for need in PROJECT["dependencies"] if not need.startswith(planning)]
    wanted = sorted(wanted + PROJECT["optional-dependencies"]["hdf5"])
    assert jobs["dependencies"] == [f"python{PROJECT['requires-python']}", *wanted, SQLITE]
    assert jobs["channels"] == yaml.safe_load(text("environment.yml"))["channels"]
    assert jobs["channels"] == ["conda-forge"]


def test_the_pinned_versions_satisfy_pyproject():
    pins = re.findall(r"^([\w.-]+)==(\S+)", text("requirements.txt"), re.MULTILINE)
    extras = PROJECT["optional-dependencies"]
    for need in map(Requirement, PROJECT["dependencies"] + extras["test"] + extras["lint"]):
        versions = [version for name, version in pins if name == need.name]
        assert versions, need
        assert all(version in need.specifier for version in versions), need


def test_no_lower_bound_is_ruled_out_by_what_our_dependencies_need():
    ours = {need.name: need for need in map(Requirement, PROJECT["dependencies"])}
    installed = {canonicalize_name(d.name): d.requires or [] for d in distributions()}
    todo, seen = list(ours), set(ours)
    while todo:
        for need in map(Requirement, installed[parent := todo.pop()]):
            if need.marker and not need.marker.evaluate({"extra": ""}):
                continue
            if (name := canonicalize_name(need.name)) not in seen:
                seen.add(name)
                todo.append(name)
            if name == "pydantic" or (name in ours and parent == "snakemake"):
                assert next(iter(ours[name].specifier)).version in need.specifier, (parent, need)
    assert "sqlmodel" in seen  # through which Snakemake bounds pydantic


def test_the_citation_has_this_version_and_credits_the_paper():
    citation = yaml.safe_load(text("CITATION.cff"))
    assert citation["version"] == noncoplanar.__version__
    assert citation["references"][0]["authors"][0]["family-names"] == "Shao"


def test_the_stand_in_is_labelled_by_its_files_positions():
    assert list(map(tuple, noncoplanar.read_array(STAND_IN).positions_m.tolist())) == STAND_IN_M


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("python", noncoplanar.__all__),
        ("config", list(Settings.model_fields)),
        ("compare", [field.name for field in fields(Ranked)]),
        ("compare", [field.name for field in fields(Swept) if not field.name.startswith("se_")]),
        ("locate", [*COLUMNS, *RANGE_COLUMNS, REJECTED, *Status.__members__]),
        ("locate", [option.flag for option in options_of(LocateOptions).values()]),
        ("triangulate", [*NUMBER_FORMATS, *SourceStatus.__members__]),
    ],
)
def test_the_docs_show_every_public_name(page, names):
    assert [name for name in names if f"`{name}" not in text(f"docs/{page}.md")] == []


def test_links_in_the_docs_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", text(page)):
            target = page.parent / name if name else page
            assert target.exists(), (page, name)
            if anchor:
                titles = re.findall(r"^#+ (.*)", text(target).lower(), re.MULTILINE)
                slugs = [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]
                assert anchor in slugs, (page, name, anchor)


def test_the_python_in_the_docs_prints_what_it_says():
    code = "\n".join(re.findall(r"```python\n(.*?)```", text("docs/python.md"), re.DOTALL))
    outcome = python("-c", code, cwd=ROOT)
    assert outcome.status == 0, outcome.err
    assert outcome.out.splitlines() == re.findall(r"^print\(.*\)  # (.*)", code, re.MULTILINE) != []
