"""From a table of events and its known sources to a calibration, for the command and for Python."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from noncoplanar.calibrating.findings import warnings
from noncoplanar.calibrating.fit import CalibrationRun, calibrate_events
from noncoplanar.calibrating.sources import known_sources
from noncoplanar.errors import InputError
from noncoplanar.fitting.events import EventError, Events, FitOptions
from noncoplanar.fitting.fitter import EventFitter
from noncoplanar.io.event_columns import EventColumns
from noncoplanar.io.events import Readings, RoundingCheck
from noncoplanar.model.array import AntennaArray

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)


def calibrate_readings(
    array: AntennaArray,
    columns: EventColumns,
    batches: Sequence[Readings],
    others: Mapping[str, Sequence[str]],
    sources: "Path | pd.DataFrame",
    options: FitOptions,
    sigmas: tuple[ArrayLike, ArrayLike, float],
) -> CalibrationRun:
    """Calibrate from batches of events, and log a warning for whatever is left out or widened.

    ``others`` has the text of the events' other columns, which says which source each is from.
    ``sigmas`` are those of the antennas' positions, of the cables and of the sources' positions.
    """
    if not any(len(batch.places) for batch in batches):
        raise InputError("too little to fit: there are no events")
    antennas = np.array([column.antennas for column in columns.measured])
    fitter = EventFitter(array, antennas, options, columns.states_totals)
    headings = columns.headings(fitter.observables.order, fitter.observables.count)
    if fitter.noise.needs_split:
        fitter.noise.learn_split(batch.measurements for batch in batches)
    rounding, parts = RoundingCheck(fitter.solver, headings), []
    for batch in batches:
        try:
            parts.append(fitter.prepare(batch.measurements))
        except EventError as error:
            raise InputError(f"{batch.unit} {batch.places[error.event]}: {error}") from None
        rounding.check(batch, parts[-1])
    known = known_sources(sources, array, others, sigmas[2], sum(map(len, parts)))
    run = calibrate_events(fitter, Events.joined(parts), known, *sigmas[:2])
    places = [f"{batch.unit} {place}" for batch in batches for place in batch.places]
    for warning in (*rounding.notices, *warnings(run, headings, places)):
        log.warning("%s", warning)
    return run
