"""The figures of the study of two stations."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import BoundaryNorm

from noncoplanar.io.results import read_rows
from noncoplanar.plots.figure_files import FigureFiles
from noncoplanar.plots.flash_panels import draw_flash_panels
from noncoplanar.plots.style import BLUE, GREEN, VERMILION
from noncoplanar.studies.common import Settings, binomial_error
from noncoplanar.studies.stations.tables import (
    DISTANCES_KM,
    HEIGHTS_M,
    SECOND_M,
    SEEN,
    SIGMA_DEG,
    SIGMA_TIME_S,
    TARGET,
    GridEllipsoid,
    MapScore,
    planned_sites,
)

PLACE = ["east_m", "north_m", "up_m"]
TRUE_PLACE = [f"true_{name}" for name in PLACE]
OTHER_CASES = {"three": "Three\nsites", "voltages": "Volt-\nages"}  # drawn beside the rings

HEADING = (
    f"Simulated sources marked ok, from stations {SECOND_M[0] / 1000:g} km apart, with "
    f"{SIGMA_DEG:g}° on each angle and {SIGMA_TIME_S * 1e9:g} ns on the difference in time.\n"
    f"In (b), each station sees a random {SEEN:.0%} of an invented flash. Bars are standard "
    "errors, and the band is the target."
)

LEVELS_M = (10, 20, 50, 100, 200, 500, 1000, 2000)  # fixed, so that two runs can be compared


def draw_stations_flash(sources: Path, png: Path, pdf: Path) -> None:
    """The true sources and the mapped ones, in the same panels and on the same scales."""
    rows = pd.read_csv(sources)
    truth, ok = rows.drop_duplicates("pulse"), rows[rows.ellipsoids.notna()]
    stations_m = np.array([(0, 0, 0), SECOND_M], float)
    error_m = np.median(np.linalg.norm(ok[PLACE].to_numpy() - ok[TRUE_PLACE].to_numpy(), axis=1))
    heading = (
        "SIMULATED: an invented flash, recorded at 30–80 MHz by two stations of four "
        f"antennas, {SECOND_M[0] / 1000:g} km apart.\n{len(ok)} of its {len(truth)} pulses are "
        f"mapped as ok. Their median error is {error_m:.0f} m, and "
        f"{(ok.ellipsoids <= 1).mean():.0%} lie inside their 90% ellipsoids.\n"
        "Colour shows time. The plan and the sections share one scale. Heights count from station "
        "1, and station 2 is due east of it."
    )
    view_m = truth[TRUE_PLACE].to_numpy()
    with FigureFiles(png, pdf).figure(5.7, heading) as figure:
        sides = (("(a) The truth", truth, TRUE_PLACE), ("(b) Mapped from the voltages", ok, PLACE))
        (halves,) = figure.subfigures(1, 2, squeeze=False)
        for half, (title, shown, place) in zip(halves, sides, strict=True):
            times_ms, places_m = 1000 * shown.time_s.to_numpy(), shown[place].to_numpy()
            panels = draw_flash_panels(half, times_ms, places_m, stations_m, view_m=view_m)
            panels["time"].set_title(title)


def draw_stations_coverage(scores: Path, png: Path, pdf: Path) -> None:
    """Coverage for each case, and the shares found and matched right against the mean gap."""
    rows = read_rows(scores, MapScore)
    with FigureFiles(png, pdf).figure(3.5, HEADING) as figure:
        cases, rates = figure.subplots(1, 2, sharey=True)
        rings = [row for row in rows if row.case == "ring"]
        others = [row for row in rows if row.case in OTHER_CASES]
        labels = [f"{near}–{far}\nkm" for near, far in pairwise(DISTANCES_KM)]
        labels += [OTHER_CASES[row.case] for row in others]
        _draw_coverage(cases, list(range(len(labels))), rings + others, "s")
        cases.set_xticks(range(len(labels)), labels)
        cases.set(title="(a) Inside the 90% ellipsoid", ylabel="Share (%)")
        cases.set_xlabel("Distance from the midpoint, and other cases")

        flashes = [row for row in rows if row.case == "flash"]
        gaps = [row.value for row in flashes]
        right = [100 * row.share(row.right) for row in flashes]
        rates.plot(gaps, right, "^--", color=GREEN, label="Matched right, of those ok")
        found = [100 * row.found for row in flashes]
        rates.plot(gaps, found, "o-", color=VERMILION, label="Found, of those that both saw")
        _draw_coverage(rates, gaps, flashes, "s-")
        rates.set(title="(b) Matching", xscale="log", xlabel="Mean gap between sources (µs)")
        rates.set_xticks(gaps, [f"{gap:g}" for gap in gaps])
        rates.set_xticks([], minor=True)
        rates.set_ylim(min(82, rates.get_ylim()[0]), 100.5)
        rates.legend(loc="lower right")


def _draw_coverage(axes: Axes, x: list[float], rows: list[MapScore], marks: str) -> None:
    """Draw each row's coverage with its standard error, over the target."""
    shares = [100 * row.share(row.inside) for row in rows]
    errors = [100 * binomial_error(row.share(row.inside), row.ok) for row in rows]
    axes.axhspan(100 * TARGET[0], 100 * TARGET[1], color="0.9", linewidth=0)
    axes.errorbar(x, shares, errors, fmt=marks, ms=4, color=BLUE, label="Inside the ellipsoid")
    axes.grid()


def draw_stations_errors(settings: Settings, errors: Path, png: Path, pdf: Path) -> None:
    """The ellipsoid's semi-major axis at each of the heights."""
    cells = read_rows(errors, GridEllipsoid)
    side_km = np.unique([cell.east_m for cell in cells]) / 1000
    axes_m = [cell.semi_major_m if cell.status == "ok" else np.nan for cell in cells]
    maps = np.reshape(axes_m, (len(HEIGHTS_M), len(side_km), len(side_km)))
    stations_km = np.array([(0, 0), settings.second_station_m[:2]]) / 1000
    sites = planned_sites(settings).replace(", with", ",\nwith")
    heading = (
        f"The error of a source's position, for {sites}. "
        "▲ marks the stations. A source in a grey cell would not be ok."
    )
    with FigureFiles(png, pdf).figure(3.6, heading) as figure:
        panels = figure.subplots(1, len(HEIGHTS_M), sharey=True)
        norm = BoundaryNorm(LEVELS_M, 256, extend="both")
        for letter, axes, height_m, values in zip("abc", panels, HEIGHTS_M, maps, strict=True):
            mesh = axes.pcolormesh(
                side_km, side_km, values, norm=norm, cmap="viridis_r", rasterized=True
            )
            axes.plot(*stations_km.T, "^", color="white", mec="black")
            axes.set(title=f"({letter}) {height_m / 1000:g} km up", xlabel="East (km)")
            axes.set(aspect=1, facecolor="0.75")
        panels[0].set_ylabel("North (km)")
        label = "Semi-major axis of the 90% ellipsoid (m)"
        figure.colorbar(
            mesh, ax=panels, location="bottom", label=label, shrink=0.7, aspect=35, format="%g"
        )
