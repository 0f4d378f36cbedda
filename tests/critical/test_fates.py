"""These tests hold what `find_critical` counts as a fate, by default and with the argument `fate`."""

import math
import pickle

import numpy as np
import pytest
from critical_families import matrix_riccati

from blowup_ivp import event, find_critical


def growth(x, y, p):
    return p * y


def search_growth(fate, **options):
    """Search y = exp(p x) on (0, 1), where every solve completes."""
    return find_critical(growth, (0, 1), [1.0], (0, 2), fate=fate, rtol=1e-6, **options)


def assert_found(found, exact, relative_error=1e-6):
    assert abs(found.value - exact) <= found.error <= relative_error * abs(exact)


@pytest.mark.parametrize(
    "seed", [1, 2, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(3, 21))], ids=str
)
def test_changing_signs_of_a_riccati_matrix_are_no_third_fate(seed):
    exact, problem, _ = matrix_riccati(np.random.default_rng(seed))
    found = find_critical(*problem, rtol=1e-6)
    assert_found(found, exact)
    assert "Between" not in found.message


def test_signs_do_not_count_if_the_outcomes_at_the_ends_differ():
    # y[0] blows up within the span from p = 1/2, and y[1] follows it with the sign of p - 0.6.
    found = find_critical(lambda x, y, p: [p * y[0] ** 2, (p - 0.6) * y[0] ** 2], (0, 2), [1.0, 0.0], (0.1, 3))
    assert_found(found, 0.5, 1e-8)
    assert '"blowup" (y[0] -> +inf, y[1] -> -inf)' in found.message


def test_signs_count_if_nothing_else_differs_and_the_message_shows_the_one_that_does():
    def fun(x, y, p):
        return np.append(np.ones(11), math.copysign(1, p - 1)) * y[0] ** 2

    found = find_critical(fun, (0, 2), np.ones(12), (0, 3), rtol=1e-3)
    assert_found(found, 1, 1e-3)
    below, above = found.message.split(" to ")
    assert "y[11] -> -inf" in below
    assert "y[11] -> +inf" in above


@pytest.mark.parametrize(
    ("fate", "words"),
    [
        (lambda result: result.y[0, -1] > 2, "from False to True"),
        (lambda result: "high" if result.y[0, -1] > 2 else None, 'from None to "high"'),
        (lambda result: tuple(result.y[:, -1] > 2), "from (False,) to (True,)"),
        (lambda result: (1, 2) if result.y[0, -1] > 2 else np.int64(1), "from 1 to (1, 2)"),
    ],
)
def test_the_message_shows_the_users_values(fate, words):
    found = pickle.loads(pickle.dumps(search_growth(fate)))
    assert_found(found, math.log(2))
    assert words in found.message
    assert found.below.y[0, -1] < 2 < found.above.y[0, -1]


def test_a_users_fate_between_two_quenches():
    # y = sqrt(p**2 - 2 x) quenches at x = p**2 / 2.
    found = find_critical(
        lambda x, y, p: -1 / y, (0, 9), lambda p: [p], (1, 3), fate=lambda result: result.x_star > 1, rtol=1e-6
    )
    assert_found(found, math.sqrt(2))
    assert found.below.outcome == found.above.outcome == "quench"


def test_a_users_fate_overrides_a_change_of_outcome():
    # y = 1 / (1 - p x) reaches 2 at the end of the span for p = 1/2, and blows up in it only from p = 1.
    found = find_critical(lambda x, y, p: p * y**2, (0, 1), [1.0], (0.1, 9), fate=lambda result: result.y[0, -1] > 2)
    assert_found(found, 0.5, 1e-8)


@pytest.mark.parametrize("wrap", [event, lambda function: function], ids=["event()", "a plain function"])
def test_a_users_fate_sees_an_event_that_is_only_touched(wrap):
    # y = p x exp(-x) peaks at p / e.
    found = find_critical(
        lambda x, y, p: p * np.exp(-x) - y,
        (0, 4),
        [0.0],
        (2, 6),
        events=wrap(lambda x, y, p: y[0] - 1),
        fate=lambda result: len(result.t_events[0]) > 0,
        rtol=1e-6,
    )
    assert_found(found, math.e)
    assert found.above.outcome == "completed"


@pytest.mark.parametrize("outcome", ["failed", "budget"])
def test_an_unfinished_solve_is_a_third_fate_that_the_user_is_not_asked_about(outcome):
    def fun(x, y, p):
        if 0.9 < p < 1.1 and x > 0.5:
            return [math.nan if outcome == "failed" else 1e5 * math.cos(1e5 * x)]
        return [p]

    def fate(result):
        assert result.outcome == "completed"
        # The name of the outcome, as a value of the user's, must not be mistaken for that outcome.
        return outcome if result.y[0, -1] > 1 else "low"

    found = find_critical(
        fun, (0, 1), [0.0], (0, 2), fate=fate, rtol=1e-2, max_nfev=500 if outcome == "budget" else None
    )
    assert found.value - found.error <= 0.9 < 1.1 <= found.value + found.error
    assert found.error < 0.11
    assert f'Between the two it is "{outcome}"' in found.message


def test_a_continuous_fate_gets_a_wide_error_and_advice():
    found = search_growth(lambda result: result.y[0, -1])
    assert found.error >= 1
    assert "only two values" in found.message


@pytest.mark.parametrize("kind", [ZeroDivisionError, ValueError, TypeError, StopIteration])
def test_an_exception_from_fate_propagates(kind):
    def fate(result):
        if 2 < result.y[0, -1] < 3:
            raise kind("the user's own")
        return result.y[0, -1] > 2

    with pytest.raises(kind, match=r"^the user's own$"):
        search_growth(fate)


@pytest.mark.parametrize(
    ("fate", "error", "words"),
    [
        ("blowup", TypeError, "`fate` is 'blowup'"),
        (lambda result, p: p > 1, TypeError, r"called as fate\(result\)"),
        (lambda result: result.y[:, -1] > 2, TypeError, r"`fate` returned array.*tuple\(array\)"),
        (lambda result: [1], TypeError, r"`fate` returned \[1\]"),
        (lambda result: (1, result.y), TypeError, "cannot be compared"),
        (lambda result: (value > 2 for value in result.y[:, -1]), TypeError, "iterator"),
        (lambda result: np.sign(np.nan), ValueError, "`fate` returned nan"),
        (lambda result: (1, math.nan), ValueError, "NaN is not equal"),
        (lambda result: None, ValueError, "both ends is None.*check `x_span` and `fate`"),
        (None, ValueError, 'both ends is "completed".*say how with `fate`'),
    ],
)
def test_bad_fates(fate, error, words):
    with pytest.raises(error, match=words):
        search_growth(fate)
