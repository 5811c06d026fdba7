from noncoplanar.studies.stations.tables import FLASHES

stations_step = partial(plan.step, "stations")
EVIDENCE["stations"] = lambda: [
    *expand("results/stations/{name}.csv", name=["scores", "faults", "errors", "checks"]),
    *expand("figures/{name}.{kind}", name=STUDIES["stations"].figures, kind=["png", "pdf"]),
]


rule simulate_directions:
    """Triangulate simulated directions: all round the stations, and in flashes of rising rate."""
    input:
        recipe=stations_step("stations.simulate.simulate_directions"),
    output:
        scores="results/stations/directions.csv",
    log:
        "logs/simulate_directions.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule simulate_station_faults:
    """Give the second station a wrong clock or a turn, and count the sources still marked ok."""
    input:
        recipe=stations_step("stations.simulate.simulate_station_faults"),
    output:
        faults=table("stations/faults", "Stations"),
    log:
        "logs/simulate_station_faults.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule map_flash_in_3d:
    """Take an invented flash from both stations' voltages to its sources."""
    input:
        recipe=stations_step("stations.simulate.map_flash_in_3d"),
    output:
        sources="results/stations/flashes/{batch}.csv",
    log:
        "logs/map_flash_in_3d/{batch}.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule map_position_errors:
    """Work out the ellipsoids on a grid round the configured pair of sites."""
    input:
        recipe=stations_step("stations.simulate.map_position_errors"),
    output:
        errors=table("stations/errors", "Stations"),
    log:
        "logs/map_position_errors.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule check_stations:
    """Join the scores, and write every check with its limits."""
    input:
        recipe=stations_step("stations.checks.check_stations"),
        directions="results/stations/directions.csv",
        faults="results/stations/faults.csv",
        flashes=expand("results/stations/flashes/{batch}.csv", batch=range(FLASHES)),
    output:
        scores=table("stations/scores", "Stations"),
        checks=table("stations/checks", "Stations"),
    log:
        "logs/check_stations.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule write_stations_verdict:
    """Write the verdict as text, and for the report's front page."""
    input:
        recipe=stations_step("stations.checks.write_stations_verdict"),
        scores="results/stations/scores.csv",
        faults="results/stations/faults.csv",
        errors="results/stations/errors.csv",
        checks="results/stations/checks.csv",
    output:
        text="results/stations/verdict.txt",
        page="results/stations/verdict.html",
    log:
        "logs/write_stations_verdict.log",
    conda:
        CONDA
    resources:
        mem_mb=500,
        runtime=5,
    params:
        files=named_files,
    shell:
        QUIETLY


rule draw_stations_flash:
    """Draw the first invented flash beside its map."""
    input:
        recipe=stations_step("stations.figures.draw_stations_flash"),
        sources="results/stations/flashes/0.csv",
    output:
        **figure("stations_flash", "stations_flash", "Stations", "A flash in three dimensions"),
    log:
        "logs/draw_stations_flash.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule draw_stations_coverage:
    """Draw the coverage against distance, and the matching against the rate of sources."""
    input:
        recipe=stations_step("stations.figures.draw_stations_coverage"),
        scores="results/stations/scores.csv",
    output:
        **figure("stations_coverage", "stations_coverage", "Stations", "Coverage and matching"),
    log:
        "logs/draw_stations_coverage.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule draw_stations_errors:
    """Draw the maps of error for the configured pair of sites."""
    input:
        recipe=stations_step("stations.figures.draw_stations_errors"),
        errors="results/stations/errors.csv",
    output:
        **figure("stations_errors", "stations_errors", "Stations", "Maps of error"),
    log:
        "logs/draw_stations_errors.log",
    conda:
        CONDA
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        files=named_files,
    shell:
        QUIETLY


rule gate_stations:
    """Fails the run if a check failed. It waits for everything else."""
    input:
        recipe=stations_step(verdicts.gate),
        checks=["results/stations/checks.csv"],
        verdict="results/stations/verdict.txt",
        run="results/run-stations.json",
    output:
        marker="results/stations/passed",
    log:
        "logs/gate_stations.log",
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


rule stations:
    input:
        "results/stations/passed",
