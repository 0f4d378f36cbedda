"""The tests for stiffness and for instability, on linear systems."""

import numpy as np
import pytest

from blowup_ivp._integrator.stepper_choice import StepperChoice
from blowup_ivp._stepping import instability, stiffness


def linear(matrix):
    return lambda x, y: np.array(matrix) @ y


@pytest.mark.parametrize(("third_order", "held"), [(0.2, True), (300.0, False)])
def test_a_fast_mode_holds_back_only_a_step_that_is_smooth(third_order, held):
    assert stiffness.is_held_back(1.0, 1.0, -1.0, third_order) == held


def test_a_problem_on_the_border_changes_its_stepper_ever_more_rarely():
    choice = StepperChoice(2, None)
    implicit = False
    changes = 0
    for calls in range(0, 120_000, 12):
        if calls >= choice.due and choice.vote(True, implicit, calls, 1e6):
            implicit = not implicit
            changes = changes + 1
    assert 2 < changes < 30


@pytest.mark.parametrize("members", [(), (3,)], ids=["one problem", "in a batch"])
@pytest.mark.parametrize(("rate", "duration", "grows"), [(0.1, 20, True), (0.1, 5, False), (1e-7, 1e9, False)])
def test_growth_counts_if_it_has_time_and_is_above_the_error_of_differences(rate, duration, grows, members):
    ones = np.ones((2, *members))
    found = instability.grows(linear([[-1, 0], [1, rate]]), 0.0, 0 * ones, ones > 0, 1e-6 * ones, duration)
    assert np.all(found == grows)
