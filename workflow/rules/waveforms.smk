SNRS_DB = [0, 4, 7, 10, 20, 30]
EVIDENCE["waveforms"] = lambda: [
    *expand("results/waveforms/{name}.csv", name=["checks", "claims", "levels", "peaks"]),
    *expand("figures/{name}.{kind}", name=STUDIES["waveforms"].figures, kind=["png", "pdf"]),
]


use rule job as read_waveform_array with:
    """Convert the array to local metres."""
    output:
        table="results/waveforms/array.csv",
    log:
        "logs/read_waveform_array.log",
    localrule: True
    params:
        function="io.results.convert",
        array_path=array_path("waveforms"),
        array_sha256=array_sha256("waveforms"),


use rule job as simulate_level with:
    """Simulate and correlate a steady source at one signal-to-noise ratio."""
    input:
        array="results/waveforms/array.csv",
    output:
        level="results/waveforms/ratios/{ratio}/level.csv",
        peaks="results/waveforms/ratios/{ratio}/peaks.csv",
    log:
        "logs/simulate_level/{ratio}.log",
    resources:
        mem_mb=4000,
        runtime=10,
    params:
        function="studies.waveforms.simulate.simulate_level",
        settings=[*SOURCE, "speed_m_s", "confidence", "seed", "waveform_windows"],
        ratio_db=lambda wildcards: int(wildcards.ratio),


use rule job as merge_levels with:
    """Join the tables of all signal-to-noise ratios."""
    input:
        each_level=expand("results/waveforms/ratios/{ratio}/level.csv", ratio=SNRS_DB),
        each_peaks=expand("results/waveforms/ratios/{ratio}/peaks.csv", ratio=SNRS_DB),
    output:
        levels=table("waveforms/levels", "Waveforms"),
        peaks=table("waveforms/peaks", "Waveforms"),
    log:
        "logs/merge_levels.log",
    params:
        function="studies.waveforms.checks.merge_levels",


use rule job as simulate_silence with:
    """Count the correlator's false alarms in noise alone."""
    input:
        array="results/waveforms/array.csv",
    output:
        table="results/waveforms/false_alarms.csv",
    log:
        "logs/simulate_silence.log",
    resources:
        mem_mb=2000,
        runtime=10,
    params:
        function="studies.waveforms.simulate.simulate_silence",
        settings=["speed_m_s", "seed"],


use rule job as record_flash with:
    """Simulate the recording of an invented flash."""
    input:
        array="results/waveforms/array.csv",
    output:
        recording="results/waveforms/flash.npy",
        truth="results/waveforms/flash_truth.csv",
    log:
        "logs/record_flash.log",
    params:
        function="studies.waveforms.simulate.record_flash",
        settings=["speed_m_s", "seed"],


use rule job as map_flash with:
    """Map the flash from its recording, with correlate and locate."""
    input:
        array="results/waveforms/array.csv",
        recording="results/waveforms/flash.npy",
        truth="results/waveforms/flash_truth.csv",
    output:
        table="results/waveforms/flash_map.csv",
    log:
        "logs/map_flash.log",
    params:
        function="studies.waveforms.simulate.map_flash",
        settings=["speed_m_s", "confidence"],


use rule job as check_waveforms with:
    """Write every check with its limits. A failed check does not fail this rule, so the table stays."""
    input:
        levels="results/waveforms/levels.csv",
        silence="results/waveforms/false_alarms.csv",
        flash="results/waveforms/flash_map.csv",
    output:
        table=table("waveforms/checks", "Waveforms"),
    log:
        "logs/check_waveforms.log",
    params:
        function="studies.waveforms.checks.check_waveforms",
        settings=["confidence"],


use rule job as check_waveform_claims with:
    """Grade the paper's claims about measured delays."""
    input:
        levels="results/waveforms/levels.csv",
        peaks="results/waveforms/peaks.csv",
    output:
        table=table("waveforms/claims", "Waveforms"),
    log:
        "logs/check_waveform_claims.log",
    params:
        function="studies.waveforms.checks.check_waveform_claims",
        settings=["confidence"],


use rule job as write_waveform_verdict with:
    """Write the verdict as text, and for the report's front page."""
    input:
        array="results/waveforms/array.csv",
        checks="results/waveforms/checks.csv",
        claims="results/waveforms/claims.csv",
    output:
        text="results/waveforms/verdict.txt",
        page="results/waveforms/verdict.html",
    log:
        "logs/write_waveform_verdict.log",
    params:
        function="studies.waveforms.checks.write_waveform_verdict",
        array_name=array_name("waveforms"),


use rule job as draw_waveform_noise with:
    """Draw a delay's error and the ellipses' coverage against the signal-to-noise ratio."""
    input:
        array="results/waveforms/array.csv",
        levels="results/waveforms/levels.csv",
    output:
        **figure("waveform_noise", "waveform_noise", "Waveforms", "A correlator's errors"),
    log:
        "logs/draw_waveform_noise.log",
    params:
        function="studies.waveforms.figures.draw_waveform_noise",
        settings=["confidence"],
        array_name=array_name("waveforms"),


use rule job as draw_waveform_peaks with:
    """Draw each baseline's wrong peaks and error, with and without steering."""
    input:
        array="results/waveforms/array.csv",
        levels="results/waveforms/levels.csv",
        peaks="results/waveforms/peaks.csv",
    output:
        **figure("waveform_peaks", "waveform_peaks", "Waveforms", "Wrong peaks and steering"),
    log:
        "logs/draw_waveform_peaks.log",
    params:
        function="studies.waveforms.figures.draw_waveform_peaks",
        array_name=array_name("waveforms"),


use rule job as draw_flash with:
    """Draw the invented flash beside its map."""
    input:
        array="results/waveforms/array.csv",
        truth="results/waveforms/flash_truth.csv",
        flash="results/waveforms/flash_map.csv",
    output:
        **figure("flash", "flash", "Waveforms", "An invented flash"),
    log:
        "logs/draw_flash.log",
    params:
        function="studies.waveforms.figures.draw_flash",
        settings=["confidence"],
        array_name=array_name("waveforms"),


use rule job as pin_waveforms with:
    """List the numbers that a baseline pins."""
    input:
        levels="results/waveforms/levels.csv",
        peaks="results/waveforms/peaks.csv",
        silence="results/waveforms/false_alarms.csv",
        flash="results/waveforms/flash_map.csv",
    output:
        numbers="results/numbers/waveforms.csv",
    log:
        "logs/pin_waveforms.log",
    params:
        function="studies.waveforms.checks.list_pinned_numbers",


plan.add_recipes("waveforms")
