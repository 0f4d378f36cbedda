"""Find the singular start of one problem, and give its output and its error to `solve`."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._common.arrays import Array, as_real
from .._common.each import Each
from .._driver import accuracy
from .._driver.runs import Runs
from .._output.collector import OutputCollector
from .._output.ending import Cause, Ending
from .._output.interpolants import Interpolant
from .._output.solution import Solution
from .._problem.options import Options, Request
from .._problem.problem import Problem
from .._problem.rhs import RightHandSide
from .._problem.span import Point, Position, Span
from .search import MAX_START_COMPONENTS, START_RTOL_FACTOR, Finding, Starts, find_starts

# An event may have no value at the start itself, so it is also evaluated at these shares of the first step.
START_EVENT_SHARES = 10.0 ** np.array([-32.0, -16, -8, -4, -2, -1])

_REASONS = {
    Finding.NONE: "no solution was found to leave that point. Check `fun` and its domain, and that the state suits "
    "the singular terms: at r = 0 in polar coordinates, for one, the slope must be zero.",
    Finding.MANY: "that state does not single out a solution: if one leaves the point, others do too. Start just "
    "after it, from the series of the one you want; or, if a sign tells them apart, make `fun` NaN for the other.",
    Finding.UNRESOLVED: "a solution seems to leave that point, but the floats beside it do not resolve it. Put the "
    "origin of x there, or take a power of the distance from it as x.",
    Finding.TOO_LARGE: f"a solution from such a point is sought only for up to {MAX_START_COMPONENTS} real components. "
    "Check `fun` for a 0/0, as at r = 0 on a grid, or start just after that point.",
}


class NoStartError(Exception):
    """No single solution leaves the point. The text completes a sentence, and gives the remedy."""


@dataclass(frozen=True)
class _Curve:
    """The solution over the start, as a `Curve` whose parameter is the distance itself.

    It holds no function of the user's, so that results pickle.
    """

    states: Callable[[Array], Array]

    def distance(self, u: Each) -> Each:
        return u

    def locate(self, distance: Each) -> Each:
        return distance

    def state(self, u: Each) -> Array:
        with np.errstate(all="ignore"):
            y: Array = self.states(np.atleast_1d(np.asarray(u, float)))[0].T
        return y if np.ndim(u) else y[:, 0]


@dataclass(frozen=True)
class Start:
    """The solution from the singular point of `problem` to a regular one."""

    problem: Problem
    _found: Starts  # the result of the search, with one member

    @property
    def rest(self) -> Problem:
        """Return the regular problem that begins where the start ends."""
        span = Span(float(self._found.x[0]), self.problem.span.end)
        return replace(self.problem, span=span, y0=self.problem.native(self._found.y[0]))

    @property
    def relative_error(self) -> float:
        """Return the largest relative error of a component at the end of the start."""
        error, size = self._found.error[0], self._found.size[0]
        return float((error[size > 0] / size[size > 0]).max(initial=0.0))

    def segment(self, request: Request) -> Solution:
        """Return the requested output over the start, which ends with `Cause.EVENT` at a terminal event within it."""
        output = OutputCollector(self.problem, request)
        direction = self.problem.span.direction
        origin, xi0 = output.position, output.xi
        xi_scale = output.xi_scale if request.xi_scale is None else request.xi_scale
        curve = _Curve(self._found.curves)
        step_ends = [float(step.t[0, -1]) for _, step in self._found.steps]
        event_distances = []
        if output.watching:
            distances = self._found.equation.representable(step_ends[0] * START_EVENT_SHARES)
            event_distances = np.unique(distances[distances > 0]).tolist()
        first = 0.0
        for last in [*event_distances, *step_ends]:
            position = Position(origin.x + direction * last, 0.0)
            y = self.problem.native(curve.state(last))
            if output.add(position, xi0 + xi_scale * last, y, partial(Interpolant, curve, first, last)):
                return Solution(Ending(Cause.EVENT, output.position), output)
            first = last
        return Solution(Ending(Cause.ARRIVED, output.position), output)

    def error_in_x_star(self, runs: Runs, solution: Solution) -> float:
        """Return what the start adds to the error of a singular `solution` of `rest`, which `runs` made."""
        tolerance = accuracy.first_tolerance(runs.options)
        x_star = accuracy.x_star_of(solution.ending, runs.span)
        rtol = tolerance.rtol if math.isnan(solution.rtol) else min(tolerance.rtol, solution.rtol)
        if self.relative_error <= math.sqrt(START_RTOL_FACTOR) * rtol:  # no more than one step of that run
            return self.relative_error / rtol * solution.error
        # Otherwise the rest is solved again, with each component in turn moved by its error.
        position, y, _ = runs.start
        x_star_changes = []
        for change in np.diag(self._found.error[0])[self._found.error[0] > 0]:
            moved = Point(position, y + change, runs.rhs(np.float64(position.x), y + change))
            run = runs.new(tolerance.at(rtol), start=moved)
            other = runs.finish(run, "error of the start", accuracy.most_calls(solution.ending))
            x_star_changes.append(
                float(accuracy.distance_apart(x_star, accuracy.x_star_of(other, runs.span), runs.span))
            )
        return accuracy.ERROR_BAR_MARGIN * sum(x_star_changes)


def find_start(rhs: RightHandSide, options: Options, is_repeat: bool = False) -> Start:
    """Return the solution that leaves the singular start of `rhs.problem`.

    Raise NoStartError unless just one solution leaves it, and BudgetSpentError if the calls run out. If this
    `is_repeat` of a start that was found to be unique, no others are looked for.
    """

    def slope(x: float, y: Array) -> Array:
        try:
            return rhs(x, y)
        except (AssertionError, RuntimeError):  # a guard against states that only our search visits
            return y * np.nan

    def slopes(members: Array, x: Array, y: Array) -> Array:
        return np.array([slope(at, state) for at, state in zip(x, y, strict=True)])

    found = find_starts(slopes, rhs.span, as_real(rhs.problem.y0)[None], options, is_repeat)
    if found.finding[0] != Finding.ONE:
        raise NoStartError(_REASONS[Finding(found.finding[0])])
    return Start(rhs.problem, found)
