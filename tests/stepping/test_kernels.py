"""The kernel and the controller each exist twice, on floats and on arrays, and the two forms agree to rounding."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import SINGULAR
from scalar_forms import as_scalar

from blowup_ivp._asymptotics.fit import NO_FIT, Fit, refit
from blowup_ivp._problem.options import Tolerance
from blowup_ivp._problem.problem import Problem
from blowup_ivp._problem.rhs import RightHandSide, Work
from blowup_ivp._problem.span import Span
from blowup_ivp._stepping.array_kernel import ArrayKernel, starting_components
from blowup_ivp._stepping.kernel import NO_REPORT
from blowup_ivp._stepping.scalar_kernel import ScalarKernel
from blowup_ivp._stepping.scalar_records import ScalarReport
from blowup_ivp._stepping.scalar_step_size import ScalarStepSize
from blowup_ivp._stepping.step_size import StepSize

CASE_NAMES = ["tangent", "Painleve I", "y''=e^y", "passengers", "Rayleigh", "after a jump"]
RTOL = 1e-6
# The kernels are compared until the singularity is this near.
LAST_DISTANCE = 1e-3

# Each tolerance is about a hundred times the largest difference seen, or more, to allow for other processors.
# The kernels sum the stages in different orders, so each step differs by a few roundings, which the approach to the
# singularity magnifies to 3e-11. All that is read off y and its slope has this tolerance.
STATE_RTOL = 1e-8
# The fit takes the curvature of a slope from a difference that cancels, and so loses nearly three digits more.
FIT_RTOL = 1e-6
# An error estimate is a sum of stages, with large weights, that cancels down to `RTOL` of their size. So its rounding
# is absolute, and reaches 3e-8 of the allowed error.
ERROR_RATIO_ATOL = 3e-6
# The local errors in x, and the probes' mismatches, are differences of the same kind, in units of x.
X_ERROR_ATOL = 1e-12
# `unsettled` divides a difference of two fitted powers by a tolerance of 1e-3.
UNSETTLED_ATOL = 1e-6
# The controllers differ only where NumPy and the C library round exp and log differently, over 500 steps.
CONTROLLER_RTOL = 1e-11

pytestmark = pytest.mark.usefixtures("as_in_a_solve")


def assert_agree(kernels, method, *args, rtol=STATE_RTOL, atol=0.0):
    """Call a method of both kernels, check that the results agree, and return that of the scalar kernel."""
    scalar, array = (getattr(kernel, method)(*args) for kernel in kernels)
    assert_allclose(np.array(scalar, float), np.array(array, float), rtol=rtol, atol=atol, err_msg=method)
    return scalar


def accept_in_both(kernels, step, travelled):
    """Accept a step in both kernels, check their reports and states, and return the scalar kernel's report."""
    scalar, array = (kernel.accept(step, travelled) for kernel in kernels)
    for field in ("moved", "dominant", "below_tolerance", "rounded"):
        assert getattr(scalar, field) == getattr(array, field), field
    for field in ("distance", "dominant_slope", "steepest", "activity"):
        assert_allclose(getattr(scalar, field), getattr(array, field), rtol=STATE_RTOL, err_msg=field)
    for field in ("log_step", "power"):
        assert_allclose(getattr(scalar, field), getattr(array, field), rtol=FIT_RTOL, err_msg=field)
    # The exponent is a power less 1, which cancels for logarithmic growth.
    assert_allclose(scalar.exponent, array.exponent, rtol=FIT_RTOL, atol=FIT_RTOL)

    for method in ("state", "peak", "top_speed", "fastest_rate", "largest_value", "dominant_component"):
        assert_agree(kernels, method)
    assert_agree(kernels, "x_error", rtol=FIT_RTOL, atol=X_ERROR_ATOL)
    assert_allclose(*(kernel.components().allowed for kernel in kernels), rtol=FIT_RTOL)
    assert_allclose(*(kernel.curve().state(0.5) for kernel in kernels), rtol=STATE_RTOL)
    return scalar


@pytest.mark.parametrize("noise", [0.0, 1e-7])
@pytest.mark.parametrize("case", [case for case in SINGULAR if case.name in CASE_NAMES], ids=str)
def test_the_kernels_agree_to_rounding_when_given_the_same_steps(case, noise):
    rhs = RightHandSide(Problem(case.fun, Span(*case.span), np.array(case.y0, float)), Work())
    start = rhs.start()
    n = len(case.y0)
    tolerance = Tolerance(RTOL, np.full(n, 1e-9))
    position = start.position
    fit = NO_FIT
    kernels = (
        ScalarKernel(rhs, rhs, tolerance, start.y, start.slope),
        ArrayKernel(rhs, tolerance, starting_components(start, tolerance.atol)),
    )
    step_size = ScalarStepSize(0.1, math.inf)

    for count in range(200):
        if count % 4 == 1:
            slope_noise = noise * abs(kernels[1].components().slope)
            assert_agree(kernels, "allow_for", slope_noise, step_size.h, np.zeros(n, bool), rtol=0)
        step_size.plan(as_scalar(fit), position.x, math.inf, 0.0, 0.0)
        step = step_size.step.frozen()._replace(is_rising=count % 5 == 0)
        ratio = assert_agree(kernels, "attempt", position, step, rtol=FIT_RTOL, atol=ERROR_RATIO_ATOL)
        if not ratio <= 1:
            step_size.reject(ratio)
            continue
        report = accept_in_both(kernels, step, position.x)
        step_size.accept(ratio, ScalarReport().take(report), position.x)
        position = position.moved(report.distance, 1.0)
        fit = refit(fit, report.distance, report.log_step, report.power, report.exponent)
        if fit.ahead < LAST_DISTANCE:
            break

    assert fit.ahead < LAST_DISTANCE
    assert_agree(kernels, "suits_other_stepper")
    assert_agree(kernels, "probe", position, fit.s, 20.0, rtol=FIT_RTOL, atol=X_ERROR_ATOL)
    assert_agree(kernels, "attracts", position, fit.s, 5.0)
    assert_agree(kernels, "unsettled", fit.s, fit.log_step, 1e-3, rtol=FIT_RTOL, atol=UNSETTLED_ATOL)


@pytest.mark.parametrize("max_step", [math.inf, 0.05])
def test_the_controllers_plan_the_same_steps(max_step):
    rng = np.random.default_rng(0)
    scalar = ScalarStepSize(0.1, max_step)
    general = StepSize(0.1, max_step)
    for count in range(500):
        s, travelled, remaining, round_off, ratio = 10 ** rng.uniform([-4, -2, -3, -9, -12], [1, 1, 2, -2, 3])
        fit = Fit(s, rng.uniform(0, 9), 1.0, bool(rng.random() < 0.5), s * rng.random() ** 4, 0.0, 0.0, 0.0)
        scalar.plan(as_scalar(fit), travelled, remaining, round_off, 0.0)
        step = general.plan(fit, travelled, remaining, round_off, 0.0)
        assert_allclose(scalar.step.frozen(), step, rtol=CONTROLLER_RTOL)
        report = NO_REPORT._replace(
            distance=s / 1e3, moved=True, steepest=1.1**count * rng.random(), activity=round_off * 1e3
        )
        ratio = math.nan if rng.random() < 0.02 else ratio
        if ratio <= 1:
            scalar.accept(ratio, ScalarReport().take(report), travelled)
            general.accept(step, ratio, report, travelled)
        else:
            scalar.reject(ratio)
            general.reject(step, ratio)
        if ratio > 100:
            for controller in (scalar, general):
                controller.cross(step, step.h * (ratio - 100) / 1000, step.h / 1000)
        assert_allclose(scalar.longest, general.longest, rtol=CONTROLLER_RTOL)
