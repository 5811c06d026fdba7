"""What the Snakefile asks: each job's recipe, and whether the results on disk follow from it."""

import atexit
import json
import os
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass
from functools import cached_property, partial
from pathlib import Path
from pkgutil import resolve_name
from tempfile import TemporaryDirectory
from typing import IO, Any

from snakemake.io import ancient, sourcecache_entry

from noncoplanar.errors import exit_without_traceback
from noncoplanar.io.output import write_text
from noncoplanar.launch.console import (
    has_failed_gate,
    hide_job_details,
    report_command,
    result_places,
    show_outcome,
)
from noncoplanar.launch.job_environment import prepare_jobs
from noncoplanar.launch.locks import lock_run
from noncoplanar.launch.receipts import Receipts
from noncoplanar.launch.recipes import Recipe, Step, required_values, software_of
from noncoplanar.launch.record import record_json, record_run
from noncoplanar.launch.report import write_front_page
from noncoplanar.launch.run import LAUNCHED_STUDY
from noncoplanar.launch.settings import load_settings
from noncoplanar.launch.snakemake_internals import Snakemake
from noncoplanar.launch.studies import STUDIES, ArrayFile, Study
from noncoplanar.studies.settings import Settings
from noncoplanar.studies.verdicts import gate

CLOCK_STEP_S = 2  # of the dates on the coarsest file system


def named_files(wildcards: Any, input: Any, output: Any) -> str:
    """Return a job's inputs and outputs by name, as JSON that the report can quote in a script."""
    return json.dumps([dict(input.items()), dict(output.items())]).replace("<", "\\u003c")


@dataclass(frozen=True)
class JobValues:
    """The arguments that a step can take besides files and settings: one for each method."""

    settings: Settings
    arrays: dict[str, ArrayFile]
    wildcards: Mapping[str, str]
    versions: Mapping[str, str]

    def array_path(self) -> str:
        """The user's file of this job's array."""
        return str(self._array().path)

    def array_sha256(self) -> str:
        """The hash of that file when the run began."""
        return self._array().digest

    def array_name(self) -> str:
        """The name of this job's array, for labels."""
        return self._array().name

    def layout_names(self) -> tuple[str, ...]:
        """The names of all the study's arrays."""
        return tuple(array.name for array in self.arrays.values())

    def batch(self) -> int:
        """The index, from 0, of this job's batch of Monte Carlo trials."""
        return int(self.wildcards["batch"])

    def batch_trials(self) -> int:
        """The count of trials in this job's batch. The last batch may be smaller."""
        size = self.settings.trials_per_job
        return min(size, self.settings.trials - self.batch() * size)

    def ratio_db(self) -> int:
        """This job's signal-to-noise ratio."""
        return int(self.wildcards["ratio"])

    def family(self) -> str:
        """This job's family of random arrays."""
        return self.wildcards["family"]

    def record_text(self) -> str:
        """The run's settings, array hashes and software versions, as JSON."""
        hashes = {array.name: array.digest for array in self.arrays.values()}
        return record_json(self.settings.plain(), hashes, self.versions)

    def _array(self) -> ArrayFile:
        """The array that the job's ``layout`` wildcard names, or else the study's only one."""
        return self.arrays[self.wildcards.get("layout") or next(iter(self.arrays))]


class Plan:
    """The settings and arrays of one start of Snakemake, and the recipes of its jobs.

    Settings are checked at once, and a study's arrays when its first job is planned. So a fault in
    one study's input does not block another, yet always comes before any job. When ``reporting``,
    no job is planned: the report shows the results on disk, with the settings that made them.
    """

    def __init__(self, workflow: Any, root: Path, as_module: bool, reporting: bool) -> None:
        self._workflow, self._root, self._as_module = workflow, root, as_module
        self._snakemake = Snakemake(workflow)
        self.conda_file = root / "workflow" / "envs" / "jobs.yaml"
        self.has_failed = False  # the Snakefile sets it when a job fails
        # As a module, the working directory's config.yaml is that of the workflow using this one.
        files = [root / "config.yaml"] + ([] if as_module else [Path("config.yaml")])
        with exit_without_traceback():
            self.settings = load_settings(files, workflow.config)
            self.reported = write_front_page() if reporting else {}
        self._with_prefix = workflow.modifier.path_modifier.replace_prefix  # a module may have one
        self._results = Path(self._with_prefix("results/"))
        self._receipts = Receipts(self._results)
        self._arrays: dict[str, dict[str, ArrayFile]] = {}
        self._locks: list[IO[str] | None] = []
        self._planned: dict[Study, dict[str, Recipe]] = {}
        if self.reported:  # a report needs the arrays' names only, and their files may be gone
            for name in STUDIES:
                used = self.settings_of(name)
                paths = used.layouts if name == "compare" else [used.array]
                named = [ArrayFile(Path(path)) for path in paths]
                self._arrays[name] = {array.slug: array for array in named}

    def settings_of(self, study: str) -> Settings:
        """The settings of this run or, in a report, those that made the study's results."""
        return self.reported.get(study, self.settings)

    def array(self, study: str, wildcards: Any) -> ArrayFile:
        """The array that a job's ``layout`` wildcard names, or else the study's only one."""
        arrays = self.arrays(study)
        return arrays[wildcards.get("layout") or next(iter(arrays))]

    @property
    def batches(self) -> range:
        """The numbers of the reproduction's batches of trials."""
        settings = self.reported.get("reproduce", self.settings)
        return range(-(-settings.trials // settings.trials_per_job))

    def arrays(self, study: str) -> dict[str, ArrayFile]:
        """Return a study's array files, by the names that stand for them in paths."""
        if study not in self._arrays:
            with exit_without_traceback():
                found = STUDIES[study].arrays(self.settings, Path(), self._root)
            self._arrays[study] = {array.slug: array for array in found}
        return self._arrays[study]

    def step(self, study: str | None, step: Step | str) -> Callable[[Any], str | list[str]]:
        """Return the Snakemake input function that plans each job of one rule.

        ``step`` is the function that the rule's jobs call, or its dotted name under
        ``noncoplanar.studies``, which is imported only when needed. The input function returns the
        path of the job's recipe: a file that names that function and its settings. ``study`` is the
        name of the rule's study, or None if the rule's ``{study}`` wildcard gives it.
        """

        @exit_without_traceback()
        def recipe(wildcards: Any) -> str | list[str]:
            if self.reported:
                return []
            found = resolve_name(f"noncoplanar.studies.{step}") if isinstance(step, str) else step
            return self._plan_job(STUDIES[study or wildcards.study], found, dict(wildcards.items()))

        return recipe

    def add_recipes(self, study: str | None = None) -> None:
        """Give each rule that has been defined since the last call its recipe, as an input.

        They are the rules of this ``study``, or else each names its own in the param ``study``.
        """
        for rule, params in self._snakemake.rules_without_recipe():
            self._snakemake.add_input(
                rule, "recipe", partial(self._recipe_file, rule.name, study, params)
            )

    @exit_without_traceback()
    def _recipe_file(
        self, rule: str, study: str | None, params: dict[str, Any], wildcards: Any
    ) -> Any:
        if self.reported:
            return []
        arguments = {
            k: v(wildcards) if callable(v) else v for k, v in params.items() if k != "files"
        }
        own = STUDIES[study or arguments["study"]]
        self.arrays(own.name)
        if own not in self._planned:
            self._begin(own)
        module, _, function = arguments.pop("function").rpartition(".")
        settings = {key: getattr(self.settings, key) for key in arguments.pop("settings", ())}
        software = software_of(f"noncoplanar.{module}", self._versions)
        recipe = Recipe(f"noncoplanar.{module}", function, settings, software, arguments)
        return self._place(own, rule, recipe, dict(wildcards.items()), False)

    @property
    def _running(self) -> bool:
        """Whether this process is to start jobs, unlike a dry run, a summary or a cluster's job."""
        workflow = self._workflow
        executing = workflow.execution_settings is not None and not workflow.dryrun
        return executing and workflow.is_main_process

    @cached_property
    def _versions(self) -> dict[str, str]:
        """The versions of the jobs' software. The first use prepares their environment."""
        return prepare_jobs(self._workflow, self.conda_file, self._running)

    @cached_property
    def _scratch(self) -> "TemporaryDirectory[str]":
        """A folder for the recipes of a dry run, which must leave the run's own folder alone."""
        return TemporaryDirectory()

    def _plan_job(self, study: Study, step: Step, wildcards: dict[str, str]) -> str:
        """Return the path of the file that tells a job which function to call, and with what.

        If the job's results are stale, the file is written anew, and Snakemake reruns the job for
        its date. Otherwise it is marked ancient. Dates are the one rerun trigger that is always on,
        and that needs no metadata.
        """
        arrays = self.arrays(study.name)
        if study not in self._planned:
            self._begin(study)
        values = JobValues(self.settings, arrays, wildcards, self._versions)
        settings = {
            name: getattr(self.settings, name)
            if name in Settings.model_fields
            else getattr(values, name)()
            for name, kind in required_values(step)
            if kind not in (Path, list[Path])
        }
        software = software_of(step.__module__, self._versions)
        recipe = Recipe(step.__module__, step.__name__, settings, software)
        return self._place(study, recipe.function, recipe, wildcards, True)

    def _place(
        self, study: Study, rule: str, recipe: Recipe, wildcards: dict[str, str], old: bool
    ) -> str:
        folder = "-".join([rule, *wildcards.values()])
        name, job = str(study.state / folder / f"{recipe.digest}.json"), f"{study.name}-{folder}"
        if not self._workflow.is_main_process:  # a cluster's job, which plans itself once more
            return ancient(name)

        self._planned[study][job] = recipe
        path = Path(self._with_prefix(name))
        is_current = self._receipts.is_current(job, recipe.digest)
        if self._running:
            # A job that an earlier run left in a queue must not find its recipe.
            for other in set(path.parent.glob("*.json")) - {path}:
                other.unlink()
        if not (is_current and path.exists()):
            if not self._running:
                copy = Path(self._scratch.name, name)
                path, name = copy, sourcecache_entry(str(copy), str(path))
            self._write_recipe(path, study, job, recipe, old)
        return ancient(name) if is_current else name

    def _write_recipe(self, path: Path, study: Study, job: str, recipe: Recipe, old: bool) -> None:
        """Write the file that ``run_job`` reads, with a date later than that of any result."""
        content = {
            "name": job,
            "recipe": asdict(recipe),
            "results": str(self._results),
            "outcome_files": [*study.outcome_files, study.record.name],
            "time": time.time(),  # makes the content new too, since Snakemake overlooks a touch
        }
        if old:
            content["by_type_hints"] = True
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, json.dumps(content, indent=2))
        if not self._running:  # a real run brings dates back from the future instead
            latest = max(self._future_dates.values(), default=time.time())
            os.utime(path, (latest + CLOCK_STEP_S,) * 2)

    @cached_property
    def _future_dates(self) -> dict[Path, float]:
        """The results that are dated later than now, as in an archive from another time zone."""
        dates = {}
        for path in [*self._results.rglob("*"), *self._results.with_name("figures").rglob("*")]:
            with suppress(OSError):
                dates[path] = path.stat().st_mtime
        return {path: date for path, date in dates.items() if date > time.time()}

    def _begin(self, study: Study) -> None:
        """Before a study's first job is planned, lock its folder and arrange how the run ends."""
        self._planned[study] = {}
        if not self._running:
            return
        is_launched = os.environ.get(LAUNCHED_STUDY) == study.name
        if not is_launched:
            self._locks.append(lock_run(Path(self._with_prefix(str(study.state))), Path.cwd()))
        if len(self._planned) > 1:
            return
        for path in self._future_dates:
            with suppress(OSError):
                os.utime(path, (time.time() - CLOCK_STEP_S,) * 2)
        # Snakemake's hooks are skipped when there is nothing to do, and are not its last words.
        atexit.register(self._finish, self._results.absolute().parent)
        shown = self._workflow.output_settings
        wants_details = shown.verbose or shown.printshellcmds or LAUNCHED_STUDY in os.environ
        if not (wants_details or self._as_module):
            hide_job_details()

    def _finish(self, folder: Path) -> None:
        """Show the verdict or ranking of each study that is complete in ``folder``."""
        finished = [study for study in self._planned if self._is_complete(study, folder)]
        text = "\n".join((folder / study.outcome_text).read_text("utf-8") for study in finished)
        if launched := STUDIES.get(os.environ.get(LAUNCHED_STUDY, "")):
            if launched in finished:
                write_text(folder / launched.outcome_copy, text)
        elif finished:
            places = result_places(folder)
            if not self._as_module:
                places["Report"] = f"write it with `{report_command(folder, self._root)}`"
            show_outcome(text, places)
            if self.has_failed and not has_failed_gate(text):
                print("But a job failed, so the run is incomplete; see above.", file=sys.stderr)

    def _is_complete(self, study: Study, folder: Path) -> bool:
        """Whether the study's record and verdict exist, and follow from this run's recipes.

        Its gate is left out, since that fails whenever the verdict is FAIL.
        """
        jobs = {job: r for job, r in self._planned[study].items() if r.function != gate.__name__}
        receipts = Receipts(folder / "results")
        return (
            any(recipe.function == record_run.__name__ for recipe in jobs.values())
            and all((folder / path).exists() for path in (study.record, study.outcome_text))
            and all(receipts.is_current(job, recipe.digest) for job, recipe in jobs.items())
        )
