"""The decision between layouts: its table, its sentence and its page, for a run and for Python."""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from math import inf, isfinite, isnan, sqrt
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from noncoplanar.errors import InputError, suggestion
from noncoplanar.io.arrays import read_array
from noncoplanar.io.output import write_text
from noncoplanar.io.results import (
    array_label,
    picture,
    printable_page,
    read_rows,
    section,
    write_rows,
)
from noncoplanar.model.array import AntennaArray
from noncoplanar.performance.errors import UNUSED_ACCURACY, SurveyAccuracy
from noncoplanar.performance.prediction import NEAR_PLANE_DEG, Prediction
from noncoplanar.performance.statistics import (
    SourcePopulation,
    align_columns,
    round_for_ranking,
    span_km,
)
from noncoplanar.studies.common import PinnedNumber, Settings
from noncoplanar.studies.layouts.cases import SWEPT_SETTINGS, Sweep, checked_cases, predict_sweep
from noncoplanar.studies.layouts.tables import Decided, Swept, read_predictions
from noncoplanar.wording import degrees_label, short_list, significant_digits, three_digits

if TYPE_CHECKING:
    import pandas as pd

log = logging.getLogger(__name__)

Layout: TypeAlias = AntennaArray | str | os.PathLike[str]
Predictions = Mapping[str, Prediction]  # by the layouts' names

# The settings that ``compare`` takes in Python.
KEYWORDS = (
    *SWEPT_SETTINGS,
    *("azimuth_limits_deg", "source_table", "site_origin", "range_limits_m", "above_array_plane"),
    "sweep",
)
SURE_SHARE = 0.99  # of the resamples, in which one layout must beat another to be told apart
WANTED_PRECISION = 0.03  # a standard error above this share of its figure is pointed out
NOTABLE_SHARE = 0.01  # of the sources; fewer hardly move a 95th percentile
MOSTLY_OK = 0.95  # a best layout with fewer ok sources is not named without that figure
COVERAGE_MARGIN = 0.03  # beyond three standard errors, as that much is usual near the horizon
# A weakness explains a layout's rank if it is this many times that of the best layout.
TELLING_RATIO = 1.5
CURVED_EXCESS = 1.25  # noise alone gives a median error of 0.67 to 0.83 of its r.m.s.
MAX_PRINTED_SWEEP = 60  # rows
QUANTILE_TOLERANCE = 1e-3  # rounding may change one source's status, and so a quantile's neighbour

KEY = (
    "ok: the share of sources with that status. Errors are over all sources, ok or not, and one "
    "with no solution counts as infinite.",
    "median, p95: of the angle from the true direction, and then of the distance across the line "
    "of sight. The rank is by p95, with = for a tie, and ± is its standard error.",
    "coverage: the share of ok sources inside their ellipse. mirrors: the share found on the wrong "
    "side of the antennas' plane.",
    "one lost: p95 without the antenna whose loss costs most.",
)


def compare(layouts: Mapping[str, Layout] | Sequence[Layout], **settings: Any) -> "pd.DataFrame":
    """Which layout is best for your storms, and by how much: the table of ``noncoplanar compare``.

    Each row predicts what ``locate`` will give on one layout, and the best comes first. With a
    ``sweep``, there is a row for each layout and value. docs/compare.md defines the columns.
    ``attrs["summary"]`` is the sentence that says which is best, and ``attrs["notes"]`` lists what
    else to know, which is logged too. No file is written.

    Args:
        layouts: array files or arrays, in a list or by their names.
        settings: as in config.yaml, such as ``azimuth_limits_deg=(200, 250)``,
            ``source_range_m=(5000, 12000)`` or ``sweep="scale=0.5,1,2"``. ``source_table`` may be
            a path or a DataFrame.
    """
    import pandas as pd  # slow to import, and a job needs neither

    from noncoplanar.studies.settings import validate

    if unknown := next((key for key in settings if key not in KEYWORDS), None):
        raise TypeError(f"compare() takes no setting {unknown!r}{suggestion(unknown, KEYWORDS)}")
    table = settings.pop("source_table", None)
    if isinstance(table, str) and not table:
        table = None
    given = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in settings.items()}
    given["source_table"] = "" if table is None else "given"
    chosen = validate(given, dict.fromkeys(given, "compare"))
    arrays = _named_arrays(layouts)
    cases, placed = checked_cases(arrays, chosen, table)
    notes = list(placed.notes)
    accuracy = SurveyAccuracy(chosen.sigma_position_m, chosen.sigma_cable_ns)
    for name, array in arrays.items():
        if accuracy.ignores(array.sigma_position_m, array.sigma_cable_ns):
            notes.append(f"{name}: {UNUSED_ACCURACY}.")
    predictions = {name: case.predict() for name, case in zip(arrays, cases, strict=True)}
    rows: Sequence[Decided] = decide(predictions)
    summary = summarise(rows, predictions)
    notes += _cautions(rows, predictions, chosen)
    if chosen.sweep:
        swept = [predict_sweep(case, chosen.sweep) for case in cases]
        rows = _sweep_rows(chosen.sweep, list(arrays), swept)
        notes += _sweep_notes(chosen.sweep, predictions)
    for note in notes:
        log.warning("%s", note)
    found = pd.DataFrame(map(asdict, rows))
    found.attrs |= {"summary": summary, "notes": notes}
    return found


def _named_arrays(layouts: Mapping[str, Layout] | Sequence[Layout]) -> dict[str, AntennaArray]:
    """Read the layouts. In a list, a file is named after itself, and an array after its place."""
    if isinstance(layouts, str | os.PathLike | AntennaArray):
        layouts = [layouts]
    if isinstance(layouts, Mapping):
        named = [(str(name), layout) for name, layout in layouts.items()]
    else:
        named = [(_name_of(layout, place), layout) for place, layout in enumerate(layouts, 1)]
    arrays: dict[str, AntennaArray] = {}
    for name, layout in named:
        if name in arrays:
            raise InputError(f"two layouts are named {name!r}; give them names in a dict")
        if not isinstance(layout, str | os.PathLike | AntennaArray):
            raise InputError(
                f"{name} must be a path or an AntennaArray, not {type(layout).__name__}"
            )
        arrays[name] = layout if isinstance(layout, AntennaArray) else read_array(layout)
    if not arrays:
        raise InputError("compare needs at least one layout")
    return arrays


def _name_of(layout: Layout, place: int) -> str:
    if isinstance(layout, str | os.PathLike):
        return Path(os.fspath(layout).removesuffix(".gz")).stem
    return f"layout {place}"


def decide(predictions: Predictions) -> list[Decided]:
    """Rank the layouts by the 95th percentile of their errors, and then by the median."""

    def merit(name: str) -> list[float]:
        figures = predictions[name].figures
        return [round_for_ranking(figures[key].value) for key in ("p95_deg", "median_deg")]

    order, rows = sorted(predictions, key=merit), []
    for rank, name in enumerate(order, start=1):
        own = predictions[name]
        tied = [o for o in order if o != name and not _told_apart(own, predictions[o])]
        numbers: dict[str, Any] = {key: each.value for key, each in own.figures.items()}
        numbers |= {f"se_{key}": each.standard_error for key, each in own.figures.items()}
        rows.append(
            Decided(
                layout=name,
                rank=rank,
                worst_loss_antenna=own.worst_loss_antenna,
                tied_with="; ".join(tied),
                stand_in=array_label(name, own.array) != name,
                **numbers,
            )
        )
    return rows


def _told_apart(one: Prediction, other: Prediction) -> bool:
    """Whether one layout has the lower 95th percentile in nearly all the resamples they share."""
    ours, theirs = np.array(one.resampled_p95_deg), np.array(other.resampled_p95_deg)
    differ = ~np.isclose(ours, theirs, rtol=1e-6, atol=0)
    wins = max(np.mean(differ & (ours < theirs)), np.mean(differ & (ours > theirs)))
    return bool(wins >= SURE_SHARE)


def summarise(rows: Sequence[Decided], predictions: Predictions) -> str:
    """One sentence that says which layout is best, by how much, and why the worst is worst."""
    best, worst, first = rows[0], rows[-1], predictions[rows[0].layout]
    if not isfinite(best.p95_deg):
        return "No layout will do: on each, over 5% of the sources have no solution."
    errors = f"95% of its errors are under {degrees_label(best.p95_deg)} ({_metres(best.p95_m)})"
    if len(rows) == 1:
        return f"{best.layout}: {errors}, and {best.ok_fraction:.1%} of its sources are ok."
    apart = [row for row in rows[1:] if _told_apart(first, predictions[row.layout])]
    if tied := [row.layout for row in rows[1:] if row not in apart]:
        lead = f"{best.layout} comes first, but cannot be told apart from {short_list(tied)}"
    else:
        lead = f"{best.layout} is best"
    sentence = f"{lead}: {errors}"
    if apart and isfinite(apart[0].p95_deg):
        saved = min(100 * (1 - best.p95_deg / apart[0].p95_deg), 99)  # never rounded up to all
        sentence += f", {significant_digits(saved)}% less than with {apart[0].layout}"
    if best.ok_fraction < MOSTLY_OK:
        sentence += f", though only {best.ok_fraction:.0%} of its sources are ok"
    if worst in apart:
        cause = _weakness(predictions[worst.layout], first, best.layout)
        figure = f", at {degrees_label(worst.p95_deg)}" if isfinite(worst.p95_deg) else ""
        sentence += f"; {worst.layout} is worst{figure}{cause}"
    return f"{sentence}."


def _weakness(worst: Prediction, best: Prediction, name: str) -> str:
    """A clause that says why the worst layout falls behind the best, which has this ``name``.

    It is empty if no one cause stands out.
    """
    own, other = worst.traits, best.traits
    mirrors = [each.figures["mirror_fraction"].value for each in (worst, best)]
    causes = []
    has_mirrors = own.tail_mirrored >= 0.5 and mirrors[0] > TELLING_RATIO * mirrors[1]
    is_nearer = own.near_plane > TELLING_RATIO * other.near_plane
    suffers_more = own.tail_near_plane > TELLING_RATIO * other.tail_near_plane
    is_grazed = own.tail_near_plane >= 0.5 and (is_nearer or suffers_more)
    if is_grazed or (has_mirrors and own.near_plane > mirrors[0]):
        causes.append(
            f"{own.near_plane:.0%} of its sources lie within {NEAR_PLANE_DEG}° of its plane"
        )
    if has_mirrors:
        causes.append(f"{mirrors[0]:.1%} of its answers are mirror images")
    if own.unsolved > max(NOTABLE_SHARE, TELLING_RATIO * other.unsolved):
        causes.append(f"{own.unsolved:.1%} of its sources have no solution")
    if causes:
        return f", as {' and '.join(causes)}"
    # Otherwise an error goes as σ / (width × √antennas), times what the curvature adds.
    counts = len(worst.names), len(best.names)
    width, against = (significant_digits(each.width_m) for each in (own, other))
    factors = {
        f"its hardest sources see an r.m.s. width of only {width} m, against {against} m for "
        f"{name}": other.width_m / own.width_m if own.width_m else inf,
        f"it has {counts[0]} antennas, against {counts[1]} for {name}": sqrt(counts[1] / counts[0]),
        "its antennas are timed or surveyed less well": own.sigma_ns / other.sigma_ns,
    }
    if own.excess > CURVED_EXCESS:
        factors["it cannot measure the wavefront's curvature well enough to remove it"] = (
            own.excess / other.excess
        )
    cause = max(factors, key=factors.__getitem__)
    ratio = worst.figures["p95_deg"].value / best.figures["p95_deg"].value
    return f", as {cause}" if factors[cause] ** 2 >= min(ratio, 4) else ""


def _cautions(
    rows: Sequence[Decided], predictions: Predictions, settings: Settings
) -> Iterator[str]:
    """Yield a sentence for each thing that the table alone would hide."""
    if not settings.source_table and (notice := _sector(settings).range_notice):
        yield f"Note that {notice}, so locate would bias them, and might refute the run."
    if vague := [row.layout for row in rows if row.se_p95_deg > WANTED_PRECISION * row.p95_deg]:
        yield (
            f"The p95 of {short_list(vague)} is uncertain by over {WANTED_PRECISION:.0%}; raise "
            "decision_sources. If it stays so, the errors have a long tail, and a small change of "
            "the storms or the layout may move it far."
        )
    if large := [row.layout for row in rows if predictions[row.layout].traits.is_too_large]:
        yield (
            f"The nearer of range_limits_m is within twice the radius of {short_list(large)}, so "
            "locate treats the sources there as near ones, and may flag more of them."
        )
    for index, row in enumerate(rows):
        name, own = row.layout, predictions[row.layout]
        traits, later = own.traits, [each.layout for each in rows[index + 1 :]]
        tied = [other for other in later if not _told_apart(own, predictions[other])]
        if tied and row.rank > 1:  # the summary names those of the first
            yield f"{name} cannot be told apart from {short_list(tied)}."
        if row.stand_in:
            yield f"Layout {array_label(name, own.array)}."
        if traits.is_exactly_flat and traits.ambiguous > NOTABLE_SHARE:
            yield (
                f"{name} lies exactly in one plane, so {traits.ambiguous:.0%} of its sources fit "
                "their mirror images as well, and locate merely takes the higher. On real ground "
                "it would get up to half of those wrong, unless above_array_plane applies."
            )
        if settings.above_array_plane and traits.below_plane > NOTABLE_SHARE:
            yield (
                f"{traits.below_plane:.0%} of the sources lie below the plane of {name}, against "
                "what above_array_plane tells locate."
            )
        if settings.source_table and traits.out_of_reach > NOTABLE_SHARE:
            yield (
                f"From {name}, {traits.out_of_reach:.0%} of the sources are below the horizon or "
                "outside range_limits_m. They count against it."
            )
        if row.coverage < settings.confidence - COVERAGE_MARGIN - 3 * row.se_coverage:
            yield (
                f"The {100 * settings.confidence:g}% ellipses of {name} hold only "
                f"{row.coverage:.0%} of its ok sources."
            )


def _sector(settings: Settings) -> SourcePopulation:
    return SourcePopulation.from_settings(settings)


def _sweep_rows(text: str, names: Sequence[str], swept: Sequence[list[Prediction]]) -> list[Swept]:
    """A row for each layout and value, in the order given. Layouts are ranked at each value."""
    sweep, rows = Sweep.parse(text), []
    for value, at_value in zip(sweep.values, zip(*swept, strict=True), strict=True):
        decided = decide(dict(zip(names, at_value, strict=True)))
        rows += [Swept(**vars(row), sweep=sweep.name, value=value) for row in decided]
    return sorted(rows, key=lambda row: names.index(row.layout))


def _sweep_notes(text: str, predictions: Predictions) -> list[str]:
    """A sentence that names the layouts which lack the antenna that a sweep raises, if any do."""
    sweep = Sweep.parse(text)
    lacking = [name for name, own in predictions.items() if not any(sweep.raises(own.array))]
    if not (sweep.antenna and lacking):
        return []
    return [
        f"Without an antenna {sweep.antenna}, so unchanged by the sweep: {short_list(lacking)}."
    ]


def rank_predictions(layout_names: list[str], predictions: list[Path], table: Path) -> None:
    """Write the decision's ``table`` from the prediction for each layout."""
    write_rows(table, decide(_by_name(layout_names, predictions)))


def rank_sweep(sweep: str, layout_names: list[str], predictions: list[Path], table: Path) -> None:
    """Write the sweep's ``table`` from each layout's predictions."""
    write_rows(table, _sweep_rows(sweep, layout_names, list(map(read_predictions, predictions))))


def _by_name(names: Sequence[str], files: Sequence[Path]) -> dict[str, Prediction]:
    return {name: read_predictions(path)[0] for name, path in zip(names, files, strict=True)}


def write_decision(
    settings: Settings,
    layout_names: list[str],
    table_notes: list[str],
    predictions: list[Path],
    table: Path,
    errors_png: Path,
    plans_png: Path,
    sweep_table: list[Path],
    sweep_png: list[Path],
    text: Path,
    page: Path,
    report_section: Path,
) -> None:
    """Write the decision as ``text``, as a ``page`` that stands alone, and for the run's report.

    ``table_notes`` say how a table of sources was read. The sweep's lists are empty if it has none.
    """
    from noncoplanar.plots.style import font_notice  # slow to import

    by_name, rows = _by_name(layout_names, predictions), read_rows(table, Decided)
    summary, assumed = summarise(rows, by_name), _assumptions(settings, table_notes)
    notes = [*_cautions(rows, by_name, settings)]
    notes += [f"Note: {notice}." for notice in map(font_notice, layout_names) if notice]
    key, cells = [*KEY, _precision(rows)], _printed(rows)
    lines = [*align_columns(cells, left=2), "", summary, *notes, "", *assumed, *key]
    parts = [
        section("The decision", [summary], cells, [*notes, " ".join(key)]),
        section("What was assumed", assumed),
        picture(plans_png, "The layouts from above, best first."),
        picture(errors_png, "The share of the sources whose error exceeds each angle."),
    ]
    if settings.sweep:
        swept, unchanged = read_rows(sweep_table[0], Swept), _sweep_notes(settings.sweep, by_name)
        if len(swept) <= MAX_PRINTED_SWEEP:
            lines += ["", *align_columns(_printed(swept), left=2)]
        lines += [*unchanged, f"The sweep is in {sweep_table[0]} and {sweep_png[0]}."]
        caption = f"The sweep of {swept[0].sweep}. Bars are standard errors."
        parts.append(picture(sweep_png[0], " ".join([caption, *unchanged])))
    lines += ["", f"A page to print: {page}."]
    if settings.sky_maps:
        lines.append("The first-order errors of each estimator: results/ranking.txt.")
    else:
        lines.append("This run made no sky maps, and no ranking.csv.")
    write_text(text, "\n".join([*lines, ""]))
    write_text(page, printable_page("Choice of an antenna layout", parts))
    write_text(report_section, section("The decision", [summary], cells, [*notes, *assumed, *key]))


def _assumptions(settings: Settings, table_notes: Sequence[str]) -> list[str]:
    """Sentences that state the storms, the instrument and the method."""
    if settings.source_table:
        storms = [f"Storms: the sources in {Path(settings.source_table).name}.", *table_notes]
        if settings.site_origin:
            storms.append(
                "Local metres count from {}° N, {}° E and {} m.".format(*settings.site_origin)
            )
    else:
        storms = [f"Storms: {_sector(settings)}, uniform in solid angle."]
    baseline, antenna = (
        short_list(f"{sigma:g}" for sigma in sigmas)
        for sigmas in (settings.sigma_baseline_ns, settings.sigma_antenna_ns)
    )
    accuracy = SurveyAccuracy(settings.sigma_position_m, settings.sigma_cable_ns)
    survey = "Positions and cables are taken as exact."
    if not accuracy.is_exact:
        survey = f"{accuracy.caption} Each figure is one over the instruments that might be built."
    side = ", and above the antennas' plane" if settings.above_array_plane else ""
    return [
        " ".join(storms),
        f"Noise: {antenna} ns on each antenna and {baseline} ns on each baseline, with waves at "
        f"{settings.speed_m_s:,.10g} m/s. {survey}",
        f"Method: the same {settings.decision_sources:,} spherical waves on every layout (seed "
        f"{settings.seed}), through the fit of noncoplanar locate with "
        f"{100 * settings.confidence:g}% ellipses. It is told that sources are "
        f"{span_km(*settings.range_limits_m)} away{side}. Hills, reflections and wrong "
        "correlation peaks are not simulated.",
    ]


def _precision(rows: Sequence[Decided]) -> str:
    """A sentence with the largest standard errors of the figures that are printed without one."""

    def largest(*names: str, relative: bool) -> str:
        errors = [
            getattr(row, f"se_{name}") / (getattr(row, name) if relative else 1)
            for row in rows
            for name in names
        ]
        return significant_digits(100 * max(filter(isfinite, errors), default=0), 1)

    median, lost = (largest(name, relative=True) for name in ("median_deg", "worst_loss_p95_deg"))
    shares = largest("ok_fraction", "coverage", "mirror_fraction", relative=False)
    return (
        f"Standard errors reach {median}% of a median, {lost}% of a p95 with one lost, and "
        f"{shares} points of a share; decision.csv has each."
    )


def _printed(rows: Sequence[Decided]) -> list[list[str]]:
    """The readable table, with its header. A sweep's has a column for the value."""
    table = []
    for row in rows:
        p95, lost = degrees_label(row.p95_deg), row.worst_loss_p95_deg
        if isfinite(row.p95_deg):
            error = row.se_p95_deg
            p95 += f" ± {significant_digits(error, 1) if isfinite(error) else '∞'}"
        cells = {"layout": row.layout}
        if isinstance(row, Swept):
            cells[row.sweep] = f"{row.value:g}"
        cells |= {
            "rank": f"{row.rank}=" if row.tied_with else str(row.rank),
            "ok": f"{row.ok_fraction:.1%}",
            "median": degrees_label(row.median_deg),
            "p95": p95,
            "median (m)": _metres(row.median_m).removesuffix(" m"),
            "p95 (m)": _metres(row.p95_m).removesuffix(" m"),
            "coverage": "-" if isnan(row.coverage) else f"{row.coverage:.1%}",
            "mirrors": f"{row.mirror_fraction:.1%}",
            "one lost": degrees_label(lost),
        }
        table.append(cells)
    return [list(table[0]), *(list(cells.values()) for cells in table)]


def _metres(distance: float) -> str:
    if not isfinite(distance):
        return "-"
    return f"{distance:,.0f} m" if distance >= 100 else f"{three_digits(distance)} m"


def pinned_decision(layout_names: list[str], predictions: list[Path]) -> Iterator[PinnedNumber]:
    """Yield the decision's numbers that a baseline pins, but no rank, which chance may swap."""
    for layout, own in sorted(_by_name(layout_names, predictions).items()):
        for key, value in own.first_order_deg.items():
            yield PinnedNumber.analytic(f"{layout}, decision: first-order {key}", value)
        for key, figure in own.figures.items():
            name, value = f"{layout}, decision: {key}", figure.value
            tolerance = QUANTILE_TOLERANCE * value
            if figure.trials > 1:
                yield PinnedNumber.fraction(name, value, figure.trials)
            elif isfinite(figure.safe_error):
                yield PinnedNumber.mean(name, value, figure.safe_error, tolerance=tolerance)
            else:
                yield PinnedNumber.seeded(name, value, tolerance if isfinite(value) else 0)
