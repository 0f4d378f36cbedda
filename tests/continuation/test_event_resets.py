"""A solve goes on from each occurrence of an ordinary event with a `reset`, and misses or repeats none."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import square, tangent
from scipy.integrate import solve_ivp
from scipy.special import lambertw

from blowup_ivp import blowup_event, event, solve_blowup_ivp


def restarting(fun, span, y0, events, **options):
    """Return the x of each reset and the last state, by the loop that users of solve_ivp write."""
    x, y, places = span[0], y0, []
    stops = [event(fn, True, fn.direction) for fn in events]
    while (part := solve_ivp(fun, (x, span[1]), y, events=stops, **options)).status:
        (fired,) = [fn for fn, found in zip(events, part.t_events, strict=True) if len(found)]
        x = part.t[-1]
        y = fired.reset(x, part.y[:, -1])
        places.append(x)
    return places, part.y[:, -1]


def network(drives, weights):
    """Leaky neurons, each of which adds to the others' input currents when it fires."""
    n = len(drives)

    def spike(i):
        def reset(x, y):
            return np.append(y[:n] * (np.arange(n) != i), y[n:] + weights[:, i])

        return event(lambda x, y: y[i] - 1, direction=1, reset=reset)

    return lambda x, y: np.append(drives - y[:n] + y[n:], -3 * y[n:]), [spike(i) for i in range(n)]


def fall(x, y):
    return [y[1], -2]


def test_a_network_of_neurons_agrees_with_a_loop_of_solve_ivp():
    rng = np.random.default_rng(0)
    fun, spikes = network(1.2 + rng.random(4), rng.normal(size=(4, 4)) / 2)
    y0 = np.append(rng.random(4), np.zeros(4))
    x = np.linspace(0, 8, 30)
    places, end = restarting(fun, (0, 8), y0, spikes, method="DOP853", rtol=1e-12, atol=1e-13)
    result = solve_blowup_ivp(fun, (0, 8), y0, events=spikes, t_eval=x, dense_output=True)
    assert result.outcome == "completed"
    assert_allclose(np.sort(np.concatenate(result.t_events)), places, rtol=1e-8)
    assert_allclose([result.y[:, -1], result.sol(8)], [end, end], atol=1e-8)
    assert_array_equal(result.t, x)
    assert_allclose([y[i] for i, states in enumerate(result.y_events) for y in states], 1)  # the state before the reset


def test_a_named_stepper_takes_every_step():
    fun, spikes = network(np.array([1.5]), np.array([[0.1]]))
    places, end = restarting(fun, (0, 6), [0.0, 0], spikes, method="RK23")
    result = solve_blowup_ivp(fun, (0, 6), [0.0, 0], "RK23", events=spikes)
    assert_allclose([*result.t_events[0], *result.y[:, -1]], [*places, *end], rtol=1e-12)  # its own error is 1e-3


@pytest.mark.parametrize("spread", [0, 1e-16, 1e-15, 1e-13])
def test_neurons_that_fire_together_all_fire(spread):
    fun, spikes = network(np.full(4, 2.0), np.zeros((4, 4)))
    result = solve_blowup_ivp(fun, (0, 5), np.append(spread * np.arange(4), np.zeros(4)), events=spikes)
    assert_allclose(result.t_events, [math.log(2) * np.arange(1, 8)] * 4, rtol=1e-8)


def test_a_jump_across_a_threshold_is_named():
    kick = event(lambda x, y: x - 1, reset=lambda x, y: y + 5)
    spike = event(lambda x, y: y[0] - 1, direction=1, reset=lambda x, y: [0.0])
    result = solve_blowup_ivp(lambda x, y: -y / 9, (0, 2), [0.5], events=[kick, spike])
    assert len(result.t_events[1]) == 0
    assert "across the zero of events[1]" in result.message


@pytest.mark.parametrize("options", [{}, {"method": "RK45"}], ids=str)
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("height", [lambda x, y: y[0], lambda x, y: (y[0] >= 0) - 0.5], ids=["smooth", "a step"])
def test_a_ball_that_is_left_on_the_floor_counts_each_bounce_once(height, sign, options):
    floor = event(height, reset=lambda x, y: [y[0], -y[1]])
    result = solve_blowup_ivp(fall, (0, 5.5 * sign), [0.0, sign], events=floor, **options)
    assert_allclose([*result.t_events[0], result.y[0, -1]], [*sign * np.arange(1, 6), 0.25], rtol=1e-8)


@pytest.mark.parametrize("kept", [0.7, 0.01])
@pytest.mark.parametrize("level", [0, 1, 1e4])
def test_bounces_pile_up_and_the_ball_never_falls_through(level, kept):
    floor = event(lambda x, y: y[0] - level, direction=-1, reset=lambda x, y: [y[0], -kept * y[1]])
    result = solve_blowup_ivp(fall, (0, 30), [level + 1.0, 0], events=floor)
    assert result.outcome == "failed"
    assert "pile up" in result.message
    assert_allclose([result.t[-1], result.y[0].min()], [(1 + kept) / (1 - kept), level], atol=1e-3)


def test_events_that_keep_time_are_not_stepped_over():
    doses = [
        event(lambda x, y: np.sin(np.pi * x), direction=1, reset=lambda x, y: y + 1),
        event(lambda x, y: x % 0.7 - 0.35, direction=-1, reset=lambda x, y: y + 1000),
    ]
    result = solve_blowup_ivp(lambda x, y: 0 * y, (0.3, 20.1), [0.0], events=doses)
    assert result.y[0, -1] == 10 + 28 * 1000


def test_resets_at_one_x_apply_in_order_and_one_at_the_end_completes():
    events = [event(lambda x, y, c=c: x - c, reset=lambda x, y, k=k: 10 * y + k) for k, c in enumerate([1, 1, 2], 1)]
    result = solve_blowup_ivp(lambda x, y: 0 * y, (0, 2), [0.0], events=events, t_eval=[0.5, 1.5, 2])
    assert result.outcome == "completed"
    assert result.y[0, 1] == 12
    assert len(result.t) == 3


@pytest.mark.parametrize(("fun", "life"), [(lambda x, y: -np.sqrt(y), 2), (lambda x, y: -1 / y, 0.5)])
def test_a_reset_where_the_solution_would_end_goes_on_up_to_its_count(fun, life):
    refill = event(lambda x, y: y[0], terminal=3, reset=lambda x, y: [1.0])
    result = solve_blowup_ivp(fun, (0, math.inf), [1.0], events=refill)
    assert_allclose(result.t_events[0], life * np.arange(1, 4), rtol=1e-7)


@pytest.mark.parametrize("options", [{}, {"method": "RK45"}], ids=str)
def test_a_blowup_inherits_the_errors_before_a_reset(options):
    halve = event(lambda x, y: y[0] - 2, reset=lambda x, y: y * (0.5 if x < 0.75 else 1.5))
    result = solve_blowup_ivp(square, (0, 9), [1.0], events=halve, dense_output=True, **options)
    result = pickle.loads(pickle.dumps(result))
    assert abs(result.x_star - 4 / 3) <= result.x_star_error < (1e-2 if options else 1e-8)
    assert_allclose(result.sol([0.25, 0.75, 1.2])[0], [4 / 3, 4 / 3, 7.5], rtol=1e-2)


def test_resets_and_poles_alternate_in_one_solve():
    events = [blowup_event(False), event(lambda x, y: y[0] + 2, direction=1, reset=lambda x, y: [0.0])]
    poles, resets = solve_blowup_ivp(tangent, (0, 6.5), [0.0], events=events).t_events
    period = math.pi - math.atan(2)
    assert_allclose([poles, resets], [period * np.arange(3) + math.pi / 2, period * np.arange(1, 4)], rtol=1e-8)


def test_bad_resets_are_refused_by_name():
    with pytest.raises(TypeError, match="`reset`"):
        event(square, reset=[0.0])
    with pytest.raises(ValueError, match="`reset`"):
        solve_blowup_ivp(square, (0, 1), [1.0], events=event(lambda x, y: y[0] - 2, reset=lambda x, y: [1, 2]))


@pytest.mark.parametrize("excess", [1e-3, 1e-7, -1e-7])
@pytest.mark.parametrize("direction", [0, 1, -1])
def test_a_neuron_fires_if_and_only_if_it_reaches_its_threshold(direction, excess):
    # y = (1 + excess) x exp(1 - x), and both of its zeros lie within one step.
    spike = event(lambda x, y: y[0] - 1, direction=direction, reset=lambda x, y: [0.0])
    result = solve_blowup_ivp(lambda x, y: (1 + excess) * np.exp(1 - x) - y, (0, 10), [0.0], events=spike)
    expected = [-lambertw(-1 / math.e / (1 + excess), min(direction, 0)).real] * (excess > 0)
    assert_allclose(result.t_events[0], expected, atol=1e-5)


def test_a_spring_that_just_reaches_a_wall_never_passes_through():
    wall = event(lambda x, y: y[0] - 1, reset=lambda x, y: [y[0], -y[1]])
    result = solve_blowup_ivp(lambda x, y: [y[1], -y[0]], (0, 30), [0, 1.0001], events=wall)
    first = math.asin(1 / 1.0001)
    assert_allclose(result.t_events[0], first + (math.pi + 2 * first) * np.arange(5), rtol=1e-6)
