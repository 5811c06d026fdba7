"""The parts of Snakemake that launch/snakemake_internals.py relies on are still there.

If a test here fails after an upgrade of Snakemake, that one file is the place to mend.
"""

import inspect
import json
import re

import pytest

from noncoplanar.launch.snakemake_internals import ROUTINE_EVENTS, only_prints
from tests.support import ROOT, snakemake

WORKFLOW_PARTS = """
    config config_settings.config is_main_process execution_settings dryrun local_exec rules
    deployment_settings.deployment_method deployment_settings.conda_cleanup_pkgs
    output_settings.verbose output_settings.printshellcmds basedir current_basedir
    modifier.rule_whitelist modifier.allow_rule_overwrite modifier.globals
    modifier.path_modifier.replace_prefix
""".split()  # noqa: SIM905
RULE_PARTS = ["params.items", "module_globals", "input.get", "input_modifier", "set_input"]
RULE_PARTS += ["_params", "set_params", "ruleinfo.input.paths", "ruleinfo.input.kwpaths"]
PROBE = """
import json, logging, operator

rule probe:
    input: "Snakefile"
    params: function="none"
    shell: "exit 1"

def lacking(thing, names):
    for name in names:
        try:
            operator.attrgetter(name)(thing)
        except AttributeError:
            yield name

def note(record):
    print(json.dumps({"event": str(getattr(record, "event", "")), "fields": list(vars(record))}))
    return True

print(json.dumps([*lacking(workflow, %r), *lacking(next(iter(workflow.rules)), %r)]))
for handler in logging.getLogger("snakemake.logging").handlers:
    if handler.name == "DefaultStreamHandler":
        handler.addFilter(note)

rule sound:
    shell: "true"
"""


def test_a_snakefile_has_the_attributes_and_messages_that_we_use(tmp_path):
    (tmp_path / "Snakefile").write_text(PROBE % (WORKFLOW_PARTS, RULE_PARTS))
    words = ("probe", "sound", "--keep-going")
    outcome = snakemake(tmp_path, *words, snakefile=tmp_path / "Snakefile")
    lacking, *records = map(json.loads, outcome.out.splitlines())
    assert lacking == [], f"Snakemake's workflow or rules no longer have {lacking}"
    fields = {record["event"]: set(record["fields"]) for record in records}
    assert set(fields) >= ROUTINE_EVENTS, "Snakemake has renamed its messages, or its handler"
    assert fields["progress"] >= {"done", "total"}, "Snakemake has changed its count of steps"
    assert fields["job_error"] >= {"rule_name", "log"}, "Snakemake has changed its report of a job"


def test_snakemake_has_the_functions_that_we_call():
    from snakemake.deployment.conda import Env
    from snakemake.io import sourcecache_entry, unpack

    inspect.signature(Env).bind("workflow", env_file="jobs.yaml", cleanup=None)
    assert {"create", "address"} <= set(dir(Env))
    assert sourcecache_entry("copy", "original") == "copy"
    assert unpack(len).callable is len


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        *((word, True) for word in ("-n", "--summary", "--dag", "--lint", "--list-rules")),
        ("--executor dryrun", True),
        ("--keep-going --forceall", False),
    ],
)
def test_we_can_tell_the_options_that_only_print(words, expected):
    assert only_prints(words.split()) is expected


def test_no_other_file_uses_snakemakes_private_parts():
    files = [*ROOT.glob("src/**/*.py"), *ROOT.glob("workflow/**/*.smk")]
    files += [ROOT / "Snakefile", ROOT / "workflow/campaign/Snakefile"]
    # Snakemake's manual has ancient(), and the folders of the Snakefile.
    public = r"from snakemake\.io import ancient$|workflow\.(current_)?basedir"
    users = set()
    for path in files:
        text = re.sub(public, "", path.read_text("utf-8"), flags=re.MULTILINE)
        if re.search(r"(from|import) snakemake\b|workflow\.[a-z_]{3}", text):
            users.add(path.name)
    assert users == {"snakemake_internals.py"}
