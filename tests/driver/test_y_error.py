"""`y_error` is the error of the reference solve, as measured by its more accurate check."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import pendulum
from scipy.integrate import solve_ivp

from blowup_ivp import solve_blowup_ivp


@pytest.mark.parametrize(("end", "is_far_off"), [(5, False), (400, True)])
@pytest.mark.parametrize("options", [{}, {"t_eval": [1.0]}, {"max_nfev": 10**5}], ids=str)
def test_y_error_is_the_error_of_the_steppers_answer(end, is_far_off, options):
    call = pendulum, (0, end), [2.0, 0.0]
    error = abs(solve_ivp(*call).y[:, -1] - solve_ivp(*call, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1])
    result = solve_blowup_ivp(*call, **options)
    assert_allclose(result.y_error, error, rtol=0.05)
    assert ("`y_error`" in result.message) == is_far_off


def test_y_error_is_taken_where_a_check_that_stops_short_ends():
    def fun(x, y):
        return [1 + 1e-2 * np.cos(1e4 * x), -y[1]]

    result = solve_blowup_ivp(fun, (0, 100), [0.0, 1.0], dense_output=True)
    x = result.checked_to
    assert 0 < x < 100
    assert result.y_error[1] == pytest.approx(abs(result.sol(x)[1] - math.exp(-x)), rel=0.05)


@pytest.mark.parametrize("options", [{"check": False}, {"rtol": 1e-6}, {"rtol": 1e-9, "method": "DOP853"}], ids=str)
def test_y_error_is_none_without_a_tighter_check_of_a_stepper(options):
    assert solve_blowup_ivp(pendulum, (0, 5), [2.0, 0.0], **options).y_error is None


def test_y_error_of_a_complex_state_is_real():
    result = solve_blowup_ivp(lambda x, y: 1j * y, (0, 20), [1 + 0j])
    assert_allclose(result.y_error, abs(result.y[:, -1] - np.exp(20j)), rtol=0.05)
