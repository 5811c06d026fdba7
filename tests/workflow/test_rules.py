"""Each rule gives its function what it takes, so that a mismatch shows here and not in a run."""

import inspect
import json
import re
import shlex
from importlib import import_module

import yaml

from noncoplanar.launch.studies import STUDIES
from tests.support import ROOT, snakemake


def test_every_rules_files_and_params_are_its_functions_arguments(tmp_path):
    ends = [study.target for study in STUDIES.values()]
    targets = [*ends, *(f"results/{study.numbers}" for study in STUDIES.values())]
    targets += ["--config", "sweep=scale=2"]
    # A real run leaves the recipe of every job that it plans, unlike a dry run.
    assert snakemake(tmp_path, *targets, "--until", "read_array").status == 0
    outcome = snakemake(tmp_path, *targets, "--dry-run", "--forceall", "--printshellcmds")
    assert outcome.status == 0, outcome.err
    commands = re.findall(r'START_JOB" (.*)', outcome.out)
    rules = re.findall(r"^(?:local)?rule (\w+):", outcome.out, re.MULTILINE)
    assert len(commands) == len(rules) - len(ends) > 40
    for command in commands:
        inputs, outputs = json.loads(shlex.split(command)[0])
        path = tmp_path / re.search(r"\.snakemake/.*", inputs.pop("recipe"))[0]
        recipe = json.loads(path.read_text())["recipe"]
        function = getattr(import_module(recipe["module"]), recipe["function"])
        given = inputs | outputs | recipe["arguments"]
        if recipe["settings"]:
            given["settings"] = recipe["settings"]
        bound = inspect.signature(function).bind(**given)
        for name, value in (inputs | outputs).items():
            if name in bound.arguments:
                hint = str(bound.signature.parameters[name].annotation)
                assert "Path" in hint, (function, name)
                assert hint.startswith("list") == isinstance(value, list), (function, name)

    profile = yaml.safe_load((ROOT / "workflow/profiles/slurm/config.yaml").read_text())
    campaign = re.findall(r"(\w+)(?: with)?:\n", (ROOT / "workflow/campaign/Snakefile").read_text())
    assert set(profile["groups"]) <= {*rules, *campaign}
