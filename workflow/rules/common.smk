import os
import sys

try:
    from noncoplanar.launch.plan import Plan, named_files
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Run `make`, or `pip install --editable .` in the checkout.")

flags = {word.split("=")[0] for word in sys.argv}
# As a module, the working directory's config.yaml belongs to the workflow that uses this one.
plan = Plan(
    config,
    ROOT,
    as_module=Path(str(workflow.basedir)).resolve() != ROOT,
    reporting=bool(flags & {"--report", "--reporter"}) and "--report-after-run" not in flags,
)
config["report_parts"] = plan.report_parts or ["compare" if "compare" in flags else "reproduce"]

CONDA = str(ROOT / "environment.yml")
CAPTIONS = ROOT / "workflow" / "report"

# Jobs use Snakemake's own Python. Its path stays out of the rules, where a change would rerun all.
os.environ.update(NONCOPLANAR_PYTHON=sys.executable)
RUN = '"$NONCOPLANAR_PYTHON" -P -m noncoplanar.jobs {params.job:q} {params.files:q}'
QUIETLY = f"{RUN} 2> {{log:q}}"
ALOUD = f"{RUN} 2>&1 | tee {{log:q}}"


wildcard_constraints:
    batch=r"\d+",
    layout=r"[\w-]+",
    study="reproduce|compare",


def default_targets(wildcards):
    """The reproduction; but a report covers whichever studies have been run."""
    if not plan.report_parts:
        return rules.gate_verdict.output
    # Not the gate itself: a failed run has a report too.
    paths = list(rules.gate_verdict.input) if "reproduce" in plan.report_parts else []
    if "compare" in plan.report_parts:
        for item in rules.compare.input:
            paths += item(wildcards) if callable(item) else [item]
    return paths


def figure(name, caption, category, label):
    """A figure's PNG, which goes in the report, and its PDF."""
    png = report(
        f"figures/{name}.png",
        caption=str(CAPTIONS / f"{caption}.rst"),
        category=category,
        labels=lambda wildcards: {"result": label(wildcards) if callable(label) else label},
    )
    return {"png": png, "pdf": f"figures/{name}.pdf"}


def table(name, category):
    """A table that goes in the report."""
    return report(
        f"results/{name}.csv",
        caption=str(CAPTIONS / f"{name}.rst"),
        category=category,
        labels={"result": f"Table: {name}.csv"},
    )
