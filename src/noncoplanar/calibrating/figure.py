"""The figure of ``calibrate --plot``: the residuals, and the systematic error that remains."""

from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from noncoplanar.calibrating.findings import CalibrationRun, systematic_error_deg
from noncoplanar.model.sky import angles_deg, compass_deg, from_compass, tangents
from noncoplanar.plots.skymap import project, sky_frame
from noncoplanar.plots.style import (
    BLUE,
    GREEN,
    ORANGE,
    VERMILION,
    WIDTH_IN,
    legible,
    plain_log_ticks,
)
from noncoplanar.wording import counted

MAX_DRAWN = 300  # sources
MAX_SIGMA_DEG = 5  # a residual that is less certain, as in the array's plane, would hide the rest
MAX_NAMED, MAX_SIDE_BY_SIDE = 16, 6  # antennas' names that fit on the axis, upright and level


def draw_calibration(run: CalibrationRun, title: str) -> Figure:
    """Draw the residuals by antenna, elevation and time, and a map of the error that remains."""
    figure = Figure(figsize=(WIDTH_IN, 6.4))
    (left, right), lower = figure.subplots(2, 2, height_ratios=(1.35, 1))
    pulses = run.sources.pulses
    drawn = slice(None, None, ceil(len(pulses) / MAX_DRAWN))
    _draw_residuals(left, run, drawn)
    _draw_sky(figure, right, run, drawn)
    _draw_directions(lower[0], lower[1], run, drawn)
    counts = f"{counted(pulses.sum(), 'event')} of {counted(len(pulses), 'known source')}"
    figure.suptitle(f"Calibration from {legible(title)}: {counts}", x=0.01, ha="left")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def _draw_residuals(axes: Axes, run: CalibrationRun, drawn: slice) -> None:
    """Draw a dot for each source at each antenna: as surveyed, left out of the fit, and fitted."""
    fit, names = run.fit, run.calibration.array.names
    kinds = [("As surveyed", VERMILION, "s", fit.data.residuals_ns())]
    if len(run.sources.names) > 1:
        kinds.append(("Left out of the fit", ORANGE, "^", fit.left_out.residuals_ns))
    kinds.append(("Fitted", BLUE, "o", fit.residuals_ns()))
    shifts = np.linspace(-0.2, 0.2, len(kinds))
    for shift, (name, colour, marker, residuals) in zip(shifts, kinds, strict=True):
        y = fit.data.centred(residuals)[drawn]
        x = np.broadcast_to(np.arange(len(names)) + shift, y.shape)
        label = f"{name}: delays miss by {fit.data.delay_rms_ns(residuals):.2g} ns r.m.s."
        axes.plot(x.ravel(), y.ravel(), marker, color=colour, ms=3, mew=0, alpha=0.8, label=label)
    axes.axhline(0, color="black", linewidth=0.6)
    named = range(0, len(names), ceil(len(names) / MAX_NAMED))
    rotation = 90 if len(names) > MAX_SIDE_BY_SIDE else 0
    axes.set_xticks(named, [legible(names[i]) for i in named], rotation=rotation)
    axes.set(xlabel="Antenna", ylabel="Arrival time less the model's (ns)")
    axes.set_title("(a) Residuals of each source", loc="left")


def _draw_directions(by_elevation: Axes, by_time: Axes, run: CalibrationRun, drawn: slice) -> None:
    """Draw how far from its place each source is seen, by a calibration from the others.

    The ground shows as a trend of the elevation's residual with elevation, and a clock as a
    residual in azimuth that follows the sense of the flight.
    """
    fit, left_out = run.fit, run.fit.left_out
    places = fit.data.sources_ns + fit.shared_shifts_ns()
    ranges = np.maximum(np.linalg.norm(places, axis=1, keepdims=True), 1e-9)
    across = np.stack(tangents(places / ranges), axis=1)
    shared_rad = (across @ fit.data.shared_moves(fit.shared) @ fit.shared) / ranges
    signs = np.array([-1, 1])  # the first tangent points anticlockwise, against the azimuth
    allowed_deg = signs * np.degrees(left_out.error_rad)
    stated_deg = allowed_deg + signs * np.degrees(shared_rad)
    sigma_deg = np.degrees(np.sqrt(np.einsum("gii->gi", left_out.sky_rad2)))
    is_located = (sigma_deg < MAX_SIGMA_DEG) & (len(places) > 1)
    when, label = run.sources.first_event + 1.0, "Number of the source's first event"
    if run.times_s is not None:
        when, label = run.times_s, "Time since the first event (s)"
    panels = (
        (by_elevation, angles_deg(places / ranges)[1], 1),
        (by_time, when, 0),
    )
    for axes, x, angle in panels:
        shown = np.arange(len(x))[drawn][is_located[drawn, angle]]
        stated = axes.plot(x[shown], stated_deg[shown, angle], "x", color="0.45", ms=3, mew=0.7)
        allowed = axes.plot(x[shown], allowed_deg[shown, angle], "D", color=GREEN, ms=2.5, mew=0)
        axes.axhline(0, color="black", linewidth=0.6)
        if not len(shown):
            note = "The other sources locate\nno source well enough"
            axes.text(0.5, 0.75, note, transform=axes.transAxes, ha="center", va="center")
    stated[0].set_label("(c, d) From the stated place")
    allowed[0].set_label("(c, d) Less the errors that all sources share")
    by_elevation.set(xlabel="Elevation (°)", ylabel="Residual in elevation (°)")
    by_elevation.set_title("(c) Against elevation: ground and datum", loc="left")
    by_time.set(xlabel=label, ylabel="Residual along azimuth (°)")
    by_time.set_title("(d) Against time: clock and drift", loc="left")


def _draw_sky(figure: Figure, axes: Axes, run: CalibrationRun, drawn: slice) -> None:
    """Map the semi-major axis of the systematic 90% ellipse, and mark the known sources."""
    azimuth, elevation = np.meshgrid(np.arange(0, 361, 5.0), np.arange(3, 91, 3.0))
    sky = from_compass(azimuth.ravel(), elevation.ravel())
    errors = np.maximum(systematic_error_deg(run.fit, run.fit.covariance, sky), 1e-6)
    low, high = errors.min(), max(np.quantile(errors, 0.9), 2 * errors.min())
    norm, colours = LogNorm(low, high), errors.reshape(azimuth.shape)
    mesh = axes.pcolormesh(
        *project(azimuth, elevation), colours, norm=norm, shading="gouraud", rasterized=True
    )
    label = "Semi-major axis at 90% (°)"
    plain_log_ticks(figure.colorbar(mesh, ax=axes, shrink=0.8, extend="max", label=label).ax.yaxis)
    places = run.fit.data.sources_ns[drawn]
    ranges = np.maximum(np.linalg.norm(places, axis=1, keepdims=True), 1e-9)
    phi, source_elevation = angles_deg(places / ranges)
    x, y = project(compass_deg(phi), source_elevation)
    size, label = 8 if len(places) < 40 else 4, "Known sources"
    axes.plot(x, y, "*", color="white", mec="black", mew=0.5, ms=size, zorder=7, label=label)
    sky_frame(axes, min(float(source_elevation.min()), 0))
    axes.set_title("(b) Systematic error that remains", loc="left")
