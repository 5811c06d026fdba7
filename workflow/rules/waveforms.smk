SNRS_DB = [0, 4, 7, 10, 20, 30]
waveform_step = partial(plan.step, "waveforms")
EVIDENCE["waveforms"] = lambda: [
    *expand("results/waveforms/{name}.csv", name=["checks", "claims", "levels", "peaks"]),
    *expand("figures/{name}.{kind}", name=WAVEFORM_FIGURES, kind=["png", "pdf"]),
]


rule read_waveform_array:
    """Convert the array to local metres."""
    input:
        recipe=waveform_step(convert),
    output:
        table="results/waveforms/array.csv",
    log:
        "logs/read_waveform_array.log",
    localrule: True
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        ALOUD


rule simulate_level:
    """Simulate and correlate a steady source at one signal-to-noise ratio."""
    input:
        recipe=waveform_step("waveforms.simulate.simulate_level"),
        array="results/waveforms/array.csv",
    output:
        level="results/waveforms/ratios/{ratio}/level.csv",
        peaks="results/waveforms/ratios/{ratio}/peaks.csv",
    log:
        "logs/simulate_level/{ratio}.log",
    conda:
        CONDA
    resources:
        mem_mb=4000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule merge_levels:
    """Join the tables of all signal-to-noise ratios."""
    input:
        recipe=waveform_step("waveforms.checks.merge_levels"),
        each_level=expand("results/waveforms/ratios/{ratio}/level.csv", ratio=SNRS_DB),
        each_peaks=expand("results/waveforms/ratios/{ratio}/peaks.csv", ratio=SNRS_DB),
    output:
        levels=table("waveforms/levels", "Waveforms"),
        peaks=table("waveforms/peaks", "Waveforms"),
    log:
        "logs/merge_levels.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule simulate_silence:
    """Count the correlator's false alarms in noise alone."""
    input:
        recipe=waveform_step("waveforms.simulate.simulate_silence"),
        array="results/waveforms/array.csv",
    output:
        table="results/waveforms/false_alarms.csv",
    log:
        "logs/simulate_silence.log",
    conda:
        CONDA
    resources:
        mem_mb=2000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule record_flash:
    """Simulate the recording of an invented flash."""
    input:
        recipe=waveform_step("waveforms.simulate.record_flash"),
        array="results/waveforms/array.csv",
    output:
        recording="results/waveforms/flash.npy",
        truth="results/waveforms/flash_truth.csv",
    log:
        "logs/record_flash.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule map_flash:
    """Map the flash from its recording, with correlate and locate."""
    input:
        recipe=waveform_step("waveforms.simulate.map_flash"),
        array="results/waveforms/array.csv",
        recording="results/waveforms/flash.npy",
        truth="results/waveforms/flash_truth.csv",
    output:
        table="results/waveforms/flash_map.csv",
    log:
        "logs/map_flash.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule check_waveforms:
    """Write every check with its limits. A failed check does not fail this rule, so the table stays."""
    input:
        recipe=waveform_step("waveforms.checks.check_waveforms"),
        levels="results/waveforms/levels.csv",
        silence="results/waveforms/false_alarms.csv",
        flash="results/waveforms/flash_map.csv",
    output:
        table=table("waveforms/checks", "Waveforms"),
    log:
        "logs/check_waveforms.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule check_waveform_claims:
    """Grade the paper's claims about measured delays."""
    input:
        recipe=waveform_step("waveforms.checks.check_waveform_claims"),
        levels="results/waveforms/levels.csv",
        peaks="results/waveforms/peaks.csv",
    output:
        table=table("waveforms/claims", "Waveforms"),
    log:
        "logs/check_waveform_claims.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule write_waveform_verdict:
    """Write the verdict as text, and for the report's front page."""
    input:
        recipe=waveform_step("waveforms.checks.write_waveform_verdict"),
        array="results/waveforms/array.csv",
        checks="results/waveforms/checks.csv",
        claims="results/waveforms/claims.csv",
    output:
        text="results/waveforms/verdict.txt",
        page="results/waveforms/verdict.html",
    log:
        "logs/write_waveform_verdict.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


# Each figure's label in the report, its function, and the tables that it draws.
WAVEFORM_FIGURES = {
    "waveform_noise": (
        "A correlator's errors",
        "waveforms.figures.draw_waveform_noise",
        {"levels": "levels"},
    ),
    "waveform_peaks": (
        "Wrong peaks and steering",
        "waveforms.figures.draw_waveform_peaks",
        {"levels": "levels", "peaks": "peaks"},
    ),
    "flash": (
        "An invented flash",
        "waveforms.figures.draw_flash",
        {"truth": "flash_truth", "flash": "flash_map"},
    ),
}

for name, (label, function, tables) in WAVEFORM_FIGURES.items():

    rule:
        name:
            f"draw_{name}"
        input:
            **{key: f"results/waveforms/{stem}.csv" for key, stem in tables.items()},
            recipe=waveform_step(function),
            array="results/waveforms/array.csv",
        output:
            **figure(name, name, "Waveforms", label),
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


rule gate_waveforms:
    """Fails the run if a check failed. It waits for everything else."""
    input:
        recipe=waveform_step(verdicts.gate),
        checks=["results/waveforms/checks.csv"],
        verdict="results/waveforms/verdict.txt",
        run="results/run-waveforms.json",
    output:
        marker="results/waveforms/passed",
    log:
        "logs/gate_waveforms.log",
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


rule waveforms:
    input:
        "results/waveforms/passed",
