"""Running one job of the workflow from its recipe."""

import json
from importlib import import_module
from pathlib import Path
from types import SimpleNamespace
from typing import NoReturn

from noncoplanar.errors import InputError, exit_without_traceback
from noncoplanar.launch.locks import lock_job
from noncoplanar.launch.receipts import Receipts
from noncoplanar.launch.recipes import Recipe, call_with, software_of
from noncoplanar.launch.versions import installed_versions


class ListedSettings(SimpleNamespace):
    """Only the settings that a rule lists, so that its job cannot depend on any other unseen."""

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"the job uses the setting {name!r}, which its rule does not list")


@exit_without_traceback()
def run_job(files: str) -> None:
    """Remove any verdict that the job makes out of date, call its function, and write a receipt.

    ``files`` is a JSON list of the rule's inputs and its outputs, each by name. The input named
    ``recipe`` is the file that says which function to call, and with which settings.
    """
    inputs, outputs = json.loads(files)
    path = Path(inputs.pop("recipe"))
    job = json.loads(path.read_bytes())
    recipe = Recipe(**job["recipe"])
    if software_of(recipe.module, installed_versions()) != recipe.software:
        raise InputError("the code or its libraries changed after the run began; start it again")
    read = [Path(p) for v in inputs.values() for p in (v if isinstance(v, list) else [v])]
    made = list(map(Path, outputs.values()))
    values = {k: tuple(v) if isinstance(v, list) else v for k, v in recipe.settings.items()}
    if "by_type_hints" not in job:
        values = recipe.arguments | ({"settings": ListedSettings(**values)} if values else {})
    for name, value in (inputs | outputs).items():
        values[name] = list(map(Path, value)) if isinstance(value, list) else Path(value)

    with lock_job(path.parents[1]):
        results = Path(job["results"])
        receipts = Receipts(results)
        for outcome in filter(Path.exists, (results / name for name in job["outcome_files"])):
            if receipts.may_depend_on(outcome, made):
                outcome.unlink(missing_ok=True)
        receipts.write(job["name"], recipe.digest, read, made, done=False)
        function = getattr(import_module(recipe.module), recipe.function)
        if "by_type_hints" in job:
            call_with(function, values)
        else:
            function(**values)
        receipts.write(job["name"], recipe.digest, read, made, done=True)
