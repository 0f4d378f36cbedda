"""Bounds on the number of calls of `fun`. Times are left to the benchmarks."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import (
    ASYMPTOTIC_LAWS,
    LOOK_ALIKES,
    REGULAR,
    SINGULAR,
    Case,
    Counted,
    decay_chain,
    heat,
    kepler,
    regular,
    tangent,
)
from random_families import member
from scipy.integrate import solve_ivp

from blowup_ivp import event, solve_blowup_ivp


def van_der_pol(mu, end):
    return regular(f"van der Pol {mu}", lambda x, y: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]], (0, end), [2.0, 0.0])


def solve(fun, span, y0, most_calls, **options):
    """Return the result of a solve, after asserting that it called `fun` at most `most_calls` times."""
    counted = Counted(fun)
    result = solve_blowup_ivp(counted, span, y0, **options)
    assert counted.calls <= most_calls
    return result


@pytest.mark.parametrize("case", ASYMPTOTIC_LAWS, ids=str)
def test_a_blowup_takes_a_few_hundred_calls_and_a_looser_tolerance_no_more(case):
    calls = [solve_blowup_ivp(case.fun, case.span, case.y0, rtol=rtol).nfev for rtol in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)]
    assert calls[-1] < 1000
    assert calls[0] < calls[2] + 350  # those of RK45, before it is given up
    assert calls[2] < calls[4]
    solve(case.fun, case.span, case.y0, 1500)


@pytest.mark.parametrize("mu", [5, 20])
def test_a_long_limit_cycle_is_left_alone(mu):
    case = van_der_pol(mu, 1500 / mu)
    call = case.fun, case.span, case.y0
    theirs = solve_ivp(*call)
    ours = solve(*call, 4 * theirs.nfev)
    assert_array_equal(ours.y, theirs.y)
    assert ours.message == theirs.message


def test_zeros_in_the_start_cost_few_calls():
    result = solve(decay_chain, (0, 20), np.eye(10)[0], 1000, rtol=1e-10)
    assert_allclose(result.y[:9, -1], [20**k / math.factorial(k) * math.exp(-20) for k in range(9)], atol=1e-6)


@pytest.mark.parametrize("rate", [1e3, 1e4, 1e6])
def test_a_blowup_beside_moderate_stiffness_is_affordable(rate):
    def fun(x, y):
        u, v = (y[0] + y[1]) / 2, (y[0] - y[1]) / 2
        return [1 + u * u - rate * v, 1 + u * u + rate * v]

    result = solve(fun, (0, 2), [1.0, -1.0], 30_000)
    assert abs(result.x_star - math.pi / 2) <= result.x_star_error


def test_a_field_at_the_stability_limit_moves_to_radau_at_once():
    fun, jac, start = heat(1000)
    assert solve(fun, (0, 1), start, 5000, jac=jac, rtol=1e-7).outcome == "blowup"  # 9,000 if it waits


def test_a_large_start_is_forgotten():
    result = solve(tangent, (0, 4), [-1e12], 10_000)
    assert abs(result.x_star - (math.pi - 1e-12)) <= result.x_star_error <= 1e-8 * math.pi


@pytest.mark.parametrize("nudge", range(-8, 9, 2))
def test_a_kink_leaves_x_star_accurate_and_widens_its_bar_at_most_tenfold(nudge):
    # The bar depends on where the kink falls within a step, which a change in the last digits of y0 decides.
    y0 = 1 + nudge * 1e-13
    x_star = 0.5 + math.sqrt(2 / y0 - 0.25)
    promised_error = 1e-8 * x_star
    result = solve(lambda x, y: abs(x - 0.5) * y * y, (0, 3), [y0], 12_000)
    assert abs(result.x_star - x_star) <= min(result.x_star_error, promised_error)
    assert result.x_star_error <= 10 * promised_error


def test_an_orbit_that_drift_spoils_is_solved_again():
    assert_allclose(solve(kepler, (0, 100), [1, 0, 0, 1], 30_000).y[0, -1], math.cos(100), rtol=1e-3)
    assert "tighter `rtol`" in solve(kepler, (0, 100), [1, 0, 0, 1], 30_000, rtol=1e-3).message


def test_chemistry_below_the_default_atol_is_no_singularity():
    def e5(x, y):
        a, b = 7.89e-10 * y[0], 1.1e7 * y[0] * y[2]
        second, fourth = a - 1.13e9 * y[1] * y[2], b - 1.13e3 * y[3]
        return [-a - b, second, second - fourth, fourth]

    result = solve(e5, (0, 1e13), [1.76e-3, 0, 0, 0], 30_000, method="Radau")
    assert result.outcome == "completed"
    assert_allclose(result.y[:, -1], 0, atol=1e-15)


def test_an_approach_that_an_event_cuts_short_is_no_near_miss():
    stop = event(lambda x, y: y[0] - 1e3, terminal=True)
    assert_allclose(solve(tangent, (0, 2), [0.0], 300, events=stop, rtol=1e-8).t[-1], math.atan(1e3), rtol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("fun", "end", "y0"),
    [
        (lambda x, y: -np.sign(y) * abs(y) ** 0.55, 4.5, [1.0]),
        (lambda x, y: -np.sign(y) * abs(y) ** 0.4, 3.3, [1.0]),
        (lambda x, y: [y[1], -y[0] - 0.1 * np.sign(y[1])], 17, [1.0, 0.0]),
    ],
    ids=["decay in finite time", "a steeper one", "dry friction"],
)
def test_what_rk45_steps_through_is_completed(fun, end, y0):
    result = solve(fun, (0, end), y0, 40_000, rtol=1e-6)
    assert result.outcome == "completed"
    assert_allclose(result.y[:, -1], 0, atol=1e-4)


def test_an_oscillation_below_tolerance_is_completed_and_stays_small():
    result = solve(lambda x, y: [y[1], -y[0]], (0, 5000), [1e-12, 0], 60_000, rtol=1e-8)
    assert result.outcome == "completed"
    assert abs(result.y).max() < 1e-4


@pytest.mark.parametrize("on_x", [True, False], ids=["in x", "in y"])
def test_jumps_are_cheap(on_x):
    rates = np.random.default_rng(0).uniform(0.5, 1.5, 50)
    if on_x:
        fun, y0 = lambda x, y: rates[min(int(x), 49)] * y**2, 1 / (0.9 * rates.sum())
        x_star = np.interp(1 / y0, np.append(0, rates.cumsum()), np.arange(51))
    else:
        fun, y0 = lambda x, y: rates[int(np.clip(y[0], 1, 49))] * y**2, 1.0
        x_star = -np.diff(np.append(1 / np.arange(1, 50), 0)) @ (1 / rates[1:])
    result = solve(fun, (0, 50), [y0], 20_000 if on_x else 30_000)
    assert abs(result.x_star - x_star) <= result.x_star_error < 1e-8 * x_star


def test_a_rise_from_nothing_is_not_followed_from_underflow():
    result = solve(lambda x, y: np.exp(-x * x), (-30, 30), [0.0], 2500, rtol=1e-8)
    assert_allclose(result.y[0, -1], math.sqrt(math.pi), rtol=1e-6)


@pytest.mark.parametrize(("gap", "offset"), [(5.87e-7, 108), (3.85e-11, 623)])
def test_a_narrow_bottleneck_does_not_trap_the_steps(gap, offset):
    x_star = (math.pi - math.atan(gap**0.5)) / gap**0.5
    result = solve(lambda x, y: gap + (y - offset) ** 2, (0, 2 * x_star), [offset - 1], 30_000)
    assert abs(result.x_star - x_star) <= result.x_star_error


NAMED = {case.name: case for case in (*SINGULAR, *LOOK_ALIKES, *REGULAR)}
RIPPLE = Case("ripple", lambda x, y: [1 + y[0] ** 2, 1e-12 * math.cos(3e4 * x)], (0, 2), [0.0, 0.0])
# Each entry holds a problem, its options, and a number of calls that it exceeds without the rule in its key.
SAVINGS = {
    "a comparison run stops soon after a near miss": (NAMED["turns linear"], {"rtol": 1e-6}, 2500),
    "a failure near overflow is overflow": (NAMED["y ln^2 y"], {}, 18_000),
    "a negligible ripple is not resolved": (RIPPLE, {"rtol": 1e-6}, 50_000),
    "only a tenfold slope counts as progress": (NAMED["turns exponential"], {}, 14_000),
    "a limit cycle is checked once": (van_der_pol(100, 600), {"rtol": 1e-8}, 55_000),
    "the dominant component has a wider allowance": (member("fixed_pole", 7), {"rtol": 1e-6}, 800),
    "a decay ends at the adaptive absolute tolerance": (member("closed_bottleneck", 16), {"rtol": 1e-6}, 1500),
    "components inherit each other's noise": (member("mixed_exponents", 15), {"rtol": 1e-8}, 3000),
    "only resolved components are fitted": (NAMED["fuel burns out"], {"rtol": 1e-6}, 45_000),
    "Radau takes over where a fast mode limits the steps": (NAMED["flame"], {"rtol": 1e-6}, 1300),
    "a fast vanishing slope is not predicted": (member("in_a_field", 9), {"rtol": 1e-10}, 2500),
    "max_step allows g some change": (NAMED["y^2"], {"g": "f/y", "max_step": 0.01}, 7000),
    "a transformation stops short of the round-off limit": (NAMED["1/(1-x)"], {"g": "arc-length", "rtol": 1e-6}, 1500),
}


@pytest.mark.parametrize("name", SAVINGS)
def test_a_rule_saves_calls(name):
    case, options, most_calls = SAVINGS[name]
    assert solve(case.fun, case.span, case.y0, most_calls, **options).outcome == case.outcome


def test_a_jacobian_is_kept_while_it_serves():
    fun, _, start = heat(41)
    assert 0 < solve(lambda x, u: fun(x, u) - u * u + np.cos(x), (0, 10), start, 2500, rtol=1e-8).njev < 10
