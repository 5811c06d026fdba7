"""The files that pass between the comparison's jobs. Each field of a row is a column.

In a column's name, ``error`` is the confidence ellipse's semi-major axis. ``total`` is the r.m.s.
angle from the true direction, due to noise and wavefront curvature together. ``fitted_total`` is
the same when the fit also solves for the curvature.
"""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from math import nan
from pathlib import Path

import numpy as np

from noncoplanar.io.output import write_text
from noncoplanar.model.types import Floats
from noncoplanar.performance.prediction import Estimate, Prediction, Traits

# The centres of the maps' cells. They are closest near the horizon, where errors change fastest.
AZIMUTHS_DEG = np.arange(0.0, 360, 10)
ELEVATIONS_DEG = np.r_[1:21, 22:41:2, 45:91:5].astype(float)
RING_EDGES_DEG = np.r_[0, (ELEVATIONS_DEG[1:] + ELEVATIONS_DEG[:-1]) / 2, 90]


@dataclass(frozen=True)
class Decided:
    """What ``locate`` will give on one layout: a row of ``decision.csv``.

    docs/compare.md defines each column. Those that start with ``se_`` are standard errors.
    """

    layout: str
    rank: int
    ok_fraction: float
    median_deg: float
    p95_deg: float
    median_m: float
    p95_m: float
    coverage: float
    mirror_fraction: float
    worst_loss_p95_deg: float
    worst_loss_antenna: str
    tied_with: str
    se_ok_fraction: float
    se_median_deg: float
    se_p95_deg: float
    se_median_m: float
    se_p95_m: float
    se_coverage: float
    se_mirror_fraction: float
    se_worst_loss_p95_deg: float
    stand_in: bool


@dataclass(frozen=True)
class SweptValue:
    """The columns that start a row of ``sweep.csv``."""

    layout: str
    sweep: str
    value: float


@dataclass(frozen=True)
class Swept(Decided, SweptValue):
    """The decision on one layout at one value of a sweep: a row of ``sweep.csv``."""


@dataclass(frozen=True)
class AntennaSurvey:
    """The σ that the survey's errors add to one antenna's time: a row of ``survey.csv``."""

    name: str
    sigma_survey_ns: float


@dataclass(frozen=True)
class ErrorCell:
    """The ellipse, curvature bias and total error in one direction: a row of ``errors.csv``."""

    estimator: str
    azimuth_deg: float
    elevation_deg: float
    semi_major_deg: float
    semi_minor_deg: float
    tilt_deg: float
    bias_deg: float
    total_deg: float


@dataclass(frozen=True)
class TrustCell:
    """The fraction of simulated trials inside the ellipse in one direction: a row of ``trust.csv``.

    ``holds`` says whether that fraction is close enough to the ellipse's confidence level.
    """

    estimator: str
    azimuth_deg: float
    elevation_deg: float
    coverage: float
    holds: bool


@dataclass(frozen=True)
class AntennaLoss:
    """The median ellipse without one of the antennas: a row of a layout's ``losses.csv``."""

    estimator: str
    lost_antenna: str
    median_error_deg: float


@dataclass(frozen=True)
class LayoutRow:
    """The columns that start a row of any table of all layouts: the layout and the estimator."""

    layout: str
    estimator: str


@dataclass(frozen=True, kw_only=True)
class Ranked(LayoutRow):
    """One estimator's errors and ranks on one layout: a row of ``ranking.csv``.

    docs/compare.md defines each column.
    """

    median_error_deg: float
    p95_error_deg: float
    rank: int | None = None
    median_bias_deg: float
    p95_bias_deg: float
    trusted_above_deg: float = nan
    trusted_sky_fraction: float = nan
    worst_loss_antenna: str = ""
    worst_loss_ratio: float = nan
    antennas: int
    size_m: float
    error_times_size_deg_m: float = nan
    pairs_used: int | None
    pairs_left_out: int | None
    left_out: str
    stand_in: bool
    note: str
    median_total_deg: float
    p95_total_deg: float
    total_rank: int | None = None
    median_fitted_total_deg: float
    p95_fitted_total_deg: float
    fitted_total_rank: int | None = None


@dataclass(frozen=True)
class ElevationRow(LayoutRow):
    """The ellipse at one elevation, over all azimuths: a row of ``error_by_elevation.csv``."""

    elevation_deg: float
    min_error_deg: float
    median_error_deg: float
    max_error_deg: float
    stand_in: bool


@dataclass(frozen=True)
class LossRatio(LayoutRow):
    """The median ellipse without one antenna, and its ratio to that with all of them.

    This is a row of ``antenna_loss.csv``.
    """

    lost_antenna: str
    median_error_deg: float
    error_ratio: float
    stand_in: bool


@dataclass(frozen=True)
class ColourScale:
    """The colour limits of all maps of the ellipse and of the bias: ``colour_scales.csv``."""

    low_deg: float
    high_deg: float
    bias_low_deg: float
    bias_high_deg: float


def write_predictions(path: Path, predictions: Sequence[Prediction]) -> None:
    """Write one layout's predictions as JSON, with Python's words for NaN and infinity."""
    write_text(path, json.dumps(list(map(asdict, predictions))))


def read_predictions(path: Path) -> list[Prediction]:
    """Read back what ``write_predictions`` wrote."""
    predictions = []
    for fields in json.loads(path.read_bytes()):
        fields["figures"] = {name: Estimate(**own) for name, own in fields["figures"].items()}
        fields["traits"] = Traits(**fields["traits"])
        predictions.append(Prediction(**fields))
    return predictions


def stored_table(stored_sources: str) -> Floats | None:
    """A table's sources in one layout's frame, from the file in which the run stored them.

    That file's name is empty if the run has no table of sources.
    """
    return np.load(stored_sources) if stored_sources else None
