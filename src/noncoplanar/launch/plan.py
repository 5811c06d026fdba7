"""What the Snakefile asks: each job's own slice of the settings, and the lists of files."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any

from noncoplanar.errors import InputError
from noncoplanar.launch.inputs import (
    INSTRUMENT_KEYS,
    ArrayFile,
    comparison_layouts,
    gather,
    reproduction_array,
)
from noncoplanar.launch.sources import code_digest

Param = Callable[[Any], str]  # Snakemake calls it with a job's wildcards

FORMAT_VERSION = 1
RECORDED_PACKAGES = (
    "noncoplanar",
    "numpy",
    "scipy",
    "matplotlib",
    "pandas",
    "pymap3d",
    "snakemake",
)
OWN_CONFIG_KEY = "report_parts"  # the Snakefile's note to the report's front page
REPORT_PAGES = {"reproduce": "results/verdict.html", "compare": "results/ranking.html"}


def named_files(wildcards: Any, input: Any, output: Any) -> str:
    """A job's inputs and outputs by name, as JSON."""
    return _json(dict(input.items()) | dict(output.items()))


class Plan:
    """Settings are checked at once, and a study's arrays when its first job is planned.

    So a fault in one study's input does not block the other, yet always comes before any job.
    """

    def __init__(
        self, overrides: Mapping[str, Any], root: Path, as_module: bool, reporting: bool
    ) -> None:
        self.root = root
        files = [root / "config.yaml"] + ([] if as_module else [Path("config.yaml")])
        with _plain_exit():
            self.settings = gather(
                files, {k: v for k, v in overrides.items() if k != OWN_CONFIG_KEY}
            )
        self.batches = _batches(self.settings.trials, self.settings.trials_per_job)
        self.report_parts = self._recall_studies() if reporting else []

    @cached_property
    def array(self) -> ArrayFile:
        with _plain_exit():
            return reproduction_array(self.settings, Path(), self.root)

    @cached_property
    def layouts(self) -> dict[str, ArrayFile]:
        with _plain_exit():
            return comparison_layouts(self.settings, Path(), self.root)

    def job(self, function: str, *keys: str) -> Param:
        """A call of ``noncoplanar.jobs.<function>`` with these settings, and no others."""
        return lambda wildcards: _call(function, self._slice(keys, wildcards))

    def figure_job(self, function: str, *keys: str) -> Param:
        """A call of ``noncoplanar.figures.<function>``, and saving the result."""
        module = f"figures.{function.partition('.')[0]}"
        return lambda wildcards: _call(
            "draw.draw", {"figure": function, **self._slice(keys, wildcards)}, module
        )

    def array_job(self, wildcards: Any) -> str:
        """Reads the reproduction's array, or a layout. Its content decides whether to rerun."""
        array = self.layouts[wildcards.layout] if wildcards else self.array
        return _call("array.convert", {"path": str(array.path)}, content=array.digest)

    def batch_job(self, wildcards: Any) -> str:
        """One batch. It does not know the total, so more trials reuse the full batches."""
        batch, size = int(wildcards.batch), self.settings.trials_per_job
        own = {"batch": batch, "trials": min(size, self.settings.trials - batch * size)}
        return _call("simulate.simulate_batch", self._slice(("instrument", "source", "seed")) | own)

    def record_job(self, wildcards: Any) -> str:
        """Writes down everything that decides a study's results."""
        arrays = [self.array] if wildcards.study == "reproduce" else self.layouts.values()
        record = {
            "format_version": FORMAT_VERSION,
            "config": self.settings.plain(),
            "array_sha256": {array.name: array.digest for array in arrays},
            "versions": {"python": python_version()} | {p: version(p) for p in RECORDED_PACKAGES},
        }
        return _call("record.write", {"content": record})

    def each_layout(self, *patterns: str) -> Callable[[Any], list[str]]:
        """An input function that fills in ``{layout}``."""
        return lambda _: [p.format(layout=slug) for slug in self.layouts for p in patterns]

    def layout_label(self, wildcards: Any) -> str:
        """The report puts labels through templates and into a script, so brackets are swapped."""
        name = self.layouts[wildcards.layout].name
        return "Maps: " + name.translate(str.maketrans("<>{}", "‹›❴❵"))

    def _slice(self, keys: tuple[str, ...], wildcards: Any = None) -> dict[str, Any]:
        values = self.settings.plain()
        derived: dict[str, Callable[[], Any]] = {
            "instrument": lambda: {key: values[key] for key in INSTRUMENT_KEYS},
            "pair_limits": lambda: {k: values[k] for k in ("min_crossing_deg", "max_tilt_deg")},
            "source": lambda: [values["alpha"], values["beta"]],
            "array_name": lambda: self.array.name,
            "layout_name": lambda: self.layouts[wildcards.layout].name,
            "layout_names": lambda: [layout.name for layout in self.layouts.values()],
        }
        return {key: derived[key]() if key in derived else values[key] for key in keys}

    def _recall_studies(self) -> list[str]:
        """The studies that have run. A report shows their files, whatever the config now says."""
        ran = {}
        for study, page in REPORT_PAGES.items():
            record = Path(f"results/run-{study}.json")
            if record.exists() and Path(page).exists():
                ran[study] = json.loads(record.read_text(encoding="utf-8"))["config"]
        if not ran:
            sys.exit("noncoplanar: error: there is nothing to report yet; run a study first")
        if config := ran.get("reproduce"):
            self.array = ArrayFile(Path(config["array"]))
            self.batches = _batches(config["trials"], config["trials_per_job"])
        if config := ran.get("compare"):
            files = (ArrayFile(Path(name)) for name in config["layouts"])
            self.layouts = {layout.slug: layout for layout in files}
        return list(ran)


def _batches(trials: int, trials_per_job: int) -> int:
    return -(-trials // trials_per_job)


def _call(function: str, settings: dict[str, Any], *modules: str, content: str = "") -> str:
    """Snakemake reruns a job when this text changes: its settings, its code or its content."""
    code = code_digest("jobs.__main__", f"jobs.{function.partition('.')[0]}", *modules)
    return _json({"function": function, "settings": settings, "digest": code + content})


def _json(value: object) -> str:
    return json.dumps(value).replace("<", "\\u003c")  # the report quotes it inside a script


@contextmanager
def _plain_exit() -> Iterator[None]:
    """Snakemake would wrap an exception in a traceback."""
    try:
        yield
    except InputError as error:
        sys.exit(f"noncoplanar: error: {error}")
