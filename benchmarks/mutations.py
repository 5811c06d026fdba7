"""``make mutations``: put one mistake at a time into the code, and see how the reproduction ends.

Slips are found from the syntax trees of ``model``, ``estimators`` and ``simulation``. A clean run
first shows which expressions are evaluated, and what they hold. Every statement that ran then gets
a 1% slip in each of its outermost numbers. One with no such number gets an integer off by one or a
truth value reversed, unless it helps to check the input, since that must refuse something. A sample
of inner expressions get smaller slips, and ``BUGS`` lists mistakes that were written out.

Each mutant runs the real steps in a forked process. If it is not caught, it runs at every other
setting that reaches it. Words on the command line select the mutants whose labels hold them.
"""

import ast
import builtins
import csv
import logging
import os
import pickle
import resource
import sys
import traceback
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from importlib import import_module
from importlib.machinery import SourceFileLoader
from importlib.util import find_spec
from multiprocessing import get_context
from pathlib import Path
from tempfile import TemporaryDirectory
from types import CodeType
from typing import Any

import numpy as np

PACKAGE = Path(find_spec("noncoplanar").origin).parent
CORE = ("simulation", "model", "estimators")
SLIP = 1.01
SMALL_SLIPS = (1.003, 0.997, 1.001)
SMALL_SLIP_COUNT = 120
NO_MOVE = 1e-9  # a smaller relative change is rounding
MAX_CPU_S, MAX_BYTES = 20, 4 * 2**30

# Antennas' positions, and settings. Correct code passes all but the last, where many trials have no
# solution or fall on the horizon. There a mutant counts as caught only if the fault is called ours.
CASES = {
    "uneven noise in two batches": (
        [(1, -2, 0.5), (4, 61, 3), (55, -30, -1.5), (-45, -35, -1)],
        {
            "sigma_baseline_ns": (0.2, 0.3, 0.25, 0.5, 0.4, 0.35),
            "sigma_antenna_ns": (0.1, 0.2, 0.0, 0.15),
            "speed_m_s": 2e8,
            "alpha": -0.3,
            "beta": 0.5,
            "confidence": 0.8,
            "seed": 7,
            "trials": 4400,
            "trials_per_job": 4200,
        },
    ),
    "sound on a slope, near the zenith": (
        [(0, 0, 0), (3, 0.4, 1.2), (0.5, 2.5, -0.4)],
        {
            "sigma_baseline_ns": (0.0,),
            "sigma_antenna_ns": (8000.0,),
            "speed_m_s": 343.0,
            "alpha": 0.001,
            "beta": -0.002,
            "confidence": 0.6827,
            "seed": 2,
            "trials": 300,
        },
    ),
    "a square with pairs left out": (
        [(0, 0, 0), (80, 0, 1), (80, 80, -0.5), (0, 80, 0.8)],
        {
            "sigma_baseline_ns": (0.1, 0.0, 0.1, 0.2, 0.1, 0.3),
            "sigma_antenna_ns": (0.2,),
            "min_crossing_deg": 50.0,
            "max_tilt_deg": 20.0,
            "alpha": 0.6,
            "beta": -0.55,
            "confidence": 0.95,
            "seed": 3,
            "trials": 300,
        },
    ),
    "near the horizon": (
        [(0, 0, 0), (70, 10, 9), (-10, 60, -6)],
        {"sigma_baseline_ns": (1.0,), "alpha": -0.7, "beta": 0.7139, "seed": 4, "trials": 300},
    ),
}

FIGURES, STEPS = "studies/paper/figures.py", "studies/paper/simulate.py"
OTHER_FIGURES, TOTALS = "studies/paper/other_figures.py", "simulation/montecarlo.py"
# What each bug is, and then its file, the right text and the wrong one.
BUGS = {
    "dots with swapped axes": (FIGURES, "x, y = errors + self", "x, y = errors[::-1] + self"),
    "ellipses with swapped axes": (
        FIGURES,
        "x, y = ellipse(covariance",
        "y, x = ellipse(covariance",
    ),
    "swapped axis labels": (FIGURES, '("α (east)", "β (north)")', '("β (north)", "α (east)")'),
    "ellipses always at 90%": (FIGURES, "(covariance, self.confidence)", "(covariance, 0.9)"),
    "the wrong average drawn": (FIGURES, "results.errors(mean,", 'results.errors("average-all",'),
    "dots of the wrong space": (FIGURES, "SPACES.index(space)]", "0]"),
    "the trials' ellipse drawn as analytic": (FIGURES, 'str = "analytic"', 'str = "empirical"'),
    "the array drawn with east up": (OTHER_FIGURES, "plot(east, north,", "plot(north, east,"),
    "the map upside down": (OTHER_FIGURES, 'origin="lower"', 'origin="upper"'),
    "the map transposed": (OTHER_FIGURES, "imshow(pixels,", "imshow(pixels.swapaxes(0, 1),"),
    "one stream for all batches": (STEPS, "Stream.BATCH, batch)", "Stream.BATCH, 0)"),
    "the seed ignored": (STEPS, "settings.seed, Stream.BATCH", "1, Stream.BATCH"),
    "the last batch dropped": (STEPS, "for batch in batches))", "for batch in batches[:1]))"),
    "variances in the wrong columns": (
        STEPS,
        "cov[i, 0, 0], cov[i, 1, 1]",
        "cov[i, 1, 1], cov[i, 0, 0]",
    ),
    "the speed ignored": ("studies/common.py", "speed_m_s=settings.speed_m_s,", ""),
    "east and north swapped": (
        "io/results.py",
        "(row.east_m, row.north_m,",
        "(row.north_m, row.east_m,",
    ),
    "positions rounded to a metre": (
        "model/array.py",
        "np.array(positions_m, dtype=float)",
        "np.round(positions_m)",
    ),
    "antenna noise left out of Eq. 15": (
        "model/instrument.py",
        "return root @ root",
        "root = jacobian * self.sigma_baseline_ns\n        return root @ root",
    ),
    "a term dropped from a covariance": (
        "model/covariance.py",
        "a * first + b * second,",
        "a * first,",
    ),
    "a sign in Eq. 13": ("model/covariance.py", "(-sin_phi, cos_phi),", "(sin_phi, cos_phi),"),
    "1 / cos θ not squared in Eq. 13": ("model/covariance.py", "(sec_theta**2,", "(sec_theta,"),
    "a covariance of NaN": ("model/covariance.py", "cos_theta > ROUNDING", "cos_theta < ROUNDING"),
    "a negative covariance": ("model/instrument.py", "return root @ root", "return -root @ root"),
    "a covariance of zero": ("model/instrument.py", "return root @ root", "return 0 * root @ root"),
    "the shortest baselines": ("estimators/pair.py", "argsort(-lengths", "argsort(lengths"),
    "σ for a variance in the weights": (
        "estimators/whitening.py",
        "sigma_baseline_ns**2",
        "sigma_baseline_ns",
    ),
    "n for n − 1": (TOTALS, "(self._count() - 1)", "self._count()"),
    "unsolved trials not counted as misses": (
        TOTALS,
        "inside / self.trials",
        "inside / self.solved[:, None]",
    ),
    "each block overwrites the sums": (TOTALS, "self.sums[index] +=", "self.sums[index] ="),
}

OUR_FAULT = "fault of noncoplanar"
FAILED = "FAIL, with a named check, and called our fault"
SCATTER = "FAIL, with a named check of the scatter alone"
CRASHED = "a job stopped, which the workflow calls our fault"
HUNG = "never ended"
BLAMED = "blamed on the input, or stopped before any job"
UNMOVED = "passed, and moved no covariance, limit, η or claim"
OTHER = "passed, and moved only a limit, an η, a coverage or a claim"
MOVED = "passed, though a covariance moved"
PASSED = (UNMOVED, OTHER, MOVED)


@dataclass(frozen=True)
class Site:
    """An expression of the core. ``parents`` are the keys of the expressions round it."""

    key: tuple[str, int]
    statement: tuple[str, int]
    parents: tuple[tuple[str, int], ...]
    text: str


@dataclass(frozen=True)
class Mutant:
    """One mistake: a change to the value at the site ``key``, or else an ``edit`` of a file."""

    group: str
    label: str
    cases: list[str]
    key: tuple[str, int] | None = None
    change: Callable[[Any], Any] | None = None
    edit: tuple[str, str, str] | None = None
    phases: frozenset[str] = frozenset({"import", "draw"})


@dataclass(frozen=True)
class Outcome:
    """How a run ended. One that passed has its numbers, and then its largest ``move``."""

    kind: str
    words: str = ""
    covariances: Any = None
    others: Any = None
    move: float = 0.0


@dataclass
class Probe:
    """Notes which statements run, the kinds of value at each site, and in which phases of a run."""

    phase: str = "import"
    kinds: dict[Any, set[str]] = field(default_factory=lambda: defaultdict(set))
    phases: dict[Any, set[str]] = field(default_factory=lambda: defaultdict(set))

    def __call__(self, key: tuple[str, int], value: Any) -> Any:
        self.phases[key].add(self.phase)
        if "number" not in self.kinds[key]:
            self.kinds[key].add(kind_of(value))
        return value


def main() -> None:
    """Print each mutant that needs a look, and then the table in docs/agreement.md."""
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    load_package(wrapped=None, hook=lambda key, value: value)
    run("near the horizon", draw=True)  # so that each fork finds Matplotlib and its fonts loaded
    probes = {case: in_fork(partial(probed_run, case)) for case in CASES}
    mutants = [*(Mutant("bugs", k, list(CASES), edit=v) for k, v in BUGS.items()), *slips(probes)]
    mutants = [m for m in mutants if not sys.argv[1:] or any(w in m.label for w in sys.argv[1:])]
    assert all(m.edit[1] in (PACKAGE / m.edit[0]).read_text("utf-8") for m in mutants if m.edit)
    wrapped = frozenset(mutant.key for mutant in mutants)
    load_package(wrapped, hook=lambda key, value: value)
    clean = {case: run(case, draw=False) for case in CASES}
    assert all(outcome.kind == UNMOVED for outcome in clean.values()), clean

    counts: dict[str, Counter[str]] = defaultdict(Counter)
    moves = []
    with get_context("fork").Pool() as pool:
        trials = pool.imap(partial(try_mutant, wrapped, clean), enumerate(mutants))
        for mutant, ends in zip(mutants, trials, strict=True):
            for case, end in ends.items():
                if end.kind not in (FAILED, UNMOVED) or mutant.edit:
                    print(f"{mutant.label} [{case}]: {end.kind}; {end.words}", flush=True)
            moves += [end.move for end in ends.values()]
            # A move that passed at any setting counts against the checks, whatever the others did.
            kinds = [end.kind for end in ends.values()]
            counts[mutant.group][MOVED if MOVED in kinds else max(kinds, key=_rank)] += 1
    print_table(counts)
    print(f"{len(moves):,} runs. The largest move of a covariance that passed: {max(moves):.1e}.")


def try_mutant(
    wrapped: frozenset[Any], clean: dict[str, Outcome], numbered: tuple[int, Mutant]
) -> dict[str, Outcome]:
    """Run a mutant's cases until it is caught. Its number decides which case comes first."""
    number, mutant = numbered
    ends: dict[str, Outcome] = {}
    for case in np.roll(mutant.cases, -number).tolist():
        draw = "draw" in mutant.phases and (not ends or mutant.edit is not None)
        outcome = in_fork(partial(mutated_run, mutant, wrapped, case, draw))
        ends[case] = compared(outcome, clean[case])
        if ends[case].kind not in PASSED:
            break
    return ends


def _rank(kind: str) -> int:
    return PASSED.index(kind) if kind in PASSED else len(PASSED)


def print_table(counts: dict[str, Counter[str]]) -> None:
    """Print how many mutants of each group ended in each way."""
    print("| outcome |", " | ".join(counts), "|")
    print("| --- " * (len(counts) + 1) + "|")
    for kind in (FAILED, SCATTER, CRASHED, HUNG, BLAMED, *PASSED):
        print(f"| {kind} |", " | ".join(str(own[kind]) for own in counts.values()), "|")
    print("| in all |", " | ".join(str(own.total()) for own in counts.values()), "|")


def slips(probes: dict[str, Probe]) -> Iterator[Mutant]:
    """Yield the mutants of every statement that ran in any case, and a sample of small slips."""

    def cases(site: Site, kind: str) -> list[str]:
        return [case for case, probe in probes.items() if kind in probe.kinds.get(site.key, ())]

    def phases(site: Site) -> frozenset[str]:
        return frozenset().union(*(probe.phases.get(site.key, ()) for probe in probes.values()))

    def mutant(group: str, site: Site, kind: str, how: str, change: Callable[[Any], Any]) -> Mutant:
        label = f"{site.statement[0]}:{site.statement[1]}: {site.text[:60]} {how}"
        return Mutant(group, label, cases(site, kind), site.key, change, phases=phases(site))

    def outermost(sites: list[Site], kind: str) -> list[Site]:
        keys = {site.key for site in sites if cases(site, kind)}
        return [site for site in sites if site.key in keys and keys.isdisjoint(site.parents)]

    statements = defaultdict(list)
    for path in (path for folder in CORE for path in sorted((PACKAGE / folder).glob("*.py"))):
        for site in instrumented(path, frozenset())[1]:
            if phases(site):
                statements[site.statement].append(site)
    covered: Counter[str] = Counter()
    for sites in statements.values():
        in_jobs = [site for site in sites if "input" not in phases(site)]
        if numbers := outermost(sites, "number"):
            covered["a slip"] += 1
            for site in numbers:
                yield mutant("1% slips", site, "number", f"× {SLIP}", partial(scaled, SLIP))
        elif whole := outermost(in_jobs, "whole"):
            covered["a wrong integer or truth value"] += 1
            yield mutant("integers and truth values", whole[0], "whole", "changed", shifted)
        elif outermost(sites, "whole"):
            covered["none, as they check the input"] += 1
        else:
            covered["none, as they hold no number"] += 1
    print(f"{len(statements)} statements ran. Their mutants: {dict(covered)}.", flush=True)

    inner = [site for own in statements.values() for site in own if cases(site, "number")]
    inner = [site for site in inner if site.parents]
    for number, index in enumerate(
        np.random.default_rng(0).permutation(len(inner))[:SMALL_SLIP_COUNT]
    ):
        factor = SMALL_SLIPS[number % len(SMALL_SLIPS)]
        yield mutant(
            "smaller slips", inner[index], "number", f"× {factor}", partial(scaled, factor)
        )


def kind_of(value: Any) -> str:
    """Say "number" if a slip would change the value, or else "whole" for an integer or truth."""
    if not isinstance(value, int | float | np.generic | np.ndarray):
        return "other"
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or not array.size:
        return "other"
    if array.dtype.kind == "f":
        return "number" if (np.isfinite(array) & (array != 0)).any() else "other"
    return "number" if array.dtype.kind != "b" and (scaled(SLIP, array) != array).any() else "whole"


def scaled(factor: float, value: Any) -> Any:
    """The value times ``factor``, and rounded again if it is an integer."""
    if not isinstance(value, int | float | np.number | np.ndarray):
        return value
    if np.asarray(value).dtype.kind == "f":
        return value * factor
    if isinstance(value, np.ndarray):
        return np.rint(value * factor).astype(value.dtype)
    return round(value * factor)


def shifted(value: Any) -> Any:
    """An integer plus one, or the opposite of a truth value."""
    if kind_of(value) == "other":
        return value
    return np.logical_not(value) if np.asarray(value).dtype.kind == "b" else value + 1


class Wrapper(ast.NodeTransformer):
    """Lists a module's expressions, and passes the ``wrapped`` ones, or all, through a hook."""

    VALUES = (ast.BinOp, ast.UnaryOp, ast.BoolOp, ast.Compare, ast.IfExp, ast.Constant)
    LOOKUPS = (ast.Call, ast.Name, ast.Attribute, ast.Subscript)
    SKIPPED = ("annotation", "returns", "decorator_list", "bases", "targets", "target", "exc")

    def __init__(self, module: str, wrapped: frozenset[Any] | None) -> None:
        self.module, self.wrapped = module, wrapped
        self.sites: list[Site] = []
        self.line, self.parents = 0, ()

    def visit(self, node: ast.AST) -> ast.AST:
        is_output = isinstance(node, ast.keyword) and node.arg == "out"
        if is_output or isinstance(node, ast.JoinedStr):
            return node
        if isinstance(node, ast.stmt):
            self.line = node.lineno
        if isinstance(node, ast.Expr):  # its value is dropped, so only what is inside can matter
            self._visit_parts(node.value)
            return node
        is_stored = not isinstance(getattr(node, "ctx", ast.Load()), ast.Load)
        if is_stored or not isinstance(node, (*self.VALUES, *self.LOOKUPS)):
            self._visit_parts(node)
            return node
        key, outer = (self.module, len(self.sites)), self.parents
        self.sites.append(Site(key, (self.module, self.line), outer, ast.unparse(node)))
        self.parents = (*outer, key)
        self._visit_parts(node)
        self.parents = outer
        if self.wrapped is not None and key not in self.wrapped:
            return node
        call = ast.Call(ast.Name("mutation_hook", ast.Load()), [ast.Constant(key), node], [])
        return ast.copy_location(call, node)

    def _visit_parts(self, node: ast.AST) -> None:
        for name, part in ast.iter_fields(node):
            if name in self.SKIPPED:
                continue
            if isinstance(part, list):
                part[:] = [self.visit(item) if isinstance(item, ast.AST) else item for item in part]
            elif isinstance(part, ast.AST):
                setattr(node, name, self.visit(part))


@cache
def instrumented(path: Path, wrapped: frozenset[Any] | None) -> tuple[CodeType, list[Site]]:
    """A core module's code with these sites hooked, and the list of all its sites."""
    wrapper = Wrapper(path.relative_to(PACKAGE).as_posix(), wrapped)
    tree = ast.fix_missing_locations(wrapper.visit(ast.parse(path.read_text("utf-8"))))
    return compile(tree, str(path), "exec"), wrapper.sites


READ_CODE = SourceFileLoader.get_code


def load_package(
    wrapped: frozenset[Any] | None,
    hook: Callable[[Any, Any], Any],
    edit: tuple[str, str, str] | None = None,
) -> None:
    """Import the package afresh, with the core instrumented and one file perhaps edited."""

    def get_code(loader: SourceFileLoader, name: str) -> CodeType | None:
        path = Path(loader.path)
        if edit and path == PACKAGE / edit[0]:
            _, right, wrong = edit
            return compile(path.read_text("utf-8").replace(right, wrong, 1), path, "exec")
        if path.parent in [PACKAGE / folder for folder in CORE]:
            return instrumented(path, wrapped)[0]
        return READ_CODE(loader, name)

    SourceFileLoader.get_code = get_code
    builtins.mutation_hook = hook
    for name in [name for name in sys.modules if name.startswith(("noncoplanar", "benchmarks."))]:
        del sys.modules[name]
    import_module("benchmarks.reproduction")


def in_fork(function: Callable[[], Any]) -> Any:
    """What the function returns in a process of its own, with limits on its time and memory."""
    with TemporaryDirectory() as folder:
        result = Path(folder, "result")
        if not (child := os.fork()):
            try:
                resource.setrlimit(resource.RLIMIT_CPU, (MAX_CPU_S, MAX_CPU_S))
                with suppress(ValueError):  # macOS has no such limit
                    resource.setrlimit(resource.RLIMIT_AS, (MAX_BYTES, MAX_BYTES))
                result.write_bytes(pickle.dumps(function()))
            except BaseException:
                traceback.print_exc()
            finally:
                os._exit(0)
        os.waitpid(child, 0)
        return pickle.loads(result.read_bytes()) if result.exists() else Outcome(HUNG)


def probed_run(case: str) -> Probe:
    """Run correct code with every site watched."""
    probe = Probe()
    load_package(None, probe)
    run(case, draw=True, announce=partial(setattr, probe, "phase"))
    return Probe("", dict(probe.kinds), dict(probe.phases))


def mutated_run(mutant: Mutant, wrapped: frozenset[Any], case: str, draw: bool) -> Outcome:
    """Run one case with the mutant's mistake in place."""

    def hook(key: tuple[str, int], value: Any) -> Any:
        return mutant.change(value) if key == mutant.key else value

    builtins.mutation_hook = hook
    if "import" in mutant.phases:
        load_package(wrapped, hook, mutant.edit)
    return run(case, draw)


def run(case: str, draw: bool, announce: Callable[[str], None] = lambda phase: None) -> Outcome:
    """Run the reproduction. With ``draw``, a run that the tables let pass makes its figures too."""
    steps = import_module("benchmarks.reproduction")
    positions, settings = CASES[case]
    with TemporaryDirectory() as name:
        folder = Path(name)
        array = steps.write_positions(folder / "site.csv", positions)
        study = steps.Reproduction(array, steps.RunSettings(**settings), folder)
        try:
            announce("input")
            study.check_input()
        except Exception as error:
            return Outcome(BLAMED, repr(error))
        try:
            announce("compute")
            study.compute()
            verdict = study.judge()
            if draw and OUR_FAULT not in verdict:
                announce("draw")
                study.draw()
                announce("compute")
                verdict = study.judge()
        except Exception as error:
            return _stopped(error)
        words = " ".join(verdict.splitlines()[1:2]).strip()
        if OUR_FAULT in verdict:
            return Outcome(FAILED, words)
        if verdict.startswith("FAIL") and case != "near the horizon":
            return Outcome(BLAMED if "raise the source" in verdict else SCATTER, words)
        covariances = [
            _numbers(folder / f"{table}.csv", "var_x var_y cov_xy")
            for table in ("covariances", "caveats", "sloping")
        ]
        tables = {
            "agreement": "low high",
            "linearity": "eta",
            "caveats": "coverage expected_coverage",
            "claims": "value",
        }
        others = [
            _numbers(folder / f"{table}.csv", names).ravel() for table, names in tables.items()
        ]
        return Outcome(UNMOVED, "", np.vstack(covariances), np.concatenate(others))


def _stopped(error: BaseException) -> Outcome:
    """How the workflow words a job's error: as ours, unless it is an InputError from outside."""
    first = error
    while first.__context__:
        first = first.__context__
    place = traceback.extract_tb(first.__traceback__)[-1]
    is_ours = type(error).__name__ != "InputError" or Path(place.filename).parent.name in CORE
    return Outcome(CRASHED if is_ours else BLAMED, f"{error!r:.90} in {place.name}")


def _numbers(path: Path, columns: str) -> Any:
    with path.open(encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream))
    return np.array([[float(row[name] or "nan") for name in columns.split()] for row in rows])


def compared(outcome: Outcome, clean: Outcome) -> Outcome:
    """A mutant's outcome, judged by how far its numbers are from the clean run's if it passed.

    A move is the largest relative change of a variance along any line, analytic or empirical.
    """
    if outcome.kind != UNMOVED:
        return outcome
    if outcome.covariances.shape != clean.covariances.shape:
        return Outcome(MOVED, move=np.inf)
    found, right = (own.covariances[:, [[0, 2], [2, 1]]] for own in (outcome, clean))
    move = float(np.abs(np.linalg.eigvals(np.linalg.solve(right, found - right))).max())
    if move > NO_MOVE:
        return Outcome(MOVED, f"{move:.1e}", move=move)
    is_same = outcome.others.shape == clean.others.shape and np.allclose(
        outcome.others, clean.others, rtol=1e-6, atol=NO_MOVE, equal_nan=True
    )
    return Outcome(UNMOVED if is_same else OTHER, move=move)


if __name__ == "__main__":
    main()
