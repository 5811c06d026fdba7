"""Things that are written in two places agree, and the code keeps its shape."""

import ast
import re
import tomllib

import pytest
import yaml
from packaging.requirements import Requirement

import noncoplanar
from noncoplanar.figures.labels import STAND_IN_M
from noncoplanar.launch.settings import Settings
from noncoplanar.observing.located import COLUMNS, Status
from tests.support import ROOT, STAND_IN, python

PACKAGE = ROOT / "src" / "noncoplanar"
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def text(name):
    return (ROOT / name).read_text("utf-8")


def imports(path):
    return [
        n for n in ast.walk(ast.parse(text(path))) if isinstance(n, ast.Import | ast.ImportFrom)
    ]


def test_the_conda_environment_agrees_with_pyproject():
    wanted = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["test"]]
    wanted += ["pip", f"python{PROJECT['requires-python']}"]
    assert sorted(yaml.safe_load(text("environment.yml"))["dependencies"]) == sorted(wanted)


def test_the_pinned_versions_satisfy_pyproject():
    pins = re.findall(r"^([\w.-]+)==(\S+)", text("requirements.txt"), re.MULTILINE)
    extras = PROJECT["optional-dependencies"]
    for need in map(Requirement, PROJECT["dependencies"] + extras["test"] + extras["lint"]):
        versions = [version for name, version in pins if name == need.name]
        assert versions, need
        assert all(version in need.specifier for version in versions), need


def test_the_citation_has_this_version_and_credits_the_paper():
    citation = yaml.safe_load(text("CITATION.cff"))
    assert citation["version"] == noncoplanar.__version__
    assert citation["references"][0]["authors"][0]["family-names"] == "Shao"


def test_the_stand_in_is_labelled_by_its_files_positions():
    assert list(map(tuple, noncoplanar.read_array(STAND_IN).positions_m.tolist())) == STAND_IN_M


def test_modules_import_each_other_only_in_the_form_that_reruns_can_follow():
    for path in PACKAGE.rglob("*.py"):
        for node in imports(path):
            if isinstance(node, ast.Import):
                assert not any(name.name.startswith("noncoplanar") for name in node.names), path
            elif node.level or (node.module.startswith("noncoplanar") and path.name != "cli.py"):
                assert (PACKAGE.parent / f"{node.module.replace('.', '/')}.py").is_file(), path


@pytest.mark.parametrize(
    ("layer", "below"),
    [
        ("model", set()),
        ("estimators", {"model"}),
        ("studies", {"model", "estimators"}),
        ("observing", {"model", "estimators"}),
    ],
)
def test_the_core_imports_only_downward_and_touches_no_files(layer, below):
    for path in (PACKAGE / layer).glob("*.py"):
        assert set(re.findall(r"from noncoplanar\.(\w+)", text(path))) <= {layer, "errors", *below}
        assert not re.search(r"(import|from) (pandas|matplotlib|pathlib)", text(path))


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("python", noncoplanar.__all__),
        ("config", list(Settings.model_fields)),
        ("locate", [*COLUMNS, *Status.__members__]),
    ],
)
def test_the_docs_show_every_public_name(page, names):
    assert [name for name in names if f"`{name}" not in text(f"docs/{page}.md")] == []


def test_links_in_the_docs_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:)([^)#]+)", text(page)):
            assert (page.parent / target).exists(), (page, target)


def test_the_python_in_the_docs_prints_what_it_says():
    code = "\n".join(re.findall(r"```python\n(.*?)```", text("docs/python.md"), re.DOTALL))
    outcome = python("-c", code, cwd=ROOT)
    assert outcome.status == 0, outcome.err
    assert outcome.out.splitlines() == re.findall(r"^print\(.*\)  # (.*)", code, re.MULTILINE) != []
