"""Every verdict comes from a transformed run, and what was not checked is said."""

import logging
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import REGULAR, STEPPERS, Counted, heat, square
from random_families import grade, member, solve
from scipy.integrate import RK45, quad, solve_ivp
from scipy.optimize import brentq

from blowup_ivp import event, solve_blowup_ivp

every_setting = pytest.mark.parametrize("options", [{}, {"method": "LSODA"}, {"rtol": 1e-6}, {"rtol": 1e-10}], ids=str)
DUFFING = lambda x, y: [y[1], np.cos(1.2 * x) / 2 + y[0] - y[0] ** 3 - 0.3 * y[1]], (0, 50), [1.0, 0.0]


def assert_singular_at(result, outcome, x_star):
    """Assert this outcome, with an error bar that covers `x_star`, and a check that goes all the way there."""
    assert result.outcome == outcome, result.message
    assert abs(result.x_star - x_star) <= result.x_star_error
    assert result.checked_to == result.x_star


def calls_of(solver, fun, *args, **options):
    """Return the arguments of every call of `fun` that the solver makes, in order."""
    calls = []

    def recorded(x, y):
        calls.append((x, *y))
        return fun(x, y)

    solver(recorded, *args, **options)
    return calls


@pytest.mark.parametrize("stepper", STEPPERS)
def test_the_reference_solve_makes_solve_ivps_calls_before_any_other(stepper):
    call = DUFFING[0], (0, 150), DUFFING[2]
    theirs, ours = (calls_of(solver, *call, method=stepper) for solver in (solve_ivp, solve_blowup_ivp))
    assert ours[: len(theirs)] == theirs
    assert len(theirs) < len(ours) <= 5 * len(theirs) + 6000
    assert calls_of(solve_blowup_ivp, *call, method=stepper, check=False) == theirs


def test_check_false_skips_the_check_but_keeps_a_blowup_that_stops_the_stepper():
    assert (solve_blowup_ivp(*DUFFING).checked_to, solve_blowup_ivp(*DUFFING, check=False).checked_to) == (50, 0)
    assert_singular_at(solve_blowup_ivp(square, (0, 2), [1.0], check=False), "blowup", 1)


@pytest.mark.parametrize("stepper", ["RK45", "LSODA"])
@pytest.mark.parametrize("case", REGULAR, ids=str)
def test_a_regular_problem_keeps_its_answer_and_is_checked_whole(case, stepper):
    theirs, ours = (f(case.fun, case.span, case.y0, method=stepper) for f in (solve_ivp, solve_blowup_ivp))
    assert_array_equal(ours.y, theirs.y)
    assert ours.checked_to == case.span[1]
    assert ours.message.partition(" At x = ")[0] == theirs.message  # it may add that the stepper is far off


def test_a_check_that_the_budget_cuts_short_says_so():
    theirs = solve_ivp(*DUFFING)
    ours = solve_blowup_ivp(*DUFFING, max_nfev=2 * theirs.nfev)
    assert ours.outcome == "completed"
    assert 0 < ours.checked_to < 50
    assert_array_equal(ours.y, theirs.y)
    assert f"only up to x = {ours.checked_to:.10g}" in ours.message
    assert "`max_nfev`" in ours.message


def test_a_check_that_grows_expensive_says_so():
    call = lambda x, y: 1 + 1e-2 * np.cos(1e4 * x), (0, 100), [0.0]  # a ripple that RK45 ignores
    ours = solve_blowup_ivp(*call)
    assert ours.outcome == "completed"
    assert 0 < ours.checked_to < 100
    assert "too dear" in ours.message
    assert ours.nfev <= 6 * solve_ivp(*call).nfev + 6000
    assert "name no stepper" not in ours.message


def test_a_guard_that_only_the_check_trips_is_no_error():
    def fun(x, y):
        assert not 4.3 < x < 4.9
        return 0 * y + 1

    assert solve_ivp(fun, (0, 10), [0.0]).success
    ours = solve_blowup_ivp(fun, (0, 10), [0.0])
    assert (ours.outcome, round(ours.checked_to, 6)) == ("completed", 4.3)


def test_each_run_is_logged(caplog):
    with caplog.at_level(logging.DEBUG, "blowup_ivp"):
        result = solve_blowup_ivp(*DUFFING)
    first, last = caplog.messages[0], caplog.messages[-1]
    assert first == f"solve_ivp's steps: RK45, rtol=1e-03, {solve_ivp(*DUFFING).nfev} calls, arrived at x = 50"
    assert last.startswith("check: transformed DOP853, rtol=1e-06")
    assert sum(record.args[3] for record in caplog.records) == pytest.approx(result.nfev, rel=0.05)


def test_the_calls_for_jacobians_are_logged_and_named(caplog):
    fun, _, start = heat(60)
    counted = Counted(fun)
    with caplog.at_level(logging.DEBUG, "blowup_ivp"):
        solve_blowup_ivp(counted, (0, 1), start / 100, "BDF")
    assert "for Jacobians" in caplog.messages[0]
    # A few dozen calls, such as those that test `fun` for memory, are in no run's record.
    logged_calls = sum(record.args[3] for record in caplog.records)
    assert 0.9 * counted.calls <= logged_calls <= counted.calls
    assert "`jac_sparsity`" in solve_blowup_ivp(fun, (0, 1), start, "Radau", max_nfev=100).message


def test_an_event_that_the_stepper_cannot_reach_draws_no_advice():
    huge = event(lambda x, y: y[0] - 1e20, terminal=True)
    result = solve_blowup_ivp(square, (0, 2), [1.0], "RK45", rtol=1e-12, events=huge)
    assert result.outcome == "event"
    assert "rtol" not in result.message


@pytest.mark.thorough
def test_a_named_stepper_is_told_of_stiffness_at_a_blowup():
    result = solve_blowup_ivp(lambda x, y: [y[0] ** 2, -5e4 * (y[1] - 1)], (0, 2), [1.0, 0], "RK45")
    assert result.outcome == "blowup"
    assert "stiff" in result.message


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}], ids=str)
@pytest.mark.parametrize("end", [1000, math.inf])
def test_a_pulse_is_found_in_the_short_part_of_a_span_before_an_event(end, options):
    stop = event(lambda x, y: x - 10, terminal=True)
    result = solve_blowup_ivp(lambda x, y: 2 * y**2 * (5.2 < x < 6.2), (0, end), [1.0], events=stop, **options)
    assert_singular_at(result, "blowup", 5.7)


@pytest.mark.parametrize(
    ("which", "options"),
    [
        (("steep_start", 44), {}),
        (("graze", 0), {"method": "RK23"}),
        (("in_a_field", 44), {}),
        (("kinks", 12), {}),
        (("units", 4), {"method": "LSODA"}),
        (("fixed_pole", 8, 7), {"method": "LSODA"}),
    ],
    ids=str,
)
def test_a_singularity_that_leaves_hardly_a_trace_in_the_steps_is_found(which, options):
    case = member(*which)
    assert grade(case, solve(case, **options)) == "right"


def test_a_blowup_that_one_bad_step_of_rk45_crosses_is_found():
    def force(x):
        return -0.477 - 3.343 * np.cos(3.89 * x)

    def linear(x, u):  # y = -u' / u
        return [u[1], -0.625 * u[1] - force(x) * u[0]]

    exact = solve_ivp(linear, (0, 4), [1, -1.104], "DOP853", rtol=1e-13, atol=1e-14, events=lambda x, u: u[0])
    result = solve_blowup_ivp(lambda x, y: y * y - 0.625 * y + force(x), (0, 8), [1.104])
    assert_allclose(result.x_star, exact.t_events[0][0], rtol=1e-8)


@pytest.mark.parametrize("stepper", [None, "RK23", "LSODA"])
@pytest.mark.parametrize(
    ("fun", "y0", "x_star"),
    [
        (lambda x, y: -0.5 * np.exp(-x) / y, 0.999, -math.log(1 - 0.999**2)),
        (lambda x, y: np.exp(-x) * y * y, 1.0002, math.log(5001)),
    ],
    ids=["quench", "blow-up"],
)
def test_a_singularity_that_a_fading_coefficient_just_reaches_is_found(fun, y0, x_star, stepper):
    assert_allclose(solve_blowup_ivp(fun, (0, 10), [y0], solver=stepper).x_star, x_star, rtol=1e-8)


@every_setting
def test_a_blowup_after_escape_from_an_unstable_cycle_is_found(options):
    def fun(x, y):
        push = 0.1 * (y @ y - 1)
        return [push * y[0] - y[1], push * y[1] + y[0]]

    assert_singular_at(solve_blowup_ivp(fun, (0, 50), [1.005, 0.0], **options), "blowup", -5 * math.log(1 - 1.005**-2))


@every_setting
def test_a_weak_quench_is_found(options):
    x_star = quad(lambda t: 4 * t**4 / (1 + t), 0, 1)[0]
    assert_singular_at(solve_blowup_ivp(lambda x, y: -1 - abs(y) ** -0.25, (0, 2), [1.0], **options), "quench", x_star)


@every_setting
@pytest.mark.parametrize("size", [1e-50, 1e-120])
def test_a_blowup_of_a_component_far_below_tolerance_is_found(size, options):
    def fun(x, y):
        return [-np.exp(-x), 1.02 / size * np.exp(-x) * y[1] ** 2]

    assert_singular_at(solve_blowup_ivp(fun, (0, 10), [2, size], **options), "blowup", math.log(51))


@every_setting
@pytest.mark.parametrize("width", [0.37, 0.05])
def test_a_pulse_between_the_steps_of_the_reference_solve_is_found(width, options):
    x_star = brentq(lambda x: math.pi**0.5 / 2 * (1 + math.erf((x - 5) / width)) - 1, 0, 10, xtol=1e-15)
    result = solve_blowup_ivp(lambda x, y: np.exp(-(((x - 5) / width) ** 2)) / width * y**2, (0, 10), [1.0], **options)
    assert_singular_at(result, "blowup", x_star)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-4}], ids=str)
def test_a_pulse_that_only_the_stepper_met_is_not_outvoted(options):
    class Careful(RK45):
        def __init__(self, *args, **options):
            super().__init__(*args, max_step=2e-3, **options)

    def fun(x, y):
        return np.exp(-(((x - 0.93) / 1e-3) ** 2)) / 1e-3 * y**2

    x_star = brentq(lambda x: math.pi**0.5 / 2 * (1 + math.erf((x - 0.93) / 1e-3)) - 1, 0, 3, xtol=1e-15)
    assert_singular_at(solve_blowup_ivp(fun, (0, 30), [1.0], Careful, **options), "blowup", x_star)


@pytest.mark.thorough
@pytest.mark.parametrize("options", [{"rtol": 1e-6}, {"rtol": 1e-9, "atol": 1e-12}], ids=str)
def test_where_runs_disagree_the_output_ends_where_they_part(options):
    def ricci_flow(x, y):  # the whole state reaches zero with a bounded slope, and nothing is defined beyond
        b, c = np.roll(y, 1), np.roll(y, 2)
        return 4 * ((b - c) ** 2 - y**2) / (b * c)

    result = solve_blowup_ivp(ricci_flow, (0, 2), [1, 3, 4], dense_output=True, **options)
    assert result.outcome == "failed"
    assert "chaotic" not in result.message
    assert result.checked_to == result.t[-1] == pytest.approx(0.6168655523, rel=0.03)
    assert_allclose(result.sol(result.t), result.y, atol=1e-9)


def test_a_very_near_miss_is_named():
    def vortices(x, y):  # they collapse at 64.208, and any error makes them miss
        z = y[:3] + 1j * y[3:]
        w = 0.5j / np.pi * ((1 - np.eye(3)) / (z[:, None] - z + np.eye(3)).conj()) @ [24, 40, -15]
        return np.append(w.real, w.imag)

    assert "64.2" in solve_blowup_ivp(vortices, (0, 100), [-5, 3, 0, 0, 0, 7.0], rtol=1e-10, atol=1e-12).message


def test_a_slope_that_rises_hugely_and_then_falls_is_no_singularity():
    # The slope rises by 29 decades and then falls to nothing.
    result = solve_blowup_ivp(lambda x, y: np.exp(100 - 40000 / y) * (3000 - y), (0, 0.02), [400.0], rtol=1e-8)
    assert result.outcome == "completed"
    assert_allclose(result.y[0, -1], 3000, rtol=1e-6)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}], ids=str)
@pytest.mark.parametrize(("turn", "stretch"), [(1, 1), (5, 30)])
def test_a_spiral_into_the_origin_is_a_quench(turn, stretch, options):
    def fun(x, y):
        u, v = y[0], y[1] / stretch
        return np.array([turn * v - u, stretch * (-turn * u - v)]) / (u * u + v * v)

    result = solve_blowup_ivp(counted := Counted(fun), (0, 1), [1.0, 0.0], **options)
    assert_singular_at(result, "quench", 0.5)
    assert counted.calls < 90_000


def test_a_quench_names_every_slope_that_diverges():
    result = solve_blowup_ivp(lambda x, y: [-1 / y[0], 1.0, 2 / y[0]], (0, 1), [1.0, 0.0, 0.0])
    assert "slopes of y[0], y[2] diverge" in result.message


def test_giving_atol_costs_no_accuracy():
    result = solve_blowup_ivp(lambda x, y: x**2 + y**2, (0, 3), [0.0], atol=1e-12)
    assert abs(result.x_star - 2.003147359426884708) <= result.x_star_error <= 2e-8


@pytest.mark.parametrize(("n", "seed"), [(16, 29), (64, 92), (64, 128)])
def test_a_bend_in_one_of_many_slopes_is_no_singularity(n, seed):
    matrix = np.random.default_rng(seed).normal(size=(n, n)) / n**0.5
    call = (lambda x, y: (matrix - matrix.T) @ y + np.cos(x)), (0, 20), np.zeros(n)
    ours, theirs = solve_blowup_ivp(*call), solve_ivp(*call)
    assert (ours.message, ours.t.tolist()) == (theirs.message, theirs.t.tolist())
