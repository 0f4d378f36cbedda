"""Where solve_ivp succeeds we do too, at a bounded cost, and a later run or a larger budget takes nothing away."""

import math
import weakref

import numpy as np
import pytest
import regular_families
from numpy.fft import irfft, rfft
from numpy.testing import assert_allclose
from problems import Counted, pendulum, square
from scipy.integrate import solve_ivp
from scipy.special import jn_zeros, jv, jvp

from blowup_ivp import event, find_critical, solve_blowup_ivp


def assert_blowup_at(result, x_star, within):
    """Assert a blow-up whose error bar covers `x_star` and is no wider than `within`."""
    assert result.outcome == "blowup", result.message
    assert abs(result.x_star - x_star) <= result.x_star_error <= within


def where_scipy_stops(fun, span, y0):
    """Return an independent value of x*: where SciPy's DOP853 can take no further step at a tight tolerance."""
    with np.errstate(all="ignore"):
        return solve_ivp(fun, span, y0, "DOP853", rtol=1e-13, atol=1e-12).t[-1]


@pytest.mark.parametrize("number", [0, 1, *(pytest.param(k, marks=pytest.mark.thorough) for k in range(2, 6))])
@pytest.mark.parametrize("kind", regular_families.KINDS)
def test_a_regular_model_is_completed_accurately_and_checked_cheaply(kind, number):
    model = regular_families.member(kind, number)
    truth = regular_families.reference(model)
    for options in regular_families.settings(model):
        ours, theirs, fault = regular_families.compare(model, options, truth)
        assert fault is None, f"{model.name}, {options}: {ours} calls against {theirs}"


@pytest.mark.parametrize("points", [8, 24, 48])
def test_a_blowup_in_fourier_space_is_located_as_well_as_any(points):
    k, grid = np.arange(points // 2 + 1), 2 * np.pi * np.arange(points) / points
    call = lambda x, w: -k * k * w + rfft(irfft(w) ** 2), (0, 4), rfft(1.5 + np.cos(grid))
    result = solve_blowup_ivp(*call, max_nfev=30_000)
    assert result.outcome == "blowup"
    assert result.x_star == pytest.approx(where_scipy_stops(*call), rel=1e-9)


@pytest.mark.parametrize("rtol", [1e-6, 1e-10])
@pytest.mark.parametrize("width", [1e-3, 1e-4, 1e-5])
def test_a_noisy_peak_is_crossed_about_as_accurately_as_its_noise_allows(width, rtol):
    noise, errors = 1e-6, []
    for place in (0.67, 0.83, 1.0, 1.21, 1.4):

        def fun(x, y, place=place):
            return [(1 + noise * math.sin(1e13 * x)) / ((x - place) ** 2 + width**2)]

        area = (math.atan(place / width) + math.atan((2 - place) / width)) / width
        errors.append(abs(solve_blowup_ivp(fun, (0, 2), [0.0], rtol=rtol).y[0, -1] / area - 1))
    assert np.median(errors) < 40 * noise


@pytest.mark.parametrize("place", np.float32([0.67, 0.83, 1.0, 1.21]))
def test_the_rounding_of_x_to_single_precision_is_not_lost_after_a_peak(place):
    fun = Counted(lambda x, y: [1 / ((np.float32(x) - place) ** 2 + np.float32(1e-8))])
    assert solve_blowup_ivp(fun, (0, 2), [0.0], rtol=1e-10).outcome == "completed"
    assert fun.calls < 8000


def test_ordinary_rounding_is_not_measured_again_at_every_step_of_the_tightest_runs():
    fun = Counted(lambda x, y: 1 + y**0.5 + y**2)  # the root makes this gradient need runs at rtol=1e-13
    result = solve_blowup_ivp(fun, (0, 9), [0.0], gradient=True)
    assert result.x_star_gradient.y0 == pytest.approx([-1 / fun.fun(0, 0.0)], rel=1e-2)
    assert fun.calls < 21_000


def test_single_precision_ends_where_its_denominator_rounds_to_zero():
    def fun(x, y):
        x, y = np.float32(x), y.astype(np.float32)
        mean = np.exp(-3 * x * x - x / 20)
        variance = 1 - mean * mean
        return -(6 * x + np.float32(0.05)) * (y + (mean * np.tanh(mean * y / variance) - y) / variance)

    result = solve_blowup_ivp(counted := Counted(fun), (1, 0), [0.3])
    assert result.outcome in ("quench", "failed")
    assert result.t[-1] < 1e-4
    assert counted.calls < 50_000


def test_a_search_beside_an_equilibrium_does_not_chase_its_rounding():
    def fun(r, y, p):  # large terms cancel at y[0] = 310
        return [y[1], -2 * y[1] / r + (0.52 * y[0] ** 3 - 0.52 * 60 * y[0] ** 2 - 0.52 * 77500 * y[0])]

    events = [event(lambda r, y, p: y[0] + 250, True), event(lambda r, y, p: y[1], True, 1)]
    found = find_critical(fun, (1e-6, 1), lambda p: [p, 0], (100, 310 - 1e-6), events=events)
    assert found.nfev < 100_000
    for side, fires in ((1, 0), (-1, 1)):
        start = [found.value + side * (found.error + 1e-6), 0]
        theirs = solve_ivp(fun, (1e-6, 1), start, "DOP853", events=events, args=(0,), rtol=1e-12, atol=1e-9)
        assert len(theirs.t_events[fires]) == 1


@pytest.mark.parametrize("gap", [1e-6, 1e-9, 1e-11])
def test_a_singular_start_beside_an_equilibrium_is_unique(gap):
    result = solve_blowup_ivp(
        lambda r, y: [y[1], -2 * y[1] / r + y[0] - 3], (0, 12), [3 - gap, 0], rtol=1e-9, atol=1e-13
    )
    assert 3 - result.y[0, -1] == pytest.approx(gap * math.sinh(12) / 12, rel=1e-3)  # 3 - gap is rounded


def test_a_named_stepper_that_crawls_on_a_wrong_jac_is_replaced_and_told_why():
    fun = Counted(lambda x, y: -1e7 * (y - np.cos(x)) - np.sin(x))
    result = solve_blowup_ivp(fun, (0, 2), [1.0], "Radau", jac=[[1e7]], rtol=1e-6)
    assert result.outcome == "completed"
    assert "`jac` is not the Jacobian" in result.message
    assert result.y[0, -1] == pytest.approx(math.cos(2), rel=1e-5)
    assert fun.calls < 100_000


def test_noise_that_has_faded_is_not_allowed_for():
    def e5(x, y):
        a, b = 7.89e-10 * y[0], 1.1e7 * y[0] * y[2]
        second, fourth = a - 1.13e9 * y[1] * y[2], b - 1.13e3 * y[3]
        return [-a - b, second, second - fourth, fourth]

    result = solve_blowup_ivp(e5, (0, 1e13), [1.76e-3, 0, 0, 0], atol=1.11e-24, max_nfev=60_000)
    assert result.outcome == "completed"
    assert_allclose(result.y[:, -1], 0, atol=1e-19)  # the last two to decay do so as 1 / (k x)


def test_errors_that_the_problem_forgets_call_for_no_tighter_run():
    fun = Counted(lambda x, y: (27 / x) ** 2 - 1 - y / x - y * y)
    result = solve_blowup_ivp(fun, (1e-4, 50), [jvp(27, 1e-4) / jv(27, 1e-4)])
    assert_blowup_at(result, jn_zeros(27, 1)[0], within=4e-7)
    assert fun.calls < 55_000


def test_a_fun_that_sets_its_boundary_in_y_finds_its_blowup():
    def heat(x, u):
        u[0] = u[-1] = 0
        return np.concatenate([[0], 100 * np.diff(u, 2) + u[1:-1] ** 2, [0]])

    x_star = where_scipy_stops(lambda x, u: heat(x, u.copy()), (0, 2), np.full(11, 30.0))
    result = solve_blowup_ivp(heat, (0, 2), np.full(11, 30.0))
    assert_blowup_at(result, x_star, within=1e-9)
    assert "copies of y" in result.message


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}, {"method": "LSODA"}], ids=str)
def test_a_fun_that_wraps_an_angle_finds_its_blowup(options):
    def fun(x, y):
        y[1] %= 2 * np.pi
        return [y[0] ** 2, 20.0]

    assert_blowup_at(solve_blowup_ivp(fun, (0, 2), [1.0, 0.0], **options), 1.0, within=1e-5)


@pytest.mark.parametrize("weight", [1e-3, 1.0])
def test_a_clamp_that_moves_the_blowup_widens_the_bar_or_leaves_no_verdict(weight):
    def fun(x, y):  # kept, the clamp lets y[1] rise from x = 0.25; lost, only from x = 0.5
        y[1] = max(y[1], 0)
        return [y[0] ** 2 * (1 + weight * y[1]), 8 * (x - 0.25)]

    x_star = max(np.roots([4 * weight / 3, 0, 1, -0.75]).real) + 0.25
    result = solve_blowup_ivp(fun, (0, 2), [1.0, 0.0])
    assert result.outcome == "failed" or abs(result.x_star - x_star) <= result.x_star_error


def test_a_weak_reference_to_y_sees_no_other_state():
    last = [lambda: None, None]

    def fun(x, y):
        if last[0]() is not y:
            last[:] = weakref.ref(y), y**2
        return last[1]

    assert_blowup_at(solve_blowup_ivp(fun, (0, 2), [1.0], rtol=1e-8), 1.0, within=1e-7)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-4}, {"rtol": 1e-9}, {"g": "f/y"}], ids=str)
def test_a_larger_budget_never_returns_less(options):
    results = [
        solve_blowup_ivp(lambda x, y: x**2 + y**2, (0, 3), [0.1], max_nfev=most, **options)
        for most in range(100, 1600, 50)
    ]
    assert np.diff([result.t[-1] for result in results]).min() > -0.01
    has_verdict = [result.outcome == "blowup" for result in results]
    assert has_verdict == sorted(has_verdict)
    x_star = where_scipy_stops(lambda x, y: x**2 + y**2, (0, 3), [0.1])
    for result in results[has_verdict.index(True) :]:
        assert_blowup_at(result, x_star, within=0.02)


def test_a_verdict_stands_when_the_budget_ends_its_refinement():
    result = solve_blowup_ivp(square, (0, 2), [1.0], max_nfev=400)
    assert_blowup_at(result, 1.0, within=1e-2)
    assert "`max_nfev`" in result.message


def test_a_tight_stepper_gets_a_check_no_tighter_than_a_verdict_needs():
    call, options = (pendulum, (0, 300), [2.0, 0.0], "LSODA"), {"rtol": 1e-11, "atol": 1e-11}
    result = solve_blowup_ivp(*call, **options)
    assert result.checked_to == 300
    assert result.nfev < 1.8 * solve_ivp(*call, **options).nfev


@pytest.mark.parametrize("gap", [1e-7, 1e-9])
def test_a_tight_stepper_still_gets_the_verdict_that_its_tolerance_decides(gap):
    def fun(x, y):  # just above a moving threshold, y - sin(3 x) rises to a weak quench at 2
        u = y - np.sin(3 * x)
        return 3 * np.cos(3 * x) + u * abs(2 - u) ** -0.3

    result = solve_blowup_ivp(fun, (0, 30), [gap], "DOP853", rtol=1e-12, atol=1e-14)
    assert result.outcome == "quench"


def test_a_wall_in_y_ends_the_solution_promptly_and_an_exception_there_propagates():
    result = solve_blowup_ivp(lambda x, y: [1.0 if y[0] <= 1 else math.nan], (0, 3), [0.3], rtol=1e-8, max_nfev=5000)
    assert (result.outcome, result.t[-1]) == ("failed", pytest.approx(0.7))

    def guarded(x, y):
        if not y[0] <= 1:
            raise ValueError("too full")
        return [1.0]

    with pytest.raises(ValueError, match="too full"):
        solve_blowup_ivp(guarded, (0, 3), [0.3], rtol=1e-8)


def test_a_fun_that_squares_y_in_place_ends_without_an_exception():
    def fun(x, y):
        y *= y
        return y

    assert solve_blowup_ivp(fun, (0, 20), [1.0], rtol=1e-10).outcome == "failed"
