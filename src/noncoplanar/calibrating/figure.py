"""The figure of ``calibrate --plot``: the residuals, and the systematic error that remains."""

from math import ceil

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from noncoplanar.calibrating.findings import CalibrationRun, systematic_error_deg
from noncoplanar.model.sky import angles_deg, compass_deg, from_compass
from noncoplanar.plots.skymap import project, sky_frame
from noncoplanar.plots.style import BLUE, ORANGE, VERMILION, WIDTH_IN, legible, plain_log_ticks
from noncoplanar.wording import counted

MAX_DRAWN = 300  # sources
MAX_NAMED, MAX_SIDE_BY_SIDE = 16, 6  # antennas' names that fit on the axis, upright and level


def draw_calibration(run: CalibrationRun, title: str) -> Figure:
    """Draw each antenna's residuals beside a map of the sky's remaining systematic error."""
    figure = Figure(figsize=(WIDTH_IN, 3.9))
    left, right = figure.subplots(1, 2)
    pulses = run.sources.pulses
    drawn = slice(None, None, ceil(len(pulses) / MAX_DRAWN))
    _draw_residuals(left, run, drawn)
    _draw_sky(figure, right, run, drawn)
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
