"""Repeat one problem's transformed run until its verdict and x* can be trusted, and word the doubts that remain."""

import math

import numpy as np

from .._asymptotics.change_of_variable import change_of_variable
from .._common.arrays import EPS, TINY, Array, as_real
from .._common.each import Each, Mask
from .._output import messages
from .._output.collector import OutputCollector
from .._output.ending import Cause, Ending
from .._output.solution import Solution
from .._problem.options import Request, Tolerance
from .._problem.span import Point
from .._stepping import noise
from . import accuracy, coefficient
from .judgement import Checked, judge
from .runs import Finished, Runs, log

# A state that rounding has frozen is disturbed by this many ulps, to see where its neighbours go.
DISTURBANCE_ULPS = 1000.0
# Two runs have parted where they differ by this share of the largest component. Past a 0/0 their difference grows
# only as a power, so with a larger share the output would go well beyond it.
PARTED = 0.01
# They are compared, and a frozen state is tested, at this many places.
PLACES = 64


class SingleChecker:
    """See `Checker`. `met` is the nearest singularity that any of its runs has met."""

    def __init__(self, runs: Runs, most_calls: float = math.inf) -> None:
        self._runs, self._most_calls, self.span = runs, most_calls, runs.span
        self.tolerance_given, self.t_eval = runs.options.tolerance_given, runs.request.t_eval
        self.met: Finished | None = None

    def check(self, wanted: Mask, tolerance: Tolerance, stop: Each, most_calls: Each, purpose: str) -> Checked:
        run = self._runs.new(tolerance)
        ending = self._runs.finish(run, purpose, min(float(most_calls), self._most_calls), float(stop))
        if ending.cause == Cause.SINGULAR:
            self.note(Finished(ending, tolerance, None))
        return Checked(ending, run.kernel.state(), run.kernel.top_speed(), run.sensitivity.pause)

    def revise(self, ending: Ending, rtol: float) -> tuple[Each, Mask]:
        assert ending.singular is not None
        runs, last, dominant = self._runs, ending.singular.point, ending.singular.dominant
        return coefficient.revise(runs.rhs, self.span, last, dominant, runs.start.y, ending.shift, rtol)

    def note(self, run: Finished) -> None:
        if run.ending.cause != Cause.SINGULAR or accuracy.needs_no_floor(run.ending, run.tolerance):
            return
        if self.met is None or accuracy.has_passed(self.met.ending, run.ending, self.span):
            self.met = run


def refine(runs: Runs, best: Finished, looser: Finished | None = None) -> Solution:
    """`looser` is an earlier run, if there was one, which then serves as the check."""
    checker = SingleChecker(runs)
    if looser is not None:
        checker.note(looser)
    while True:
        ending, tolerance, most = best.ending, best.tolerance, accuracy.most_calls(best.ending)
        checker.note(best)
        if looser is None or looser.tolerance.rtol <= tolerance.rtol:
            judged = judge(checker, ending, tolerance, None, 1.0)
        else:
            judged = judge(checker, ending, tolerance, looser.ending, looser.tolerance.rtol / tolerance.rtol)
        if (met := checker.met) is not None and not runs.mesh and accuracy.has_passed(ending, met.ending, runs.span):
            runs.mesh = runs.steps_of(met.tolerance, float(accuracy.most_calls(met.ending)))
            best, looser = runs.complete(tolerance, purpose="solution, in another run's steps"), met
            continue
        if judged.needs_no_floor:
            best, looser = runs.complete(accuracy.without_floor(tolerance), purpose="solution, following decays"), None
            continue
        tighter = accuracy.tighter(tolerance) if judged.is_doubtful else None
        repeated = None if tighter is None else runs.complete(tighter, float(most), "solution, more tightly")
        if repeated is None or repeated.ending.cause == Cause.RUNNING:
            return _with_doubts(runs, best, float(judged.error), met, bool(judged.flipped))
        best, looser = repeated, best


def _with_doubts(runs: Runs, best: Finished, error: float, met: Finished | None, flipped: bool) -> Solution:
    """Put into the solution what doubts remain."""
    ending, span = best.ending, runs.span
    assert best.output is not None
    solution = Solution(ending, best.output, error, rtol=best.tolerance.rtol, has_floor=best.tolerance.has_floor)
    if ending.cause == Cause.SINGULAR:
        assert ending.singular is not None
        position = ending.singular.position(span.direction)
        if accuracy.is_lawless_quench(ending) and _is_only_noise(runs, ending):
            return solution.undecided(Cause.ONLY_NOISE, float(ending.position.x))
        if not accuracy.accurate_enough(error, position.x, span.travelled(position), tolerance_given=True):
            x = accuracy.x_star_of((met or best).ending, span).x
            return _undecided(runs, best, Cause.LOST_DIGITS if ending.regrows else Cause.UNDECIDED, float(x))
        return solution
    if not accuracy.ends_regularly(ending):
        return solution
    if ending.cause == Cause.ARRIVED and accuracy.grazes(ending._replace(shift=0.0), span, runs.options.tolerance.rtol):
        return solution.noting(messages.grazed(float(ending.ahead)))
    if ending.regrows and (near := singular_neighbour(runs, best)) is not None:
        return _undecided(runs, best, Cause.LOST_DIGITS, near)
    if met is not None and ending.ahead == math.inf:
        x = accuracy.x_star_of(met.ending, span).x
        if span.direction * (ending.position.x - x) > 0:
            if flipped or span.direction * (_last_agreement(runs, best, float(ending.position.x))[0] - x) <= 0:
                return _undecided(runs, best, Cause.UNDECIDED, float(x))
            return solution.noting(messages.changed_verdict(float(x), met.tolerance.rtol))
    return solution.noting(*spike_note(runs, ending))


def spike_note(runs: Runs, ending: Ending) -> tuple[str, ...]:
    """For a run that has ended regularly."""
    spike, span = ending.spike, runs.span
    if not accuracy.has_spike(ending, accuracy.NAMED_SPIKE):
        return ()
    return (messages.near_miss(float(span.start + span.direction * spike.travelled), float(spike.width)),)


def _undecided(runs: Runs, best: Finished, cause: Cause, x_star: float) -> Solution:
    """No verdict, and the output only up to where a looser run parts from this one."""
    assert best.output is not None
    output = best.output.until(*_last_agreement(runs, best, x_star))
    return Solution(Ending(Cause.EXPLAINED, output.position), output).undecided(cause, x_star)


def _last_agreement(runs: Runs, best: Finished, limit: float) -> tuple[float, Array]:
    """The last of a run's points, short of `limit`, up to which a looser run stays with it."""
    span, problem, steps, most = runs.span, runs.rhs.problem, best.output, accuracy.most_calls(best.ending)
    if steps is None or runs.request.t_eval is not None:
        steps = OutputCollector(problem, Request())
        runs.finish(
            runs.new(best.tolerance, steps), "steps of a disputed run", float(most), float(best.ending.position.x)
        )
    xs, _, ys = steps.columns()
    count, last = int(np.count_nonzero(span.direction * (limit - xs) >= 0)), 0
    run = runs.new(best.tolerance.at(best.tolerance.rtol * accuracy.LOOSER))
    for i in range(1, count, count // PLACES + 1):
        run.until(float(xs[i]))
        if run.finish(float(most)).cause != Cause.ARRIVED:
            break
        state = as_real(ys[:, i])
        if abs(run.kernel.state() - state).max() > PARTED * abs(state).max() + best.tolerance.atol.max():
            break
        last = i
    log(run, "to where runs part")
    return float(xs[last]), ys[:, last]


def _is_only_noise(runs: Runs, ending: Ending) -> bool:
    """Whether the slope that diverges is the rounding of terms that cancel."""
    assert ending.singular is not None
    (position, y, slope), s, _, _, dominant, _ = ending.singular
    found = noise.measure(runs.rhs, runs.span, position, change_of_variable(y, slope, s, 0.0, 0 * y), 0 * y)
    return not found[dominant] <= noise.MOSTLY_NOISE * abs(slope[dominant])


def singular_neighbour(runs: Runs, best: Finished) -> float | None:
    """Where a solution is singular that rounding cannot tell from this one, which regrew from nothing."""
    run, start, end = runs.new(best.tolerance), runs.span.start, best.ending.position.x
    for stop in np.linspace(start, end, PLACES + 1)[1:-1].tolist():  # a frozen state is crossed in one step
        run.until(stop)
        while not (run.cause or run.sensitivity.regrows):
            run.attempt()
        if run.sensitivity.regrows or run.cause != Cause.ARRIVED:
            break
    log(run, "to where a decay turns")
    state, position = run.kernel.components(), run.here.position
    for sign in (1.0, -1.0):
        y = state.y + sign * (DISTURBANCE_ULPS * EPS * abs(state.y) + (state.top_speed > 0) * TINY**0.5)
        moved = Point(position, y, runs.rhs(position.x, y))
        if np.isfinite(moved.slope).all():
            neighbour = runs.new(best.tolerance, start=moved)
            ending = runs.finish(
                neighbour, "a neighbour within rounding", float(accuracy.most_calls(best.ending)), float(end)
            )
            if ending.singular is not None:
                return float(ending.singular.position(runs.span.direction).x)
    return None
