"""Find the solution that leaves a singular start, for one problem or for all members of a batch at once.

`first_step` finds an accurate first step, and `uniqueness` asks whether other solutions leave too. Steps in ln t then
lead out to where the solution varies on its own scale, from which it is a regular problem. No member's result depends
on the others. `start` calls `find_starts` for one problem, and `_batch` for many.
"""

import math
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from .._common.arrays import EPS, TINY, Array
from .._driver import accuracy
from .._problem.options import Options
from .._problem.span import Span
from . import uniqueness
from .collocation import COLLOCATION_NODES, COLLOCATION_STAGES, CollocationStep, collocate, later_nodes
from .equation import ROUNDINGS_PER_SUM, Equation, Slopes
from .first_step import USABLE_START_ERROR, FirstSteps, find_first_steps

# A start takes at most this share of the span: its ten stages then look as closely as the steps of a checked run.
MAX_START_SPAN_SHARE = 1 / 8
# A span longer than this many times |x0|, or 1, tells no more about the scale of x than an infinite one.
UNINFORMATIVE_SPAN_RATIO = 1e15
# A start is this much more accurate than the run that follows, so that the run's error bar covers it.
START_RTOL_FACTOR = 1e-2
# A solution that plainly leaves y0, but too slowly for the floats beside x0, is taken at solve_ivp's own tolerance.
USABLE_ERROR_IF_CUT_SHORT = 1e-3
# The first stage lies at least this many ulps from x0, so that the stages are distinct floats.
FIRST_STAGE_ULPS = 16.0
# A start should end this share of |x0| from x0, or the rounding of x would be noise to the run that follows.
START_CLEARANCE_SHARE = 1e-2
# Where a later step would have to be shorter than this in ln t, the start has ended.
MIN_START_LOG_STEP = 1.0
# No later step is longer than this in ln t.
MAX_START_LOG_STEP = 12.0
# Another step is not worth its cost within this ratio of the start's length.
NEAR_END_OF_START_RATIO = 10.0
# As is usual, a step is this much shorter than its predicted error would allow.
START_STEP_SAFETY_FACTOR = 0.8
# As is usual too, a step differs from the last by at most this factor.
MAX_START_STEP_RATIO = 3.0
# The collocation equations are dense: this many real components take a few seconds.
MAX_START_COMPONENTS = 200


class Finding(IntEnum):
    """How many solutions leave a singular start, or why that is not known."""

    ONE = 0
    NONE = 1
    MANY = 2
    UNRESOLVED = 3  # one seems to leave, but could not be found to a useful accuracy
    TOO_LARGE = 4  # the system has too many components to be searched


@dataclass(frozen=True)
class Starts:
    """The result of the search for each member. All but `finding` have a meaning only where that is ONE."""

    equation: Equation
    finding: Array  # a `Finding` for each member
    t: Array  # the length of the start; x is a float there
    y: Array  # the real state there, shape (k, n)
    error: Array  # of that state
    size: Array  # of each component over the start, to which `error` is to be compared
    steps: list[tuple[Array, CollocationStep]]  # in order, each with the members that took it

    @property
    def x(self) -> Array:
        """Return the x at which each start ends."""
        x: Array = self.equation.span.start + self.equation.span.direction * self.t
        return x

    @property
    def curves(self) -> "Curves":
        return Curves(self.equation.y0, self.steps)


@dataclass(frozen=True)
class Curves:
    """The solutions over their starts, as a function of the distance that holds no function of the user's."""

    y0: Array
    steps: list[tuple[Array, CollocationStep]]

    def __call__(self, t: Array) -> Array:
        """Return the real states at m distances, in shape (k, m, n), with NaN beyond a member's start."""
        k, n = self.y0.shape
        origin = np.where(np.isinf(self.y0), 0.0, self.y0)
        y = np.full((k, len(t), n), np.nan)
        for members, step in reversed(self.steps):
            is_within = (t <= step.t[:, -1:] * (1 + ROUNDINGS_PER_SUM * EPS)) & (step.is_first | (t >= step.t[:, :1]))
            if is_within.any():
                values = origin[members, None] + step.interpolate(np.broadcast_to(t, is_within.shape), step.u)
                y[members] = np.where(is_within[..., None], values, y[members])
        return np.where((t == 0)[:, None], self.y0[:, None], y)


def find_starts(slopes: Slopes, span: Span, y0: Array, options: Options, is_repeat: bool = False) -> Starts:
    """Find the solution that leaves each of the k real states in `y0`, of shape (k, n).

    NumPy's warnings must be off. If this `is_repeat` of a start that was found to be unique, no others are looked for.
    """
    k, n = y0.shape
    extent = abs(span.end - span.start)
    unit = max(abs(span.start), 1.0)
    x_scale = extent if extent < UNINFORMATIVE_SPAN_RATIO * unit else unit
    longest = min(MAX_START_SPAN_SHARE * x_scale, options.max_step)
    shortest = max(FIRST_STAGE_ULPS * math.ulp(span.start) / COLLOCATION_NODES[0], TINY**0.5)
    equation = Equation(slopes, span, np.arange(k), y0, has_singular_state=np.ones(k, bool))
    if n > MAX_START_COMPONENTS or longest < shortest:
        finding = np.full(k, Finding.TOO_LARGE if n > MAX_START_COMPONENTS else Finding.UNRESOLVED)
        return Starts(equation, finding, t=np.zeros(k), y=y0, error=y0, size=y0, steps=[])
    far_rate = _rate_at_y0(equation, np.full(k, longest))
    equation = replace(equation, has_singular_state=~np.all(np.isfinite(far_rate), axis=1))

    rtol = max(START_RTOL_FACTOR * accuracy.first_tolerance(options).rtol, accuracy.TIGHTEST_RTOL)
    first = find_first_steps(equation, longest, shortest, rtol)
    is_usable = first.error.max(axis=1) <= np.where(first.is_cut_short, USABLE_ERROR_IF_CUT_SHORT, USABLE_START_ERROR)
    finding = np.where(is_usable, Finding.ONE, np.where(first.is_cut_short, Finding.UNRESOLVED, Finding.NONE))
    if not is_repeat:
        finding[_has_other_solutions(equation, first, is_usable, far_rate, shortest)] = Finding.MANY
    return _take_later_steps(equation, finding, first, longest, rtol)


def _rate_at_y0(equation: Equation, t: Array) -> Array:
    """Return the rate at the distances t with the state held at y0, or NaN for an infinite state."""
    return equation.rate(t[:, None], np.where(equation.is_infinite, np.nan, 0.0)[:, None])[:, 0]


def _has_other_solutions(
    equation: Equation, first: FirstSteps, is_usable: Array, far_rate: Array, shortest: float
) -> Array:
    """Return whether more than one solution leaves each start. `far_rate` is the rate at y0 far from the start."""
    near = uniqueness.near_distance(equation, first.length)
    # A family of solutions makes the collocation equations singular, so it is looked for also where they failed,
    # provided that the rate at y0 falls towards the start.
    is_consistent = is_usable.copy()
    failed = np.flatnonzero(~is_usable & ~equation.has_singular_state)
    if len(failed):
        near_rate = _rate_at_y0(equation[failed], near[failed])
        is_consistent[failed] = (abs(near_rate) <= abs(far_rate[failed]) / 2).all(axis=1)

    has_others = np.zeros(len(equation), bool)
    consistent = np.flatnonzero(is_consistent)
    if len(consistent):
        part, part_first = equation[consistent], first.take(consistent)
        terms = uniqueness.size_of_terms(part, part_first.step, part_first.length)
        size = np.where(part_first.size > 0, np.maximum(part_first.size, terms), 1.0)
        has_others[consistent] = uniqueness.has_neighbours(
            part, part_first.step, near[consistent], shortest, size, is_accurate=is_usable[consistent]
        )
    isolated = np.flatnonzero(is_usable & ~has_others)
    if len(isolated):
        has_others[isolated] = uniqueness.has_branches(equation[isolated], near[isolated])
    return has_others


def _take_later_steps(equation: Equation, finding: Array, first: FirstSteps, longest: float, rtol: float) -> Starts:
    """Take steps in ln t from the first step to the length of the start, or for as long as they are easy."""
    is_infinite, x0 = equation.is_infinite, equation.span.start
    goal = equation.representable(np.maximum(first.length, min(START_CLEARANCE_SHARE * abs(x0), longest)))
    allowed_error = np.maximum(first.error.max(axis=1, keepdims=True), rtol)
    t = first.step.t[:, -1].copy()
    u = first.step.u[:, -1].copy()
    power = first.power.copy()
    relative_error = first.error.copy()
    log_step = np.full(len(t), MAX_START_LOG_STEP / MAX_START_STEP_RATIO)  # 0 once a member can go no further

    active = np.flatnonzero(finding == Finding.ONE)  # the members that are still stepping
    steps = [(active, first.step.take(active))]
    while True:
        active = active[(log_step[active] > 0) & (NEAR_END_OF_START_RATIO * t[active] < goal[active])]
        if not len(active):
            break
        part = equation[active]
        nodes = later_nodes(part, t[active], np.minimum(t[active] * np.exp(log_step[active]), goal[active]))
        guess = u[active, None] * (nodes / nodes[:, :1])[..., None] ** power[active, None]
        step, local_error = collocate(part, CollocationStep(nodes, guess, power[active]))

        rate = abs(step.rate()[:, -1])
        size = np.where(part.is_infinite, rate + abs(step.u[:, -1]), first.size[active])
        tolerance = allowed_error[active] * size
        # Inside `fun`, x may be rounded again, and the state with it.
        noise = ROUNDINGS_PER_SUM * EPS * (abs(x0) / nodes[:, :1] * rate + abs(part.origin))
        is_shortest = log_step[active] <= MIN_START_LOG_STEP
        is_accepted = (local_error <= tolerance + is_shortest[:, None] * noise).all(axis=1)
        log_step_tried = np.log(nodes[:, -1] / nodes[:, 0])
        log_step[active] = (is_accepted | ~is_shortest) * _next_log_step(log_step_tried, local_error, tolerance)

        if is_accepted.any():
            accepted, step = active[is_accepted], step.take(is_accepted)
            steps.append((accepted, step))
            t[accepted] = step.t[:, -1]
            u[accepted] = step.u[:, -1]
            secant_power = np.log(step.u[:, -1] / step.u[:, 0]) / log_step_tried[is_accepted, None]
            power[accepted] = np.where(abs(secant_power) < COLLOCATION_STAGES, secant_power, power[accepted])
            # The error of an infinite component is an error in x, so it counts in proportion to the distance.
            weight = np.where(is_infinite[accepted], (t / first.length)[accepted, None], 1.0)
            relative_error[accepted] += weight * np.where(local_error == 0, 0.0, local_error / size)[is_accepted]

    y = equation.origin + u
    size = np.where(is_infinite, abs(y), first.size)
    relative_error *= np.where(is_infinite, (first.length / t)[:, None], 1.0)
    return Starts(equation, finding, t, y, error=relative_error * size, size=size, steps=steps)


def _next_log_step(log_step: Array, error: Array, tolerance: Array) -> Array:
    """Return the length in ln t of the step that follows one with this `error`."""
    error_ratio = np.where(error == 0, 0.0, error / tolerance).max(axis=1)
    factor = START_STEP_SAFETY_FACTOR * error_ratio ** (-1 / COLLOCATION_STAGES)
    factor = np.fmin(np.fmax(factor, 1 / MAX_START_STEP_RATIO), MAX_START_STEP_RATIO)
    next_step: Array = (log_step * factor).clip(MIN_START_LOG_STEP, MAX_START_LOG_STEP)
    return next_step
