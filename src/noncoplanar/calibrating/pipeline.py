"""``calibrate``, for Python and for files: from the events of known sources to a calibration.

The events are read and matched to their sources, each source's pulses are averaged, and the survey
is fitted to those means.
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
from noncoplanar.calibrating.findings import (
    CalibrationRun,
    assumed_accuracy,
    contradicted_accuracy,
    contradicted_survey,
    left_out_events,
    report_lines,
    undetermined,
)
from noncoplanar.calibrating.fit import Accuracy, SurveyFit, consistent_fit
from noncoplanar.calibrating.options import CalibrateOptions
from noncoplanar.calibrating.sources import known_sources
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
    findings = [*report_to_python(warnings), undetermined(run).as_dict()]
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
    return [assumed, *warnings, undetermined(run)]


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
    averaged = average_sources(fitter, events, known, survey)

    position_ns, cable_ns = survey_sigmas_ns(instrument, *sigmas)
    speed = instrument.speed_m_ns
    stated = Accuracy(position_ns, cable_ns, averaged.sigma_m / speed, known.common_sigma_m / speed)
    result = consistent_fit(averaged.times, stated)
    if result.contradicted:
        raise refusal(contradicted_survey(result.fit))
    warnings = [
        *(Finding("rounding", Effect.WARNS, notice) for notice in rounding.notices),
        *left_out_events(averaged, headings, places),
        *(contradicted_accuracy(each, averaged.names, speed) for each in result.rounds),
    ]
    calibration = _as_calibration(instrument, options.speed_m_s, result.fit, averaged)
    return CalibrationRun(calibration, result.fit, averaged), warnings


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
