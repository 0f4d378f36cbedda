"""Find the solution that leaves a singular start, for one problem or for all members of a batch at once.

First steps of falling length are tried until one is accurate. Steps in ln t then lead back out to where the
solution varies on its own scale, from which it is an ordinary problem. No member's result depends on the others.
"""

import math
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from .._common.arrays import EPS, TINY, Array
from .._driver import accuracy
from .._problem.options import Options
from .._problem.span import Span
from . import leading, uniqueness
from .collocation import NODES, STAGES, Step, collocate, first_nodes, later_nodes
from .equation import ROUNDINGS, Equation, Slopes

# A start takes at most this share of the span: its ten stages then look as closely as the steps of a checked run.
LONGEST = 1 / 8
# A span longer than this many times |x0|, or 1, tells no more about the scale of x than an infinite one.
ENDLESS = 1e15
# A start is this much more accurate than the run that follows, so that the run's error bar covers it.
TIGHTER = 1e-2
# Where noise prevents that, or y0 is not quite consistent, an error up to this will do, and is added to the bar.
USABLE = 1e-6
# A solution that plainly leaves y0, but too slowly for the floats beside x0, is taken at solve_ivp's own tolerance.
USABLE_IF_CUT_SHORT = 1e-3
# A first step with this relative error shows the solution's own scale, and sets the length of the start.
ROUGH = 1e-2
# Each first step is shorter than the last by a ratio that grows, since the scale is unknown: 87 decades in all.
SHRINKING = 8.0 * 4.0 ** np.arange(16)
# If nothing seems to leave y0 at this many of them, 24 decades, there is taken to be no solution.
MISSES = 8
# The first stage lies at least this many ulps from x0, so that the stages are distinct floats.
LEAST_ULPS = 16.0
# The equation is tested at these shares of an accurate first step, for a layer that is thinner than its first stage.
PROBES = 10.0 ** -np.arange(3.0, 17.0)
# A start should end this share of |x0| from x0, or the rounding of x would be noise to the run that follows.
CLEARANCE = 1e-2
# Later steps have lengths in ln t between these. Where they would be shorter, the start has ended.
SHORTEST_STEP, LONGEST_STEP = 1.0, 12.0
# Nor is another worth its cost within this ratio of the start's length.
NEAR_ENOUGH = 10.0
# The usual control of their length.
SAFETY, MOST_CHANGE = 0.8, 3.0
# The collocation equations are dense: this many real components take a few seconds.
MAX_COMPONENTS = 200


class Finding(IntEnum):
    ONE = 0
    NONE = 1
    MANY = 2
    UNRESOLVED = 3  # one seems to leave, but could not be found to a useful accuracy
    TOO_LARGE = 4


@dataclass(frozen=True)
class Starts:
    """What was found for each member. All but `finding` have a meaning only where that is ONE."""

    equation: Equation
    finding: Array
    t: Array  # the length of the start; x is a float there
    y: Array  # the real state there, shape (k, n)
    error: Array  # of that state
    size: Array  # of each component over the start, to which `error` is to be compared
    steps: list[tuple[Array, Step]]  # in order, each with the members that took it

    @property
    def x(self) -> Array:
        x: Array = self.equation.span.start + self.equation.span.direction * self.t
        return x

    @property
    def curves(self) -> "Curves":
        return Curves(self.equation.y0, self.steps)


@dataclass(frozen=True)
class Curves:
    """The solutions over their starts."""

    y0: Array
    steps: list[tuple[Array, Step]]

    def __call__(self, t: Array) -> Array:
        """The real states at m distances: shape (k, m, n), and NaN beyond a member's start."""
        origin, y = np.where(np.isinf(self.y0), 0.0, self.y0), np.full((len(self.y0), len(t), self.y0.shape[1]), np.nan)
        for members, step in reversed(self.steps):
            is_within = (t <= step.t[:, -1:] * (1 + ROUNDINGS * EPS)) & (step.is_first | (t >= step.t[:, :1]))
            if is_within.any():
                values = origin[members, None] + step.interpolate(np.broadcast_to(t, is_within.shape), step.u)
                y[members] = np.where(is_within[..., None], values, y[members])
        return np.where((t == 0)[:, None], self.y0[:, None], y)


class _Descent(NamedTuple):
    """The best first step of each member."""

    step: Step
    power: Array  # of leading order, where the step's own may be less
    error: Array  # as a share of `size`, as it bears on the end of the start; inf if there is no step
    size: Array
    length: Array  # that the start should have
    is_cut_short: Array  # whether the leading order still led to y0 at the shortest step that floats allow


def find_starts(slopes: Slopes, span: Span, y0: Array, options: Options, is_repeat: bool = False) -> Starts:
    """`y0` holds a real state for each of k members, in shape (k, n). To be called with NumPy's warnings off.

    If it `is_repeat` of a start that proved to be the only one, no others are looked for.
    """
    (k, n), members = y0.shape, np.arange(len(y0))
    extent = abs(span.end - span.start)
    unit = max(abs(span.start), 1.0)
    longest = min(LONGEST * (extent if extent < ENDLESS * unit else unit), options.max_step)
    least = max(LEAST_ULPS * math.ulp(span.start) / NODES[0], TINY**0.5)
    equation = Equation(slopes, span, members, y0, np.ones(k, bool))
    if n > MAX_COMPONENTS or longest < least:
        finding = np.full(k, Finding.TOO_LARGE if n > MAX_COMPONENTS else Finding.UNRESOLVED)
        return Starts(equation, finding, np.zeros(k), y0, y0, y0, [])
    at_y0 = _rate_at_y0(equation, np.full(k, longest))
    equation = Equation(slopes, span, members, y0, ~np.all(np.isfinite(at_y0), axis=1))

    aim = max(TIGHTER * accuracy.first_tolerance(options).rtol, accuracy.TIGHTEST_RTOL)
    best = _first_steps(equation, longest, least, aim)
    is_usable = best.error.max(axis=1) <= np.where(best.is_cut_short, USABLE_IF_CUT_SHORT, USABLE)
    finding = np.where(is_usable, Finding.ONE, np.where(best.is_cut_short, Finding.UNRESOLVED, Finding.NONE))
    if is_repeat:
        return _ascend(equation, finding, best, longest, aim)
    # A family of solutions makes the collocation equations singular, so it is looked for also where they failed.
    near, is_consistent = uniqueness.near_distance(equation, best.length), is_usable.copy()
    if len(some := np.flatnonzero(~is_usable & ~equation.in_state)):
        is_consistent[some] = (abs(_rate_at_y0(equation[some], near[some])) <= abs(at_y0[some]) / 2).all(axis=1)
    if len(some := np.flatnonzero(is_consistent)):
        size = np.where(best.size[some] > 0, best.size[some], 1.0)
        is_many = uniqueness.has_neighbours(
            equation[some], best.step.take(some), near[some], least, size, is_usable[some]
        )
        finding[some[is_many]] = Finding.MANY
    if len(some := np.flatnonzero(finding == Finding.ONE)):
        finding[some[uniqueness.has_branches(equation[some], near[some])]] = Finding.MANY
    return _ascend(equation, finding, best, longest, aim)


def _rate_at_y0(equation: Equation, t: Array) -> Array:
    return equation.rate(t[:, None], np.where(equation.infinite, np.nan, 0.0)[:, None])[:, 0]


def _first_steps(equation: Equation, longest: float, least: float, aim: float) -> _Descent:
    """An infinite state gives its sign, so a law that the likeliest guess misses is nearly always one that does not
    hold over so long a step. The other guesses, which cost far more, wait until shorter steps have failed too.
    """
    is_hasty = np.asarray(equation.infinite.any(axis=1))
    best = _descend(equation, longest, least, aim, is_hasty)
    if len(some := np.flatnonzero(is_hasty & (best.error.max(axis=1) > USABLE))):
        again = _descend(equation[some], longest, least, aim, ~is_hasty[some])
        for whole, part in zip((*best.step, *best[1:]), (*again.step, *again[1:]), strict=True):
            whole[some] = part
    return best


def _descend(equation: Equation, longest: float, least: float, aim: float, is_hasty: Array) -> _Descent:
    """Where it `is_hasty`, only the likeliest law is tried until there is a step for others to refute."""
    k, n = equation.y0.shape
    lengths = np.unique(np.maximum(longest / np.cumprod(np.append(1.0, SHRINKING)), least))[::-1]
    nodes = first_nodes(equation, np.full(k, longest))
    best = _Descent(
        Step(nodes, np.zeros((k, STAGES, n)), np.ones((k, n))),
        np.ones((k, n)),
        np.full((k, n), np.inf),
        abs(equation.origin),
        np.full(k, longest),
        np.zeros(k, bool),
    )
    guess, last_power, misses = np.full((k, n), np.nan), np.full((k, n), np.nan), np.zeros(k, int)
    active = np.arange(k)
    for level, length in enumerate(lengths):
        part = equation[active]
        nodes = first_nodes(part, np.full(len(active), length))
        before = best.error[active].max(axis=1)
        law = leading.some_law(part, nodes[:, -1], guess[active], ~is_hasty[active] | (before < np.inf))
        step, power, error = _first_step(part, nodes, law, last_power[active])
        # The error of an infinite component is a shift in x, which matters the less the nearer the start it is made.
        own = np.where(part.infinite, abs(step.rate()[:, -1]), abs(part.origin) + abs(step.u).max(axis=1))
        is_rough = (error <= ROUGH * own).all(axis=1) & (law.leaves | ~part.infinite.any(axis=1))
        sets_scale = is_rough & (before == np.inf)
        best.length[active[sets_scale]], best.size[active[sets_scale]] = length, own[sets_scale]
        shift = (length / best.length[active])[:, None]
        share = np.where(error == 0, 0.0, error / np.where(part.infinite, own / shift, best.size[active]))
        share[~(is_rough | (before < np.inf) & ~part.infinite.any(axis=1))] = np.nan
        if len(some := np.flatnonzero((share.max(axis=1) <= USABLE) & ~part.infinite.any(axis=1))):
            defect = _defect(part[some], step.take(some), best.size[active[some]])
            share[some] = np.where(defect > USABLE, defect, share[some])
        now = share.max(axis=1)
        is_better = now < before
        kept = active[is_better]
        best.step.t[kept], best.step.u[kept], best.step.power[kept] = step.take(is_better)
        best.power[kept], best.error[kept] = power[is_better], share[is_better]
        best.is_cut_short[active] = law.leaves & (length == least)
        # What had seemed to come from infinity has levelled off.
        has_root = np.isfinite(law.u).all(axis=1)
        best.error[active[has_root & (part.infinite & (law.power > -leading.LEAST_GROWTH)).any(axis=1)]] = np.inf

        misses[active] += ~(law.leaves | is_rough)
        is_exact = (~part.infinite | (error <= aim * own) | (shift <= aim)).all(axis=1)
        is_done = ((now <= aim) & is_exact) | (~is_better & (before <= USABLE)) | (misses[active] >= MISSES)
        if level + 1 < len(lengths):
            scaled = law.u * (lengths[level + 1] / length) ** np.where(np.isfinite(law.power), law.power, 1.0)
            guess[active], last_power[active] = np.where(law.leaves[:, None], scaled, np.nan), law.power
        if not len(active := active[~is_done]):
            break
    return best


def _first_step(equation: Equation, nodes: Array, law: leading.Law, last_power: Array) -> tuple[Step, Array, Array]:
    """The step, the powers of leading order, and the step's error."""
    whole = np.round(law.power)
    # A power that is whole within its drift belongs to a smooth solution, for which any lower one will do.
    is_whole = (abs(law.power - whole) <= np.fmin(abs(law.power - last_power) + leading.BALANCED, 0.25)) & (whole != 0)
    is_fit = np.where(equation.infinite, law.power < 0, (law.power > leading.LEAST_POWER) & (law.power < STAGES))
    unit = np.where(equation.infinite, -1.0, 1.0)
    power = np.where(is_fit, np.where(is_whole, whole, law.power), unit)
    u = law.u.copy()
    # Near a singular state the equation is far from linear, so Newton's method needs the right amplitudes.
    if len(some := np.flatnonzero(equation.in_state & (power != unit).any(axis=1))):
        again = leading.balance(equation[some], nodes[some, -1], u[some], power[some])
        u[some] = np.where(np.isfinite(again), again, u[some])
    guess = u[:, None] * (nodes / nodes[:, -1:])[..., None] ** power[:, None]
    step, error = collocate(equation, Step(nodes, guess, np.where(is_whole & ~equation.infinite, 1.0, power)))
    # The full power is taken where the values bear it out, since `fun` may divide a component by it near the start.
    is_borne_out = step._replace(power=power).error() <= error + leading.BALANCED * abs(step.u[:, -1])
    step = step._replace(power=np.where(is_borne_out, power, step.power))
    # Most of a low power lies nearer than the first stage, where an error is not seen. This factor covers that for
    # the integral of t**(a - 1) (1 + c t**b), whatever a and b.
    return step, power, error * np.where(~equation.infinite & (step.power < 1), 2 / step.power**4, 1.0)


def _defect(equation: Equation, step: Step, size: Array) -> Array:
    """By how much the step misses the equation, nearer the start than its stages, as a share of `size`."""
    t = equation.on_floats(step.t[:, -1:] * PROBES)
    is_clear = t > uniqueness.CLEAR_OF_ROUNDING * abs(equation.span.start)
    u = np.where(is_clear[..., None], step.interpolate(t, step.u), np.nan)
    rate = equation.rate(t, u)
    defect = abs(rate - step.interpolate(t, step.rate()))
    # So near, the rounding of y0 + u may be all that `fun` sees of u, as in sin(y) / x from pi.
    nudge = np.where((defect > USABLE * size[:, None]).any(axis=2, keepdims=True), ROUNDINGS * EPS, np.nan)
    defect -= ROUNDINGS * abs(equation.rate(t, u + nudge * equation.origin[:, None]) - rate)
    largest: Array = np.where(np.isfinite(defect), defect, 0.0).max(axis=1) / size
    return largest


def _ascend(equation: Equation, finding: Array, best: _Descent, longest: float, aim: float) -> Starts:
    """Take steps in ln t from the first step to the length of the start, or for as long as they are easy."""
    active, infinite = np.flatnonzero(finding == Finding.ONE), equation.infinite
    steps = [(active, best.step.take(active))]
    t, u, power = best.step.t[:, -1].copy(), best.step.u[:, -1].copy(), best.power.copy()
    goal = equation.on_floats(np.maximum(best.length, min(CLEARANCE * abs(equation.span.start), longest)))
    error, stride = best.error.copy(), np.full(len(t), LONGEST_STEP / MOST_CHANGE)
    allowed = np.maximum(best.error.max(axis=1, keepdims=True), aim)
    while len(active := active[(stride[active] > 0) & (NEAR_ENOUGH * t[active] < goal[active])]):
        part = equation[active]
        nodes = later_nodes(part, t[active], np.minimum(t[active] * np.exp(stride[active]), goal[active]))
        guess = u[active, None] * (nodes / nodes[:, :1])[..., None] ** power[active, None]
        step, local = collocate(part, Step(nodes, guess, power[active]))
        rate, taken = abs(step.rate()[:, -1]), np.log(nodes[:, -1] / nodes[:, 0])
        size = np.where(part.infinite, rate + abs(step.u[:, -1]), best.size[active])
        # Inside `fun`, x may be rounded again, and the state with it.
        noise = ROUNDINGS * EPS * (abs(equation.span.start) / nodes[:, :1] * rate + abs(part.origin))
        excess = np.where(local == 0, 0.0, local / (allowed[active] * size)).max(axis=1)
        is_shortest = stride[active] <= SHORTEST_STEP
        is_good = (local <= allowed[active] * size + is_shortest[:, None] * noise).all(axis=1)
        factor = np.fmin(np.fmax(SAFETY * excess ** (-1 / STAGES), 1 / MOST_CHANGE), MOST_CHANGE)
        stride[active] = (is_good | ~is_shortest) * (taken * factor).clip(SHORTEST_STEP, LONGEST_STEP)
        moved, step = active[is_good], step.take(is_good)
        if len(moved):
            steps.append((moved, step))
            secant = np.log(step.u[:, -1] / step.u[:, 0]) / taken[is_good, None]
            t[moved], u[moved] = step.t[:, -1], step.u[:, -1]
            power[moved] = np.where(abs(secant) < STAGES, secant, power[moved])
            weight = np.where(infinite[moved], (t / best.length)[moved, None], 1.0)
            error[moved] += weight * np.where(local == 0, 0.0, local / size)[is_good]
    y = equation.origin + u
    size = np.where(infinite, abs(y), best.size)
    error *= np.where(infinite, (best.length / t)[:, None], 1.0)
    return Starts(equation, finding, t, y, error * size, size, steps)
