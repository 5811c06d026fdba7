import json
from functools import cache


@cache
def prepare_jobs():
    """Choose the jobs' Python and start the job server, once."""
    SNAKEMAKE.prepare_jobs(Path(CONDA))


def recipe(pattern):
    """An input function: a job's recipe file, whose date does not count.

    It prepares the jobs too, since Snakemake knows only after reading the rules if any will run.
    """

    def path(wildcards):
        prepare_jobs()
        return ancient(pattern.format(**wildcards))

    return path


def recipe_alone(wildcards, input):
    """What noncoplanar.launch.job needs to know of a job, as JSON. Its recipe names its files."""
    return json.dumps([{"recipe": input.recipe}, {}])


def recipe_and_cores(wildcards, input, threads):
    """The same for a function that can use several cores."""
    return json.dumps([{"recipe": input.recipe, "cores": threads}, {}])


def station_directions(wildcards):
    """The directions of each station from which a flash is mapped."""
    return expand(f"{STATION}/directions.csv", flash=wildcards.flash, station=MAPS[wildcards.flash])


def memory_mb(wildcards, attempt):
    """A job's memory on a cluster. With --retries, each attempt has twice that of the last."""
    return 1000 * 2**attempt


def minutes(wildcards, attempt):
    """The time limit of a job that reads only tables, which doubles likewise."""
    return 10 * 2**attempt


def correlation_minutes(wildcards, attempt):
    """Ten minutes, and two seconds for each megabyte of the recording; doubling likewise."""
    return (5 + MEGABYTES[wildcards.flash][wildcards.station] // 60) * 2**attempt
