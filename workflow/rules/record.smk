from noncoplanar.launch import record


rule record_run:
    """The resolved settings and the package versions, once all the evidence is there."""
    input:
        recipe=plan.step(None, record.record_run),
        evidence=all_evidence,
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
        files=named_files,
    shell:
        QUIETLY
