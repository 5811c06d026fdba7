"""A source's position and ellipsoid, against reference values and against other routes to them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

from benchmarks.networks import SITES, mapped
from noncoplanar.model.sky import from_compass
from noncoplanar.studies.stations.simulate import SimulatedSites
from noncoplanar.triangulating.matching import ROTATIONS, PairResiduals, StationPair
from noncoplanar.triangulating.output import AXES, COVARIANCES
from noncoplanar.triangulating.position_fit import fit_positions
from noncoplanar.triangulating.stations import StationEvents, sky_axes
from tests.support import (
    C_M_NS,
    assert_same_covariance,
    numerical_jacobian,
    seeds,
)

PLACE = ["east_m", "north_m", "up_m"]


def exactly(sources_m, sites=SITES, **options):
    """The map of sources that are a second apart, and are seen without noise."""
    sources_m = np.array(sources_m, float)
    tables = sites.observe(None, sources_m, np.arange(len(sources_m), dtype=float))
    return mapped(tables, sites, **{"sigma_deg": 0.1, "sigma_time_s": 1e-7} | options)


def random_stations(rng, count, noise=1.0):
    """Stations that each see one source, with an ellipse of its own. Also returns the source."""
    source, stations = rng.uniform([-8e3, 6e3, 3e3], [8e3, 15e3, 9e3]), []
    for number in range(count):
        place = rng.normal([9e3 * (number - 1), 0, 0], [1e3, 1e3, 100])
        root = rng.normal(0, 5e-4, (2, 2)) + 1e-3 * np.eye(2)
        toward = (source - place) / (distance := np.linalg.norm(source - place))
        seen = toward + noise * (root @ rng.normal(size=2)) @ sky_axes(toward)
        time_ns = np.array([round(distance / C_M_NS + noise * rng.normal(0, 70))])
        events = np.arange(1), time_ns, seen[None] / np.linalg.norm(seen), (root @ root.T)[None]
        stations.append(StationEvents(place, *events, None))
    return stations, source


def test_the_ellipsoids_have_the_reference_semi_axes():
    """The reference has 100 ns on each station's time. It is given to three digits, or two."""
    places_km = [(0, 5, 5), (0, 10, 6), (0, 20, 8), (0, 50, 8), (15, 0, 5)]
    axes_m = [(44.6, 33.3, 28.1), (90.7, 41.9, 40.1), (267, 68.8, 67.3), (1394, 157, 150)]
    found = exactly(SITES.middle_m + np.multiply(places_km, 1e3), sigma_time_s=2**0.5 * 1e-7)
    np.testing.assert_allclose(found[list(AXES)], [*axes_m, (402, 41, 41)], rtol=0.012)


@given(seeds, st.integers(2, 4))
def test_the_fit_is_that_of_a_general_least_squares_solver(seed, count):
    stations, source = random_stations(np.random.default_rng(seed), count)

    def residuals(unknowns):
        """The time of emission is a fourth unknown here, as a distance."""
        for each in stations:
            distance = np.linalg.norm(ray := unknowns[:3] - each.position_m)
            off = sky_axes(each.directions[0]) @ ray / distance
            yield from np.linalg.solve(np.linalg.cholesky(each.total[0]), off)
            yield ((unknowns[3] + distance) / C_M_NS - each.times_ns[0]) / (100 / 2**0.5)

    solved = least_squares(lambda x: [*residuals(x)], [*source, 0], "3-point", xtol=1e-14)
    fitted = fit_positions(stations, np.zeros((1, count), int), 100, C_M_NS)
    apart = fitted.positions_m[0] - solved.x[:3]
    # The fit stops at a step of 0.01 σ, and gives the covariance from before that step.
    assert apart @ fitted.information[0] @ apart < 0.01**2
    assert fitted.chi2[0] == pytest.approx(2 * solved.cost, abs=1e-3)
    assert fitted.times_ns[0] == pytest.approx(solved.x[3] / C_M_NS, abs=2)
    covariance = np.linalg.inv(solved.jac.T @ solved.jac)[:3, :3]
    assert_same_covariance(np.linalg.inv(fitted.information[0]), covariance, 2e-3)


@given(seeds)
def test_a_pairs_closed_form_has_the_fits_chi2_and_the_right_slopes(seed):
    stations, _ = random_stations(np.random.default_rng(seed), 2)
    both = np.zeros((2, 1), int)
    pairs = PairResiduals(StationPair(*stations, 100, C_M_NS), *both)
    chi2 = pairs.values[0] @ np.linalg.solve(pairs.total[0] + np.diag([0, 1]), pairs.values[0])
    # They agree to first order in the errors, which are about 1% of the distance at most.
    assert chi2 == pytest.approx(fit_positions(stations, both.T, 100, C_M_NS).chi2[0], rel=0.03)

    def turned(angles):
        turns = np.eye(3) + np.cross(np.eye(3), angles.reshape(2, 1, 3))
        events = [each.rotated(turn) for each, turn in zip(stations, turns, strict=True)]
        return PairResiduals(StationPair(*events, 100, C_M_NS), *both).values[0]

    slopes = numerical_jacobian(turned, np.zeros(6), 1e-7)
    np.testing.assert_allclose(pairs.jacobian[0][:, np.ravel(ROTATIONS)], slopes, 1e-5, 1e-6)


@settings(max_examples=15)
@given(st.floats(0, 360), st.floats(2e3, 2e5), st.floats(-500, 500))
def test_exact_directions_give_the_source_on_the_curved_earth(bearing, apart_m, higher_m):
    along = from_compass(bearing, 0)
    sites = SimulatedSites(apart_m * along + [0, 0, higher_m])
    source = apart_m * (0.4 * along + from_compass(bearing + 90, 40))
    found = exactly([source], sites).iloc[0]
    # Times are rounded to a nanosecond, which is 0.3 m of path.
    np.testing.assert_allclose(found[PLACE].astype(float), source, atol=0.3)
    assert (found.time_s, found.dof) == pytest.approx((0, 2), abs=2e-9)


def test_latitude_and_height_are_those_of_a_station_at_the_source():
    offset = (4e3, 30e3, 6e3)
    there = SimulatedSites(offset)
    found = exactly(there.positions_m[1:]).iloc[0]
    np.testing.assert_allclose([found.lat_deg, found.lon_deg], there.places[1][:2], 0, 3e-6)
    assert found.alt_m == pytest.approx(there.places[1][2], abs=0.3)
    assert found.up_m < offset[2] - 70  # the Earth has curved away


def test_the_confidence_scales_the_semi_axes_and_not_the_covariance():
    usual, wide = (exactly([(3e3, 9e3, 5e3)], confidence=p).iloc[0] for p in (0.9, 0.99))
    assert wide.semi_major_m / usual.semi_major_m == pytest.approx(np.sqrt(11.345 / 6.251), 1e-4)
    assert list(wide[list(COVARIANCES)]) == list(usual[list(COVARIANCES)])


def test_each_geometry_that_cannot_be_trusted_has_its_status():
    cases = {
        "ok": (5e3, 8e3, 5e3),
        "near_baseline": (40e3, 500, 1500),
        "poor_range": (5e3, 500e3, 9e3),
        "underground": (5e3, 8e3, -600),
    }
    assert list(exactly(list(cases.values())).status) == list(cases)
    assert exactly([cases["underground"]] * 5, ground_alt_m=1000).status.eq("ok").all()


def test_rays_that_meet_behind_the_stations_have_no_position():
    sources = np.array([(5e3, 8e3, 5e3)] * 9 + [(5750, 2e5, 9e3)])
    first, second = SITES.observe(None, sources, np.arange(10.0))
    first.loc[9, "azimuth_deg"], second.loc[9, "azimuth_deg"] = 359, 1
    found = mapped([first, second], sigma_deg=0.1).iloc[-1]
    assert (found.status, found[[*PLACE, *AXES]].isna().all()) == ("behind_station", True)
