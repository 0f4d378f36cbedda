"""Solves from a singular start: their accuracy, their output, and the failures that they report."""

import math
import pickle
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import solve_ivp
from scipy.special import j0, j1, jv, sici

from blowup_ivp import event, solve_blowup_batch, solve_blowup_ivp
from blowup_ivp._api.keywords import make_options
from blowup_ivp._problem.span import Span
from blowup_ivp._starts.search import Finding, find_starts

TIGHT = {"rtol": 1e-10, "atol": 1e-13}


def sphere(x, y):
    """Its solution from (1, 0) is sin(x) / x. Python's floats raise at x = 0."""
    return [y[1], -y[0] - 2 / float(x) * y[1]]


def coth(x, y):
    return 1 - y**2


def third_order_bessel(x, y):
    return -y[2] / x + 5 * y[1] / x**2 - y[1] - 8 * y[0] / x**3


@pytest.mark.parametrize(
    ("fun", "end", "y0", "exact"),
    [
        (lambda x, y: math.log(x), 2, [0.0], 2 * math.log(2) - 2),
        (lambda x, y: (1 - np.cos(x)) / x**2, 2, [0.0], sici(2)[0] - (1 - math.cos(2)) / 2),
        (lambda x, y: -y * x**-0.9, 1, [1.0], math.exp(-10)),
        (lambda x, y: 1 + np.exp(-1e6 * x) / np.sqrt(x), 1, [0.0], 1 + math.sqrt(math.pi) * 1e-3),
        (lambda x, y: np.exp(-1 / x) / x**2, 1, [0.0], 1 / math.e),
        (lambda x, y: 1 - (y - x) / x**2, 1, [0.0], 1.0),
        (lambda x, y: np.sqrt(1 / y + 1e-4 / y**2), 2 / 3 * ((1 - 2e-4) * (1 + 1e-4) ** 0.5 + 2e-6), [0.0], 1.0),
        (lambda x, y: -1 / y**2, 9, [0.0], -3.0),
        (lambda x, y: [y[1], 1 / np.sqrt(y[0])], 1, [0.0, 0.0], (9 / 4) ** (2 / 3)),
        (lambda x, y: [y[1], y[2], third_order_bessel(x, y)], 3, [0.0, 0.0, 0.25], jv(2, 3)),
        (lambda x, y: [y[1], -y[1] / x - 1j * y[0]], 2, [1 + 0j, 0], jv(0, 2 * 1j**0.5)),
        (lambda x, y: 1e30 - y**2, 2e-15, [np.inf], 1e15 / math.tanh(2)),
        (lambda x, y: -np.exp(1e9 * y) / 1e9, 2, [np.inf], -math.log(2) / 1e9),
        (
            lambda x, y: [1 - y[0] ** 2 - y[1] ** 2, 0.5 - y[1] * (y[0] + y[2]), 1 - y[2] ** 2 - y[1] ** 2],
            1,
            [np.inf, 0, np.inf],
            (1.5**0.5 / math.tanh(1.5**0.5) + 0.5**0.5 / math.tanh(0.5**0.5)) / 2,
        ),
    ],
    ids=[
        "domain error",
        "cancellation",
        "low power",
        "thin layer",
        "flat",
        "irregular",
        "two eras",
        "negative branch",
        "coupled powers",
        "divided by its power",
        "complex",
        "large units",
        "logarithm in small units",
        "matrix Riccati",
    ],
)
def test_each_kind_of_singular_start_gives_its_closed_form(fun, end, y0, exact):
    result = solve_blowup_ivp(fun, (0, end), y0, rtol=1e-10, atol=1e-13 * min(abs(exact), 1))
    assert (result.outcome, result.t[0]) == ("completed", 0)
    assert_array_equal(result.y[:, 0], y0)
    assert_allclose(result.y[0, -1], exact, rtol=2e-9)
    assert "is a singular point" in result.message


@pytest.mark.parametrize("end", [1e9, 1e99, np.inf])
def test_a_span_far_longer_than_the_solution(end):
    result = solve_blowup_ivp(sphere, (0, end), [1.0, 0.0], events=event(lambda x, y: y[0], terminal=True), **TIGHT)
    assert_allclose(result.t_events[0], [math.pi], rtol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": name} for name in ("RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA")),
        {"method": "Radau", "jac": lambda x, y: [[0, 1], [-1, -2 / x]]},
        {"first_step": 3.0, "max_step": 0.05},
        {"solver": "RK4", "step": 0.01},
        {"g": "arc-length"},
        {"vectorized": True},
    ],
    ids=lambda options: "-".join(str(value)[:10] for value in options.values()),
)
def test_output_reaches_back_to_the_start_with_any_option(options):
    x = np.array([0, 1e-200, 1e-9, 1e-3, 0.3, 1, 3])
    result = solve_blowup_ivp(sphere, (0, 3), [1, 0], t_eval=x, dense_output=True, rtol=1e-7, atol=1e-9, **options)
    result = pickle.loads(pickle.dumps(result))
    assert_array_equal(result.t, x)
    assert_allclose([result.y[0], result.sol(x)[0]], [np.sinc(x / np.pi)] * 2, atol=1e-5)
    at, y = result.parametric_sol(result.xi[-2])
    assert_allclose([at, y[0]], [1, math.sin(1)], rtol=1e-5)


def test_x_and_xi_increase_and_the_approach_reaches_back_to_the_start():
    result = solve_blowup_ivp(lambda x, y: y**2 / np.sqrt(x), (0, 1), [1.0], dense_output=True)
    assert (np.diff(result.t) > 0).all()
    assert (np.diff(result.xi) > 0).all()
    assert_allclose(result.sol.before_singularity(0.25 - 1e-4), [1 / 0.98], rtol=1e-8)


def test_fun_is_called_only_within_the_span_and_every_call_is_counted():
    xs = []

    def recorded(x, y):
        xs.append(x)
        return sphere(x - 2, y)

    result = solve_blowup_ivp(recorded, (2, 1), [1.0, 0.0])
    assert (min(xs), max(xs), len(xs)) == (1, 2, result.nfev)


def test_events_within_the_start_are_located():
    falls = [event(lambda x, y, level=level: y[0] - level) for level in (1e9, 1e2, 2)]
    result = solve_blowup_ivp(coth, (0, 2), [np.inf], events=falls, **TIGHT)
    assert_allclose(np.ravel(result.t_events), np.arctanh([1e-9, 1e-2, 0.5]), rtol=1e-9)
    result = solve_blowup_ivp(coth, (0, 2), [np.inf], events=event(falls[1].fn, terminal=True))
    assert result.outcome == "event"
    assert_allclose([result.t[-1], result.y[0, -1]], [math.atanh(1e-2), 1e2], rtol=1e-9)


def test_an_event_may_be_singular_too_and_its_count_runs_on():
    second = event(lambda x, y: (1e-6 / float(x) - 1) * y[0], terminal=2)
    result = solve_blowup_ivp(sphere, (0, 10), [1.0, 0.0], events=second, **TIGHT)
    assert result.outcome == "event"
    assert_allclose(result.t_events[0], [1e-6, math.pi], rtol=1e-9)


def test_the_error_bar_covers_a_start_that_floats_barely_resolve():
    result = solve_blowup_ivp(lambda x, y: y**2 / (x - 1) ** 0.75, (1, 2), [1.0], rtol=1e-12)
    assert abs(result.x_star - (1 + 0.25**4)) <= result.x_star_error < 1e-6
    assert "Rounding near the start limits" in result.message


def test_a_slope_that_varies_on_the_scale_of_the_departure():
    """A harmonic map in the plane, which leaves pi as the float allows, and a Skyrmion, against its series."""

    def harmonic(r, y):
        return np.sin(2 * y[0]) / (2 * r**2) - y[1] / r

    def skyrmion(r, y):
        s = np.sin(y[0]) ** 2
        return [y[1], (np.sin(2 * y[0]) * (1 + s / r**2 - y[1] ** 2) - 2 * r * y[1]) / (r**2 + 2 * s)]

    assert_allclose(solve_blowup_ivp(harmonic, (0, 2), [np.pi, -2], 2, **TIGHT).y[0, -1], 2 * math.atan(0.5), 1e-9)
    expected = solve_ivp(skyrmion, (1e-4, 2), [np.pi - 2e-4, -2], "DOP853", **TIGHT).y[:, -1]
    assert_allclose(solve_blowup_ivp(skyrmion, (0, 2), [np.pi, -2], **TIGHT).y[:, -1], expected, rtol=1e-5)


def test_a_guard_in_fun_chooses_the_branch():
    def positive(x, y):
        assert y[0] >= 0
        return 1 / y

    assert_allclose(solve_blowup_ivp(positive, (0, 2), [0.0], **TIGHT).y[0, -1], 2, rtol=1e-9)


def test_a_state_that_is_wrong_only_by_rounding_is_taken():
    assert_allclose(solve_blowup_ivp(sphere, (0, 1), [1.0, 1e-12], **TIGHT).y[0, -1], math.sin(1), rtol=1e-9)


@pytest.mark.parametrize(
    ("fun", "x0", "y0", "words"),
    [
        (lambda x, y: y / x**2, 0, [0.0], "others do too"),
        (lambda x, y: y / x + 1, 0, [0.0], "others do too"),
        (lambda x, y: -(y**2) / x, 0, [0.0], "others do too"),
        (lambda x, y: (y / x) ** 2 - 2, 0, [0.0], "others do too"),
        (lambda x, y: np.sqrt(y) / np.sqrt(x), 0, [0.0], "others do too"),
        (lambda x, y: 2 * y * (x - 1) / x**2 / (y**2 - 1), 1, [1.0], "others do too"),
        (lambda x, y: y / x, 0, [1.0], "no solution was found"),
        (lambda x, y: (x + y) / (x - y), 0, [0.0], "no solution was found"),
        (lambda x, y: math.sqrt(y[0]), 0, [-1.0], "no solution was found.*math domain error|expected a"),
        (lambda x, y: y**2 / (x - 1) ** 0.9, 1, [1.0], "do not resolve it"),
        (lambda x, y: y * np.nan, 0, np.ones(1000), "only for up to 200"),
    ],
)
def test_a_failed_start_says_why(fun, x0, y0, words):
    result = solve_blowup_ivp(fun, (x0, x0 + 1), y0, t_eval=[x0 + 0.5], dense_output=True)
    assert (result.outcome, len(result.t)) == ("failed", 0)
    assert re.search(words, result.message)


@pytest.mark.parametrize(
    ("fun", "y0"),
    [
        (lambda x, y: -y, [np.inf]),
        (lambda x, y: y**2, [np.inf]),
        (lambda x, y: -y / x, [np.inf]),
        (lambda x, y: (1 - y) / x + x**-0.8, [np.inf]),
        (lambda x, y: [y[1], 2 * y[0] ** 3], [np.inf, -np.inf]),
        (lambda x, y: [y[0] ** 2 - y[1], y[0] - y[1]], [-np.inf, 0]),
    ],
)
def test_an_infinite_state_without_a_single_solution_is_refused(fun, y0):
    with pytest.raises(ValueError, match="`y0` must be finite, unless"):
        solve_blowup_ivp(fun, (0, 1), y0)


@pytest.mark.parametrize("budget", [1, 50])
def test_the_budget_may_run_out_within_the_start(budget):
    result = solve_blowup_ivp(sphere, (0, 1), [1.0, 0.0], max_nfev=budget)
    assert (result.outcome, result.t.tolist()) == ("budget", [0])


@pytest.mark.parametrize(("check", "checked_to"), [(True, 1), (False, 0)])
def test_checked_to_includes_the_start_only_with_a_check(check, checked_to):
    assert solve_blowup_ivp(sphere, (0, 1), [1.0, 0.0], check=check).checked_to == checked_to


def test_a_gradient_is_refused():
    with pytest.raises(ValueError, match="gradient=True needs a regular start"):
        solve_blowup_ivp(lambda x, y: y**2 / np.sqrt(x), (0, 1), [1.0], gradient=True)


def test_a_batch_leaves_a_singular_start():
    k = np.array([0.5, 1, 2])
    result = solve_blowup_batch(
        lambda x, y, k: -y[1] / x - k**2 * y[0], (0, 2), [1.0, 0.0], 2, params=(k,), vectorized=True, **TIGHT
    )
    assert_allclose(result.y[0], j0(2 * k), rtol=1e-8)


def test_the_starts_of_many_members_are_found_together_and_independently():
    k = np.geomspace(0.1, 1e3, 100)
    calls = []

    def starts(some):
        def slopes(members, x, y):
            calls.append(len(x))
            return np.array([y[:, 1], -y[:, 1] / x - (k[some][members] ** 2 - 1 / x**2) * y[:, 0]]).T

        y0 = np.array([k == k[-1], k / 2]).T[some]  # the last member starts from 1, which no solution does
        span = Span(0.0, 1.0)
        with np.errstate(all="ignore"):
            return find_starts(slopes, span, y0, make_options(span, y0[0], 1, "nonlocal", None, None, None, {}))

    found = starts(slice(None))
    assert len(calls) < 400
    assert found.finding.tolist() == [Finding.ONE] * 99 + [Finding.NONE]
    assert_allclose(found.y[:-1, 0], j1(k * found.x)[:-1], rtol=1e-10)
    assert_allclose(found.curves(np.array([1e-7]))[:-1, 0, 0], j1(k * 1e-7)[:-1], rtol=1e-10)
    assert_array_equal(starts(slice(40, 41)).y[0], found.y[40])
