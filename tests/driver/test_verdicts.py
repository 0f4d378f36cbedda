"""Every kind of ending, on problems with known answers."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import LOOK_ALIKES, SINGULAR, STEPPERS, Counted, kepler, square, tangent
from real_arrays import crossings, difference, solve_in_array
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.special import jv, yv

from blowup_ivp import Outcome, solve_blowup_batch, solve_blowup_ivp

TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def solve(case, **options):
    """Solve the case, assert its outcome and what holds for any result, and return the result."""
    fun = Counted(case.fun, case.span)
    result = solve_blowup_ivp(fun, case.span, case.y0, **options)
    assert result.outcome == case.outcome, result.message
    assert np.isfinite(result.y).all()
    assert (np.diff(result.t) * np.sign(case.span[1] - case.span[0]) > 0).all()
    assert result.nfev == fun.calls or result.njev
    return result


@pytest.mark.parametrize("options", [{}, TIGHT], ids=["default", "tight"])
@pytest.mark.parametrize("case", SINGULAR, ids=str)
def test_singularity_is_located_and_described(case, options):
    result = solve(case, **options)
    assert (result.status, result.success) == (1, True)
    assert abs(result.x_star - case.x_star) <= (case.accuracy + case.known_to) * case.distance
    if case.law:
        i, exponent, amplitude = case.law
        assert_allclose(result.exponent[i], exponent, atol=1e-4)
        assert_allclose(result.amplitude[i], amplitude, rtol=1e-3)
    if case.y_star:
        assert_allclose(result.y_star, case.y_star, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, TIGHT], ids=["default", "tight"])
@pytest.mark.parametrize("case", LOOK_ALIKES, ids=str)
def test_look_alike_is_no_singularity(case, options):
    result = solve(case, **options)
    assert result.x_star is result.x_star_error is result.y_star is result.exponent is None
    assert result.success == (case.outcome == "completed")
    if result.success:
        assert result.t[-1] == case.span[1]
    if options and case.y_end is not None:
        assert_allclose(result.y[0, -1], case.y_end, rtol=case.accuracy)


@pytest.mark.thorough
@pytest.mark.parametrize("case", SINGULAR + LOOK_ALIKES, ids=str)
def test_an_array_gives_the_outcome_and_events_of_a_single_solve(case):
    options = {**TIGHT, "events": crossings(case)}
    result = solve_in_array(case, **options)
    assert result.outcome == case.outcome, result.message
    assert difference(result, solve(case, **options), case.span[0]) is None
    if case.x_star is not None:
        assert abs(result.x_star - case.x_star) <= (case.accuracy + case.known_to) * case.distance


@pytest.mark.thorough
def test_every_error_bar_covers_its_error_and_most_are_within_a_hundred_times_it():
    overestimates = []
    for case in SINGULAR:
        for rtol in (1e-4, 1e-7):
            result = solve(case, rtol=rtol, atol=rtol / 100)
            error = abs(result.x_star - case.x_star)
            error_of_known_value = case.known_to * case.distance
            assert error <= result.x_star_error + error_of_known_value, (case.name, rtol)
            overestimates.append(result.x_star_error / max(error, error_of_known_value))
    assert np.median(overestimates) <= 100


@pytest.mark.parametrize("stepper", STEPPERS)
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}], ids=["default", "1e-6"])
@pytest.mark.parametrize("name", ["tangent", "quench", "collision at 3", "y/(1-x)", "starts below atol"])
def test_every_stepper_gets_the_verdict(stepper, options, name):
    case = next(case for case in SINGULAR if case.name == name)
    result = solve(case, solver=stepper, **options)
    assert abs(result.x_star - case.x_star) <= result.x_star_error <= (1e-4 if options else 1e-8) * case.distance


@pytest.mark.thorough
@pytest.mark.parametrize("stepper", ["Radau", "BDF", "LSODA"])
@pytest.mark.parametrize("name", ["ever stiffer follower", "fuel burns out", "levels off, stiff follower"])
def test_implicit_steppers_where_stiffness_grows_without_bound(stepper, name):
    case = next(case for case in SINGULAR + LOOK_ALIKES if case.name == name)
    result = solve(case, solver=stepper)
    if case.y_star:
        assert_allclose([result.x_star, *result.y_star], [case.x_star, *case.y_star], rtol=1e-8)


def test_error_bar_includes_conditioning():
    # The error in x* is the error in y0 - 1/2 divided by that small difference.
    y0 = 0.5 + 1e-7
    result = solve_blowup_ivp(lambda x, y: 2 * y * y - y, (0, 30), [y0], solver="RK45", rtol=1e-9, atol=1e-9)
    assert abs(result.x_star - math.log(y0 / (y0 - 0.5))) <= result.x_star_error
    assert result.x_star_error > 1e-16 / 1e-7


@pytest.mark.parametrize("sign", [1, -1])
def test_start_on_a_separatrix_is_said_to_be_one(sign):
    # y = sin(x) solves this exactly, and its neighbours on both sides blow up.
    def fun(x, y):
        offset = y - sign * np.sin(x)
        return sign * np.cos(x) + offset + offset**3

    result = solve_blowup_ivp(fun, (0, 100), [0.0])
    assert result.outcome is Outcome.FAILED
    assert result.x_star is None
    assert "changes with the tolerance" in result.message


def test_a_pulse_on_an_exact_law_is_not_extrapolated_over():
    def fun(x, y):
        return y * y * (1 + 5 * np.exp(-(((x - 0.5) / 0.02) ** 2)))

    assert_allclose(solve_blowup_ivp(fun, (0, 5), [1.0]).x_star, 1 - 0.1 * math.sqrt(math.pi), rtol=1e-8)


def test_max_step_keeps_probes_from_hiding_a_late_pulse():
    def fun(x, y):
        return y * y * (1 + np.exp(-(((x - 0.9993) / 2e-5) ** 2)))

    result = solve_blowup_ivp(fun, (0.99, 2), [100.0], rtol=1e-9, max_step=2e-5)
    assert_allclose(result.x_star, 1 - 2e-5 * math.sqrt(math.pi), atol=1e-9, rtol=0)


@pytest.mark.parametrize("fun", [lambda x, y: y * y * np.log(y), lambda x, y: np.exp(y * y)])
def test_no_law_is_claimed_where_a_logarithm_spoils_it(fun):
    result = solve_blowup_ivp(fun, (0, 5), [2.0])
    assert np.isnan([result.exponent, result.amplitude]).all()
    assert result.y_star[0] == math.inf


def test_messages_say_where_the_span_ends():
    assert "end of the span" in solve_blowup_ivp(square, (0, 1), [1.0]).message
    assert "beyond it" in solve_blowup_ivp(tangent, (0, math.pi / 2 - 1e-6), [0.0]).message


@pytest.mark.parametrize("y0", [0.0, 1.0, 2.0])
def test_single_precision_does_not_hide_the_blowup(y0):
    result = solve_blowup_ivp(lambda x, y: (1 + y * y).astype(np.float32), (0, 3), [y0])
    assert result.outcome is Outcome.BLOWUP
    assert abs(result.x_star - (math.pi / 2 - math.atan(y0))) <= min(1e-6, result.x_star_error)


def test_cancellation_in_fun_does_not_stall_a_tiny_start():
    result = solve_blowup_ivp(lambda x, y: np.exp(y) - 1, (0, 50), [1e-9])
    assert_allclose(result.x_star, -math.log(-math.expm1(-1e-9)), rtol=1e-6)


@pytest.mark.parametrize("c", [7, 9])
def test_a_dip_below_atol_does_not_hide_the_blowup(c):
    # A Bernoulli equation: 1 / y reaches zero when this integral reaches 1000.
    exact = brentq(lambda x: quad(lambda s: math.exp(s * s / 2 - c * s), 0, x)[0] - 1000, c, 2 * c + 3)
    result = solve_blowup_ivp(lambda x, y: (x - c) * y + 1e-3 * y * y, (0, 30), [1.0])
    assert_allclose(result.x_star, exact, rtol=1e-7)


def test_decay_below_atol_is_no_blowup():
    assert solve_blowup_ivp(square, (0, 1e30), [-1.0]).outcome is Outcome.COMPLETED


def test_a_vanishing_component_gets_no_false_law():
    result = solve_blowup_ivp(lambda x, y: [y[0] ** 2, -3 * y[0] * y[1]], (0, 2), [1.0, 1.0])
    assert np.isnan(result.exponent[1]) or abs(result.exponent[1] + 3) < 1e-3
    assert abs(result.y_star[1]) < 1e-9


@pytest.mark.parametrize("speed", [1e-1, 1e-2, 1e-3, 1e-4])
def test_a_close_pass_multiplies_the_tolerance_only_by_its_conditioning(speed):
    # After one period of a nearly radial orbit, the body is back at its start. At the pericentre the kinetic and the
    # potential energy are each 2 / speed**2 times their sum, so the errors made there are multiplied by that much.
    start, rtol = [1, 0, 0, speed], 1e-11
    period = 2 * math.pi * (2 - speed**2) ** -1.5
    result = solve_blowup_ivp(kepler, (0, period), start, "DOP853", rtol=rtol, atol=1e-13)
    assert result.outcome == "completed"
    assert_allclose(result.y[:, -1], start, rtol=0, atol=rtol * 2 / speed**2)


def test_a_near_miss_that_is_only_the_steppers_error_is_found_out():
    result = solve_blowup_ivp(lambda x, y: y * y * (1 - 1j), (0, 2), [0.5 + 0.5j], "BDF")
    assert_allclose(result.x_star, 1, rtol=1e-8)


@pytest.mark.parametrize(("offset", "power", "stepper"), [(233, 3, "RK45"), (1580, 2, "LSODA"), (118.24, 2, None)])
def test_a_quench_that_moves_y_by_about_the_tolerance(offset, power, stepper):
    result = solve_blowup_ivp(lambda x, y: -((y - offset) ** -power), (0, 3), [offset + 1.0], solver=stepper)
    assert result.outcome == "quench"
    assert abs(result.x_star - 1 / (power + 1)) <= result.x_star_error


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}], ids=str)
@pytest.mark.parametrize(("switch", "rate"), [(60, 5), (150, 10)])
def test_a_long_dip_that_ends_abruptly(switch, rate, options):
    # ln(y / (1 + y)) is the integral of the coefficient.
    result = solve_blowup_ivp(lambda x, y: (rate if x > switch else -1) * y * (1 + y), (0, 400), [1.0], **options)
    assert abs(result.x_star - switch - (switch + math.log(2)) / rate) <= result.x_star_error


@pytest.mark.parametrize(("fun", "y0"), [(lambda x, y: y * y / 1e150, 1e150), (lambda x, y: y * (y / 1e300), 1e300)])
def test_a_start_near_overflow(fun, y0):
    result = solve_blowup_ivp(fun, (0, 2), [y0])
    assert abs(result.x_star - 1) <= result.x_star_error < 1e-2  # overflow leaves little of the approach


@pytest.mark.parametrize(("share", "outcome"), [(0, "failed"), (1e-7, "blowup")])
@pytest.mark.parametrize("solver", [solve_blowup_ivp, solve_blowup_batch])
@pytest.mark.usefixtures("in_arrays")
def test_a_divergence_that_only_errors_excite_is_not_reported(solver, share, outcome):
    # J0 is bounded at zero, and Y0 is not.
    start = [jv(0, 7) + share * yv(0, 7), -jv(1, 7) - share * yv(1, 7)]
    assert solver(lambda x, y: [y[1], -y[1] / x - y[0]], (7, 0), start).outcome == outcome


@pytest.mark.parametrize("solver", [solve_blowup_ivp, solve_blowup_batch])
@pytest.mark.parametrize("power", [8, 9])
@pytest.mark.usefixtures("in_arrays")
def test_a_flat_start_does_not_inflate_the_bar(power, solver):
    result = solver(lambda x, y: x**power * y * y, (0, 3), [1.0])
    assert abs(result.x_star - (power + 1) ** (1 / (power + 1))) <= result.x_star_error < 1e-8


def test_what_diverges_beside_a_component_that_overflows_first():
    result = solve_blowup_ivp(lambda x, y: [y[0] ** 2, y[0] ** 2 * y[1], y[0], 1, y[0] ** 0.5], (0, 2), [1, 1, 0, 0, 0])
    assert list(np.isinf(result.y_star)) == [True, True, True, False, False]
