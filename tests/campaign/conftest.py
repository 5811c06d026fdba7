"""A stand-in for Snakemake, which runs a campaign's jobs in the test's own process."""

import json
from contextlib import chdir, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest

from noncoplanar.launch.job import run_job
from noncoplanar.launch.versions import installed_versions

TABLES = {"correlate": "delays.csv", "locate": "directions.csv", "triangulate": "sources.csv"}


@dataclass
class Scheduler:
    """Does what the campaign's rules make Snakemake do, and destroys as much.

    It deletes a job's outputs and log before the job, and its outputs again if the job fails.
    ``killed_at`` ends the whole run at that job, and ``failing`` makes every job fail.
    """

    killed_at: int | None = None
    failing: bool = False
    started: int = 0

    def __call__(self, command, environment, log, lock):
        log.parent.mkdir(exist_ok=True)
        log.write_text("")
        with chdir(command[command.index("--directory") + 1]):
            config = json.loads(Path(".campaign/overrides.json").read_text())
            self.forced, done = "--forceall" in command, {}
            for flash, stations in config["megabytes"].items():
                for station in stations:
                    folder = Path("flashes", flash, station)
                    done[folder] = self.run(folder, "correlate") and self.run(folder, "locate")
            for flash, stations in config["maps"].items():
                folder = Path("flashes", flash)
                if all(done[folder / station] for station in stations):
                    done[folder] = self.run(folder, "triangulate")
        return not all(done.values())

    def run(self, folder, command):
        """Run a job if an output is missing, and return whether it has them all afterwards."""
        state, log = Path(".campaign") / folder, folder / f"{command}.log"
        outputs = [folder / TABLES[command], state / f"{command}.receipt.json"]
        if not self.forced and all(map(Path.exists, outputs)):
            return True
        for path in (*outputs, log):
            path.unlink(missing_ok=True)
        folder.mkdir(parents=True, exist_ok=True)
        log.write_text(f"{command} ran in {folder}")
        self.started += 1
        if self.started == self.killed_at:
            raise SystemExit(137)
        with suppress(SystemExit):
            if not self.failing:
                run_job(json.dumps([{"recipe": str(state / f"{command}.recipe.json")}, {}]))
                return True
        for path in outputs:
            path.unlink(missing_ok=True)
        return False


@pytest.fixture
def scheduler(monkeypatch):
    """Puts a ``Scheduler`` in Snakemake's place, which saves seconds in each run."""
    monkeypatch.setattr("noncoplanar.campaign.pipeline.run_with_progress", found := Scheduler())
    monkeypatch.setattr("noncoplanar.launch.job.installed_versions", cache(installed_versions))
    return found
