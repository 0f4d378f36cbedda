import dataclasses
import math
import pickle

import numpy as np
import pytest
from critical_families import FAMILIES

from blowup_ivp import event, find_critical

TANGENT = (math.pi / 4) ** 2


def tangent(x, y, p):
    return y**2 + p


def check(found, exact, share=1e-8):
    assert abs(found.value - exact) <= found.error <= share * abs(exact)


@pytest.mark.parametrize(
    "seeds", [range(1), pytest.param(range(1, 3), marks=pytest.mark.thorough)], ids=["one", "more"]
)
@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.__name__)
def test_random_families(family, seeds):
    for seed in seeds:
        exact, problem, options = family(np.random.default_rng(seed))
        check(find_critical(*problem, **options), exact)


def test_a_smooth_x_star_takes_few_solves_and_all_calls_are_counted():
    ps = []
    found = find_critical(lambda x, y, p: ps.append(p) or y**2 + p, (0, 2), [0.0], (3, 0.1))
    check(found, TANGENT)
    assert len(set(ps)) < 16
    assert found.nfev == len(ps)


def test_the_result_is_frozen_pickles_and_holds_both_sides():
    found = find_critical(tangent, (0, 2), [0.0], (0.1, 3), dense_output=True, t_eval=[1.0])
    with pytest.raises(dataclasses.FrozenInstanceError):
        found.value = 0
    found = pickle.loads(pickle.dumps(found))
    assert (found.below.outcome, found.above.outcome) == ("completed", "blowup")
    for side in found.below, found.above:
        assert (side.y[0, 0], side.sol(1.0)[0]) == pytest.approx((math.pi / 4, math.pi / 4))
    assert 'from "completed" to "blowup" (y[0] -> +inf)' in found.message
    assert "<BlowupResult: blowup>" in repr(found)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-11])
def test_rtol_is_the_error_wanted(rtol):
    check(find_critical(tangent, (0, 2), [0.0], (0.1, 3), rtol=rtol), TANGENT, rtol)


def test_args_follow_the_parameter_and_a_stepper_may_be_named():
    stop = event(lambda x, y, p, a: y[0] - a, terminal=True)
    found = find_critical(lambda x, y, p, a: p * y, (0, 1), [1.0], (0, 5), args=(3.0,), events=stop, method="LSODA")
    check(found, math.log(3))
    assert found.above.sol is None


def test_a_complex_state():
    check(find_critical(lambda x, y, p: -1j * p * y**2, (0, 2), [1j], (0.1, 3)), 0.5)


def test_a_bracket_of_many_decades():
    check(find_critical(tangent, (0, 2e6), [0.0], (1e-30, 1e10)), TANGENT * 1e-12)


def test_a_value_of_zero_is_found_to_the_rounding_of_the_bracket():
    exits = [event(lambda x, y, p, side=side: y[0] - side, terminal=True) for side in (-1, 1)]
    found = find_critical(lambda x, y, p: math.copysign(1, p), (0, 2), [0.0], (-1, 2), events=exits)
    assert abs(found.value) <= found.error < 1e-14


def test_a_third_fate_is_named_and_covered():
    found = find_critical(lambda x, y, p: y**3, (0, 2), lambda p: [p], (-1, 3))
    assert found.value - found.error <= -0.5 < 0.5 <= found.value + found.error
    assert found.error < 0.501
    assert 'it is "completed", from p = -0.5 to 0.5' in found.message


def test_the_error_covers_solves_that_cannot_be_tightened():
    """The change hangs on the twelfth digit of the state."""
    stop = event(lambda x, y, p: y[0] - math.exp(5 + 1e-12), terminal=True)
    found = find_critical(lambda x, y, p: (1 + p * 1e-12) * y, (0, 5), [1.0], (-1e6, 1e6), events=stop)
    assert abs(found.value - 0.2) <= found.error
    assert "disagree" in found.message


def test_progress(capsys):
    find_critical(tangent, (0, 2), [0.0], (0.1, 3), progress=True)
    assert "8.0/8.0 digits" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("bracket", "options", "error", "words"),
    [
        ((1, 3), {}, ValueError, 'both ends is "blowup"'),
        ((1, 3), {"max_nfev": 5}, ValueError, 'both ends is "budget".*Raise `max_nfev`'),
        ((1, 1), {}, ValueError, "`bracket` is"),
        ((0, np.inf), {}, ValueError, "`bracket` is"),
        ((0, np.nan), {}, ValueError, "`bracket` is"),
        (1.0, {}, ValueError, "`bracket` is"),
        ("ab", {}, TypeError, "`bracket` is"),
        ((0.1, 3), {"rtol": 0}, ValueError, "`rtol` is 0"),
        ((0.1, 3), {"solver": "RK4"}, ValueError, "RK4 takes no tolerance"),
        ((0.1, 3), {"events": lambda x, y: y[0]}, TypeError, "`events`.*parameter"),
    ],
)
def test_bad_input(bracket, options, error, words):
    with pytest.raises(error, match=words):
        find_critical(tangent, (0, 2), [0.0], bracket, **options)


@pytest.mark.parametrize(
    ("reset", "value"),
    [(None, math.e), (lambda x, y, p: [0.0], math.exp(1 + 1 / math.e))],
    ids=["both zeros", "a second spike"],
)
def test_a_second_occurrence_that_is_only_just_reached(reset, value):
    # y = p x exp(-x) peaks at p / e. After a reset at x1 the same holds for p exp(-x1), which is e if x1 = 1 / e.
    spike = event(lambda x, y, p: y[0] - 1, terminal=2, reset=reset)
    found = find_critical(lambda x, y, p: p * np.exp(-x) - y, (0, 4), [0.0], (2, 6), events=spike, rtol=1e-6)
    assert abs(found.value - value) <= found.error < 1e-6 * value
