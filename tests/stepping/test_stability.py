"""The tests for stiffness and for instability, on linear systems."""

import numpy as np
import pytest

from blowup_ivp._stepping import instability, stiffness


def linear(matrix):
    return lambda x, y: np.array(matrix) @ y


@pytest.mark.parametrize(("turn", "held"), [(1e3, True), (1e5, False)])
def test_a_fast_mode_holds_back_only_a_step_that_is_smooth(turn, held):
    assert stiffness.is_held_back(1.0, 1.0, -1.0, turn, 1e6, 1e-8) == held


@pytest.mark.parametrize("members", [(), (3,)], ids=["alone", "in a batch"])
@pytest.mark.parametrize(("rate", "duration", "grows"), [(0.1, 20, True), (0.1, 5, False), (1e-7, 1e9, False)])
def test_growth_counts_if_it_has_time_and_is_above_the_error_of_differences(rate, duration, grows, members):
    ones = np.ones((2, *members))
    found = instability.grows(linear([[-1, 0], [1, rate]]), 0.0, 0 * ones, ones > 0, 1e-6 * ones, duration)
    assert np.all(found == grows)
