"""The order, stability and error estimates of our two steppers, their linear solvers, and the measurement of noise."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from blowup_ivp._asymptotics.change_of_variable import StepCurve, change_of_variable
from blowup_ivp._problem.span import Position, Span
from blowup_ivp._stepping import dop853, noise, radau
from blowup_ivp._stepping.linear_algebra import Factorisable, factorise
from blowup_ivp._stepping.scipy_stepper import agrees_with_scipy

SPAN = Span(0.0, math.inf)
ORIGIN = Position(0.0, 0.0)

pytestmark = pytest.mark.usefixtures("as_in_a_solve")


def fun(x, y):
    """Return the slope of a smooth problem whose solution from y(0) = 1 is 1 / (1 - sin x)."""
    return y * y * np.cos(x)


def change_for(rhs, h, s=math.inf, y=1.0):
    """Return the change of variable of a step from x = 0 toward a supposed singularity of power 1.5, `s` ahead."""
    y = np.atleast_1d(y)
    return change_of_variable(y, rhs(0.0, y), h, h / s, np.full(y.shape, 1.5))


def explicit_step(change):
    trial = dop853.attempt(fun, SPAN, ORIGIN, change)
    return trial.dy, dop853.coefficients(fun, SPAN, ORIGIN, change, trial.stages, np.ones_like(trial.dy))


def solvers(matrix, change):
    return Factorisable(matrix).solvers(change.rate(0.5), radau.RADAU_EIGENVALUES)


def implicit_step(change):
    trial = radau.attempt(fun, SPAN, ORIGIN, change, solvers(np.array([[2.0]]), change), np.array([1e-13]))
    return trial.dy, trial.coefficients


@pytest.mark.parametrize("s", [math.inf, 0.7], ids=["in x", "transformed"])
@pytest.mark.parametrize(
    ("step", "h", "order", "dense_order"), [(explicit_step, 0.2, 8, 7), (implicit_step, 0.04, 5, 3)]
)
def test_a_step_and_its_interpolant_have_their_orders(step, h, order, dense_order, s):
    def errors(h):
        change = change_for(fun, h, s)
        dy, coefficients = step(change)
        u = np.linspace(0, 1, 11)
        exact = 1 / (1 - np.sin(change.distance(u)))
        return np.array([abs(1 + dy[0] - exact[-1]), abs(StepCurve(change, coefficients).state(u) - exact).max()])

    # Local errors are of one order more than the method.
    assert (np.log2(errors(h) / errors(h / 2)) > [order + 0.5, dense_order + 0.2]).all()


@pytest.mark.parametrize("z", [-0.5, -30, -1e9, 2j, 50j, -3 + 1e4j])
def test_radau_has_the_stability_function_of_radau_iia(z):
    matrix = np.array([[z.real, -z.imag], [z.imag, z.real]], float)
    change = change_for(lambda x, y: 0 * y, 1.0, y=[1.0, 0.0])
    dy = radau.attempt(lambda x, y: matrix @ y, SPAN, ORIGIN, change, solvers(matrix, change), np.full(2, 1e-9)).dy
    pade = (1 + 2 * z / 5 + z * z / 20) / (1 - 3 * z / 5 + 3 * z * z / 20 - z**3 / 60)
    assert abs(complex(1 + dy[0], dy[1]) - pade) < 1e-13
    assert abs(pade) <= 1


def test_a_law_that_is_exact_is_stepped_exactly():
    change = change_of_variable(np.ones(1), np.ones(1), 4.0, 4.0, np.full(1, 2.0))
    assert_allclose(1 + dop853.attempt(lambda x, y: y * y, SPAN, ORIGIN, change).dy, math.exp(4), rtol=1e-9)


def test_the_second_estimate_is_of_fifth_order():
    def estimate(h):
        return abs(dop853.SECOND_FIFTH_ORDER_WEIGHTS @ dop853.attempt(fun, SPAN, ORIGIN, change_for(fun, h)).stages)

    assert_allclose(np.log2(estimate(0.02) / estimate(0.01)), 6, atol=0.2)


@pytest.mark.parametrize("smoothness", [0, 1, 2])
def test_no_place_of_a_jump_or_kink_escapes_the_estimate(smoothness):
    at = np.linspace(0.001, 0.999, 2000)

    def rough(x, y):
        return ((x > at) * abs(x - at) ** smoothness)[None]

    trial = dop853.attempt(rough, SPAN, ORIGIN, change_for(rough, 1.0, y=0 * at[None]))
    error = abs(trial.dy[0] - (1 - at) ** (smoothness + 1) / (smoothness + 1))
    assert dop853.error_ratio(trial.stages, error[None])[0].min() > 1 / 6


@pytest.mark.parametrize("mu", [3.6, 2.7 - 3.1j])
@pytest.mark.parametrize("kind", ["dense", "banded", "tridiagonal", "sparse", "batch"])
def test_each_kind_of_linear_solver_agrees_with_numpy(kind, mu):
    rng = np.random.default_rng(0)
    n = 5 if kind == "batch" else 60
    diagonals_below = 1 if kind == "tridiagonal" else 2
    matrix = 9 * np.triu(np.tril(rng.normal(size=(n, n)), 1), -diagonals_below)
    if kind not in ("banded", "tridiagonal"):
        matrix[0, -1] = 1.0  # a corner entry, which leaves no narrow band
    right = rng.normal(size=n).astype(type(mu))

    if kind == "batch":
        found = factorise(matrix[..., None], 0.5, mu)(right[:, None])[:, 0]
    else:
        (solve,) = Factorisable(matrix if kind == "dense" else sparse.csc_array(matrix)).solvers(0.5, (mu,))
        found = solve(right)
    assert_allclose(found, np.linalg.solve(mu * np.eye(n) - 0.5 * matrix, right), rtol=1e-9)


@pytest.mark.parametrize("growth", [0.0, 30.0], ids=["definite", "indefinite"])
def test_a_symmetric_tridiagonal_system_is_solved(growth):
    n = 40
    mu = 3.6
    matrix = 50 * (np.eye(n, k=1) + np.eye(n, k=-1)) + (growth - 100) * np.eye(n)
    right = np.cos(np.arange(n))
    shifted = mu * np.eye(n) - 0.5 * matrix
    assert (np.linalg.eigvalsh(shifted).min() < 0) == (growth > 0)
    (solve,) = Factorisable(sparse.csc_array(matrix)).solvers(0.5, (mu,))
    assert_allclose(solve(right), np.linalg.solve(shifted, right), rtol=1e-9)


def test_noise_is_told_from_curvature_and_from_a_jump():
    def level(rhs):
        return noise.measure(rhs, SPAN, ORIGIN, change_for(rhs, 0.1), np.full(1, 1e-13))[0]

    assert level(fun) == level(lambda x, y: fun(x, y) + (x > 1e-3)) == 0
    assert 0.3 < level(lambda x, y: fun(x, y).astype(np.float32).astype(float)) / 2**-23 < 5


def test_the_quick_rk45_is_in_use_with_this_scipy():
    assert agrees_with_scipy()
