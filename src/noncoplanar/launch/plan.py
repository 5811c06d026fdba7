"""What the Snakefile asks: each job's recipe, and whether the results on disk follow from it."""

import atexit
import hashlib
import json
import logging
import os
import sys
import time
from collections import defaultdict
from contextlib import suppress
from dataclasses import asdict
from functools import cached_property, partial
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any

import numpy as np
from snakemake.io import ancient

from noncoplanar.errors import InputError, exit_without_traceback
from noncoplanar.io.output import atomic_file, write_text
from noncoplanar.launch.console import (
    LAUNCHED_STUDY,
    Outcome,
    end_of_log,
    report_command,
    snakemake_command_that_saves,
)
from noncoplanar.launch.job import lock_run
from noncoplanar.launch.receipts import Receipts
from noncoplanar.launch.recipes import Recipe, package_digest, software_of
from noncoplanar.launch.report import write_front_page
from noncoplanar.launch.settings import load_settings, user_path
from noncoplanar.launch.snakemake_internals import JobRule, Snakemake
from noncoplanar.launch.studies import (
    DRIFT_FILES,
    REPRODUCE,
    SENSITIVITY,
    STUDIES,
    ArrayFile,
    BaselineFiles,
    Study,
    without_notices,
)
from noncoplanar.studies.baselines import Baseline, pinned_antennas
from noncoplanar.studies.paper.article import renew_sensitivity
from noncoplanar.studies.settings import Settings

CLOCK_STEP_S = 2  # of the dates on the coarsest file system
PINNED_LIBRARIES = ("python", "numpy", "scipy", "pandas", "pyproj")  # which can move a number


def named_files(wildcards: Any, input: Any, output: Any) -> str:
    """Return a job's inputs and outputs by name, as JSON that the report can quote in a script."""
    return json.dumps([dict(input.items()), dict(output.items())]).replace("<", "\\u003c")


class Plan:
    """The settings and arrays of one start of Snakemake, and the recipes of its jobs.

    Settings are checked at once, and a study's arrays and baseline when its first job is planned.
    So a fault in one study's input does not block another, yet always comes before any job. When
    ``reporting``, no job is planned: the report shows the results on disk, with the settings that
    made them.
    """

    def __init__(self, workflow: Any, root: Path, as_module: bool, reporting: bool) -> None:
        self._snakemake, self._root, self._as_module = Snakemake(workflow), root, as_module
        self.conda_file = root / "workflow" / "envs" / "jobs.yaml"
        self.has_failed = False  # the Snakefile sets it when a job fails
        # As a module, the working directory's config.yaml is that of the workflow using this one.
        files = [root / "config.yaml"] if as_module else [root / "config.yaml", Path("config.yaml")]
        with exit_without_traceback():
            self.settings = load_settings(files, self._snakemake.config)
            self.reported = write_front_page() if reporting else {}
        self._launched = os.environ.get(LAUNCHED_STUDY)
        if not (self._launched or as_module):
            self._snakemake.shorten_messages()
        self._started = time.time()
        self._results = Path(self._snakemake.with_prefix("results/"))
        self._receipts = Receipts(self._results)
        self._arrays: dict[str, dict[str, ArrayFile]] = {}
        self._baselines: dict[str, BaselineFiles] = {}
        self._listed_settings: defaultdict[str, set[str]] = defaultdict(set)
        self._locks: list[IO[str] | None] = []
        self._planned: dict[Study, dict[str, Recipe]] = {}

    def add_recipes(self, study: str | None = None) -> None:
        """Give each rule that was defined since the last call its recipe, as one more input.

        These are rules of ``study``. Without it, each names its study in a param of that name.
        """
        for rule in self._snakemake.add_recipe_inputs(partial(self._plan_job, study)):
            if study:
                self._listed_settings[study].update(rule.params.get("settings", ()))

    def settings_of(self, study: str) -> Settings:
        """The settings of this run or, in a report, those that made the study's results."""
        return self.reported.get(study, self.settings)

    @exit_without_traceback()
    def arrays(self, study: str) -> dict[str, ArrayFile]:
        """Return a study's array files, by the names that stand for them in paths."""
        if study not in self._arrays:
            self._arrays[study] = {file.slug: file for file in self._find_arrays(STUDIES[study])}
        return self._arrays[study]

    def array(self, study: str, wildcards: Any) -> ArrayFile:
        """The array that a job's ``layout`` wildcard names, or else the study's only one."""
        arrays = self.arrays(study)
        return arrays[wildcards.get("layout") or next(iter(arrays))]

    def stored_sources(self, layout: ArrayFile) -> str:
        """Store a table's sources in one layout's frame for its jobs, and return the file's name.

        That name depends only on the sources, so a table that is merely moved reruns nothing. It
        is empty if there is no table.
        """
        if layout.table_m is None:
            return ""
        digest = hashlib.sha256(layout.table_m.tobytes()).hexdigest()[:16]
        name = str(STUDIES["compare"].state / f"sources-{digest}.npy")
        path = Path(self._snakemake.with_prefix(name))
        if self._snakemake.is_running and not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic_file(path) as stream:
                np.save(stream, layout.table_m)
        return str(path)

    @exit_without_traceback()
    def baselines(self, study: str) -> BaselineFiles:
        """The baseline by which a study is judged, and the file in which it is to be pinned."""
        if study not in self._baselines:
            if self.settings.save_baseline and self._baselines:
                raise InputError("save_baseline pins one study, so run one at a time")
            is_typed = bool(self._launched) or "save_baseline" in self._snakemake.typed_keys
            self._baselines[study] = BaselineFiles.checked(self.settings, study, Path(), is_typed)
        return self._baselines[study]

    @cached_property
    @exit_without_traceback()
    def judged_study(self) -> str:
        """The name of the study whose numbers the baseline pins."""
        if not self.settings.baseline:
            raise InputError("results/drift.csv needs a baseline: --config baseline=FILE")
        return Baseline.read(user_path(self.settings.baseline)).study

    def pinned_inputs(self, study: str) -> dict[str, Any]:
        """What a baseline holds of this run besides its numbers: see ``Baseline.of_run``."""
        keys = {*self._listed_settings[study], *STUDIES[study].sizes}
        keys.discard("bare_figure_width_mm")  # it moves no number
        files = self.arrays(study).values()
        ours = f"{version('noncoplanar')} (code {package_digest()})"
        libraries = {k: v for k, v in self._versions.items() if k in PINNED_LIBRARIES}
        settings = {k: v for k, v in self.settings.plain().items() if k in keys}
        if "source_table" in settings:  # its sources count, and not its path
            settings["source_table"] = next(iter(files)).table_digest
        return {
            "settings": settings,
            "arrays": {file.name: pinned_antennas(file.array) for file in files if file.array},
            "software": {"noncoplanar": ours} | libraries,
        }

    def saving(self, study: str) -> dict[str, Any] | None:
        """What a study's gate needs to save a baseline, if that was asked for.

        The time makes the gate's recipe new, so that even a finished run is saved.
        """
        if not (path := self.baselines(study).destination):
            return None
        return {"path": str(path), "inputs": self.pinned_inputs(study), "time": self._started}

    def record_content(self, study: str) -> dict[str, Any]:
        """The run's settings, the hashes of its array files, and the software's versions."""
        planning = {name: version(name) for name in ("noncoplanar", "snakemake")}
        return {
            "config": self.settings.plain(),
            "array_sha256": {file.name: file.digest for file in self.arrays(study).values()},
            "versions": self._versions | planning,
        }

    def _find_arrays(self, study: Study) -> list[ArrayFile]:
        """Read and check a study's arrays, and show the notices on their files once for a run."""
        if self.reported:  # a report needs only the arrays' names, and their files may be gone
            used = self.settings_of(study.name)
            paths = used.layouts if study.name == "compare" else [used.array]
            return [ArrayFile(Path(path)) for path in paths]
        if self._snakemake.is_running and not self._launched:
            logging.getLogger("noncoplanar").handlers = [_notice_handler()]
            return study.arrays(self.settings, Path(), self._root)
        with without_notices():
            return study.arrays(self.settings, Path(), self._root)

    @cached_property
    def _versions(self) -> dict[str, str]:
        """The versions of the jobs' software. The first use prepares their environment."""
        return self._snakemake.prepare_jobs(self.conda_file)

    @cached_property
    def _scratch(self) -> "TemporaryDirectory[str]":
        """A folder for the recipes of a dry run, which must leave the run's own folder alone."""
        return TemporaryDirectory()

    @exit_without_traceback()
    def _plan_job(self, study_name: str | None, rule: JobRule, wildcards: Any) -> str | list[str]:
        """Make the recipe of one of a rule's jobs, and return its file as an input."""
        if self.reported:
            return []

        def evaluated(value: Any) -> Any:
            return value(wildcards) if callable(value) else value

        study = STUDIES[study_name or evaluated(rule.params["study"])]
        if study not in self._planned:
            self._begin(study)
        arguments = {name: evaluated(value) for name, value in rule.params.items()}
        module, _, function = f"noncoplanar.{arguments.pop('function')}".rpartition(".")
        recipe = Recipe(
            module=module,
            function=function,
            settings={key: getattr(self.settings, key) for key in arguments.pop("settings", ())},
            software=software_of(module, self._versions),
            arguments=arguments,
            inputs=list(map(evaluated, rule.inputs)),
        )
        return self._recipe_file(study, "-".join([rule.name, *wildcards]).replace("/", "-"), recipe)

    def _recipe_file(self, study: Study, label: str, recipe: Recipe) -> str:
        """Return the path of the file that tells a job which function to call, and with what.

        If the job's results are stale, the file is written anew, and Snakemake reruns the job for
        its date. Otherwise it is marked ancient. Dates are the one rerun trigger that is always on,
        and that needs no metadata.
        """
        name, job = str(study.state / label / f"{recipe.digest}.json"), f"{study.name}-{label}"
        if not self._snakemake.is_main_process:  # a cluster's job, which plans itself once more
            return ancient(name)

        self._planned[study][job] = recipe
        path = Path(self._snakemake.with_prefix(name))
        is_current = self._receipts.is_current(job, recipe.digest)
        if self._snakemake.is_running:
            # A job that an earlier run left in a queue must not find its recipe.
            for other in set(path.parent.glob("*.json")) - {path}:
                other.unlink()
        if not (is_current and path.exists()):
            if not self._snakemake.is_running:
                copy = Path(self._scratch.name, name)
                path, name = copy, self._snakemake.stand_in(copy, path)
            self._write_recipe(path, study, job, recipe)
        return ancient(name) if is_current else name

    def _write_recipe(self, path: Path, study: Study, job: str, recipe: Recipe) -> None:
        """Write the file that ``run_job`` reads, with a date later than that of any result."""
        outcome_files = study.outcome_files
        if self.baselines(study.name).judge:
            outcome_files += DRIFT_FILES
        content = {
            "name": job,
            "recipe": asdict(recipe),
            "results": str(self._results),
            "outcome_files": outcome_files,
            "time": time.time(),  # makes the content new too, since Snakemake overlooks a touch
        }
        path.parent.mkdir(parents=True, exist_ok=True)
        write_text(path, json.dumps(content, indent=2))
        if not self._snakemake.is_running:  # a real run brings dates back from the future instead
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
        """Before a study's first job is planned, check its input and lock its folder."""
        self.arrays(study.name)
        baselines = self.baselines(study.name)
        self._planned[study] = {}
        if not self._snakemake.is_running:
            return
        if self._launched != study.name:
            state = Path(self._snakemake.with_prefix(str(study.state)))
            self._locks.append(lock_run(state, Path.cwd()))
        self._remove_leftovers(study, baselines)
        if len(self._planned) == 1:
            self._begin_run()

    def _remove_leftovers(self, study: Study, baselines: BaselineFiles) -> None:
        """Remove the outcomes of an earlier run that this one will not make again.

        They would be taken for this run's. Only files that the study's own jobs wrote are removed.
        """
        for path in (self._results / name for name in study.left_out(self.settings)):
            if self._receipts.has_receipt(path):
                path.unlink(missing_ok=True)
        if not baselines.judge:
            for path in (self._results / name for name in DRIFT_FILES):
                if self._receipts.was_made_from(path, [self._results / study.numbers]):
                    path.unlink(missing_ok=True)

    def _begin_run(self) -> None:
        """Bring the results' dates back from the future, and arrange how the run ends."""
        for path in self._future_dates:
            with suppress(OSError):
                os.utime(path, (time.time() - CLOCK_STEP_S,) * 2)
        # Snakemake's hooks are skipped when there is nothing to do, and are not its last words.
        atexit.register(self._finish, self._results.absolute().parent)

    def _finish(self, folder: Path) -> None:
        """Show why any job failed, and the outcome of each study that is complete in ``folder``."""
        if log := next(filter(Path.exists, self._snakemake.failed_logs), None):
            print(end_of_log(log), file=sys.stderr)
        finished = [study for study in self._planned if self._is_complete(study, folder)]
        if SENSITIVITY in finished:
            renew_sensitivity(folder / "results" / REPRODUCE.article, folder / REPRODUCE.record)
        if self._launched:  # the command shows the outcome itself
            if STUDIES[self._launched] in finished:
                write_text(folder / STUDIES[self._launched].complete_marker, "")
        elif finished:
            outcome = Outcome(folder, {study: self._baselines[study.name] for study in finished})
            report = f"write it with `{report_command(folder, self._root)}`"
            accept = snakemake_command_that_saves(sys.argv[1:], self.settings.baseline)
            if self._as_module:  # whose settings come from its parent, not from the command line
                report = accept = ""
            outcome.show(accept, report)
            if self.has_failed and not outcome.has_failed:
                print("But a job failed, so the run is incomplete; see above.", file=sys.stderr)

    def _is_complete(self, study: Study, folder: Path) -> bool:
        """Whether the study's record and verdict exist, and follow from this run's recipes.

        Its gate is left out, since that fails whenever the verdict is FAIL.
        """
        jobs = {job: r for job, r in self._planned[study].items() if r.function != "gate"}
        receipts = Receipts(folder / "results")
        return (
            {"record_run", "summarise_run"} <= {recipe.function for recipe in jobs.values()}
            and all((folder / path).exists() for path in (study.record, study.outcome(".md")))
            and all(receipts.is_current(job, recipe.digest) for job, recipe in jobs.items())
        )


def _notice_handler() -> logging.Handler:
    """A handler that shows our notices as the ``noncoplanar`` command does."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("noncoplanar: %(message)s"))
    return handler
