import numpy as np
import pytest

from noncoplanar import AntennaArray, InputError

TRIANGLE = [(0, 0, 0), (10, 0, 0), (0, 10, 0)]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([(0, 0, 0), (1, 1, 1), (3, 3, 3)],), "collinear"),
        (([(0, 0, 0), (33.33, 66.67, 0), (100, 200, 0)],), "collinear"),
        (([*TRIANGLE, (10, 0, 0)],), "'A1' and 'A3' are coincident"),
        ((TRIANGLE[:2],), "needs 3 to 1024 antennas, not 2"),
        (([(0, 0), (1, 0), (0, 1)],), r"shape \(antennas, 3\)"),
        (([*TRIANGLE, (np.nan, 0, 0)],), "'A3' needs finite"),
        ((TRIANGLE, ["a", "b", "A"]), "two antennas are named 'A'"),
        ((TRIANGLE, ["a", "b"]), "3 antennas have 2 names"),
        ((TRIANGLE, None, [1, 2]), "one per antenna"),
    ],
)
def test_an_array_that_cannot_fix_a_direction_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        AntennaArray(*arguments)


def test_an_array_keeps_its_own_copy_of_the_positions():
    positions = np.array(TRIANGLE, dtype=float)
    array = AntennaArray(positions)
    positions[1, 0] = 99
    assert array.positions_m[1, 0] == 10
