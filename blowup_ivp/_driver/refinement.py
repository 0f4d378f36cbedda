"""Repeat one problem's transformed run until its verdict and x* can be trusted, and report the doubts that remain.

`refine` is the last stage of every solve whose answer is a transformed run, in `driver` and in `drop_in`. It leaves
the judgement of each run to `judgement`, which batches share.
"""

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
from .judgement import Checked, Judgement, judge
from .log import log_transformed_run
from .runs import Finished, Runs

# A state that rounding has frozen is disturbed by this many ulps, to see where its neighbours go.
DISTURBANCE_ULPS = 1000.0
# A run crosses a frozen state in one step, so it is stopped at the ends of this many intervals to test the state.
FROZEN_STATE_INTERVALS = 64
# Two runs have parted where they differ by this share of the largest component. Past a 0/0 their difference grows
# only as a power, so with a larger share the output would go well beyond it.
PARTED_STATE_SHARE = 0.01
# The two runs are compared at up to this many points.
MOST_COMPARED_POINTS = 64


class SingleChecker:
    """The `Checker` of one problem, none of whose runs may make over `most_calls`.

    `nearest_singular` is the run that has met the nearest singularity, among those that it has made or been told of.
    """

    def __init__(self, runs: Runs, most_calls: float = math.inf) -> None:
        self._runs = runs
        self._most_calls = most_calls
        self.span = runs.span
        self.tolerance_given = runs.options.tolerance_given
        self.t_eval = runs.request.t_eval
        self.nearest_singular: Finished | None = None

    def check(self, wanted: Mask, tolerance: Tolerance, stop: Each, most_calls: Each, purpose: str) -> Checked:
        """Make a run from the start to `stop`, with no output. For one problem it is asked for only if `wanted`."""
        run = self._runs.new(tolerance)
        ending = self._runs.finish(run, purpose, min(float(most_calls), self._most_calls), float(stop))
        if ending.cause == Cause.SINGULAR:
            self.remember(Finished(ending, tolerance, None))
        return Checked(ending, run.kernel.state(), run.kernel.top_speed(), run.sensitivity.pause)

    def revise(self, ending: Ending, rtol: float) -> tuple[Each, Mask]:
        """Return a singular run's credible `x_error`, and whether that is unsure."""
        runs, singular = self._runs, ending.singular
        assert singular is not None
        return coefficient.revise(
            runs.rhs, self.span, singular.point, singular.dominant, runs.start.y, ending.x_error, rtol
        )

    def remember(self, run: Finished) -> None:
        """Make this run `nearest_singular` if it has met a credible singularity, clearly before any other has."""
        if run.ending.cause != Cause.SINGULAR or accuracy.needs_relative_control(run.ending, run.tolerance):
            return
        if self.nearest_singular is None or accuracy.has_passed(self.nearest_singular.ending, run.ending, self.span):
            self.nearest_singular = run


def refine(runs: Runs, best: Finished, earlier: Finished | None = None, may_tighten: bool = True) -> Solution:
    """Return the solution, once the run `best` or a repeat of it leaves no doubt that a further run could settle.

    `earlier` is a run before it, if there was one, which serves as the comparison run if it is looser. `may_tighten`
    is False if a tighter run has already stalled.
    """
    span = runs.span
    checker = SingleChecker(runs)
    if earlier is not None:
        checker.remember(earlier)
    while True:
        # Judge the best run. The budget may end at any call, so each singularity is kept as soon as it is borne out.
        ending, tolerance = best.ending, best.tolerance
        checker.remember(best)
        if earlier is not None:
            difference = accuracy.x_star_difference(ending, earlier.ending, span, must_be_reached=True)
            runs.keep_as_provisional(best, float(difference))
        is_outvoted = _outvotes(runs, best, checker.nearest_singular)
        if earlier is None or earlier.tolerance.rtol <= tolerance.rtol or is_outvoted:
            judged = judge(checker, ending, tolerance)
        else:
            judged = judge(checker, ending, tolerance, earlier.ending, earlier.tolerance.rtol / tolerance.rtol)
        runs.keep_as_provisional(best, float(judged.error))

        # If it has passed a singularity that another run met, it may have stepped over it.
        singular_run = checker.nearest_singular
        if (
            singular_run is not None
            and not runs.disputed_mesh
            and accuracy.has_passed(ending, singular_run.ending, span)
        ):
            runs.disputed_mesh = runs.mesh_of(singular_run.tolerance, float(accuracy.most_calls(singular_run.ending)))
            best = runs.complete(tolerance, purpose="solution, in another run's steps")
            earlier = singular_run
            continue

        # If a component below tolerance has affected it, it is no use even for comparison.
        if judged.needs_relative_control:
            best = runs.complete(accuracy.with_relative_control(tolerance), purpose="solution, following decays")
            earlier = None
            continue

        repeated = _repeat_more_tightly(runs, best) if judged.is_doubtful and may_tighten else None
        if repeated is None:
            return _solution_with_doubts(runs, best, judged, singular_run, is_outvoted)
        earlier = best
        best = repeated


def _repeat_more_tightly(runs: Runs, doubtful: Finished) -> Finished | None:
    """Return a tighter run, or None if there is none or it tells nothing, as below the noise or in a stall."""
    tolerance = accuracy.tighter_tolerance(doubtful.tolerance)
    if tolerance is None or doubtful.ending.is_ruled_by_noise:
        return None
    repeated = runs.complete(tolerance, float(accuracy.most_calls(doubtful.ending)), "solution, more tightly")
    if repeated.ending.cause == Cause.RUNNING or accuracy.stalled_short_of(repeated.ending, doubtful.ending, runs.span):
        return None
    return repeated


def _outvotes(runs: Runs, best: Finished, singular_run: Finished | None) -> bool:
    """Return whether `best` and a second run, both tighter than the `singular_run`, agree that there is no singularity.

    `best` must have been made in the steps of that run, so that it cannot have stepped over what that one met.
    """
    if singular_run is None or not runs.disputed_mesh or not accuracy.ends_regularly(best.ending):
        return False
    if singular_run.tolerance.rtol < accuracy.COMPARISON_RTOL_FACTOR * best.tolerance.rtol:
        return False
    end = float(best.ending.position.x)
    rtol_between = math.sqrt(singular_run.tolerance.rtol * best.tolerance.rtol)
    agreed_x, _ = _last_agreement(runs, best, end, rtol_between)
    return agreed_x == end


# The doubts that no further run can settle.


def _solution_with_doubts(
    runs: Runs, best: Finished, judged: Judgement, singular_run: Finished | None, is_outvoted: bool
) -> Solution:
    """Return the run `best` as the solution, with a note on each remaining doubt, or no verdict if one is grave.

    `singular_run` has met the nearest singularity, and `is_outvoted` says whether tighter runs have refuted it.
    """
    ending, tolerance, span = best.ending, best.tolerance, runs.span
    error = float(judged.error)
    assert best.output is not None
    solution = Solution(ending, best.output, error, rtol=tolerance.rtol, has_adaptive_atol=tolerance.has_adaptive_atol)

    # A singularity does not stand if it is only noise, or if its error bar locates nothing.
    if ending.cause == Cause.SINGULAR:
        assert ending.singular is not None
        position = ending.singular.position(span.direction)
        if accuracy.is_lawless_quench(ending) and _is_only_noise(runs, ending):
            return solution.undecided(Cause.ONLY_NOISE, float(ending.position.x))
        if not accuracy.accurate_enough(error, position.x, span.travelled(position), tolerance_given=True):
            nearest_x_star = float(accuracy.x_star_of((singular_run or best).ending, span).x)
            return _undecided(runs, best, Cause.LOST_DIGITS if ending.regrows else Cause.UNDECIDED, nearest_x_star)
        return solution
    if not accuracy.ends_regularly(ending):
        return solution

    # A regular solution may end just short of a singularity, or be regular only by rounding.
    asked_rtol = runs.options.tolerance.rtol
    if ending.cause == Cause.ARRIVED and accuracy.grazes(ending._replace(x_error=0.0), span, asked_rtol):
        return solution.noting(messages.grazed(float(ending.ahead)))
    if ending.regrows:
        neighbour_x_star = singular_neighbour(runs, best)
        if neighbour_x_star is not None:
            return _undecided(runs, best, Cause.LOST_DIGITS, neighbour_x_star)

    # It may also have passed a singularity that another run met.
    if singular_run is not None and ending.ahead == math.inf:
        disputed_x_star = float(accuracy.x_star_of(singular_run.ending, span).x)
        if span.direction * (ending.position.x - disputed_x_star) > 0:
            if is_outvoted or (not judged.flipped and _agrees_past(runs, best, disputed_x_star)):
                return solution.noting(messages.changed_verdict(disputed_x_star, singular_run.tolerance.rtol))
            return _undecided(runs, best, Cause.UNDECIDED, disputed_x_star)
    return solution.noting(*derivative_peak_note(runs, ending))


def derivative_peak_note(runs: Runs, ending: Ending) -> tuple[str, ...]:
    """Return the sentence, if one is due, that names a very narrow derivative peak which a regular run has passed."""
    if not accuracy.has_derivative_peak(ending, accuracy.NAMED_PEAK_WIDTH_SHARE):
        return ()
    peak = ending.derivative_peak
    x = runs.span.start + runs.span.direction * peak.travelled
    return (messages.near_miss(float(x), float(peak.width)),)


def _undecided(runs: Runs, best: Finished, cause: Cause, x_star: float) -> Solution:
    """Return a solution with no verdict on `x_star`, whose output ends where a looser run parts from `best`."""
    assert best.output is not None
    agreed_x, agreed_y = _last_agreement(runs, best, x_star)
    output = best.output.until(agreed_x, agreed_y)
    return Solution(Ending(Cause.EXPLAINED, output.position), output).undecided(cause, x_star)


def _agrees_past(runs: Runs, best: Finished, x: float) -> bool:
    """Return whether a looser run stays with the run `best` beyond x."""
    agreed_x, _ = _last_agreement(runs, best, float(best.ending.position.x))
    return runs.span.direction * (agreed_x - x) > 0


def _last_agreement(runs: Runs, best: Finished, limit: float, rtol: float | None = None) -> tuple[float, Array]:
    """Return the last point (x, y) of the run `best`, not past `limit`, up to which a looser run stays with it.

    The looser run has this `rtol`, or by default that of a comparison run.
    """
    most_calls = float(accuracy.most_calls(best.ending))
    steps = best.output
    if steps is None or runs.request.t_eval is not None:  # the output does not hold the run's own steps
        steps = OutputCollector(runs.rhs.problem, Request())
        again = runs.new(best.tolerance, steps)
        runs.finish(again, "steps of a disputed run", most_calls, stop=float(best.ending.position.x))
    xs, _, ys = steps.columns()
    count = int(np.count_nonzero(runs.span.direction * (limit - xs) >= 0))
    stride = count // MOST_COMPARED_POINTS + 1
    compared_indices = reversed(range(count - 1, 0, -stride))  # thinned from the end, so that the last point is kept

    if rtol is None:
        rtol = best.tolerance.rtol * accuracy.COMPARISON_RTOL_FACTOR
    loose_run = runs.new(best.tolerance.at(rtol))
    last_agreed = 0
    for index in compared_indices:
        loose_run.until(float(xs[index]))
        if loose_run.finish(most_calls).cause != Cause.ARRIVED:
            break
        state = as_real(ys[:, index])
        allowed = PARTED_STATE_SHARE * abs(state).max() + best.tolerance.atol.max()
        if abs(loose_run.kernel.state() - state).max() > allowed:
            break
        last_agreed = index
    log_transformed_run(loose_run, "to where runs part")
    return float(xs[last_agreed]), ys[:, last_agreed]


def _is_only_noise(runs: Runs, ending: Ending) -> bool:
    """Return whether the slope that diverges at a run's singularity is the rounding of terms that cancel."""
    singular = ending.singular
    assert singular is not None
    position, y, slope = singular.point
    path = change_of_variable(y, slope, singular.s, 0.0, 0 * y)
    slope_noise = noise.measure(runs.rhs, runs.span, position, path, 0 * y)
    is_mostly_signal = slope_noise[singular.dominant] <= noise.MOSTLY_NOISE_SHARE * abs(slope[singular.dominant])
    return not is_mostly_signal


def singular_neighbour(runs: Runs, regrown: Finished) -> float | None:
    """Return the x* of a solution that rounding cannot tell from this run, or None if no such solution is singular.

    In the run, a component has grown again from next to nothing. The run is made again as far as the place where that
    decay turns, and its state there is disturbed by a little more than rounding, in each direction.
    """
    end = regrown.ending.position.x
    run = runs.new(regrown.tolerance)
    for stop in np.linspace(runs.span.start, end, FROZEN_STATE_INTERVALS + 1)[1:-1].tolist():
        run.until(stop)
        while not (run.cause or run.sensitivity.regrows):
            run.attempt()
        if run.sensitivity.regrows or run.cause != Cause.ARRIVED:
            break
    log_transformed_run(run, "to where a decay turns")

    state = run.kernel.components()
    position = run.here.position
    most_calls = float(accuracy.most_calls(regrown.ending))
    for sign in (1.0, -1.0):
        # The second term revives a component that has moved and then underflowed.
        disturbance = DISTURBANCE_ULPS * EPS * abs(state.y) + (state.top_speed > 0) * TINY**0.5
        y = state.y + sign * disturbance
        start = Point(position, y, runs.rhs(position.x, y))
        if not np.isfinite(start.slope).all():
            continue
        neighbour = runs.new(regrown.tolerance, start=start)
        ending = runs.finish(neighbour, "a neighbour within rounding", most_calls, stop=float(end))
        if ending.singular is not None:
            return float(ending.singular.position(runs.span.direction).x)
    return None
