"""``results/reproduction.html``: the reproduction as one article, to read, print or send.

Every number is read from the run's tables or its settings. Nothing is simulated here.
"""

import json
import re
import shlex
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path

import numpy as np

from noncoplanar.io.output import write_text
from noncoplanar.io.results import (
    Markup,
    array_label,
    html_table,
    load_array,
    paragraph,
    picture,
    printable_page,
    read_arrays,
    read_rows,
)
from noncoplanar.model.array import AntennaArray
from noncoplanar.model.covariance import chi2_scale
from noncoplanar.simulation.checks import FALSE_ALARM_RATE, NEEDS_CORRECTION, Check, Claim
from noncoplanar.simulation.montecarlo import SPACES, TrialTotals
from noncoplanar.studies.common import Settings
from noncoplanar.studies.drift import Drift
from noncoplanar.studies.paper.checks import METRICS
from noncoplanar.studies.paper.simulate import PAPER_PAIRS, PAPER_TRIALS, SLOPE_DEG
from noncoplanar.studies.paper.tables import (
    PAPER_SOURCE,
    SPACE_NAMES,
    Baseline,
    CovarianceRow,
    EllipseCoverage,
    EquationCheck,
    GridMap,
    PairUse,
    flatness,
    noise_in_words,
)
from noncoplanar.wording import counted, estimator_label, short_list

TITLE = (
    "A replication of “Lightning Interferometric Processing and Uncertainty Analysis for General "
    "Noncoplanar Antenna Arrays”"
)
INTRODUCTION = (
    "X.-M. Shao, C. Ho, C. S. Meierbachtol and D. Anderson (ESS Open Archive preprint "
    "essoar.10507768) give a closed form for the direction of a radio source from the time delays "
    "on two baselines that need not be level, and error ellipses for one such pair of baselines "
    "and for an average over pairs. We wrote their method anew from the preprint's text, and "
    "repeat their numerical experiments. Equation and figure numbers are theirs. A direction is "
    "given by its east, north and up cosines (α, β, γ), or by its angle φ anticlockwise from east "
    "and its elevation θ."
)
STYLE = """
@page { @bottom-center { content: counter(page); font: 8pt sans-serif } }
@media print { body { font-size: 9pt } }
.figure-page { break-before: page }
.figure-page img { max-height: 110mm }
.verdict { border: 1.5pt solid; padding: .3em .7em; margin: .8em 0 }
.together { break-inside: avoid }
.failed { color: #b00020; font-weight: bold }
table { margin: .5em 0 }
li { margin: .2em 0 }
pre { font-size: 8pt; white-space: pre-wrap; overflow-wrap: anywhere; margin: .5em 1.5em }
"""
# The paper's experiments: each setting's name in words, and its value there.
PAPER_SETTINGS = {
    "alpha": ("the source's α", PAPER_SOURCE.alpha),
    "beta": ("the source's β", PAPER_SOURCE.beta),
    "sigma_baseline_ns": ("each delay's own σ in ns", 0.4),
    "sigma_antenna_ns": ("each antenna's σ in ns", 0),
    "speed_m_s": ("the wave's speed in m/s", 299_792_458),
    "confidence": ("the ellipses' confidence", 0.9),
    "trials": ("the number of trials", PAPER_TRIALS),
    "grid_points": ("the number of cells along the grid", 400),
}
METRIC_NAMES = {
    "coverage": "Share of trials inside the ellipse",
    "size": "Size: mean variance over that predicted",
    "shape": "Shape: relative difference of the two variances",
    "tilt": "Tilt: correlation along the ellipse's axes",
    "bias": "Bias, in standard deviations",
}
# The sensitivity study belongs in the article if it had the same array and these settings.
SHARED_SETTINGS = (
    *("sigma_baseline_ns", "sigma_antenna_ns", "speed_m_s", "min_crossing_deg", "max_tilt_deg"),
    *("alpha", "beta", "confidence"),
)
SENSITIVITY_MARK = "<!-- sensitivity -->"  # stands before that section, and after it


@dataclass(frozen=True)
class Run:
    """What a finished reproduction found. ``label`` names its array, and says if it is invented."""

    settings: Settings
    array: AntennaArray
    label: str
    baselines: list[Baseline]
    pairs: list[PairUse]
    totals: TrialTotals
    covariances: dict[tuple[str, str, str], CovarianceRow]
    claims: dict[str, Claim]
    agreement: list[Check]
    equations: list[EquationCheck]
    independent: list[Check]
    figures: dict[str, Path]

    @property
    def featured(self) -> list[str]:
        """The pairs of baselines of Figures 3 and 4, in the order of their panels."""
        return [row.estimator for row in self.pairs if row.featured]

    @property
    def conditions(self) -> str:
        """The sentence that ends the caption of each figure of trials."""
        s = self.settings
        return (
            f"The cross is the source, at (α, β) = ({s.alpha:g}, {s.beta:g}). The noise is σ = "
            f"{noise_in_words(s.sigma_baseline_ns, s.sigma_antenna_ns)}, and the ellipses should "
            f"hold {100 * s.confidence:g}% of the {s.trials:,} trials. Array: {self.label}."
        )


def write_article(
    array: Path,
    baselines: Path,
    pairs: Path,
    residuals: Path,
    tally: Path,
    covariances: Path,
    claims: Path,
    caveats: Path,
    sloping: Path,
    agreement: Path,
    equations: Path,
    independent: Path,
    figures: list[Path],
    verdict: Path,
    drift: list[Path],
    record: Path,
    page: Path,
    settings: Settings,
    array_name: str,
) -> None:
    """Write the article, whatever the verdict. With a baseline, ``drift`` is its table and text."""
    antennas = load_array(array)
    run = Run(
        settings,
        antennas,
        array_label(array_name, antennas),
        read_rows(baselines, Baseline),
        read_rows(pairs, PairUse),
        read_arrays(tally, TrialTotals),
        {(r.estimator, r.space, r.kind): r for r in read_rows(covariances, CovarianceRow)},
        {row.claim: row for row in read_rows(claims, Claim)},
        read_rows(agreement, Check),
        [row for row in read_rows(equations, EquationCheck) if not row.repeat],
        read_rows(independent, Check),
        {path.stem: path for path in figures},
    )
    is_stand_in = run.label != array_name
    parts = [
        *_verdict(verdict, read_rows(drift[0], Drift) if drift else []),
        paragraph(INTRODUCTION),
        "<h2>Where we depart from the paper</h2>",
        _bullets(_departures(run, is_stand_in)),
        *_corrections(run),
        *_how_checks_work(),
        *_figure1(run),
        *_figure2(run, read_arrays(residuals, GridMap).estimator),
        *_single_pairs(run, 3, "cosines"),
        *_single_pairs(run, 4, "angles"),
        *_average(run, 5, "average-longest"),
        *_average(run, 6, "average-all"),
        *_graded_claims(run),
        *_sign(run, read_rows(caveats, EllipseCoverage), read_rows(sloping, EllipseCoverage)),
        SENSITIVITY_MARK + _sensitivity(record) + SENSITIVITY_MARK,
    ]
    if drift:
        parts += ["<h2>Drift from the baseline</h2>", _verbatim(drift[1].read_text("utf-8"))]
    parts += _how_to_repeat(settings, array, record, is_stand_in)
    write_text(page, printable_page(TITLE, parts, STYLE))


def renew_sensitivity(page: Path, record: Path) -> None:
    """Put the sensitivity study that has just run into a finished article, if there is one."""
    text = page.read_text("utf-8") if page.exists() and record.exists() else ""
    if text.count(SENSITIVITY_MARK) == 2:
        before, old, after = text.split(SENSITIVITY_MARK)
        if (new := _sensitivity(record)) != old:
            write_text(page, SENSITIVITY_MARK.join([before, new, after]))


def _verdict(verdict: Path, drift: Sequence[Drift]) -> Iterator[str]:
    """Yield the verdict in a box. A drift overrules a PASS."""
    headline, *lines = verdict.read_text("utf-8").splitlines()
    yield '<div class="verdict">'
    if moved := sum(not row.passed for row in drift):
        text = f"{moved:,} of the {len(drift):,} numbers that the baseline pins have drifted."
        yield f'<p class="failed">FAIL: {text}</p>'
        yield paragraph(headline, lead="The run's own checks:")
    elif headline.startswith("PASS"):
        yield f"<p><b>{escape(headline)}</b></p>"
    else:
        yield f'<p class="failed">{escape(headline)}</p>'
    for line in lines:  # whoever is sent this page does not have the tables
        yield paragraph(re.sub(r"; see \S+\.csv\.$", ".", line))
    yield "</div>"


def _departures(run: Run, is_stand_in: bool) -> Iterator[str]:
    """Yield each way in which this run differs from the paper's experiments."""
    s = run.settings
    if is_stand_in:
        yield (
            "The array is invented. The paper gives the positions of BIMAP-3D only in its Figure "
            "1, and our copy has no figures. The stand-in meets all that the text says of that "
            "array, but our ellipses need not have the sizes or the tilts of the paper's."
        )
    else:
        yield f"The array is {run.label}, in place of the one that the paper's Figure 1 shows."
    yield (
        "We reverse the sign of the last term of Eqs. 8–9, in every ellipse of Figures 3 to 6. The "
        "evidence follows the figures."
    )
    yield (
        "The paper averages all pairs of baselines. We leave out a pair that crosses at under "
        f"{s.min_crossing_deg:g}°, or whose plane tilts by over {s.max_tilt_deg:g}°, where the "
        "higher of the two roots of Eq. 3 need not be the source. Here that leaves out "
        f"{sum(bool(row.left_out) for row in run.pairs):,} of {counted(len(run.pairs), 'pair')}."
    )
    yield "We take φ from both α and β, since the arctangent of Eq. 7 loses the quadrant."
    changed = [
        f"{words} is {_typed(getattr(s, key))}, not {_typed(value)}"
        for key, (words, value) in PAPER_SETTINGS.items()
        if np.any(np.not_equal(getattr(s, key), value))
    ]
    if tuple(run.featured) != PAPER_PAIRS:
        changed.append(f"Figures 3 and 4 show {_names(run.featured)}, not {_names(PAPER_PAIRS)}")
    if changed:
        yield f"These settings differ from the paper's: {'; '.join(changed)}."
    else:
        yield "The source, the noise, the grid and the number of trials are the paper's own."


def _corrections(run: Run) -> Iterator[str]:
    """Yield a section on the claims that this run refutes, if it refutes any."""
    if wrong := [row for row in run.claims.values() if row.verdict == NEEDS_CORRECTION]:
        yield "<h2>Claims that need correction</h2>"
        rows = [[row.statement, row.measured] for row in wrong]
        yield html_table([["The paper's claim", "Measured"], *rows], "words")


def _how_checks_work() -> Iterator[str]:
    yield "<h2>How agreement is judged</h2>"
    yield paragraph(
        "The paper judges by eye that its ellipses fit its trials. We transform the trials so that "
        "the predicted ellipse becomes a circle, and test five things: the share inside it, and "
        "their size, shape, tilt and bias. Each limit is an exact sampling quantile, widened for "
        "the terms beyond first order. The limits are set so that right code fails in at most "
        f"{FALSE_ALARM_RATE:.1%} of runs. Further checks must hold to rounding: the code against "
        "the paper's equations as they are written, against an independent implementation, and "
        "each figure's marks against the tables. PASS needs all of these. It does not need the "
        "paper's remarks to hold, which are graded apart."
    )


def _figure(run: Run, number: int, subject: str, caption: str, claim: str) -> Iterator[str]:
    """Yield the start of a figure's page: its heading, the figure, and the paper's claim."""
    yield f'<div class="figure-page"><h2>Figure {number}: {subject}</h2>'
    yield picture(run.figures[f"figure{number}"], f"Figure {number}. {caption}") + "</div>"
    yield paragraph(claim, lead="The paper says:")


def _figure1(run: Run) -> Iterator[str]:
    lengths = [row.length_m for row in run.baselines]
    yield from _figure(
        run,
        1,
        "the array",
        "The antennas (triangles) and the baselines between them (lines), seen (a) from above, "
        "with each antenna's height, and (b) from the east, where heights are not to scale. "
        f"Array: {run.label}.",
        "Its four antennas form a rough Y, and their heights differ by metres, so that they lie in "
        "no common plane. Their six baselines make 15 pairs, of which some share no antenna.",
    )
    yield paragraph(
        f"These {len(run.array)} antennas differ by {np.ptp(run.array.positions_m[:, 2]):.1f} m in "
        f"height. {flatness(run.array)} Their {len(lengths)} baselines are from {min(lengths):.1f} "
        f"to {max(lengths):.1f} m long, and make {counted(len(run.pairs), 'pair')}.",
        lead="We measure:",
    )
    repeated = [row for row in run.independent if row.estimator == "array"]
    yield from _checks(run, 1, {"comparisons with the independent implementation": repeated})


def _figure2(run: Run, pair: str) -> Iterator[str]:
    points = run.settings.grid_points
    yield from _figure(
        run,
        2,
        "the closed form without noise",
        f"The error that is left when Eq. 3 retrieves each of a grid of {points:,} × {points:,} "
        f"directions from their exact delays on the pair of baselines {estimator_label(pair)}: "
        "(a) over the sky, and (b) against the angle above the plane of that pair. We show the "
        "largest of the errors in α, β and γ. Red dots are directions beneath that plane, and an "
        f"error of zero is drawn at 10⁻¹⁷. Array: {run.label}.",
        "Eq. 3 gives back the direction for every pair. The errors are about 10⁻¹⁰, and come from "
        "the grid's step and from rounding. Large ones lie along the northern edge, where a "
        "direction is beneath the baselines.",
    )
    yield _measured(run, "grid-retrieval", "grid-residual", "northern-edge")
    grid = [row for row in run.agreement if row.metric not in METRICS]
    equations = [row for row in run.equations if row.metric in ("eq3", "eq4")]
    yield from _checks(
        run, 2, {"checks of the pairs' grids": grid, "comparisons with Eqs. 3–4": equations}
    )


def _single_pairs(run: Run, number: int, space: str) -> Iterator[str]:
    """Yield the page of Figure 3, in the ``space`` "cosines", or of Figure 4, in "angles"."""
    claims = {
        "cosines": "The ellipse of Eq. 10 agrees with the scatter of the trials, and differs from "
        "one pair to another. Made 2.1 times smaller, the 90% ellipse holds 68%.",
        "angles": "Carried into angles by Eq. 13, the ellipses still agree with the trials.",
    }
    yield from _figure(
        run,
        number,
        f"single pairs of baselines, in {SPACE_NAMES[space]}",
        f"Directions from noisy delays (dots) on {_names(run.featured)}, a pair of baselines to "
        f"each panel, in {SPACE_NAMES[space]}. The black ellipse is predicted by Eq. "
        f"{10 if space == 'cosines' else 13}, and the yellow dashes are fitted to the trials. "
        f"{run.conditions}",
        claims[space],
    )
    cases = [(name, space) for name in run.featured]
    yield _measured(run, "factor-2.1") if space == "cosines" else _measured(run)
    yield _scatter_table(run, cases)
    yield from _scatter_checks(run, number, cases)


def _average(run: Run, number: int, mean: str) -> Iterator[str]:
    """Yield the page of Figure 5 or 6, which shows the average of the name ``mean``."""
    if mean == "average-longest":
        names = [row.estimator for row in run.pairs if row.longest]
        subject = "the pairs of the longest baselines"
        keys = ("no-threefold-reduction", "inscribed-longest")
        claim = (
            "The ellipse of Eqs. 16–19 agrees with the averaged trials. The three pairs share "
            "their delays, so the error is not cut threefold. The average's ellipse is inscribed "
            "in theirs."
        )
    else:
        names = [row.estimator for row in run.pairs if not row.left_out]
        subject = "all usable pairs of baselines"
        keys = ("inscribed-all", "longest-baselines")
        claim = (
            "The average of all pairs is again inscribed in the ellipses of the longest baselines' "
            "three pairs, so the longest baselines set the resolution."
        )
    yield from _figure(
        run,
        number,
        f"the average over {subject}",
        f"Directions from noisy delays on {subject}, {len(names):,} in all (coloured dots and "
        "ellipses), and their average by Eq. 14 (black dots), (a) in direction cosines and (b) in "
        "angles. The black ellipse is predicted by Eqs. 16–18, and the yellow dashes are fitted to "
        f"the averages. {run.conditions}",
        claim,
    )
    cases = [(mean, space) for space in SPACES]
    yield _measured(run, *keys)
    yield _scatter_table(run, cases)
    yield from _scatter_checks(run, number, cases, names)


def _measured(run: Run, *keys: str) -> str:
    """The paragraph of what was measured for the claims with these keys."""
    text = " ".join(run.claims[key].measured for key in keys)
    return paragraph(text or "The table has the errors of each pair.", lead="We measure:")


def _scatter_table(run: Run, cases: Sequence[tuple[str, str]]) -> str:
    """A table of the predicted and the simulated scatter of each (estimator, space)."""
    rows = [["", "", "σ of α or φ", "σ of β or θ", "Correlation", "Inside the ellipse"]]
    coverages = run.totals.coverage(chi2_scale(run.settings.confidence))
    for name, space in cases:
        unit = "°" if space == "angles" else ""
        simulated = coverages[run.totals.names.index(name), SPACES.index(space)]
        for label, word, kind, coverage in (
            (_case(name, space), "predicted", "analytic", run.settings.confidence),
            ("", "simulated", "empirical", simulated),
        ):
            row = run.covariances[name, space, kind]
            with np.errstate(all="ignore"):  # faulty code may give any covariance
                x, y = np.sqrt([row.var_x, row.var_y])
                numbers = [f"{x:#.4g}{unit}", f"{y:#.4g}{unit}", f"{row.cov_xy / (x * y):z.3f}"]
            rows.append([label, word, *numbers, f"{coverage:.2%}"])
    return html_table(rows)


def _scatter_checks(
    run: Run, number: int, cases: Sequence[tuple[str, str]], pairs: Sequence[str] = ()
) -> Iterator[str]:
    """Yield the checks of each (estimator, space), and count those of the averaged ``pairs``."""
    scatter = [row for row in run.agreement if row.metric in METRICS]
    equations = [row for row in run.equations if row.metric not in ("eq3", "eq4")]

    def own(checks: Sequence[Check]) -> list[Check]:
        return [row for row in checks if (row.estimator, row.space) in cases]

    groups = {
        "checks in the table below": own(scatter),
        "like checks of the single pairs": [row for row in scatter if row.estimator in pairs],
        "comparisons with the paper's equations": own(equations),
        "comparisons with the independent implementation": own(run.independent),
    }
    yield from _checks(run, number, groups)
    found = {(row.estimator, row.space, row.metric): row for row in scatter}
    rows = [["Check, with its limits", *(_case(*case) for case in cases)]]
    for metric, words in METRIC_NAMES.items():
        rows.append([words, *(_check_cell(found.get((*case, metric))) for case in cases)])
    yield html_table(rows)


def _checks(run: Run, number: int, groups: Mapping[str, Sequence[Check]]) -> Iterator[str]:
    """Yield how many checks of each group pass, and of the figure's marks, and name the failed."""
    drawn = [row for row in run.independent if row.estimator.split()[0] == f"figure{number}"]
    groups = {**groups, "comparisons of the figure's marks with the tables": drawn}
    counts = [
        f"{sum(row.passed for row in rows):,} of {len(rows):,} {words}"
        for words, rows in groups.items()
        if rows
    ]
    yield paragraph(f"{'; '.join(counts)}.", lead="Checks passed:")
    if failed := [str(row) for rows in groups.values() for row in rows if not row.passed]:
        yield f'<p class="failed">Failed: {escape(short_list(failed, "; "))}.</p>'


def _check_cell(check: Check | None) -> str:
    """A check's value and limits as a cell of a table."""
    if check is None:
        return "not checked: beyond first order"
    text = f"{check.value:z.3f} ({check.low:.3f} to {check.high:.3f})"
    return text if check.passed else Markup(f'<span class="failed">FAIL {text}</span>')


def _graded_claims(run: Run) -> Iterator[str]:
    yield '<h2 class="figure-page">The paper\'s claims, graded</h2>'
    yield paragraph(
        "The paper states no margins, so the line between “holds” and “holds approximately” is our "
        "judgement. Where it speaks of its own array, another array cannot refute it, and a claim "
        "that fails here is called “particular to the array”."
    )
    rows = [[row.statement, row.measured, row.verdict] for row in run.claims.values()]
    yield html_table([["The claim, in our words", "Measured", "Grade"], *rows], "words")


def _sign(
    run: Run, caveats: Sequence[EllipseCoverage], sloping: Sequence[EllipseCoverage]
) -> Iterator[str]:
    """Yield the derivation of the sign of Eqs. 8–9, and the three kinds of evidence for it."""
    yield '<h2 class="figure-page">The sign of Eqs. 8–9</h2>'
    yield paragraph(
        "Eq. 3 has a term ±A0, where A0² = |L1 × L2|² − v² |τ1 L2 − τ2 L1|² for baselines L1 and "
        "L2, their delays τ1 and τ2, and the wave's speed v. So ∂A0/∂τ1 = −v B1, with the paper's "
        "B1 = v (τ1 |L2|² − τ2 L1·L2) / A0, and likewise for τ2. The terms in B1 and B2 of Eqs. "
        "8–9 must then take the sign opposite to that of Eq. 3, where the preprint prints the same "
        "one. They point along the normal to the pair's plane, so a level array hides the sign."
    )
    rows = [row for row in run.equations if row.metric == "eq8-9"]
    yield paragraph(
        f"{run.claims['derivative-sign'].measured} Our derivatives match Eqs. 8–9 with the sign "
        f"reversed for {sum(row.passed for row in rows):,} of {counted(len(rows), 'pair')}, and as "
        f"printed for {sum(row.value_as_printed <= row.high for row in rows):,}.",
        lead="We measure:",
    )
    table = [["Array", "Pair", "Sign", "Trials", "Expected inside the ellipse", "Found inside"]]
    signs = {"printed-sign": "as printed", "corrected-sign": "reversed"}
    for place, coverages in (("This run's", caveats), ("The stand-in on a slope", sloping)):
        for row in (row for row in coverages if row.experiment in signs):
            shares = f"{row.expected_coverage:.1%}", f"{row.coverage:.1%}"
            pair = estimator_label(row.estimator)
            table.append([place, pair, signs[row.experiment], f"{row.trials:,}", *shares])
    yield html_table(table)
    yield picture(
        run.figures["figure3_sloping"],
        "Not in the paper: Figure 3 for the invented stand-in array on ground that rises "
        f"{SLOPE_DEG}° to the east, with the paper's source and noise. The black ellipses take the "
        "reversed sign, and the dashed ones the sign as it is printed.",
    )


def _sensitivity(record: Path) -> str:
    """The sensitivity study's section, if it was run beside this ``record`` and belongs to it."""
    results = record.parent
    try:
        ours = json.loads(record.read_bytes())
        theirs = json.loads((results / "run-sensitivity.json").read_bytes())
        is_same = all(ours["config"][key] == theirs["config"][key] for key in SHARED_SETTINGS)
        if is_same and ours["array_sha256"] == theirs["array_sha256"]:
            figure = picture(
                results.parent / "figures/sensitivity.png",
                "Not in the paper. (a) The r.m.s. relative difference between the covariance of n "
                "trials and the predicted one, for the average over all pairs. All points come "
                "from the same trials, and so scatter together. (b) The share of trials inside "
                "each estimator's ellipse as the noise grows. A dot marks where it leaves the grey "
                "band. The estimators are the pairs of Figures 3 and 4, the averages of Figures 5 "
                "and 6, and a weighted fit to all delays.",
            )
            verdict = (results / "sensitivity/verdict.html").read_text("utf-8")
            return f'<div class="figure-page">{verdict}{figure}</div>'
        cause = "was run with another array or other settings"
    except (OSError, ValueError, LookupError, TypeError):
        cause = "has not been run to its end"
    return "<h2>Sensitivity to the trials and to the noise</h2>" + paragraph(
        f"The sensitivity study {cause}. With this run's settings, “noncoplanar sensitivity” or "
        "“snakemake --cores 8 sensitivity” adds it here."
    )


def _how_to_repeat(
    settings: Settings, array: Path, record: Path, is_stand_in: bool
) -> Iterator[str]:
    """Yield the array, the command and the software that give these numbers again."""
    words = [f"{key}={_typed(value)}" for key, value in vars(settings).items()]
    yield '<div class="together"><h2>To repeat this run</h2>'
    if is_stand_in:
        yield paragraph("The array comes with the program. Its positions in metres are these:")
    else:
        yield paragraph("Save the array, which is given here in local metres, as array.csv:")
        words.insert(0, "array=array.csv")
    yield _verbatim(array.read_text("utf-8"))
    yield paragraph("This command gives the same numbers on any number of cores:")
    yield _verbatim(shlex.join(["noncoplanar", "reproduce", "--out", "run", "--config", *words]))
    made = json.loads(record.read_bytes())
    software = ", ".join(f"{name} {version}" for name, version in made["versions"].items())
    yield paragraph(f"{software}.", lead="Software:")
    yield paragraph(", ".join(made["array_sha256"].values()), lead="The array file's SHA-256:")
    yield "</div>"


def _typed(value: float | tuple[float, ...]) -> str:
    """A setting as one would type it, with all its digits."""
    numbers = [str(each).removesuffix(".0") for each in np.atleast_1d(value).tolist()]
    return numbers[0] if len(numbers) == 1 else f"[{','.join(numbers)}]"


def _bullets(texts: Iterable[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(text)}</li>' for text in texts)}</ul>"


def _verbatim(text: str) -> str:
    return f"<pre>{escape(text.strip())}</pre>"


def _names(pairs: Sequence[str]) -> str:
    return " and ".join(map(estimator_label, pairs))


def _case(estimator: str, space: str) -> str:
    """An estimator and a space in words, such as "(L0, L5) in angles"."""
    name = "The average" if estimator.startswith("average") else estimator_label(estimator)
    return f"{name} in {SPACE_NAMES[space]}"
