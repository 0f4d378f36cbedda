"""The call always returns, and the user's function is treated with care."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import STEPPERS, TRANSFORMATIONS, Counted, square, tangent
from scipy.integrate import solve_ivp

from blowup_ivp import solve_blowup_ivp

every_stepper = pytest.mark.parametrize("stepper", [None, *STEPPERS])


def stiff(x, y):
    """Its solution from y(0) = 1 is cos(x)."""
    return -1e7 * (y - np.cos(x)) - np.sin(x)


@every_stepper
@pytest.mark.parametrize("edge", [0, 1])
def test_nan_is_a_failure_that_keeps_what_was_computed(stepper, edge):
    result = solve_blowup_ivp(
        lambda x, y: [1.0 if x < edge else np.nan], (0, 2), [0.0], solver=stepper, dense_output=True
    )
    assert (result.outcome, result.success) == ("failed", False)
    assert "not finite" in result.message
    assert_allclose([result.t[-1], result.y[0, -1], result.sol(edge / 2)[0]], [edge, edge, edge / 2], atol=1e-6)


@every_stepper
def test_zero_atol_with_zero_components(stepper):
    result = solve_blowup_ivp(lambda x, y: [1 + y[0] ** 2, 0], (0, 2), [0, 0], solver=stepper, atol=0, rtol=1e-8)
    assert_allclose(result.x_star, math.pi / 2, rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}, {"g": lambda x, y: 2 + y[0]}])
def test_stiffness_moves_to_an_implicit_stepper(options):
    result = solve_blowup_ivp(stiff, (0, 10), [1.0], **options)
    assert result.outcome == "completed"
    assert result.njev > 0
    assert_allclose(result.y[0, -1], math.cos(10), rtol=options.get("rtol", 1e-3) * 10)


def test_mild_stiffness_is_left_to_rk45():
    problem = lambda x, y: -300 * (y - np.cos(x)), (0, 10), [1.0]
    assert_array_equal(solve_blowup_ivp(*problem).y, solve_ivp(*problem).y)


@pytest.mark.parametrize(("max_nfev", "outcome"), [(None, "failed"), (5000, "budget")])
def test_a_named_explicit_stepper_is_told_of_stiffness(max_nfev, outcome):
    result = solve_blowup_ivp(stiff, (0, 10), [1.0], "RK45", max_nfev=max_nfev)
    assert result.outcome == outcome
    assert "stiff" in result.message
    assert "Radau" in result.message


def burst(x, y):
    return [2000 * np.cos(2000 * x) * np.exp(-(((x - 3e3) / 10) ** 2)) * (abs(x - 3e3) < 40) - 1e-4 * y[0]]


def fading_stiffness(x, y):
    return -(1e4 * np.exp(-x / 5) + 1e-3) * (y - 1 / (1 + x))


@pytest.mark.thorough
@pytest.mark.parametrize(("fun", "end", "options"), [(burst, 2e4, {"max_step": 5}), (fading_stiffness, 1e4, {})])
def test_a_hard_stretch_that_passes_is_no_stall(fun, end, options):
    theirs, ours = (solver(fun, (0, end), [1.0], "RK45", **options) for solver in (solve_ivp, solve_blowup_ivp))
    assert ours.outcome == "completed"
    assert_array_equal(ours.y, theirs.y)


def test_chatter_is_named():
    result = solve_blowup_ivp(lambda x, y: -np.sign(y), (0, 200), [1.0])
    assert result.outcome == "failed"
    assert "chatters" in result.message


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {}], ids=str)
def test_an_infinite_span_has_one_budget_for_all_runs(options):
    result = solve_blowup_ivp(lambda x, y: [y[1], -y[0]], (0, math.inf), [1, 0], t_eval=[1.0], **options)
    assert (result.outcome, result.status) == ("budget", -1)
    assert 195_000 < result.nfev <= 200_000


def test_an_infinite_span_can_run_out_of_floats():
    result = solve_blowup_ivp(lambda x, y: 0 * y, (0, -math.inf), [1.0])
    assert result.outcome == "completed"
    assert -math.inf < result.t[-1] < -1e298


@pytest.mark.parametrize("options", [*TRANSFORMATIONS[:3], *({"solver": s} for s in STEPPERS)], ids=str)
@pytest.mark.parametrize("max_nfev", [1, 2, 40, 150])
def test_max_nfev_is_never_exceeded(options, max_nfev):
    fun = Counted(tangent)
    result = solve_blowup_ivp(fun, (0, 2), [0.5], max_nfev=max_nfev, dense_output=True, **options)
    assert (result.outcome, fun.calls, result.x_star) == ("budget", max_nfev, None)
    assert len(result.t) > (max_nfev > 30)
    assert_allclose(result.sol(result.t[:2])[0], np.tan(result.t[:2] + math.atan(0.5)), rtol=1e-2)


@every_stepper
@pytest.mark.parametrize("error", [KeyError("mine"), ValueError("array must not contain infs or NaNs")], ids=repr)
def test_the_users_exceptions_propagate_unchanged(stepper, error):
    def fun(x, y):
        if y[0] > 100:
            raise error
        return y * y

    with pytest.raises(type(error)) as caught:
        solve_blowup_ivp(fun, (0, 2), [1.0], solver=stepper)
    assert caught.value is error


@every_stepper
def test_fun_may_reuse_its_buffer(stepper):
    buffer = np.empty(1)
    reusing = solve_blowup_ivp(lambda x, y: np.square(y, out=buffer), (0, 2), [1.0], solver=stepper, rtol=1e-6)
    assert_array_equal(reusing.y, solve_blowup_ivp(square, (0, 2), [1.0], solver=stepper, rtol=1e-6).y)


def test_fun_may_call_the_solver():
    def fun(x, y):
        return y * y * solve_blowup_ivp(square, (0, 3), [0.5], rtol=1e-8).x_star

    assert_allclose(solve_blowup_ivp(fun, (0, 2), [1.0], rtol=1e-6).x_star, 0.5, rtol=1e-6)


def test_numpy_may_be_set_to_raise():
    with np.errstate(all="raise"):
        result = solve_blowup_ivp(lambda x, y: np.exp(y), (0, 2), [0.0], dense_output=True)
        assert_allclose(result.sol.before_singularity(1e-300), 300 * math.log(10), rtol=1e-6)
        assert np.geterr()["over"] == "raise"


def test_an_infinite_span_is_checked_at_its_end():
    result = solve_blowup_ivp(lambda x, y: np.exp(-x) * y * y, (0, math.inf), [1.0003])
    assert_allclose(result.x_star, math.log(1.0003 / 0.0003), rtol=1e-8)
