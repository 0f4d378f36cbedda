"""Resets and singular starts in the vectorized solver."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from blowup_ivp import blowup_event, event, solve_blowup_batch

pytestmark = pytest.mark.usefixtures("in_arrays")
FREQUENCIES = np.linspace(1, 2, 5)


def solve_without_fallback(*call, **options):
    """Solve a batch, and check that the vectorized solver has decided every member."""
    result = solve_blowup_batch(*call, **{"vectorized": True} | options)
    assert result.single_solves == 0
    return result


def tangent(x, y, w):
    return y * y + w * w


def multiples(period, end, first=1.0):
    """Return (first + j) * period below `end` for each period, padded with NaN as a batch pads its events."""
    x = period[:, None] * (first + np.arange(math.floor(end / period.min() - first) + 1))
    return np.where(x < end, x, np.nan)


@pytest.mark.parametrize("sign", [1, -1])
def test_resets_at_x_star_give_the_spike_times_and_output_points(sign):
    x = np.linspace(0, 3.5, 15)
    period = math.pi / 2 / FREQUENCIES
    spike = blowup_event(reset=lambda x, y, w: [0.0])
    result = solve_without_fallback(
        tangent, (0, 3.5 * sign), [0.0], params=(FREQUENCIES,), events=spike, t_eval=sign * x, rtol=1e-8
    )
    assert (result.outcome == "completed").all()
    assert_allclose(sign * result.t_events[0], multiples(period, 3.5), rtol=1e-7)
    assert_allclose(
        sign * np.arctan(result.y_eval[0] / FREQUENCIES[:, None]) / FREQUENCIES[:, None], x % period[:, None], atol=1e-6
    )
    assert_allclose(result.y[0], result.y_eval[0, :, -1])


@pytest.mark.parametrize(
    "reset",
    [
        lambda x, y, i: [0, y[1] + 1],
        lambda x, y, i: np.stack([0 * y[0, :], y[1, :] + 1]),
        lambda x, y, i: [0, float(y[1]) + 1],
        lambda x, y, i: [0, y[1:].sum() + 1],
    ],
    ids=["either", "columns only", "float", "sum"],
)
def test_a_threshold_with_a_reset_written_for_one_state_or_for_columns(reset):
    drive = np.array([0.5, 1.5, 2, 3])
    spike = event(lambda x, y, i: y[0] - 1, reset=reset)
    call = lambda x, y, i: [i - y[0], 0], (0, 2), [0.0, 0.0]
    spikes = multiples(np.log(drive[1:] / (drive[1:] - 1)), 2)
    for result in (
        solve_without_fallback(*call, params=(drive,), events=spike),
        solve_blowup_batch(
            *call, params=(drive,), events=spike, vectorized=True, method="DOP853", rtol=1e-10, atol=1e-12
        ),
    ):
        assert_allclose(result.t_events[0][1:], spikes, rtol=1e-8)
        assert_array_equal(result.y[1], [0, *np.isfinite(spikes).sum(axis=1)])
        assert_allclose(result.y_events[0][-1], [[1, count] for count in range(4)])


@pytest.mark.parametrize("kept", [0, 1], ids=["exactly", "to rounding"])
def test_balls_are_left_on_the_zero(kept):
    keep = np.array([0.5, 0.6, 0.7])
    ground = event(lambda x, y, e: y[0], reset=lambda x, y, e: [kept * y[0], -e * y[1]], terminal=4)
    result = solve_without_fallback(lambda x, y, e: [y[1], -2], (0, 100), [1.0, 0.0], params=(keep,), events=ground)
    assert (result.outcome == "event").all()
    assert_allclose(result.t_events[0], 2 * np.cumsum(keep[:, None] ** np.arange(4), axis=1) - 1, rtol=1e-9)


def test_bounces_that_pile_up_fail_alone():
    ground = event(lambda x, y, e: y[0], reset=lambda x, y, e: [0, -e * y[1]])
    result = solve_blowup_batch(
        lambda x, y, e: [y[1], -2], (0, 4), [1.0, 0.0], params=([0.1, 1],), events=ground, vectorized=True
    )
    assert (list(result.outcome), result.single_solves) == (["failed", "completed"], 1)
    assert_allclose(result.x, [11 / 9, 4], rtol=1e-6)


def test_doses_that_come_faster_than_the_steps():
    dose = event(lambda x, y, w: np.sin(math.pi * w * x), reset=lambda x, y, w: y + 1, terminal=5)
    result = solve_without_fallback(lambda x, y, w: 0 * y, (0, 100), [0.0], params=(FREQUENCIES,), events=dose)
    assert_allclose(result.t_events[0], np.arange(1, 6) / FREQUENCIES[:, None], rtol=1e-12)


def test_a_dose_at_the_end_of_the_span():
    dose = event(lambda x, y, w: np.sin(math.pi * x), reset=lambda x, y, w: y + 1)
    result = solve_without_fallback(lambda x, y, w: -w * y, (0, 3), [0.0], params=(FREQUENCIES,), events=dose)
    assert (result.outcome == "completed").all()
    assert_allclose(result.y[0], np.exp(-FREQUENCIES) + np.exp(-2 * FREQUENCIES), rtol=1e-8)


def test_the_error_bar_holds_what_a_reset_amplifies():
    gain = np.linspace(0.1, 0.5, 5)
    spike = blowup_event(5, reset=lambda x, y, a: [1 / (1 + a * np.sin(2 * np.pi * x))])
    result = solve_without_fallback(lambda x, y, a: y * y, (0, 9), [1.0], params=(gain,), events=spike, rtol=1e-6)
    assert (abs(result.x_star - 5) <= result.x_star_error).all()
    assert (result.x_star_error < 1e-3).all()


def test_a_blowup_after_resets_at_a_threshold():
    """The second reset lifts the threshold."""
    spike = event(lambda x, y, w: np.where(y[1] < 2, y[0] - 3, -1.0), reset=lambda x, y, w: [0, y[1] + 1])
    result = solve_without_fallback(
        lambda x, y, w: [y[0] ** 2 + w * w, 0], (0, 9), [0.0, 0.0], params=(FREQUENCIES,), events=spike
    )
    assert (
        abs(result.x_star - (2 * np.arctan(3 / FREQUENCIES) + math.pi / 2) / FREQUENCIES) <= result.x_star_error
    ).all()
    assert (result.x_star_error < 1e-7).all()


@pytest.mark.parametrize("make", [blowup_event, lambda reset: event(lambda x, y, w: y[0] - 1e3, reset=reset)])
def test_a_reset_that_keeps_a_log_is_called_once_at_each_occurrence(make):
    log = []

    def reset(x, y, w):
        log.append(x)
        return [0.0]

    spike = make(reset=reset)
    result = solve_blowup_batch(tangent, (0, 3), [0.0], params=(FREQUENCIES,), events=spike, vectorized=True)
    assert_allclose(log, result.t_events[0][np.isfinite(result.t_events[0])], rtol=1e-8)


def test_a_reset_that_raises_fails_its_member_alone():
    spike = blowup_event(reset=lambda x, y, w: [math.log(w - 1)])
    result = solve_blowup_batch(tangent, (0, 1.7), [0.0], params=([1.0, 2.0],), events=spike, vectorized=True)
    assert list(result.outcome) == ["failed", "completed"]
    assert "ValueError" in result.message[0]


@pytest.mark.thorough
def test_resets_do_not_depend_on_the_chunks():
    events = [blowup_event(2, reset=lambda x, y, w: [-w]), lambda x, y, w: y[0] - 1]
    whole, cut = (
        solve_without_fallback(tangent, (0, 3), [0.0], params=(FREQUENCIES,), events=events, chunk_size=size)
        for size in (5, 3)
    )
    assert_array_equal([whole.x_star, whole.x_star_error, whole.nfev], [cut.x_star, cut.x_star_error, cut.nfev])
    assert_array_equal(whole.t_events[1], cut.t_events[1])


def test_a_reset_to_minus_infinity_continues_the_tangent():
    x = np.linspace(0, 4, 41)
    spike = blowup_event(reset=lambda x, y, w: [-np.inf])
    result = solve_without_fallback(tangent, (0, 4), [0.0], params=(FREQUENCIES,), events=spike, t_eval=x)
    assert_allclose(result.t_events[0], multiples(math.pi / FREQUENCIES, 4, first=0.5), rtol=1e-8)
    assert_allclose(result.y_eval[0], FREQUENCIES[:, None] * np.tan(FREQUENCIES[:, None] * x), rtol=1e-6)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_singular_start_at_the_centre_is_followed_to_the_surface(vectorized):
    def fun(x, y, w):
        return [y[1], -w * w * y[0] - 2 / (x if vectorized else float(x)) * y[1]]

    x = np.array([0, 1e-9, 1e-3, 0.1, 1])
    surface = event(lambda x, y, w: y[0], terminal=True)
    result = solve_without_fallback(
        fun, (0, 4), [1.0, 0.0], params=(FREQUENCIES,), events=surface, t_eval=x, vectorized=vectorized
    )
    assert_allclose(result.x, math.pi / FREQUENCIES, rtol=1e-9)
    assert_allclose(result.y_eval[0], np.sinc(FREQUENCIES[:, None] * x / math.pi), rtol=1e-9)
    assert "singular point" in result.message[0]


def test_infinite_regular_and_impossible_starts_side_by_side():
    result = solve_blowup_batch(lambda x, y: 1 + y * y, (0, 4), [[-np.inf, 0, np.inf, np.nan]], vectorized=True)
    assert (list(result.outcome), result.single_solves) == (["blowup", "blowup", "failed", "failed"], 1)
    assert (abs(result.x_star[:2] - [math.pi, math.pi / 2]) <= result.x_star_error[:2]).all()
    assert "must be finite" in result.message[2]
    assert "NaN" in result.message[3]
