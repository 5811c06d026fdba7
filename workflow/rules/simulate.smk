rule read_array:
    """The array in local metres."""
    output:
        table="results/array.csv",
    log:
        "logs/read_array.log",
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


rule survey_baselines:
    """The baselines, and which pairs of them the averages use."""
    input:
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
        job=plan.job("pairs.survey_baselines", "pair_limits"),
        files=named_files,
    shell:
        QUIETLY


rule invert_grid:
    """Noise-free delays from a grid of directions, solved by every pair."""
    input:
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
        job=plan.job("grid.invert_grid", "grid_points", "pair_limits"),
        files=named_files,
    shell:
        QUIETLY


rule simulate_batch:
    """Noisy delays on one random stream, solved by every estimator."""
    input:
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
        job=plan.batch_job,
        files=named_files,
    shell:
        QUIETLY


rule merge_batches:
    """The totals of all batches."""
    input:
        batches=expand("results/batches/{batch}.npz", batch=range(plan.batches)),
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
        job=plan.job("simulate.merge_batches"),
        files=named_files,
    shell:
        QUIETLY


rule simulate_caveats:
    """Ellipses with the printed sign, and under antenna noise."""
    input:
        array="results/array.csv",
    output:
        table="results/caveats.csv",
        dots="results/caveat_dots.npz",
    log:
        "logs/simulate_caveats.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=10,
    params:
        job=plan.job("caveats.simulate_caveats", "instrument", "source", "confidence", "seed"),
        files=named_files,
    shell:
        QUIETLY
