"""The events met along one run, found by solve_ivp's rules."""

import copy
import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from .._common.arrays import EPS, TINY, Array, leading
from .._common.each import Each, Mask, fabs
from .._problem.problem import Problem
from .._problem.user_functions import OUT_OF_RANGE, stands_for_nan
from .events import BlowupEvent, Departure, Event, changes_sign, event_value, limit_and_direction, reset_of
from .interpolants import Interpolant, OrdinaryInterpolant

# A finite limit is known to about this share of itself.
LIMIT_ROUNDING = 1e-13
# A stall is noticed within a few hundred steps, so this many reach back to before it.
REMEMBERED_STEPS = 1000
# An event's trend into the end of a solution is taken from this many times the accuracy of that end.
TREND_BASE = 10.0
# Two roots that are this many of the root finder's tolerances apart cannot be put in order.
SAME_ROOT = 4.0
# A return to the zero that a step began on is bracketed by trying these shares of the step.
SHARES_OF_STEP = (0.25 ** np.arange(0.5, 26)).tolist()
# Events that may recur are sampled at distances from the start that grow by this factor, which separates the first
# three of any evenly spaced zeros. In the first step the samples begin at this share of it.
SAMPLE_RATIO, FIRST_SAMPLE = 1.4, 1e-2
# A missed reset changes all that follows, so a step is searched for a pair of zeros if the event would reach zero in
# it at this many times its recent rate. One that is convex there needs no more than that rate.
GRAZING_RATE = 3.0
# An accurate step is too short for an event to turn twice between this many samples of it.
SAMPLES_PER_STEP = 4


def value_at(fn: Callable[..., object], x: float, y: Array, args: tuple[object, ...]) -> float:
    """An event's value; NaN for a state that is out of its range."""
    try:
        returned = fn(x, np.ascontiguousarray(y), *args)
    except OUT_OF_RANGE as error:
        if stands_for_nan(error, y):  # we visit states far larger than solve_ivp ever reaches
            return math.nan
        raise
    return event_value(returned)


def vanishes_at_limit(value: Callable[[Array], Each], y_star: Array, last: Each, direction: float) -> Mask:
    """Whether an event whose `last` value was not zero reaches zero at x*, as a touchdown at y = 0 does."""
    nudged = y_star * (1 + LIMIT_ROUNDING * leading(np.cos(np.arange(len(y_star))), y_star[0]))
    there = value(y_star)
    rounding = fabs(value(nudged) - there)
    return (
        ((there == 0) | ((fabs(there) <= rounding) & (rounding < math.inf)))
        & (fabs(last) > 0)
        & (direction * last <= 0)
    )


def tends_to_zero(old: Each, new: Each, distance: Each, since_hit: Each, accuracy: Each, direction: float) -> Mask:
    """Whether an event that went from `old` to `new` over a distance would reach zero, afresh, within `accuracy`."""
    is_near = fabs(new) * distance < accuracy * (fabs(old) - fabs(new))
    return is_near & (old * direction <= 0) & (since_hit > TREND_BASE * accuracy)


class _Bracket(NamedTuple):
    """Two values of u with a root between them."""

    first: float
    last: float
    old: float  # the event's value at the first


def _sample_distances(near: float, far: float) -> list[float]:
    """For a step between these distances from the start of the run."""
    lowest = max(near, FIRST_SAMPLE * far)
    count = math.ceil(math.log(far / lowest, SAMPLE_RATIO)) if far > lowest else 0
    return [far * (lowest / far) ** (k / count) - near for k in range(count - 1, 0, -1)]


def _dip(
    along: Callable[[float], float], first: float, last: float, old: float, new: float
) -> tuple[float, float] | None:
    """A u at which an event has another sign than at both ends of its step, and the value there."""
    sign, u = math.copysign(1.0, old), np.linspace(first, last, SAMPLES_PER_STEP + 1).tolist()
    heights = sign * np.array([old, *map(along, u[1:-1]), new])
    # Between samples, a smooth function dips below the least of them by less than their second differences.
    if not heights.min() < abs(np.diff(heights, 2)).max() < math.inf:
        return None
    least = int(heights.argmin())
    if heights[least] < 0:
        return u[least], sign * heights[least]
    low, high = u[max(least - 1, 0)], u[min(least + 1, SAMPLES_PER_STEP)]
    turn = minimize_scalar(
        lambda share: sign * along(low + share * (high - low)),
        bounds=(0, 1),
        method="bounded",
        options={"xatol": EPS**0.5},
    )
    return (float(low + turn.x * (high - low)), float(sign * turn.fun)) if turn.fun < 0 else None


class EventLog:
    """`found` holds the x and y of each event's occurrences. A zero at the start counts if this `is_first` piece."""

    def __init__(self, functions: Sequence[Callable[..., object]], problem: Problem, is_first: bool) -> None:
        self._functions, self._args = functions, problem.args
        self._rules = [limit_and_direction(fn) for fn in functions]
        self._x0 = problem.span.start
        self._values = [self._value(fn, self._x0, problem.y0) for fn in functions]
        # The events that were still on their zero when the last step began, and those that are so now.
        self._were_on_zero: dict[int, Departure] = {}
        self._on_zero = {i: fn.departure for i, fn in enumerate(functions) if isinstance(fn, Event) and fn.departure}
        for i, departure in self._on_zero.items():
            self._values[i] = departure.side * TINY
        self._recurring = [i for i, fn in enumerate(functions) if isinstance(fn, Event) and fn.may_recur]
        # The events that may have a pair of zeros in a step, each with whether to search all steps for that.
        self._grazing = {
            i: fn.may_graze for i, fn in enumerate(functions) if isinstance(fn, Event) and (fn.may_graze or fn.reset)
        }
        self._near: list[int] = []  # those of them that the last step is searched for
        self._samples: list[float] = []  # inside the last step, as distances from its start
        self._origin = (self._x0, 0.0) if is_first else None
        self._history = deque([(self._x0, self._values)], maxlen=REMEMBERED_STEPS)
        self.found: list[list[tuple[float, Array]]] = [[] for _ in functions]
        self.at_x_star = {i for i, fn in enumerate(functions) if isinstance(fn, BlowupEvent)}
        self._watched = [i for i in range(len(functions)) if i not in self.at_x_star]
        self.watching = bool(self._watched)

    def copy(self) -> "EventLog":
        other = copy.copy(self)
        other.found, other._history = [hits[:] for hits in self.found], self._history.copy()
        return other

    def crossed(self, x: float, y: Array) -> list[tuple[int, float]]:
        """Move to the end of a step. Gives each event that may have changed sign, with its value before."""
        before, self._values = self._values, [self._value(fn, x, y) for fn in self._functions]
        x_before = self._history[-1][0]
        self._history.append((x, self._values))
        crossed = [
            i
            for i in self._watched
            if i not in self.at_x_star and changes_sign(before[i], self._values[i], self._rules[i][1])
        ]
        if were := self._on_zero:
            self._on_zero = {i: were[i] for i in were if self._is_on_zero(were[i], x, self._values[i])}
            for i in self._on_zero:
                self._values[i] = before[i]
            crossed = [i for i in crossed if i not in were or (before[i] and i not in self._on_zero)]
        self._were_on_zero = were
        if self._recurring:
            self._samples = _sample_distances(abs(x_before - self._x0), abs(x - self._x0))
            crossed = sorted({*crossed, *self._recurring}) if self._samples else crossed
        if self._grazing:
            self._near = [i for i in self._grazing if i not in were and self._may_have_dipped(i)]
            crossed = sorted({*crossed, *self._near})
        return [(i, before[i]) for i in crossed]

    def _may_have_dipped(self, i: int) -> bool:
        """Whether an event has one sign at both ends of the last step, but perhaps another between them."""
        (x_old, old), (x_new, new) = self._history[-2], self._history[-1]
        if not (old[i] > 0 < new[i] or old[i] < 0 > new[i]):
            return False
        if self._grazing[i] or len(self._history) == 2:
            return True
        x_older, older = self._history[-3]
        growth = abs((x_new - x_old) / (x_old - x_older)) if x_old != x_older else 1.0
        return abs(old[i]) < GRAZING_RATE * max(growth * abs(old[i] - older[i]), abs(new[i] - old[i]))

    def _is_on_zero(self, departure: Departure, x: float, value: float) -> bool:
        return abs(value) <= departure.noise or abs(x - self._x0) < departure.distance

    def record(self, crossed: list[tuple[int, float]], interpolant: Interpolant) -> float | None:
        """Locate the crossings in a step. Gives the u of a terminal one, if there is one."""
        # solve_ivp counts a zero on a step's end twice. Where x has stalled, x - c would fire for ever.
        repeats = isinstance(interpolant, OrdinaryInterpolant) or interpolant.frame.start == self._origin
        points = []
        if self._samples:
            inside = interpolant.locate(np.array(self._samples))
            points = list(
                zip(np.asarray(inside), np.asarray(interpolant.x_at(inside)), interpolant.state(inside).T, strict=True)
            )
        roots = []
        for i, old in crossed:
            bracket = (
                _Bracket(interpolant.first, interpolant.last, old) if (old or repeats) and i not in self._near else None
            )
            if points and i in self._recurring:
                bracket = self._first_bracket(i, old, interpolant, points, zero_counts=bracket is not None)
            brackets = [bracket] if bracket else self._around_dip(i, old, interpolant) if i in self._near else []
            roots += [(self._root(i, interpolant, one), i, one) for one in brackets]
        roots.sort(key=lambda root: abs(root[0] - interpolant.first))
        for count, (u, i, _) in enumerate(roots, 1):
            if self._occurs(i, float(interpolant.x_at(u)), interpolant.state(u)):
                if reset_of(self._functions[i]) is not None:
                    self._record_simultaneous(u, [root for root in roots[count:] if root[1] != i], interpolant)
                return u
        return None

    def _around_dip(self, i: int, old: float, interpolant: Interpolant) -> list[_Bracket]:
        """Those of a pair of zeros in the step, as far as they have the event's direction."""
        first, last, new = interpolant.first, interpolant.last, self._values[i]
        if (dip := _dip(partial(self._along, i, interpolant), first, last, old, new)) is None:
            return []
        u, value = dip
        both = _Bracket(first, u, old), _Bracket(u, last, value)
        return [bracket for bracket in both if changes_sign(bracket.old, -bracket.old, self._rules[i][1])]

    def _first_bracket(
        self, i: int, old: float, interpolant: Interpolant, points: list[tuple[float, float, Array]], zero_counts: bool
    ) -> _Bracket | None:
        """That of the first crossing that these points show, each given by its u, x and y."""
        first, departure = interpolant.first, self._were_on_zero.get(i)
        zero_counts = zero_counts and departure is None
        for u, x, y in [*points, (interpolant.last, self._history[-1][0], None)]:
            new = self._values[i] if y is None else self._value(self._functions[i], x, y)
            if departure is not None and self._is_on_zero(departure, x, new):
                continue
            if (old or zero_counts) and changes_sign(old, new, self._rules[i][1]):
                return _Bracket(first, u, old)
            first, old, departure, zero_counts = u, new, None, False
        return None

    def _record_simultaneous(
        self, u: float, later: list[tuple[float, int, _Bracket]], interpolant: Interpolant
    ) -> None:
        """The run that goes on from u would begin on or past these zeros, and never see them."""
        x, y = interpolant.x_at(u), interpolant.state(u)
        apart = SAME_ROOT * (interpolant.root_tolerance() + 4 * EPS * abs(u))
        for root, i, (first, last, old) in later:
            is_inside = (u - first) * (last - u) >= 0
            if abs(root - u) <= apart or (
                is_inside and changes_sign(old, self._value(self._functions[i], float(x), y), 0.0)
            ):
                self._occurs(i, float(x), y)

    def record_vanishing(self, x: float, y: Array, accuracy: float) -> bool:
        """Record the events whose trend reaches zero within `accuracy` of x, and say if one is terminal."""
        earlier = next((entry for entry in reversed(self._history) if abs(x - entry[0]) > TREND_BASE * accuracy), None)
        if earlier is None:
            return False
        stops = False
        for i in self._watched:
            since_hit = abs(self.found[i][-1][0] - x) if self.found[i] else math.inf
            if tends_to_zero(
                earlier[1][i], self._values[i], abs(x - earlier[0]), since_hit, accuracy, self._rules[i][1]
            ):
                stops = self._occurs(i, x, y) or stops
        return stops

    def note_limit(self, x_star: float, y_star: Array) -> None:
        """Add to `at_x_star` the events that reach zero only there."""
        self.at_x_star = self.at_x_star | {
            i
            for i in self._watched
            if vanishes_at_limit(
                partial(self._value, self._functions[i], x_star), y_star, self._values[i], self._rules[i][1]
            )
        }

    def _occurs(self, i: int, x: float, y: Array) -> bool:
        self.found[i].append((x, y))
        return len(self.found[i]) >= self._rules[i][0]

    def _value(self, fn: Callable[..., object], x: float, y: Array) -> float:
        return value_at(fn, x, y, self._args)

    def _along(self, i: int, interpolant: Interpolant, u: float) -> float:
        return self._value(self._functions[i], float(interpolant.x_at(u)), interpolant.state(u))

    def _root(self, i: int, interpolant: Interpolant, bracket: _Bracket) -> float:
        along = partial(self._along, i, interpolant)
        first, last, _ = bracket
        if first == interpolant.first and (departure := self._were_on_zero.get(i)):
            inside = (interpolant.first + share * (last - interpolant.first) for share in SHARES_OF_STEP)
            clear = next((u for u in inside if departure.side * along(u) > departure.noise), None)
            if clear is None:
                return first
            first = clear
        old, new = along(first), along(last)
        if not np.sign(old) * np.sign(new) <= 0:  # the interpolant rounds differently from the step
            return first if abs(old) < abs(new) else last
        return brentq(along, first, last, xtol=interpolant.root_tolerance(), rtol=4 * EPS, disp=False)
