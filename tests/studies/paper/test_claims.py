"""The findings follow the run; the default run's own are tested with the workflow."""

from dataclasses import replace

import numpy as np
import pytest

from noncoplanar import Instrument, read_array
from noncoplanar.estimators.catalogue import all_estimators
from noncoplanar.estimators.pair import usable_pairs
from noncoplanar.simulation.checks import HOLDS, NEEDS_CORRECTION, NOT_APPLICABLE, PARTICULAR
from noncoplanar.simulation.montecarlo import simulate
from noncoplanar.studies.paper import simulate as caveats
from noncoplanar.studies.paper import simulate as grid
from noncoplanar.studies.paper.claims import claims
from noncoplanar.studies.paper.simulate import featured_pairs
from tests.support import ROOT, SOURCE, instrument

GENERAL_MISTAKES = {"derivative-sign", "factor-2.1", "independent-delays"}


@pytest.fixture(autouse=True)
def few_trials(monkeypatch):
    """No verdict rests on the side experiments' trials, only on their analytic coverage."""
    monkeypatch.setattr(caveats, "SIDE_TRIALS", 100)


def graded(model, confidence=0.9, **grid_faults):
    rng = np.random.default_rng(0)
    side = caveats.printed_sign(featured_pairs(model)[0], SOURCE, confidence, rng, 100)[0]
    side += caveats.antenna_noise(model, SOURCE, confidence, rng)[0]
    cells = grid.grid_cells(100)[1]
    inverted = [replace(grid.invert(pair, cells), **grid_faults) for pair in usable_pairs(model)]
    tally, _ = simulate(model, all_estimators(model), SOURCE, 2000, rng)
    found = claims(model, SOURCE, confidence, inverted, tally, {c.experiment: c for c in side})
    return {claim.claim: claim for claim in found}


def with_verdict(found, verdict):
    return {key for key, claim in found.items() if claim.verdict == verdict}


def test_a_flat_array_has_no_northern_edge_and_hides_the_sign():
    found = graded(instrument("flat-y"))
    assert with_verdict(found, NOT_APPLICABLE) == {"northern-edge", "derivative-sign"}
    assert "mirror" not in found["northern-edge"].measured


def test_weighting_cannot_help_an_equilateral_triangle():
    assert graded(instrument("equilateral-triangle"))["weighting-helps"].verdict != HOLDS


@pytest.mark.parametrize("confidence", [0.5, 0.9999])
def test_antenna_noise_breaks_independence_at_any_confidence(stand_in, confidence):
    assert graded(stand_in, confidence)["independent-delays"].verdict == NEEDS_CORRECTION


def test_a_real_array_on_a_slope_cannot_refute_what_the_paper_says_of_its_own():
    found = graded(Instrument(read_array(ROOT / "examples/beacon.csv")))
    assert with_verdict(found, NEEDS_CORRECTION) == GENERAL_MISTAKES
    assert with_verdict(found, PARTICULAR) == {
        "northern-edge",  # this array rises to the west
        "inscribed-longest",  # the average pokes out of its pairs' ellipses
        "inscribed-all",  # the average lies inside them, but touches none
        "longest-baselines",
    }
    assert f"{found['longest-baselines'].value:.3f}" in found["longest-baselines"].measured


@pytest.mark.parametrize("seed", range(4))
def test_no_array_makes_another_claim_need_correction(seed):
    positions = np.random.default_rng(seed).uniform(-1, 1, (4, 3)) * [60, 60, 5]
    assert with_verdict(graded(instrument(positions)), NEEDS_CORRECTION) <= GENERAL_MISTAKES


def test_mirror_images_are_reported_only_if_they_were_found():
    model = instrument([(0, 0, 0), (0, 60, 20), (50, -30, -10)])
    assert "returns each as its mirror image" in graded(model)["northern-edge"].measured
    faulty = graded(model, worst_beneath=2.0)["northern-edge"]
    assert faulty.verdict == NEEDS_CORRECTION
    assert "Not all return as mirror images" in faulty.measured


def test_residuals_far_below_the_papers_are_called_smaller_and_not_blamed_on_the_grid(stand_in):
    found = graded(stand_in)["grid-residual"]
    assert found.verdict == "ours are smaller"
    assert "The step is not the cause" in found.measured
    assert graded(stand_in, median_residual=1e-10)["grid-residual"].verdict == HOLDS
