paper_step = partial(plan.step, "reproduce")
EVIDENCE["reproduce"] = lambda: [
    *expand("results/{name}.csv", name=["agreement", "equations", "claims", "covariances"]),
    *expand("figures/{name}.{kind}", name=FIGURES, kind=["png", "pdf"]),
]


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


rule survey_baselines:
    """The baselines, and which pairs of them the averages use."""
    input:
        recipe=paper_step("paper.simulate.survey_baselines"),
        array="results/array.csv",
    output:
        baselines="results/baselines.csv",
        pairs="results/pairs.csv",
    log:
        "logs/survey_baselines.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule invert_grid:
    """Noise-free delays from a grid of directions, solved by every pair."""
    input:
        recipe=paper_step("paper.simulate.invert_grid"),
        array="results/array.csv",
    output:
        table="results/grid.csv",
        residuals="results/grid_residuals.npz",
    log:
        "logs/invert_grid.log",
    conda:
        CONDA
    resources:
        mem_mb=1500,
        runtime=30,
    params:
        files=named_files,
    shell:
        QUIETLY


rule simulate_batch:
    """Noisy delays on one random stream, solved by every estimator."""
    input:
        recipe=paper_step("paper.simulate.simulate_batch"),
        array="results/array.csv",
    output:
        tally="results/batches/{batch}.npz",
    log:
        "logs/simulate_batch/{batch}.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=30,
    params:
        files=named_files,
    shell:
        QUIETLY


rule merge_batches:
    """The totals of all batches."""
    input:
        recipe=paper_step("paper.simulate.merge_batches"),
        batches=expand("results/batches/{batch}.npz", batch=plan.batches),
    output:
        tally="results/simulation.npz",
        table="results/simulation.csv",
    log:
        "logs/merge_batches.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=15,
    params:
        files=named_files,
    shell:
        QUIETLY


rule simulate_caveats:
    """The coverage of ellipses with the printed sign, under antenna noise, and on a slope."""
    input:
        recipe=paper_step("paper.simulate.simulate_caveats"),
        array="results/array.csv",
    output:
        table="results/caveats.csv",
        dots="results/caveat_dots.npz",
        sloping="results/sloping.csv",
        sloping_dots="results/sloping_dots.npz",
    log:
        "logs/simulate_caveats.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule tabulate_covariances:
    """Analytic and empirical covariances."""
    input:
        recipe=paper_step("paper.simulate.tabulate_covariances"),
        array="results/array.csv",
        tally="results/simulation.npz",
    output:
        table=table("covariances", "Reproduction"),
    log:
        "logs/tabulate_covariances.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule check_agreement:
    """Every check with its limits. It succeeds whatever they say, so that the evidence stays."""
    input:
        recipe=paper_step("paper.checks.check_agreement"),
        array="results/array.csv",
        tally="results/simulation.npz",
        grid="results/grid.csv",
    output:
        table=table("agreement", "Reproduction"),
        linearity="results/linearity.csv",
    log:
        "logs/check_agreement.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule check_equations:
    """The fast estimators beside the paper's equations as printed."""
    input:
        recipe=paper_step("paper.checks.check_equations"),
        array="results/array.csv",
    output:
        table=table("equations", "Reproduction"),
    log:
        "logs/check_equations.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule check_claims:
    """The paper's statements beside what was measured."""
    input:
        recipe=paper_step("paper.claims.check_claims"),
        array="results/array.csv",
        tally="results/simulation.npz",
        grid="results/grid.csv",
        caveats="results/caveats.csv",
    output:
        table=table("claims", "Reproduction"),
    log:
        "logs/check_claims.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule write_verdict:
    """The verdict in words, and as the report's front page."""
    input:
        recipe=paper_step("paper.checks.write_verdict"),
        array="results/array.csv",
        agreement="results/agreement.csv",
        equations="results/equations.csv",
        claims="results/claims.csv",
        linearity="results/linearity.csv",
        pairs="results/pairs.csv",
        simulation="results/simulation.csv",
    output:
        text="results/verdict.txt",
        page="results/verdict.html",
    log:
        "logs/write_verdict.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


ARRAY = {"array": "results/array.csv"}
SCATTER = ARRAY | {
    "simulation": "results/simulation.npz",
    "covariances": "results/covariances.csv",
}
PAIRS = SCATTER | {"pairs": "results/pairs.csv"}
# Each figure's label in the report, its function, and the results that it draws.
FIGURES = {
    "figure1": (
        "Figure 1",
        "paper.other_figures.draw_figure1",
        {"baselines": "results/baselines.csv", **ARRAY},
    ),
    "figure2": (
        "Figure 2",
        "paper.other_figures.draw_figure2",
        {"residuals": "results/grid_residuals.npz", **ARRAY},
    ),
    "figure3": ("Figure 3", "paper.figures.draw_figure3", PAIRS),
    "figure3_sloping": (
        "Figure 3 on a slope",
        "paper.figures.draw_figure3_sloping",
        {"sloping": "results/sloping.csv", "sloping_dots": "results/sloping_dots.npz"},
    ),
    "figure4": ("Figure 4", "paper.figures.draw_figure4", PAIRS),
    "figure5": ("Figure 5", "paper.figures.draw_figure5", PAIRS),
    "figure6": ("Figure 6", "paper.figures.draw_figure6", PAIRS),
    "checks": (
        "Every check against its limits",
        "paper.other_figures.draw_checks",
        {"agreement": "results/agreement.csv", "equations": "results/equations.csv", **ARRAY},
    ),
    "beyond_paper": (
        "Not in the paper: weighting and antenna noise",
        "paper.figures.draw_beyond_paper",
        {
            "caveats": "results/caveats.csv",
            "caveat_dots": "results/caveat_dots.npz",
            "claims": "results/claims.csv",
            **SCATTER,
        },
    ),
}

for name, (label, function, results) in FIGURES.items():

    rule:
        name:
            f"draw_{name}"
        input:
            **results,
            recipe=paper_step(function),
        output:
            **figure(name, name, "Reproduction", label),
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


rule gate_verdict:
    """Fails the run if a check failed. It waits for everything else."""
    input:
        recipe=paper_step(verdicts.gate),
        checks=["results/agreement.csv", "results/equations.csv"],
        verdict="results/verdict.txt",
        run="results/run-reproduce.json",
    output:
        marker="results/passed",
    log:
        "logs/gate_verdict.log",
    localrule: True
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


plan.add_recipes("reproduce")
