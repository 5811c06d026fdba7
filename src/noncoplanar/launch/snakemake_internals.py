"""Every use of those parts of Snakemake that it does not promise to keep.

tests/workflow/test_snakemake_internals.py tries each of them, and names any that has changed.
Snakemake is imported only where it is needed, since the ``noncoplanar`` command need not load it.
"""

import json
import logging
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from noncoplanar.errors import InputError, stop_signals
from noncoplanar.launch.job_server import start_server
from noncoplanar.launch.start_job import SERVER_VARIABLE
from noncoplanar.launch.versions import installed_versions

HERE = Path(__file__).parent
START_JOB = HERE / "start_job.py"
# The paths are in variables, since Snakemake reruns a job whenever its rule's text changes.
JOB_COMMAND = '"$NONCOPLANAR_PYTHON" -P "$NONCOPLANAR_START_JOB"'
BASE_RULE = "job"  # from which all rules that compute inherit
# How a ``noncoplanar`` command stops its Snakemake, which it tells so by this environment variable.
# SIGINT may be ignored, and on SIGTERM Snakemake waits for its jobs, and can deadlock.
STOP_SIGNAL, STOPPABLE = signal.SIGUSR1, "NONCOPLANAR_STOPPABLE"

# How the names of Snakemake's options start, if they only print something about the workflow.
READ_ONLY_OPTIONS = (
    *("dryrun", "summary", "detailed_summary", "lint", "list_", "print_compilation"),
    *("dag", "d3dag", "rulegraph", "filegraph"),
)
# What Snakemake says in every run, or of every job: by the kind of message, or by its first words.
ROUTINE_EVENTS = {"workflow_started", "run_info", "job_info", "job_started", "job_finished"}
ROUTINE_MESSAGES = (
    *("Select jobs to execute", "Using shell", "Rules claiming more threads"),
    *("Conda environments: ignored", "Shutting down", "Exiting because a job execution failed"),
)
PROGRESS_LINES = 5


@dataclass(frozen=True)
class JobRule:
    """A rule whose jobs call a function. Any of its params or inputs may depend on wildcards."""

    name: str
    params: dict[str, Any]
    inputs: list[Any]


class Snakemake:
    """The ``workflow`` object of a Snakefile, made while that Snakefile is being read."""

    def __init__(self, workflow: Any) -> None:
        self._workflow, self._modifier = workflow, workflow.modifier
        self.failed_logs: list[Path] = []
        # A workflow that takes only some of our rules needs the rule that they inherit from, too.
        if self._modifier.rule_whitelist is not None:
            self._modifier.rule_whitelist = {*self._modifier.rule_whitelist, BASE_RULE}
            self._modifier.allow_rule_overwrite = True
        if os.environ.pop(STOPPABLE, None):  # which a cluster's jobs must not inherit
            _interrupt_once()

    @property
    def config(self) -> dict[str, Any]:
        """The settings from the command line and its config files, or from a parent workflow."""
        return self._workflow.config

    @property
    def typed_keys(self) -> set[str]:
        """The keys of the settings that were given with ``--config``."""
        return set(self._workflow.config_settings.config)

    @property
    def is_main_process(self) -> bool:
        """Whether this is the Snakemake that the user started, and not one in a cluster's job."""
        return self._workflow.is_main_process

    @property
    def is_running(self) -> bool:
        """Whether this process is to start jobs, unlike a dry run, a summary or a cluster's job.

        It is false until the Snakefile has been read.
        """
        is_executing = self._workflow.execution_settings is not None and not self._workflow.dryrun
        return is_executing and self.is_main_process

    def with_prefix(self, path: str) -> str:
        """A path under the ``prefix`` that a parent workflow may have given to this module."""
        return self._modifier.path_modifier.replace_prefix(path)

    def add_recipe_inputs(self, plan_job: Callable[[JobRule, Any], Any]) -> list[JobRule]:
        """Give each of our rules that names a function, and has none yet, the input ``recipe``.

        ``plan_job`` returns that file, given the rule and a job's wildcards. Returns these rules.
        """
        added = []
        for rule in self._workflow.rules:
            params = dict(rule.params.items())
            is_ours = rule.module_globals is self._modifier.globals and "function" in params
            if not is_ours or rule.input.get("recipe") is not None:
                continue
            files, inputs = params.pop("files"), rule.ruleinfo.input
            listed = [*inputs.paths, *inputs.kwpaths.values()] if inputs else []
            # unpack() hides its function in a string.
            own = JobRule(rule.name, params, [getattr(i, "callable", None) or i for i in listed])
            rule.input_modifier = self._modifier.path_modifier
            rule.set_input(recipe=_input_function(plan_job, own))
            # Only the recipe needs the computed params. They may hold users' text, which
            # Snakemake's report would paste into a script.
            rule._params = type(rule.params)()
            rule.set_params(files=files, **{k: v for k, v in params.items() if not callable(v)})
            added.append(own)
        return added

    @staticmethod
    def stand_in(copy: Path, original: Path) -> str:
        """An input that Snakemake reads from ``copy``, but shows under the name ``original``."""
        from snakemake.io import sourcecache_entry

        return sourcecache_entry(str(copy), str(original))

    def prepare_jobs(self, conda_file: Path) -> dict[str, str]:
        """Set the variables of ``JOB_COMMAND``, and return the versions of the jobs' software.

        With ``--sdm conda`` the environment of ``conda_file`` is built now, because its versions
        decide which results are current. Unless jobs are about to run, nothing is built or
        started, and an environment that does not exist yet has no versions.
        """
        from snakemake.deployment.conda import Env

        deployment = self._workflow.deployment_settings
        methods = {method.name for method in deployment.deployment_method}
        python, versions = Path(sys.executable), installed_versions()
        if "CONDA" in methods:
            cleanup = deployment.conda_cleanup_pkgs
            environment = Env(self._workflow, env_file=str(conda_file), cleanup=cleanup)
            folder = environment.create() if self.is_running else environment.address
            python = Path(folder, "bin", "python")
            versions = _versions_in(python) if python.exists() else {}
        is_local = self.is_running and self._workflow.local_exec and not methods
        # Elsewhere than on Linux, system libraries may not survive a fork.
        os.environ[SERVER_VARIABLE] = start_server() if is_local and sys.platform == "linux" else ""
        os.environ["NONCOPLANAR_PYTHON"] = str(python)
        os.environ["NONCOPLANAR_START_JOB"] = str(START_JOB)
        return versions

    def shorten_messages(self) -> None:
        """Keep most of what Snakemake says of a run off the screen, unless it was asked for.

        Its log file still gets it all. The logs of failed jobs are noted in ``failed_logs``.
        """
        shown = self._workflow.output_settings
        wants_details = shown.verbose or shown.printshellcmds

        def is_shown(record: logging.LogRecord) -> bool:
            if getattr(record, "event", None) == "job_error" and not _is_of_a_gate(record):
                self.failed_logs += [Path(log).absolute() for log in vars(record)["log"]]
            return wants_details or not self.is_running or _is_worth_showing(record)

        for handler in logging.getLogger("snakemake.logging").handlers:
            if handler.name == "DefaultStreamHandler":
                handler.addFilter(is_shown)


@dataclass(frozen=True)
class Request:
    """What the options that a user passes on to Snakemake ask of it.

    ``targets`` are the files or rules that they name. ``report`` is the report that is to be
    written in place of a run, if any. Paths are from the run's folder.
    """

    only_prints: bool = False
    targets: Sequence[str] = ()
    report: Path | None = None

    @classmethod
    def of(cls, words: Sequence[str]) -> Self:
        """Read the options as Snakemake does."""
        if not words:
            return cls()
        from snakemake.cli import get_argument_parser

        given = vars(get_argument_parser().parse_known_args(list(words))[0])
        prints = any(value for name, value in given.items() if name.startswith(READ_ONLY_OPTIONS))
        report = None if given["report_after_run"] else given["report"]
        return cls(prints or given["executor"] == "dryrun", given["targets"] or (), report)


def only_prints(words: Sequence[str]) -> bool:
    """Whether these options make Snakemake print something about the workflow, and run nothing."""
    return Request.of(words).only_prints


def is_milestone(done: int, steps: int) -> bool:
    """Whether this count of finished steps is one of the few that are shown."""
    if steps <= PROGRESS_LINES:
        return False
    return done * PROGRESS_LINES // steps > (done - 1) * PROGRESS_LINES // steps


def _interrupt_once() -> None:
    """Make the first signal to stop act as Ctrl-C, on which Snakemake cancels a cluster's jobs.

    One from a terminal is followed by ``STOP_SIGNAL``, which must not cut that short.
    """
    numbers = [STOP_SIGNAL, *stop_signals()]

    def interrupt(*_: object) -> None:
        for number in numbers:
            signal.signal(number, lambda *_: None)
        raise KeyboardInterrupt

    for number in numbers:
        signal.signal(number, interrupt)


def _input_function(plan_job: Callable[[JobRule, Any], Any], rule: JobRule) -> Callable[[Any], Any]:
    """``plan_job`` for one rule, with the one argument by which Snakemake knows such a function."""
    return lambda wildcards: plan_job(rule, wildcards)


def _is_worth_showing(record: logging.LogRecord) -> bool:
    """Leave out routine messages, most counts of steps, and the failure of a study's gate.

    The verdict that follows explains that failure.
    """
    event = getattr(record, "event", None)
    if event == "progress":
        return is_milestone(vars(record)["done"], vars(record)["total"])
    is_routine = event in ROUTINE_EVENTS or record.getMessage().startswith(ROUTINE_MESSAGES)
    return not (is_routine or _is_of_a_gate(record))


def _is_of_a_gate(record: logging.LogRecord) -> bool:
    """Whether a message reports the failure of a gate's job, or of its shell command."""
    rule = getattr(record, "rule_name", "")
    return rule.startswith("gate_") or "> logs/gate_" in record.getMessage()


def _versions_in(python: Path) -> dict[str, str]:
    """Ask a conda environment's Python for its versions, without PYTHONPATH, as its jobs run."""
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [str(python), "-B", "-P", str(HERE / "versions.py")]
    answer = subprocess.run(command, env=variables, capture_output=True)
    if answer.returncode:
        raise InputError(f"{python.parents[1]}: this conda environment is incomplete; delete it")
    return json.loads(answer.stdout)
