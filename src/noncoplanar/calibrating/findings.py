"""A calibration in words: its corrections, residuals, what it leaves open, and a check."""

from collections.abc import Iterator, Sequence

import numpy as np

from noncoplanar.calibrating.fit import CalibrationRun, Widening, travel_times_ns
from noncoplanar.io.columns import short_list
from noncoplanar.model.covariance import chi2_scale, ellipse
from noncoplanar.model.sky import even_sky
from noncoplanar.model.survey_errors import SurveyErrors
from noncoplanar.model.types import Floats
from noncoplanar.performance.statistics import align_columns

CONFIDENCE, LOWEST_DEG, SKY_DIRECTIONS = 0.9, 10, 400
PARAMETERS = ("east", "north", "up", "cable")
UNDETERMINED = 0.7  # of its σ in the survey: the sources have not even halved its variance
MAX_SOURCES = 12  # in the table; of more, those that fit worst
MAX_ELLIPSE_DEG = 10  # a source with a wider one, as in the array's plane, checks no direction


def report_lines(run: CalibrationRun) -> Iterator[str]:
    """Yield the lines of the report that ``calibrate`` prints."""
    calibration, count, events = run.calibration, len(run.source_names), int(run.pulses.sum())
    yield (
        f"Calibrated {len(calibration.array)} antennas from {events:,} event{'s' * (events > 1)} "
        f"of {count:,} source{'s' * (count > 1)}. χ² is {run.fit.chi2:.1f} for {run.fit.dof:,} "
        "degrees of freedom."
    )
    before, after = (delay_rms_ns(run, residuals) for residuals in fit_residuals_ns(run))
    yield f"Their delays miss by {before:.3g} ns r.m.s. as surveyed, and {after:.3g} ns as fitted."
    yield _jitter_line(run)
    if calibration.site_ns:
        yield (
            f"The sources differ from each other as if by {calibration.site_ns:.2g} ns in each "
            "arrival time, as reflections would make them. locate adds that to every ellipse."
        )
    yield from ("", "Corrections to the survey, counted from their mean over the antennas:")
    yield from _correction_table(run)
    yield from ("", *_what_is_left(run))
    if count > 1:
        yield from ("", "Each source, as the calibration from the others would locate it:")
        yield from _left_out_table(run)


def warnings(run: CalibrationRun, headings: Sequence[str], places: Sequence[str]) -> Iterator[str]:
    """Yield a warning for whatever was left out or widened.

    ``headings`` name the observables, and ``places`` gives the line or row of each event.
    """
    # Where most of an event's values are off, it is another signal, and they are named together.
    is_other = run.slipped.sum(axis=0) > max(len(headings) / 2, 1)
    marks = {
        f"slipped value{{}} of {name}": row & ~is_other
        for name, row in zip(headings, run.slipped, strict=True)
    }
    for what, marked in (
        marks | {"event{} unlike the other pulses of the same source": is_other}
    ).items():
        if events := [places[event] for event in np.flatnonzero(marked).tolist()]:
            what = what.replace("{}", "s" * (len(events) > 1), 1)
            yield f"left out {len(events):,} {what}: {short_list(events)}"
    if run.unusable:
        yield f"{run.unusable:,} events with a known source have no usable delay"
    for widenings in run.widenings:
        causes = "; or ".join(_describe_widening(run, widening) for widening in widenings)
        yield (
            f"the sources contradict the stated accuracy. They would fit if {causes}. The "
            f"calibration allows for {'each of these' if len(widenings) > 1 else 'this'}, but "
            "check for a mistake"
        )


def fit_residuals_ns(run: CalibrationRun) -> tuple[Floats, Floats]:
    """The residual times (sources, antennas) as surveyed and as fitted, about each mean."""
    data = run.fit.data
    surveyed = data.times_ns - travel_times_ns(data.antennas_ns, data.sources_ns)
    return data.centred(surveyed), data.centred(run.fit.residuals_ns())


def delay_rms_ns(run: CalibrationRun, centred_ns: Floats) -> float:
    """The r.m.s. over all baselines and sources of the delays that these residual times make."""
    return float(np.sqrt(2 * np.nansum(centred_ns**2) / (run.fit.data.heard.sum(axis=1) - 1).sum()))


def systematic_error_deg(run: CalibrationRun, sky: Floats) -> tuple[Floats, Floats]:
    """The semi-major axis of the 90% ellipse of the geometry's errors, before and after the fit."""
    fit, root = run.fit, run.fit.accuracy.prior_root()
    covariances = (root @ root.T).reshape(fit.covariance.shape), fit.covariance
    before, after = (
        SurveyErrors(each, fit.accuracy.site_ns).sky_covariance(fit.data.antennas_ns, sky)
        for each in covariances
    )
    return _semi_major_deg(before), _semi_major_deg(after)


def _semi_major_deg(sky_rad2: Floats) -> Floats:
    """The semi-major axes of the 90% ellipses of these covariances."""
    with np.errstate(invalid="ignore"):  # an ellipse of no size
        return np.degrees(ellipse(sky_rad2, CONFIDENCE).semi_major)


def _jitter_line(run: CalibrationRun) -> str:
    """Say whether repeated pulses scatter more than their stated noise."""
    calibration = run.calibration
    if not run.repetitions:
        return "No source has three pulses, so the stated noise could not be tested."
    if not (calibration.jitter_antenna_ns.any() or calibration.jitter_baseline_ns):
        return "Repeated pulses scatter no more than the stated noise."
    return (
        "Repeated pulses scatter more than the stated noise. The jitter in the table, and "
        f"{calibration.jitter_baseline_ns:.2g} ns on each baseline, were added to it. "
        "locate will add them too."
    )


def _centred_sigmas(covariance: Floats) -> Floats:
    """The σ (antennas, 4) of each parameter less its mean over the antennas."""
    centring = np.eye(len(covariance)) - 1 / len(covariance)
    return np.sqrt(
        np.abs(np.einsum("ij,jaka,ik->ia", centring, covariance, centring, optimize=True))
    )


def _correction_table(run: CalibrationRun) -> Iterator[str]:
    """Yield a table of each antenna's corrections with their σ, and its jitter."""
    calibration, count = run.calibration, len(run.calibration.array)
    values = calibration.corrections - calibration.corrections.mean(axis=0)
    sigmas = _centred_sigmas(calibration.covariance.reshape(count, 4, count, 4))
    digits = np.clip(
        1 - np.floor(np.log10(np.maximum(np.median(sigmas, axis=0), 1e-9))), 0, 9
    ).astype(int)
    rows = [["antenna", "east (m)", "north (m)", "up (m)", "cable (ns)", "jitter (ns)"]]
    for i, name in enumerate(calibration.array.names):
        cells = [
            f"{v:+.{d}f} ± {s:.{d}f}" for v, s, d in zip(values[i], sigmas[i], digits, strict=True)
        ]
        rows.append([name, *cells, f"{calibration.jitter_antenna_ns[i]:.2g}"])
    yield from align_columns(rows, left=1)


def _what_is_left(run: CalibrationRun) -> Iterator[str]:
    """Yield what the sources did not determine, and the error of direction that remains."""
    fit, names, root = run.fit, run.calibration.array.names, run.fit.accuracy.prior_root()
    prior = _centred_sigmas((root @ root.T).reshape(fit.covariance.shape))
    is_open = _centred_sigmas(fit.covariance) > UNDETERMINED * prior
    items = [
        f"{what} of {'all antennas' if some.all() else short_list(np.array(names)[some].tolist())}"
        for what, some in zip(PARAMETERS, is_open.T, strict=True)
        if some.any()
    ]
    if items:
        yield f"These sources add little to the survey's knowledge of: {'; '.join(items)}."
    else:
        yield "These sources at least halve the variance of every parameter that is free."
    before, after = systematic_error_deg(run, even_sky(SKY_DIRECTIONS, LOWEST_DEG))
    yield (
        f"Above {LOWEST_DEG}°, the median systematic error (the semi-major axis at 90%) falls from "
        f"{np.median(before):.2g}° to {np.median(after):.2g}°. Over nine tenths of that sky it is "
        f"under {np.quantile(after, 0.9):.2g}°."
    )


def _left_out_table(run: CalibrationRun) -> Iterator[str]:
    """Yield a table of each source's error when it is left out of the fit, and a summary of it."""
    left_out, rank = run.fit.left_out, run.fit.data.rank
    errors, axes = np.degrees(left_out.error_rad), _semi_major_deg(left_out.sky_rad2)
    distances = np.sqrt(left_out.mahalanobis_squared / chi2_scale(CONFIDENCE))
    is_located = (axes < MAX_ELLIPSE_DEG) & (rank > 1)
    rows = [["source", "events", "χ² / dof", "error", "90% ellipse", "error in ellipses"]]
    for i in np.sort(np.argsort(-left_out.chi2 / rank)[:MAX_SOURCES]):
        located = [f"{errors[i]:.2f}°", f"{axes[i]:.2f}°", f"{distances[i]:.1f}"]
        cells = [run.source_names[i], f"{run.pulses[i]:,}", f"{left_out.chi2[i]:.1f} / {rank[i]}"]
        rows.append(cells + (located if is_located[i] else ["-"] * 3))
    yield from align_columns(rows, left=1)
    if len(rank) > MAX_SOURCES:
        yield f"These are the {MAX_SOURCES} of {len(rank):,} that fit worst."
    missed = delay_rms_ns(run, run.fit.data.centred(left_out.residuals_ns))
    line = f"Left out, their delays miss by {missed:.3g} ns r.m.s."
    if is_located.any():
        line += (
            f", and their directions by {np.sqrt(np.mean(errors[is_located] ** 2)):.2g}°; "
            f"{np.sum(distances[is_located] <= 1):,} of {is_located.sum():,} lie in their ellipse."
        )
    yield line
    if not is_located.all():
        yield f"A dash marks an ellipse of over {MAX_ELLIPSE_DEG}°, as in the array's plane."


def _describe_widening(run: CalibrationRun, widening: Widening) -> str:
    """Describe a widening as what would have to be true, in the units of the options."""
    added, metres = np.max(widening.added_ns), run.calibration.speed_m_s * 1e-9
    if widening.field == "stray_ns":
        names = [run.source_names[i] for i in np.flatnonzero(widening.added_ns)]
        return (
            f"source {short_list(names)} were wrong, by up to {added:.2g} ns in an arrival time, "
            "and had little weight"
        )
    return {
        "position_ns": f"the antennas' positions had a further error of {added * metres:.2g} m",
        "cable_ns": f"the cable delays had a further error of {added:.2g} ns",
        "source_ns": f"the sources' positions had a further error of {added * metres:.2g} m",
        "site_ns": f"each arrival time had an error of {added:.2g} ns that changes from source to "
        "source, as reflections give",
    }[widening.field]
