rule read_layout:
    """One layout in local metres."""
    output:
        table="results/layouts/{layout}/array.csv",
    log:
        "logs/read_layout/{layout}.log",
    localrule: True
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        job=plan.array_job,
        files=named_files,
    shell:
        ALOUD


rule map_errors:
    """Analytic error and curvature bias over the sky, and with each antenna lost."""
    input:
        array="results/layouts/{layout}/array.csv",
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
        job=plan.job(
            "skymaps.map_errors", "instrument", "confidence", "min_elevation_deg", "source_range_m"
        ),
        files=named_files,
    shell:
        QUIETLY


rule map_trust:
    """A Monte Carlo of the ellipse's coverage over the sky."""
    input:
        array="results/layouts/{layout}/array.csv",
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
        job=plan.job("trust.map_trust", "instrument", "confidence", "trust_trials", "seed"),
        files=named_files,
    shell:
        QUIETLY


rule rank_layouts:
    """The ranking, and the tables that set layouts side by side."""
    input:
        arrays=plan.each_layout("results/layouts/{layout}/array.csv"),
        errors=plan.each_layout("results/layouts/{layout}/errors.csv"),
        statistics=plan.each_layout("results/layouts/{layout}/statistics.csv"),
        losses=plan.each_layout("results/layouts/{layout}/losses.csv"),
        trust=plan.each_layout("results/layouts/{layout}/trust.csv"),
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
        job=plan.job("ranking.rank", "layout_names", "confidence", "min_elevation_deg"),
        files=named_files,
    shell:
        QUIETLY


rule draw_layout:
    """One layout's maps, on colour scales shared by all."""
    input:
        array="results/layouts/{layout}/array.csv",
        errors="results/layouts/{layout}/errors.csv",
        trust="results/layouts/{layout}/trust.csv",
        ranking="results/ranking.csv",
        scales="results/colour_scales.csv",
    output:
        **figure("layouts/{layout}", "layout", "Layouts", plan.layout_label),
    log:
        "logs/draw_layout/{layout}.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        job=plan.figure_job(
            "layout.draw", "layout_name", "confidence", "min_elevation_deg", "source_range_m"
        ),
        files=named_files,
    shell:
        QUIETLY


# Each figure's label in the report and its drawing function. It draws the table of its name.
OVERVIEWS = {
    "ranking": ("Ranking", "overview.ranking"),
    "error_by_elevation": ("Error against elevation", "overview.by_elevation"),
    "antenna_loss": ("Losing an antenna", "overview.antenna_loss"),
}

for name, (label, function) in OVERVIEWS.items():

    rule:
        name:
            f"draw_{name}"
        input:
            rows=f"results/{name}.csv",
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
            job=plan.figure_job(function, "confidence"),
            files=named_files,
        shell:
            QUIETLY


rule compare:
    """Prints the ranking, once everything else is there."""
    input:
        text="results/ranking.txt",
        record="results/run-compare.json",
        overviews=expand("figures/{name}.{kind}", name=OVERVIEWS, kind=["png", "pdf"]),
        maps=plan.each_layout("figures/layouts/{layout}.png", "figures/layouts/{layout}.pdf"),
    log:
        "logs/compare.log",
    localrule: True
    conda:
        CONDA
    shell:
        "tee {log:q} < {input.text:q}"
