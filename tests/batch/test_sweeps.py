"""Grids, events, output points and stiff members in the vectorized solver."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from blowup_ivp import blowup_event, event, solve_blowup_batch, solve_blowup_ivp

pytestmark = pytest.mark.usefixtures("in_arrays")
FREQUENCIES = np.linspace(0.5, 2, 7)
every_fun = pytest.mark.parametrize("vectorized", [True, False])


def solve_without_fallback(*call, **options):
    """Solve a batch, and check that the vectorized solver has decided every member."""
    result = solve_blowup_batch(*call, **{"vectorized": True} | options)
    assert result.single_solves == 0
    return result


def tangents(end=9, **options):
    """Solve y' = y**2 + w**2 from 0 for each frequency w. The solution is w tan(w x)."""
    return solve_without_fallback(lambda x, y, w: y * y + w * w, (0, end), [0.0], params=(FREQUENCIES,), **options)


@every_fun
def test_a_grid_keeps_its_shape_and_has_laws(vectorized):
    a, p = np.meshgrid([1.0, 2.0, 3.0], [-1.0, 1.0])
    starts = np.zeros((2, 4, 1, 1))
    result = solve_without_fallback(
        lambda x, y, a, p, b: [a * y[0] ** 2 + p * b, 1.0],
        t_span=(0, 9),
        y0=starts,
        params=(a, p, 4),
        vectorized=vectorized,
    )
    assert (result.outcome.shape, result.y.shape) == ((4, 2, 3), (2, 4, 2, 3))
    x_star = np.where(p > 0, math.pi / 4 / a**0.5, np.nan)
    assert_allclose(result.x_star[3], x_star, rtol=1e-8)
    assert_allclose(result.y_star[:, 3], [np.inf * x_star, x_star], rtol=1e-8)
    assert_allclose([result.exponent[0, 3], result.amplitude[0, 3]], [1 + 0 * x_star, 1 / a + 0 * x_star], rtol=1e-4)


@every_fun
@pytest.mark.parametrize("sign", [1, -1])
def test_output_points_are_served_up_to_each_members_x_star(sign, vectorized):
    x = sign * np.sort([*np.linspace(0, 2, 21), math.pi / 4 - 1e-6])
    angles = FREQUENCIES[:, None] * x
    exact = np.where(abs(angles) < math.pi / 2, FREQUENCIES[:, None] * np.tan(angles), np.nan)
    assert_allclose(tangents(2 * sign, t_eval=x, vectorized=vectorized).y_eval, [exact], rtol=1e-4)


def test_a_point_on_the_pole_has_no_value():
    result = solve_blowup_batch(lambda x, y: y * y, (0, 2), [[1.0, 2.0]], t_eval=[0.25, 0.5, 1.0], vectorized=True)
    assert_allclose(result.y_eval[0], [[4 / 3, 2, np.nan], [4, np.nan, np.nan]], rtol=1e-8)


@every_fun
@pytest.mark.parametrize("level", [1.0, 1e3, 1e30])
def test_a_terminal_event_at_any_level_comes_before_the_blowup(level, vectorized):
    result = tangents(
        events=[event(lambda x, y, w: y[0] - level, terminal=True), blowup_event()], vectorized=vectorized
    )
    assert (result.outcome == "event").all()
    assert_allclose([result.x, result.t_events[0][:, 0]], [np.arctan(level / FREQUENCIES) / FREQUENCIES] * 2, rtol=1e-8)
    assert_allclose([result.y[0], result.y_events[0][:, 0, 0]], level, rtol=1e-7)
    assert result.t_events[1].shape == (7, 0)


def test_terminal_counts_and_directions_are_those_of_single_solves():
    events = [event(lambda x, y, w: y[0], terminal=2, direction=1), lambda x, y, w: y[1], blowup_event()]
    call = lambda x, y, w: [w * y[1], -w * y[0]], (0, 8), [1.0, 0.5]
    result = solve_without_fallback(*call, params=(FREQUENCIES,), events=events, t_eval=[1.0, 7.9])
    for i, w in enumerate(FREQUENCIES):
        single = solve_blowup_ivp(*call, args=(w,), events=events, rtol=1e-10, atol=1e-12)
        assert result.outcome[i] == single.outcome
        assert np.isnan(result.y_eval[0, i, 1]) == (single.t[-1] < 7.9)
        for xs, expected in zip(result.t_events, single.t_events, strict=True):
            assert_allclose(xs[i], [*expected, *[np.nan] * (xs.shape[1] - len(expected))], rtol=1e-7)


@pytest.mark.parametrize(
    "height",
    [np.linalg.norm, lambda y: float(y[0]), lambda y: max(y[0], 0), lambda y: y.sum(), lambda y: y[0, :], np.ravel],
    ids=["norm", "float", "max", "sum", "columns only", "ravel"],
)
def test_an_event_written_for_one_state_or_for_columns(height):
    result = tangents(events=event(lambda x, y, w: height(y) - 5, terminal=True))
    assert_allclose(result.x, np.arctan(5 / FREQUENCIES) / FREQUENCIES, rtol=1e-8)


def test_a_touchdown_event_and_the_blowup_event():
    events = [lambda x, y: y[0], blowup_event()]
    result = solve_without_fallback(lambda x, y: -1 / y, (0, 3), [[1.0, 2.0, 3.0]], events=events)
    assert_allclose(np.array(result.t_events)[..., 0], [[0.5, 2, np.nan]] * 2, rtol=1e-8)


@pytest.mark.thorough
def test_an_ignition_that_burns_out_agrees_with_radau():
    def fun(x, y, cooling):
        heat = y[1] * np.exp(y[0] / (1 + 0.03 * y[0]))
        return [heat - cooling * y[0], -heat / 30]

    cooling = np.linspace(1, 4, 5)
    result = solve_without_fallback(fun, (0, 10), [0.0, 1.0], params=(cooling,), rtol=1e-6, atol=1e-9)
    tight = [solve_ivp(fun, (0, 10), [0, 1], "Radau", args=(c,), rtol=1e-9, atol=1e-12).y[:, -1] for c in cooling]
    assert_allclose(result.y.T, tight, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("options", [pytest.param({}, marks=pytest.mark.thorough), {"rtol": 1e-6}], ids=str)
def test_stiff_and_other_members_blow_up_side_by_side(options):
    calls = []
    rates = np.array([1, 1e5, 1e8, 10])

    def fun(x, y, rate):
        calls.append(x)
        return [1 + y[0] ** 2, rate * (np.cos(x) - y[1])]

    result = solve_without_fallback(fun, (0, 2), [0.0, 0.0], params=(rates,), **options)
    assert (abs(result.x_star - math.pi / 2) <= result.x_star_error).all()
    assert len(calls) < 25_000
    assert_array_equal(
        solve_without_fallback(fun, (0, 2), [0.0, 0.0], params=(rates,), chunk_size=3, **options).y, result.y
    )


@pytest.mark.thorough
def test_exponential_growth_past_the_largest_float_is_an_overflow():
    assert (
        solve_without_fallback(lambda x, y, w: w * y, (0, 2000), [1e290], params=(FREQUENCIES,)).outcome == "overflow"
    ).all()


@pytest.mark.thorough
def test_a_solution_that_regrows_from_below_tolerance_blows_up_within_its_error_bar():
    a = np.linspace(3, 10, 5)
    result = solve_without_fallback(lambda x, y, a: (x - a) * (y + y * y), (0, 30), [1.0], params=(a,), rtol=1e-4)
    assert (abs(result.x_star - a - np.sqrt(a * a + math.log(4))) <= result.x_star_error).all()


@pytest.mark.thorough
def test_near_misses_are_told_from_blowups():
    d = np.array([-1e-3, -1e-7, 1e-7, 1e-3])
    result = solve_blowup_batch(lambda x, y: y * y * np.cos(x), (0, 3), [1 + d], vectorized=True, rtol=1e-4)
    assert list(result.outcome) == ["completed"] * 2 + ["blowup"] * 2


def test_members_that_need_the_single_solver_are_counted():
    assert solve_blowup_batch(lambda x, y: y * y, (0, 2), [[1.0, 2.0]], method="Radau").single_solves == 2


def test_a_batch_too_large_for_memory_is_refused_at_once():
    with pytest.raises(ValueError, match=r"1,000,000,000,000 members.*GB"):
        solve_blowup_batch(lambda x, y, a, b: y, (0, 1), [1.0], params=(np.ones((10**6, 1)), np.ones(10**6)))


def test_a_fun_that_mixes_its_columns_is_noticed():
    with pytest.warns(UserWarning, match="columns of y independently"):
        result = solve_without_fallback(
            lambda x, y, a: a * y * np.linalg.norm(y), (0, 3), [1.0, 0.0], params=([1, 2, 3.0],)
        )
    assert_allclose(result.x_star, [1, 1 / 2, 1 / 3], rtol=1e-8)


def test_a_member_for_which_an_event_or_a_parameter_is_wrong_fails_alone():
    call = lambda x, y, a: a * y * y, (0, 3), [1.0]
    result = solve_blowup_batch(*call, params=([-1, 3.0],), events=lambda x, y, a: math.log(a) - y[0])
    assert list(result.outcome) == ["failed", "blowup"]
    assert "make `y0` complex" in solve_blowup_batch(*call, params=([1, 1j],), vectorized=True).message[1]
