"""Located events on the sky."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from noncoplanar.model.ellipse import Ellipse
from noncoplanar.model.sky import angles_deg, compass_deg, tangents
from noncoplanar.model.types import Floats
from noncoplanar.observing.located import Located, Status
from noncoplanar.observing.summary import Summary
from noncoplanar.plots.skyplot import project, sky_frame
from noncoplanar.plots.style import BLUE, GREEN, ORANGE, VERMILION, WIDTH_IN

MARKS = {
    Status.inconsistent: (VERMILION, "x"),
    Status.near_horizon: (ORANGE, "v"),
    Status.mirror_ambiguous: (GREEN, "s"),
    Status.ok: (BLUE, "o"),
}
MOST_ELLIPSES = 200


def draw(summary: Summary, confidence: float, title: str) -> Figure:
    """The whole sky, and the part with events, where the ellipses are large enough to see."""
    figure = Figure(figsize=(WIDTH_IN, 4.0))
    sky, close = figure.subplots(1, 2, width_ratios=[1, 1.15])
    sample = summary.sample
    direction = sample.direction
    phi, elevation = angles_deg(direction)
    middle = float(compass_deg(angles_deg(np.nansum(direction, axis=0))[0]))
    azimuth = _around(compass_deg(phi), middle)
    size = 3 if len(azimuth) < 2000 else 1
    for status, (colour, marker) in MARKS.items():
        if summary.counts[status]:
            own = sample.status == status
            style = {"color": colour, "ms": size, "mew": 0.2 * size, "rasterized": True}
            label = f"{status.name} ({summary.counts[status]:,})"
            sky.plot(*project(azimuth[own], elevation[own]), marker, label=label, **style)
            close.plot(azimuth[own], elevation[own], marker, **style)
    sky_frame(sky, min(0, 30 * np.floor(np.nanmin(elevation, initial=0) / 30)))
    sky.set_title("(a) The sky, with rings of elevation")
    drawn = _ellipses(close, sample, middle)
    close.set(xlabel="Compass azimuth (°)", ylabel="Elevation (°)")
    close.xaxis.set_major_formatter(lambda value, _: f"{round(value, 6) % 360:g}")
    close.set_title(
        f"(b) With {100 * confidence:g}% ellipses on {drawn} ok event{'s' * (drawn != 1)}"
    )
    close.grid()

    unsolved = summary.events - sum(summary.counts[status] for status in MARKS)
    notes = [f"{title}: {summary.events:,} events"]
    notes += [f"{unsolved:,} with no direction"] if unsolved else []
    notes += [f"one in {summary.stride} drawn"] if summary.stride > 1 else []
    figure.suptitle(", ".join(notes), x=0.01, ha="left")
    if unsolved < summary.events:
        figure.legend(loc="outside lower center", ncols=4, markerscale=5 / size)
    return figure


def _around(azimuth_deg: Floats, middle_deg: float | Floats) -> Floats:
    """Azimuths within 180° of the middle, so that a cluster in the north stays whole."""
    return middle_deg + (azimuth_deg - middle_deg + 180) % 360 - 180


def _ellipses(axes: Axes, sample: Located, middle_deg: float) -> int:
    good = np.flatnonzero((sample.status == Status.ok) & np.isfinite(sample.column("tilt_deg")))
    good = good[:: len(good) // MOST_ELLIPSES + 1]
    shape = Ellipse(
        *(sample.column(k)[good] for k in ("semi_major_deg", "semi_minor_deg", "tilt_deg"))
    )
    right, up = np.radians(shape.outline(61))[..., None]
    direction = sample.direction[good, None]
    along_phi, along_theta = tangents(direction)
    rim = direction - right * along_phi + up * along_theta
    phi, elevation = angles_deg(rim / np.linalg.norm(rim, axis=-1, keepdims=True))
    centres = _around(sample.column("azimuth_deg")[good, None], middle_deg)
    axes.plot(_around(compass_deg(phi), centres).T, elevation.T, color="black", linewidth=0.4)
    return len(good)
