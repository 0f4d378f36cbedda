"""A solve goes on from each x* with the state that `reset` gives, and its error bars follow what that does."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import FALL_TIME, square, tangent

from blowup_ivp import blowup_event, event, solve_blowup_batch, solve_blowup_ivp


@pytest.mark.parametrize("options", [{}, {"method": "LSODA"}, {"rtol": 1e-9}, {"g": "arc-length"}], ids=str)
def test_a_neuron_spikes_at_its_period_within_the_error_bars(options):
    calls = []

    def fun(x, y, drive):
        return [y[0] ** 2 + drive, -y[1] / 10]

    def reset(x, y, drive):
        calls.append(x)
        return [-5.0, y[1] + 1]

    events = [blowup_event(reset=reset), event(lambda x, y, drive: y[0] - 1)]
    x = np.linspace(0, 20, 50)
    result = solve_blowup_ivp(
        fun, (0, 20), [-5.0, 0.0], args=(1.0,), events=events, t_eval=x, dense_output=True, **options
    )
    period = math.pi / 2 + math.atan(5)
    spikes = period * np.arange(1, 7)
    assert result.outcome == "completed"
    assert calls == list(result.t_events[0])
    assert (abs(result.t_events[0] - spikes) <= [found.x_star_error for found in result.singularities]).all()
    assert_allclose(result.t_events[1], np.arange(1, 8) * period - math.pi / 4, rtol=1e-7)  # none at a reset
    assert_allclose([result.y[0], result.sol(x)[0]], [np.tan(x % period - math.atan(5))] * 2, rtol=1e-5)
    assert_allclose(result.y[1, -1], np.exp((spikes - 20) / 10).sum(), rtol=1e-7)


@pytest.mark.parametrize(
    ("fun", "y0", "life"),
    [
        (lambda x, y: -1 / y, [1.0], 0.5),
        (lambda x, y: [math.exp(y[0])], [0.0], 1.0),
        (lambda x, y: [y[1], -1 / y[0] ** 2], [1.0, 0.0], FALL_TIME),
        (lambda x, y: -1j * y * y, [1j], 1.0),
    ],
    ids=["quench", "logarithm", "collision", "complex"],
)
def test_a_reset_goes_on_from_any_kind_of_singularity_up_to_its_count(fun, y0, life):
    result = solve_blowup_ivp(fun, (0, math.inf), y0, events=blowup_event(terminal=4, reset=lambda x, y: y0))
    assert_allclose([*result.t_events[0], result.x_star], life * np.array([1, 2, 3, 4, 4]), rtol=1e-8)


@pytest.mark.parametrize("state", [lambda y: y, lambda y: [np.nan], lambda y: [1, 2], lambda y: None, lambda y: [1j]])
def test_a_bad_state_is_refused_by_name(state):
    with pytest.raises((ValueError, TypeError), match="`reset`"):
        solve_blowup_ivp(square, (0, 3), [1.0], events=blowup_event(reset=lambda x, y: state(y)))


@pytest.mark.parametrize(
    "state",
    [lambda x: 2 / (2 - x), pytest.param(lambda x: 1e9, marks=pytest.mark.thorough)],
    ids=["at a point", "everywhere"],
)
def test_resets_that_pile_up_fail(state):
    result = solve_blowup_ivp(square, (0, 3), [1.0], events=blowup_event(reset=lambda x, y: state(x)))
    assert result.outcome == "failed"
    assert "pile up" in result.message
    assert len(result.singularities) > 1


def test_each_member_of_a_batch_is_reset_with_its_own_parameter():
    spike = blowup_event(reset=lambda x, y, p: [p])
    result = solve_blowup_batch(lambda x, y, p: y * y, (0, 2.2), [1.0], params=([1.0, 2.0],), events=spike)
    assert_allclose(result.t_events[0], [[1, 2, np.nan], [1, 1.5, 2]], rtol=1e-8)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}, {"rtol": 1e-13}], ids=str)
def test_error_bars_follow_what_a_reset_does_to_an_error(options):
    # Each interval is 1, and multiplies the error of the spike before it by 1 + pi.
    spike = blowup_event(reset=lambda x, y: [1 / (1 + 0.5 * np.sin(2 * np.pi * x))])
    found = solve_blowup_ivp(square, (0, 10.5), [1.0], events=spike, **options).singularities
    errors = np.array([abs(one.x_star - k) for k, one in enumerate(found, 1)])
    bars = np.array([one.x_star_error for one in found])
    assert len(found) == 10
    assert (errors <= bars).all()
    assert bars[-1] < 30 * errors[-1] + 1e-7


def test_lost_accuracy_is_said_and_every_point_is_answered():
    spike = blowup_event(reset=lambda x, y: [1 / (1 + 0.9 * np.sin(2 * np.pi * x))])
    x = np.arange(0, 30, 0.25)
    result = solve_blowup_ivp(square, (0, 30), [1.0], events=spike, t_eval=x, rtol=1e-6)
    assert result.outcome == "completed"
    assert list(result.t) == list(x)
    assert "chaotic" in result.message
    assert np.isfinite(result.y).all()


def test_a_reset_with_memory_gives_the_solution_its_first_answers():
    values = itertools.cycle([2.0, 4.0])
    rng = np.random.default_rng(0)
    count = [0]

    def counting(x, y):
        count[0] += 1
        return [1.0]

    for reset, starts in [
        (lambda x, y: [next(values)], [2, 4, 2]),
        (lambda x, y: [1 + rng.random()], 1 + np.random.default_rng(0).random(3)),
        (counting, [1, 1, 1]),
    ]:
        result = solve_blowup_ivp(square, (0, 9), [1.0], events=blowup_event(4, reset))
        assert_allclose(np.diff(result.t_events[0]), 1 / np.array(starts), rtol=1e-8)
        assert ("side effects" in result.message) == (reset is not counting)  # a copy of that one gives the same states
    assert count == [3]


def test_neurons_that_blow_up_almost_together_do_not_pile_up():
    spike = blowup_event(reset=lambda x, y: np.where(np.isinf(y), 0.0, y))
    result = solve_blowup_ivp(tangent, (0, 4), [0, 1e-15, 1e-13, 1e-9], events=spike)
    assert_allclose(result.y[:, -1], math.tan(4), rtol=1e-7)


@pytest.mark.thorough
def test_neurons_that_fall_into_step_keep_narrow_error_bars():
    def fun(x, y):
        return y * y + 1 + 0.8 * (np.arctan(y).mean() - np.arctan(y))

    spike = blowup_event(reset=lambda x, y: np.where(np.isinf(y), -10.0, y))
    assert solve_blowup_ivp(fun, (0, 80), [0, 0.1, 0.2], events=spike).singularities[-1].x_star_error < 1e-6


def test_a_reset_to_minus_infinity_continues_the_tangent():
    result = solve_blowup_ivp(tangent, (0, 6), [0.0], events=blowup_event(reset=lambda x, y: -y), t_eval=[1, 2, 6])
    assert_allclose(result.y[0], np.tan([1, 2, 6]), rtol=1e-7)


@pytest.mark.thorough
def test_a_long_burst_that_ends_is_no_pile_up():
    spike = event(lambda x, y: y[0] - 1, reset=lambda x, y: [0.0, y[1] - 1])
    result = solve_blowup_ivp(lambda x, y: [y[1], 0], (0, 1e6), [0, 2200.0], events=spike)
    assert result.outcome == "completed"
    assert len(result.t_events[0]) == 2200


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_a_spike_from_minus_infinity_costs_no_search_for_its_scale(unit):
    spike = blowup_event(5, lambda x, y: -y)
    result = solve_blowup_ivp(lambda x, y: (y * y + 1) / unit, (0, 1e6 * unit), [0.0], events=spike)
    errors = abs(result.t_events[0] - unit * math.pi * (np.arange(5) + 0.5))
    assert (errors <= [found.x_star_error for found in result.singularities]).all()
    assert result.nfev < 5 * 2600


def test_a_first_gap_that_floats_barely_resolve_does_not_shorten_the_next_start():
    result = solve_blowup_ivp(tangent, (100, 101), [1e11], events=blowup_event(reset=lambda x, y: -y))
    assert_allclose(result.y[0, -1], -1 / math.tan(1), rtol=1e-8)


def failing_in_the_second_solution(error):
    """A reset that takes only the x which it is given in the first solution, of three spikes."""
    spikes = solve_blowup_ivp(tangent, (0, 5), [0.0], events=blowup_event(reset=lambda x, y: [0.0])).t_events[0]

    def reset(x, y):
        if x not in spikes:
            raise error
        return [0.0]

    return blowup_event(reset=reset)


@pytest.mark.parametrize("error", [TimeoutError, RuntimeError, NameError, TypeError])
def test_an_exception_in_the_second_solution_propagates(error):
    with pytest.raises(error):
        solve_blowup_ivp(tangent, (0, 5), [0.0], events=failing_in_the_second_solution(error))


@pytest.mark.parametrize("error", [ValueError, KeyError, OverflowError, AssertionError])
def test_a_state_that_is_refused_to_the_second_solution_costs_only_the_error_bars(error):
    result = solve_blowup_ivp(tangent, (0, 5), [0.0], events=failing_in_the_second_solution(error))
    assert result.outcome == "completed"
    assert "no second solution got that far" in result.message
    assert_allclose(result.t_events[0], math.pi / 2 * np.arange(1, 4), rtol=1e-8)


def test_a_budget_that_ends_in_the_second_solution_costs_only_the_error_bars():
    spike = blowup_event(reset=lambda x, y: [0.0])
    whole = solve_blowup_ivp(tangent, (0, 5), [0.0], events=spike)
    result = solve_blowup_ivp(tangent, (0, 5), [0.0], events=spike, max_nfev=whole.nfev - 100)
    assert result.outcome == "completed"
    assert "no second solution got that far" in result.message


def test_a_spike_from_infinity_just_before_that_of_another_neuron_is_cheap():
    spike = blowup_event(reset=lambda x, y: np.where(np.isinf(y), -np.inf, y))
    phases = np.array([0, 1e-3, 2e-3, 3e-3])
    result = solve_blowup_ivp(tangent, (0, 2), np.tan(phases), events=spike)
    assert_allclose(result.y[:, -1], np.tan(2 + phases), rtol=1e-8)
    assert result.nfev < 30_000


def test_an_adaptation_that_diverges_with_the_spike_is_named():
    spike = blowup_event(reset=lambda x, y: [-1, y[1] + 0.1])
    with pytest.raises(ValueError, match="finite threshold"):
        solve_blowup_ivp(lambda x, y: [y[0] ** 2 + 2 - y[1], (y[0] / 5 - y[1]) / 10], (0, 9), [0, 0], events=spike)


@pytest.mark.parametrize("gain", [1, 1.5, 2, 3, 5])
def test_error_bars_hold_on_both_sides_of_where_errors_begin_to_outgrow_their_sum(gain):
    # Each interval is 1, and multiplies the error of the spike before it by `gain`.
    spike = blowup_event(8, lambda x, y: [1 / (1 + (gain - 1) * (x - round(x)))])
    found = solve_blowup_ivp(square, (0, 9), [1.0], events=spike, rtol=1e-8).singularities
    errors = np.array([abs(one.x_star - k) for k, one in enumerate(found, 1)])
    bars = np.array([one.x_star_error for one in found])
    assert len(found) == 8
    assert (errors <= bars).all()
    assert (bars < 30 * errors + 1e-5).all()


def test_the_error_bars_of_regular_spikes_cost_less_than_the_spikes():
    one = solve_blowup_ivp(tangent, (0, 9), [-5.0], rtol=1e-10, atol=1e-13)
    six = solve_blowup_ivp(tangent, (0, 99), [-5.0], events=blowup_event(6, lambda x, y: [-5.0]))
    assert six.nfev < 6 * 1.7 * one.nfev
