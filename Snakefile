# Reproduces Shao, Ho, Meierbachtol and Anderson (essoar.10507768), and compares array layouts.
#
#   snakemake --cores 8            the paper's figures and a verdict
#   snakemake --cores 8 compare    the layouts listed in config.yaml
#   snakemake --report             one page with whatever has been run

from pathlib import Path

ROOT = Path(str(workflow.current_basedir)).resolve()


include: "workflow/rules/common.smk"
include: "workflow/rules/simulate.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/judge.smk"
include: "workflow/rules/layouts.smk"


report: "workflow/report/front.rst"


rule all:
    default_target: True
    input:
        default_targets,
