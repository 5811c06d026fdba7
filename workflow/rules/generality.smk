from noncoplanar.studies.generality.tables import FAMILIES

FAMILY_TABLES = ["antennas", "arrays", "coverage", "elevations"]
generality_step = partial(plan.step, "generality")
EVIDENCE["generality"] = lambda: [
    *expand(
        "results/generality/{name}.csv", name=["arrays", "checks", "claims", "claims_by_family"]
    ),
    *expand("figures/{name}.{kind}", name=GENERALITY_FIGURES, kind=["png", "pdf"]),
]


rule simulate_family:
    """Draw one family's random arrays, and run every estimator on each."""
    input:
        recipe=generality_step("generality.simulate.simulate_family"),
    output:
        **{name: f"results/generality/families/{{family}}/{name}.csv" for name in FAMILY_TABLES},
    log:
        "logs/simulate_family/{family}.log",
    conda:
        CONDA
    resources:
        mem_mb=2000,
        runtime=30,
    params:
        files=named_files,
    shell:
        QUIETLY


rule merge_families:
    """Join the tables of all families."""
    input:
        **{
            f"each_{name}": [
                f"results/generality/families/{family}/{name}.csv" for family in FAMILIES
            ]
            for name in FAMILY_TABLES
        },
        recipe=generality_step("generality.checks.merge_families"),
    output:
        antennas="results/generality/antennas.csv",
        arrays=table("generality/arrays", "Generality"),
        coverage="results/generality/coverage.csv",
        elevations="results/generality/elevations.csv",
    log:
        "logs/merge_families.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule check_generality:
    """Write every check with its limits, and the pairs' checks again with the printed sign."""
    input:
        recipe=generality_step("generality.checks.check_generality"),
        arrays="results/generality/arrays.csv",
        coverage="results/generality/coverage.csv",
    output:
        checks=table("generality/checks", "Generality"),
        printed="results/generality/checks_printed_sign.csv",
    log:
        "logs/check_generality.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule grade_generality_claims:
    """Grade each of the paper's claims by the share of arrays on which it holds."""
    input:
        recipe=generality_step("generality.checks.grade_generality_claims"),
        arrays="results/generality/arrays.csv",
    output:
        claims=table("generality/claims", "Generality"),
        by_family=table("generality/claims_by_family", "Generality"),
    log:
        "logs/grade_generality_claims.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule write_generality_verdict:
    """Write the verdict as text, and for the report's front page."""
    input:
        recipe=generality_step("generality.checks.write_generality_verdict"),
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
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


# Each figure's label in the report, its module, and the tables that it draws besides arrays.csv.
GENERALITY_FIGURES = {
    "generality_sign": ("The printed and the corrected sign", "printed_sign", []),
    "generality_elevation": ("Coverage against elevation", "where_ellipses_hold", ["elevations"]),
    "generality_departure": ("Coverage against flatness", "where_ellipses_hold", ["coverage"]),
    "generality_flat": ("The error from ignoring heights", "flat_model", []),
}

for name, (label, module, tables) in GENERALITY_FIGURES.items():

    rule:
        name:
            f"draw_{name}"
        input:
            **{stem: f"results/generality/{stem}.csv" for stem in ["arrays", *tables]},
            recipe=generality_step(f"generality.figures.draw_{name}"),
        output:
            **figure(name, name, "Generality", label),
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


rule gate_generality:
    """Fails the run if a check failed. It waits for everything else."""
    input:
        recipe=generality_step(verdicts.gate),
        checks=["results/generality/checks.csv"],
        verdict="results/generality/verdict.txt",
        run="results/run-generality.json",
    output:
        marker="results/generality/passed",
    log:
        "logs/gate_generality.log",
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


rule generality:
    input:
        "results/generality/passed",
