"""The source keeps its shape: imports point down, and the uses keep to themselves.

Each test finds its files through ``modules``, which fails if a renamed folder leaves it none.
"""

import ast

import pytest

from tests.support import ROOT

PACKAGE = ROOT / "src" / "noncoplanar"


def modules(pattern):
    found = sorted(PACKAGE.glob(pattern))
    assert found, f"no source file matches {pattern}"
    return found


COMMANDS = {"calibrating", "correlating", "designing", "locating", "triangulating"}
STUDIES = {f"studies.{path.parent.name}" for path in modules("studies/*/__init__.py")}
SHARED_BY_STUDIES = {f"studies.{path.stem}" for path in modules("studies/*.py")}
NUMERICAL = ["model", "estimators", "fitting", "performance", "simulation"]
WORDS = {"errors", "wording", "findings", "options"}
CORE = {*WORDS, *NUMERICAL, "io", "plots"}
BELOW_LAUNCH = CORE | COMMANDS | STUDIES | SHARED_BY_STUDIES
MAY_IMPORT = {
    **dict.fromkeys(WORDS, frozenset({"errors", "wording"})),
    "model": {"errors"},
    "estimators": {"errors", "model"},
    **dict.fromkeys(NUMERICAL[2:], WORDS | {"model", "estimators"}),
    "performance": WORDS | {"model", "estimators", "fitting"},
    "io": WORDS | {"model", "fitting", "simulation"},
    "plots": WORDS | {"model", "io"},
    **dict.fromkeys(COMMANDS, CORE),
    **dict.fromkeys(STUDIES | SHARED_BY_STUDIES, CORE | SHARED_BY_STUDIES),
    "launch": BELOW_LAUNCH,
    "campaign": CORE | COMMANDS | {"launch"},
    **dict.fromkeys(("cli", "__init__", "__main__"), BELOW_LAUNCH | {"launch", "campaign", "cli"}),
}
# A study calls a command as any user does. It may also ask what the correlator's settings imply.
OPEN_TO_STUDIES = {f"{command}.pipeline" for command in COMMANDS} | {"correlating.parameters"}


def imported(path):
    """The modules that a file imports, at its top or inside a function."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (name.name for name in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield "." * node.level + (node.module or "")


def part(module):
    """The top folder of a module such as ``io.output``. Each study is a part of its own."""
    names = module.split(".")
    return ".".join(names[:2]) if names[0] == "studies" else names[0]


def module_name(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def ours(path):
    return {n.removeprefix("noncoplanar.") for n in imported(path) if n.startswith("noncoplanar.")}


def test_imports_point_down_and_no_command_or_study_imports_anothers_insides():
    owners = set()
    for path in modules("**/*.py"):
        owners.add(own := part(module_name(path)))
        found = ours(path) - OPEN_TO_STUDIES if own in STUDIES else ours(path)
        if own == "designing":  # which shares the comparison's settings
            found -= {"launch.settings", "studies.settings"}
        assert set(map(part, found)) <= MAY_IMPORT[own] | {own}, path
    assert owners == set(MAY_IMPORT)


def test_modules_import_each_other_only_in_the_form_that_a_recipes_digest_follows():
    for path in modules("**/*.py"):
        for name in imported(path):
            assert not name.startswith("."), path
            if name.startswith("noncoplanar") and path.name != "cli.py":
                assert (PACKAGE.parent / f"{name.replace('.', '/')}.py").is_file(), path


@pytest.mark.parametrize("folder", NUMERICAL)
def test_the_numerical_core_touches_no_files_and_draws_nothing(folder):
    for path in modules(f"{folder}/**/*.py"):
        found = {name.split(".")[0] for name in imported(path)}
        assert not found & {"pandas", "matplotlib", "pathlib", "os", "snakemake"}, path


def test_the_independent_implementation_shares_no_code_with_what_it_judges():
    (equations,) = modules("studies/paper/equations.py")
    (independent,) = modules("studies/paper/independent.py")
    assert [name for name in imported(equations) if name.startswith("noncoplanar")] == []
    found = {name for name in imported(independent) if name.startswith("noncoplanar")}
    assert found == {"noncoplanar.studies.paper.equations"}


def test_a_studys_figures_know_its_tables_and_none_of_its_computing():
    for path in modules("studies/*/*figures.py"):
        own = {name.split(".")[2] for name in ours(path) if part(name) in STUDIES}
        assert own <= {"figures", "tables"}, path


@pytest.mark.parametrize("study", sorted(STUDIES))
def test_every_study_has_the_same_modules(study):
    names = {path.stem for path in modules(f"{study.replace('.', '/')}/*.py")}
    checks = "ranking" if study == "studies.layouts" else "checks"
    assert names >= {"simulate", checks, "tables", "figures"}
