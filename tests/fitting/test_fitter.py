"""The fitting core on bare arrays, as a command other than ``locate`` would use it."""

import numpy as np
import pytest

from noncoplanar.fitting.events import EventError, Measurements
from noncoplanar.fitting.fitter import EventFitter, Status
from noncoplanar.fitting.options import FitOptions
from noncoplanar.model.sky import even_sky
from tests.support import arrivals_ns

ENDS = np.array([(3, 1), (0, 2), (1, 0), (2, 3)])  # in no order, and some reversed


def test_delays_in_any_order_and_sign_give_back_their_sources(stand_in):
    sky = even_sky(20, 20)
    times = arrivals_ns(stand_in.array, sky).T
    delays = times[ENDS[:, 1]] - times[ENDS[:, 0]]
    delays[0, 5] = np.nan
    fitter = EventFitter(stand_in.array, ENDS, FitOptions())
    found = fitter.fit(fitter.prepare(Measurements(delays)))
    np.testing.assert_allclose(np.c_[found["alpha"], found["beta"], found["gamma"]], sky, atol=1e-9)
    assert (found["status"] == Status.ok).all()
    assert (found["dof"] == np.where(np.arange(20) == 5, 1, 2)).all()


def test_an_event_that_cannot_be_fitted_is_named_by_its_index(stand_in):
    fitter = EventFitter(stand_in.array, ENDS, FitOptions(range_column="range_m"))
    with pytest.raises(EventError, match="must be positive") as caught:
        fitter.prepare(Measurements(np.zeros((4, 3)), range_m=np.array([5e3, 5e3, 0])))
    assert (caught.value.event, caught.value.of_range) == (2, True)
