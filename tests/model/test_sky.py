import numpy as np
import pytest

from noncoplanar import InputError, unit_vector
from noncoplanar.model.sky import angles_deg, even_sky, from_compass, separation_deg
from tests.support import SOURCE


def test_angles_keep_their_quadrant_and_sign():
    assert angles_deg(SOURCE) == pytest.approx((60.2551, 36.2712), abs=5e-5)  # four decimals
    assert angles_deg(-SOURCE) == pytest.approx((60.2551 - 180, -36.2712), abs=5e-5)


def test_cosines_outside_the_unit_circle_are_refused():
    with pytest.raises(InputError, match=r"alpha² \+ beta² is 1.28"):
        unit_vector(0.8, 0.8)


def test_the_even_sky_weights_by_solid_angle():
    sky = even_sky(10_000, 0)
    cap = separation_deg(sky, from_compass(70, 45)) < 40
    assert cap.mean() == pytest.approx(1 - np.cos(np.radians(40)), abs=0.002)  # 20 points
