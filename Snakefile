# Reproduces Shao, Ho, Meierbachtol and Anderson (essoar.10507768), and compares array layouts.
#
#   snakemake --cores 8              the paper's figures, a verdict and results/reproduction.html
#   snakemake --cores 8 sensitivity  whether its trials are enough, and how much noise it bears
#   snakemake --cores 8 generality   the same checks on hundreds of random arrays
#   snakemake --cores 8 compare      the layouts listed in config.yaml
#   snakemake --cores 8 waveforms    the correlator on simulated signals, and a lightning map
#   snakemake --cores 8 calibration  simulated instruments whose survey is wrong, calibrated
#   snakemake --cores 8 stations     sources in three dimensions, from two stations
#   snakemake --report               one page with whatever has been run
#
# Add `--config save_baseline=FILE` to pin a study's numbers, and `baseline=FILE` to check them.

from pathlib import Path

ROOT = Path(str(workflow.current_basedir)).resolve()


include: "workflow/rules/common.smk"


# The default by coming first. As `default_target` it would take over any workflow that uses it.
rule all:
    input:
        default_targets,


include: "workflow/rules/job.smk"
include: "workflow/rules/paper.smk"
include: "workflow/rules/sensitivity.smk"
include: "workflow/rules/generality.smk"
include: "workflow/rules/layouts.smk"
include: "workflow/rules/waveforms.smk"
include: "workflow/rules/calibration.smk"
include: "workflow/rules/stations.smk"
include: "workflow/rules/finish.smk"


rule sensitivity:
    input:
        "results/sensitivity/passed",


rule generality:
    input:
        "results/generality/passed",


rule compare:
    input:
        "results/compared",


rule waveforms:
    input:
        "results/waveforms/passed",


rule calibration:
    input:
        "results/calibration/passed",


rule stations:
    input:
        "results/stations/passed",


if not as_module:

    report: "workflow/report/front.rst"
