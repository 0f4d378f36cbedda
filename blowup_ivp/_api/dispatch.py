"""Hand a validated problem to the methods that it asks for."""

from typing import Any

import numpy as np

from .._continuation.chain import solve_through
from .._driver import driver
from .._driver.runs import Runs
from .._gradient.gradient import gradient_of
from .._gradient.parameters import Parameters
from .._output.assembly import assemble
from .._output.ending import Cause
from .._output.events import event_value, goes_on, limit_and_direction
from .._output.result import BlowupResult
from .._output.solution import Solution
from .._paper.driver import solve_parametric
from .._problem.options import Options, Request
from .._problem.problem import Problem
from .._problem.rhs import BudgetSpentError, RightHandSide, Work
from .._problem.user_functions import first_call
from .keywords import make_jacobian

_NO_GRADIENT = "The calls of `fun` that `max_nfev` allows ran out before its gradient was found."


def solve_problem(problem: Problem, options: Options, request: Request, gradient: bool = False) -> BlowupResult[Any]:
    events = request.events or ()
    continues = bool(events) and any(map(goes_on, events))
    if gradient:
        _check_gradient(problem, continues)
    with np.errstate(all="ignore"):
        work = Work(options.max_nfev)
        rhs = RightHandSide(problem, work)
        runs = Runs(rhs, make_jacobian(rhs, options), options, request)
        for fn in events:
            limit_and_direction(fn)
            event_value(first_call("events", fn, problem.span.start, problem.y0.copy(), problem.args))
        if gradient:
            return _with_gradient(runs)
        solution = _solve(runs)
        goes_further = continues and solution.ending.cause == Cause.SINGULAR
        return assemble(solve_through(runs, solution, _solve) if goes_further else [solution], work)


def _solve(runs: Runs) -> Solution:
    return solve_parametric(runs) if runs.options.uses_paper and not runs.rhs.problem.is_trivial else driver.solve(runs)


def _check_gradient(problem: Problem, continues: bool) -> None:
    if problem.is_complex:
        raise ValueError(
            "gradient=True needs a real state, but `y0` is complex. Solve for its real and imaginary parts."
        )
    if continues:
        raise ValueError(
            "gradient=True is for the first singularity only, but `events` holds a blowup_event that goes past it. "
            "Drop one of them."
        )


def _with_gradient(runs: Runs) -> BlowupResult[Any]:
    parameters = Parameters(runs.rhs)
    solution, gradient = _solve(runs), None
    if solution.ending.cause == Cause.SINGULAR:
        try:
            gradient = gradient_of(runs, solution, parameters)
        except BudgetSpentError:
            solution = solution.noting(_NO_GRADIENT)
    result = assemble([solution], runs.rhs.work)
    result.x_star_gradient = gradient
    return result
