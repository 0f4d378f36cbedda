"""Radau on plain floats takes the steps of Radau on arrays."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from blowup_ivp._problem.jacobian import Jacobian
from blowup_ivp._problem.options import Tolerance
from blowup_ivp._problem.problem import Problem
from blowup_ivp._problem.rhs import RightHandSide, Work
from blowup_ivp._problem.span import Span
from blowup_ivp._stepping import radau
from blowup_ivp._stepping.array_kernel import ArrayKernel, starting_components
from blowup_ivp._stepping.kernel import Step
from blowup_ivp._stepping.scalar_kernel import ScalarKernel

pytestmark = pytest.mark.usefixtures("as_in_a_solve")


@pytest.fixture(autouse=True)
def any_error_passes(monkeypatch):
    """Let every error estimate pass, so that a tight rtol only makes Newton's method go on to rounding."""
    monkeypatch.setattr(radau, "IMPLICIT_SLACK", 1e20)


def on_radau(fun, y0, rtol, span=(0.0, 9.0), **options):
    """Return the two kernels, switched to Radau, and their start."""
    rhs = RightHandSide(Problem(fun, Span(*span), np.array(y0, float)), Work())
    start = rhs.start()
    tolerance = Tolerance(rtol, np.full(len(y0), rtol))
    jacobian = Jacobian(rhs, options)
    kernels = (
        ScalarKernel(rhs, rhs, tolerance, start.y, start.slope, jacobian),
        ArrayKernel(rhs, tolerance, starting_components(start, tolerance.atol), jacobian),
    )
    for kernel in kernels:
        kernel.switch(start.position)
    return kernels, start.position


def planned_step(h, log_step):
    s_end = h / log_step * math.exp(-log_step) if log_step else math.inf
    return Step(h=h, log_step=log_step, s_end=s_end, stretch=1.0, is_rising=False, exemption=0.0, lands=False)


def step_both(kernels, position, h, log_step, rtol):
    """Take one step, check that the two agree to `rtol`, and return its length."""
    step = planned_step(h, log_step)
    ratios = [kernel.attempt(position, step) for kernel in kernels]
    # The estimate of so short a step is as little as 1e-10 of y, so what Newton's method leaves shows in it.
    assert ratios[0] == pytest.approx(ratios[1], rel=1e-3, abs=0)
    reports = [kernel.accept(step, abs(position.x)) for kernel in kernels]
    scalar, array = (kernel.components() for kernel in kernels)
    assert_allclose(scalar.y, array.y, rtol=0, atol=rtol * abs(array.y).max())
    assert_allclose(scalar.slope, array.slope, rtol=0, atol=10 * rtol * abs(array.y).max() / h)
    assert_allclose(scalar.allowed, array.allowed, rtol=1e-6)
    assert_allclose(*(kernel.curve().state(0.4) for kernel in kernels), rtol=0, atol=rtol * abs(array.y).max())
    assert kernels[0].suits_other_stepper() == kernels[1].suits_other_stepper()
    return reports[0].distance


@pytest.mark.parametrize("given", [False, True], ids=["differences", "jac"])
@pytest.mark.parametrize("direction", [1.0, -1.0])
@pytest.mark.parametrize("n", [1, 2, 5])
def test_the_kernels_agree_to_rounding_on_a_linear_system(n, direction, given):
    rng = np.random.default_rng(n)
    basis = np.eye(n) + 0.3 * rng.normal(size=(n, n))
    matrix = direction * basis @ np.diag(-np.logspace(3, 0, n)) @ np.linalg.inv(basis)
    options = {"jac": matrix} if given else {}
    kernels, position = on_radau(
        lambda x, y: matrix @ (y - np.cos(x)), 1 + rng.random(n), 1e-13, (0.0, 9 * direction), **options
    )
    for h in (0.01, 0.03, 0.1, 0.1):
        position = position.moved(step_both(kernels, position, h, 0.0, 1e-13), direction)


def test_the_kernels_agree_to_rounding_in_an_approach():
    kernels, position = on_radau(lambda x, y: [y[0] ** 2 + y[1], -30 * (y[1] - np.cos(x))], [8.0, 0.5], 1e-12)
    for h, log_step in ((1e-3, 0.0), (1e-3, 0.0), (1e-3, 0.01), (2e-3, 0.02), (2e-3, 0.02)):
        position = position.moved(step_both(kernels, position, h, log_step, 1e-13), 1.0)
    assert kernels[0].components().power[0] == pytest.approx(2, abs=0.3)


def test_the_kernels_damp_noise_alike():
    kernels, position = on_radau(lambda x, y: [-y[0], -1e4 * (y[1] - y[0])], [1.0, 1.0], 1e-12)
    step_both(kernels, position, 0.01, 0.0, 1e-13)
    for kernel in kernels:
        felt = kernel.allow_for(np.full(2, 1e-9), 0.01, np.zeros(2, bool))
        assert_allclose(felt, [1e-9 / 1.01, 1e-9 / 101], rtol=1e-4)


@pytest.mark.parametrize("z", [-0.5, -30, -1e9, 2j, 50j, -3 + 1e4j])
def test_the_scalar_kernel_has_the_stability_function_of_radau_iia(z):
    matrix = np.array([[z.real, -z.imag], [z.imag, z.real]], float)
    (kernel, _), position = on_radau(lambda x, y: matrix @ y, [1.0, 0.0], 1e-10, jac=matrix)
    step = planned_step(1.0, 0.0)
    kernel.attempt(position, step)
    kernel.accept(step, 0.0)
    pade = (1 + 2 * z / 5 + z * z / 20) / (1 - 3 * z / 5 + 3 * z * z / 20 - z**3 / 60)
    assert abs(complex(*kernel.state()) - pade) < 1e-14 * (1 + abs(z))  # it is found as a deviation from 1 + z
