"""The comparison's figures: the decision's, each layout's sky maps, and the ranking's."""

from collections.abc import Sequence
from itertools import groupby
from math import ceil
from operator import attrgetter
from pathlib import Path
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle, Wedge
from matplotlib.patheffects import withStroke

from noncoplanar.io.results import load_array, read_rows
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.covariance import Ellipse
from noncoplanar.model.sky import angles_deg, compass_deg
from noncoplanar.model.types import Floats
from noncoplanar.performance.errors import SurveyAccuracy
from noncoplanar.performance.prediction import EXCEEDED_SHARES
from noncoplanar.performance.statistics import SourcePopulation, span_km
from noncoplanar.plots.figure_files import ArrayFigureFiles, FigureFiles
from noncoplanar.plots.skymap import project, sky_frame
from noncoplanar.plots.style import BLUE, GREEN, VERMILION, legible, line_style, plain_log_ticks
from noncoplanar.studies.common import Settings
from noncoplanar.studies.layouts.tables import (
    ELEVATIONS_DEG,
    RING_EDGES_DEG,
    ColourScale,
    Decided,
    ElevationRow,
    ErrorCell,
    LossRatio,
    Ranked,
    Swept,
    TrustCell,
    read_predictions,
    stored_table,
)
from noncoplanar.wording import degrees_label

# The elevations at which ellipses are outlined, each with its step in azimuth.
OUTLINE_SPACING_DEG: dict[float, int] = {15: 30, 40: 60, 65: 90, 90: 360}
OUTLINE_SIZE = 7.0  # the semi-major axis of every outline, in degrees of the map
SUBDIVISIONS = 5  # each cell is drawn as this many slices in azimuth, so that its edges curve

Style = dict[str, Any]  # keyword arguments for Matplotlib

# Each estimator's colour, marker, and vertical offset within a layout's row.
ESTIMATOR_STYLES = {"weighted": (BLUE, "o", -0.24), "average-all": (VERMILION, "s", 0.24)}
MAX_LABEL_LENGTH = 32
MARKERS = "osD^v<>"

MAX_DOTS = 600  # of a table's sources on a map
MAX_DRAWN_LAYOUTS = 20  # the best so many, which still fit a page
MAX_LABELLED_ANTENNAS = 8
SHARED_SCALE_RATIO = 5  # a layout this many times smaller than the largest gets its own scale
SWEEP_PANELS = {
    "p95_deg": "(a) 95th percentile of the error (°)",
    "median_deg": "(b) Median error (°)",
    "worst_loss_p95_deg": "(c) 95th percentile, with one antenna lost (°)",
    "ok_fraction": "(d) Share of the sources that are ok",
}


def draw_decision(
    layout_names: list[str], predictions: list[Path], table: Path, png: Path, pdf: Path
) -> None:
    """Draw the distribution of each layout's errors, as the share that exceeds each angle."""
    rows = read_rows(table, Decided)
    labels = _layout_labels(rows[:MAX_DRAWN_LAYOUTS])
    height_in = 2.9 + 0.17 * ceil(len(labels) / 3)
    with FigureFiles(png, pdf).figure(height_in, _best_only(len(rows)), labels) as figure:
        axes = figure.subplots()
        files = [predictions[layout_names.index(name)] for name in labels]
        curves = np.array([read_predictions(path)[0].exceeded_deg for path in files])
        shown = curves[np.isfinite(curves) & (curves > 0) & (EXCEEDED_SHARES < 0.95)]
        low, high = (shown.min(), 1.5 * shown.max()) if shown.size else (0.1, 180)
        lines = []
        for index, errors in enumerate(curves):  # an infinite error runs off the right edge
            x = np.minimum(errors, 1e6 * high)
            lines += axes.plot(x, 100 * EXCEEDED_SHARES, **line_style(index))
        for percent, name in ((50, "median"), (5, "95th percentile")):
            axes.axhline(percent, color="0.4", linewidth=0.6)
            axes.annotate(name, (low, percent), (3, -9), textcoords="offset points", size=7)
        axes.set(xscale="log", yscale="log", xlim=(low, high), ylim=(0.1, 100))
        axes.set(xlabel="Angle from the true direction (°)", ylabel="Sources with more error (%)")
        plain_log_ticks(axes.xaxis, room=14)
        plain_log_ticks(axes.yaxis, room=10)
        axes.grid()
        _layout_legend(figure, lines, labels)


def draw_plans(
    settings: Settings,
    layout_names: list[str],
    stored_sources: list[str],
    predictions: list[Path],
    table: Path,
    png: Path,
    pdf: Path,
) -> None:
    """Draw each layout from above, best first, with its heights and the storms' azimuths."""
    rows = read_rows(table, Decided)
    labels = _layout_labels(rows[:MAX_DRAWN_LAYOUTS])
    places = [layout_names.index(name) for name in labels]
    arrays = [read_predictions(predictions[place])[0].array for place in places]
    centroids = [array.positions_m.mean(axis=0) for array in arrays]
    radii = [np.abs(a.positions_m - c)[:, :2].max() for a, c in zip(arrays, centroids, strict=True)]
    columns = min(max(len(labels), 3), 4 if len(labels) <= 8 else 5)
    lines = ceil(len(labels) / columns)
    is_aimed = stored_sources[0] or SourcePopulation.from_settings(settings).width_deg < 360
    heading = (
        "Each plan is centred on its antennas. Labels give heights above the lowest one, in "
        f"metres.{' Blue: toward the storms.' if is_aimed else ''}\n{_best_only(len(rows))}"
    )
    names = [*labels, *(n for a in arrays if len(a) <= MAX_LABELLED_ANTENNAS for n in a.names)]
    height_in = 0.6 + lines * (6.6 / columns + 0.3)
    with FigureFiles(png, pdf).figure(height_in, heading.strip(), names) as figure:
        for index, label in enumerate(labels.values()):
            axes = figure.add_subplot(lines, columns, index + 1)
            is_small = SHARED_SCALE_RATIO * radii[index] < max(radii)
            edge = 1.4 * (radii[index] if is_small else max(radii))
            table_m = stored_table(stored_sources[places[index]])
            storms = SourcePopulation.from_settings(settings, table_m)
            _draw_plan(axes, arrays[index], storms, edge)
            title = f"{index + 1}. {label}{' (own scale)' if is_small else ''}"
            axes.set_title(fill(title, 100 // columns), size=7.5)
        figure.supxlabel("East (m)", size=8)
        figure.supylabel("North (m)", size=8)


def _draw_plan(axes: Axes, array: AntennaArray, storms: SourcePopulation, edge_m: float) -> None:
    """Draw one layout from above, out to ``edge_m`` from its centroid."""
    centroid_m = array.positions_m.mean(axis=0)
    east, north, up = (array.positions_m - centroid_m).T
    if storms.table_m is not None:
        phi = np.radians(angles_deg(storms.evenly(MAX_DOTS, centroid_m).direction)[0])
        x, y = 0.96 * edge_m * np.cos(phi), 0.96 * edge_m * np.sin(phi)
        axes.scatter(x, y, s=9, color=BLUE, alpha=0.1, linewidths=0)
    elif storms.width_deg < 360:
        axes.add_patch(_wedge(storms, 2 * edge_m, color=BLUE, alpha=0.13, linewidth=0))
    is_few = len(array) <= MAX_LABELLED_ANTENNAS
    axes.scatter(east, north, s=np.clip(300 / len(array), 0.5, 14), color="black", linewidths=0)
    if is_few:
        for name, x, y, height in zip(array.names, east, north, up - up.min(), strict=True):
            label = f"{legible(name[:8])} +{round(height, 1):g}"
            neighbour = np.argsort(np.hypot(east - x, north - y))[1]
            offset = (0, 3 if y >= north[neighbour] else -8)  # on the side away from it
            axes.annotate(label, (x, y), offset, textcoords="offset points", ha="center", size=6)
    axes.set(xlim=(-edge_m, edge_m), ylim=(-edge_m, edge_m), aspect="equal")
    axes.locator_params(nbins=4)
    axes.tick_params(labelsize=6.5)


def draw_sweep(table: Path, decision: Path, png: Path, pdf: Path) -> None:
    """Draw each layout's figures against the swept value, with their standard errors."""
    rows = read_rows(table, Swept)
    everyone = _layout_labels(read_rows(decision, Decided))  # in the colours of its figure
    labels, name = dict(list(everyone.items())[:MAX_DRAWN_LAYOUTS]), rows[0].sweep
    key, _, antenna = name.partition(":")
    xlabel = {"scale": "Scale of the layout", "height_m": f"{antenna} raised by (m)"}.get(key, key)
    height_in = 4.3 + 0.17 * ceil(len(labels) / 3)
    with FigureFiles(png, pdf).figure(
        height_in, _best_only(len(everyone)), [*labels, name]
    ) as figure:
        panels = figure.subplots(2, 2, sharex=True)
        for axes, (column, title) in zip(panels.flat, SWEEP_PANELS.items(), strict=True):
            lines = []
            for index, layout in enumerate(labels):
                own = [row for row in rows if row.layout == layout]
                points = np.array(sorted(map(attrgetter("value", column, f"se_{column}"), own)))
                x, y, error = np.where(np.isfinite(points), points, np.nan).T
                style = line_style(index) | {"marker": MARKERS[index % len(MARKERS)], "ms": 3.5}
                lines += axes.plot(x, y, linewidth=1, **style)
                axes.vlines(
                    x, np.maximum(y - error, y / 3), y + error, color=style["color"], lw=0.8
                )
            values = np.array([getattr(row, column) for row in rows if row.layout in labels])
            if column.endswith("_deg") and np.isfinite(values).any():
                axes.set_yscale("log")
                if np.ptp(np.log10(axes.get_ylim())) > 0.5:
                    plain_log_ticks(axes.yaxis)
                else:
                    axes.set_yscale("linear")
            axes.set_title(
                f"{title}\nA missing point has no solution" if np.isinf(values).any() else title
            )
            axes.grid()
        for axes in panels[1]:
            axes.set_xlabel(legible(xlabel))
        _layout_legend(figure, lines, labels)


def _best_only(layouts: int) -> str:
    """A sentence that says that only the best of so many layouts are drawn, or else ""."""
    if layouts <= MAX_DRAWN_LAYOUTS:
        return ""
    return f"Only the best {MAX_DRAWN_LAYOUTS} of the {layouts} layouts are drawn."


def _layout_legend(figure: Figure, lines: Sequence[Line2D], labels: dict[str, str]) -> None:
    """Name each layout's line, under the figure."""
    # The leading space stops Matplotlib from hiding a label that begins with an underscore.
    names = [f" {label}" for label in labels.values()]
    figure.legend(lines, names, loc="outside lower center", ncols=3)


def draw_layout(
    settings: Settings,
    array: Path,
    array_name: str,
    errors: Path,
    trust: Path,
    ranking: Path,
    scales: Path,
    stored_sources: str,
    png: Path,
    pdf: Path,
) -> None:
    """Draw three maps of the sky for each estimator on one layout.

    They show the error from noise, the bias from taking a near source's wavefront as plane, and the
    share of trials inside the error ellipse.
    """
    rows = [row for row in read_rows(ranking, Ranked) if row.layout == array_name and not row.note]
    rows.sort(key=lambda row: row.estimator)
    heading = caption + "\n" if (caption := _survey_caption(settings)) else ""
    files = ArrayFigureFiles(png, pdf, array, array_name)
    with files.figure(1.45 + 2.65 * len(rows), heading) as figure:
        storms = SourcePopulation.from_settings(settings, stored_table(stored_sources))
        centroid_m = load_array(array).positions_m.mean(axis=0)
        _draw_maps(figure, settings, rows, errors, trust, scales, storms, centroid_m)


def _draw_maps(
    figure: Figure,
    settings: Settings,
    rows: list[Ranked],
    errors: Path,
    trust: Path,
    scales: Path,
    storms: SourcePopulation,
    centroid_m: Floats,
) -> None:
    """Draw three sky maps for each estimator's row of the ranking, and a colour bar per column."""
    error_cells, trust_cells = read_rows(errors, ErrorCell), read_rows(trust, TrustCell)
    scale, confidence = read_rows(scales, ColourScale)[0], settings.confidence
    # The scale of coverage ends where five times too many trials miss, or else at zero.
    spread = min(4 * (1 - confidence), confidence) * 100
    by_error: Style = {"norm": LogNorm(scale.low_deg, scale.high_deg), "cmap": "viridis"}
    by_bias: Style = {"norm": LogNorm(scale.bias_low_deg, scale.bias_high_deg), "cmap": "magma"}
    by_coverage: Style = {"norm": Normalize(100 * confidence - spread, 100), "cmap": "cividis"}
    range_km = storms.median_range_m(centroid_m) / 1000
    over = f"above {settings.min_elevation_deg:g}° (dotted)"
    if not storms.is_all_round:
        over = "the storms (white)"
    grid = figure.subplots(len(rows), 3, squeeze=False)
    for (error_axes, bias_axes, trust_axes), row in zip(grid, rows, strict=True):
        name = row.estimator
        cells = [cell for cell in error_cells if cell.estimator == name]
        trials = [cell for cell in trust_cells if cell.estimator == name]
        _draw_cells(error_axes, [cell.semi_major_deg for cell in cells], by_error)
        _draw_cells(bias_axes, [cell.bias_deg for cell in cells], by_bias)
        _draw_cells(trust_axes, [100 * cell.coverage for cell in trials], by_coverage)
        _draw_ellipse_shapes(error_axes, cells)
        _draw_trust_boundary(trust_axes, trials)
        if storms.is_all_round:
            for axes in (error_axes, bias_axes):
                radius = 90 - settings.min_elevation_deg
                axes.add_patch(Circle((0, 0), radius, fill=False, color="white", ls=":", lw=0.7))
        else:
            for axes in (error_axes, bias_axes, trust_axes):
                _outline_storms(axes, storms, centroid_m)

        error, bias = degrees_label(row.median_error_deg), degrees_label(row.median_bias_deg)
        above = row.trusted_above_deg
        verdict = "not trusted at the zenith" if np.isnan(above) else f"trusted above {above:g}°"
        kind = "noise and survey" if _survey_caption(settings) else "random error"
        error_axes.set_title(f"{name}: {kind}\nmedian {error}")
        bias_axes.set_title(f"Bias at {range_km:.4g} km\nmedian {bias}")
        trust_axes.set_title(f"Coverage for plane waves\n{verdict}")

    labels = (
        f"Semi-major axis, {100 * confidence:g}% ellipse (°)\nOutlines: shape only.",
        f"Bias (°). Grey: no solution.\nMedians: {over}.",
        "Trials inside the ellipse (%)\nOrange: limit of the trusted sky.",
    )
    style: Style = {"location": "bottom", "aspect": 19, "shrink": 0.9}
    for maps, colour, label in zip(grid.T, (by_error, by_bias, by_coverage), labels, strict=True):
        is_log = isinstance(colour["norm"], LogNorm)
        ends = "both" if is_log else "min"
        bar = figure.colorbar(ScalarMappable(**colour), ax=maps, label=label, extend=ends, **style)
        if is_log:
            plain_log_ticks(bar.ax.xaxis, room=6)


def _outline_storms(axes: Axes, storms: SourcePopulation, centroid_m: Floats) -> None:
    """On a sky map, outline the storms' sector, or dot some of a table's sources."""
    if storms.table_m is not None:
        phi, elevation = angles_deg(storms.evenly(MAX_DOTS, centroid_m).direction)
        dots: Style = {"s": 2.5, "c": "white", "edgecolors": "black", "linewidths": 0.15}
        axes.scatter(*project(compass_deg(phi), elevation), zorder=5, **dots)
        return
    outer, inner = 90 - storms.min_elevation_deg, 90 - storms.max_elevation_deg
    sector = _wedge(storms, outer, width=outer - inner, fill=False, color="white", lw=1, zorder=5)
    sector.set_path_effects([withStroke(linewidth=2, foreground="black")])
    axes.add_patch(sector)


def _wedge(storms: SourcePopulation, radius: float, **style: Any) -> Wedge:
    """A wedge about the origin that spans the storms' azimuths, with north up."""
    end = 90 - storms.azimuth_limits_deg[0]
    return Wedge((0, 0), radius, end - storms.width_deg, end, **style)


def _draw_cells(axes: Axes, values: list[float], colours: Style) -> None:
    """Draw a polar sky map with each cell coloured by its value, or grey if it has none."""
    table = np.repeat(np.reshape(values, (len(ELEVATIONS_DEG), -1)), SUBDIVISIONS, axis=1)
    azimuths = np.linspace(0, 360, table.shape[1] + 1) - 180 * SUBDIVISIONS / table.shape[1]
    x, y = project(*np.meshgrid(azimuths, RING_EDGES_DEG))
    axes.add_patch(Circle((0, 0), 90, color="0.8", linewidth=0, zorder=0))
    sky_frame(axes)
    # The floor keeps an exact zero, such as the bias at the zenith, on a logarithmic scale.
    axes.pcolormesh(x, y, np.maximum(table, 1e-300), rasterized=True, **colours)


def _draw_trust_boundary(axes: Axes, cells: list[TrustCell]) -> None:
    """Outline the part of the sky where ellipses hold their stated share of trials."""
    columns = np.transpose([(row.azimuth_deg, row.elevation_deg, row.holds) for row in cells])
    closed = ((0, 0), (0, 0), (0, 1))  # repeats the first azimuth, so that the contour closes
    azimuth, elevation, holds = np.pad(columns.reshape(3, len(ELEVATIONS_DEG), -1), closed, "wrap")
    if holds.any() and not holds.all():
        axes.contour(*project(azimuth, elevation), holds, [0.5], colors=VERMILION, linewidths=0.9)


def _draw_ellipse_shapes(axes: Axes, cells: list[ErrorCell]) -> None:
    """Outline the ellipse at a few cells, with its true shape and tilt but a fixed length."""
    halo = [withStroke(linewidth=1.5, foreground="black")]
    for row in cells:
        azimuth, elevation = row.azimuth_deg, row.elevation_deg
        if elevation in OUTLINE_SPACING_DEG and azimuth % OUTLINE_SPACING_DEG[elevation] == 0:
            minor = OUTLINE_SIZE * row.semi_minor_deg / row.semi_major_deg
            # On the map, up is toward the centre and azimuth grows clockwise.
            shape = Ellipse(*np.array([OUTLINE_SIZE, minor, azimuth - row.tilt_deg]))
            x, y = np.add(shape.outline(41), np.reshape(project(azimuth, elevation), (2, 1)))
            axes.plot(x, y, color="white", linewidth=0.7, path_effects=halo, zorder=4)


def draw_ranking(settings: Settings, has_table: bool, table: Path, png: Path, pdf: Path) -> None:
    """Draw the total error, its noise and bias, and the noise × size, with the best on top."""
    rows = sorted(read_rows(table, Ranked), key=lambda row: row.total_rank or np.inf)
    labels, confidence = _layout_labels(rows), settings.confidence
    where = "on the table's sources"
    if not has_table:
        where = f"at {span_km(*np.broadcast_to(settings.source_range_m, 2))}"
    height_in = 1.7 + 0.42 * len(labels)
    with FigureFiles(png, pdf).figure(height_in, _survey_caption(settings), labels) as figure:
        totals, parts, shapes = figure.subplots(1, 3, sharey=True, width_ratios=[1.7, 1.3, 0.9])
        ends = [end for row in rows for end in (2 * row.median_total_deg, row.p95_total_deg)]
        arrow_at = 1.3 * max(filter(np.isfinite, ends), default=1)
        for name, (colour, marker, shift) in ESTIMATOR_STYLES.items():
            if not (group := [row for row in rows if row.estimator == name and not row.note]):
                continue
            y = np.array([list(labels).index(row.layout) + shift for row in group])
            mark = {"color": colour, "marker": marker, "markersize": 4.5, "linestyle": ""}
            spans = [(row.median_total_deg, row.p95_total_deg) for row in group]
            _draw_median_to_p95(totals, spans, y, mark | {"label": name}, arrow_at)
            if name == "weighted":
                spans = [(row.median_fitted_total_deg, row.p95_fitted_total_deg) for row in group]
                fitted = mark | {"color": GREEN, "marker": "D", "markersize": 4}
                fitted["label"] = "weighted, curvature fitted"
                _draw_median_to_p95(totals, spans, y - shift, fitted, arrow_at)
            parts.plot([row.median_error_deg for row in group], y, **mark)
            label = "bias" if name == "weighted" else None
            parts.plot([row.median_bias_deg for row in group], y, "kx", markersize=4, label=label)
            shapes.plot([row.error_times_size_deg_m for row in group], y, **mark)
        totals.set(xscale="log", title=f"(a) Total error {where}")
        totals.set_xlabel("R.m.s. direction error (°),\nmedian to 95th percentile")
        parts.set(xscale="log", title="(b) Noise and bias")
        parts.set_xlabel(f"Median {100 * confidence:g}% semi-major\naxis, or bias (°)")
        shapes.set(xlabel="Semi-major axis ×\nr.m.s. radius (° m)", title="(c) Shape")
        shapes.set_xlim(0, shapes.get_xlim()[1] * 1.05)
        shapes.locator_params(axis="x", nbins=3)
        plain_log_ticks(totals.xaxis, room=7)
        plain_log_ticks(parts.xaxis, room=5)
        totals.set_yticks(range(len(labels)), labels.values())
        totals.set_ylim(len(labels) - 0.5, -0.5)
        for axes in (totals, parts, shapes):
            axes.grid(axis="x")
        figure.legend(loc="outside lower center", ncols=4)


def _draw_median_to_p95(
    axes: Axes, spans: list[tuple[float, float]], y: Floats, mark: Style, arrow_at: float
) -> None:
    """Mark each median at its height ``y``, with a horizontal line to its 95th percentile.

    If that percentile is infinite, the line ends in an arrow at ``arrow_at``.
    """
    median, p95 = np.transpose(spans)
    infinite = np.isinf(p95) & np.isfinite(median)
    p95[infinite] = arrow_at
    axes.hlines(y, median, p95, color=mark["color"], linewidth=1)
    axes.plot(p95[infinite], y[infinite], ">", color=mark["color"], markersize=3)
    axes.plot(median, y, **mark)


def draw_error_by_elevation(settings: Settings, table: Path, png: Path, pdf: Path) -> None:
    """Draw each layout's median semi-major axis against elevation, in a panel per estimator."""
    rows = read_rows(table, ElevationRow)
    names, confidence = _layout_labels(rows), settings.confidence
    height_in = 3.6 + 0.17 * (len(names) // 3 + 1)
    with FigureFiles(png, pdf).figure(height_in, _survey_caption(settings), names) as figure:
        panels = figure.subplots(1, 2, sharey=True)
        for axes, estimator, letter in zip(panels, ESTIMATOR_STYLES, "ab", strict=True):
            own = [row for row in rows if row.estimator == estimator]
            for index, layout in enumerate(names):
                group = [row for row in own if row.layout == layout]
                x, y = [row.elevation_deg for row in group], [row.median_error_deg for row in group]
                turn = index % len(MARKERS)  # also staggers the marks along the lines
                marks = {"marker": MARKERS[turn], "markevery": (20 + turn, len(MARKERS))}
                axes.plot(x, y, linewidth=1, markersize=3.5, **line_style(index), **marks)
            axes.set(xlim=(0, 90), xticks=range(0, 91, 15), xlabel="Elevation (°)", yscale="log")
            axes.set_title(f"({letter}) {estimator}, median over azimuth")
            axes.grid()
            if not own:
                note = "Skipped for every layout;\nsee the ranking's notes."
                text = axes.text(0.5, 0.5, note, transform=axes.transAxes)
                text.set(ha="center", backgroundcolor="w")
        panels[0].set_ylabel(f"Semi-major axis of the {100 * confidence:g}% ellipse (°)")
        plain_log_ticks(panels[0].yaxis)
        _layout_legend(figure, panels[0].lines, names)


def draw_antenna_loss(settings: Settings, table: Path, png: Path, pdf: Path) -> None:
    """Draw how much each layout's ellipse grows when an antenna is lost, and name the worst."""
    rows = read_rows(table, LossRatio)
    labels = _layout_labels(rows)
    height_in, names = 1.3 + 0.36 * len(labels), [*labels, *(row.lost_antenna for row in rows)]
    with FigureFiles(png, pdf).figure(height_in, _survey_caption(settings), names) as figure:
        axes = figure.subplots()
        for (layout, estimator), own in groupby(rows, attrgetter("layout", "estimator")):
            group = list(own)
            colour, marker, shift = ESTIMATOR_STYLES[estimator]
            y = list(labels).index(layout) + 0.7 * shift  # the ranking needs room for a third line
            x = [row.error_ratio for row in group if np.isfinite(row.error_ratio)]
            axes.plot(x, [y] * len(x), marker, color=colour, ms=4, alpha=0.7, label=estimator)
            note = legible(_worst_loss(group))
            text = axes.annotate(note, (max(x, default=1), y), (6, 0), textcoords="offset points")
            text.set(va="center", size=7, color=colour)
        axes.axvline(1, color="0.5", linewidth=0.7)
        percent = 100 * settings.confidence
        axes.set_xlabel(f"Median {percent:g}% semi-major axis, without one antenna ÷ with all")
        axes.set_title("Effect of losing one antenna; the most costly loss is named")
        axes.margins(x=0.12)
        axes.grid(axis="x")
        axes.set_yticks(range(len(labels)), labels.values())
        axes.set_ylim(len(labels) - 0.5, -0.5)
        key = {str(line.get_label()): line for line in axes.get_legend_handles_labels()[0]}
        figure.legend(key.values(), key, loc="outside lower center", ncols=2)


def _worst_loss(losses: Sequence[LossRatio]) -> str:
    """Name the antennas without which there is no direction, or else the one that costs most."""
    essential = [row.lost_antenna for row in losses if not np.isfinite(row.error_ratio)]
    if len(essential) == len(losses):
        return "no direction if any antenna is lost"
    if essential:
        return f"no direction without {' or '.join(essential)}"
    return max(losses, key=lambda row: row.error_ratio).lost_antenna


def _survey_caption(settings: Settings) -> str:
    """A sentence that says which errors of the survey are included. It is empty if none are."""
    return SurveyAccuracy(settings.sigma_position_m, settings.sigma_cable_ns).caption


def _layout_labels(rows: Sequence[Decided | Ranked | ElevationRow | LossRatio]) -> dict[str, str]:
    """Each layout's label by its name, in the rows' order. Long names are shortened."""
    labels = {}
    for row in rows:
        name, half = row.layout, MAX_LABEL_LENGTH // 2
        short = name if len(name) <= MAX_LABEL_LENGTH else f"{name[:half]}…{name[-half:]}"
        labels[name] = legible(f"{short} (not BIMAP-3D)" if row.stand_in else short)
    return labels
