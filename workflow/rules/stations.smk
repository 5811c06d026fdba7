from noncoplanar.studies.stations.tables import FLASH_SIZES, FLASHES

PLANNED_SITES = ["second_station_m", "sigma_direction_deg", "sigma_time_s"]
EVIDENCE["stations"] = lambda: [
    *expand("results/stations/{name}.csv", name=["scores", "faults", "errors", "checks"]),
    *expand("figures/{name}.{kind}", name=STUDIES["stations"].figures, kind=["png", "pdf"]),
]


use rule job as simulate_directions with:
    """Triangulate simulated directions: all round the stations, and in flashes of rising rate."""
    output:
        scores="results/stations/directions.csv",
    log:
        "logs/simulate_directions.log",
    params:
        function="studies.stations.simulate.simulate_directions",
        settings=["seed", "station_sources"],


use rule job as simulate_station_faults with:
    """Give the second station a wrong clock or a turn, and count the sources still marked ok."""
    output:
        faults=table("stations/faults", "Stations"),
    log:
        "logs/simulate_station_faults.log",
    params:
        function="studies.stations.simulate.simulate_station_faults",
        settings=["seed"],


use rule job as map_flash_in_3d with:
    """Take an invented flash from both stations' voltages to its sources."""
    output:
        sources="results/stations/flashes/{batch}.csv",
    log:
        "logs/map_flash_in_3d/{batch}.log",
    params:
        function="studies.stations.simulate.map_flash_in_3d",
        settings=["seed"],
        batch=batch_number,


use rule job as map_flashes_of_size with:
    """Map flashes of one size from voltages, through wrong clocks and unlike filters."""
    output:
        scores=r"results/stations/sizes/{pulses,\d+}.csv",
    log:
        "logs/map_flashes_of_size/{pulses}.log",
    params:
        function="studies.stations.simulate.map_flashes_of_size",
        settings=["seed", "station_sources"],
        pulses=lambda wildcards: int(wildcards.pulses),


use rule job as map_position_errors with:
    """Work out the ellipsoids on a grid round the configured pair of sites."""
    output:
        errors=table("stations/errors", "Stations"),
    log:
        "logs/map_position_errors.log",
    params:
        function="studies.stations.simulate.map_position_errors",
        settings=[*PLANNED_SITES],


use rule job as check_stations with:
    """Join the scores, and write every check with its limits."""
    input:
        directions="results/stations/directions.csv",
        faults="results/stations/faults.csv",
        flashes=expand("results/stations/flashes/{batch}.csv", batch=range(FLASHES)),
        sizes=expand("results/stations/sizes/{pulses}.csv", pulses=FLASH_SIZES),
    output:
        scores=table("stations/scores", "Stations"),
        checks=table("stations/checks", "Stations"),
    log:
        "logs/check_stations.log",
    params:
        function="studies.stations.checks.check_stations",


use rule job as write_stations_verdict with:
    """Write the verdict as text, and for the report's front page."""
    input:
        scores="results/stations/scores.csv",
        faults="results/stations/faults.csv",
        errors="results/stations/errors.csv",
        checks="results/stations/checks.csv",
    output:
        text="results/stations/verdict.txt",
        page="results/stations/verdict.html",
    log:
        "logs/write_stations_verdict.log",
    params:
        function="studies.stations.checks.write_stations_verdict",
        settings=[*PLANNED_SITES],


use rule job as draw_stations_flash with:
    """Draw the first invented flash beside its map."""
    input:
        sources="results/stations/flashes/0.csv",
    output:
        **figure("stations_flash", "stations_flash", "Stations", "A flash in three dimensions"),
    log:
        "logs/draw_stations_flash.log",
    params:
        function="studies.stations.figures.draw_stations_flash",


use rule job as draw_stations_coverage with:
    """Draw the coverage against distance, and the matching against the rate of sources."""
    input:
        scores="results/stations/scores.csv",
    output:
        **figure("stations_coverage", "stations_coverage", "Stations", "Coverage and matching"),
    log:
        "logs/draw_stations_coverage.log",
    params:
        function="studies.stations.figures.draw_stations_coverage",


use rule job as draw_stations_errors with:
    """Draw the maps of error for the configured pair of sites."""
    input:
        errors="results/stations/errors.csv",
    output:
        **figure("stations_errors", "stations_errors", "Stations", "Maps of error"),
    log:
        "logs/draw_stations_errors.log",
    params:
        function="studies.stations.figures.draw_stations_errors",
        settings=[*PLANNED_SITES],


use rule job as pin_stations with:
    """List the numbers that a baseline pins."""
    input:
        scores="results/stations/scores.csv",
        faults="results/stations/faults.csv",
        errors="results/stations/errors.csv",
    output:
        numbers="results/numbers/stations.csv",
    log:
        "logs/pin_stations.log",
    params:
        function="studies.stations.checks.list_pinned_numbers",


plan.add_recipes("stations")
