"""Find and record the events along one run of one problem, for its `OutputCollector`.

Each step is handled in two stages, because its interpolant may cost calls of `fun`. `EventLog.advance` evaluates the
events at the end of the step, and says whether any may have a zero in it. Only then does `EventLog.record` locate
those zeros. An `EventWatch` does both for one event, and the log puts the zeros of all events in order.

A plain event is found by solve_ivp's rule: it changes sign over the step. `event_rules` has the further rules for
events with a reset, and for the end of a solution. `_batch.output` follows the same scheme on arrays.
"""

import copy
import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from .._asymptotics.law import SingularPoint
from .._common.arrays import EPS, TINY, Array
from .._common.each import fabs
from .._problem.problem import Problem
from .._problem.user_functions import OUT_OF_RANGE, stands_for_nan
from . import event_rules as rules
from .event_rules import NO_SAMPLE, LimitValue, Sample
from .events import BlowupEvent, Departure, Event, changes_sign, event_value, limit_and_direction, reset_of
from .interpolants import Interpolant, ReferenceInterpolant

# A stall is noticed within a few hundred steps, so this many reach back to before it.
REMEMBERED_STEPS = 1000
# Two roots that are this many of the root finder's tolerances apart cannot be put in order.
SAME_ROOT_TOLERANCES = 4.0


def value_at(fn: Callable[..., object], x: float, y: Array, args: tuple[object, ...]) -> float:
    """Return an event's value, or NaN for a state that is out of its range."""
    try:
        returned = fn(x, np.ascontiguousarray(y), *args)
    except OUT_OF_RANGE as error:
        if stands_for_nan(error, y):  # we visit states far larger than solve_ivp ever reaches
            return math.nan
        raise
    return event_value(returned)


class _InnerPoint(NamedTuple):
    """A point of the solution inside a step, with the parameter u of the step's interpolant."""

    u: float
    x: float
    y: Array


class _Bracket(NamedTuple):
    """Two values of u with a zero of an event between them."""

    first: float
    last: float
    first_value: float


class _Root(NamedTuple):
    """A zero of an event in a step."""

    u: float
    watch: "EventWatch"
    bracket: _Bracket


class EventWatch:
    """Follows one event along a run, and locates its zeros in the last step. `index` is its place in ``events``."""

    def __init__(self, index: int, fn: Callable[..., object], problem: Problem) -> None:
        self.index, self._fn, self._args, self._x0 = index, fn, problem.args, problem.span.start
        self.limit, self.direction = limit_and_direction(fn)
        self.has_reset = reset_of(fn) is not None
        self.may_recur = isinstance(fn, Event) and fn.may_recur
        self._may_graze = isinstance(fn, Event) and fn.may_graze
        # A run that starts on the event's zero has a departure until it is clear of that zero. Until then, the sign
        # of the event is only rounding, so the side to which the solution leaves stands in for its value.
        self._departure = fn.departure if isinstance(fn, Event) else None
        self.value = self.evaluate(self._x0, problem.y0) if self._departure is None else self._departure.side * TINY
        self._history = deque([NO_SAMPLE, Sample(self._x0, self.value)], maxlen=REMEMBERED_STEPS)
        # What is known of the last step.
        self._value_before = math.nan
        self._departure_before: Departure | None = None
        self._changed_sign = self._may_have_dipped = False

    def copy(self) -> "EventWatch":
        other = copy.copy(self)
        other._history = self._history.copy()
        return other

    def evaluate(self, x: float, y: Array) -> float:
        return value_at(self._fn, x, y, self._args)

    def advance(self, x: float, y: Array) -> bool:
        """Move to the end of a step, and return whether the values at its ends suggest a zero in it."""
        old, new, departure = self.value, self.evaluate(x, y), self._departure
        self._value_before, self._departure_before = old, departure
        self._changed_sign = bool(changes_sign(old, new, self.direction))
        self._may_have_dipped = False
        if departure is None:
            if self._may_graze:
                self._may_have_dipped = (old > 0 and new > 0) or (old < 0 and new < 0)
            elif self.has_reset:
                history = self._history
                self._may_have_dipped = bool(rules.may_have_dipped(history[-2], history[-1], Sample(x, new)))
        elif self._is_on_zero(departure, x, new):
            new, self._changed_sign = old, False
        else:
            self._departure = None
            self._changed_sign = self._changed_sign and old != 0
        self.value = new
        self._history.append(Sample(x, new))
        return self._changed_sign or self._may_have_dipped

    def roots(self, step: Interpolant, samples: list[_InnerPoint], start_counts: bool) -> list[_Root]:
        """Return the event's zeros in the last step. `start_counts` says whether one on its very start is new."""
        brackets = []
        if self.may_recur and samples:
            brackets = self._first_bracket(step, samples, start_counts)
        elif self._changed_sign and (self._value_before != 0 or start_counts):
            brackets = [_Bracket(step.first, step.last, self._value_before)]
        if self._may_have_dipped and not brackets:
            brackets = self._brackets_around_dip(step)
        return [_Root(self._locate(step, bracket), self, bracket) for bracket in brackets]

    def tends_to_zero(self, x: float, last_occurrence: float, accuracy: float) -> bool:
        """Return whether the event's trend reaches zero within `accuracy` of x, where the solution ends."""
        far_enough = (old for old in reversed(self._history) if fabs(x - old.x) > rules.TREND_BASE * accuracy)
        old = next(far_enough, NO_SAMPLE)
        return bool(rules.tends_to_zero(old, Sample(x, self.value), last_occurrence, accuracy, self.direction))

    def _is_on_zero(self, departure: Departure, x: float, value: float) -> bool:
        return abs(value) <= departure.noise or abs(x - self._x0) < departure.distance

    def _along(self, step: Interpolant, u: float) -> float:
        return self.evaluate(float(step.x_at(u)), step.state(u))

    def _first_bracket(self, step: Interpolant, samples: list[_InnerPoint], start_counts: bool) -> list[_Bracket]:
        """Return the bracket of the first change of sign between the samples, if there is one.

        Only an event with a reset is sampled, and its first zero ends the run.
        """
        first, old, departure = step.first, self._value_before, self._departure_before
        zero_counts = start_counts and departure is None
        end = _InnerPoint(step.last, float(self._history[-1].x), np.empty(0))
        for point in [*samples, end]:
            new = self.value if point is end else self.evaluate(point.x, point.y)
            if departure is not None and self._is_on_zero(departure, point.x, new):
                continue
            if (old != 0 or zero_counts) and changes_sign(old, new, self.direction):
                return [_Bracket(first, point.u, old)]
            first, old, departure, zero_counts = point.u, new, None, False
        return []

    def _brackets_around_dip(self, step: Interpolant) -> list[_Bracket]:
        """Return the brackets of a pair of zeros in the step, as far as they have the event's direction."""
        old, sign = self._value_before, math.copysign(1.0, self._value_before)
        dip = _find_dip(lambda u: sign * self._along(step, u), step.first, step.last, sign * old, sign * self.value)
        if dip is None:
            return []
        u, height = dip
        both = _Bracket(step.first, u, old), _Bracket(u, step.last, sign * height)
        return [bracket for bracket in both if bracket.first_value * self.direction <= 0]

    def _locate(self, step: Interpolant, bracket: _Bracket) -> float:
        """Return the u of the zero in a bracket."""
        along = partial(self._along, step)
        first, last, departure = bracket.first, bracket.last, self._departure_before
        if departure is not None and first == step.first:  # the zero on the start is not the one that is wanted
            inside = (step.first + share * (last - step.first) for share in rules.SHARES_OF_STEP)
            clear = next((u for u in inside if departure.side * along(u) > departure.noise), None)
            if clear is None:
                return first
            first = clear
        old, new = along(first), along(last)
        if not np.sign(old) * np.sign(new) <= 0:  # the interpolant rounds differently from the step
            return first if abs(old) < abs(new) else last
        return brentq(along, first, last, xtol=step.root_tolerance(), rtol=4 * EPS, disp=False)


class EventLog:
    """The occurrences of all events along one run.

    `found` lists the x and y of each event's occurrences. `at_x_star` holds the indices of the events that occur once
    more at x*, if the run ends there. A zero on the start counts only if the run `is_first` in its solution.
    """

    def __init__(self, functions: Sequence[Callable[..., object]], problem: Problem, is_first: bool) -> None:
        self.found: list[list[tuple[float, Array]]] = [[] for _ in functions]
        self.at_x_star = {i for i, fn in enumerate(functions) if isinstance(fn, BlowupEvent)}
        self._watches = [EventWatch(i, fn, problem) for i, fn in enumerate(functions) if i not in self.at_x_star]
        self.watching = bool(self._watches)
        self._problem, self._is_first = problem, is_first
        self._takes_samples = any(watch.may_recur for watch in self._watches)
        self._travelled = 0.0
        self._sample_distances: list[float] = []  # from the start of the last step
        self._limit_values: dict[int, LimitValue] = {}  # by index, along the tail

    def copy(self) -> "EventLog":
        other = copy.copy(self)
        other.found = [occurrences[:] for occurrences in self.found]
        other._watches = [watch.copy() for watch in self._watches]
        return other

    def advance(self, x: float, y: Array) -> bool:
        """Move to the end of a step, and return whether `record` must look inside it."""
        may_have_zero = False
        for watch in self._watches:
            may_have_zero |= watch.advance(x, y)
        if self._takes_samples:
            before, self._travelled = self._travelled, abs(x - self._problem.span.start)
            self._sample_distances = _sample_distances(before, self._travelled)
        return may_have_zero or bool(self._sample_distances)

    def record(self, step: Interpolant) -> float | None:
        """Record the occurrences in the last step, in order. Return the u of one that ends the run, if one does."""
        # solve_ivp counts a zero on a step's end twice. Our own steps must not: where x has stalled, the event
        # x - c would fire for ever.
        is_at_x0 = self._is_first and step.frame.start == (self._problem.span.start, 0.0)
        start_counts = is_at_x0 or isinstance(step, ReferenceInterpolant)
        samples = self._samples(step)
        roots = [root for watch in self._watches for root in watch.roots(step, samples, start_counts)]
        roots.sort(key=lambda root: abs(root.u - step.first))
        for count, root in enumerate(roots, 1):
            if self._add_occurrence(root.watch, float(step.x_at(root.u)), step.state(root.u)):
                if root.watch.has_reset:
                    self._record_simultaneous(step, root, roots[count:])
                return root.u
        return None

    def record_vanishing(self, x: float, y: Array, accuracy: float) -> bool:
        """Record the events whose trend reaches zero within `accuracy` of x, and return whether one is terminal."""
        stops = False
        for watch in self._watches:
            earlier = self.found[watch.index]
            if watch.tends_to_zero(x, earlier[-1][0] if earlier else math.inf, accuracy):
                stops |= self._add_occurrence(watch, x, y)
        return stops

    def begin_tail(self, singular: SingularPoint) -> None:
        """Put into `at_x_star` the events whose zero is ``y_star``. They are not watched along the tail."""
        direction, native = self._problem.span.direction, self._problem.native

        def limit_value(watch: EventWatch) -> LimitValue:
            return rules.value_at_limit(lambda x, y: watch.evaluate(float(x), native(y)), singular, direction)

        self._limit_values = {watch.index: limit_value(watch) for watch in self._watches}
        self._move_to_x_star(LimitValue.is_zero)

    def end_tail(self) -> None:
        """Put into `at_x_star` the events that change sign between the last point of the tail and ``y_star``."""
        self._move_to_x_star(LimitValue.is_past_zero)

    def _move_to_x_star(self, occurs: Callable[[LimitValue, float, float], object]) -> None:
        self.at_x_star = self.at_x_star | {
            watch.index
            for watch in self._watches
            if occurs(self._limit_values[watch.index], watch.value, watch.direction)
        }
        self._watches = [watch for watch in self._watches if watch.index not in self.at_x_star]

    def _samples(self, step: Interpolant) -> list[_InnerPoint]:
        if not self._sample_distances:
            return []
        u = np.asarray(step.locate(np.array(self._sample_distances)))
        return list(map(_InnerPoint, u, np.asarray(step.x_at(u)), step.state(u).T))

    def _add_occurrence(self, watch: EventWatch, x: float, y: Array) -> bool:
        """Record an occurrence, and return whether it ends the run."""
        self.found[watch.index].append((x, y))
        return len(self.found[watch.index]) >= watch.limit

    def _record_simultaneous(self, step: Interpolant, reset: _Root, later: list[_Root]) -> None:
        """Record the later roots that coincide with a reset's. The next run begins on or past them, and misses them."""
        x, y = float(step.x_at(reset.u)), step.state(reset.u)
        resolution = SAME_ROOT_TOLERANCES * (step.root_tolerance() + 4 * EPS * abs(reset.u))
        for u, watch, bracket in later:
            if watch is reset.watch:
                continue
            is_inside = (reset.u - bracket.first) * (bracket.last - reset.u) >= 0
            has_crossed = is_inside and changes_sign(bracket.first_value, watch.evaluate(x, y), 0.0)
            if has_crossed or abs(u - reset.u) <= resolution:
                self._add_occurrence(watch, x, y)


def _sample_distances(near: float, far: float) -> list[float]:
    """Return where to sample a step that goes from `near` to `far` past the run's start, measured from `near`."""
    count = int(rules.sample_count(near, far))
    return [float(rules.sample_distance(near, far, number / count)) for number in range(count - 1, 0, -1)]


def _find_dip(
    height: Callable[[float], float], first: float, last: float, at_first: float, at_last: float
) -> tuple[float, float] | None:
    """Return a u at which a function that is positive at `first` and `last` is negative, with its value there."""
    u = np.linspace(first, last, rules.PARTS_OF_STEP + 1).tolist()
    heights = np.array([at_first, *map(height, u[1:-1]), at_last])
    if not rules.may_reach_zero_between(heights):
        return None
    least = int(heights.argmin())
    if heights[least] < 0:
        return u[least], heights[least]
    low, high = u[max(least - 1, 0)], u[min(least + 1, rules.PARTS_OF_STEP)]
    turn = minimize_scalar(
        lambda share: height(low + share * (high - low)), bounds=(0, 1), method="bounded", options={"xatol": EPS**0.5}
    )
    return (float(low + turn.x * (high - low)), float(turn.fun)) if turn.fun < 0 else None
