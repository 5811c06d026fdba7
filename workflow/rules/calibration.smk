calibration_step = partial(plan.step, "calibration")
EVIDENCE["calibration"] = lambda: [
    *expand("results/calibration/{name}.csv", name=["summary", "placements", "checks"]),
    *expand("figures/{name}.{kind}", name=STUDIES["calibration"].figures, kind=["png", "pdf"]),
]


rule simulate_instruments:
    """Draw a batch of instruments whose survey is wrong, and locate their events in every case."""
    input:
        recipe=calibration_step("calibration.simulate.simulate_instruments"),
    output:
        scores="results/calibration/batches/{batch}.csv",
    log:
        "logs/simulate_instruments/{batch}.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule vary_known_sources:
    """Calibrate a few instruments with each number and placement of known sources."""
    input:
        recipe=calibration_step("calibration.simulate.vary_known_sources"),
    output:
        placements=table("calibration/placements", "Calibration"),
    log:
        "logs/vary_known_sources.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule check_calibration:
    """Summarise each case over instruments, and write every check with its limits."""
    input:
        recipe=calibration_step("calibration.checks.check_calibration"),
        batches=instrument_batches,
    output:
        scores="results/calibration/instruments.csv",
        summary=table("calibration/summary", "Calibration"),
        checks=table("calibration/checks", "Calibration"),
    log:
        "logs/check_calibration.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule write_calibration_verdict:
    """Write the verdict as text, and for the report's front page."""
    input:
        recipe=calibration_step("calibration.checks.write_calibration_verdict"),
        summary="results/calibration/summary.csv",
        checks="results/calibration/checks.csv",
    output:
        text="results/calibration/verdict.txt",
        page="results/calibration/verdict.html",
    log:
        "logs/write_calibration_verdict.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule draw_calibration_cases:
    """Draw the coverage and the error of each case."""
    input:
        recipe=calibration_step("calibration.figures.draw_calibration_cases"),
        summary="results/calibration/summary.csv",
    output:
        **figure("calibration_cases", "calibration_cases", "Calibration", "Coverage and error"),
    log:
        "logs/draw_calibration_cases.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule draw_calibration_sources:
    """Draw the remaining error against the number of known sources."""
    input:
        recipe=calibration_step("calibration.figures.draw_calibration_sources"),
        placements="results/calibration/placements.csv",
    output:
        **figure("calibration_sources", "calibration_sources", "Calibration", "Known sources"),
    log:
        "logs/draw_calibration_sources.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule gate_calibration:
    """Fails the run if a check failed. It waits for everything else."""
    input:
        recipe=calibration_step(verdicts.gate),
        checks=["results/calibration/checks.csv"],
        verdict="results/calibration/verdict.txt",
        run="results/run-calibration.json",
    output:
        marker="results/calibration/passed",
    log:
        "logs/gate_calibration.log",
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


rule calibration:
    input:
        "results/calibration/passed",
