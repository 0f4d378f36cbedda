"""The gradient of x*, against closed forms."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import FALL_TIME, heat, square
from scipy.integrate import solve_ivp
from scipy.linalg import block_diag
from scipy.special import beta

from blowup_ivp import blowup_event, event, solve_blowup_ivp
from blowup_ivp._gradient.parameters import Parameters, uneven_weights
from blowup_ivp._gradient.quadrature import adaptive_simpson
from blowup_ivp._gradient.review import GradientReview
from blowup_ivp._problem.problem import Problem
from blowup_ivp._problem.rhs import RightHandSide, Work
from blowup_ivp._problem.span import Span

PI = math.pi
QUARTER = beta(1 / 4, 1 / 2) / 4  # the integral of 1 / sqrt(y**4 - 1) from 1 to infinity
# fun, span, y0, args, and the gradient by y0 and then args.
CASES = {
    "Riccati": (lambda x, y, p: y * y + p, (0, 9), [0.0], (2.0,), [-1 / 2, -PI / 4 * 2**-1.5]),
    "exponent": (lambda x, y, p: y**p, (0, 9), [2.0], (2.5,), [-(2**-2.5), -(2**-1.5) / 1.5 * (math.log(2) + 2 / 3)]),
    "logarithm": (lambda x, y, c: c * np.exp(y), (0, 9), [0.0], (1,), [-1, -1]),
    "threshold": (lambda x, y, c: y * (y - c), (0, 30), [1.001], (1.0,), [1 / 1.001 - 1e3, 1e3 - math.log(1001)]),
    "quench": (lambda x, y, c, k: k / (c - y) ** 2, (0, 9), [0.0], (3.0, 2.0), [-4.5, 4.5, -2.25]),
    "collision": (lambda x, y, m: [y[1], -m / y[0] ** 2], (0, 9), [1, 0], (1.0,), [1.5 * FALL_TIME, 1, -FALL_TIME / 2]),
    "backward": (lambda x, y: [y[1], 2 * y[0] ** 3], (0, -9), [1.0, 0.0], (), [QUARTER, -0.5]),
    "fixed pole": (lambda x, y, c: y / (c - x), (0, 9), [1.0], (1.5,), [0, 1]),
    "burn-out": (lambda x, y, m, q: y / (m - q * x), (0, 9), [1.0], (7.3, 1.7), [0, 1 / 1.7, -7.3 / 1.7**2]),
    "a tiny parameter": (lambda x, y, p: y * y + p, (0, 3), [1.0], (1e-9,), [-1, -1 / 3]),
    "fixed quench": (lambda x, y, c: abs(c - x) ** -0.5, (0, 9), [1.0], (1.5,), [0, 1]),
    "stiff": (lambda x, y: [y[0] ** 2, 1e6 * (y[0] - y[1])], (0, 9), [2.0, 0.0], (), [-1 / 4, 0]),
    "a jump in y": (lambda x, y, c: y * y * (1 + (y > c)), (0, 9), [1.0], (2.0,), [-1, 1 / 8]),
    "a field": (lambda x, y: 0 * y + y.mean() ** 2, (0, 9), np.linspace(0, 1, 20), (), [-4 / 20] * 20),
    "spiral": (lambda x, y: (y @ y) * np.array([y[0] - y[1], y[1] + y[0]]), (0, 5), [1.0, 0.0], (), [-1, 0]),
    "a switch": (lambda x, y, c: y * y * (0.5 if x < c else 1), (0, 9), [1.0], (0.3,), [-1, 0.5]),
    "an early switch": (lambda x, y, c: y * y * (0.5 if x < c else 1), (0, 9), [1.0], (1e-7,), [-1, 0.5]),
    "a slight switch": (lambda x, y, c: y * y / (1 - 1e-4 * (x > c)), (0, 9), [1.0], (0.5,), [1e-4 - 1, 1e-4]),
    "a near tie": (square, (0, 9), [1, 1 - 1e-8], (), [-1, 0]),
}
EXPENSIVE_CASES = {"spiral", "stiff", "a near tie"}
NAMES = [pytest.param(name, marks=[pytest.mark.thorough] * (name in EXPENSIVE_CASES)) for name in CASES]
IDLE_COMPONENTS = 40  # so many more components make it a case for the adjoint


def gradient_vector(result):
    """Return the derivatives by y0 and then by args, as one vector."""
    return np.hstack([result.x_star_gradient.y0, *result.x_star_gradient.args])


def assert_near(found, expected, tolerance):
    """Assert that each error is within `tolerance` times the largest expected entry."""
    assert_allclose(found, expected, rtol=0, atol=tolerance * np.max(np.abs(expected)))


@pytest.mark.parametrize("name", NAMES)
def test_differences_match_closed_forms(name):
    fun, span, y0, args, expected = CASES[name]
    assert_near(gradient_vector(solve_blowup_ivp(fun, span, y0, args=args, gradient=True)), expected, 3e-6)


@pytest.mark.parametrize(
    "name", ["Riccati", "quench", "backward", "fixed pole", pytest.param("a switch", marks=pytest.mark.thorough)]
)
def test_the_adjoint_matches_closed_forms(name):
    fun, span, y0, args, expected = CASES[name]
    n = len(y0)
    result = solve_blowup_ivp(
        lambda x, y, *args: np.append(fun(x, y[:n], *args), -y[n:]),
        span,
        [*y0, *[1.0] * IDLE_COMPONENTS],
        args=args,
        gradient=True,
        jac_sparsity=block_diag(np.ones((n, n)), np.eye(IDLE_COMPONENTS)),
    )
    assert_near(gradient_vector(result), [*expected[:n], *[0] * IDLE_COMPONENTS, *expected[n:]], 1e-5)


@pytest.mark.parametrize(
    ("options", "tolerance"), [({"method": "LSODA"}, 2e-6), ({"rtol": 1e-4}, 3e-5), ({"rtol": 1e-11}, 2e-8)]
)
def test_accuracy_at_other_settings(options, tolerance):
    fun, span, y0, args, expected = CASES["Riccati"]
    assert_near(
        gradient_vector(solve_blowup_ivp(fun, span, y0, args=args, gradient=True, **options)), expected, tolerance
    )


@pytest.mark.parametrize("idle", [0, IDLE_COMPONENTS])
def test_a_slower_term_in_the_diverging_slope(idle):
    def blowup_time(v, w):  # v = -u'/u
        def linear(x, u):
            return [u[1], -(1 + w * np.exp(-x)) * u[0]]

        solved = solve_ivp(linear, (0, 3), [1, -v], "DOP853", rtol=1e-13, atol=1e-15, events=lambda x, u: u[0])
        return solved.t_events[0]

    def fun(x, y):
        return np.append(y[0] ** 2 + 1 + y[1], -y[1:])

    by_v = blowup_time(1e-5, 1) - blowup_time(-1e-5, 1)
    by_w = blowup_time(0, 1 + 1e-5) - blowup_time(0, 1 - 1e-5)
    expected = np.append(by_v, by_w) / 2e-5
    result = solve_blowup_ivp(fun, (0, 9), [0.0, *[1] * (1 + idle)], gradient=True)
    assert_near(gradient_vector(result)[:2], expected, 1e-5)
    assert result.nfev < 4000 + 1500 * idle


@pytest.mark.parametrize("idle", [0, pytest.param(IDLE_COMPONENTS, marks=pytest.mark.thorough)])
def test_a_corner_is_nan_and_named(idle):
    result = solve_blowup_ivp(square, (0, 2), [1.0, 1.0, *[0.5] * idle], gradient=True)
    assert_allclose(gradient_vector(result), [np.nan, np.nan, *[0] * idle], atol=1e-6)
    assert "y0[0], y0[1] is NaN: x* has a corner" in result.message


def test_the_edge_of_the_domain_gives_one_side_and_its_accuracy():
    result = solve_blowup_ivp(lambda x, y: 1 + y**0.5 + y**2, (0, 9), [0.0], gradient=True)
    assert_allclose(gradient_vector(result), [-1], rtol=1e-3)
    assert "good to only" in result.message


@pytest.mark.thorough
def test_a_fun_in_single_precision_gives_three_digits():
    result = solve_blowup_ivp(lambda x, y: (y * y).astype(np.float32), (0, 2), [1.0], gradient=True)
    assert_allclose(gradient_vector(result), [-1], rtol=1e-3)


def test_a_parameter_that_fun_refuses_on_one_side():
    def fun(x, y, p):
        if p < 0:
            raise ValueError("p is a rate")
        return y * y + p

    assert_near(gradient_vector(solve_blowup_ivp(fun, (0, 9), [1.0], args=(0.0,), gradient=True)), [-1, -1 / 3], 3e-6)


@pytest.mark.thorough
def test_a_wrong_jac_gives_nan():
    def wrong(x, y):
        return np.full((150, 150), 1.9 * y.mean() / 150)

    y0 = np.linspace(0.5, 1, 150)
    result = solve_blowup_ivp(lambda x, y: 0 * y + y.mean() ** 2, (0, 9), y0, jac=wrong, gradient=True)
    assert np.isnan(gradient_vector(result)).all()
    assert "`jac` may be wrong" in result.message


@pytest.mark.parametrize("options", [{"g": "f/y"}, {"method": "differential"}, {"vectorized": True}], ids=str)
def test_the_gradient_is_found_with_other_options(options):
    assert_allclose(solve_blowup_ivp(square, (0, 2), [2.0], gradient=True, **options).x_star_gradient.y0, [-0.25], 1e-6)


def test_args_keep_their_places_and_shapes():
    def fun(x, y, label, matrix, index, flag):
        return matrix[0, index] * y * y

    found = solve_blowup_ivp(fun, (0, 2), [1.0], args=("a", np.array([[5.0, 2.0]]), 1, True), gradient=True)
    label, matrix, index, flag = found.x_star_gradient.args
    assert label is index is flag is None
    assert_allclose(matrix, [[0, -1 / 4]], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("given", ["jac", "jac_sparsity"])
def test_a_sparse_field_costs_a_few_solves(given):
    fun, jac, start = heat(200)
    options = {given: jac if given == "jac" else jac(0, start), "rtol": 1e-8}
    level = event(lambda x, u: u[99] - 1e10, terminal=True)
    plain, result = (solve_blowup_ivp(fun, (0, 1), start, gradient=flag, **options) for flag in (False, True))
    ends = [solve_ivp(fun, (0, 1), a * start, "Radau", jac=jac, rtol=1e-8, events=level).t[-1] for a in (0.999, 1.001)]
    assert_allclose(result.x_star_gradient.y0 @ start, (ends[1] - ends[0]) / 0.002, rtol=1e-4)
    assert result.nfev < (5 if given == "jac" else 30) * plain.nfev  # differences of solves would take 400


def test_none_without_the_flag_a_singularity_or_the_budget():
    assert solve_blowup_ivp(square, (0, 2), [1.0]).x_star_gradient is None
    assert solve_blowup_ivp(square, (0, 2), [-1.0], gradient=True).x_star_gradient is None
    budget = solve_blowup_ivp(square, (0, 2), [1.0]).nfev + 50
    result = solve_blowup_ivp(square, (0, 2), [1.0], gradient=True, max_nfev=budget)
    assert result.outcome == "blowup"
    assert result.x_star_gradient is None
    assert "`max_nfev`" in result.message


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"y0": [1j]}, "complex"),
        ({"events": blowup_event(terminal=False)}, "first singularity"),
        ({"events": blowup_event(reset=lambda x, y: [1.0])}, "first singularity"),
        ({"events": event(lambda x, y: y[0] - 2, reset=lambda x, y: [1.0])}, "first singularity"),
        ({"y0": np.ones(6000)}, "jac_sparsity"),
        ({"fun": lambda x, y, p: y, "args": (np.ones(20_000),)}, "`args` holds 20,000"),
    ],
)
def test_unsupported_problems_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        solve_blowup_ivp(**{"fun": square, "x_span": (0, 2), "y0": [1.0]} | options, gradient=True)


@pytest.mark.thorough
def test_the_gradient_after_many_oscillations_matches_the_variational_equation():
    def fun(x, y, c):
        return [y[1], -y[0] + y[0] ** 3 + c * y[1]]

    def variational(x, z):
        return [*fun(x, z, 0.06), z[3], (3 * z[0] ** 2 - 1) * z[2] + 0.06 * z[3] + z[1]]

    large = event(lambda x, z: abs(z[0]) - 1e4, terminal=True)
    end = solve_ivp(variational, (0, 500), [0.01, 0, 0, 0], "DOP853", rtol=1e-12, atol=1e-14, events=large).y[:, -1]
    found = solve_blowup_ivp(fun, (0, 500), [0.01, 0], args=(0.06,), gradient=True).x_star_gradient
    assert_allclose(found.args[0], -end[2] / end[1], rtol=2e-5)


KNOTS = np.linspace(0, 2, 41)


def interpolated(x, y, table):
    return np.interp(x, KNOTS, table) * y * y


def held(x, y, table):
    return table[int(x / 0.0507)] * y * y


# x* is where the integral of the table reaches 1, so each derivative is minus the area that its entry has by then.
AREAS = {interpolated: np.r_[0.025, [0.05] * 19, 0.025, [0] * 20], held: np.clip(1 - 0.0507 * np.arange(41), 0, 0.0507)}


@pytest.mark.parametrize("fun", [interpolated, pytest.param(held, marks=pytest.mark.thorough)])
def test_a_flat_table_whose_entries_the_steps_stride_over(fun):
    result = solve_blowup_ivp(fun, (0, 2), [1.0], args=(np.ones(41),), gradient=True, max_nfev=80_000)
    assert_allclose(gradient_vector(result), np.append(-1, -AREAS[fun]), atol=2e-5)


@pytest.mark.parametrize("hidden", [2, 3])
def test_errors_that_cancel_in_one_check_show_in_another(hidden):
    """Here x* is the sum of the inputs. One entry is plainly wrong, and two others err in opposite directions."""
    neighbours = SimpleNamespace(distance=8.0, noise=1e-12, x_star_change=np.sum, tolerance=SimpleNamespace(rtol=1e-10))
    neighbours.at = lambda rtol: neighbours
    neighbours.ending = SimpleNamespace(was_stiff=False)
    vector, weights = np.ones(8), uneven_weights(8)
    vector[[0, hidden, 7]] += 0.01 / weights[0], -0.01 / weights[hidden], 0.1
    found = GradientReview(neighbours, vector, np.ones(8), 2e-6).replacements(is_cheap=True)
    assert {i: estimate.value for i, estimate in found.items()} == pytest.approx({0: 1, hidden: 1, 7: 1})


def test_entries_of_a_table_that_have_no_effect_cost_almost_nothing():
    rhs = RightHandSide(Problem(interpolated, Span(0.0, 2.0), np.ones(1), args=(np.ones(41),)), Work())
    parameters, steps = Parameters(rhs), np.full(41, 1e-3)
    for x, most_calls in (0.51, 41), (0.52, 3), (1.52, 20):
        before = rhs.work.calls
        hats = [np.interp(x, KNOTS, unit) for unit in np.eye(41)]
        assert_allclose(parameters.differences(x, np.ones(1), np.ones(1), steps), [hats], atol=1e-11)
        assert rhs.work.calls - before <= most_calls


@pytest.mark.parametrize("jump", [1e-3, 0.25, 0.499, 0.97])
def test_quadrature_finds_a_jump_anywhere(jump):
    found = adaptive_simpson(
        lambda t: np.array([t > jump, np.exp(t)]), [(0, 0.5), (0.5, 1)], np.full(2, 1e-8), lambda: True
    )
    assert_allclose(found, [1 - jump, math.e - 1], atol=1e-7)


def test_quadrature_of_noise_is_given_up():
    rng, turns = np.random.default_rng(0), iter(range(50, -1, -1))
    assert adaptive_simpson(lambda t: rng.random(1), [(0, 1)], np.full(1, 1e-8), lambda: next(turns) > 0) is None


@pytest.mark.thorough
@pytest.mark.parametrize("intervals", [1000, 1100])
def test_the_errors_of_stiff_runs_do_not_fail_a_right_adjoint(intervals):
    fun, jac, start = heat(intervals)
    plain, with_gradient = (
        solve_blowup_ivp(fun, (0, 1), start, "Radau", jac=jac, rtol=1e-7, gradient=wanted) for wanted in (False, True)
    )
    assert with_gradient.nfev < 6 * plain.nfev
