"""The passes for the paper's transformations: a preview by the default method, then the paper's own."""

import math
from dataclasses import replace

from .._api.transform import Transformation
from .._common.outcome import Outcome
from .._driver import accuracy as _accuracy
from .._driver.driver import Driver, Pass
from .._output import messages as _ending
from .._output.collector import OutputCollector, Request
from .._problem.options import SolverOptions
from .._problem.problem import BudgetSpentError, Problem
from .run import LAST_STRETCH, ParametricRun


def solve_parametric(
    problem: Problem, control: SolverOptions, request: Request, transformation: Transformation
) -> Pass:
    preview = _preview(problem, control, request)
    if preview.ending.outcome is Outcome.BUDGET and problem.max_nfev is not None:
        return preview
    expected = preview.ending.singularity
    travelled = problem.travelled(preview.recorder.position)
    if _accuracy.grazes(preview.ending.left, travelled, control.rtol):
        control = control.at(max(min(preview.control.rtol, control.rtol), transformation.tightest_rtol))
    elif expected is not None and not control.tolerance_given:
        control = control.at(_accuracy.ACCURATE_RTOL)

    recorder = OutputCollector(problem, request, transformation.xi0)
    try:
        ending = ParametricRun(problem, control, transformation, recorder, preview).run()
    except BudgetSpentError:
        ending = _ending.budget_spent(recorder.position.x, problem.max_nfev)
    if expected is None or ending.singularity is None:
        return Pass(control, recorder, ending)
    difference = expected.apart_from(ending.singularity, problem.direction)
    return Pass(control, recorder, ending, error=_accuracy.MARGIN * difference + preview.error)


def _preview(problem: Problem, control: SolverOptions, request: Request) -> Pass:
    """A full solve by the default method, whose xi is not the paper's and so is left unknown."""
    control = control.unnamed()
    preview = Driver(problem, control, request, xi0=math.nan).solve()
    near = preview.ending.left < LAST_STRETCH * problem.travelled(preview.recorder.position)
    if preview.ending.outcome is Outcome.EVENT and near:  # the steps must know of the singularity behind it
        return Driver(problem, control, replace(request, events=None), xi0=math.nan).solve()
    return preview
