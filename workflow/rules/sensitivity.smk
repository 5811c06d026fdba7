EVIDENCE["sensitivity"] = lambda: [
    *expand("results/sensitivity/{name}.csv", name=["trials", "noise", "checks"]),
    *expand("figures/sensitivity.{kind}", kind=["png", "pdf"]),
]


use rule job as read_sensitivity_array with:
    """The array in local metres."""
    output:
        table="results/sensitivity/array.csv",
    log:
        "logs/read_sensitivity_array.log",
    localrule: True
    params:
        function="io.results.convert",
        array_path=array_path("sensitivity"),
        array_sha256=array_sha256("sensitivity"),


use rule job as vary_trials with:
    """How far the trials' covariance is from the analytic one, for each number of trials."""
    input:
        array="results/sensitivity/array.csv",
    output:
        table=table("sensitivity/trials", "Sensitivity"),
    log:
        "logs/vary_trials.log",
    params:
        function="studies.paper.sensitivity.vary_trials",
        settings=[*INSTRUMENT, *SOURCE, "seed"],


use rule job as vary_noise with:
    """What each ellipse holds as the noise grows, and where it stops holding."""
    input:
        array="results/sensitivity/array.csv",
    output:
        table=table("sensitivity/noise", "Sensitivity"),
        limits="results/sensitivity/limits.csv",
    log:
        "logs/vary_noise.log",
    params:
        function="studies.paper.sensitivity.vary_noise",
        settings=[*INSTRUMENT, *SOURCE, "confidence", "seed"],


use rule job as check_sensitivity with:
    """Every check with its limits."""
    input:
        trials="results/sensitivity/trials.csv",
        noise="results/sensitivity/noise.csv",
    output:
        table=table("sensitivity/checks", "Sensitivity"),
    log:
        "logs/check_sensitivity.log",
    params:
        function="studies.paper.sensitivity.check_sensitivity",
        settings=["confidence"],


use rule job as draw_sensitivity with:
    """The error against the number of trials, and the coverage against the noise."""
    input:
        array="results/sensitivity/array.csv",
        trials="results/sensitivity/trials.csv",
        noise="results/sensitivity/noise.csv",
        limits="results/sensitivity/limits.csv",
    output:
        **figure("sensitivity", "sensitivity", "Sensitivity", "Trials and noise"),
    log:
        "logs/draw_sensitivity.log",
    params:
        function="studies.paper.other_figures.draw_sensitivity",
        settings=[*SOURCE, "confidence", BARE],
        array_name=array_name("sensitivity"),


use rule job as write_sensitivity_verdict with:
    """The verdict and the two answers, as text and for the reports."""
    input:
        array="results/sensitivity/array.csv",
        trials="results/sensitivity/trials.csv",
        noise="results/sensitivity/noise.csv",
        limits="results/sensitivity/limits.csv",
        checks="results/sensitivity/checks.csv",
    output:
        text="results/sensitivity/verdict.txt",
        page="results/sensitivity/verdict.html",
    log:
        "logs/write_sensitivity_verdict.log",
    params:
        function="studies.paper.sensitivity.write_sensitivity_verdict",
        array_name=array_name("sensitivity"),


use rule job as pin_sensitivity with:
    """The numbers that a baseline pins."""
    input:
        trials="results/sensitivity/trials.csv",
        noise="results/sensitivity/noise.csv",
        limits="results/sensitivity/limits.csv",
    output:
        table="results/numbers/sensitivity.csv",
    log:
        "logs/pin_sensitivity.log",
    params:
        function="studies.paper.sensitivity.list_pinned_numbers",


plan.add_recipes("sensitivity")
