"""Hand a validated problem to the methods that it asks for."""

from typing import Any

import numpy as np

from .._continuation.chain import solve_chain
from .._driver import driver
from .._driver.runs import Runs
from .._gradient.gradient import solve_with_gradient
from .._output.assembly import assemble
from .._output.events import event_value, goes_on, limit_and_direction
from .._output.result import BlowupResult
from .._output.solution import Solution
from .._paper.driver import solve_parametric
from .._problem.jacobian import Jacobian
from .._problem.options import Options, Request
from .._problem.problem import Problem
from .._problem.rhs import BudgetSpentError, RightHandSide, Work
from .._problem.user_functions import OUT_OF_RANGE, first_call, stands_for_nan
from .._starts.solve import first_evaluation, is_singular, solve_from_singular_start
from .._starts.start import NoStartError, find_start
from .keywords import make_jacobian
from .panels import NAMES_TRANSFORMATION

_SINGULAR_GRADIENT = (
    "gradient=True needs a regular start, but `fun` or `y0` is not finite at x = {x:.10g}, where not every `y0` has a "
    "solution. Take central differences of x_star between solves, or start at a later point of this solution."
)


def solve_problem(problem: Problem, options: Options, request: Request, gradient: bool = False) -> BlowupResult[Any]:
    result = _result_of(problem, options, request, gradient)
    if options.uses_paper:
        vars(result)[NAMES_TRANSFORMATION] = True
    return result


def _result_of(problem: Problem, options: Options, request: Request, gradient: bool) -> BlowupResult[Any]:
    events = request.events or ()
    continues = bool(events) and any(map(goes_on, events))
    if gradient:
        _check_gradient(problem, continues)
    with np.errstate(all="ignore"):
        work = Work(options.max_nfev)
        rhs = first_evaluation(problem, work)
        singular = is_singular(rhs)
        if gradient and singular:
            raise ValueError(_SINGULAR_GRADIENT.format(x=problem.span.start))
        runs = Runs(rhs, _jacobian_beside(rhs, options) if singular else make_jacobian(rhs, options), options, request)
        for fn in events:
            limit_and_direction(fn)
            try:
                event_value(first_call("events", fn, problem.span.start, problem.y0.copy(), problem.args))
            except OUT_OF_RANGE as error:
                if not (singular and stands_for_nan(error, problem.y0)):
                    raise
        if gradient:
            solution, found = solve_with_gradient(runs, _solve)
            result = assemble([solution], work)
            result.x_star_gradient = found
            return result
        return assemble(solve_chain(runs, _solve) if continues else [_solve(runs)], work)


def _jacobian_beside(rhs: RightHandSide, options: Options) -> Jacobian:
    """A function `jac` has no value at a singular start either, so it is checked where that ends."""
    if not callable(options.jacobian.get("jac")):
        return make_jacobian(rhs, options)
    try:
        return make_jacobian(RightHandSide(find_start(rhs, options).rest, rhs.work), options)
    except (NoStartError, BudgetSpentError):  # the solve meets the same, and reports it
        return Jacobian(rhs, {})


def _solve(runs: Runs) -> Solution:
    return solve_from_singular_start(runs, _solve_regular) if is_singular(runs.rhs) else _solve_regular(runs)


def _solve_regular(runs: Runs) -> Solution:
    return solve_parametric(runs) if runs.options.uses_paper and not runs.rhs.problem.is_trivial else driver.solve(runs)


def _check_gradient(problem: Problem, continues: bool) -> None:
    if problem.is_complex:
        raise ValueError(
            "gradient=True needs a real state, but `y0` is complex. Solve for its real and imaginary parts."
        )
    if continues:
        raise ValueError(
            "gradient=True is for the first singularity only, but `events` holds an event that goes past it, or one "
            "with a `reset`. Drop one of them."
        )
