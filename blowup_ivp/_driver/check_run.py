"""Estimate a pass's error in x* by comparing it with another at a different tolerance."""

import math

from .._asymptotics.law import Singularity
from .._common.outcome import Outcome
from .._integrator.run import TransformedRun, start_of
from .._problem.options import TIGHTEST_RTOL, SolverOptions
from .._problem.problem import Problem
from . import accuracy as _accuracy

# A pass by the user's stepper is checked against ours, this much tighter and at least this tight.
REFERENCE_GAIN = 1e-3
REFERENCE_RTOL = 1e-8
# On a stiff problem only this much tighter: Radau is dear, and its error falls as rtol ** 1.25.
STIFF_REFERENCE_GAIN = 0.1


def error_of_own(
    problem: Problem, control: SolverOptions, found: Singularity, shift: float, earlier: Singularity | None
) -> float:
    """For a pass by the default method, whose steps' errors sum to `shift`, from a looser one.

    `earlier` is what the pass before it found, if that too was the default method's.
    """
    difference, _ = _compare(problem, control.at(control.rtol * _accuracy.LOOSER), found, shorten=True)
    if earlier is not None:
        difference = max(difference, found.apart_from(earlier, problem.direction))
    distance = problem.travelled(found.position(problem.direction))
    return float(_accuracy.from_looser_pass(difference, shift, distance))


def error_of_named(problem: Problem, control: SolverOptions, found: Singularity, shift: float) -> float:
    """For a pass that began with the user's stepper, from a tighter one by ours."""
    stiff = problem.was_stiff
    rtol = (
        control.rtol * STIFF_REFERENCE_GAIN if stiff else min(control.rtol * REFERENCE_GAIN, REFERENCE_RTOL)
    )
    difference, its_error = _compare(problem, control.at(max(rtol, TIGHTEST_RTOL)).unnamed(), found, stiff)
    return float(_accuracy.MARGIN * difference + its_error + _accuracy.LOCAL_SHARE * shift)


def _compare(
    problem: Problem, control: SolverOptions, found: Singularity, shorten: bool
) -> tuple[float, float]:
    """How far from `found` another pass puts x* (inf if nowhere), and that pass's own error.

    If `shorten`, it stops at the checkpoint when its state there tells enough.
    """
    direction = problem.direction
    chase, ending = TransformedRun(problem, control, start_of(problem), loose=True), None
    if shorten and found.checkpoint is not None:
        (position, y, slope), fit = found.checkpoint
        if problem.span.start != position.x != problem.span.end:
            ending = chase.run_until(position.x)
            difference = (chase.point.y - y + slope * position.beyond)[fit.dominant]
            shift = _accuracy.shift_between(difference, slope[fit.dominant], fit.left)
            if ending is None and shift < math.inf:
                return shift, chase.shift
    ending = ending or chase.run()
    if ending.singularity is not None:
        return found.apart_from(ending.singularity, direction), ending.singularity.left_error + ending.shift
    if ending.outcome is Outcome.COMPLETED and ending.left < math.inf:
        just_outside = chase.point.position.moved(ending.left, direction)
        return abs(found.position(direction).distance_between(just_outside, direction)), ending.shift
    return math.inf, 0.0
