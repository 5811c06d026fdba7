"""The fitting core on bare arrays, as a command other than ``locate`` would use it."""

import numpy as np
import pytest

from noncoplanar.fitting.events import EventError, FitOptions, Measurements
from noncoplanar.fitting.fitter import EventFitter, Status
from noncoplanar.model.sky import even_sky
from tests.support import arrivals_ns

ENDS = np.array([(3, 1), (0, 2), (1, 0), (2, 3)])  # in no order, and some reversed


def test_delays_in_any_order_and_sign_give_back_their_sources(stand_in):
    sky = even_sky(20, 20)
    times = arrivals_ns(stand_in.array, sky).T
    delays = times[ENDS[:, 1]] - times[ENDS[:, 0]]
    delays[0, 5] = np.nan
    fitter = EventFitter(stand_in.array, ENDS, FitOptions())
    blocks = list(fitter.fit(fitter.prepare(Measurements(delays))))
    assert sorted(np.concatenate([indices for indices, _ in blocks])) == list(range(20))
    for indices, fitted in blocks:
        np.testing.assert_allclose(fitted.covariance.direction, sky[indices], atol=1e-9)
        assert (fitted.status == Status.ok).all()
        assert (fitted.dof == np.where(indices == 5, 1, 2)).all()


def test_an_event_that_cannot_be_fitted_is_named_by_its_index(stand_in):
    fitter = EventFitter(stand_in.array, ENDS, FitOptions(own_ranges=True))
    with pytest.raises(EventError, match="must be positive") as caught:
        fitter.prepare(Measurements(np.zeros((4, 3)), range_m=np.array([5e3, 5e3, 0])))
    assert (caught.value.event, caught.value.of_range) == (2, True)
