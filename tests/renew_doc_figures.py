"""``make doc-figures``: renews the figures in the docs, from a passing run of each study."""

import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from noncoplanar.launch.studies import (
    CALIBRATION,
    GENERALITY,
    REPRODUCE,
    SENSITIVITY,
    STATIONS,
    WAVEFORMS,
)
from tests.support import ROOT, python, snakemake

STUDIES = (REPRODUCE, SENSITIVITY, GENERALITY, WAVEFORMS, CALIBRATION, STATIONS)
SLOPE = ROOT / "examples" / "slope"
DESIGN = (
    "design examples/farm.csv --antennas 5 --configfile examples/slope/storms.yaml --minimise p95 "
    "--fit-curvature --mast-heights-m 0 10 --max-masts 1 --hut 0 0 --max-cable-m 100"
)


def main():
    with TemporaryDirectory() as scratch:
        if (outcome := snakemake(scratch, *(study.target for study in STUDIES))).status:
            sys.exit(f"{outcome.err}{outcome.out}The run failed, so nothing was renewed.")
        for name in {name for study in STUDIES for name in study.figures} - {"beyond_paper"}:
            shutil.copy(Path(scratch, "figures", f"{name}.png"), ROOT / "docs" / "figures")
        layouts, storms = sorted(SLOPE.glob("*.csv")), ("--configfile", SLOPE / "storms.yaml")
        words = ("compare", *layouts, *storms, "--no-sky-maps", "--out", scratch)
        if (outcome := python("-m", "noncoplanar", *words)).status:
            sys.exit(outcome.err)
        shutil.copy(Path(scratch, "figures", "decision.png"), ROOT / "docs" / "figures")
    plot = ("--plot", "docs/figures/site.png")
    if (outcome := python("-m", "noncoplanar", *DESIGN.split(), *plot, cwd=ROOT)).status:
        sys.exit(outcome.err)


if __name__ == "__main__":
    main()
