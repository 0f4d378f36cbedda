"""The mechanics that exist twice, on floats and on arrays, agree."""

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
from blowup_ivp._stepping.kernel import Report
from blowup_ivp._stepping.scalar_kernel import ScalarKernel
from blowup_ivp._stepping.scalar_records import ScalarReport
from blowup_ivp._stepping.scalar_step_size import ScalarStepSize
from blowup_ivp._stepping.step_size import StepSize

NAMES = ["tangent", "Painleve I", "y''=e^y", "passengers", "Rayleigh", "after a jump"]

pytestmark = pytest.mark.usefixtures("as_in_a_solve")


@pytest.mark.parametrize("noise", [0.0, 1e-7])
@pytest.mark.parametrize("case", [case for case in SINGULAR if case.name in NAMES], ids=str)
def test_the_kernels_take_the_same_steps(case, noise):
    rhs = RightHandSide(Problem(case.fun, Span(*case.span), np.array(case.y0, float)), Work())
    start, n = rhs.start(), len(case.y0)
    tolerance, position, fit = Tolerance(1e-6, np.full(n, 1e-9)), start.position, NO_FIT
    kernels = (
        ScalarKernel(rhs, rhs, tolerance, *start[1:]),
        ArrayKernel(rhs, tolerance, starting_components(start, tolerance.atol)),
    )
    step_size = ScalarStepSize(0.1, math.inf)

    def agree(method, *args, atol=1e-9):
        found = [getattr(kernel, method)(*args) for kernel in kernels]
        assert_allclose(np.array(found[0], float), np.array(found[1], float), rtol=1e-2, atol=atol, err_msg=method)
        return found[0]

    for count in range(60):
        if fit.ahead < 1e-3:
            agree("probe", position, fit.s, 20.0)
            agree("attracts", position, fit.s, 5.0)
            agree("unsettled", fit.s, fit.depth, 1e-3, atol=1e-2)
            break
        if count % 4 == 1:
            agree("allow_for", noise * abs(kernels[1].components().slope), step_size.h, np.zeros(n, bool))
        step_size.plan(as_scalar(fit), position.x, math.inf, 0.0, 0.0)
        step = step_size.step.frozen()._replace(is_rising=count % 5 == 0)
        if not (ratio := agree("attempt", position, step, atol=1e-4)) <= 1:
            step_size.reject(ratio)
            continue
        report = agree("accept", step, position.x)
        for method in ("state", "shift", "peak", "fastest_rate", "largest_value", "dominant_component"):
            agree(method)
        assert_allclose(*(kernel.curve().state(0.5) for kernel in kernels), rtol=1e-8, atol=1e-12)
        step_size.accept(ratio, ScalarReport().take(report), position.x)
        position = position.moved(report.distance, 1.0)
        fit = refit(fit, report.distance, report.depth, report.power, report.exponent)
    agree("suits_other_stepper")


@pytest.mark.parametrize("max_step", [math.inf, 0.05])
def test_the_controllers_plan_the_same_steps(max_step):
    rng, scalar, general = np.random.default_rng(0), ScalarStepSize(0.1, max_step), StepSize(0.1, max_step)
    for count in range(500):
        s, travelled, remaining, round_off, ratio = 10 ** rng.uniform([-4, -2, -3, -9, -12], [1, 1, 2, -2, 3])
        fit = Fit(s, rng.uniform(0, 9), 1.0, bool(rng.random() < 0.5), s * rng.random() ** 4, 0.0, 0.0, 0.0)
        scalar.plan(as_scalar(fit), travelled, remaining, round_off, 0.0)
        step = general.plan(fit, travelled, remaining, round_off, 0.0)
        assert_allclose(scalar.step.frozen(), step, rtol=1e-9)
        report = Report(s / 1e3, True, 0, 0, 0, 0, 0, 1.1**count * rng.random(), round_off * 1e3, 0, False)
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
        assert_allclose(scalar.longest, general.longest, rtol=1e-9)
