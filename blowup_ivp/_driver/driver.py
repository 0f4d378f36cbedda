"""The default method: the ordinary run where solve_ivp's answer is promised, and transformed runs where not."""

import math
from dataclasses import replace

import numpy as np

from .._integrator.run import Run
from .._output import messages
from .._output.ending import Cause, Ending
from .._output.solution import Solution
from .._problem.options import Options, Tolerance
from .._problem.rhs import BudgetSpentError
from . import accuracy, equivalence
from .ordinary import Handover, OrdinaryRun
from .refinement import refine
from .runs import Finished, Runs

# With no stepper named, RK45 is used at tolerances looser than this, and DOP853 from here on.
HIGH_ORDER_RTOL = 1e-5
# If that has followed a component below atol and taken this many calls, RK45 is given the next number.
PATIENT_CALLS, RK45_CALLS = 5000, 20_000


def solve(runs: Runs) -> Solution:
    rhs, ordinary = runs.rhs, None
    try:
        if not rhs.problem.is_trivial and np.count_nonzero(rhs.f0 * 0):
            note = messages.NOT_FINITE_AT_START.format(x=runs.span.start)
            return Solution(Ending(Cause.EXPLAINED, runs.start.position), runs.output(), notes=(note,))
        if rhs.problem.is_trivial or (_is_promised(runs.options) and _exists(runs)):
            ended = (ordinary := OrdinaryRun(runs)).run()
        else:
            ended = _transformed(runs)
        if isinstance(ended, Handover):
            ended = _take_over(runs, ended)
        if ended.stepper is None and not equivalence.holds_up_to(runs, ended.ending.position):
            ended = OrdinaryRun(runs, is_same_equation=False).run()
    except BudgetSpentError:
        output = runs.furthest()
        return Solution(Ending(Cause.BUDGET, output.position), output, notes=ordinary.notes if ordinary else ())
    assert isinstance(ended, Solution)
    cause = ended.ending.cause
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


def _transformed(runs: Runs) -> Solution:
    """Where `fun` is not smooth, RK45 may step through what our stricter control crawls or stalls on."""
    tolerance, output = accuracy.first_tolerance(runs.options), runs.output()
    run = runs.new(tolerance, output)
    crawls = not run.finish(PATIENT_CALLS).cause and _has_died_down(run, tolerance)
    if crawls and (solution := _by_rk45(runs, RK45_CALLS)):
        return solution
    stalls = run.finish().cause in (Cause.CHATTERS, Cause.STALLED)
    return (stalls and _by_rk45(runs, math.inf)) or refine(runs, Finished(run.ending(), tolerance, output))


def _has_died_down(run: Run, tolerance: Tolerance) -> bool:
    return bool(((abs(run.kernel.state()) < tolerance.atol) & (run.kernel.peak() > tolerance.atol)).any())


def _by_rk45(runs: Runs, most_calls: float) -> Solution | None:
    ended = OrdinaryRun(runs, most_calls=most_calls).run() if _exists(runs) else None
    return ended if isinstance(ended, Solution) and accuracy.ends_regularly(ended.ending) else None


def _take_over(runs: Runs, handover: Handover) -> Solution:
    """With no tolerance given, a loose run will do unless the solution ends, or the ordinary one was spoilt."""
    look_ahead, accurate = handover.look_ahead, accuracy.first_tolerance(runs.options)
    best, looser = look_ahead.result(), None
    if best is None and not ((handover.spoilt or handover.at_boundary) and not runs.options.tolerance_given):
        best = runs.complete(look_ahead.tolerance)
    if best is None or best.output is None or (best.ending.has_located_end and best.tolerance.rtol > accurate.rtol):
        rtol = min(accurate.rtol, accuracy.TIGHTER * look_ahead.tolerance.rtol)
        tolerance = runs.options.tolerance.at(max(rtol, accuracy.TIGHTEST_RTOL))
        best, looser = runs.complete(replace(tolerance, has_floor=look_ahead.tolerance.has_floor)), best
    solution = refine(runs, best, looser)
    repaired = handover.spoilt and runs.options.tolerance_given and accuracy.ends_regularly(solution.ending)
    return solution.noting(messages.SPOILT) if repaired else solution
