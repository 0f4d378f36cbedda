"""`fun` as people write it: with guards, memory, random numbers, or writes into y."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from problems import Counted
from scipy.integrate import solve_ivp
from scipy.optimize import fsolve

from blowup_ivp import solve_blowup_ivp, transform


def parachute():
    opened = []

    def fun(x, y):
        if y[0] < 500:
            opened.append(x)
        return [y[1], -9.81 - (0.4 if opened else 0.004) * y[1] * abs(y[1])]

    return fun, (0, 70), np.array([3000.0, 0])


def thermostat():
    state = {"on": True}

    def fun(x, y):
        state["on"] = y[0] < 19 or (state["on"] and y[0] < 21)
        return 15 * state["on"] - (y - 10)

    return fun, (0, 5), np.array([20.0])


def noisy_pendulum():
    rng = np.random.default_rng(0)
    return lambda x, y: [y[1], 0.1 * rng.standard_normal() - np.sin(y[0]) - 0.1 * y[1]], (0, 20), np.array([1.0, 0])


def boundary_value():
    def fun(x, u):
        u[0] = np.cos(x)
        return np.pad(100 * np.diff(u, 2), 1)

    return fun, (0, 1), np.zeros(11)


def clamp():
    def fun(x, y):
        y[y < 0] = 0
        return [np.cos(x) - 0.3]

    return fun, (0, 9), np.array([0.1])


def cap():
    def fun(x, y):  # it acts only after the stepper has paused for its check
        y[0] = min(y[0], 1e6)
        return y**2

    return fun, (0, 2), np.array([1.0])


def late_latch():
    seen = []

    def fun(x, y):
        if x >= 5:
            seen.append(x)
        return (1 < x < 5) * np.sin(np.pi * x / 5) ** 2 * y**2 * (1 if seen else -1)

    return fun, (0, 10), np.array([1.0])


IMPURE = [parachute, thermostat, noisy_pendulum, boundary_value, clamp, cap, late_latch]


@pytest.mark.parametrize("options", [{}, {"method": "RK23"}], ids=str)
@pytest.mark.parametrize("make", IMPURE)
def test_an_impure_fun_keeps_the_steppers_answer_and_is_told_so(make, options):
    theirs, ours = solve_ivp(*make(), **options), solve_blowup_ivp(*make(), **options)
    assert_array_equal(ours.y[:, 1:], theirs.y[:, 1:])
    assert ours.outcome == "completed"
    assert ours.checked_to == 0
    assert "unchecked" in ours.message


@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {"g": "arc-length"}], ids=str)
@pytest.mark.parametrize("make", [parachute, boundary_value, clamp])
def test_an_impure_fun_gets_no_other_answer_from_transformed_steps_without_a_note(make, options):
    ours = solve_blowup_ivp(*make(), **options)
    assert ours.checked_to == 0
    assert "unchecked" in ours.message
    theirs = solve_ivp(*make(), rtol=options.get("rtol", 1e-3))
    assert "may also differ" in ours.message or np.array_equal(ours.y[:, -1], theirs.y[:, -1])


def test_a_singularity_of_an_impure_fun_is_no_verdict():
    rng = np.random.default_rng(1)
    result = solve_blowup_ivp(lambda x, y: y * y * (1 + 1e-3 * rng.random()), (0, 2), [1.0])
    assert (result.outcome, result.checked_to) == ("failed", 0)
    assert result.t[-1] == pytest.approx(1, abs=0.01)


def test_an_inner_iteration_with_a_warm_start_is_no_memory():
    guess = [1.0]

    def fun(x, y):
        guess[:] = fsolve(lambda z: z + z**3 - y, guess, full_output=True)[0]
        return -guess[0]

    assert solve_blowup_ivp(fun, (0, 3), [2.0]).checked_to == 3


@pytest.mark.parametrize("options", [{"rtol": 1e-8, "atol": 1e-10}, {"method": "RK45", "rtol": 1e-8}], ids=str)
def test_a_healthy_run_calls_fun_only_near_the_solution(options):
    def invariant(y):
        return y[0] - 3 * np.log(y[0]) + y[1] - 1.5 * np.log(y[1])

    states = []
    fun = lambda x, y: states.append(y.copy()) or [1.5 * y[0] - y[0] * y[1], y[0] * y[1] - 3 * y[1]]  # noqa: E731
    assert solve_blowup_ivp(fun, (0, 100), [10, 5], **options).outcome == "completed"
    assert abs(invariant(np.transpose(states)) - invariant([10, 5])).max() < 1.5


def test_fun_may_freeze_y():
    def fun(x, y):
        y.flags.writeable = False
        return -y

    assert_array_equal(solve_blowup_ivp(fun, (0, 2), [1.0]).y, solve_ivp(fun, (0, 2), [1.0]).y)


@pytest.mark.parametrize("options", [{"method": "Radau"}, {"rtol": 1e-6}], ids=str)
def test_a_bug_in_jac_is_not_blamed_on_fun(options):
    def jac(x, y):
        return {}["typo"] if x > 1 else [[0, 1], [-2000 * y[0] * y[1] - 1, 1000 * (1 - y[0] ** 2)]]

    with pytest.raises(KeyError, match="typo"):
        solve_blowup_ivp(
            lambda x, y: [y[1], 1e3 * (1 - y[0] ** 2) * y[1] - y[0]], (0, 2000), [2, 0], jac=jac, **options
        )


def test_a_huge_constant_jac_is_not_read():
    huge = np.broadcast_to(0.0, (300_000, 300_000))
    with pytest.raises(ValueError, match="dense Jacobian"):
        solve_blowup_ivp(lambda x, y: -y, (0, 1), np.ones(300_000), "BDF", jac=huge)


def test_an_underflow_in_fun_is_no_error_when_numpy_is_set_to_raise():
    with np.errstate(all="raise"):
        result = solve_blowup_ivp(lambda x, y: np.exp(-x * x), (0, 40), [0.0])
    assert (result.outcome, result.checked_to) == ("completed", 40)


def test_a_transformed_system_pickles():
    system = transform(np.hypot, 0, [1.0])
    for other in (copy.deepcopy(system), pickle.loads(pickle.dumps(system))):
        assert_array_equal(other.fun(0, system.z0), system.fun(0, system.z0))


@pytest.mark.parametrize(("span", "y0"), [((-1e308, 1e308), 1.0), ((0, 30), 1.5e308 + 1.5e308j)])
def test_the_ends_of_the_range_of_floats_raise_nothing(span, y0):
    result = solve_blowup_ivp(lambda x, y: -1e-308 * y, span, [y0])
    assert np.isfinite(result.y).all()


def test_memory_that_shows_only_after_a_crawl_leaves_the_answer_of_rk45():
    fun = Counted(lambda x, y: -np.sign(y) * abs(y) ** 0.5 * (1 if fun.calls < 9000 else 2))  # zero from x = 2 on
    result = solve_blowup_ivp(fun, (0, 3), [1.0], rtol=1e-8)
    assert result.outcome == "completed"
    assert "unchecked" in result.message
    assert result.y[0, -1] == pytest.approx(0, abs=1e-5)
    assert fun.calls < 30_000
