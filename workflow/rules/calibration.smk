EVIDENCE["calibration"] = lambda: [
    *expand("results/calibration/{name}.csv", name=["summary", "placements", "checks"]),
    *expand("figures/{name}.{kind}", name=STUDIES["calibration"].figures, kind=["png", "pdf"]),
]


use rule job as simulate_instruments with:
    """Draw a batch of instruments whose survey is wrong, and locate their events in every case."""
    output:
        scores="results/calibration/batches/{batch}.csv",
    log:
        "logs/simulate_instruments/{batch}.log",
    params:
        function="studies.calibration.simulate.simulate_instruments",
        settings=["seed", "calibration_instruments"],
        batch=batch_number,


use rule job as simulate_faults with:
    """Calibrate the same instruments from sources that share a fault, and locate their events."""
    output:
        scores="results/calibration/faults/{batch}.csv",
    log:
        "logs/simulate_faults/{batch}.log",
    params:
        function="studies.calibration.simulate.simulate_faults",
        settings=["seed", "calibration_instruments"],
        batch=batch_number,


use rule job as vary_known_sources with:
    """Calibrate a few instruments with each number and placement of known sources."""
    output:
        placements=table("calibration/placements", "Calibration"),
    log:
        "logs/vary_known_sources.log",
    params:
        function="studies.calibration.simulate.vary_known_sources",
        settings=["seed"],


use rule job as check_calibration with:
    """Summarise each case over instruments, and write every check with its limits."""
    input:
        batches=instrument_batches("batches"),
        faults=instrument_batches("faults"),
    output:
        scores="results/calibration/instruments.csv",
        summary=table("calibration/summary", "Calibration"),
        checks=table("calibration/checks", "Calibration"),
    log:
        "logs/check_calibration.log",
    params:
        function="studies.calibration.checks.check_calibration",


use rule job as write_calibration_verdict with:
    """Write the verdict as text, and for the report's front page."""
    input:
        summary="results/calibration/summary.csv",
        checks="results/calibration/checks.csv",
    output:
        text="results/calibration/verdict.txt",
        page="results/calibration/verdict.html",
    log:
        "logs/write_calibration_verdict.log",
    params:
        function="studies.calibration.checks.write_calibration_verdict",


use rule job as draw_calibration_cases with:
    """Draw the coverage and the error of each case."""
    input:
        summary="results/calibration/summary.csv",
    output:
        **figure("calibration_cases", "calibration_cases", "Calibration", "Coverage and error"),
    log:
        "logs/draw_calibration_cases.log",
    params:
        function="studies.calibration.figures.draw_calibration_cases",


use rule job as draw_calibration_sources with:
    """Draw the remaining error against the number of known sources."""
    input:
        placements="results/calibration/placements.csv",
    output:
        **figure("calibration_sources", "calibration_sources", "Calibration", "Known sources"),
    log:
        "logs/draw_calibration_sources.log",
    params:
        function="studies.calibration.figures.draw_calibration_sources",


use rule job as pin_calibration with:
    """List the numbers that a baseline pins."""
    input:
        summary="results/calibration/summary.csv",
        placements="results/calibration/placements.csv",
    output:
        numbers="results/numbers/calibration.csv",
    log:
        "logs/pin_calibration.log",
    params:
        function="studies.calibration.checks.list_pinned_numbers",


plan.add_recipes("calibration")
