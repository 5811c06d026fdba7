"""``calibrate``, for Python and for files: from the events of known sources to a calibration.

The events are read and matched to their sources, each source's pulses are averaged, and the survey
is fitted to those means. A track that proves to be far off is moved, and all that is done again.
"""

import logging
import os
import sys
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from noncoplanar.calibrating.averaging import AveragedSources, average_sources
from noncoplanar.calibrating.consistency import SHARED_FIELDS, ConsistentFit, consistent_fit
from noncoplanar.calibrating.findings import (
    CalibrationRun,
    assumed_accuracy,
    contradicted_accuracy,
    contradicted_survey,
    left_out_events,
    report_lines,
    shared_errors,
    shared_mistakes,
    undetermined,
    unresolved,
)
from noncoplanar.calibrating.fit import CLOCK, SHARED, SHIFT, Accuracy, SurveyFit
from noncoplanar.calibrating.options import USUAL_MAST_M, CalibrateOptions
from noncoplanar.calibrating.sources import NO_SOURCE, KnownSources, known_sources
from noncoplanar.errors import InputError
from noncoplanar.findings import Effect, Finding, refusal, report_to_python, report_to_terminal
from noncoplanar.fitting.events import EventError, Events
from noncoplanar.fitting.fitter import EventFitter
from noncoplanar.fitting.options import FitOptions, NoiseOptions
from noncoplanar.io.arrays import read_array
from noncoplanar.io.calibrations import MAX_ANTENNAS, Calibration, calibration_text
from noncoplanar.io.events import EventTable, Readings, RoundingCheck, given_events, open_events
from noncoplanar.io.output import atomic_file, check_paths, plot_format
from noncoplanar.io.table import TableSource
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.survey_errors import SurveyErrors, survey_sigmas_ns
from noncoplanar.options import options_of, takes_options

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

# Fewer pulsers than this, all below LOW_DEG, cannot measure the errors that they share, and lose by
# trying. Unless their σ are stated, those errors are then fitted only if the data demand it.
FEW_PULSERS, LOW_DEG = 8, 20
MAX_PASSES = 5  # each leaves about the square of the last one's error in radians
SETTLED_RAD = 0.005  # a track that would move by less, as the array sees it, is matched well enough
SETTLED_CLOCK_SIGMAS = 3  # a hovering drone hardly shows its clock, and chance must not move it


@takes_options(CalibrateOptions)
def calibrate(
    array: AntennaArray | str | os.PathLike[str],
    events: "pd.DataFrame",
    sources: "pd.DataFrame | str | os.PathLike[str]",
    **options: Any,
) -> Calibration:
    """Fit the antennas' positions and cable delays to sources at known places.

    Give the result to ``locate`` and ``correlate`` as ``calibration``, or ``save`` it. Its
    ``findings`` say what was left out and what remains unknown. The report that the command prints
    is logged at the level INFO.

    Args:
        array: the antennas as surveyed, or the path of an array file.
        events: a table that ``locate`` reads, with a column ``event``, ``time_s`` or ``time_utc``.
        sources: a table, or its file, with that same column and each source's place.
    """
    chosen = CalibrateOptions(**options)
    antennas = array if isinstance(array, AntennaArray) else read_array(array)
    with open_events(given_events(events, None, None), antennas.names) as table:
        batches = list(table.batches())
    run, warnings = _calibrate(antennas, table, batches, sources, chosen)
    findings = [*report_to_python(warnings), *(each.as_dict() for each in _remarks(run))]
    if log.isEnabledFor(logging.INFO):
        log.info("%s", "\n".join(report_lines(run)))
    return replace(run.calibration, findings=findings)


def calibrate_files(
    array: Path, events: Path, sources: Path, output: Path, plot: Path | None, **options: Any
) -> list[Finding]:
    """Write the calibration to ``output``, its figure to ``plot``, and print its report."""
    chosen = CalibrateOptions(**options)
    if str(output) == "-":
        raise InputError("the report goes to standard output, so give the calibration a file name")
    check_paths([output, plot], [array, events, sources])
    kind = plot_format(plot) if plot else None
    antennas = read_array(array)
    with ExitStack() as stack:
        out = stack.enter_context(atomic_file(output))
        picture = stack.enter_context(atomic_file(plot)) if plot else None
        with open_events(events, antennas.names) as table:
            batches = list(table.batches())
        report_to_terminal([assumed := assumed_accuracy(chosen)])
        run, warnings = _calibrate(antennas, table, batches, sources, chosen)
        report_to_terminal(warnings)
        out.write(calibration_text(run.calibration).encode())
        report = "\n".join(report_lines(run))
        if picture:  # Matplotlib is slow to import
            from noncoplanar.calibrating.figure import draw_calibration
            from noncoplanar.plots.style import figure_style

            with figure_style(events.name, *antennas.names):
                draw_calibration(run, events.name).savefig(picture, format=kind)
    sys.stdout.buffer.write(f"{report}\n".encode())
    return [assumed, *warnings, *_remarks(run)]


def _calibrate(
    array: AntennaArray,
    table: EventTable,
    batches: Sequence[Readings],
    sources: TableSource,
    options: CalibrateOptions,
) -> tuple[CalibrationRun, list[Finding]]:
    """Calibrate from the batches of a table of events. Also return what the user is warned of."""
    places = [f"{batch.unit} {place}" for batch in batches for place in batch.places]
    if not places:
        raise InputError("too little to fit: there are no events")
    columns = table.columns
    noise = FitOptions(**{name: getattr(options, name) for name in options_of(NoiseOptions)})
    antennas = np.array([column.antennas for column in columns.measured])
    fitter = EventFitter(array, antennas, noise, columns.states_totals)
    headings = columns.headings(fitter.observables.order, fitter.observables.count)
    rounding = RoundingCheck(fitter.solver, headings)
    events = _prepare(fitter, batches, rounding)
    labels = table.other_cells(batches)
    known = known_sources(sources, array, labels, options.sigma_source_m, len(events))

    if len(array) > MAX_ANTENNAS:
        raise InputError(f"a calibration takes at most {MAX_ANTENNAS} antennas")
    instrument = fitter.observables.instrument
    sigmas = options.sigma_position_m, options.sigma_cable_ns
    survey = SurveyErrors.of_survey(instrument, *sigmas)
    if not survey.covariance.any():
        raise InputError("nothing is left to fit: a σ of zero holds every position and cable fixed")
    matched = np.sum(known.source != NO_SOURCE)
    known, averaged, result = _fit(fitter, events, known, survey, options)
    if result.contradicted:
        raise refusal(contradicted_survey(result.fit))
    warnings = [
        *(Finding("rounding", Effect.WARNS, notice) for notice in rounding.notices),
        *left_out_events(averaged, headings, places),
    ]
    for inflations in result.rounds:
        if any(each.field not in SHARED_FIELDS for each in inflations):
            warnings.append(
                contradicted_accuracy(inflations, averaged.names, instrument.speed_m_ns)
            )
    calibration = _as_calibration(instrument, options.speed_m_s, result.fit, averaged)
    times_s = None
    if flight := known.flight:
        since_first_s = flight.event_times_s - flight.event_times_s.min()
        times_s = since_first_s[np.searchsorted(flight.events.rows, averaged.first_event)]
    run = CalibrationRun(calibration, result.fit, averaged, times_s)
    return run, [*warnings, *shared_mistakes(run, matched - np.sum(known.source != NO_SOURCE))]


def _remarks(run: CalibrationRun) -> list[Finding]:
    """The findings that only inform, which the report prints."""
    return [shared_errors(run), *unresolved(run), undetermined(run)]


def _fit(
    fitter: EventFitter,
    events: Events,
    known: KnownSources,
    survey: SurveyErrors,
    options: CalibrateOptions,
) -> tuple[KnownSources, AveragedSources, ConsistentFit]:
    """Average each source's pulses, and fit the survey to them.

    A track's clock is fitted to first order, and a misplaced track makes its pulses seem to
    scatter. So while the fit moves the track far, the events are matched to the moved track.
    """
    instrument, flight = fitter.observables.instrument, known.flight
    speed, applied = instrument.speed_m_ns, np.zeros(SHARED)
    for passes_left in reversed(range(MAX_PASSES)):
        averaged = average_sources(fitter, events, known, survey)
        stated = _stated_accuracy(instrument, known, averaged, options)
        result = consistent_fit(replace(averaged.times, applied=applied), stated)
        if not flight or not passes_left:
            break
        fit, moved = result.fit, applied.copy()
        moved[SHIFT] = fit.shared[SHIFT]
        clock_sigma_s = np.sqrt(np.diag(fit.joint_covariance)[-SHARED:][CLOCK])
        if abs(fit.shared[CLOCK] - applied[CLOCK]) > SETTLED_CLOCK_SIGMAS * clock_sigma_s:
            moved[CLOCK] = fit.shared[CLOCK]
        moves = np.linalg.norm(fit.data.shared_moves(moved) @ (moved - applied), axis=1)
        if np.median(moves - SETTLED_RAD * np.linalg.norm(fit.data.sources_ns, axis=1)) < 0:
            break
        if not (matched := flight.sources(moved[SHIFT] * speed, moved[CLOCK])):
            return known, averaged, replace(result, contradicted=True)
        known, applied = matched, moved
    return known, averaged, result


def _stated_accuracy(
    instrument: Instrument, known: KnownSources, sources: AveragedSources, options: CalibrateOptions
) -> Accuracy:
    """Gather the σ that the user states, with the defaults for the errors that sources share."""
    places, speed = sources.times.sources_ns, instrument.speed_m_ns
    is_low = places[:, 2] < np.sin(np.radians(LOW_DEG)) * np.linalg.norm(places, axis=1)
    shift_m, ground_m = known.typical_sigma_m, USUAL_MAST_M
    if not known.flight and len(places) < FEW_PULSERS and is_low.all():
        shift_m = ground_m = 0.0
    if options.sigma_shift_m is not None:
        shift_m = options.sigma_shift_m
    if options.sigma_ground_m is not None:
        ground_m = options.sigma_ground_m
    may_grow = ("height_ns", "shift_ns") if options.sigma_shift_m != 0 else ()
    position_ns, cable_ns = survey_sigmas_ns(
        instrument, options.sigma_position_m, options.sigma_cable_ns
    )
    return Accuracy(
        position_ns,
        cable_ns,
        source_ns=sources.sigma_m / speed,
        shift_ns=shift_m / speed,
        clock_s=options.sigma_clock_s if known.flight else 0.0,
        ground_ns=ground_m / speed,
        may_grow=(*may_grow, "ground_ns") if options.sigma_ground_m != 0 else may_grow,
    )


def _prepare(fitter: EventFitter, batches: Sequence[Readings], rounding: RoundingCheck) -> Events:
    """Return all the events with their noise, once their rounding has been checked."""
    if fitter.noise.needs_split:
        fitter.noise.learn_split(batch.measurements for batch in batches)
    parts = []
    for batch in batches:
        try:
            parts.append(fitter.prepare(batch.measurements))
        except EventError as error:
            raise InputError(f"{batch.unit} {batch.places[error.event]}: {error}") from None
        rounding.check(batch, parts[-1])
    return Events.joined(parts)


def _as_calibration(
    instrument: Instrument, speed_m_s: float, fit: SurveyFit, sources: AveragedSources
) -> Calibration:
    """Return the fit's result with its lengths in metres, and not in nanoseconds of travel."""
    to_metres = np.array([instrument.speed_m_ns] * 3 + [1])
    covariance = fit.covariance * to_metres[:, None, None] * to_metres
    return Calibration(
        array=instrument.array,
        speed_m_s=speed_m_s,
        corrections=fit.corrections * to_metres,
        covariance=covariance.reshape(fit.corrections.size, -1),
        jitter_antenna_ns=sources.jitter.antenna_ns,
        jitter_baseline_ns=sources.jitter.baseline_ns,
        site_ns=float(fit.accuracy.site_ns),
    )
