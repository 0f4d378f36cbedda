"""The size of a batch changes its speed, and never its verdicts or events."""

import math

import numpy as np
import pytest
from event_families import EVENT_FAMILIES, faults, sweep
from numpy.testing import assert_allclose, assert_array_equal

from blowup_ivp import event, solve_blowup_batch


@pytest.mark.parametrize("name", EVENT_FAMILIES)
@pytest.mark.parametrize(
    ("number", "rtol"),
    [(0, 1e-7), *(pytest.param(n, 10.0 ** -(4 + 2 * n), marks=pytest.mark.thorough) for n in (1, 3))],
)
def test_outcomes_and_events_are_right_and_those_of_single_solves(name, number, rtol):
    assert faults(sweep(name, number), rtol=rtol, atol=rtol / 100)[0] == []


def test_a_pulse_before_an_early_terminal_event_is_seen_in_the_array():
    def fun(x, y, a):
        return a * y**2 * np.exp(-(((x - 5.7) / 0.1) ** 2))

    a = np.linspace(2, 9, 100)
    stop = event(lambda x, y, a: x - 10, terminal=True)
    area = a * 0.1 * math.sqrt(math.pi)
    call = {"params": (a,), "vectorized": True, "events": [stop, lambda x, y, a: x - 3], "t_eval": [4, 9]}
    result = solve_blowup_batch(fun, (0, 1000), [1.0], **call)
    assert_array_equal(result.outcome, np.where(area > 1, "blowup", "event"))
    # Nothing is left of the first run, which passed over the pulse.
    assert_allclose(result.y_eval[0, :, 1], np.where(area > 1, np.nan, 1 / (1 - area)), rtol=1e-6)
    assert_allclose(result.t_events[0][:, 0], np.where(area > 1, np.nan, 10))
    assert_allclose(result.t_events[1], np.full((100, 1), 3.0))


def test_a_reset_that_is_only_just_reached_is_found_in_the_array():
    heights = np.linspace(0.999, 1.003, 100)
    ceiling = event(lambda x, y: y[0] - 1, direction=1, reset=lambda x, y: [0, -1])
    starts = [0 * heights, 2 * heights**0.5]
    result = solve_blowup_batch(lambda x, y: [y[1], -2], (0, 3), starts, vectorized=True, events=ceiling)
    expected = heights**0.5 - np.where(heights > 1, heights - 1, np.nan) ** 0.5
    assert_allclose(result.t_events[0][:, 0], expected, rtol=1e-6)
    assert result.single_solves == 0


@pytest.mark.usefixtures("both_ways")
def test_a_budget_that_suffices_for_a_single_solve_suffices_for_a_member():
    def fun(x, y, w):
        return [w * y[1], -w * y[0]]

    # At the batch's own tolerance, each would take over 2,000 calls.
    result = solve_blowup_batch(fun, (0, 30), [0.0, 1.0], params=([1.9, 2.0],), max_nfev=1800)
    assert list(result.outcome) == ["completed"] * 2
