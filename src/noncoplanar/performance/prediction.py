"""What ``locate`` will give on a layout: simulated spherical waves, passed through its own fit.

The survey's errors are part of each antenna's noise here, as ``SurveyAccuracy`` explains. So each
source meets an instrument of its own, and every figure is one over instruments as well as sources.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from noncoplanar.fitting.events import Measurements
from noncoplanar.fitting.fitter import EventFitter, Results, Status
from noncoplanar.fitting.options import FitOptions
from noncoplanar.model.array import plane_normal
from noncoplanar.model.instrument import Instrument
from noncoplanar.model.sky import dot, separation_deg, tangents
from noncoplanar.model.types import Bools, Floats, Ints
from noncoplanar.performance.statistics import SourcePopulation, Sources

# The cost of delays grows as the square of this count. Larger arrays are given arrival times.
MAX_ANTENNAS_WITH_DELAYS = 16
BLOCK_MEASUREMENTS = 2**20  # bounds the memory; it also sets the order of the random draws
IN_PLANE = 1e-6  # the sine of an angle from the antennas' plane that is only rounding


@dataclass(frozen=True)
class Located:
    """What ``locate`` made of each simulated source.

    Attributes:
        error_deg: the angle from the true direction, which is infinite if there is no solution.
        status: a ``Status``. It is never ``suspect_run``, since no run is checked as a whole.
        is_covered: the true direction is inside the confidence ellipse.
        is_mirrored: the answer is nearer to the source's mirror image in the antennas' plane than
            to the source.
    """

    error_deg: Floats
    status: Ints
    is_covered: Bools
    is_mirrored: Bools

    @property
    def is_ok(self) -> Bools:
        """Whether each source has the status ``ok``."""
        return self.status == Status.ok


def locate_sources(
    instrument: Instrument,
    storms: SourcePopulation,
    sources: Sources,
    rng: Generator,
    *,
    confidence: float = 0.9,
    fit_curvature: bool = True,
    lost: int | None = None,
) -> Located:
    """Simulate one noisy event from each source, with every baseline measured, and locate it.

    Args:
        instrument: the array, whose antennas' noise includes the survey's errors.
        storms: gives the fit its ``range_limits_m`` and ``above_array_plane``.
        sources: where the waves start, from the centroid of the whole array.
        rng: draws the noise. The draws depend only on the counts of antennas and sources.
        confidence: the probability inside each ellipse.
        fit_curvature: if False, the fit takes the waves as plane, as with no range limits.
        lost: the index of an antenna that measures nothing.
    """
    fitter, antennas, measuring = _fitter(instrument, storms, confidence, fit_curvature)
    positions_m = instrument.array.positions_m - instrument.array.positions_m.mean(axis=0)
    size, parts = max(BLOCK_MEASUREMENTS // len(antennas), 1), []
    for start in range(0, len(sources), size):
        block = slice(start, start + size)
        places_m = sources.direction[block] * sources.range_m[block, None]
        distances_m = np.linalg.norm(places_m - positions_m[:, None], axis=-1)
        values = (distances_m - sources.range_m[block]) / instrument.speed_m_ns
        values += instrument.array.cable_delay_ns[:, None]
        values += measuring.sigma_antenna_ns[:, None] * rng.standard_normal(values.shape)
        if not fitter.observables.arrivals:
            values = values[instrument.second] - values[instrument.first]
            values += measuring.sigma_baseline_ns[:, None] * rng.standard_normal(values.shape)
        values[(antennas == lost).any(axis=1)] = np.nan
        parts.append(fitter.fit(fitter.prepare(Measurements(values))))
    results = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return _judged(results, sources.direction, plane_normal(positions_m))


def _fitter(
    instrument: Instrument, storms: SourcePopulation, confidence: float, fit_curvature: bool
) -> tuple[EventFitter, Ints, Instrument]:
    """``locate``'s fitter, the antennas of each measurement, and the instrument with their noise.

    A large array's delays are replaced by arrival times if all its baselines have the same σ. That
    noise is then exactly equivalent to a variance of σ² / antennas at each antenna.
    """
    count, baseline_ns = len(instrument.array), instrument.sigma_baseline_ns
    antennas = np.c_[instrument.first, instrument.second]
    if count > MAX_ANTENNAS_WITH_DELAYS and not np.ptp(baseline_ns):
        antennas = np.arange(count)[:, None]
        instrument = instrument.with_noise(0, time_sigmas_ns(instrument))
    options = FitOptions(
        speed_m_s=instrument.speed_m_ns * 1e9,
        sigma_baseline_ns=instrument.sigma_baseline_ns,
        sigma_antenna_ns=instrument.sigma_antenna_ns,
        confidence=confidence,
        range_limits_m=storms.range_limits_m if fit_curvature else None,
        above_array_plane=storms.above_array_plane,
    )
    return EventFitter(instrument.array, antennas, options), antennas, instrument


def time_sigmas_ns(instrument: Instrument) -> Floats:
    """The σ of each antenna's arrival time, with its share of the baselines' mean noise."""
    shared = np.mean(instrument.sigma_baseline_ns**2) / len(instrument.array)
    return np.sqrt(instrument.sigma_antenna_ns**2 + shared)


def _judged(results: Results, truth: Floats, normal: Floats) -> Located:
    """Compare ``locate``'s columns with the true directions."""
    found = np.column_stack([results[name] for name in ("alpha", "beta", "gamma")])
    along_phi, along_theta = tangents(found)
    clockwise, up = -dot(truth, along_phi), dot(truth, along_theta)
    tilt = np.radians(np.nan_to_num(results["tilt_deg"]))  # it is blank at the very zenith
    with np.errstate(divide="ignore", invalid="ignore"):
        along = (up * np.cos(tilt) + clockwise * np.sin(tilt)) / results["semi_major_deg"]
        across = (clockwise * np.cos(tilt) - up * np.sin(tilt)) / results["semi_minor_deg"]
    return Located(
        error_deg=np.nan_to_num(separation_deg(found, truth), nan=np.inf),
        status=results["status"],
        is_covered=(np.degrees(np.hypot(along, across)) <= 1) & (dot(found, truth) > 0),
        is_mirrored=(found @ normal) * np.sign(truth @ normal) < -IN_PLANE,
    )
