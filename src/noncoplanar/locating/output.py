"""Located events as lines of CSV."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from noncoplanar.fitting.events import FitOptions
from noncoplanar.fitting.fitter import FittedEvents, Status
from noncoplanar.io.output import csv_lines, number_cells, text_cells
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.sky import angles_deg, compass_deg
from noncoplanar.model.types import Bools, Ints

NUMBER_COLUMNS = (
    "alpha",
    "beta",
    "gamma",
    "azimuth_deg",
    "elevation_deg",
    "sigma_azimuth_deg",
    "sigma_elevation_deg",
    "cov_azimuth_elevation_deg2",
    "var_alpha",
    "var_beta",
    "cov_alpha_beta",
    "semi_major_deg",
    "semi_minor_deg",
    "tilt_deg",
    "chi2",
    "dof",
)
COLUMNS = (*NUMBER_COLUMNS, "status")
RANGE_COLUMNS = ("range_m", "sigma_range_m")
REJECTED = "rejected"
RANDOM_COLUMNS = ("random_semi_major_deg", "random_semi_minor_deg", "random_tilt_deg")
UNBOUNDED_DEG = 180  # an error past this says nothing, and its digits are rounding


# The result columns by name. Statuses and outliers are still numbers, and not yet their names.
Results = dict[str, NDArray[Any]]

# Directions to 10⁻⁷ degree and errors to seven digits: far finer than any measurement.
FORMATS = ["%.10g"] * 5 + ["%.7g"] * (len(NUMBER_COLUMNS) - 5)


def result_names(options: FitOptions) -> list[str]:
    """The columns to write. Those after ``status`` come only with the option that needs them."""
    ranges = RANGE_COLUMNS if options.range_limits_m is not None else ()
    random = RANDOM_COLUMNS if options.survey else ()
    return [*COLUMNS, *ranges, *[REJECTED] * options.reject_outliers, *random]


def result_columns(
    blocks: Iterable[tuple[Ints, FittedEvents]], events: int, options: FitOptions
) -> Results:
    """Every result column, for all ``events``, from blocks of fitted events and their indices."""
    numbers = NUMBER_COLUMNS + RANGE_COLUMNS + RANDOM_COLUMNS * bool(options.survey)
    results: Results = {name: np.empty(events) for name in numbers}
    results |= {name: np.empty(events, np.intp) for name in ("status", REJECTED)}
    for indices, fitted in blocks:
        columns = _direction_columns(fitted.covariance, options.confidence)
        columns |= vars(fitted) | {REJECTED: fitted.outlier}
        if fitted.random:
            random = _direction_columns(fitted.random, options.confidence)
            columns |= {name: random[name.removeprefix("random_")] for name in RANDOM_COLUMNS}
        for name, column in results.items():
            column[indices] = columns[name]
    return results


def mark_suspect(results: Results, suspect: Bools) -> None:
    """Give the status ``suspect_run``, and no range, to those of these events that were ok."""
    if (marked := suspect & (results["status"] == Status.ok)).any():
        results["status"][marked] = Status.suspect_run
        for name in RANGE_COLUMNS:
            results[name][marked] = np.nan


def _direction_columns(covariance: Covariance, confidence: float) -> Results:
    """The result columns of direction and error, by name. They are NaN where they mean nothing."""
    direction, angles, cosines = covariance.direction, covariance.angles_deg2, covariance.cosines
    phi, elevation = angles_deg(direction)
    sigma_azimuth, sigma_elevation = np.sqrt(np.abs([angles[:, 0, 0], angles[:, 1, 1]]))
    ellipse = covariance.ellipse_deg(confidence)
    level = np.hypot(direction[:, 0], direction[:, 1])
    # Where the error swamps the distance from the zenith, an azimuth is only noise.
    aimed = np.where((level < 1e-12) | ((sigma_azimuth > UNBOUNDED_DEG) & (level < 0.1)), np.nan, 1)
    # In the very plane of a flat array, the first-order error across that plane has no bound.
    unbounded = ellipse.semi_major > UNBOUNDED_DEG
    bounded = np.where(unbounded, np.nan, 1)
    return {
        "alpha": direction[:, 0],
        "beta": direction[:, 1],
        "gamma": direction[:, 2],
        "azimuth_deg": compass_deg(phi) * aimed,
        "elevation_deg": elevation,
        "sigma_azimuth_deg": np.where(sigma_azimuth > UNBOUNDED_DEG, np.inf, sigma_azimuth) * aimed,
        "sigma_elevation_deg": np.where(sigma_elevation > UNBOUNDED_DEG, np.inf, sigma_elevation),
        "cov_azimuth_elevation_deg2": -angles[:, 0, 1] * aimed * bounded,
        "var_alpha": cosines[:, 0, 0] * bounded,
        "var_beta": cosines[:, 1, 1] * bounded,
        "cov_alpha_beta": cosines[:, 0, 1] * bounded,
        "semi_major_deg": np.where(unbounded, np.inf, ellipse.semi_major),
        "semi_minor_deg": ellipse.semi_minor * bounded,
        "tilt_deg": ellipse.tilt_deg * aimed,
    }


def passed_names(names: Sequence[str], results: Sequence[str]) -> tuple[list[str], list[str]]:
    """Output names for the input columns that pass through, and a notice for each that is renamed.

    A column with the name of one of the ``results`` gets ``input_`` in front.
    """
    taken, passed, notices = {*names, *results}, [], []
    for name in names:
        new = name
        while name in results and new in taken:
            new = f"input_{new}"
        if new != name:
            taken.add(new)
            notices.append(f"column {name} passes through as {new}")
        passed.append(new)
    return passed, notices


def result_lines(
    passed: Sequence[list[str]], results: Results, names: Sequence[str], outliers: Sequence[str]
) -> bytes:
    """A line for each event: the input columns that pass through, then the results in ``names``.

    ``outliers`` has the name of the column or antenna that each number of an outlier stands for.
    """
    numbers = np.column_stack([results[name] for name in NUMBER_COLUMNS]) + 0.0  # −0 becomes 0
    statuses = np.array([status.name for status in Status], dtype=object)[results["status"]]
    cells = [*map(text_cells, passed), number_cells(numbers, FORMATS), statuses.tolist()]
    if RANGE_COLUMNS[0] in names:
        ranges = np.column_stack([results[name] for name in RANGE_COLUMNS])
        cells.append(number_cells(ranges, ["%.7g"] * 2))
    if REJECTED in names:
        cells.append(np.array([*text_cells(outliers), ""])[results[REJECTED]].tolist())
    if RANDOM_COLUMNS[0] in names:
        random = np.column_stack([results[name] for name in RANDOM_COLUMNS])
        cells.append(number_cells(random, ["%.7g"] * 3))
    return csv_lines(cells)
