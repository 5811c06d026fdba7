import pytest

from noncoplanar.estimators.pair import Pair, pair_geometries
from noncoplanar.studies.paper import simulate as grid
from noncoplanar.studies.paper.checks import grid_checks
from tests.support import instrument


def test_81_cells_lie_beneath_the_papers_pair_all_to_the_north(stand_in):
    found = grid.invert(Pair(stand_in, 0, 5), grid.grid_cells(400)[1])
    assert found.cells_above + found.cells_beneath == 125_676
    assert (found.cells_beneath, found.cells_beneath_north, found.cells_unsolved) == (81, 81, 0)
    assert found.median_residual < 1e-15


@pytest.mark.parametrize("layout", ["flat-y", "square", "hillside"])
def test_every_pair_inverts_the_grid_even_a_steep_one(layout):
    model, sources = instrument(layout), grid.grid_cells(100)[1]
    pairs = [Pair(model, p.one, p.two) for p in pair_geometries(model) if not p.parallel]
    assert all(check.passed for check in grid_checks([grid.invert(p, sources) for p in pairs]))


@pytest.mark.parametrize(("part", "factor"), [("normal", -1), ("in_plane", 1 + 1e-8)])
def test_the_wrong_root_or_a_tiny_slip_fails(stand_in, monkeypatch, part, factor):
    class Faulty(Pair):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            setattr(self, part, getattr(self, part) * factor)

    monkeypatch.setattr(grid, "Pair", Faulty)
    summary = grid.invert(Faulty(stand_in, 0, 5), grid.grid_cells(400)[1])
    assert [check.passed for check in grid_checks([summary])] == [False, False]
