"""Hand a validated problem to the method that it asks for, and assemble the result.

`solve_blowup_ivp` calls `solve_problem`. The choices are made from the outside in: a gradient or a chain of segments,
then a singular start, then the paper's transformations or the default driver.
"""

from typing import Any

import numpy as np

from .._common.types import ScalarFunction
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
from .plot import NAMES_TRANSFORMATION

_SINGULAR_GRADIENT = (
    "gradient=True needs a regular start, but `fun` or `y0` is not finite at x = {x:.10g}, where not every `y0` has a "
    "solution. Take central differences of x_star between solves, or start at a later point of this solution."
)
_NOT_BY_FIXED_STEPS = (
    "x* comes from the default method's adaptive steps, not from the fixed ones, since steps in x cannot reach it. "
    "To find it by fixed steps, give a `g`."
)


def solve_problem(problem: Problem, options: Options, request: Request, gradient: bool = False) -> BlowupResult[Any]:
    """Solve one problem, and add to its result the notes that depend on the options."""
    result = _result_of(problem, options, request, gradient)
    if options.uses_paper:
        vars(result)[NAMES_TRANSFORMATION] = True
    elif result.singularities and options.fixed_step:
        result.message += f" {_NOT_BY_FIXED_STEPS}"
    return result


def _result_of(problem: Problem, options: Options, request: Request, gradient: bool) -> BlowupResult[Any]:
    """Check the user's functions at the start, and solve the problem."""
    events = request.events or ()
    continues = bool(events) and any(map(goes_on, events))
    if gradient:
        _check_gradient(problem, continues)
    with np.errstate(all="ignore"):
        work = Work(options.max_nfev)
        rhs = first_evaluation(problem, work)
        starts_singular = is_singular(rhs)
        if gradient and starts_singular:
            raise ValueError(_SINGULAR_GRADIENT.format(x=problem.span.start))
        jacobian = jacobian_past_singular_start(rhs, options) if starts_singular else make_jacobian(rhs, options)
        runs = Runs(rhs, jacobian, options, request)
        for event in events:
            _check_event(event, problem, starts_singular)
        if gradient:
            solution, x_star_gradient = solve_with_gradient(runs, solve_segment)
            result = assemble([solution], work)
            result.x_star_gradient = x_star_gradient
            return result
        segments = solve_chain(runs, solve_segment) if continues else [solve_segment(runs)]
        return assemble(segments, work)


def _check_event(event: ScalarFunction, problem: Problem, starts_singular: bool) -> None:
    """Raise if an event has invalid attributes, or gives no number at the start. At a singular start it need not."""
    limit_and_direction(event)
    try:
        event_value(first_call("events", event, problem.span.start, problem.y0.copy(), problem.args))
    except OUT_OF_RANGE as error:
        if not (starts_singular and stands_for_nan(error, problem.y0)):
            raise


def jacobian_past_singular_start(rhs: RightHandSide, options: Options) -> Jacobian:
    """Return the Jacobian for a problem whose start is singular.

    A function `jac` has no value there either, so it is checked at the first regular point.
    """
    if not callable(options.jacobian.get("jac")):
        return make_jacobian(rhs, options)
    try:
        return make_jacobian(RightHandSide(find_start(rhs, options).rest, rhs.work), options)
    except (NoStartError, BudgetSpentError):  # the solve meets the same, and reports it
        return Jacobian(rhs, {})


def solve_segment(runs: Runs) -> Solution:
    """Solve from one start, which may be singular, up to the end of the span, a singularity or an event that stops."""
    if is_singular(runs.rhs):
        return solve_from_singular_start(runs, _solve_regular)
    return _solve_regular(runs)


def _solve_regular(runs: Runs) -> Solution:
    """Solve from a regular start, by one of the paper's transformations if the user chose one."""
    if runs.options.uses_paper and not runs.rhs.problem.is_trivial:
        return solve_parametric(runs)
    return driver.solve(runs)


def _check_gradient(problem: Problem, continues: bool) -> None:
    """Raise if x* has no gradient that we can compute. `continues` says whether an event resets or passes x*."""
    if problem.is_complex:
        raise ValueError(
            "gradient=True needs a real state, but `y0` is complex. Solve for its real and imaginary parts."
        )
    if continues:
        raise ValueError(
            "gradient=True is for the first singularity only, but `events` holds an event that goes past it, or one "
            "with a `reset`. Drop one of them."
        )
