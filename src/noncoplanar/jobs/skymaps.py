"""One layout's analytic maps and statistics."""

from dataclasses import asdict, fields
from pathlib import Path

from noncoplanar.errors import InputError
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.usable import survey_pairs
from noncoplanar.files.results import Row, write_columns, write_rows
from noncoplanar.jobs.loading import Options, load_instrument
from noncoplanar.studies.skymaps import (
    SkyStatistics,
    compared,
    curvature_bias_deg,
    map_cells,
    size_m,
    sky_statistics,
    without_each_antenna,
)

ERROR_COLUMNS = (
    "estimator",
    "azimuth_deg",
    "elevation_deg",
    "semi_major_deg",
    "semi_minor_deg",
    "tilt_deg",
    "bias_deg",
)
STATISTICS_COLUMNS = (
    "estimator",
    *(field.name for field in fields(SkyStatistics)),
    "antennas",
    "size_m",
    "pairs_used",
    "pairs_left_out",
    "left_out",
    "note",
)


def map_errors(
    array: Path,
    errors: Path,
    statistics: Path,
    losses: Path,
    instrument: Options,
    confidence: float,
    min_elevation_deg: float,
    source_range_m: float,
) -> None:
    model = load_instrument(array, instrument)
    azimuth, elevation, sky = map_cells()
    maps, summaries, lost = [], [], []
    for name, estimator in compared(model):
        summary: Row = {"estimator": name, "antennas": len(model.array), "size_m": size_m(model)}
        summaries.append(summary)
        if isinstance(estimator, InputError):
            summary["note"] = f"skipped: {estimator}"
            continue
        ellipse = estimator.covariance(sky).ellipse_deg(confidence)
        bias = curvature_bias_deg(model, estimator, sky, source_range_m)
        shape = (ellipse.semi_major, ellipse.semi_minor, ellipse.tilt_deg)
        maps.append((name, azimuth, elevation, *shape, bias))
        summary |= asdict(
            sky_statistics(model, estimator, confidence, min_elevation_deg, source_range_m)
        )
        if isinstance(estimator, Average):
            left_out = [pair.name for pair in survey_pairs(model) if pair.left_out]
            summary |= {"pairs_used": len(estimator.pairs), "pairs_left_out": len(left_out)}
            summary["left_out"] = " ".join(left_out)
        medians = list(without_each_antenna(model, name, confidence, min_elevation_deg))
        lost.append((name, model.array.names, medians))
    write_columns(errors, ERROR_COLUMNS, maps)
    write_rows(statistics, summaries, STATISTICS_COLUMNS)
    write_columns(losses, ("estimator", "lost_antenna", "median_error_deg"), lost)
