"""Solve one problem by the default method. `_api.dispatch` calls `solve`.

Every verdict comes from a transformed run, which integrates in a variable that puts a singularity at infinity. A solve
takes one of two routes, each of which reads from top to bottom in one function:

- `drop_in.solve_with_reference`, if the caller is entitled to solve_ivp's own answer: the reference solve, which takes
  solve_ivp's steps; its check; and only if that leaves a doubt, the transformed solution and its refinement.
- `_solve_without_reference` otherwise: only the transformed solution and its refinement.

`log` lists the runs that a solve can make, and the reason for each.
"""

import math
from dataclasses import replace

import numpy as np

from .._integrator.run import Run
from .._output import messages
from .._output.ending import Cause
from .._output.solution import Solution
from .._problem.options import Options
from .._problem.rhs import BudgetSpentError
from . import accuracy, equivalence
from .drop_in import solve_as_remedy, solve_with_reference
from .log import log_transformed_run
from .refinement import refine
from .runs import Finished, Runs

# With no stepper named, RK45 is used at tolerances looser than this, and DOP853 from here on.
HIGH_ORDER_RTOL = 1e-5
# RK45 jitters cheaply about a zero at which our runs crawl. It gets this many calls, if they would need twice as many.
CRAWL_REMEDY_CALLS = 15_000


def solve(runs: Runs) -> Solution:
    """Return the solution of the problem that `runs` holds, or as much of it as `max_nfev` allows."""
    try:
        solution = solve_with_reference(runs) if _needs_reference_solve(runs) else _solve_without_reference(runs)
    except BudgetSpentError:
        solution = runs.answer_so_far()
    if solution.ending.cause == Cause.NOT_FINITE and runs.rhs.refusal is not None:
        raise runs.rhs.refusal  # `fun` raised this, and the solution itself has got there, not just a trial step
    return _with_advice(runs, solution)


def _needs_reference_solve(runs: Runs) -> bool:
    """Return whether the solve begins with solve_ivp's own steps."""
    if runs.rhs.problem.is_trivial:
        return True
    # What `fun` writes into y moves a stepper's state, and would be lost to a transformed run.
    is_wanted = must_match_solve_ivp(runs.options) or equivalence.writes_into_y(runs)
    return is_wanted and _solve_ivp_has_answer(runs)


def must_match_solve_ivp(options: Options) -> bool:
    """Return whether these options entitle the caller to solve_ivp's own answer, bit for bit."""
    return options.stepper is not None or options.tolerance.rtol > HIGH_ORDER_RTOL


def _solve_ivp_has_answer(runs: Runs) -> bool:
    """Return whether solve_ivp can solve the problem at all. It cannot with atol=0 on a component that starts at 0."""
    problem = runs.rhs.problem
    atol = runs.options.tolerance.atol[:: problem.parts]
    return bool(np.count_nonzero(atol) == len(atol) or runs.options.fixed_step or problem.y0[atol == 0].all())


def _solve_without_reference(runs: Runs, reach: float | None = None) -> Solution:
    """Make the transformed solution and refine it. Its steps suit the length `reach`, or by default the span's.

    RK45's reference solve is the remedy for a `fun` that is impure, or so rough that our stricter control stalls on it.
    """
    # The transformed solution. A long one pauses for a test of `fun`, whose impurity could be why it is long.
    tolerance = accuracy.first_tolerance(runs.options)
    if reach is not None:
        tolerance = replace(tolerance, reach=reach)
    output = runs.output()
    run = runs.new(tolerance, output)
    try:
        ending = run.finish(accuracy.REGULAR_DOUBT_CALLS)
        if ending.cause == Cause.RUNNING:
            if equivalence.impurity(runs) and _solve_ivp_has_answer(runs):
                return solve_with_reference(runs)
            if _crawls_below_atol(run) and _solve_ivp_has_answer(runs):
                remedy = solve_as_remedy(runs, stalled=run, most_calls=CRAWL_REMEDY_CALLS)
                if remedy is not None:
                    return remedy
            ending = run.finish()
    finally:
        log_transformed_run(run, "solution")

    # With an impure `fun`, no second run could check this one.
    impurity = equivalence.impurity(runs)
    if impurity is messages.WRITES and _solve_ivp_has_answer(runs):
        return solve_with_reference(runs)
    if impurity:
        solution = Solution(ending, output, checked_to=runs.span.start)
        if ending.cause == Cause.SINGULAR:
            solution = solution.undecided(Cause.UNCONFIRMED, float(ending.position.x))
        return solution.noting(impurity, messages.DISTURBED)

    if ending.cause in (Cause.CHATTERS, Cause.STALLED) and _solve_ivp_has_answer(runs):
        remedy = solve_as_remedy(runs, stalled=run)
        if remedy is not None:
            return remedy

    # An event may have ended the solution so early that steps which suit the span were too coarse for it.
    length = runs.span.travelled(ending.position)
    if ending.cause == Cause.EVENT and reach is None and accuracy.needs_finer_steps(length, run.widest_step):
        return _solve_without_reference(runs, reach=float(length))

    return refine(runs, Finished(ending, tolerance, output))


def _crawls_below_atol(run: Run) -> bool:
    """Return whether the run is far from its end, with a component below atol, as after a decay in finite time."""
    if not run.calls_to_go > 2 * CRAWL_REMEDY_CALLS:
        return False
    is_below_atol = abs(run.kernel.state()) < run.tolerance.atol
    return bool((is_below_atol & (run.kernel.top_speed() > 0)).any())


def _with_advice(runs: Runs, solution: Solution) -> Solution:
    """Return the solution with notes on a wrong `jac`, and on the likely remedy for a failure."""
    if runs.jacobian.is_wrong:
        solution = solution.noting(messages.WRONG_JAC)
    cause, work = solution.ending.cause, runs.rhs.work
    if cause == Cause.BUDGET and 2 * work.jacobian_calls > work.calls:
        return solution.noting(messages.EXPENSIVE_JACOBIANS)
    if cause == Cause.NOT_FINITE and math.isclose(solution.ending.position.x, runs.span.end):
        return solution.noting(messages.NOT_FINITE_AT_END)
    if cause == Cause.TOO_STIFF and not solution.notes:
        return solution.noting(messages.STIFF_AND_LARGE)
    if cause in (Cause.STALLED, Cause.STALLED_RISING) and runs.options.tolerance_given:
        return solution.noting(messages.TRY_TIGHTER)
    return solution
