"""The default method. Every verdict comes from a transformed run; the ordinary run supplies solve_ivp's output."""

import math
from dataclasses import replace

import numpy as np

from .._integrator.run import Run
from .._output import messages
from .._output.ending import Cause, Ending
from .._output.solution import Solution
from .._problem.options import Options
from .._problem.rhs import BudgetSpentError
from .._stepping.step_size import LEAST_STEPS
from . import accuracy, purity
from .drop_in import DropIn
from .refinement import refine
from .runs import Finished, Runs, log

# With no stepper named, RK45 is used at tolerances looser than this, and DOP853 from here on.
HIGH_ORDER_RTOL = 1e-5
# A run that an event ends early is made again if a step was this many times too long for a span that ends there.
COARSE = 4.0


def solve(runs: Runs) -> Solution:
    rhs = runs.rhs
    try:
        is_drop_in = rhs.problem.is_trivial or ((_is_promised(runs.options) or purity.writes(runs)) and _exists(runs))
        ended = DropIn(runs).solve() if is_drop_in else _transformed(runs)
    except BudgetSpentError:
        output = runs.furthest()
        ended = Solution(Ending(Cause.BUDGET, output.position), output)
    cause = ended.ending.cause
    if cause == Cause.BUDGET and 2 * rhs.work.jacobian_calls > rhs.work.calls:
        return ended.noting(messages.DEAR_JACOBIANS)
    if cause == Cause.NOT_FINITE and rhs.refusal is not None:
        raise rhs.refusal  # the solution itself has got there
    if cause == Cause.NOT_FINITE and math.isclose(ended.ending.position.x, runs.span.end):
        return ended.noting(messages.NOT_FINITE_AT_END)
    if cause == Cause.TOO_STIFF and not ended.notes:
        return ended.noting(messages.STIFF_AND_LARGE)
    if cause in (Cause.STALLED, Cause.STALLED_RISING) and runs.options.tolerance_given:
        return ended.noting(messages.TRY_TIGHTER)
    return ended


def _is_promised(options: Options) -> bool:
    """Whether solve_ivp's own answer is."""
    return options.stepper is not None or options.tolerance.rtol > HIGH_ORDER_RTOL


def _exists(runs: Runs) -> bool:
    """Whether solve_ivp has an answer, which it has not with atol=0 on a zero component."""
    problem = runs.rhs.problem
    atol = runs.options.tolerance.atol[:: problem.parts]
    return bool(np.count_nonzero(atol) == len(atol) or runs.options.fixed_step or problem.y0[atol == 0].all())


def _transformed(runs: Runs, reach: float | None = None) -> Solution:
    """RK45 is the remedy for a `fun` that is impure, or so rough that our stricter control crawls or stalls on it."""
    tolerance, output = accuracy.first_tolerance(runs.options), runs.output()
    tolerance = tolerance if reach is None else replace(tolerance, reach=reach)
    run = runs.new(tolerance, output)
    try:
        ending = run.finish(accuracy.DOUBT_CALLS)
        is_long = not ending.cause
        if is_long and purity.impurity(runs) and _exists(runs):
            return DropIn(runs).solve()
        is_dear = is_long and run.calls_to_go > accuracy.DEAREST_CALLS
        if is_dear and _moves_below_atol(run) and (found := _by_rk45(runs, run, accuracy.DEAREST_CALLS / 2)):
            return found
        ending = run.finish() if is_long else ending
    finally:
        log(run, "solution")
    if impurity := purity.impurity(runs):
        if impurity is messages.WRITES and _exists(runs):
            return DropIn(runs).solve()
        solution = Solution(ending, output, checked_to=runs.span.start)
        if ending.cause == Cause.SINGULAR:
            solution = solution.undecided(Cause.UNCONFIRMED, float(ending.position.x))
        return solution.noting(impurity, messages.DISTURBED)
    if ending.cause in (Cause.CHATTERS, Cause.STALLED) and (found := _by_rk45(runs, run, math.inf)):
        return found
    length = runs.span.travelled(ending.position)
    if ending.cause == Cause.EVENT and reach is None and LEAST_STEPS * run.widest_step > COARSE * length > 0:
        return _transformed(runs, float(length))
    return refine(runs, Finished(ending, tolerance, output))


def _moves_below_atol(run: Run) -> bool:
    return bool(((abs(run.kernel.state()) < run.tolerance.atol) & (run.kernel.top_speed() > 0)).any())


def _by_rk45(runs: Runs, run: Run, most_calls: float) -> Solution | None:
    return DropIn(runs).solve_as_remedy(run, most_calls) if _exists(runs) else None
