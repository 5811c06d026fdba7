SURVEY = ["sigma_position_m", "sigma_cable_ns"]
SKY_SOURCES = ["min_elevation_deg", "source_range_m", "range_limits_m"]
EVIDENCE["compare"] = lambda: [
    "results/ranking.csv",
    *expand("figures/{name}.{kind}", name=STUDIES["compare"].figures, kind=["png", "pdf"]),
    *expand("figures/layouts/{name}.{kind}", name=plan.arrays("compare"), kind=["png", "pdf"]),
]


use rule job as read_layout with:
    """One layout in local metres, and the errors of its survey."""
    output:
        table="results/layouts/{layout}/array.csv",
        survey="results/layouts/{layout}/survey.csv",
    log:
        "logs/read_layout/{layout}.log",
    localrule: True
    params:
        function="studies.layouts.simulate.read_layout",
        settings=[*SURVEY, "speed_m_s"],
        array_path=array_path("compare"),
        array_sha256=array_sha256("compare"),


use rule job as map_errors with:
    """Analytic error and curvature bias over the sky, and with each antenna lost."""
    input:
        array="results/layouts/{layout}/array.csv",
        survey="results/layouts/{layout}/survey.csv",
    output:
        errors="results/layouts/{layout}/errors.csv",
        statistics="results/layouts/{layout}/statistics.csv",
        losses="results/layouts/{layout}/losses.csv",
    log:
        "logs/map_errors/{layout}.log",
    resources:
        mem_mb=2000,
        runtime=60,
    params:
        function="studies.layouts.simulate.map_errors",
        settings=[*INSTRUMENT, *SKY_SOURCES, "confidence"],


use rule job as map_trust with:
    """A Monte Carlo of the ellipse's coverage over the sky."""
    input:
        array="results/layouts/{layout}/array.csv",
        survey="results/layouts/{layout}/survey.csv",
    output:
        trust="results/layouts/{layout}/trust.csv",
    log:
        "logs/map_trust/{layout}.log",
    resources:
        mem_mb=2000,
        runtime=60,
    params:
        function="studies.layouts.simulate.map_trust",
        settings=[*INSTRUMENT, "confidence", "trust_trials", "seed"],


use rule job as rank_layouts with:
    """The ranking, and the tables that set layouts side by side."""
    input:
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
    resources:
        mem_mb=1000,
        runtime=15,
    params:
        function="studies.layouts.ranking.rank_layouts",
        settings=[*SKY_SOURCES, *SURVEY, "confidence"],
        layout_names=layout_names,


use rule job as draw_layout with:
    """One layout's maps, on colour scales shared by all."""
    input:
        array="results/layouts/{layout}/array.csv",
        errors="results/layouts/{layout}/errors.csv",
        trust="results/layouts/{layout}/trust.csv",
        ranking="results/ranking.csv",
        scales="results/colour_scales.csv",
    output:
        **figure("layouts/{layout}", "layout", "Layouts", layout_label),
    log:
        "logs/draw_layout/{layout}.log",
    params:
        function="studies.layouts.figures.draw_layout",
        settings=[*SURVEY, "confidence", "min_elevation_deg", "source_range_m"],
        array_name=array_name("compare"),


use rule job as draw_ranking with:
    """All the layouts' errors, with the best on top."""
    input:
        table="results/ranking.csv",
    output:
        **figure("ranking", "ranking_figure", "Layouts", "Ranking"),
    log:
        "logs/draw_ranking.log",
    params:
        function="studies.layouts.figures.draw_ranking",
        settings=[*SURVEY, "confidence", "source_range_m"],


use rule job as draw_error_by_elevation with:
    """Each layout's ellipse against elevation."""
    input:
        table="results/error_by_elevation.csv",
    output:
        **figure(
            "error_by_elevation", "error_by_elevation_figure", "Layouts", "Error against elevation"
        ),
    log:
        "logs/draw_error_by_elevation.log",
    params:
        function="studies.layouts.figures.draw_error_by_elevation",
        settings=[*SURVEY, "confidence"],


use rule job as draw_antenna_loss with:
    """How much each layout's ellipse grows when an antenna is lost."""
    input:
        table="results/antenna_loss.csv",
    output:
        **figure("antenna_loss", "antenna_loss_figure", "Layouts", "Losing an antenna"),
    log:
        "logs/draw_antenna_loss.log",
    params:
        function="studies.layouts.figures.draw_antenna_loss",
        settings=[*SURVEY, "confidence"],


use rule job as pin_compare with:
    """List the numbers that a baseline pins."""
    input:
        ranking="results/ranking.csv",
        trust=each_layout("results/layouts/{layout}/trust.csv"),
    output:
        numbers="results/numbers/compare.csv",
    log:
        "logs/pin_compare.log",
    params:
        function="studies.layouts.ranking.list_pinned_numbers",
        settings=["trust_trials"],
        layout_names=layout_names,


plan.add_recipes("compare")
