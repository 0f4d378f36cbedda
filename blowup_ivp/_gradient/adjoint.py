"""The gradient of x* by the adjoint equation.

Near x* the size of the slope is a clock: it reads C * s ** -p. So a disturbance moves x* as it moves the
place where the slope reaches a given size, up to a term of order s. That holds for blow-ups and quenches,
whether they move or are fixed. The adjoint carries the sensitivity of that place back to the start,
in tau = log(s), where a power law has constant coefficients.
"""

import bisect
import itertools
import math
from functools import lru_cache, partial
from typing import cast

import numpy as np
from numpy.polynomial.legendre import leggauss

from .._asymptotics.fit import SINGULAR_POWER
from .._common import arrays
from .._common.arrays import EPS, SMALL_SYSTEM, Array
from .._driver import accuracy
from .._driver.runs import Finished, Runs
from .._output.collector import OutputCollector
from .._output.dense import ByDistance
from .._output.ending import Cause, Ending
from .._output.interpolants import Interpolant
from .._problem.jacobian import Jacobian
from .._problem.options import Options, Request, Tolerance
from .._problem.problem import Problem
from .._problem.rhs import RightHandSide, Work
from .._problem.span import Span
from .._stepping.linear_algebra import shifted
from .differences import STEP_SHARE, Matrix, central
from .parameters import Parameters
from .quadrature import simpson

# The adjoint starts at this share of the s at which the law had settled,
START_SHARE = 1e-6
# but this many times further out than where rounding ended the approach, so that differences keep their digits.
BLURRED_MARGIN = 5e5
# The clock's rate is a central difference over this much of tau, which is exact for a power law.
CLOCK_STEP = 1e-2
# The adjoint's rtol is this many times the solution's, but no finer than differences allow.
LOOSER, FINEST_RTOL = 10.0, 1e-8
# The tails of a field are held only to this share of the largest value.
TAIL_SHARE = 1e-2
# The parameters' share is an integral, taken by Gauss's rule over the steps of both runs, cut to this length.
GAUSS_NODES, GAUSS_WEIGHTS = leggauss(4)
LONGEST_PANEL = 0.7
# If it is refined, each panel may err by this share of what is allowed, since a few of them hold corners or jumps.
PANEL_SHARE = 0.1
# Closing in on a jump takes about half this many calls. Noise would take any number, so each parameter gets no more.
REFINING_CALLS = 3000
# Without `jac` the tolerance is renewed after this much of tau, and is at least this many times the noise.
STAGE, NOISE_GAIN = 3.0, 40.0
# Radau returns to the same three values of tau in each iteration.
POINTS_REMEMBERED = 4


class Adjoint:
    """For a run whose `ending` is singular, and whose `output` is dense."""

    def __init__(
        self, runs: Runs, ending: Ending, output: OutputCollector, tolerance: Tolerance, parameters: Parameters
    ) -> None:
        singular, span = ending.singular, runs.span
        assert singular is not None
        self._runs, self._parameters = runs, parameters
        self._rtol = max(LOOSER * tolerance.rtol, FINEST_RTOL)
        # A component that diverges only just after x* is as steep until the very end, but keeps another time.
        self._is_singular = ~(singular.law.power <= SINGULAR_POWER) | (singular.law.power <= SINGULAR_POWER).all()
        self._calls_left = accuracy.most_calls(ending)
        self._solution = ByDistance(output.interpolants, singular)
        self._x_star, self._length = singular.position(span.direction), self._solution.length
        settled = ending.checkpoint.s if ending.checkpoint.x == ending.checkpoint.x else self._length
        self._first_s = min(
            max(START_SHARE * settled, BLURRED_MARGIN * singular.s * singular.blurred), self._length / 10
        )
        self._last_tau = math.log(self._length / self._first_s)
        self._peak = abs(np.array([step.state(step.first) for step in output.interpolants[:3]])).max(axis=0)
        self._jacobian_at = lru_cache(POINTS_REMEMBERED)(self._transposed_jacobian)
        # Once it is solved, if there are parameters: its steps, where each starts, and the integral over them.
        self._steps: list[Interpolant] = []
        self._starts: list[float] = []
        self._power, self._integral = math.nan, np.empty(0)

    def gradient(self) -> Array:
        """By y0 and then by the parameters; NaN if the adjoint cannot be solved."""
        rhs, count = self._runs.rhs, len(self._parameters.values)
        s, x, y = self._point(0.0)
        slope = rhs(x, y)
        size = abs(slope).max()
        counts = self._is_singular / size
        nearer, further = (np.linalg.norm(rhs(*self._point(tau)[1:]) * counts) for tau in (-CLOCK_STEP, CLOCK_STEP))
        power, unit = np.log(nearer / further) / (2 * CLOCK_STEP), slope * counts
        # A change of the slope by df moves x* by `s * clock @ df`.
        clock = -unit / (unit @ unit) / size / power
        start, share = self._jacobian_at(0.0) @ clock, (clock * s) @ self._by_parameters(x, y, slope)
        # The noise of differences falls with s, so a tolerance that allows for it is renewed at intervals.
        stages = 1 if self._runs.jacobian.given else math.ceil(self._last_tau / STAGE)
        adjoint, steps = start, list[Interpolant]()
        for first, last in itertools.pairwise(np.linspace(0.0, self._last_tau, stages + 1).tolist()):
            solved = self._solve(Span(first, last), adjoint, power) if np.isfinite(adjoint).all() else None
            if solved is None or solved.ending.cause != Cause.ARRIVED or solved.output is None:
                return np.full(len(y) + count, np.nan)
            adjoint, steps = solved.output.y, steps + solved.output.interpolants
            self._calls_left -= solved.ending.calls
        if count:
            self._steps, self._starts, self._power = steps, [float(step.frame.start.x) for step in steps], power
            self._integral = self._integrate()
            share = share + self._integral
        by_start = adjoint * np.exp(power * self._last_tau)
        gradient: Array = self._runs.span.direction * np.append(by_start, share)
        return gradient

    def _point(self, tau: float) -> tuple[float, float, Array]:
        """s, x and y."""
        s, span = min(self._first_s * math.exp(tau), self._length), self._runs.span
        x = min(max(self._x_star.moved(-s, span.direction).x, span.bounds[0]), span.bounds[1])
        return float(s), float(x), self._solution.at(s)

    def _transposed_jacobian(self, tau: float) -> Matrix:
        """Of the slope, times s."""
        (s, x, y), jacobian = self._point(tau), self._runs.jacobian
        self._runs.rhs.work.njev += 1
        if jacobian.given:
            given: Matrix = jacobian.real_matrix(x, y)
            return (given * s).T
        slope = self._runs.rhs(x, y)
        return (central(partial(jacobian.differences, x, y, slope), y, self._scale(s, y, slope), slope) * s).T

    def _scale(self, s: float, y: Array, slope: Array) -> Array:
        scale = np.maximum(abs(y), abs(slope) * s)
        return np.where(scale > 0, scale, np.where(self._peak > 0, self._peak, 1.0))

    def _noise(self, tau: float, adjoint: Array) -> Array:
        """What rounding in a Jacobian by differences puts into each slope of the adjoint.

        A small term beside one that diverges, as w in v**2 + w, is lost in its last digits.
        """
        s, x, y = self._point(tau)
        slope = self._runs.rhs(x, y)
        noise: Array = EPS * s * (abs(adjoint) @ abs(slope)) / (STEP_SHARE * self._scale(s, y, slope))
        return noise

    def _by_parameters(self, x: float, y: Array, slope: Array) -> Array:
        parameters = self._parameters
        if not len(parameters.values):
            return np.empty((len(y), 0))
        differences = partial(parameters.differences, x, y, slope)
        return np.asarray(central(differences, parameters.values, parameters.scale, slope))

    def _solve(self, span: Span, start: Array, power: float) -> Finished:
        """For the adjoint over ``exp(power * tau)``, which is constant while the law holds."""

        def slopes(tau: float, adjoint: Array) -> object:
            return self._jacobian_at(float(tau)) @ adjoint - power * adjoint

        def jac(tau: float, _: Array) -> object:
            matrix = self._jacobian_at(float(tau))
            return shifted(cast("arrays.Matrix", matrix), 1.0, -power)

        # An endless span sets no least number of steps, which only a run that gives a verdict needs.
        rhs = RightHandSide(Problem(slopes, Span(span.start, math.inf), start), Work())
        atol = np.full(len(start), TAIL_SHARE * self._rtol * abs(start).max() * (len(start) > SMALL_SYSTEM))
        if not self._runs.jacobian.given:
            atol += NOISE_GAIN * self._noise(span.start, start)
        tolerance, dense = Tolerance(self._rtol, atol, holds_motion=False), len(self._parameters.values) > 0
        runs = Runs(rhs, Jacobian(rhs, {"jac": jac}), Options(tolerance), Request(dense=dense))
        run = runs.new(tolerance, output := runs.output())
        run.until(span.end)
        return Finished(run.finish(float(self._calls_left)), tolerance, output)

    def _panels(self) -> list[tuple[float, float]]:
        """The stretches of tau over which both the solution and the adjoint are smooth."""
        forward = np.log(self._solution.starts / self._first_s)
        breaks = np.union1d(
            np.append(self._starts, forward[(forward > 0) & (forward < self._last_tau)]),
            np.append(np.arange(0, self._last_tau, LONGEST_PANEL), self._last_tau),
        )
        return list(itertools.pairwise(breaks.tolist()))

    def _integrand(self, tau: float) -> Array:
        """s * adjoint @ df/dp."""
        s, x, y = self._point(tau)
        adjoint = self._steps[bisect.bisect_right(self._starts, tau) - 1](tau) * np.exp(self._power * tau)
        integrand: Array = s * (adjoint @ self._by_parameters(x, y, self._runs.rhs(x, y)))
        return integrand

    def _integrate(self) -> Array:
        total = np.zeros(len(self._parameters.values))
        for left, right in self._panels():
            for node, weight in zip((GAUSS_NODES + 1) / 2, GAUSS_WEIGHTS / 2, strict=True):
                total += weight * (right - left) * self._integrand(left + node * (right - left))
        return total

    def refined(self, gradient: Array, allowed: Array) -> Array | None:
        """The `gradient` with the parameters' share integrated adaptively; None if that cannot be done.

        The steps resolve the slope, but not always its derivative by a parameter: a flat table has no corners, and
        the effect of each entry has three. `allowed` is the error of each such derivative.
        """
        if not self._steps:
            return None
        work, count = self._runs.rhs.work, len(allowed)
        limit = work.calls + self._calls_left + REFINING_CALLS * count
        total = simpson(self._integrand, self._panels(), PANEL_SHARE * allowed, lambda: work.calls < limit)
        if total is None:
            return None
        return np.append(gradient[:-count], gradient[-count:] + self._runs.span.direction * (total - self._integral))
