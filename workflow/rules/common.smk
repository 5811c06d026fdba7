import gc
import os
import sys
from math import ceil

if sys.platform == "win32":
    sys.exit("noncoplanar: error: the workflow needs Linux or macOS; on Windows, run it in WSL")
os.environ.pop("MPLBACKEND", None)  # a notebook's may not be installed here, and none is needed
gc.freeze()  # searching all of Snakemake's objects for garbage would slow the imports below

try:
    from noncoplanar.errors import InputError
    from noncoplanar.launch.plan import Plan, named_files
    from noncoplanar.launch.report import write_front_page
    from noncoplanar.launch.snakemake_internals import JOB_COMMAND
    from noncoplanar.launch.studies import STUDIES
    from noncoplanar.studies.calibration.tables import BATCH_INSTRUMENTS
except ModuleNotFoundError as missing:
    sys.exit(f"{missing}. Run `make`, or `pip install --editable .` in the checkout.")

# A workflow that uses this one as a module has its own report, of what it asks for.
as_module = Path(str(workflow.basedir)).resolve() != ROOT
flags = set() if as_module else {word.split("=")[0] for word in sys.argv}
reporting = bool(flags & {"--report", "--reporter"}) and "--report-after-run" not in flags
plan = Plan(workflow, ROOT, as_module, reporting)
if "--report-after-run" in flags:
    write_front_page(required=False)

    onsuccess:
        write_front_page()


if not as_module:

    onerror:
        plan.has_failed = True


CAPTIONS = ROOT / "workflow" / "report"
# For each study, a function that lists the tables and figures of its report.
EVIDENCE = {}

# Groups of settings that many rules depend on.
PAIR_LIMITS = ["min_crossing_deg", "max_tilt_deg"]
INSTRUMENT = ["sigma_baseline_ns", "sigma_antenna_ns", "speed_m_s", *PAIR_LIMITS]
SOURCE = ["alpha", "beta"]
BARE = "bare_figure_width_mm"


wildcard_constraints:
    batch=r"\d+",
    ratio=r"\d+",
    layout=r"[\w-]+",
    study="|".join(STUDIES),
    outcome="|".join(study.verdict for study in STUDIES.values()),


def default_targets(wildcards):
    """The reproduction's last files or, for a report, the files of every study that has run."""
    if not plan.reported:
        return ["results/passed", "results/reproduction.html"]
    return [path for study in plan.reported for path in EVIDENCE[study]() if Path(path).exists()]


def all_evidence(wildcards):
    """The tables, figures and verdict of the study that the wildcard names."""
    return [*EVIDENCE[wildcards.study](), str(STUDIES[wildcards.study].outcome(".html"))]


def study_of_outcome(wildcards):
    """The name of the study whose verdict or ranking the wildcard names."""
    return next(name for name, study in STUDIES.items() if study.verdict == wildcards.outcome)


def judged_tables(study):
    """The tables that decide whether a study passes: its checks, and any drift from a baseline."""
    return {
        "checks": [f"results/{name}" for name in STUDIES[study].checks],
        "drift": ["results/drift.csv"] if plan.baselines(study).judge else [],
    }


def summarised_files(wildcards):
    """Those tables, and the texts that say what they show."""
    study = study_of_outcome(wildcards)
    texts = [f"results/{wildcards.outcome}.txt"]
    if plan.baselines(study).judge:
        texts.append("results/drift.txt")
    return judged_tables(study) | {"texts": texts}


def drift_files(wildcards):
    """The table and the text of the reproduction's drift, if a baseline judges it."""
    return ["results/drift.csv", "results/drift.txt"] if plan.baselines("reproduce").judge else []


def gated_files(study):
    """An input function for a study's gate, which waits for everything else."""

    def files(wildcards):
        own = STUDIES[study]
        numbers = [f"results/{own.numbers}"] if plan.baselines(study).destination else []
        evidence = [str(own.record), str(own.outcome(".xml"))]
        if own.article:
            evidence.append(f"results/{own.article}")
        return judged_tables(study) | {"numbers": numbers, "evidence": evidence}

    return files


def array_name(study):
    """A param function: the name of a job's array, for labels."""
    return lambda wildcards: plan.array(study, wildcards).name


def array_path(study):
    """A param function: the user's file of a job's array."""
    return lambda wildcards: str(plan.array(study, wildcards).path)


def array_sha256(study):
    """A param function: the hash of that file when the run began."""
    return lambda wildcards: plan.array(study, wildcards).digest


def layout_names(wildcards):
    """The names of the comparison's layouts."""
    return [layout.name for layout in plan.arrays("compare").values()]


def comparison_evidence():
    """The comparison's tables and figures: the decision's, any sweep's, and any sky maps."""
    settings = plan.settings_of("compare")
    tables, figures = ["decision.csv", "decision-section.html"], ["decision", "plans"]
    if settings.sweep:
        tables.append("sweep.csv")
        figures.append("sweep")
    if settings.sky_maps:
        tables += ["ranking.csv", "ranking.html"]
        figures += [*STUDIES["compare"].figures, *(f"layouts/{n}" for n in plan.arrays("compare"))]
    return [
        *expand("results/{name}", name=tables),
        *expand("figures/{name}.{kind}", name=figures, kind=["png", "pdf"]),
    ]


def only_with(setting, pattern):
    """An input function: the comparison's files of this pattern, or none if ``setting`` is off."""

    def files(wildcards):
        layouts = plan.arrays("compare") if getattr(plan.settings_of("compare"), setting) else []
        return list(dict.fromkeys(pattern.format(layout=layout) for layout in layouts))

    return files


def stated_accuracy(wildcards):
    """The σ of each position, and of each cable, that the file of a job's layout states."""
    array = plan.array("compare", wildcards).array
    return [array.sigma_position_m.tolist(), array.sigma_cable_ns.tolist()]


def stored_sources(wildcards):
    """The file with a table's sources in the frame of a job's layout, or "" with no table."""
    return plan.stored_sources(plan.array("compare", wildcards))


def all_stored_sources(wildcards):
    """That file for each layout."""
    return [plan.stored_sources(layout) for layout in plan.arrays("compare").values()]


def sweep_text(wildcards):
    """The sweep as it was typed."""
    if not plan.settings.sweep:
        raise InputError("results/sweep.csv needs a sweep: --config sweep=scale=0.5,1,2")
    return plan.settings.sweep


def batch_number(wildcards):
    """The index of a job's batch, from 0."""
    return int(wildcards.batch)


def batch_trials(wildcards):
    """The count of trials in one of the reproduction's batches. The last may be smaller."""
    size, trials = plan.settings.trials_per_job, plan.settings.trials
    return min(size, trials - int(wildcards.batch) * size)


def each_layout(pattern):
    """An input function that fills in ``{layout}``."""
    return lambda wildcards: expand(pattern, layout=plan.arrays("compare"))


def trial_batches(wildcards):
    """The totals of each batch of the reproduction's trials."""
    settings = plan.settings_of("reproduce")
    batches = range(ceil(settings.trials / settings.trials_per_job))
    return expand("results/batches/{batch}.npz", batch=batches)


def instrument_batches(folder):
    """An input function: the scores in this folder of each batch of calibrated instruments."""

    def files(wildcards):
        count = plan.settings_of("calibration").calibration_instruments
        batches = range(ceil(count / BATCH_INSTRUMENTS))
        return expand("results/calibration/{folder}/{batch}.csv", folder=folder, batch=batches)

    return files


def layout_label(wildcards):
    """A layout's label in the report, with no brackets that a template or script would read."""
    label = f"Maps: {plan.arrays('compare')[wildcards.layout].name}"
    return label.translate(str.maketrans("<>{}", "‹›❴❵"))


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
