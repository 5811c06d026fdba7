SURVEY = ["sigma_position_m", "sigma_cable_ns"]
STORMS = [
    "min_elevation_deg",
    "max_elevation_deg",
    "azimuth_limits_deg",
    "source_range_m",
    "range_limits_m",
    "above_array_plane",
]
DECISION = [*INSTRUMENT, *SURVEY, *STORMS, "confidence", "decision_sources", "seed"]
PREDICTIONS = each_layout("results/layouts/{layout}/prediction.json")
EVIDENCE["compare"] = comparison_evidence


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


use rule job as predict_layout with:
    """What locate will give on one layout, by a Monte Carlo through its own fit."""
    input:
        array="results/layouts/{layout}/array.csv",
    output:
        predictions="results/layouts/{layout}/prediction.json",
    log:
        "logs/predict_layout/{layout}.log",
    resources:
        mem_mb=2000,
        runtime=60,
    params:
        function="studies.layouts.cases.predict_layout",
        settings=DECISION,
        stated_accuracy=stated_accuracy,
        stored_sources=stored_sources,


use rule job as sweep_layout with:
    """The same at each value of the sweep."""
    input:
        array="results/layouts/{layout}/array.csv",
    output:
        predictions="results/layouts/{layout}/sweep.json",
    log:
        "logs/sweep_layout/{layout}.log",
    resources:
        mem_mb=2000,
        runtime=120,
    params:
        function="studies.layouts.cases.predict_layout",
        settings=DECISION,
        stated_accuracy=stated_accuracy,
        stored_sources=stored_sources,
        sweep=sweep_text,


use rule job as rank_predictions with:
    """The decision's table."""
    input:
        predictions=PREDICTIONS,
    output:
        table=table("decision", "Layouts"),
    log:
        "logs/rank_predictions.log",
    localrule: True
    params:
        function="studies.layouts.decision.rank_predictions",
        layout_names=layout_names,


use rule job as rank_sweep with:
    """The decision's table at each value of the sweep."""
    input:
        predictions=each_layout("results/layouts/{layout}/sweep.json"),
    output:
        table=table("sweep", "Layouts"),
    log:
        "logs/rank_sweep.log",
    localrule: True
    params:
        function="studies.layouts.decision.rank_sweep",
        layout_names=layout_names,
        sweep=sweep_text,


use rule job as draw_decision with:
    """The distribution of each layout's errors."""
    input:
        predictions=PREDICTIONS,
        table="results/decision.csv",
    output:
        **figure("decision", "decision_figure", "Layouts", "Distribution of errors"),
    log:
        "logs/draw_decision.log",
    params:
        function="studies.layouts.figures.draw_decision",
        layout_names=layout_names,


use rule job as draw_plans with:
    """Each layout from above."""
    input:
        predictions=PREDICTIONS,
        table="results/decision.csv",
    output:
        **figure("plans", "plans_figure", "Layouts", "Plans"),
    log:
        "logs/draw_plans.log",
    params:
        function="studies.layouts.figures.draw_plans",
        settings=STORMS,
        layout_names=layout_names,
        stored_sources=all_stored_sources,


use rule job as draw_sweep with:
    """The decision's figures against the swept value."""
    input:
        table="results/sweep.csv",
        decision="results/decision.csv",
    output:
        **figure("sweep", "sweep_figure", "Layouts", "Sweep"),
    log:
        "logs/draw_sweep.log",
    params:
        function="studies.layouts.figures.draw_sweep",


use rule job as write_decision with:
    """The decision in words, and as a page to print."""
    input:
        predictions=PREDICTIONS,
        table="results/decision.csv",
        errors_png="figures/decision.png",
        plans_png="figures/plans.png",
        sweep_table=only_with("sweep", "results/sweep.csv"),
        sweep_png=only_with("sweep", "figures/sweep.png"),
    output:
        text="results/decision.txt",
        page="results/decision.html",
        report_section="results/decision-section.html",
    log:
        "logs/write_decision.log",
    localrule: True
    params:
        function="studies.layouts.decision.write_decision",
        settings=[*DECISION, "source_table", "site_origin", "sweep", "sky_maps"],
        layout_names=layout_names,
        table_notes=lambda _: next(iter(plan.arrays("compare").values())).table_notes,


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
        settings=[*INSTRUMENT, *STORMS, "confidence"],
        stored_sources=stored_sources,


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
        settings=[*STORMS, *SURVEY, "confidence"],
        layout_names=layout_names,
        stored_sources=all_stored_sources,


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
        settings=[*SURVEY, *STORMS, "confidence"],
        stored_sources=stored_sources,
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
        has_table=lambda _: bool(plan.settings.source_table),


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
        predictions=PREDICTIONS,
        ranking=only_with("sky_maps", "results/ranking.csv"),
        trust=only_with("sky_maps", "results/layouts/{layout}/trust.csv"),
    output:
        numbers="results/numbers/compare.csv",
    log:
        "logs/pin_compare.log",
    params:
        function="studies.layouts.ranking.list_pinned_numbers",
        settings=["trust_trials"],
        layout_names=layout_names,


plan.add_recipes("compare")
