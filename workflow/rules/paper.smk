FIGURES_WITH_DATA = [*(f"figure{n}" for n in range(1, 7)), "figure3_sloping", "beyond_paper"]
EVIDENCE["reproduce"] = lambda: [
    *expand("results/{name}.csv", name=["agreement", "equations", "independent"]),
    *expand("results/{name}.csv", name=["claims", "covariances"]),
    *expand("figures/{name}.{kind}", name=[*FIGURES_WITH_DATA, "checks"], kind=["png", "pdf"]),
]
# The settings that the foot of a figure states.
CONDITIONS = [*SOURCE, "sigma_baseline_ns", "sigma_antenna_ns", "trials", "confidence"]
SAMPLING = ["trials", "trials_per_job", "seed"]


use rule job as read_array with:
    """The array in local metres."""
    output:
        table="results/array.csv",
    log:
        "logs/read_array.log",
    localrule: True
    params:
        function="io.results.convert",
        array_path=array_path("reproduce"),
        array_sha256=array_sha256("reproduce"),


use rule job as survey_baselines with:
    """The baselines, and which pairs of them the averages use."""
    input:
        array="results/array.csv",
    output:
        baselines="results/baselines.csv",
        pairs="results/pairs.csv",
    log:
        "logs/survey_baselines.log",
    params:
        function="studies.paper.simulate.survey_baselines",
        settings=PAIR_LIMITS,


use rule job as invert_grid with:
    """Noise-free delays from a grid of directions, solved by every pair."""
    input:
        array="results/array.csv",
    output:
        table="results/grid.csv",
        residuals="results/grid_residuals.npz",
    log:
        "logs/invert_grid.log",
    resources:
        mem_mb=1500,
        runtime=30,
    params:
        function="studies.paper.simulate.invert_grid",
        settings=[*PAIR_LIMITS, "grid_points"],


use rule job as simulate_batch with:
    """Noisy delays on one random stream, solved by every estimator."""
    input:
        array="results/array.csv",
    output:
        tally="results/batches/{batch}.npz",
    log:
        "logs/simulate_batch/{batch}.log",
    resources:
        mem_mb=500,
        runtime=30,
    params:
        function="studies.paper.simulate.simulate_batch",
        settings=[*INSTRUMENT, *SOURCE, "seed"],
        batch=batch_number,
        batch_trials=batch_trials,


use rule job as merge_batches with:
    """The totals of all batches."""
    input:
        batches=trial_batches,
    output:
        tally="results/simulation.npz",
        table="results/simulation.csv",
    log:
        "logs/merge_batches.log",
    resources:
        mem_mb=500,
        runtime=15,
    params:
        function="studies.paper.simulate.merge_batches",


use rule job as simulate_caveats with:
    """The coverage of ellipses with the printed sign, under antenna noise, and on a slope."""
    input:
        array="results/array.csv",
    output:
        table="results/caveats.csv",
        dots="results/caveat_dots.npz",
        sloping="results/sloping.csv",
        sloping_dots="results/sloping_dots.npz",
    log:
        "logs/simulate_caveats.log",
    params:
        function="studies.paper.simulate.simulate_caveats",
        settings=[*INSTRUMENT, *SOURCE, "confidence", "seed"],


use rule job as tabulate_covariances with:
    """Analytic and empirical covariances."""
    input:
        array="results/array.csv",
        tally="results/simulation.npz",
    output:
        table=table("covariances", "Reproduction"),
    log:
        "logs/tabulate_covariances.log",
    params:
        function="studies.paper.simulate.tabulate_covariances",
        settings=[*INSTRUMENT, *SOURCE],


use rule job as check_agreement with:
    """Every check with its limits. It succeeds whatever they say, so that the evidence stays."""
    input:
        array="results/array.csv",
        tally="results/simulation.npz",
        grid="results/grid.csv",
    output:
        table=table("agreement", "Reproduction"),
        linearity="results/linearity.csv",
    log:
        "logs/check_agreement.log",
    params:
        function="studies.paper.checks.check_agreement",
        settings=[*INSTRUMENT, *SOURCE, "confidence"],


use rule job as check_equations with:
    """The fast estimators beside the paper's equations as printed."""
    input:
        array="results/array.csv",
    output:
        table=table("equations", "Reproduction"),
    log:
        "logs/check_equations.log",
    params:
        function="studies.paper.checks.check_equations",
        settings=[*INSTRUMENT, *SOURCE],


use rule job as check_claims with:
    """The paper's statements beside what was measured."""
    input:
        array="results/array.csv",
        tally="results/simulation.npz",
        grid="results/grid.csv",
        caveats="results/caveats.csv",
    output:
        table=table("claims", "Reproduction"),
    log:
        "logs/check_claims.log",
    params:
        function="studies.paper.claims.check_claims",
        settings=[*INSTRUMENT, *SOURCE, "confidence"],


use rule job as draw_figure1 with:
    """The antennas and their baselines."""
    input:
        array="results/array.csv",
        baselines="results/baselines.csv",
    output:
        **figure("figure1", "figure1", "Reproduction", "Figure 1"),
        drawn="results/drawn/figure1.npz",
    log:
        "logs/draw_figure1.log",
    params:
        function="studies.paper.other_figures.draw_figure1",
        settings=[BARE],
        array_name=array_name("reproduce"),


use rule job as draw_figure2 with:
    """The residuals of one pair over the grid of directions."""
    input:
        array="results/array.csv",
        residuals="results/grid_residuals.npz",
    output:
        **figure("figure2", "figure2", "Reproduction", "Figure 2"),
        drawn="results/drawn/figure2.npz",
    log:
        "logs/draw_figure2.log",
    params:
        function="studies.paper.other_figures.draw_figure2",
        settings=[BARE],
        array_name=array_name("reproduce"),


use rule job as draw_figure3 with:
    """Two single pairs, in direction cosines."""
    input:
        array="results/array.csv",
        simulation="results/simulation.npz",
        covariances="results/covariances.csv",
        pairs="results/pairs.csv",
    output:
        **figure("figure3", "figure3", "Reproduction", "Figure 3"),
        drawn="results/drawn/figure3.npz",
    log:
        "logs/draw_figure3.log",
    params:
        function="studies.paper.figures.draw_single_pairs",
        settings=[*CONDITIONS, BARE],
        array_name=array_name("reproduce"),
        space="cosines",


use rule job as draw_figure3_sloping with:
    """Figure 3 on a slope, where the sign of Eqs. 8–9 shows."""
    input:
        sloping="results/sloping.csv",
        sloping_dots="results/sloping_dots.npz",
    output:
        **figure("figure3_sloping", "figure3_sloping", "Reproduction", "Figure 3 on a slope"),
        drawn="results/drawn/figure3_sloping.npz",
    log:
        "logs/draw_figure3_sloping.log",
    params:
        function="studies.paper.figures.draw_figure3_sloping",
        settings=["confidence", BARE],


use rule job as draw_figure4 with:
    """Two single pairs, in angles."""
    input:
        array="results/array.csv",
        simulation="results/simulation.npz",
        covariances="results/covariances.csv",
        pairs="results/pairs.csv",
    output:
        **figure("figure4", "figure4", "Reproduction", "Figure 4"),
        drawn="results/drawn/figure4.npz",
    log:
        "logs/draw_figure4.log",
    params:
        function="studies.paper.figures.draw_single_pairs",
        settings=[*CONDITIONS, BARE],
        array_name=array_name("reproduce"),
        space="angles",


use rule job as draw_figure5 with:
    """The average over the pairs of the longest baselines."""
    input:
        array="results/array.csv",
        simulation="results/simulation.npz",
        covariances="results/covariances.csv",
        pairs="results/pairs.csv",
    output:
        **figure("figure5", "figure5", "Reproduction", "Figure 5"),
        drawn="results/drawn/figure5.npz",
    log:
        "logs/draw_figure5.log",
    params:
        function="studies.paper.figures.draw_average",
        settings=[*CONDITIONS, BARE],
        array_name=array_name("reproduce"),
        mean="average-longest",


use rule job as draw_figure6 with:
    """The average over all usable pairs."""
    input:
        array="results/array.csv",
        simulation="results/simulation.npz",
        covariances="results/covariances.csv",
        pairs="results/pairs.csv",
    output:
        **figure("figure6", "figure6", "Reproduction", "Figure 6"),
        drawn="results/drawn/figure6.npz",
    log:
        "logs/draw_figure6.log",
    params:
        function="studies.paper.figures.draw_average",
        settings=[*CONDITIONS, BARE],
        array_name=array_name("reproduce"),
        mean="average-all",


use rule job as draw_beyond_paper with:
    """The weighted fit, and the average under antenna noise."""
    input:
        array="results/array.csv",
        simulation="results/simulation.npz",
        covariances="results/covariances.csv",
        caveats="results/caveats.csv",
        caveat_dots="results/caveat_dots.npz",
        claims="results/claims.csv",
    output:
        **figure(
            "beyond_paper",
            "beyond_paper",
            "Reproduction",
            "Not in the paper: weighting and antenna noise",
        ),
        drawn="results/drawn/beyond_paper.npz",
    log:
        "logs/draw_beyond_paper.log",
    params:
        function="studies.paper.figures.draw_beyond_paper",
        settings=[*CONDITIONS, BARE],
        array_name=array_name("reproduce"),


use rule job as draw_checks with:
    """The checks of the scatter, the grid and the equations, between their limits."""
    input:
        array="results/array.csv",
        agreement="results/agreement.csv",
        equations="results/equations.csv",
    output:
        **figure("checks", "checks", "Reproduction", "Every check against its limits"),
    log:
        "logs/draw_checks.log",
    params:
        function="studies.paper.other_figures.draw_checks",
        settings=CONDITIONS,
        array_name=array_name("reproduce"),


use rule job as check_independent with:
    """The tables beside a second implementation, and what the figures show beside the tables."""
    input:
        array="results/array.csv",
        baselines="results/baselines.csv",
        pairs="results/pairs.csv",
        residuals="results/grid_residuals.npz",
        batches=trial_batches,
        tally="results/simulation.npz",
        simulation="results/simulation.csv",
        covariances="results/covariances.csv",
        agreement="results/agreement.csv",
        claims="results/claims.csv",
        caveats="results/caveats.csv",
        caveat_dots="results/caveat_dots.npz",
        sloping="results/sloping.csv",
        sloping_dots="results/sloping_dots.npz",
        drawn=expand("results/drawn/{name}.npz", name=FIGURES_WITH_DATA),
    output:
        table=table("independent", "Reproduction"),
    log:
        "logs/check_independent.log",
    resources:
        mem_mb=1500,
        runtime=30,
    params:
        function="studies.paper.independent_checks.check_independent",
        settings=[*INSTRUMENT, *SOURCE, "seed", "trials", "confidence"],
        array_path=array_path("reproduce"),


use rule job as write_verdict with:
    """The verdict in words, and as the report's front page."""
    input:
        array="results/array.csv",
        agreement="results/agreement.csv",
        equations="results/equations.csv",
        independent="results/independent.csv",
        claims="results/claims.csv",
        linearity="results/linearity.csv",
        pairs="results/pairs.csv",
        simulation="results/simulation.csv",
    output:
        text="results/verdict.txt",
        page="results/verdict.html",
    log:
        "logs/write_verdict.log",
    params:
        function="studies.paper.checks.write_verdict",
        array_name=array_name("reproduce"),


use rule job as write_article with:
    """The whole reproduction as one page to print or send. It is written on FAIL too."""
    input:
        array="results/array.csv",
        baselines="results/baselines.csv",
        pairs="results/pairs.csv",
        residuals="results/grid_residuals.npz",
        tally="results/simulation.npz",
        covariances="results/covariances.csv",
        claims="results/claims.csv",
        caveats="results/caveats.csv",
        sloping="results/sloping.csv",
        agreement="results/agreement.csv",
        equations="results/equations.csv",
        independent="results/independent.csv",
        figures=expand("figures/{name}.png", name=FIGURES_WITH_DATA),
        verdict="results/verdict.txt",
        drift=drift_files,
        record="results/run-reproduce.json",
    output:
        page="results/reproduction.html",
    log:
        "logs/write_article.log",
    localrule: True
    params:
        function="studies.paper.article.write_article",
        settings=[*SOURCE, *INSTRUMENT, "confidence", "grid_points", *SAMPLING],
        array_name=array_name("reproduce"),


use rule job as pin_reproduce with:
    """The numbers that a baseline pins."""
    input:
        covariances="results/covariances.csv",
        simulation="results/simulation.csv",
        agreement="results/agreement.csv",
        linearity="results/linearity.csv",
        pairs="results/pairs.csv",
        claims="results/claims.csv",
    output:
        table="results/numbers/reproduce.csv",
    log:
        "logs/pin_reproduce.log",
    params:
        function="studies.paper.checks.list_pinned_numbers",


plan.add_recipes("reproduce")
