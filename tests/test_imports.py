"""The source keeps its shape: imports point down, and the uses keep to themselves."""

import ast

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "src" / "noncoplanar"
COMMANDS = {"calibrating", "correlating", "designing", "locating", "triangulating"}
STUDIES = {f"studies.{path.parent.name}" for path in PACKAGE.glob("studies/*/__init__.py")}
SHARED_BY_STUDIES = {f"studies.{path.stem}" for path in PACKAGE.glob("studies/[a-z]*.py")}
NUMERICAL = ["model", "estimators", "fitting", "performance", "simulation"]
CORE = {"errors", "wording", "options", "findings", *NUMERICAL, "io", "plots"}
MAY_IMPORT = {
    **dict.fromkeys(
        ("errors", "wording", "options", "findings", "arguments"), frozenset({"errors", "wording"})
    ),
    "model": {"errors"},
    "estimators": {"errors", "model"},
    **dict.fromkeys(
        NUMERICAL[2:],
        frozenset({"errors", "wording", "findings", "options", "model", "estimators"}),
    ),
    "io": {"errors", "wording", "findings", "options", "model", "fitting", "simulation"},
    "plots": {"errors", "wording", "model", "io"},
    **dict.fromkeys([*COMMANDS, "studies.__init__"], CORE),
    **dict.fromkeys(SHARED_BY_STUDIES, CORE | SHARED_BY_STUDIES),
    **dict.fromkeys(STUDIES, CORE | SHARED_BY_STUDIES),
    "launch": CORE | COMMANDS | STUDIES | SHARED_BY_STUDIES,
    "campaign": CORE | COMMANDS | {"launch", "arguments"},
    **dict.fromkeys(
        ("cli", "__init__", "__main__"),
        CORE | COMMANDS | {"launch", "campaign", "cli", "arguments"},
    ),
}
# A study calls a command as any user does. It may also ask what the correlator's settings imply.
OPEN_TO_STUDIES = {f"{command}.{name}" for command in COMMANDS for name in ("api", "pipeline")} | {
    "correlating.parameters",
    "correlating.options",
}
MODULES = sorted(PACKAGE.rglob("*.py"))


def imported(path):
    """The modules that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or "")


def part(module):
    """The top folder of a module such as ``io.output``. Each study is a part of its own."""
    return ".".join(module.split(".")[: 1 + module.startswith("studies.")])


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def ours(path):
    return {n.removeprefix("noncoplanar.") for n in imported(path) if n.startswith("noncoplanar.")}


def test_imports_point_down_and_no_command_or_study_imports_anothers_insides():
    for path in MODULES:
        own = part(module_name(path))
        found = set(map(part, ours(path) - (OPEN_TO_STUDIES if own in STUDIES else set())))
        assert found <= MAY_IMPORT[own] | {own}, path


def test_modules_import_each_other_only_in_the_form_that_a_recipes_digest_follows():
    for path in MODULES:
        for name in imported(path):
            assert not name.startswith("."), path
            if name.startswith("noncoplanar") and path.name != "cli.py":
                assert (PACKAGE.parent / f"{name.replace('.', '/')}.py").is_file(), path


@pytest.mark.parametrize("folder", NUMERICAL)
def test_the_numerical_core_touches_no_files_and_draws_nothing(folder):
    for path in (PACKAGE / folder).glob("*.py"):
        found = {name.split(".")[0] for name in imported(path)}
        assert not found & {"pandas", "matplotlib", "pathlib", "os", "snakemake"}, path


def test_a_studys_figures_know_its_tables_and_none_of_its_computing():
    figures = list(PACKAGE.glob("studies/*/*figures.py"))
    assert figures
    for path in figures:
        own = {
            name.split(".")[2]
            for name in ours(path) - SHARED_BY_STUDIES
            if name.startswith("studies.")
        }
        assert own <= {"figures", "tables"}, path
