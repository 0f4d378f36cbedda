"""The tests for stiffness and for instability, on linear systems."""

import numpy as np
import pytest

from blowup_ivp._stepping import instability, stiffness


def linear(matrix):
    return lambda x, y: np.array(matrix) @ y


@pytest.mark.parametrize(("damping", "is_stiff"), [(500.0, True), (0.01, False)])
def test_a_fast_wave_is_not_stiffness(damping, is_stiff):
    rhs, y = linear([[-damping, 1e3], [-1e3, -damping]]), np.ones(2)
    assert stiffness.is_stiff(rhs, 0.0, y, 1e-3 * y, 3e-3, np.full(2, 1e-6), 1e-3) == is_stiff


@pytest.mark.parametrize(("moving", "is_stiff"), [(2, True), (20, False)])
def test_a_decay_that_is_being_followed_is_not_stiffness(moving, is_stiff):
    y = np.ones(40)
    dy = np.where(np.arange(40) < moving, 0.9, 1e-3)
    assert stiffness.is_stiff(linear(-1e3 * np.eye(40)), 0.0, y, dy, 3e-3, np.full(40, 1e-6), 1e-3) == is_stiff


@pytest.mark.parametrize(("turn", "held"), [(1e3, True), (1e5, False)])
def test_a_fast_mode_holds_back_only_a_step_that_is_smooth(turn, held):
    assert stiffness.is_held_back(1.0, 1.0, -1.0, turn, 1e6, 1e-8) == held


@pytest.mark.parametrize("members", [(), (3,)], ids=["alone", "in a batch"])
@pytest.mark.parametrize(("rate", "duration", "grows"), [(0.1, 20, True), (0.1, 5, False), (1e-7, 1e9, False)])
def test_growth_counts_if_it_has_time_and_is_above_the_error_of_differences(rate, duration, grows, members):
    ones = np.ones((2, *members))
    found = instability.grows(linear([[-1, 0], [1, rate]]), 0.0, 0 * ones, ones > 0, 1e-6 * ones, duration)
    assert np.all(found == grows)
