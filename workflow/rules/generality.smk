from noncoplanar.studies.generality.tables import FAMILIES

FAMILY_TABLES = ["antennas", "arrays", "coverage", "elevations"]
EVIDENCE["generality"] = lambda: [
    *expand(
        "results/generality/{name}.csv", name=["arrays", "checks", "claims", "claims_by_family"]
    ),
    *expand("figures/{name}.{kind}", name=STUDIES["generality"].figures, kind=["png", "pdf"]),
]


use rule job as simulate_family with:
    """Draw one family's random arrays, and run every estimator on each."""
    output:
        **{name: f"results/generality/families/{{family}}/{name}.csv" for name in FAMILY_TABLES},
    log:
        "logs/simulate_family/{family}.log",
    resources:
        mem_mb=2000,
        runtime=30,
    params:
        function="studies.generality.simulate.simulate_family",
        settings=[*INSTRUMENT, *SOURCE, "confidence", "seed", "generality_arrays"],
        family=lambda wildcards: wildcards.family,


use rule job as merge_families with:
    """Join the tables of all families."""
    input:
        **{
            f"each_{name}": [
                f"results/generality/families/{family}/{name}.csv" for family in FAMILIES
            ]
            for name in FAMILY_TABLES
        },
    output:
        antennas="results/generality/antennas.csv",
        arrays=table("generality/arrays", "Generality"),
        coverage="results/generality/coverage.csv",
        elevations="results/generality/elevations.csv",
    log:
        "logs/merge_families.log",
    params:
        function="studies.generality.checks.merge_families",


use rule job as check_generality with:
    """Write every check with its limits, and the pairs' checks again with the printed sign."""
    input:
        arrays="results/generality/arrays.csv",
        coverage="results/generality/coverage.csv",
    output:
        checks=table("generality/checks", "Generality"),
        printed="results/generality/checks_printed_sign.csv",
    log:
        "logs/check_generality.log",
    params:
        function="studies.generality.checks.check_generality",
        settings=["confidence"],


use rule job as grade_generality_claims with:
    """Grade each of the paper's claims by the share of arrays on which it holds."""
    input:
        arrays="results/generality/arrays.csv",
    output:
        claims=table("generality/claims", "Generality"),
        by_family=table("generality/claims_by_family", "Generality"),
    log:
        "logs/grade_generality_claims.log",
    params:
        function="studies.generality.checks.grade_generality_claims",
        settings=["confidence"],


use rule job as write_generality_verdict with:
    """Write the verdict as text, and for the report's front page."""
    input:
        arrays="results/generality/arrays.csv",
        coverage="results/generality/coverage.csv",
        checks="results/generality/checks.csv",
        printed="results/generality/checks_printed_sign.csv",
        claims="results/generality/claims.csv",
    output:
        text="results/generality/verdict.txt",
        page="results/generality/verdict.html",
    log:
        "logs/write_generality_verdict.log",
    params:
        function="studies.generality.checks.write_generality_verdict",
        settings=["confidence"],


use rule job as draw_generality_sign with:
    """Draw the pairs' coverage with the printed sign and with the corrected one."""
    input:
        arrays="results/generality/arrays.csv",
    output:
        **figure(
            "generality_sign",
            "generality_sign",
            "Generality",
            "The printed and the corrected sign",
        ),
    log:
        "logs/draw_generality_sign.log",
    params:
        function="studies.generality.figures.draw_generality_sign",
        settings=["sigma_baseline_ns", "sigma_antenna_ns", "confidence"],


use rule job as draw_generality_elevation with:
    """Draw each estimator's coverage against the source's elevation."""
    input:
        arrays="results/generality/arrays.csv",
        elevations="results/generality/elevations.csv",
    output:
        **figure(
            "generality_elevation",
            "generality_elevation",
            "Generality",
            "Coverage against elevation",
        ),
    log:
        "logs/draw_generality_elevation.log",
    params:
        function="studies.generality.figures.draw_generality_elevation",
        settings=["sigma_baseline_ns", "sigma_antenna_ns", "confidence"],


use rule job as draw_generality_departure with:
    """Draw each array's coverage against its distance from a plane."""
    input:
        arrays="results/generality/arrays.csv",
        coverage="results/generality/coverage.csv",
    output:
        **figure(
            "generality_departure",
            "generality_departure",
            "Generality",
            "Coverage against flatness",
        ),
    log:
        "logs/draw_generality_departure.log",
    params:
        function="studies.generality.figures.draw_generality_departure",
        settings=["sigma_baseline_ns", "sigma_antenna_ns", "confidence"],


use rule job as draw_generality_flat with:
    """Draw the error that comes from ignoring the antennas' heights."""
    input:
        arrays="results/generality/arrays.csv",
    output:
        **figure(
            "generality_flat", "generality_flat", "Generality", "The error from ignoring heights"
        ),
    log:
        "logs/draw_generality_flat.log",
    params:
        function="studies.generality.figures.draw_generality_flat",
        settings=["sigma_baseline_ns", "sigma_antenna_ns"],


use rule job as pin_generality with:
    """List the numbers that a baseline pins."""
    input:
        arrays="results/generality/arrays.csv",
        coverage="results/generality/coverage.csv",
        by_family="results/generality/claims_by_family.csv",
    output:
        numbers="results/numbers/generality.csv",
    log:
        "logs/pin_generality.log",
    params:
        function="studies.generality.checks.list_pinned_numbers",
        settings=[*INSTRUMENT],


plan.add_recipes("generality")
