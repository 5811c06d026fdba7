"""The source keeps its shape: imports point down, and the uses keep to themselves."""

import ast

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "src" / "noncoplanar"
USES = {"paper", "layouts", "observing", "waveforms"}
CORE = {"errors", "model", "estimators", "simulation", "files", "plots"}
MAY_IMPORT = {
    "errors": set(),
    "model": {"errors"},
    "estimators": {"errors", "model"},
    "simulation": {"errors", "model", "estimators"},
    "files": {"errors", "model", "simulation"},
    "plots": {"errors", "model", "files"},
    **dict.fromkeys(USES, CORE),
    "launch": CORE | USES,
    **dict.fromkeys(("cli", "__init__", "__main__"), CORE | USES | {"launch", "cli"}),
}
PUBLIC = {"noncoplanar.observing.frames"}  # locate, as any user calls it
MODULES = sorted(PACKAGE.rglob("*.py"))


def imported(path):
    """The modules that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or "")


def part(path):
    return path.relative_to(PACKAGE).parts[0].removesuffix(".py")


def test_imports_point_down_and_no_use_imports_anothers_insides():
    for path in MODULES:
        inside = {name for name in imported(path) if name.startswith("noncoplanar.")}
        found = {name.split(".")[1] for name in inside - (PUBLIC if part(path) in USES else set())}
        assert found <= MAY_IMPORT[part(path)] | {part(path)}, path


def test_modules_import_each_other_only_in_the_form_that_a_recipes_digest_follows():
    for path in MODULES:
        for name in imported(path):
            assert not name.startswith("."), path
            if name.startswith("noncoplanar") and path.name != "cli.py":
                assert (PACKAGE.parent / f"{name.replace('.', '/')}.py").is_file(), path


@pytest.mark.parametrize("folder", ["model", "estimators", "simulation"])
def test_the_numerical_core_touches_no_files_and_draws_nothing(folder):
    for path in (PACKAGE / folder).glob("*.py"):
        found = {name.split(".")[0] for name in imported(path)}
        assert not found & {"pandas", "matplotlib", "pathlib", "os", "snakemake"}, path


def test_a_studys_figures_know_its_tables_and_none_of_its_computing():
    for path in PACKAGE.glob("*/figures/*.py"):
        own = {
            n.split(".")[2] for n in imported(path) if n.startswith(f"noncoplanar.{part(path)}.")
        }
        assert own <= {"figures", "tables", "source"}, path
