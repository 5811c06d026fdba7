layout_step = partial(plan.step, "compare")
EVIDENCE["compare"] = lambda: [
    "results/ranking.csv",
    *expand("figures/{name}.{kind}", name=OVERVIEWS, kind=["png", "pdf"]),
    *expand("figures/layouts/{name}.{kind}", name=plan.arrays("compare"), kind=["png", "pdf"]),
]


rule read_layout:
    """One layout in local metres, and the errors of its survey."""
    input:
        recipe=layout_step("layouts.simulate.read_layout"),
    output:
        table="results/layouts/{layout}/array.csv",
        survey="results/layouts/{layout}/survey.csv",
    log:
        "logs/read_layout/{layout}.log",
    localrule: True
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        ALOUD


rule map_errors:
    """Analytic error and curvature bias over the sky, and with each antenna lost."""
    input:
        recipe=layout_step("layouts.simulate.map_errors"),
        array="results/layouts/{layout}/array.csv",
        survey="results/layouts/{layout}/survey.csv",
    output:
        errors="results/layouts/{layout}/errors.csv",
        statistics="results/layouts/{layout}/statistics.csv",
        losses="results/layouts/{layout}/losses.csv",
    log:
        "logs/map_errors/{layout}.log",
    conda:
        CONDA
    resources:
        mem_mb=2000,
        runtime=60,
    params:
        files=named_files,
    shell:
        QUIETLY


rule map_trust:
    """A Monte Carlo of the ellipse's coverage over the sky."""
    input:
        recipe=layout_step("layouts.simulate.map_trust"),
        array="results/layouts/{layout}/array.csv",
        survey="results/layouts/{layout}/survey.csv",
    output:
        trust="results/layouts/{layout}/trust.csv",
    log:
        "logs/map_trust/{layout}.log",
    conda:
        CONDA
    resources:
        mem_mb=2000,
        runtime=60,
    params:
        files=named_files,
    shell:
        QUIETLY


rule rank_layouts:
    """The ranking, and the tables that set layouts side by side."""
    input:
        recipe=layout_step("layouts.ranking.rank_layouts"),
        arrays=each_layout("results/layouts/{layout}/array.csv"),
        errors=each_layout("results/layouts/{layout}/errors.csv"),
        statistics=each_layout("results/layouts/{layout}/statistics.csv"),
        losses=each_layout("results/layouts/{layout}/losses.csv"),
        trust=each_layout("results/layouts/{layout}/trust.csv"),
    output:
        ranking=table("ranking", "Layouts"),
        elevation="results/error_by_elevation.csv",
        loss="results/antenna_loss.csv",
        scales="results/colour_scales.csv",
        text="results/ranking.txt",
        page="results/ranking.html",
    log:
        "logs/rank_layouts.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=15,
    params:
        files=named_files,
    shell:
        QUIETLY


rule draw_layout:
    """One layout's maps, on colour scales shared by all."""
    input:
        recipe=layout_step("layouts.figures.draw_layout"),
        array="results/layouts/{layout}/array.csv",
        errors="results/layouts/{layout}/errors.csv",
        trust="results/layouts/{layout}/trust.csv",
        ranking="results/ranking.csv",
        scales="results/colour_scales.csv",
    output:
        **figure("layouts/{layout}", "layout", "Layouts", layout_label),
    log:
        "logs/draw_layout/{layout}.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


# Each figure's label in the report and its drawing function. It draws the table of its name.
OVERVIEWS = {
    "ranking": ("Ranking", "layouts.figures.draw_ranking"),
    "error_by_elevation": (
        "Error against elevation",
        "layouts.figures.draw_error_by_elevation",
    ),
    "antenna_loss": ("Losing an antenna", "layouts.figures.draw_antenna_loss"),
}

for name, (label, function) in OVERVIEWS.items():

    rule:
        name:
            f"draw_{name}"
        input:
            recipe=layout_step(function),
            table=f"results/{name}.csv",
        output:
            **figure(name, f"{name}_figure", "Layouts", label),
        log:
            f"logs/draw_{name}.log",
        conda:
            CONDA
        resources:
            mem_mb=1000,
            runtime=10,
        params:
            files=named_files,
        shell:
            QUIETLY


rule compare:
    input:
        "results/ranking.txt",
        "results/run-compare.json",
