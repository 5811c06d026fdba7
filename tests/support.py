"""Arrays, strategies and independent formulas that several tests use."""

import io
import os
import runpy
import subprocess
import sys
from contextlib import chdir, redirect_stdout
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import strategies as st

from noncoplanar import AntennaArray, Instrument, read_array, unit_vector
from noncoplanar.model.sky import from_compass
from tests.forked import FreshPopen, Popen

ROOT = Path(__file__).resolve().parents[1]
LAYOUTS = ROOT / "workflow" / "layouts"
STAND_IN = LAYOUTS / "stand-in-y.csv"
SOURCE = unit_vector(0.4, 0.7)
C_M_NS = 0.299792458

FIELD_DATA = Path(os.environ.get("NONCOPLANAR_FIELD_DATA", "")).absolute()
needs_field_data = pytest.mark.skipif(
    not os.environ.get("NONCOPLANAR_FIELD_DATA"),
    reason="set NONCOPLANAR_FIELD_DATA to the folder in docs/field-data.md",
)
seeds = st.integers(0, 2**32)


def instrument(layout, **options):
    """From a gallery layout's name, or from positions."""
    array = (
        read_array(LAYOUTS / f"{layout}.csv") if isinstance(layout, str) else AntennaArray(layout)
    )
    return Instrument(array, **options)


def ring(count, relief_m=0.0, seed=0):
    """Antennas round an uneven ring, so that no two are close and no three collinear."""
    rng = np.random.default_rng(seed)
    turn = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.5, count)) / count
    radius = rng.uniform(40, 70, count)
    return np.c_[radius * np.sin(turn), radius * np.cos(turn), rng.uniform(-1, 1, count) * relief_m]


@st.composite
def instruments(draw, reliefs_m=(0, 1e-6, 0.01, 3, 60)):
    """Three to seven antennas, flat to steep, with uneven noise of either or both kinds."""
    count, seed = draw(st.integers(3, 7)), draw(seeds)
    baseline, antenna = draw(st.sampled_from([(1, 0), (0, 1), (1, 1)]))
    rng = np.random.default_rng(seed)
    return instrument(
        ring(count, draw(st.sampled_from(reliefs_m)), seed),
        sigma_baseline_ns=baseline * rng.uniform(0.1, 1, count * (count - 1) // 2),
        sigma_antenna_ns=antenna * rng.uniform(0.1, 1, count),
    )


def directions(lowest_deg=0.0, highest_deg=90.0):
    return st.builds(from_compass, st.floats(0, 360), st.floats(lowest_deg, highest_deg))


def dense_delay_covariance(model):
    """Cτ written out in full, which the library never does."""
    one = np.eye(len(model.array))
    b = one[model.second] - one[model.first]
    return np.diag(model.sigma_baseline_ns**2) + b @ np.diag(model.sigma_antenna_ns**2) @ b.T


def numerical_jacobian(function, x, step):
    """Central differences, shape (outputs, inputs)."""
    nudges = step * np.eye(len(x))
    return np.stack([(function(x + d) - function(x - d)) / (2 * step) for d in nudges], axis=-1)


def assert_same_covariance(found, expected, share):
    """Every entry agrees to this share of the largest, so that a zero entry is no trouble."""
    np.testing.assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


def arrivals_ns(array, sky):
    """An antenna nearer the source hears it sooner."""
    return -np.atleast_2d(sky) @ array.positions_m.T / C_M_NS


def delay_table(array, sky):
    times = dict(zip(array.names, arrivals_ns(array, sky).T, strict=True))
    return pd.DataFrame({f"tau_{a}_{b}_ns": times[b] - times[a] for a, b in combinations(times, 2)})


def write_array(path, positions):
    frame = pd.DataFrame(positions, columns=["east_m", "north_m", "up_m"])
    frame.rename(index="A{}".format).to_csv(path, index_label="name")
    return path


@dataclass(frozen=True)
class Outcome:
    status: int
    out: str
    err: str

    def table(self, **options):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out), **options)


def python(*words, start=FreshPopen, **options):
    """``python WORDS``, in a fresh interpreter."""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "encoding": "utf-8"}
    with start([sys.executable, *map(str, words)], **pipes, **options) as process:
        try:
            out, err = process.communicate()
        finally:
            process.kill()  # if the test timed out
    return Outcome(process.returncode, out, err)


def printed_by(script, cwd="."):
    """Run a Python script in this process, which has the libraries, and return what it prints."""
    with chdir(cwd), redirect_stdout(io.StringIO()) as out:
        runpy.run_path(str(script), run_name="__main__")
    return out.getvalue()


def command(*words, **options):
    """``noncoplanar WORDS``, in a process of its own that need not import the libraries."""
    return python("-m", "noncoplanar", *words, start=Popen, **options)


def snakemake(folder, *words, cores=8, snakefile=ROOT / "Snakefile", env=None):
    """The real workflow, working in ``folder``. It too need not import the libraries."""
    words = ("--snakefile", snakefile, "--directory", folder, "--cores", cores, *words)
    words = ("--scheduler", "greedy", *words)  # the default starts a solver at every step
    return python("-m", "snakemake", *words, start=Popen, env=env)


def assert_all_figures(folder):
    """The reproduction has drawn each figure in both formats."""
    for name in (*(f"figure{n}" for n in range(1, 7)), "figure3_sloping", "checks", "beyond_paper"):
        assert (folder / "figures" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / "figures" / f"{name}.pdf").read_bytes().startswith(b"%PDF")
