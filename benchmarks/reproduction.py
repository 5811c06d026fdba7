"""The reproduction's own steps, called in order in one process, without Snakemake."""

import hashlib
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar import read_array
from noncoplanar.io.results import convert, read_rows
from noncoplanar.simulation.checks import Check
from noncoplanar.studies.common import make_instrument
from noncoplanar.studies.paper import checks, claims, independent_checks, simulate
from noncoplanar.studies.paper.tables import Source

SIDE_TRIALS = 5000  # in place of 200,000; still more than one block of draws


@dataclass(frozen=True)
class RunSettings:
    """The settings that the reproduction uses, with a small grid."""

    sigma_baseline_ns: tuple[float, ...] = (0.4,)
    sigma_antenna_ns: tuple[float, ...] = (0.0,)
    speed_m_s: float = 299_792_458.0
    min_crossing_deg: float = 10.0
    max_tilt_deg: float = 45.0
    confidence: float = 0.9
    seed: int = 1
    alpha: float = 0.4
    beta: float = 0.7
    trials: int = 10_000
    trials_per_job: int = 1_000_000
    grid_points: int = 20
    bare_figure_width_mm: float = 0.0


@dataclass(frozen=True)
class Reproduction:
    """A run on the user's ``array_file``, which keeps all its files in one ``folder``."""

    array_file: Path
    settings: RunSettings
    folder: Path

    def check_input(self) -> None:
        """Raise InputError for input that the workflow would refuse before any job."""
        source = Source(self.settings.alpha, self.settings.beta)
        source.check_against(make_instrument(read_array(self.array_file), self.settings))

    def compute(self) -> None:
        """Run every step that comes before the figures."""
        settings, array = self.settings, self.folder / "array.csv"
        digest = hashlib.sha256(self.array_file.read_bytes()).hexdigest()
        convert(str(self.array_file), digest, array)
        simulate.survey_baselines(array, *self._files("baselines.csv pairs.csv"), settings)
        simulate.invert_grid(array, *self._files("grid.csv grid_residuals.npz"), settings)
        for batch, path in enumerate(self._batches()):
            trials = min(settings.trials_per_job, settings.trials - batch * settings.trials_per_job)
            simulate.simulate_batch(array, path, settings, batch, trials)
        simulate.merge_batches(self._batches(), *self._files("simulation.npz simulation.csv"))
        with patch.object(simulate, "SIDE_TRIALS", SIDE_TRIALS):
            files = self._files("caveats.csv caveat_dots.npz sloping.csv sloping_dots.npz")
            simulate.simulate_caveats(array, *files, settings)
        files = self._files("simulation.npz covariances.csv")
        simulate.tabulate_covariances(array, *files, settings)
        files = self._files("simulation.npz grid.csv agreement.csv linearity.csv")
        checks.check_agreement(array, *files, settings)
        checks.check_equations(array, self.folder / "equations.csv", settings)
        files = self._files("simulation.npz grid.csv caveats.csv claims.csv")
        claims.check_claims(array, *files, settings)

    def draw(self, *names: str) -> None:
        """Make the named figures, or else all, and record their marks. No picture is rendered."""
        from noncoplanar.studies.paper import figures, other_figures

        named, stated = {"array_name": "site"}, {"settings": self.settings}
        scatter = "array.csv simulation.npz covariances.csv"
        pairs, both = f"{scatter} pairs.csv", named | stated
        steps = {
            "figure1": (other_figures.draw_figure1, "array.csv baselines.csv", both),
            "figure2": (other_figures.draw_figure2, "array.csv grid_residuals.npz", both),
            "figure3": (figures.draw_single_pairs, pairs, both | {"space": "cosines"}),
            "figure4": (figures.draw_single_pairs, pairs, both | {"space": "angles"}),
            "figure5": (figures.draw_average, pairs, both | {"mean": "average-longest"}),
            "figure6": (figures.draw_average, pairs, both | {"mean": "average-all"}),
            "figure3_sloping": (
                figures.draw_figure3_sloping,
                "sloping.csv sloping_dots.npz",
                stated,
            ),
            "beyond_paper": (
                figures.draw_beyond_paper,
                f"{scatter} caveats.csv caveat_dots.npz claims.csv",
                both,
            ),
            "checks": (other_figures.draw_checks, "array.csv agreement.csv equations.csv", both),
        }
        (self.folder / "drawn").mkdir(exist_ok=True)
        with ExitStack() as stack:
            for method in ("savefig", "get_layout_engine"):
                stack.enter_context(patch(f"matplotlib.figure.Figure.{method}", return_value=None))
            for name in names or steps:
                function, inputs, options = steps[name]
                drawn = "" if name == "checks" else f"drawn/{name}.npz"
                function(*self._files(f"{inputs} {name}.png {name}.pdf {drawn}"), **options)

    def judge(self) -> str:
        """Run the independent checks, with the figures made so far, and return the verdict."""
        independent_checks.check_independent(
            *self._files("array.csv baselines.csv pairs.csv grid_residuals.npz"),
            self._batches(),
            *self._files("simulation.npz simulation.csv covariances.csv agreement.csv claims.csv"),
            *self._files("caveats.csv caveat_dots.npz sloping.csv sloping_dots.npz"),
            sorted(self.folder.glob("drawn/*.npz")),
            self.folder / "independent.csv",
            self.settings,
            str(self.array_file),
        )
        checks.write_verdict(
            *self._files("array.csv agreement.csv equations.csv independent.csv claims.csv"),
            *self._files("linearity.csv pairs.csv simulation.csv verdict.txt verdict.html"),
            array_name="site",
        )
        return (self.folder / "verdict.txt").read_text("utf-8")

    def checks(self, table: str) -> list[Check]:
        """The rows of the table "agreement", "equations" or "independent"."""
        return read_rows(self.folder / f"{table}.csv", Check)

    def _batches(self) -> list[Path]:
        starts = range(0, self.settings.trials, self.settings.trials_per_job)
        return [self.folder / f"batch{number}.npz" for number in range(len(starts))]

    def _files(self, names: str) -> list[Path]:
        return [self.folder / name for name in names.split()]


def write_positions(path: Path, positions_m: ArrayLike) -> Path:
    """Write an array file with these positions, and return its path."""
    rows = np.asarray(positions_m, dtype=float).tolist()
    lines = [
        f"A{number},{east!r},{north!r},{up!r}" for number, (east, north, up) in enumerate(rows)
    ]
    path.write_text("\n".join(["name,east_m,north_m,up_m", *lines, ""]))
    return path
