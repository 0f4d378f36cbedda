"""The gradient of x*: a quick estimate, a check of it, and careful differences if that fails.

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
from .extrapolation import Estimate
from .neighbours import Neighbours, largest_term, quick_differences, reach
from .parameters import Parameters
from .review import Review

# The adjoint costs about as many runs as this on a small system, and so is for more inputs.
FEW_INPUTS = 32
# The accuracy that is aimed at, as a share of the largest term: this many rtol, but no finer than the next.
TOLERANCES, FINEST = 30.0, 2e-6
# Runs that are differenced are this much tighter than a loose solve, so that their errors leave that accuracy.
TIGHTER = 1e-2
# A gradient whose error is over this many times that says so, and one whose error is over this share is NaN.
WORTH_SAYING, USELESS = 10.0, 1e-3
# The adjoint passes its check with errors this many times the aim, since they add up over its many terms.
ADJOINT_LEEWAY = 10.0
# Every run starts with a step of this share of |x* - x0|. Our usual choice jumps where an input leaves zero.
# The second is tried if the first run stalls, as one may by chance in the rounding before a fixed singularity.
FIRST_STEPS = 1e-2, 3e-3
# A message lists this many inputs, and counts the rest.
LISTED = 4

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
    """The gradient is None unless the solution ends at a singularity."""
    n, parameters = len(runs.rhs.problem.y0), Parameters(runs.rhs)
    if not runs.jacobian.affordable:
        raise ValueError(
            f"gradient=True needs the Jacobian, and with {n:,} states in `y0` a dense one is too large. Give a sparse "
            "`jac`, or `jac_sparsity`."
        )
    solution = solve(runs)
    if solution.ending.cause != Cause.SINGULAR:
        return solution, None
    try:
        vector, notes = _gradient(runs, solution, parameters)
    except BudgetSpentError:
        return solution.noting(_NO_BUDGET), None
    return replace(solution, notes=(*solution.notes, *notes)), Gradient(vector[:n], parameters.beside_args(vector[n:]))


def _gradient(runs: Runs, solution: Solution, parameters: Parameters) -> tuple[Array, list[str]]:
    """By all inputs, with sentences for the message."""
    y0, tolerance = runs.rhs.problem.y0, accuracy.first_tolerance(runs.options)
    scale = np.append(np.where(y0 == 0, abs(y0).max() or 1.0, abs(y0)), parameters.scale)
    is_few, rtol = len(scale) <= FEW_INPUTS, min(tolerance.rtol, solution.rtol)
    aim = max(TOLERANCES * rtol, FINEST)
    tolerance = tolerance.at(min(rtol, max(TIGHTER * rtol, accuracy.ACCURATE_RTOL)) if is_few else rtol)
    tolerance = replace(tolerance, has_floor=solution.has_floor)
    distance = runs.span.travelled(accuracy.x_star_of(solution.ending, runs.span))
    for share in FIRST_STEPS:
        runs = Runs(
            runs.rhs, runs.jacobian, replace(runs.options, first_step=float(share * distance)), Request(dense=True)
        )
        output = None if is_few else runs.output()
        ending = runs.finish(
            runs.new(tolerance, output), "solution for the gradient", accuracy.most_calls(solution.ending)
        )
        if ending.cause == Cause.SINGULAR:
            break
    else:
        return scale * math.nan, [_NOT_FOUND_AGAIN]
    near = Neighbours(runs, parameters, tolerance, ending)
    if output is None:
        # Errors do not cancel between runs that step over a jump or iterate, and so call for longer steps.
        is_rough = ending.rejections > 1 or ending.was_stiff
        is_fine = runs.options.tolerance_given and TOLERANCES * rtol < FINEST
        vector = quick_differences(near, scale, is_central=bool(is_rough or is_fine))
        review = Review(near, vector, scale, aim)
    else:
        adjoint = Adjoint(runs, ending, output, tolerance, parameters)
        vector = adjoint.gradient()
        review = Review(near, vector, scale, ADJOINT_LEEWAY * aim)
        allowed = aim * largest_term(near, vector, scale) / parameters.scale
        if not review.is_confirmed and (refined := adjoint.refined(vector, allowed)) is not None:
            vector, review = refined, Review(near, refined, scale, ADJOINT_LEEWAY * aim)
    if (estimates := review.replacements(is_cheap=is_few)) is None:
        return scale * math.nan, [_TOO_MANY]
    return _with_replacements(near, vector, scale, estimates, aim, parameters.names(len(y0)))


def _with_replacements(
    near: Neighbours, vector: Array, scale: Array, estimates: dict[int, Estimate], aim: float, names: list[str]
) -> tuple[Array, list[str]]:
    if not estimates:
        return vector, []
    vector, errors = vector.copy(), np.zeros(len(vector))
    for i, estimate in estimates.items():
        vector[i], errors[i] = estimate.value, estimate.error
    known = np.where(errors < abs(vector), vector, 0.0)
    shares = errors * reach(near, known, scale) / largest_term(near, known, scale)
    unknown = [i for i, estimate in estimates.items() if estimate.has_corner or not shares[i] <= USELESS]
    vector[unknown], shares[unknown] = math.nan, 0.0
    notes = []
    for text, has_corner in ((_CORNER, True), (_UNSETTLED, False)):
        if listed := [names[i] for i in unknown if estimates[i].has_corner == has_corner]:
            more = f" and {len(listed) - LISTED} more" * (len(listed) > LISTED)
            notes.append(text.format(", ".join(listed[:LISTED]) + more))
    return vector, notes + [_COARSE.format(shares.max())] * bool(shares.max() > WORTH_SAYING * aim)
