"""The printed equations are right, and the gate notices an estimator that departs from them."""

import numpy as np
import pytest
from hypothesis import assume, given

from noncoplanar import InputError
from noncoplanar.estimators.average import Average
from noncoplanar.estimators.catalogue import all_estimators
from noncoplanar.estimators.pair import Pair, PrintedPair
from noncoplanar.io.results import write_rows
from noncoplanar.launch.finish import gate
from noncoplanar.model.covariance import Covariance
from noncoplanar.model.instrument import Instrument
from noncoplanar.simulation.checks import Check
from noncoplanar.studies.paper import equations
from noncoplanar.studies.paper.checks import equation_checks, equations_summary
from noncoplanar.studies.paper.tables import Source
from tests.support import C_M_NS, SOURCE, directions, instrument, instruments, numerical_jacobian


def failed(model):
    checks = equation_checks(model, all_estimators(model), SOURCE)
    return {check.metric for check in checks if not check.passed}


def test_the_printed_equations_give_the_reference_values_for_l0_and_l5(stand_in):
    pair = (*stand_in.baselines_m[[0, 5]], -141.347198, 141.778737, C_M_NS)
    alpha, beta, _ = equations.eq3(*pair)
    cosines = equations.eq10(equations.eq8_9(*pair), 0.4, 0.4)
    angles = np.multiply(equations.eq13(*equations.eq7(alpha, beta), *cosines), (180 / np.pi) ** 2)
    assert (alpha, beta) == pytest.approx((0.4, 0.7), abs=1e-8)  # the delays have nine digits
    assert cosines == pytest.approx((1.433600e-6, 4.835685e-6, -1.681702e-7), rel=1e-6)
    assert angles == pytest.approx((0.01220154, 0.03614242, -0.01067422), rel=1e-6)


def test_the_corrected_eqs_8_and_9_are_the_derivatives_of_eq_3():
    model = instrument("hillside")
    lines, delays = model.baselines_m[:2], model.delays_ns(SOURCE)[:2]
    numeric = numerical_jacobian(lambda tau: equations.eq3(*lines, *tau, C_M_NS)[:2], delays, 1e-4)
    np.testing.assert_allclose(equations.eq8_9(*lines, *delays, C_M_NS), numeric, atol=1e-10)


@given(instruments(), directions(0.01, 89.99))
def test_the_fast_estimators_equal_them_on_any_array(model, source):
    assume(len(model.array) <= 5)
    try:
        Source(*source[:2]).check_against(model)
    except InputError:
        assume(False)
    assert [c for c in equation_checks(model, all_estimators(model), source) if not c.passed] == []


SLIP = 1 + 1e-7  # which no Monte Carlo could see


@pytest.mark.parametrize(
    ("owner", "name", "equation"),
    [
        (Pair, "directions", {"eq3"}),
        (Pair, "jacobian", {"eq8-9", "eq10", "eq15", "eq16-18", "eq19"}),
        (Average, "directions", {"eq14"}),
        (Instrument, "propagate", {"eq10", "eq15", "eq16-18", "eq19"}),
    ],
)
def test_a_tiny_slip_fails_its_own_equations(stand_in, monkeypatch, owner, name, equation):
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: right(*arguments) * SLIP)
    assert failed(stand_in) == equation


def test_a_slip_in_the_angles_fails_eq_13(stand_in, monkeypatch):
    right = Covariance.angles_deg2.fget
    monkeypatch.setattr(Covariance, "angles_deg2", property(lambda self: right(self) * SLIP))
    assert failed(stand_in) == {"eq13"}


def test_a_solution_where_there_is_none_fails_eq_4(stand_in, monkeypatch):
    right = Pair.directions
    monkeypatch.setattr(Pair, "directions", lambda *arguments: np.nan_to_num(right(*arguments)))
    assert failed(stand_in) == {"eq4"}


def test_the_sign_of_the_preprint_fails(stand_in):
    checks = equation_checks(stand_in, [PrintedPair(stand_in, 0, 5)], SOURCE)
    assert {check.metric for check in checks if not check.passed} == {"eq8-9", "eq10"}


def test_the_gate_fails_on_an_equation_alone(tmp_path):
    agreement, table, marker = (tmp_path / name for name in "abc")
    write_rows(agreement, [Check("weighted", "cosines", "size", 1, 0, 2)])
    write_rows(table, [Check("L0-L5", "cosines", "eq3", 1.5, 0, 1)])
    with pytest.raises(SystemExit):
        gate("reproduce", None, [agreement, table], [], [], [], marker)
    assert not marker.exists()


def summary(model, estimators=None):
    checks = equation_checks(model, estimators or all_estimators(model), SOURCE)
    return equations_summary([check for check in checks if not check.repeat])


def test_the_summary_counts_eq_7_once_and_says_that_the_printed_sign_does_not_match(stand_in):
    assert len(equation_checks(stand_in, all_estimators(stand_in), SOURCE)) == 103
    assert "reversed, 86 of 86 distinct" in summary(stand_in)  # 18 estimators share Eq. 7
    assert summary(stand_in).endswith("As printed, Eqs. 8–9 match for 0 of 15 pairs")


def test_the_summary_says_when_a_flat_array_hides_the_sign():
    assert summary(instrument("flat-y")).endswith("15 pairs too, so this array hides the sign")


def test_the_summary_follows_code_that_has_the_printed_sign(stand_in):
    text = summary(stand_in, [PrintedPair(stand_in, 0, 5)])
    assert "4 of 6 distinct" in text
    assert text.endswith("match for 1 of 1 pairs")


def test_two_averages_over_the_same_pairs_are_one_comparison():
    # Eq. 7 once, five equations for each of three pairs, five for one average, Eq. 13 for the fit.
    assert "22 of 22 distinct" in summary(instrument("right-triangle"))
