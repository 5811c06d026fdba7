"""What ``calibrate`` finds out, and the words for it: its warnings, and its printed report."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from noncoplanar.calibrating.averaging import AveragedSources
from noncoplanar.calibrating.consistency import Inflation, apparent_mistake
from noncoplanar.calibrating.fit import CLOCK, GROUND, SHARED, SHIFT, SurveyFit
from noncoplanar.calibrating.options import CalibrateOptions
from noncoplanar.findings import Effect, Finding
from noncoplanar.io.calibrations import Calibration
from noncoplanar.model.covariance import chi2_scale, ellipse
from noncoplanar.model.sky import even_sky
from noncoplanar.model.survey_errors import SurveyErrors
from noncoplanar.model.types import Bools, Floats
from noncoplanar.performance.statistics import align_columns
from noncoplanar.wording import counted, plural, short_list

CONFIDENCE, LOWEST_DEG, SKY_DIRECTIONS = 0.9, 10, 400
PARAMETERS = ("east", "north", "up", "cable")
UNDETERMINED = 0.7  # of its σ in the survey: the sources have not even halved its variance
MAX_SOURCES = 12  # in the table; of more, those that fit worst
MAX_ELLIPSE_DEG = 10  # a source with a wider one, as in the array's plane, checks no direction
# What each variance inflation would mean, by the name of the σ that it adds.
INFLATIONS = {
    "position_m": "the antennas' positions had a further error of {:.2g} m",
    "cable_ns": "the cable delays had a further error of {:.2g} ns",
    "source_m": "the sources' positions had a further error of {:.2g} m",
    "site_ns": "each arrival time had an error of {:.2g} ns that changes from source to source, "
    "as reflections give",
    "outlier_ns": "source {names} were wrong, by up to {:.2g} ns in an arrival time, and had "
    "little weight",
    "height_m": "all the sources' heights were off by {:.2g} m",
    "shift_m": "all the sources were shifted together by {:.2g} m",
    "ground_m": "the ground's reflection seemed to move the sources by {:.2g} m",
}
SIGNIFICANT_SIGMAS = 3.3  # chance passes this once in 1,000
USUAL_SHIFT_M = 5.0  # an ordinary GPS, or a mast's reflection, shifts the sources by less
COSTLY = 1.5  # times the systematic error: a shared error that costs less is not worth a flight
# For each shared error: its parameters, what it looks like, the sources that tell, and its option.
CONFUSIONS: dict[str, tuple[slice | int, str, str, str]] = {
    "clock": (
        CLOCK,
        "the offset of the track's clock from a turn of the array",
        "Fly round the array in both senses, or hover at a few spots",
        "sigma_clock_s",
    ),
    "shift": (
        SHIFT,
        "a shift of them all from a turn or tilt of the array",
        "Fly on all sides of the array, both near and far",
        "sigma_shift_m",
    ),
    "ground": (
        GROUND,
        "the ground's reflection from errors of the survey",
        "Fly at each elevation both near and far",
        "sigma_ground_m",
    ),
}


@dataclass(frozen=True)
class CalibrationRun:
    """A calibration, with the fit and the sources that its report and figure describe."""

    calibration: Calibration
    fit: SurveyFit
    sources: AveragedSources
    times_s: Floats | None  # of each segment of a track, from the first event; None with no track


@dataclass(frozen=True)
class Estimate:
    """A fitted value with its σ."""

    value: float
    sigma: float

    @property
    def is_significant(self) -> bool:
        """Whether chance is unlikely to have put the value so far from zero."""
        return abs(self.value) > SIGNIFICANT_SIGMAS * self.sigma

    def text(self, sign: str = "+") -> str:
        """Write both to the second digit of the σ. With a ``sign`` of "", write only the size."""
        decimals = int(np.clip(1 - np.floor(np.log10(max(self.sigma, 1e-9))), 0, 9))
        value = self.value if sign else abs(self.value)
        return f"{value:{sign}.{decimals}f} ± {self.sigma:.{decimals}f}"


def assumed_accuracy(options: CalibrateOptions) -> Finding:
    """Say which σ are taken for the survey. Each must be one number."""
    message = (
        f"where the files state none, taking σ as {options.sigma_position_m:g} m for antennas, "
        f"{options.sigma_cable_ns:g} ns for cables and {options.sigma_source_m:g} m for sources"
    )
    return Finding("assumed_accuracy", Effect.INFORMS, message)


def left_out_events(
    sources: AveragedSources, headings: Sequence[str], places: Sequence[str]
) -> Iterator[Finding]:
    """Warn of the measurements and events that were not used.

    ``headings`` name the observables, and ``places`` gives the line or row of each event.
    """

    def left_out(kind: str, marked: Bools, noun: str, rest: str, **place: str) -> Finding:
        events = np.flatnonzero(marked).tolist()
        listed = short_list(places[event] for event in events)
        message = f"left out {counted(len(events), noun)} {rest}: {listed}"
        numbers = {"event_numbers": [event + 1 for event in events]}
        return Finding(kind, Effect.WARNS, message, place | numbers, {"events": len(events)})

    # Where most of an event's values are off, it is another signal, and they are named together.
    is_other = sources.slipped.sum(axis=0) > max(len(headings) / 2, 1)
    for name, slipped in zip(headings, sources.slipped & ~is_other, strict=True):
        if slipped.any():
            yield left_out("slipped_values", slipped, "slipped value", f"of {name}", column=name)
    if is_other.any():
        unlike = "unlike the other pulses of the same source"
        yield left_out("other_signals", is_other, "event", unlike)
    if sources.unusable:
        message = f"{sources.unusable:,} events with a known source have no usable delay"
        yield Finding("unusable_events", Effect.WARNS, message, size={"events": sources.unusable})


def contradicted_accuracy(
    inflations: Sequence[Inflation], source_names: Sequence[str], speed_m_ns: float
) -> Finding:
    """Warn of one round's variance inflations, each as what would have to be true."""
    causes, place, size = [], dict[str, list[str]](), {}
    for inflation in inflations:
        name, added = inflation.field, float(np.max(inflation.added_ns))
        if name not in INFLATIONS:  # a length
            name, added = name.replace("_ns", "_m"), added * speed_m_ns
        if name == "outlier_ns":
            outliers = np.flatnonzero(inflation.added_ns).tolist()
            place["sources"] = [source_names[i] for i in outliers]
        size[name] = added
        causes.append(INFLATIONS[name].format(added, names=short_list(place.get("sources", ()))))
    message = (
        f"the sources contradict the stated accuracy. They would fit if {'; or '.join(causes)}. "
        f"The calibration allows for {plural(len(causes), 'this', 'each of these')}, but check for "
        "a mistake"
    )
    return Finding("contradicted_accuracy", Effect.WARNS, message, place, size)


def contradicted_survey(fit: SurveyFit) -> Finding:
    """Refute a fit that no allowed variance inflation mends, and name the likely mistake."""
    mistake = apparent_mistake(fit)
    if "clock_s" in mistake:
        cause = (
            f"the track's clock would have to be {mistake['clock_s']:+.3g} s ahead of the events'. "
            "If it may be, raise sigma_clock_s; or else check the order of the channels"
        )
    elif "scale" in mistake:
        cause = (
            f"the delays look scaled by {mistake['scale']:.3g}. Check the sample rate, speed and "
            "units"
        )
    elif "turn_deg" in mistake:
        cause = (
            f"the sources look turned by {mistake['turn_deg']:.2g}° about the array. Check "
            "that a track and its events keep the same time, that each event has its own position, "
            "and that both files have the same north"
        )
    else:
        cause = (
            "no error within the survey's accuracy explains it. Check the order of the channels, "
            "the delays' sign and units, which source is which, and the clock of any track"
        )
    message = (
        f"the sources contradict the survey (χ² is {fit.chi2:.3g} for {fit.dof:,} degrees of "
        f"freedom): {cause}. If the antennas may really be far from their survey, raise "
        "sigma_position_m; if all the sources may be shifted, as by another datum, raise "
        "sigma_shift_m"
    )
    size = {"chi2": fit.chi2, "dof": fit.dof, **mistake}
    remedy = {"sigma_position_m": None, "sigma_shift_m": None}
    return Finding("contradicted_survey", Effect.REFUTES, message, size=size, remedy=remedy)


def _shared_estimates(run: CalibrationRun) -> dict[str, Estimate]:
    """What must be added to every source's position, and taken from the track's times.

    ``up_m`` is the mean over the sources, with the ground's part. ``up_change_m`` is its value for
    the highest source less that for the lowest.
    """
    fit = run.fit
    moves_m = fit.data.shared_moves(fit.shared) * run.calibration.speed_m_s / 1e9
    moves_m[..., CLOCK] = 0
    sines = fit.data.ground_sines(fit.shared)
    weights = dict(zip(("east_m", "north_m", "up_m"), moves_m.mean(axis=0), strict=True))
    weights["up_change_m"] = moves_m[sines.argmax(), 2] - moves_m[sines.argmin(), 2]
    weights["clock_s"] = np.eye(SHARED)[CLOCK]
    covariance = fit.joint_covariance[-SHARED:, -SHARED:]
    return {
        name: Estimate(float(each @ fit.shared), float(np.sqrt(abs(each @ covariance @ each))))
        for name, each in weights.items()
    }


def _sizes(estimates: dict[str, Estimate], *names: str) -> dict[str, float]:
    """A finding's size: each of these values, and its σ."""
    values = {name: estimates[name].value for name in names}
    return values | {f"sigma_{name}": estimates[name].sigma for name in names}


def shared_errors(run: CalibrationRun) -> Finding:
    """Report each error that all sources share, unless it is held at zero."""
    found = _shared_estimates(run)
    words = {
        "east_m": "add {} m to east",
        "north_m": "add {} m to north",
        "up_m": "add {} m to up, on average",
        "up_change_m": "add {} m more to up at the highest elevation than at the lowest",
        "clock_s": "the track's clock is {} s ahead of the events'",
    }
    lines = [f"  {words[name].format(each.text())}" for name, each in found.items() if each.sigma]
    message = "The sources are taken to share no error."
    if lines:
        message = "\n".join(["Errors that all the sources share, which are allowed for:", *lines])
    return Finding("shared_errors", Effect.INFORMS, message, size=_sizes(found, *found))


def shared_mistakes(run: CalibrationRun, lost_events: int) -> Iterator[Finding]:
    """Warn of a clock or a datum that is plainly wrong. Mending it took ``lost_events`` away."""
    found = _shared_estimates(run)
    if (clock := found["clock_s"]).is_significant:
        sense = "ahead of" if clock.value > 0 else "behind"
        message = (
            f"the track's clock is {clock.text('')} s {sense} the events'. The calibration allows "
            "for that"
        )
        if lost_events > 0:
            message += f", which leaves {counted(lost_events, 'more event')} off the track"
        if any(each.place["error"] == "clock" for each in unresolved(run)):
            message += ". On this flight a wrong north would look the same; fly both ways to tell"
        yield Finding("clock_offset", Effect.WARNS, message, size=_sizes(found, "clock_s"))
    east, north, up = found["east_m"], found["north_m"], found["up_m"]
    if up.is_significant and abs(up.value) > USUAL_SHIFT_M:
        message = (
            f"the sources' heights are {up.text('')} m too {'low' if up.value > 0 else 'high'}, as "
            "when they count from another datum than the array's: the geoid, the ellipsoid, or "
            "the take-off point. The calibration allows for that"
        )
        yield Finding("height_offset", Effect.WARNS, message, size=_sizes(found, "up_m"))
    if any(each.is_significant and abs(each.value) > USUAL_SHIFT_M for each in (east, north)):
        message = (
            f"all the sources lie {east.text()} m east and {north.text()} m north of their stated "
            "places, as when they have another datum or origin than the array. The calibration "
            "allows for that"
        )
        size = _sizes(found, "east_m", "north_m")
        yield Finding("horizontal_offset", Effect.WARNS, message, size=size)


def unresolved(run: CalibrationRun) -> Iterator[Finding]:
    """Name each shared error that widens the ellipses much, and the sources that would tell it."""
    fit, sky = run.fit, even_sky(SKY_DIRECTIONS // 8, LOWEST_DEG)
    whole = _sky_covariance(fit, fit.covariance, sky)
    for name, (terms, confusion, flight, option) in CONFUSIONS.items():
        if not np.any(fit.accuracy.sigmas()[-SHARED:][terms]):
            continue
        least = _sky_covariance(fit, fit.covariance_if_known(terms), sky)
        # Along the axis on the sky in which the error grows most.
        growth = np.abs(np.linalg.eigvals(np.linalg.pinv(least) @ whole)).max(axis=1)
        if (factor := np.sqrt(np.median(growth))) > COSTLY:
            message = (
                f"These sources can hardly tell {confusion}, which makes the systematic error "
                f"{factor:.1f} times as large along one axis. {flight}; or give {option}, if it is "
                "better known."
            )
            size, remedy = {"factor": factor}, {option: None}
            yield Finding("unresolved", Effect.INFORMS, message, {"error": name}, size, remedy)


def undetermined(run: CalibrationRun) -> Finding:
    """Say which antennas' parameters the sources leave open. Its place is empty if none is."""
    fit, names = run.fit, np.array(run.calibration.array.names)
    is_open = _centred_sigmas(fit.covariance) > UNDETERMINED * _centred_sigmas(fit.prior_covariance)
    place, items = {}, []
    for parameter, which in zip(PARAMETERS, is_open.T, strict=True):
        if which.any():
            place[parameter] = names[which].tolist()
            antennas = "all antennas" if which.all() else short_list(place[parameter])
            items.append(f"{parameter} of {antennas}")
    message = "These sources at least halve the variance of every parameter that is free."
    if items:
        message = f"These sources add little to the survey's knowledge of: {'; '.join(items)}."
    return Finding("undetermined", Effect.INFORMS, message, place, {"parameters": is_open.sum()})


def report_lines(run: CalibrationRun) -> Iterator[str]:
    """Yield the lines of the report that ``calibrate`` prints."""
    calibration, fit, pulses = run.calibration, run.fit, run.sources.pulses
    yield (
        f"Calibrated {len(calibration.array)} antennas from {counted(pulses.sum(), 'event')} of "
        f"{counted(len(pulses), 'source')}. χ² is {fit.chi2:.1f} for {fit.dof:,} degrees of "
        "freedom."
    )
    before, after = map(fit.data.delay_rms_ns, (fit.data.residuals_ns(), fit.residuals_ns()))
    yield f"Their delays miss by {before:.3g} ns r.m.s. as surveyed, and {after:.3g} ns as fitted."
    if not run.sources.repetitions:
        yield "No source has three pulses, so the stated noise could not be tested."
    elif calibration.jitter_antenna_ns.any() or calibration.jitter_baseline_ns:
        yield (
            "Repeated pulses scatter more than the stated noise. The jitter in the table, and "
            f"{calibration.jitter_baseline_ns:.2g} ns on each baseline, were added to it. "
            "locate will add them too."
        )
    else:
        yield "Repeated pulses scatter no more than the stated noise."
    if calibration.site_ns:
        yield (
            f"The sources differ from each other as if by {calibration.site_ns:.2g} ns in each "
            "arrival time, as reflections would make them. locate adds that to every ellipse."
        )
    yield from ("", "Corrections to the survey, counted from their mean over the antennas:")
    yield from _correction_table(calibration)
    yield from ("", shared_errors(run).message)
    yield from (each.message for each in unresolved(run))
    yield from ("", undetermined(run).message)
    sky = even_sky(SKY_DIRECTIONS, LOWEST_DEG)
    surveyed = systematic_error_deg(fit, fit.prior_covariance, sky)
    fitted = systematic_error_deg(fit, fit.covariance, sky)
    yield (
        f"Above {LOWEST_DEG}°, the median systematic error (the semi-major axis at 90%) falls from "
        f"{np.median(surveyed):.2g}° to {np.median(fitted):.2g}°. Over nine tenths of that sky it "
        f"is under {np.quantile(fitted, 0.9):.2g}°."
    )
    if len(pulses) > 1:
        yield from ("", "Each source, as the calibration from the others would locate it:")
        yield from _left_out_table(run)


def systematic_error_deg(fit: SurveyFit, covariance: Floats, sky: Floats) -> Floats:
    """The semi-major axis of the 90% ellipse that the fit's prior or posterior covariance gives."""
    return _semi_major_deg(_sky_covariance(fit, covariance, sky))


def _sky_covariance(fit: SurveyFit, covariance: Floats, sky: Floats) -> Floats:
    """What this covariance of the antennas, and the sites' differences, do to far sources."""
    return SurveyErrors(covariance, fit.accuracy.site_ns).sky_covariance(fit.data.antennas_ns, sky)


def _semi_major_deg(sky_rad2: Floats) -> Floats:
    """The semi-major axes of the 90% ellipses of these covariances."""
    with np.errstate(invalid="ignore"):  # an ellipse of no size
        return np.degrees(ellipse(sky_rad2, CONFIDENCE).semi_major)


def _centred_sigmas(covariance: Floats) -> Floats:
    """The σ (antennas, 4) of each parameter less its mean over the antennas."""
    centring = np.eye(len(covariance)) - 1 / len(covariance)
    variances = np.einsum("ij,jaka,ik->ia", centring, covariance, centring, optimize=True)
    return np.sqrt(np.abs(variances))


def _correction_table(calibration: Calibration) -> list[str]:
    """Return a table of each antenna's corrections with their σ, and its jitter."""
    count = len(calibration.array)
    values = calibration.corrections - calibration.corrections.mean(axis=0)
    sigmas = _centred_sigmas(calibration.covariance.reshape(count, 4, count, 4))
    # Each column has enough decimals for two significant digits of its median σ.
    magnitudes = np.floor(np.log10(np.maximum(np.median(sigmas, axis=0), 1e-9)))
    decimals = np.clip(1 - magnitudes, 0, 9).astype(int)
    rows = [["antenna", "east (m)", "north (m)", "up (m)", "cable (ns)", "jitter (ns)"]]
    for i, name in enumerate(calibration.array.names):
        each = zip(values[i], sigmas[i], decimals, strict=True)
        cells = [f"{value:+.{n}f} ± {sigma:.{n}f}" for value, sigma, n in each]
        rows.append([name, *cells, f"{calibration.jitter_antenna_ns[i]:.2g}"])
    return align_columns(rows, left=1)


def _left_out_table(run: CalibrationRun) -> Iterator[str]:
    """Yield a table of each source's error when it is left out of the fit, and a summary of it."""
    left_out, rank, sources = run.fit.left_out, run.fit.data.rank, run.sources
    errors, axes = np.degrees(np.hypot(*left_out.error_rad.T)), _semi_major_deg(left_out.sky_rad2)
    distances = np.sqrt(left_out.mahalanobis_squared / chi2_scale(CONFIDENCE))
    is_located = (axes < MAX_ELLIPSE_DEG) & (rank > 1)
    rows = [["source", "events", "χ² / dof", "error", "90% ellipse", "error in ellipses"]]
    for i in np.sort(np.argsort(-left_out.chi2 / rank)[:MAX_SOURCES]):
        located = [f"{errors[i]:.2f}°", f"{axes[i]:.2f}°", f"{distances[i]:.1f}"]
        cells = [sources.names[i], f"{sources.pulses[i]:,}", f"{left_out.chi2[i]:.1f} / {rank[i]}"]
        rows.append(cells + (located if is_located[i] else ["-"] * 3))
    yield from align_columns(rows, left=1)
    if len(rank) > MAX_SOURCES:
        yield f"These are the {MAX_SOURCES} of {len(rank):,} that fit worst."
    missed = run.fit.data.delay_rms_ns(left_out.residuals_ns)
    line = f"Left out, their delays miss by {missed:.3g} ns r.m.s."
    if is_located.any():
        line += (
            f", and their directions by {np.sqrt(np.mean(errors[is_located] ** 2)):.2g}°; "
            f"{np.sum(distances[is_located] <= 1):,} of {is_located.sum():,} lie in their ellipse."
        )
    yield line
    if not is_located.all():
        yield f"A dash marks an ellipse of over {MAX_ELLIPSE_DEG}°, as in the array's plane."
