"""Estimate the gradient of x* by the adjoint equation, which `gradient` uses when there are many inputs.

Near x* the size of the slope tells the distance s: it is C * s ** -p. So a disturbance moves x* as it moves the
place where the slope reaches a given size, up to a term of order s. That holds for blow-ups and quenches,
whether they move or are fixed. The adjoint carries the sensitivity of that place back to the start,
in tau = log(s / first s), where a power law has constant coefficients.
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
from .differences import CENTRAL_STEP_SHARE, DenseOrSparse, central_differences
from .parameters import Parameters
from .quadrature import adaptive_simpson

# The adjoint starts at this share of the s at which the law had settled, where the term of order s is negligible.
ADJOINT_START_SHARE = 1e-6
# It starts at least this many times further out than where rounding ended the approach, so that differences keep
# their digits.
ADJOINT_ROUND_OFF_DISTANCE_FACTOR = 5e5
# The power p is a central difference over this much of tau, which is exact for a power law.
SLOPE_POWER_LOG_STEP = 1e-2
# The adjoint's rtol is this many times the solution's.
ADJOINT_RTOL_FACTOR = 10.0
# Jacobians by differences allow no tighter rtol than this.
TIGHTEST_ADJOINT_RTOL = 1e-8
# The tails of a field are held only to this share of the largest value.
ADJOINT_ATOL_SHARE = 1e-2
# The derivatives by the parameters are an integral, taken by Gauss's rule over the steps of both runs.
GAUSS_NODES, GAUSS_WEIGHTS = leggauss(4)
# Those steps are cut into panels no longer than this in tau.
MAX_PANEL_LOG_LENGTH = 0.7
# When the integral is refined, a panel may err by this share of what is allowed, since a few hold corners or jumps.
PANEL_ERROR_SHARE = 0.1
# Closing in on a jump takes about half this many calls. Noise would take any number, so each parameter gets no more.
REFINING_CALLS_PER_PARAMETER = 3000
# Without `jac` the noise of differences changes with s, so the tolerance is renewed after this much of tau.
TOLERANCE_RENEWAL_LOG_LENGTH = 3.0
# The absolute tolerance is then at least this many times that noise.
ADJOINT_ATOL_NOISE_FACTOR = 40.0
# Radau returns to the same three values of tau in each iteration.
CACHED_JACOBIANS = 4


class Adjoint:
    """The adjoint equation along a run whose `ending` is singular, and whose `output` is dense."""

    def __init__(
        self, runs: Runs, ending: Ending, output: OutputCollector, tolerance: Tolerance, parameters: Parameters
    ) -> None:
        singular, span = ending.singular, runs.span
        assert singular is not None
        self._runs = runs
        self._parameters = parameters
        self._rtol = max(ADJOINT_RTOL_FACTOR * tolerance.rtol, TIGHTEST_ADJOINT_RTOL)
        # A component that diverges only just after x* is as steep until the very end, but keeps another time.
        self._is_singular = ~(singular.law.power <= SINGULAR_POWER) | (singular.law.power <= SINGULAR_POWER).all()
        self._calls_left = accuracy.most_calls(ending)
        self._solution = ByDistance(output.interpolants, singular)
        self._x_star = singular.position(span.direction)
        self._length = self._solution.length
        settled_s = self._length if math.isnan(ending.checkpoint.x) else ending.checkpoint.s
        round_off_s = ADJOINT_ROUND_OFF_DISTANCE_FACTOR * singular.s * singular.is_round_off_limited
        self._first_s = min(max(ADJOINT_START_SHARE * settled_s, round_off_s), self._length / 10)
        self._last_tau = math.log(self._length / self._first_s)
        self._peak = abs(np.array([step.state(step.first) for step in output.interpolants[:3]])).max(axis=0)
        self._jacobian_at = lru_cache(CACHED_JACOBIANS)(self._transposed_jacobian)
        # Once it is solved, if there are parameters: its steps, where each starts, and the integral over them.
        self._steps: list[Interpolant] = []
        self._step_starts: list[float] = []
        self._power = math.nan
        self._integral = np.empty(0)

    def gradient(self) -> Array:
        """Return the derivatives of x* by y0 and then by the parameters, or NaN if the adjoint cannot be solved."""
        parameter_count = len(self._parameters.values)
        power, adjoint, by_parameters = self._sensitivity_near_x_star()
        # The noise of differences falls with s, so a tolerance that allows for it is renewed at intervals.
        intervals = 1 if self._runs.jacobian.given else math.ceil(self._last_tau / TOLERANCE_RENEWAL_LOG_LENGTH)
        steps: list[Interpolant] = []
        for first, last in itertools.pairwise(np.linspace(0.0, self._last_tau, intervals + 1).tolist()):
            solved = self._solve(Span(first, last), adjoint, power) if np.isfinite(adjoint).all() else None
            if solved is None or solved.ending.cause != Cause.ARRIVED or solved.output is None:
                return np.full(len(adjoint) + parameter_count, np.nan)
            adjoint = solved.output.y
            steps += solved.output.interpolants
            self._calls_left -= solved.ending.calls
        if parameter_count:
            self._steps = steps
            self._step_starts = [float(step.frame.start.x) for step in steps]
            self._power = power
            self._integral = self._integrate()
            by_parameters = by_parameters + self._integral
        by_y0 = adjoint * np.exp(power * self._last_tau)
        gradient: Array = self._runs.span.direction * np.append(by_y0, by_parameters)
        return gradient

    def _sensitivity_near_x_star(self) -> tuple[float, Array, Array]:
        """Return the slope's power p, and the derivatives of x* by the state and by the parameters, at tau = 0."""
        rhs = self._runs.rhs
        s, x, y = self._point(0.0)
        slope = rhs(x, y)
        size = abs(slope).max()
        weights = self._is_singular / size

        def weighted_norm(tau: float) -> float:
            _, x, y = self._point(tau)
            return np.float64(np.linalg.norm(rhs(x, y) * weights))

        nearer = weighted_norm(-SLOPE_POWER_LOG_STEP)
        further = weighted_norm(SLOPE_POWER_LOG_STEP)
        power = np.log(nearer / further) / (2 * SLOPE_POWER_LOG_STEP)
        scaled_slope = slope * weights
        # A change of the slope by df moves x* by `s * by_slope @ df`.
        by_slope = -scaled_slope / (scaled_slope @ scaled_slope) / size / power
        by_state = self._jacobian_at(0.0) @ by_slope
        return power, by_state, (by_slope * s) @ self._by_parameters(x, y, slope)

    def _point(self, tau: float) -> tuple[float, float, Array]:
        """Return s, x and y on the solution at `tau`."""
        span = self._runs.span
        s = min(self._first_s * math.exp(tau), self._length)
        x = min(max(self._x_star.moved(-s, span.direction).x, span.bounds[0]), span.bounds[1])
        return float(s), float(x), self._solution.at(s)

    def _transposed_jacobian(self, tau: float) -> DenseOrSparse:
        """Return the transposed Jacobian of the slope at `tau`, times s."""
        s, x, y = self._point(tau)
        jacobian = self._runs.jacobian
        self._runs.rhs.work.njev += 1
        if jacobian.given:
            given: DenseOrSparse = jacobian.real_matrix(x, y)
            return (given * s).T
        slope = self._runs.rhs(x, y)
        one_sided = partial(jacobian.differences, x, y, slope)
        return (central_differences(one_sided, y, self._scale(s, y, slope), slope) * s).T

    def _scale(self, s: float, y: Array, slope: Array) -> Array:
        """Return a positive size for each component, of which its difference step is a share."""
        scale = np.maximum(abs(y), abs(slope) * s)
        return np.where(scale > 0, scale, np.where(self._peak > 0, self._peak, 1.0))

    def _noise(self, tau: float, adjoint: Array) -> Array:
        """Return the error that rounding in a Jacobian by differences puts into each slope of the adjoint.

        A small term beside one that diverges, as w in v**2 + w, is lost in its last digits.
        """
        s, x, y = self._point(tau)
        slope = self._runs.rhs(x, y)
        noise: Array = EPS * s * (abs(adjoint) @ abs(slope)) / (CENTRAL_STEP_SHARE * self._scale(s, y, slope))
        return noise

    def _by_parameters(self, x: float, y: Array, slope: Array) -> Array:
        """Return df/dp, with a column for each parameter."""
        parameters = self._parameters
        if not len(parameters.values):
            return np.empty((len(y), 0))
        differences = partial(parameters.differences, x, y, slope)
        return np.asarray(central_differences(differences, parameters.values, parameters.scale, slope))

    def _solve(self, span: Span, start: Array, power: float) -> Finished:
        """Integrate the adjoint over a `span` of tau.

        The unknown is the adjoint over ``exp(power * tau)``, which is constant while the law holds.
        """

        def slopes(tau: float, adjoint: Array) -> object:
            return self._jacobian_at(float(tau)) @ adjoint - power * adjoint

        def jac(tau: float, _: Array) -> object:
            matrix = self._jacobian_at(float(tau))
            return shifted(cast("arrays.Matrix", matrix), 1.0, -power)

        # An endless span sets no least number of steps, which only a run that gives a verdict needs.
        rhs = RightHandSide(Problem(slopes, Span(span.start, math.inf), start), Work())
        is_field = len(start) > SMALL_SYSTEM
        atol = np.full(len(start), ADJOINT_ATOL_SHARE * self._rtol * abs(start).max() * is_field)
        if not self._runs.jacobian.given:
            atol += ADJOINT_ATOL_NOISE_FACTOR * self._noise(span.start, start)
        tolerance = Tolerance(self._rtol, atol, limits_error_by_increment=False)
        dense = len(self._parameters.values) > 0
        runs = Runs(rhs, Jacobian(rhs, {"jac": jac}), Options(tolerance), Request(dense=dense))
        output = runs.output()
        run = runs.new(tolerance, output)
        run.until(span.end)
        return Finished(run.finish(float(self._calls_left)), tolerance, output)

    def _panels(self) -> list[tuple[float, float]]:
        """Return the stretches of tau over which both the solution and the adjoint are smooth."""
        forward = np.log(self._solution.starts / self._first_s)
        breaks = np.union1d(
            np.append(self._step_starts, forward[(forward > 0) & (forward < self._last_tau)]),
            np.append(np.arange(0, self._last_tau, MAX_PANEL_LOG_LENGTH), self._last_tau),
        )
        return list(itertools.pairwise(breaks.tolist()))

    def _integrand(self, tau: float) -> Array:
        """Return ``s * adjoint @ df/dp``, whose integral over tau is the parameters' effect along the solution."""
        s, x, y = self._point(tau)
        step = self._steps[bisect.bisect_right(self._step_starts, tau) - 1]
        adjoint = step(tau) * np.exp(self._power * tau)
        integrand: Array = s * (adjoint @ self._by_parameters(x, y, self._runs.rhs(x, y)))
        return integrand

    def _integrate(self) -> Array:
        """Return the integral of `_integrand` by Gauss's rule on each panel."""
        total = np.zeros(len(self._parameters.values))
        for left, right in self._panels():
            for node, weight in zip((GAUSS_NODES + 1) / 2, GAUSS_WEIGHTS / 2, strict=True):
                total += weight * (right - left) * self._integrand(left + node * (right - left))
        return total

    def refined(self, gradient: Array, allowed: Array) -> Array | None:
        """Return the `gradient` with the parameters' integral taken adaptively, or None if that cannot be done.

        The steps resolve the slope, but not always its derivative by a parameter: a flat table has no corners, and the
        effect of each entry has three. `allowed` is the error that each derivative by a parameter may have.
        """
        if not self._steps:
            return None
        work = self._runs.rhs.work
        count = len(allowed)
        limit = work.calls + self._calls_left + REFINING_CALLS_PER_PARAMETER * count
        total = adaptive_simpson(
            self._integrand, self._panels(), PANEL_ERROR_SHARE * allowed, lambda: work.calls < limit
        )
        if total is None:
            return None
        return np.append(gradient[:-count], gradient[-count:] + self._runs.span.direction * (total - self._integral))
