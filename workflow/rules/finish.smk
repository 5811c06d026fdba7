# Every study ends in the same way: a record, summaries for CI, and a gate.


use rule job as record_run with:
    """Write the resolved settings and the software's versions, once all the evidence is there."""
    input:
        evidence=all_evidence,
    output:
        record="results/run-{study}.json",
    log:
        "logs/record_run/{study}.log",
    localrule: True
    params:
        function="launch.finish.record_run",
        study=lambda wildcards: wildcards.study,
        content=lambda wildcards: plan.record_content(wildcards.study),


use rule job as check_baseline with:
    """Compare a study's numbers with a baseline. It succeeds whatever it finds."""
    input:
        numbers=lambda _: f"results/numbers/{plan.judged_study}.csv",
    output:
        table="results/drift.csv",
        text="results/drift.txt",
    log:
        "logs/check_baseline.log",
    localrule: True
    params:
        function="studies.drift.check_baseline",
        study=lambda _: plan.judged_study,
        baseline_path=lambda _: str(plan.baselines(plan.judged_study).judge),
        baseline_sha256=lambda _: plan.baselines(plan.judged_study).judge_sha256,
        inputs=lambda _: plan.pinned_inputs(plan.judged_study),
        array_files=lambda _: {a.name: a.file_name for a in plan.arrays(plan.judged_study).values()},


use rule job as summarise_run with:
    """Write a study's checks and drift as JUnit XML, and its verdict as Markdown."""
    input:
        unpack(summarised_files),
    output:
        junit="results/{outcome}.xml",
        markdown="results/{outcome}.md",
    log:
        "logs/summarise_run/{outcome}.log",
    localrule: True
    params:
        function="launch.finish.summarise_run",
        study=study_of_outcome,


use rule job as gate_verdict with:
    """Fail the reproduction if a check failed or a number drifted."""
    input:
        unpack(gated_files("reproduce")),
    output:
        marker="results/passed",
    log:
        "logs/gate_verdict.log",
    localrule: True
    params:
        function="launch.finish.gate",
        study="reproduce",
        saving=lambda _: plan.saving("reproduce"),


use rule job as gate_sensitivity with:
    """Fail the sensitivity study if a check failed or a number drifted."""
    input:
        unpack(gated_files("sensitivity")),
    output:
        marker="results/sensitivity/passed",
    log:
        "logs/gate_sensitivity.log",
    localrule: True
    params:
        function="launch.finish.gate",
        study="sensitivity",
        saving=lambda _: plan.saving("sensitivity"),


use rule job as gate_generality with:
    """Fail the generality study if a check failed or a number drifted."""
    input:
        unpack(gated_files("generality")),
    output:
        marker="results/generality/passed",
    log:
        "logs/gate_generality.log",
    localrule: True
    params:
        function="launch.finish.gate",
        study="generality",
        saving=lambda _: plan.saving("generality"),


use rule job as gate_compare with:
    """Fail the comparison if a number drifted. It has no checks of its own."""
    input:
        unpack(gated_files("compare")),
    output:
        marker="results/compared",
    log:
        "logs/gate_compare.log",
    localrule: True
    params:
        function="launch.finish.gate",
        study="compare",
        saving=lambda _: plan.saving("compare"),


use rule job as gate_waveforms with:
    """Fail the waveform study if a check failed or a number drifted."""
    input:
        unpack(gated_files("waveforms")),
    output:
        marker="results/waveforms/passed",
    log:
        "logs/gate_waveforms.log",
    localrule: True
    params:
        function="launch.finish.gate",
        study="waveforms",
        saving=lambda _: plan.saving("waveforms"),


use rule job as gate_calibration with:
    """Fail the calibration study if a check failed or a number drifted."""
    input:
        unpack(gated_files("calibration")),
    output:
        marker="results/calibration/passed",
    log:
        "logs/gate_calibration.log",
    localrule: True
    params:
        function="launch.finish.gate",
        study="calibration",
        saving=lambda _: plan.saving("calibration"),


use rule job as gate_stations with:
    """Fail the study of two stations if a check failed or a number drifted."""
    input:
        unpack(gated_files("stations")),
    output:
        marker="results/stations/passed",
    log:
        "logs/gate_stations.log",
    localrule: True
    params:
        function="launch.finish.gate",
        study="stations",
        saving=lambda _: plan.saving("stations"),


plan.add_recipes()
