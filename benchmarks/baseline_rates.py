"""``make baseline-rates``: how often a correct reproduction with other draws is taken for drift."""

from pathlib import Path
from tempfile import TemporaryDirectory

from noncoplanar import read_array
from noncoplanar.io.results import Antenna, write_rows
from noncoplanar.studies.baselines import Baseline
from noncoplanar.studies.drift import compare
from noncoplanar.studies.paper import checks, claims, simulate
from noncoplanar.studies.settings import Settings

SEEDS = 1000
PARTNERS = 10  # of each run. With more, one unusual seed would account for most failures.
FILES = ("array", "baselines", "pairs", "grid", "residuals", "caveats", "batch", "tally")
FILES += ("simulation", "covariances", "agreement", "linearity", "claims", "numbers", "unused")


def prepare(f, settings):
    """Write the files whose pinned numbers no seed changes."""
    array = read_array(Path(__file__).parents[1] / settings.array)
    write_rows(f["array"], map(Antenna, array.names, *array.positions_m.T.tolist()))
    simulate.survey_baselines(f["array"], f["baselines"], f["pairs"], settings)
    simulate.invert_grid(f["array"], f["grid"], f["residuals"], settings)
    simulate.simulate_caveats(f["array"], f["caveats"], *[f["unused"]] * 3, settings)


def pinned(f, seed, trials):
    """The baseline of the default reproduction with this seed and number of trials."""
    settings = Settings(seed=seed)
    simulate.simulate_batch(f["array"], f["batch"], settings, 0, trials)
    simulate.merge_batches([f["batch"]], f["tally"], f["simulation"])
    simulate.tabulate_covariances(f["array"], f["tally"], f["covariances"], settings)
    run = f["array"], f["tally"], f["grid"]
    checks.check_agreement(*run, f["agreement"], f["linearity"], settings)
    claims.check_claims(*run, f["caveats"], f["claims"], settings)
    tables = ("covariances", "simulation", "agreement", "linearity", "pairs", "claims", "numbers")
    checks.list_pinned_numbers(*(f[name] for name in tables))
    inputs = {"settings": {"seed": seed}, "arrays": {}, "software": {}}
    return Baseline.of_run("reproduce", inputs, f["numbers"])


def report(title, baselines, runs):
    """Judge each run against the baselines of the next few seeds."""
    failed = []
    for seed, run in enumerate(runs):
        for other in range(seed + 1, seed + 1 + PARTNERS):
            worst = compare(baselines[other % SEEDS], run)[0]
            if not worst.passed:
                failed.append(f"  runs {seed} and {other}: {worst.number}, p = {worst.p_value:.1e}")
    print(f"{title}: {len(failed):,} of {len(runs) * PARTNERS:,} pairs fail", *failed, sep="\n")


def main():
    with TemporaryDirectory() as scratch:
        files = {name: Path(scratch, name) for name in FILES}
        prepare(files, Settings())
        long = [pinned(files, seed, 10_000) for seed in range(SEEDS)]
        short = [pinned(files, SEEDS + seed, 100) for seed in range(SEEDS // 2)]
    report("10,000 trials against 10,000", long, long)
    report("10,000 trials against 100", long, short)


if __name__ == "__main__":
    main()
