"""Small stiff systems: their answers, and their calls of `fun` beside LSODA's."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import Counted
from scipy import sparse
from scipy.integrate import solve_ivp
from stiff_problems import BLOWUPS, CLASSICS, end_error, tolerances, true_end

from blowup_ivp import solve_blowup_batch, solve_blowup_ivp


@pytest.mark.parametrize("rtol", [1e-6, 1e-9])
@pytest.mark.parametrize("case", CLASSICS, ids=str)
def test_a_classic_is_accurate_for_a_few_times_the_calls_of_lsoda(case, rtol):
    ours, theirs, options = Counted(case.fun), Counted(case.fun), tolerances(case, rtol)
    result = solve_blowup_ivp(ours, case.span, case.y0, **options)
    solve_ivp(theirs, case.span, case.y0, "LSODA", **options)
    assert result.outcome == "completed"
    assert end_error(case, result.y[:, -1], true_end(case)) < 5 * rtol
    assert ours.calls < 4 * theirs.calls


@pytest.mark.parametrize(("rtol", "most_calls"), [(1e-6, 2600), (1e-10, 7000)])
@pytest.mark.parametrize("case", BLOWUPS, ids=str)
def test_a_stiff_blowup_is_cheap_at_any_tolerance(case, rtol, most_calls):
    result = solve_blowup_ivp(fun := Counted(case.fun), case.span, case.y0, **tolerances(case, rtol))
    assert abs(result.x_star - case.x_star) <= result.x_star_error + case.known_to < 100 * rtol
    assert fun.calls < most_calls


def test_the_steps_of_radau_do_not_overshoot():
    fun = Counted(lambda x, y: -1e4 * (y - np.cos(x)) - np.sin(x))
    result = solve_blowup_ivp(fun, (0, 10), [1.0], rtol=1e-10, atol=1e-10)
    assert abs(result.y[0, -1] - math.cos(10)) < 1e-9
    assert fun.calls < 4800


def test_a_relaxation_oscillator_changes_its_stepper_promptly_in_every_cycle():
    def calls(end):
        fun = Counted(lambda x, y: [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]])
        solve_blowup_ivp(fun, (0, end), [2.0, 0.0], rtol=1e-9, atol=1e-9)
        return fun.calls

    assert calls(5 * 163) < 6 * calls(163)


@pytest.mark.usefixtures("in_arrays")
def test_a_batch_leaves_the_explicit_stepper_where_the_solution_is_a_parabola():
    def fun(x, y, rate):
        return np.array([y[1], -rate * (y[1] - 1 - y[0] ** 2) + 2 * y[0] * y[1]])

    rates = np.array([1e4, 1e5])
    result = solve_blowup_batch(fun, (0, 5), [0.0, 1.0], params=(rates,), vectorized=True, rtol=1e-10)
    assert_allclose(result.x_star, math.pi / 2, rtol=1e-9)
    assert result.nfev.max() < 10_000


def relaxation(n):
    """Return a fun whose solution from ones is cos x in each component, and its tridiagonal Jacobian."""
    matrix = 1e4 * (np.eye(n, k=1) + 0.5 * np.eye(n, k=-1) - 2 * np.eye(n))
    return lambda x, y: matrix @ (y - np.cos(x)) - np.sin(x), matrix


@pytest.mark.parametrize("form", ["function", "matrix", "sparse", "bands", "pattern", "none"])
@pytest.mark.parametrize("n", [2, 5, 30])
def test_every_form_of_jacobian_is_used(n, form):
    fun, matrix = relaxation(n)
    jac, fun = Counted(lambda x, y: matrix), Counted(fun)
    options = {
        "function": {"jac": jac},
        "matrix": {"jac": matrix},
        "sparse": {"jac": sparse.csc_array(matrix)},
        "bands": {"lband": 1, "uband": 1},
        "pattern": {"jac_sparsity": matrix != 0},
        "none": {},
    }[form]
    result = solve_blowup_ivp(fun, (0, 1), np.ones(n), rtol=1e-6, dense_output=True, **options)
    assert_allclose(result.sol(np.linspace(0, 1, 9)), np.tile(np.cos(np.linspace(0, 1, 9)), (n, 1)), atol=1e-5)
    assert min(result.njev, result.nlu) > 0
    assert (jac.calls >= result.njev) == (form == "function")
    # Beside a call in each step to test the old Jacobian, each new one costs a call for each group of columns.
    groups = 0 if "jac" in options else n if form == "none" else 5
    assert fun.calls - result.nfev <= (groups + 1) * result.njev + 2 * len(result.t)
    assert fun.calls < 2500


def test_a_jacobian_that_costs_many_calls_is_kept():
    fun, _ = relaxation(5)
    result = solve_blowup_ivp(fun, (0, 1), np.ones(5), rtol=1e-9)
    assert 0 < 5 * result.njev < len(result.t)


def test_a_complex_system_with_its_jacobian():
    rate = -1e5 + 3e4j
    result = solve_blowup_ivp(
        lambda x, y: rate * (y - np.exp(1j * x)) + 1j * np.exp(1j * x), (0, 1), [1 + 0j], jac=[[rate]], rtol=1e-8
    )
    assert abs(result.y[0, -1] - np.exp(1j)) < 1e-7
    assert result.nfev < 2000


def test_an_error_in_jac_on_the_solution_is_raised():
    def jac(x, y):
        if x > 2:
            raise LookupError("the table of rates ends")
        return [[-1e5 * math.exp(x)]]

    with pytest.raises(LookupError, match="table of rates"):
        solve_blowup_ivp(lambda x, y: -1e5 * math.exp(x) * (y - np.cos(x)), (0, 5), [1.0], jac=jac, rtol=1e-6)


@pytest.mark.parametrize("rate", [1e3, 1e4, 1e5])
def test_newton_does_not_stop_early_where_the_stiff_direction_turns(rate):
    # Between two Jacobians of rank one, the interpolated one has a second stiff mode, on which the iteration crawls.
    def fun(x, y):
        c, s = math.cos(x), math.sin(x)
        slow, fast = -0.1 * (c * y[0] + s * y[1]), -rate * (c * y[1] - s * y[0])
        return [c * slow - s * fast - y[1], s * slow + c * fast + y[0]]

    result = solve_blowup_ivp(fun, (0, 3), [1.0, 0.0], rtol=1e-6)
    assert_allclose(result.y[:, -1], math.exp(-0.3) * np.array([math.cos(3), math.sin(3)]), atol=2e-5)


@pytest.mark.parametrize("fall", [1e-2, 1e-5, 1e-9])
@pytest.mark.parametrize("n", [1, 5])
def test_stiffness_that_ends_abruptly_is_noticed(n, fall):
    def fun(x, y):  # after x = 1 it relaxes slowly toward 2
        return -1e7 * (y - 1) if x < 1 else -1e7 * fall * (y - 2)

    result = solve_blowup_ivp(fun, (0, 1.01), np.zeros(n), rtol=1e-7, atol=1e-9)
    assert_allclose(result.y[:, -1], 2 - math.exp(-1e5 * fall), rtol=1e-6)


@pytest.mark.parametrize("gap", [1e-3, 1e-5])
def test_a_stiff_component_that_rests_by_the_edge_of_the_domain(gap):
    result = solve_blowup_ivp(lambda x, y: 1e4 * (np.sqrt(1 - y) - gap * (2 + np.cos(x))), (0, 5), [0.0], rtol=1e-6)
    assert result.outcome == "completed"
    assert result.nfev < 20_000
    assert 1 - result.y[0, -1] == pytest.approx((gap * (2 + math.cos(5))) ** 2, rel=1e-4)


@pytest.mark.parametrize("seed", range(12))
def test_the_bar_covers_what_newton_leaves_where_the_law_is_exact(seed):
    rng = np.random.default_rng([0, seed])
    rate, start = 10 ** rng.uniform(2, 7), rng.uniform(-1, 1)

    def fun(x, y):
        return [np.exp(y[0]) * y[1], -rate * (y[1] ** 3 - 1)]

    result = solve_blowup_ivp(fun, (0, 5), [start, 1 + 1e-14], rtol=1e-6)
    assert abs(result.x_star - math.exp(-start)) <= result.x_star_error


@pytest.mark.parametrize("case", [CLASSICS[0], CLASSICS[4]], ids=str)
def test_differences_rise_above_the_noise_of_single_precision(case):
    fun = Counted(lambda x, y: np.array(case.fun(x, y.astype(np.float32)), np.float32))
    result = solve_blowup_ivp(fun, case.span, case.y0, **tolerances(case, 1e-6))
    assert end_error(case, result.y[:, -1], true_end(case)) < 1e-3
    assert fun.calls < 8000


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}, {"rtol": 1e-9, "atol": 1e-11}], ids=str)
@pytest.mark.parametrize("idle", [0, 70], ids=["on floats", "on arrays"])
@pytest.mark.parametrize(("rate", "edge"), [(4e5, 4.0), (1e4, 5.0), (2e6, 3.0)])
def test_the_output_between_steps_holds_where_a_stiff_component_wakes(rate, edge, idle, options):
    def fun(x, y):
        return np.append([rate * (0.5 + 0.5 * np.tanh(10 * (x - edge)) - y[0]), y[0] - y[1]], 0 * y[2:])

    call = (fun, (0, 10), [0.0, 1.0] + [0.0] * idle)
    points = np.linspace(0, edge - 1, 200)  # until then y[0] is under 1e-8, and y[1] is exp(-x)
    result = solve_blowup_ivp(*call, t_eval=points, **options)
    assert result.y[0] == pytest.approx(0, abs=1e-4)
    assert result.y[1] == pytest.approx(np.exp(-points), abs=1e-3)


@pytest.mark.parametrize("frequency", [2.0, 3.589, 5.0, 7.7])
def test_the_turning_points_of_a_forced_stiff_system_are_no_near_misses(frequency):
    def fun(x, y):
        return [-17533 * (y[0] - y[1]), -y[1] + np.sin(frequency * x) + 0.1 * y[0] ** 2]

    ours, theirs = Counted(fun), Counted(fun)
    assert solve_blowup_ivp(ours, (0, 10), [1, 0.1], rtol=1e-6, atol=1e-9).outcome == "completed"
    solve_ivp(theirs, (0, 10), [1, 0.1], "LSODA", rtol=1e-6, atol=1e-9)
    assert ours.calls < 4 * theirs.calls


@pytest.mark.parametrize("rate", [1.5e5, 2e5, 3e5])
def test_a_stricter_control_that_has_given_way_does_not_return_with_each_change_of_stepper(rate):
    def front(x):  # at first this cancels to a staircase of a few roundings
        return 1 + math.tanh(4 * (x - 3.731))

    fun = Counted(lambda x, y: -rate * (y - front(x)) + 4 * front(x) * (2 - front(x)))
    result = solve_blowup_ivp(fun, (0, 10), [front(0)], rtol=1e-10, max_nfev=55_000)
    assert result.outcome == "completed"
    assert result.y[0] == pytest.approx([front(x) for x in result.t], abs=1e-4)
