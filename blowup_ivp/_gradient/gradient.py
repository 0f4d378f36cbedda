"""Compute the gradient of x* for ``gradient=True``: a quick estimate, a check, and careful differences if that fails.

The quick estimate takes one more run for each input if there are few, and the adjoint if there are many.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._common.arrays import Array
from .._driver import accuracy
from .._driver.runs import Runs
from .._output.ending import Cause
from .._output.result import Gradient
from .._output.solution import Solution
from .._problem.options import Request
from .._problem.rhs import BudgetSpentError
from .adjoint import Adjoint
from .neighbours import Neighbours, largest_term, quick_differences, step_scales
from .parameters import Parameters, input_scales
from .review import DerivativeEstimate, GradientReview

# The adjoint costs about as many runs as this on a small system, and so is for more inputs.
MAX_INPUTS_WITHOUT_ADJOINT = 32
# The error that is aimed at, as a share of the largest term, is this many times rtol.
GRADIENT_ERROR_RTOLS = 30.0
# That target is never smaller than this.
LEAST_GRADIENT_ERROR = 2e-6
# Runs that are differenced are this much tighter than a loose solve, so that their errors leave that accuracy.
DIFFERENCED_RTOL_FACTOR = 1e-2
# The message reports an error that is over this many times the target.
REPORTED_ERROR_FACTOR = 10.0
# A derivative whose error is over this share of the largest term is NaN.
USELESS_DERIVATIVE_ERROR_SHARE = 1e-3
# The adjoint passes its check with errors this many times the target, since they add up over its many terms.
ADJOINT_ERROR_FACTOR = 10.0
# Every run starts with a step of this share of |x* - x0|. Our usual choice jumps where an input leaves zero.
# The second is tried if the first run stalls, as one may by chance in the rounding before a fixed singularity.
GRADIENT_FIRST_STEP_SHARES = 1e-2, 3e-3
# A message lists this many inputs, and counts the rest.
MAX_LISTED_INPUTS = 4

_NO_BUDGET = "The calls of `fun` that `max_nfev` allows ran out before its gradient was found."
_NOT_FOUND_AGAIN = "Its gradient is NaN: the runs for it did not find the singularity again. Give a tighter `rtol`."
_TOO_MANY = (
    "Its gradient is NaN: solves with changed inputs do not confirm the adjoint's, and there are too many inputs to "
    "difference one by one. `jac` may be wrong, or `fun` may jump at some y."
)
_CORNER = (
    "Its derivative by {} is NaN: x* has a corner there, with another slope on each side, as when two components "
    "diverge together. Move the inputs slightly to one side."
)
_UNSETTLED = (
    "Its derivative by {} is NaN: differences of x* do not settle as their step shrinks. x* may jump or vanish "
    "nearby, or `fun` may be noisy."
)
_COARSE = "Its gradient is good to only about {:.0e} of the largest term, since x* is not smooth or not precise here."


def solve_with_gradient(runs: Runs, solve: Callable[[Runs], Solution]) -> tuple[Solution, Gradient | None]:
    """Return the solution that `solve` gives, and the gradient of its x*, which is None unless it has one."""
    n = len(runs.rhs.problem.y0)
    parameters = Parameters(runs.rhs)
    if not runs.jacobian.affordable:
        raise ValueError(
            f"gradient=True needs the Jacobian, and with {n:,} states in `y0` a dense one is too large. Give a sparse "
            "`jac`, or `jac_sparsity`."
        )
    solution = solve(runs)
    if solution.ending.cause != Cause.SINGULAR:
        return solution, None
    try:
        gradient, notes = _gradient(runs, solution, parameters)
    except BudgetSpentError:
        return solution.noting(_NO_BUDGET), None
    by_input = Gradient(gradient[:n], parameters.beside_args(gradient[n:]))
    return replace(solution, notes=(*solution.notes, *notes)), by_input


def _gradient(runs: Runs, solution: Solution, parameters: Parameters) -> tuple[Array, list[str]]:
    """Return the derivatives of a singular solution's x* by all inputs, and sentences for the message."""
    y0 = runs.rhs.problem.y0
    scale = np.append(input_scales(y0), parameters.scale)
    has_few_inputs = len(scale) <= MAX_INPUTS_WITHOUT_ADJOINT
    tolerance = accuracy.first_tolerance(runs.options)
    rtol = min(tolerance.rtol, solution.rtol)
    target_error = max(GRADIENT_ERROR_RTOLS * rtol, LEAST_GRADIENT_ERROR)
    differenced_rtol = min(rtol, max(DIFFERENCED_RTOL_FACTOR * rtol, accuracy.ACCURATE_RTOL))
    tolerance = tolerance.at(differenced_rtol if has_few_inputs else rtol)
    tolerance = replace(tolerance, has_adaptive_atol=solution.has_adaptive_atol)

    # The problem is solved again just as its neighbours will be. Only the adjoint needs that run's output.
    distance = runs.span.travelled(accuracy.x_star_of(solution.ending, runs.span))
    for share in GRADIENT_FIRST_STEP_SHARES:
        options = replace(runs.options, first_step=float(share * distance))
        runs = Runs(runs.rhs, runs.jacobian, options, Request(dense=True))
        output = None if has_few_inputs else runs.output()
        run = runs.new(tolerance, output)
        ending = runs.finish(run, "solution for the gradient", accuracy.most_calls(solution.ending))
        if ending.cause == Cause.SINGULAR:
            break
    else:
        return scale * math.nan, [_NOT_FOUND_AGAIN]

    neighbours = Neighbours(runs, parameters, tolerance, ending)
    if output is None:
        # Errors do not cancel between runs that step over a jump or iterate, and so call for longer steps.
        is_rough = ending.rejections > 1 or ending.was_stiff
        is_fine = runs.options.tolerance_given and GRADIENT_ERROR_RTOLS * rtol < LEAST_GRADIENT_ERROR
        gradient = quick_differences(neighbours, scale, is_central=bool(is_rough or is_fine))
        review = GradientReview(neighbours, gradient, scale, target_error)
    else:
        adjoint = Adjoint(runs, ending, output, tolerance, parameters)
        gradient = adjoint.gradient()
        review = GradientReview(neighbours, gradient, scale, ADJOINT_ERROR_FACTOR * target_error)
        allowed = target_error * largest_term(neighbours, gradient, scale) / parameters.scale
        refined = None if review.is_confirmed else adjoint.refined(gradient, allowed)
        if refined is not None:
            gradient = refined
            review = GradientReview(neighbours, gradient, scale, ADJOINT_ERROR_FACTOR * target_error)

    estimates = review.replacements(is_cheap=has_few_inputs)
    if estimates is None:
        return scale * math.nan, [_TOO_MANY]
    return _with_replacements(neighbours, gradient, scale, estimates, target_error, parameters.names(len(y0)))


def _with_replacements(
    neighbours: Neighbours,
    gradient: Array,
    scale: Array,
    estimates: dict[int, DerivativeEstimate],
    target_error: float,
    names: list[str],
) -> tuple[Array, list[str]]:
    """Return the `gradient` with the careful `estimates` put in, and sentences on those that are NaN or inaccurate."""
    if not estimates:
        return gradient, []
    gradient = gradient.copy()
    errors = np.zeros(len(gradient))
    for i, estimate in estimates.items():
        gradient[i], errors[i] = estimate.value, estimate.error
    known = np.where(errors < abs(gradient), gradient, 0.0)
    relative_errors = errors * step_scales(neighbours, known, scale) / largest_term(neighbours, known, scale)
    unknown = [
        i
        for i, estimate in estimates.items()
        if estimate.has_corner or not relative_errors[i] <= USELESS_DERIVATIVE_ERROR_SHARE
    ]
    gradient[unknown] = math.nan
    relative_errors[unknown] = 0.0

    notes = []
    for text, has_corner in ((_CORNER, True), (_UNSETTLED, False)):
        affected = [names[i] for i in unknown if estimates[i].has_corner == has_corner]
        if affected:
            notes.append(text.format(_list_inputs(affected)))
    if relative_errors.max() > REPORTED_ERROR_FACTOR * target_error:
        notes.append(_COARSE.format(relative_errors.max()))
    return gradient, notes


def _list_inputs(names: list[str]) -> str:
    """Return the first few `names` for a message, with a count of the rest."""
    listed = ", ".join(names[:MAX_LISTED_INPUTS])
    unlisted = len(names) - MAX_LISTED_INPUTS
    return f"{listed} and {unlisted} more" if unlisted > 0 else listed
