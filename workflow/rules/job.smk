rule job:
    """What all rules that compute have in common. Each inherits it with `use rule job as ...`.

    A job calls the `function` in its rule's params. The keyword arguments are the rule's inputs
    and outputs as paths, the `settings` that it lists, and its other params.
    """
    log:
        "logs/job.log",
    conda:
        str(plan.conda_file)
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        JOB_COMMAND + " {params.files:q} > {log:q} 2>&1"
