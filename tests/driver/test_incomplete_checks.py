"""A check that is too loose is made again, and one that cannot be finished says how far it went."""

import logging
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from blowup_ivp import event, solve_blowup_ivp

# A stepper that is tighter than any verdict needs, and so is first given a looser check.
TIGHT_STEPPER = {"method": "DOP853", "rtol": 1e-9, "atol": 1e-12}


def oscillator(x, y):
    return [y[1], -y[0]]


def rtols_of_checks(caplog):
    """Return the rtol of each check of the reference solve that has been logged."""
    return [record.args[2] for record in caplog.records if record.args[0] == "check"]


def test_a_loose_check_that_agrees_with_a_tight_stepper_is_the_only_one(caplog):
    with caplog.at_level(logging.DEBUG, "blowup_ivp"):
        result = solve_blowup_ivp(oscillator, (0, 30), [1.0, 0.0], **TIGHT_STEPPER)
    assert result.checked_to == 30
    assert rtols_of_checks(caplog) == [1e-6]


def test_a_loose_check_that_drifts_from_a_tight_stepper_is_repeated_as_tightly(caplog):
    # The solution is sin x, and errors grow as exp(x).
    call = lambda x, y: np.cos(x) + y - np.sin(x), (0, 20), [0.0], "DOP853"
    with caplog.at_level(logging.DEBUG, "blowup_ivp"):
        result = solve_blowup_ivp(*call, rtol=1e-12, atol=1e-14)
    assert (result.outcome, result.checked_to) == ("completed", 20)
    assert_array_equal(result.y, solve_ivp(*call, rtol=1e-12, atol=1e-14).y)
    assert rtols_of_checks(caplog) == [1e-6, 1e-12]


def test_a_blowup_that_a_tight_stepper_steps_over_is_located_to_its_tolerance():
    call = lambda x, y: 2 * y * y * (5.2 < x < 6.2), (0, 10), [1.0]
    assert solve_ivp(*call, **TIGHT_STEPPER).success
    result = solve_blowup_ivp(*call, **TIGHT_STEPPER)
    assert result.outcome == "blowup"
    assert abs(result.x_star - 5.7) <= result.x_star_error < 1e-7


@pytest.mark.parametrize("options", [{}, TIGHT_STEPPER], ids=["default", "tight"])
@pytest.mark.parametrize(("spare_calls", "is_check_begun"), [(0, False), (3, False), (150, True)])
def test_a_budget_that_ends_after_the_reference_solve_keeps_its_answer(spare_calls, is_check_begun, options):
    call = oscillator, (0, 30), [1.0, 0.0]
    theirs = solve_ivp(*call, **options)
    ours = solve_blowup_ivp(*call, max_nfev=theirs.nfev + spare_calls, **options)
    assert ours.outcome == "completed"
    assert_array_equal(ours.y, theirs.y)
    assert ours.checked_to < 30
    assert (ours.checked_to > 0) == is_check_begun
    assert "had used all of `max_nfev`" in ours.message


def test_an_empty_span_needs_no_check():
    result = solve_blowup_ivp(oscillator, (1, 1), [1.0, 0.0])
    assert (result.outcome, result.checked_to) == ("completed", 1)
    assert result.nfev == solve_ivp(oscillator, (1, 1), [1.0, 0.0]).nfev


def relay(x, y):
    """Return the slope of y = max(1 - x, 0), along which a stepper chatters from x = 1 on."""
    return -np.sign(y)


def test_rk45_finishes_a_short_chatter_on_which_the_transformed_run_stalls():
    result = solve_blowup_ivp(relay, (0, 1.05), [1.0], rtol=1e-6)
    assert result.outcome == "completed"
    assert_allclose(result.y[0], np.maximum(1 - result.t, 0), atol=1e-4)
    assert result.checked_to == pytest.approx(1, abs=1e-2)
    assert "where the check stalled" in result.message


def test_a_chatter_that_rk45_cannot_finish_either_is_a_failure_where_it_begins():
    result = solve_blowup_ivp(relay, (0, 200), [1.0], rtol=1e-6)
    assert result.outcome == "failed"
    assert "chatters" in result.message
    assert result.t[-1] == pytest.approx(1, abs=1e-2)


def test_a_budget_that_ends_the_search_on_copies_of_y_keeps_the_steppers_output():
    def fun(x, y):
        y[1] %= 2 * math.pi
        return [y[0] ** 2, 20.0]

    theirs = solve_ivp(fun, (0, 2), [1.0, 0.0])
    ours = solve_blowup_ivp(fun, (0, 2), [1.0, 0.0], max_nfev=theirs.nfev + 200)
    assert (ours.outcome, ours.x_star, ours.checked_to) == ("budget", None, 0)
    assert_array_equal(ours.t, theirs.t)


def test_a_blowup_that_only_a_write_into_y_causes_is_neither_confirmed_nor_denied():
    def fun(x, y):  # without the clamp, y[1] would be negative all along the span
        y[1] = max(y[1], 0)
        return [y[0] ** 2 * y[1], 1.0 if x > 0.5 else -10.0]

    result = solve_blowup_ivp(fun, (0, 3), [1.0, 0.0])
    assert (result.outcome, result.x_star) == ("failed", None)
    assert "may be singular" in result.message
    assert result.t[-1] == pytest.approx(0.5 + math.sqrt(2), rel=1e-2)


def test_the_loose_check_stands_if_the_budget_ends_the_tight_one(caplog):
    call = lambda x, y: np.cos(x) + y - np.sin(x), (0, 20), [0.0], "DOP853"
    options = {"rtol": 1e-12, "atol": 1e-14}
    calls_with_both_checks = solve_blowup_ivp(*call, **options).nfev
    with caplog.at_level(logging.DEBUG, "blowup_ivp"):
        result = solve_blowup_ivp(*call, max_nfev=calls_with_both_checks - 500, **options)
    assert (result.outcome, result.checked_to) == ("completed", 20)
    assert rtols_of_checks(caplog) == [1e-6, 1e-12]


def test_a_check_that_stalls_on_what_the_stepper_stepped_over_says_where():
    call = lambda x, y: [1 + 1e30 * (5 < x < 5.3) * np.sin(1e20 * y[0])], (0, 10), [0.0]
    result = solve_blowup_ivp(*call)
    assert result.outcome == "completed"
    assert_array_equal(result.y, solve_ivp(*call).y)
    assert result.checked_to == pytest.approx(5)
    assert "where the check stalled" in result.message


def test_an_event_at_an_edge_of_the_domain_that_the_stepper_stepped_over_is_located_accurately():
    def fun(x, y):
        return [math.nan if -0.01 < y[0] < 0 else -1.0]

    result = solve_blowup_ivp(fun, (0, 3), [1.0], events=event(lambda x, y: y[0], terminal=True))
    assert result.outcome == "event"
    assert result.t_events[0] == pytest.approx([1], rel=1e-10)


def test_a_blowup_stands_if_the_tighter_run_stalls_on_another_component():
    # The second component chatters about zero from x = 0.3 on, by less than a loose tolerance.
    result = solve_blowup_ivp(lambda x, y: [y[0] ** 2, -1e-8 * np.sign(y[1])], (0, 2), [1.0, 3e-9])
    assert result.outcome == "blowup"
    assert abs(result.x_star - 1) <= result.x_star_error < 1e-5


def test_a_blowup_at_the_end_of_the_span_keeps_its_doubt_if_a_ripple_makes_a_tighter_run_too_expensive():
    # The ripple moves x* from 1 by at most 1e-12, so x* lies just outside the span.
    result = solve_blowup_ivp(lambda x, y: y * y * (1 + 1e-6 * np.cos(1e6 * x)), (0, 1 - 1e-6), [1.0], rtol=1e-6)
    if result.outcome == "blowup":
        assert abs(result.x_star - 1) <= result.x_star_error
        assert "may lie just outside" in result.message
    else:
        assert result.outcome == "completed"


@pytest.mark.parametrize("stepper", ["LSODA", "Radau"])
def test_a_check_that_has_looked_ahead_past_an_event_vouches_for_the_steppers_answer(stepper):
    # The solution rises as a blow-up would until x = 1, where the check begins, and levels off at 1e6.
    stop = event(lambda x, y: x - 1.05, terminal=True)
    call = lambda x, y: y * y * (1 - y / 1e6), (0, 2), [1.0], stepper
    result = solve_blowup_ivp(*call, events=stop)
    assert result.outcome == "event"
    assert result.checked_to == pytest.approx(1.05)
    assert_array_equal(result.y, solve_ivp(*call, events=stop).y)
