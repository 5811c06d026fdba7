"""Values found by implicit differentiation of Eq. 2, a route that the library does not take."""

import numpy as np
import pytest

from noncoplanar import make_estimator
from tests.support import SOURCE, instrument

UPPER = ([0, 1, 0], [0, 1, 1])


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("L0-L5", (1.433600e-6, 4.835685e-6, -1.681702e-7)),
        ("L1-L2", (2.849107e-6, 8.787006e-6, -1.184291e-7)),
        ("average-longest", (9.493001e-7, 1.042096e-6, 8.093481e-9)),
        ("average-all", (9.573388e-7, 1.038024e-6, 8.029618e-10)),
        ("weighted", (7.118195e-7, 7.814789e-7, 6.190410e-9)),
    ],
)
def test_covariances_of_the_cosines(stand_in, name, expected):
    found = make_estimator(name, stand_in).covariance(SOURCE).cosines[UPPER]
    assert found == pytest.approx(expected, rel=5e-7, abs=0)  # seven digits


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("L0-L5", (0.01220154, 0.03614242, -0.01067422)),
        ("L1-L2", (0.02228659, 0.06775092, -0.01801866)),
        ("average-longest", (0.00487456, 0.00962544, -0.00024684)),
        ("average-all", (0.00493183, 0.00955630, -0.00023641)),
    ],
)
def test_covariances_of_the_angles(stand_in, name, expected):
    found = make_estimator(name, stand_in).covariance(SOURCE).angles_deg2[UPPER]
    assert found == pytest.approx(expected, abs=5e-9)  # eight decimals


@pytest.mark.parametrize(("baseline", "antenna", "ratio"), [(0.4, 0, 0.748), (0, 0.3, 0.998)])
def test_weighting_shrinks_the_ellipse(baseline, antenna, ratio):
    model = instrument("stand-in-y", sigma_baseline_ns=baseline, sigma_antenna_ns=antenna)
    weighted, average = (
        np.linalg.det(make_estimator(name, model).covariance(SOURCE).cosines)
        for name in ("weighted", "average-all")
    )
    assert np.sqrt(weighted / average) == pytest.approx(ratio, abs=5e-4)  # three decimals
