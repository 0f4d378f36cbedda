"""Events that reach zero only at the singular point are recorded there, and leave the outcome alone."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import FALL_TIME, square
from real_arrays import arrays_of_any_size, member_of

from blowup_ivp import blowup_event, event, solve_blowup_batch, solve_blowup_ivp


def singly(fun, span, starts, **options):
    return [solve_blowup_ivp(fun, span, y0, **options) for y0 in starts]


def in_arrays(fun, span, starts, **options):
    with arrays_of_any_size():
        batch = solve_blowup_batch(fun, span, np.transpose(starts), **options)
    return [member_of(batch, i) for i in range(len(starts))]


both_ways = pytest.mark.parametrize("solve", [singly, in_arrays])


def assert_recorded(results, outcome, places, rtol=1e-7):
    assert [result.outcome for result in results] == [outcome] * len(results)
    assert [len(result.t_events[0]) for result in results] == [1] * len(results)
    assert_allclose([result.t_events[0][0] for result in results], places, rtol=rtol)


@both_ways
@pytest.mark.parametrize(
    ("power", "level", "options"),
    [(2, 1.0, {}), (0.5, -3.0, {"rtol": 1e-9}), (4, 1000.0, {"rtol": 1e-10}), (1, 0.0, {})],
)
@pytest.mark.parametrize("count", [15, pytest.param(200, marks=pytest.mark.thorough)])
def test_every_touchdown_is_recorded(count, power, level, options, solve):
    heights = np.linspace(0.5, 1.5, count)
    touch = event(lambda x, y: y[0] - level, terminal=True, direction=-1)
    results = solve(lambda x, y: -(abs(y - level) ** -power), (0, 5), level + heights[:, None], events=touch, **options)
    assert_recorded(results, "quench", heights ** (power + 1) / (power + 1))


@both_ways
def test_a_collision_of_two_bodies_is_recorded(solve):
    def fun(x, y):
        pull = 0.5 / (y[0] - y[1]) ** 2
        return [y[2], y[3], -pull, pull]

    starts = [[place + 1, place, 0, 0] for place in np.linspace(1, 4, 7)]
    results = solve(fun, (0, 3), starts, events=event(lambda x, y: y[0] - y[1], terminal=True))
    assert_recorded(results, "blowup", FALL_TIME)


@both_ways
@pytest.mark.parametrize(("level", "outcome", "count"), [(1 + 1e-9, "event", 1), (1 - 1e-9, "quench", 0)])
def test_a_level_beside_the_touchdown_is_not_the_touchdown(level, outcome, count, solve):
    stop = event(lambda x, y: y[0] - level, terminal=True)
    results = solve(lambda x, y: -((y - 1) ** -2), (0, 5), [[1.7], [2.0]], events=stop, rtol=1e-10)
    assert [(result.outcome, len(result.t_events[0])) for result in results] == [(outcome, count)] * 2


@both_ways
@pytest.mark.parametrize(
    ("fun", "y0", "level", "x_star"),
    [
        (lambda x, y: np.exp(y), 0.0, 1e6, 1.0),
        (lambda x, y: -np.exp(-y), 0.0, -1e6, 1.0),
        (lambda x, y: np.exp(y * y), 0.0, 1e3, math.sqrt(math.pi) / 2),
        (lambda x, y: y**101, 1.0, 1e6, 0.01),
    ],
    ids=["logarithm", "falling", "no law", "a small exponent"],
)
def test_a_threshold_beyond_the_floats_of_the_tail_is_recorded(fun, y0, level, x_star, solve):
    results = solve(fun, (0, 2), [[y0]] * 2, events=event(lambda x, y: y[0] - level, terminal=True))
    assert_recorded(results, "blowup", x_star, rtol=1e-8)


@pytest.mark.parametrize("options", [{"method": "LSODA"}, {"rtol": 1e-6}, {"g": "arc-length"}], ids=str)
def test_such_a_threshold_is_recorded_by_other_methods(options):
    stop = event(lambda x, y: y[0] - 1e6, terminal=True)
    (result,) = singly(lambda x, y: [y[0] ** 2, y[0]], (0, 2), [[1.0, 0.0]], events=lambda x, y: y[1] - 1e6, **options)
    assert_recorded([result], "blowup", 1.0, rtol=1e-5)
    assert result.y_events[0].tolist() == [[math.inf, math.inf]]
    assert_recorded(singly(lambda x, y: np.exp(y), (0, 2), [[0.0]], events=stop, **options), "blowup", 1.0, rtol=1e-5)


@both_ways
@pytest.mark.parametrize(("level", "direction"), [(1e6, -1), (-1e6, 0)])
def test_a_threshold_that_is_not_crossed_in_its_direction_is_not_recorded(level, direction, solve):
    stop = event(lambda x, y: y[0] - level, terminal=True, direction=direction)
    results = solve(lambda x, y: np.exp(y), (0, 2), [[0.0], [1.0]], events=stop)
    assert [(result.outcome, len(result.t_events[0])) for result in results] == [("blowup", 0)] * 2


@both_ways
@pytest.mark.parametrize(
    ("fun", "level", "place"),
    [(square, 1e30, 1.0), (lambda x, y: np.exp(y), 100.0, 1 / math.e), (lambda x, y: -1 / y, 1e-40, 0.5)],
)
def test_a_threshold_that_the_tail_crosses_ends_the_solve(fun, level, place, solve):
    results = solve(fun, (0, 2), [[1.0]] * 2, events=event(lambda x, y: y[0] - level, terminal=True), rtol=1e-10)
    assert_recorded(results, "event", place)


@both_ways
def test_a_threshold_at_x_star_applies_its_reset(solve):
    spike = event(lambda x, y: y[0] - 1e6, reset=lambda x, y: [0.0])
    for result in solve(lambda x, y: np.exp(y), (0, 3.5), [[0.0]] * 2, events=[spike, blowup_event(terminal=9)]):
        assert result.outcome == "completed"
        assert_allclose(result.t_events, [[1, 2, 3]] * 2, rtol=1e-8)


@both_ways
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}])
def test_an_event_of_x_alone_at_a_fixed_pole_is_recorded_there(solve, options):
    at_pole = event(lambda x, y: x - 1.3, terminal=True)
    results = solve(lambda x, y: 1 / (1.3 - x) + 0 * y, (0, 2), [[0.0], [1.0]], events=at_pole, **options)
    assert_recorded(results, "blowup", [1.3, 1.3])
