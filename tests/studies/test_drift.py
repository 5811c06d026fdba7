"""Judging numbers against a baseline: to rounding for the same draws, and statistically if not."""

import json
from dataclasses import replace
from math import inf, nan

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from noncoplanar import AntennaArray, InputError
from noncoplanar.studies.baselines import Baseline, pinned_antennas
from noncoplanar.studies.common import PinnedNumber
from noncoplanar.studies.drift import compare


def run(*numbers, seed=1, stream="a"):
    return Baseline("reproduce", {"seed": seed}, {}, {}, stream, list(numbers))


def simulated(rng, trials, scale=1.0):
    """Thirty independent numbers, ten of each kind that is judged statistically."""
    numbers = []
    for index, x in enumerate(rng.normal(0, scale, (10, 3, trials))):
        error = x[0].std(ddof=1) / np.sqrt(trials)
        numbers += [
            PinnedNumber.mean(f"mean {index}", x[0].mean(), error, trials),
            PinnedNumber.variance(f"variance {index}", x[1].var(ddof=1), trials),
            PinnedNumber.fraction(f"fraction {index}", np.mean(np.abs(x[2]) < 1.645), trials),
        ]
    return numbers


@pytest.mark.parametrize(
    ("old", "new", "passed"),
    [
        (2.0, 2.0 + 1e-9, True),
        (2.0, 2.0 + 1e-5, False),
        (nan, nan, True),
        (inf, inf, True),
        (inf, 3.0, False),
        (3.0, inf, False),
        (3.0, nan, False),
        (nan, 3.0, False),
    ],
)
@pytest.mark.parametrize("seed", [1, 2])
def test_an_analytic_number_must_match_to_rounding_at_any_seed(tmp_path, old, new, passed, seed):
    run(PinnedNumber.analytic("x", old)).save(tmp_path / "b.json")
    pinned = Baseline.read(tmp_path / "b.json")
    (row,) = compare(pinned, run(PinnedNumber.analytic("x", new), seed=seed))
    assert (row.passed, row.judged) == (passed, "to rounding")


@pytest.mark.parametrize(
    ("draws", "judged"),
    [
        ({}, {"v": ("to rounding", False), "s": ("to rounding", False)}),
        ({"seed": 2}, {"v": ("statistically", True), "s": ("not compared", True)}),
        ({"stream": "b"}, {"v": ("statistically", True), "s": ("not compared", True)}),
    ],
)
def test_the_draws_decide_how_a_simulated_number_is_judged(draws, judged):
    def numbers(value):
        return PinnedNumber.variance("v", value, 10_000), PinnedNumber.seeded("s", value)

    rows = compare(run(*numbers(1.0)), run(*numbers(1.001), **draws))
    assert {row.number: (row.judged, row.passed) for row in rows} == judged


def test_a_number_that_is_gone_has_drifted_but_a_new_one_has_not():
    x, y = PinnedNumber.seeded("x", 1), PinnedNumber.seeded("y", 1)
    assert [row.passed for row in compare(run(x), run(x, y))] == [True]
    assert [row.number for row in compare(run(x, y), run(x, seed=2)) if not row.passed] == ["y"]


def test_the_error_bars_themselves_are_listed_before_a_simulated_number_near_zero():
    def numbers(factor, bias):
        return PinnedNumber.seeded("bias", bias), PinnedNumber.analytic("variance", factor)

    rows = compare(run(*numbers(1, 1e-9)), run(*numbers(1.01, 1e-6)))
    assert [(row.number, row.passed) for row in rows] == [("variance", False), ("bias", False)]


def test_the_probabilities_are_those_of_the_textbook_tests():
    rng = np.random.default_rng(0)
    a, b = rng.normal(0, 1, 12), rng.normal(0.8, 2, 40)

    def numbers(x, hits):
        return run(
            PinnedNumber.mean("mean", x.mean(), stats.sem(x), len(x)),
            PinnedNumber.variance("variance", x.var(ddof=1), len(x)),
            PinnedNumber.fraction("fraction", hits / (100 * len(x)), 100 * len(x)),
            seed=len(x),
        )

    found = {row.number: row.p_value for row in compare(numbers(a, 1080), numbers(b, 3500))}
    assert found["mean"] == pytest.approx(stats.ttest_ind(a, b, equal_var=False).pvalue)
    ratio = b.var(ddof=1) / a.var(ddof=1)
    assert found["variance"] == pytest.approx(2 * stats.f.sf(ratio, 39, 11))
    misses = stats.binomtest(500, 620, 40 / 52, alternative="greater").pvalue
    assert found["fraction"] == pytest.approx(2 * misses)
    assert found["fraction"] > stats.fisher_exact([[1080, 120], [3500, 500]]).pvalue


def test_correct_runs_of_unequal_size_give_no_more_small_probabilities_than_chance():
    rng = np.random.default_rng(0)
    pairs = ((run(*simulated(rng, 100)), run(*simulated(rng, 2000), seed=2)) for _ in range(200))
    rows = [row for pair in pairs for row in compare(*pair)]
    for kind in ("mean", "variance", "fraction"):
        small = sum(row.p_value < 0.01 for row in rows if row.number.startswith(kind))
        assert small <= stats.binom.isf(1e-4, 2000, 0.01), kind
    assert sum(not row.passed for row in rows) <= stats.binom.isf(1e-4, 200, 1e-3)


def test_a_tenth_more_scatter_fails_with_other_draws():
    rng = np.random.default_rng(0)
    rows = compare(run(*simulated(rng, 10_000)), run(*simulated(rng, 10_000, 1.1), seed=2))
    assert {row.number.split()[0] for row in rows if not row.passed} == {"variance", "fraction"}


@given(st.text(min_size=1, max_size=8).filter(str.strip), st.floats(), st.integers(2, 10**11))
def test_any_name_and_value_agree_with_their_own_file(tmp_path_factory, name, value, samples):
    path = tmp_path_factory.getbasetemp() / "round-trip.json"
    array = AntennaArray([(0, 0, 0), (9, 0, 0), (0, 9, 1 / 3)], [name, f"{name}1", f"{name}2"])
    numbers = [PinnedNumber.analytic(name, value), PinnedNumber.mean(f"{name}1", value, 1, samples)]
    original = replace(run(*numbers), arrays={name: pinned_antennas(array)})
    original.save(path)
    json.loads(path.read_bytes(), parse_constant=pytest.fail)  # strict JSON, with no NaN
    assert Baseline.read(path).arrays == original.arrays
    assert all(row.passed for row in compare(Baseline.read(path), original))


def places(content):
    """Each dictionary in some JSON, with each of its keys."""
    for key, value in content.items():
        yield content, key
        if isinstance(value, dict):
            yield from places(value)


@pytest.mark.parametrize("junk", [None, "text", -1, 10**400, [1], {"a": 1}, True])
def test_junk_anywhere_in_a_file_is_refused_or_harmless(tmp_path, junk):
    array = pinned_antennas(AntennaArray([(0, 0, 0), (9, 0, 0), (0, 9, 0)]))
    sound = replace(run(*simulated(np.random.default_rng(0), 100)[:3]), arrays={"y": array})
    sound.save(path := tmp_path / "b.json")
    content, refused = json.loads(path.read_text()), 0
    for parent, key in list(places(content)):
        kept, parent[key] = parent[key], junk
        path.write_text(json.dumps(content))
        parent[key] = kept
        try:
            assert compare(Baseline.read(path), replace(sound, random_stream="b"))
        except InputError as error:
            assert str(error).startswith(f"{path}: ")
            refused += 1
    assert refused > 10
