"""No step is accepted that solve_ivp's own test would reject, and Newton's method gets a Jacobian that serves it."""

import math

import numpy as np
import pytest
from problems import Counted
from scipy import sparse

from blowup_ivp import solve_blowup_batch, solve_blowup_ivp


@pytest.mark.parametrize("atol", [1e-6, 0.0])
@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("rate", [1e12, 1e16, 1e30])
def test_a_steep_start_from_zero_is_followed(rate, power, rtol, atol):
    def fun(x, y):  # exp(y) = 1 + rate * x ** power
        return rate * power * x ** (power - 1) * np.exp(-y)

    result = solve_blowup_ivp(fun, (0, 1), [0.0], rtol=rtol, atol=atol)
    assert result.outcome == "completed"
    assert result.y[0, -1] == pytest.approx(math.log1p(rate), rel=10 * rtol)


@pytest.mark.usefixtures("in_arrays")
def test_a_steep_start_from_zero_is_followed_in_arrays():
    rates = np.logspace(8, 22, 15)
    result = solve_blowup_batch(lambda x, y, k: k * np.exp(-y), (0, 1), [0.0], params=(rates,), vectorized=True)
    assert result.y[0] == pytest.approx(np.log1p(rates), rel=1e-6)


def test_a_fractional_power_of_x_leaves_zero_with_no_atol():
    result = solve_blowup_ivp(lambda x, y: x**0.1, (0, 1), [0.0], rtol=1e-9, atol=0, max_nfev=5000)
    assert result.y[0, -1] == pytest.approx(1 / 1.1, rel=1e-8)


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
@pytest.mark.parametrize("rate", [0.35, 0.4, 0.45])
def test_a_stiff_plateau_beside_a_kink_is_completed(rate, rtol):
    fun = Counted(lambda x, y: np.exp(rate * y) * np.maximum(0, 1 - y / 50) - 0.002 * y)
    result = solve_blowup_ivp(fun, (0, 40), [1.0], rtol=rtol, max_nfev=40_000)
    assert result.outcome == "completed"
    assert result.y[0, -1] == pytest.approx(50 - 5 * math.exp(-50 * rate), rel=rtol)


@pytest.mark.parametrize("factor", [-1.0, 0.0, 100.0])
@pytest.mark.parametrize("size", [1, 40])
def test_a_wrong_jac_is_replaced_by_differences(factor, size):
    matrix = -1e7 * factor * (sparse.identity(size, format="csc") if size > 1 else np.eye(1))
    result = solve_blowup_ivp(
        lambda x, y: -1e7 * (y - np.cos(x)) - np.sin(x), (0, 2), np.ones(size), jac=matrix, rtol=1e-6, max_nfev=20_000
    )
    assert result.outcome == "completed"
    assert result.y[:, -1] == pytest.approx(np.full(size, math.cos(2)), rel=1e-5)
