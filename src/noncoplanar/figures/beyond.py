"""The figure that is not the paper's: the weighted fit, and antenna noise."""

from matplotlib.figure import Figure

from noncoplanar.figures.scatter import Panel, key_title
from noncoplanar.figures.style import BLUE, SKY, VERMILION, Arrays, Rows, paper_figure


def draw(
    array: Rows,
    caveat_dots: Arrays,
    caveats: Rows,
    claims: Rows,
    covariances: Rows,
    simulation: Arrays,
    array_name: str,
    source: list[float],
    confidence: float,
) -> Figure:
    """The paper's ellipse is dashed in both panels."""
    figure = paper_figure(3.9, array_name, array, note="Not a figure of the paper.  ")
    left, right = figure.subplots(1, 2)
    papers = {"color": VERMILION, "linestyle": "--"}

    fit = Panel(left, "(a) Scatter of the weighted fit", "cosines", source, confidence)
    area = next(row["value"] for row in claims if row["claim"] == "weighting-helps")
    fit.dots(fit.sample(simulation, "weighted"), SKY)
    fit.ellipse(fit.analytic(covariances, "average-all"), label="Average of all pairs", **papers)
    label = f"Weighted: {area:.3f} of that area"
    fit.ellipse(fit.analytic(covariances, "weighted"), color=BLUE, label=label)

    shared = Panel(right, "(b) The average under antenna noise", "cosines", source, confidence)
    rows = {row["experiment"]: row for row in caveats}
    assumed, full = rows["assumed-independent"], rows["full-covariance"]
    shared.dots(caveat_dots["dots"], SKY)
    shared.ellipse(assumed, label=f"Independent delays: holds {assumed['coverage']:.1%}", **papers)
    shared.ellipse(full, color=BLUE, label=f"Full covariance: holds {full['coverage']:.1%}")

    for panel in (fit, shared):
        panel.frame(2 * max(fit.reaches + shared.reaches))
        panel.axes.legend(loc="upper left", frameon=True, edgecolor="none", framealpha=0.9)
    figure.supxlabel(key_title(confidence, simulation["dots"].shape[-1]), fontsize=8)
    return figure
