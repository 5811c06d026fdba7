rule tabulate_covariances:
    """Analytic and empirical covariances."""
    input:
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
        job=plan.job("covariances.tabulate", "instrument", "source"),
        files=named_files,
    shell:
        QUIETLY


rule check_agreement:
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
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=10,
    params:
        job=plan.job("agreement.check", "instrument", "source", "confidence"),
        files=named_files,
    shell:
        QUIETLY


rule check_claims:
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
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        job=plan.job("claims.check", "instrument", "source", "confidence"),
        files=named_files,
    shell:
        QUIETLY


rule write_verdict:
    """The verdict in words, and as the report's front page."""
    input:
        array="results/array.csv",
        agreement="results/agreement.csv",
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
        job=plan.job("verdict.write", "array_name"),
        files=named_files,
    shell:
        QUIETLY


rule record_run:
    """The resolved settings and the package versions."""
    output:
        record="results/run-{study}.json",
    log:
        "logs/record_run/{study}.log",
    localrule: True
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        job=plan.record_job,
        files=named_files,
    shell:
        QUIETLY


rule gate_verdict:
    """Prints the verdict and fails on disagreement. It waits for everything else."""
    input:
        agreement="results/agreement.csv",
        verdict="results/verdict.txt",
        evidence=[
            "results/covariances.csv",
            "results/run-reproduce.json",
            *expand("figures/{name}.{kind}", name=FIGURES, kind=["png", "pdf"]),
        ],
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
        job=plan.job("verdict.gate"),
        files=named_files,
    shell:
        ALOUD
