"""Which members the vectorized solver takes, and what the fallback solver gives for the others."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp

from blowup_ivp import blowup_event, event, solve_blowup_batch


def oscillator(x, y, w):
    return [w * y[1], -w * y[0]]


def oscillators(w, fun=oscillator, **options):
    return solve_blowup_batch(fun, (0, 1), [0.0, 1.0], params=(w,), vectorized=True, **options)


@pytest.mark.parametrize(("count", "singles"), [(3, 3), (100, 0)])
def test_a_batch_is_as_accurate_at_any_size(count, singles):
    w = np.linspace(1, 2, count)
    result = oscillators(w, t_eval=[0.5])
    assert result.single_solves == singles
    assert_allclose([result.y[0], result.y_eval[0, :, 0]], np.sin([w, w / 2]), rtol=1e-9)
    assert_array_equal(result.checked_to, 1)


def test_a_straggler_leaves_the_array():
    w = np.append(np.linspace(1, 2, 100), 300)
    result = oscillators(w)
    assert result.single_solves == 1
    assert_allclose(result.y[0], np.sin(w), rtol=1e-7)


@pytest.mark.parametrize(
    "options", [{"chunk_size": 40}, pytest.param({"workers": 2}, marks=pytest.mark.thorough)], ids=str
)
def test_cutting_up_a_large_batch_changes_nothing(options):
    w = np.linspace(1, 9, 100)
    whole = oscillators(w)
    cut = oscillators(w, lambda x, y, w: [w * y[1], -w * y[0]], **options)
    assert cut.single_solves == 0
    assert_array_equal(cut.y, whole.y)


def test_a_fun_for_columns_only_gets_them():
    def late(x, y, w):
        return oscillator(x, y[:, :] if np.any(x > 0.5) else y, w)

    for fun in (late, lambda x, y, w: np.array([[1], [-1]]) * y[::-1] * w):
        assert_allclose(oscillators([1.0, 2.0], fun).y[0], np.sin([1, 2]), rtol=1e-9)


def test_check_false_believes_the_stepper():
    result = oscillators([2.0], check=False, method="RK45")
    theirs = solve_ivp(oscillator, (0, 1), [0.0, 1.0], args=(2.0,))
    assert_array_equal(result.y[:, 0], theirs.y[:, -1])
    assert (result.nfev[0], result.checked_to[0]) == (theirs.nfev, 0)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"g": "arc-length", "rtol": 1e-8},
        {"method": "LSODA"},
        {"events": event(lambda x, y, p: y[0] - 5, terminal=True)},
        {"events": blowup_event(reset=lambda x, y, p: [0.0])},
        {"events": blowup_event(terminal=False)},
        {"events": blowup_event(reset=lambda x, y, p: [0.0]), "max_nfev": 900},
    ],
)
def test_output_points_do_not_change_the_last_point(options):
    def solve(t_eval):
        return solve_blowup_batch(
            lambda x, y, p: y * y + p, (0, 4), [0.0], params=([-1, 1.0],), t_eval=t_eval, **options
        )

    plain, with_points = solve(None), solve([0.5])
    assert_array_equal(with_points.outcome, plain.outcome)
    assert_allclose(with_points.x, plain.x, rtol=1e-12)
    # Within a few floats of x*, y itself is ill-conditioned.
    assert_allclose(np.arctan(with_points.y), np.arctan(plain.y), rtol=1e-12)
    # A stepper that is named keeps solve_ivp's default tolerance.
    rtol = 1e-3 if "method" in options else 1e-8
    assert_allclose(with_points.y_eval[0, :, 0], [-math.tanh(0.5), math.tan(0.5)], rtol=rtol)


@pytest.mark.usefixtures("both_ways")
def test_nfev_counts_each_members_calls():
    seen = []

    def fun(x, y, p):
        seen.append(p)
        return y * y + p

    result = solve_blowup_batch(fun, (0, 2), [0.0], params=([-1.0, 1.0, 4.0],))
    assert_allclose(result.nfev, np.unique(seen, return_counts=True)[1], atol=1)  # the arguments are checked by one


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("error", [RuntimeError, ValueError])
def test_a_member_that_raises_keeps_what_it_reached(error):
    def fun(x, y, end):
        if np.any(x > end):
            raise error("past the table")
        return 1 + y * y

    result = solve_blowup_batch(fun, (0, 3), [0.0], params=([0.5, 1, 3],), vectorized=True, t_eval=[0.25, 1.25])
    assert list(result.outcome) == ["failed", "failed", "blowup"]
    assert "past the table" in result.message[0]
    # A ValueError may mark the edge of a domain, which is located. Any other ends the member within a step of it.
    assert_allclose(result.x[:2], [0.5, 1], rtol=1e-6 if error is ValueError else 0.2)
    assert_allclose(result.y[0, :2], np.tan(result.x[:2]), rtol=1e-8)
    assert_allclose(result.y_eval[0, 0], [math.tan(0.25), np.nan], rtol=1e-8)
    if error is RuntimeError:
        assert result.nfev[:2].max() < result.nfev[2]


@pytest.mark.usefixtures("both_ways")
def test_an_exception_on_a_trial_step_that_went_astray_is_no_failure():
    def fun(x, y):
        if y[0] < 0:
            raise RuntimeError("negative")
        return -50 * y

    result = solve_blowup_batch(fun, (0, 0.2), [[1.0]], first_step=0.2, atol=1e-12)
    assert_allclose(result.y[0], math.exp(-10), rtol=1e-8)
