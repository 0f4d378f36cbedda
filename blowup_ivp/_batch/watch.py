"""Follow one event for all members of a family, and locate its zeros in their steps.

This is the form on arrays of `_output.event_log.EventWatch`. It looks at the same points by the same rules, so that a
member has the events of its single solve. `output.BatchOutput` gives it each step.

There is one kind of index: `members` lists places in the family, and the arrays that go with it have an entry for each.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from .._asymptotics.change_of_variable import StepCurve
from .._asymptotics.law import SingularPoint
from .._common.arrays import EPS, TINY, Array
from .._common.each import Each, where_each
from .._common.members import scatter, select
from .._continuation.departure import EVENT_NOISE_FACTOR, EVENT_NUDGE_ULPS, TANGENT_DISTANCE_GROWTH, later_x
from .._output import event_rules as rules
from .._output.event_rules import Sample
from .._output.events import changes_sign, limit_and_direction, reset_of
from .._problem.span import Position
from .events import FamilyEvent
from .family import Family

Curve: TypeAlias = StepCurve | SingularPoint
Hits: TypeAlias = tuple[Array, Array, Array]
"""Occurrences of one event: the members, x, and y as columns."""

# Each round of the search for a dip halves its interval at least. After this many, the event's values in that
# interval differ only by rounding.
DIP_ROUNDS = 26


# Bisection alone would need 52 rounds, and Chandrupatla's method is never much slower.
MAX_ROOT_ROUNDS = 80


class Stretch(NamedTuple):
    """One step of each of some members, or one part of their tails: their `curve` from u = `first` to `last`."""

    members: Array
    curve: Curve
    origin: Position  # where u is 0
    first: Array
    last: Array
    direction: float

    def position(self, u: Each) -> Position:
        return self.origin.moved(self.curve.distance(u), self.direction)


class StepEnds(NamedTuple):
    """What the two ends of each member's step say about an event."""

    old: Sample
    new: Sample
    start_counts: Array  # whether a zero on the very start of the step is an occurrence
    noise: Array  # if the step began on the zero that the run started on, as in a `Departure`; else NaN
    changed_sign: Array
    may_have_dipped: Array
    is_sampled: Array  # whether the event may have several zeros in the step

    @property
    def may_have_zero(self) -> Array:
        may_have_zero: Array = self.changed_sign | self.may_have_dipped | self.is_sampled
        return may_have_zero


class _Bracket(NamedTuple):
    """For each member, two values of u with a zero of the event between them. `last` is NaN where there is none."""

    first: Array
    last: Array
    first_value: Array
    last_value: Array


class FamilyWatch:
    """One event's occurrences so far, and its state in the present run, for each member of a family.

    Every array among its attributes has the members along its last axis.
    """

    def __init__(self, index: int, event: FamilyEvent, family: Family) -> None:
        self.index, self.event, self._family, count = index, event, family, len(family)
        self.limit, self.direction = limit_and_direction(event.given)
        self.has_reset = reset_of(event.given) is not None
        self.hits: list[Hits] = []
        self.counts, self.last_hit = np.zeros(count, np.intp), np.full(count, math.inf)
        # Whether the event depends on x, or a reset has left it on its zero. Its zeros may then come quickly.
        self._recurs = np.zeros(count, bool)

        # The rest describes the present run.
        self.value = np.ones(count)
        self.at_x_star = np.ones(count, bool)  # whether it occurs at x*, if the run ends there
        self._origin, self._may_recur = np.empty(count), np.zeros(count, bool)
        self._noise, self._clearance = np.full(count, np.nan), np.full(count, np.nan)  # see `Departure`
        # Three earlier points, each as a row of x and a row of values. One is where the last step began. The other two
        # are so far apart that the first is always far enough back to show the event's trend.
        self._older, self._trend_start, self._next_trend_start = np.empty((3, 2, count))

    def evaluate(self, members: Array, x: Each, y: Array) -> Array:
        """Return the event's values for the user's states `y`; NaN where it raises."""
        params = tuple(p[members] for p in self._family.params)
        return self.event.values(np.asarray(x), y, params, self._family.args)

    def record(self, members: Array, x: Each, y: Array) -> None:
        """Record an occurrence for each of these members. `y` holds real states."""
        self.hits.append((members, np.asarray(x), self._family.native(y)))
        self.counts[members] += 1
        self.last_hit[members] = x

    def stops_at_next(self, members: Array) -> Array:
        """Return whether each member's next occurrence ends its run."""
        stops: Array = (self.counts[members] + 1 >= self.limit) | self.has_reset
        return stops

    # The start of a run

    def begin(self, members: Array, x: Array, y: Array, is_first: bool) -> None:
        """Start a run for these members. It `is_first` unless it follows a reset."""
        value = self.evaluate(members, x, y)
        self.value[members], self._origin[members], self.at_x_star[members] = value, x, False
        self._noise[members] = self._older[:, members] = np.nan
        self._trend_start[:, members] = self._next_trend_start[:, members] = x, value
        if self.has_reset and is_first:
            self._recurs[members] = self.evaluate(members, np.full(len(x), later_x(self._family.span)), y) != value
        self._may_recur[members] = self.has_reset & (is_first | self._recurs[members])

    def depart(self, members: Array, y: Array, slope: Array, residual: Array) -> Array:
        """Find which members begin their run on the event's zero, and to which side they leave it.

        `slope` is along the direction of travel. `residual` is the event's value before a reset at its zero, or NaN.
        Return the members whose tangent does not show the side, which need the single solver. See
        `_continuation.departure` for the method.
        """
        may_be_on_zero = (self.value[members] == 0) | ~np.isnan(residual)
        members, y, slope, residual = select((members, y, slope, residual), np.flatnonzero(may_be_on_zero))
        if not len(members):
            return members
        span, x, here = self._family.span, self._origin[members], self.value[members]
        reach = np.minimum(abs(span.end - x), np.maximum(abs(x - span.start), 1.0))
        distance = np.minimum(EVENT_NUDGE_ULPS * EPS * np.where(x == 0, reach, abs(x)), reach)
        nudged = y * (1 + EVENT_NUDGE_ULPS * EPS * np.cos(np.arange(len(y)) ** 2.0)[:, None])
        changes = self.evaluate(members, x + span.direction * distance, y), self.evaluate(members, x, nudged)
        noise = EVENT_NOISE_FACTOR * np.fmax.reduce(
            np.abs([residual, *(changed - here for changed in changes)]), initial=0.0
        )

        is_on_zero, side = (abs(here) <= noise) & (noise < math.inf), np.zeros(len(members))
        while (is_open := is_on_zero & (side == 0) & (distance > 0) & (distance < reach)).any():
            distance = np.where(is_open, np.minimum(TANGENT_DISTANCE_GROWTH * distance, reach), distance)
            there = self.evaluate(members, x + span.direction * distance, y + distance * slope)
            side = np.where(is_open & (abs(there) > noise), np.sign(there), side)

        self.value[members] = np.where(is_on_zero, side * TINY, here)
        self._noise[members], self._clearance[members] = np.where(side != 0, noise, np.nan), distance
        self._recurs[members] |= is_on_zero
        self._may_recur[members] |= is_on_zero & self.has_reset
        # The side does not matter where only rounding is left of the span.
        has_room = abs(span.end - x) > EPS**0.5 * abs(x - span.start)
        unknown: Array = members[is_on_zero & (side == 0) & has_room]
        return unknown

    def leaves_zero_in_its_direction(self, members: Array) -> Array:
        """Return whether each member starts on the zero, and leaves it as an occurrence would."""
        leaves: Array = (self._noise[members] >= 0) & (np.sign(self.value[members]) * self.direction > 0)
        return leaves

    # Each step

    def advance(self, members: Array, x_before: Array, x: Array, y: Array, is_at_x0: Array) -> StepEnds:
        """Move to the end of a step, at the user's states `y`."""
        old, new = Sample(x_before, self.value[members]), Sample(x, self.evaluate(members, x, y))
        noise, is_watched = self._noise[members], ~self.at_x_star[members]
        was_on_zero = noise >= 0
        # A zero on the end of a step has been counted with that step.
        start_counts = is_at_x0 & ~was_on_zero
        changed_sign = is_watched & changes_sign(old.value, new.value, self.direction)
        changed_sign &= (old.value != 0) | start_counts
        if was_on_zero.any():  # until it is clear of that zero, the side that it leaves to stands in for its value
            stays = self._is_on_zero(members, noise, new)
            new = Sample(x, np.where(stays, old.value, new.value))
            changed_sign &= ~stays
            self._noise[members] = np.where(stays, noise, np.nan)
        self.value[members] = new.value

        may_have_dipped = is_sampled = np.zeros(len(members), bool)
        if self.has_reset:
            older, origin = Sample(*self._older[:, members]), self._origin[members]
            may_have_dipped = is_watched & ~was_on_zero & rules.may_have_dipped(older, old, new)
            count = rules.sample_count(abs(x_before - origin), abs(x - origin))
            is_sampled = is_watched & self._may_recur[members] & (count > 1)
            self._older[:, members] = old
        return StepEnds(old, new, start_counts, noise, changed_sign, may_have_dipped, is_sampled)

    def first_zero(self, stretch: Stretch, ends: StepEnds) -> Array:
        """Return the u of each member's first zero in its step, or inf.

        Only an event with a reset is searched for several zeros, and its first one ends the run.
        """
        last = np.where(ends.changed_sign, stretch.last, np.nan)
        bracket = _Bracket(stretch.first, last, np.asarray(ends.old.value), np.asarray(ends.new.value))

        def revised(wanted: Array, search: Callable[[Stretch, StepEnds, _Bracket], _Bracket]) -> _Bracket:
            if not len(places := np.flatnonzero(wanted)):
                return bracket
            found: _Bracket = scatter(bracket, places, search(*select((stretch, ends, bracket), places)), len(wanted))
            return found

        bracket = revised(ends.is_sampled, self._between_samples)
        bracket = revised(ends.may_have_dipped & np.isnan(bracket.last), self._around_dip)
        has_zero = ~np.isnan(bracket.last)
        bracket = revised(has_zero & (ends.noise >= 0) & (bracket.first == stretch.first), self._clear_of_start)

        roots = np.full(len(last), math.inf)
        stretch, bracket = select((stretch, bracket), np.flatnonzero(has_zero))
        roots[has_zero] = find_roots(lambda u, active: self._along(select(stretch, active), u).value, *bracket)
        return roots

    def _along(self, stretch: Stretch, u: Each) -> Sample:
        x = stretch.position(u).x
        return Sample(x, self.evaluate(stretch.members, x, self._family.native(stretch.curve.state(u))))

    def _is_on_zero(self, members: Array, noise: Array, sample: Sample) -> Array:
        """Return whether the members whose `noise` is not NaN have yet to get clear of the zero that they began on."""
        is_early = abs(sample.x - self._origin[members]) < self._clearance[members]
        is_on_zero: Array = (noise >= 0) & (is_early | (np.abs(sample.value) <= noise))
        return is_on_zero

    def _between_samples(self, stretch: Stretch, ends: StepEnds, whole: _Bracket) -> _Bracket:
        """Return the bracket of the first change of sign between the samples of each step."""
        origin, curve = self._origin[stretch.members], stretch.curve
        near, far = abs(ends.old.x - origin), abs(ends.new.x - origin)
        count = rules.sample_count(near, far)
        bracket = whole._replace(last=np.full(len(origin), np.nan))
        noise, zero_counts = ends.noise, ends.start_counts
        # The samples are numbered back from the end of the step, which is number 0.
        for number in reversed(range(int(np.max(count)))):
            u, sample = stretch.last, ends.new
            if number:
                distance = rules.sample_distance(near, far, np.minimum(number / count, 1.0))
                u = np.asarray(curve.locate(curve.distance(stretch.first) + distance))
                sample = self._along(stretch, u)
            is_due = (number < count) & np.isnan(bracket.last) & ~self._is_on_zero(stretch.members, noise, sample)
            old, new = bracket.first_value, np.asarray(sample.value)
            crosses = is_due & ((old != 0) | zero_counts) & changes_sign(old, new, self.direction)
            bracket = where_each(crosses, bracket._replace(last=u, last_value=new), bracket)
            bracket = where_each(is_due & ~crosses, bracket._replace(first=u, first_value=new), bracket)
            noise, zero_counts = np.where(is_due, np.nan, noise), zero_counts & ~is_due
        return bracket

    def _around_dip(self, stretch: Stretch, ends: StepEnds, _: _Bracket) -> _Bracket:
        """Return the bracket of the first of a pair of zeros in each step that has the event's direction.

        The step is sampled evenly. While a zero may hide between the samples, the parts beside the least one are
        sampled in the same way.
        """
        old, new = np.asarray(ends.old.value), np.asarray(ends.new.value)
        sign, columns = np.sign(old), np.arange(len(old))
        low, high, at_low, at_high = stretch.first, stretch.last, sign * old, sign * new
        dip, at_dip, is_open = np.full(len(old), np.nan), np.zeros(len(old)), np.ones(len(old), bool)
        shares = np.linspace(0, 1, rules.PARTS_OF_STEP + 1)[:, None]
        for _round in range(DIP_ROUNDS):
            u = low + shares * (high - low)
            heights = np.array([at_low, *(sign * self._along(stretch, inner).value for inner in u[1:-1]), at_high])
            least = heights.argmin(axis=0)
            is_open &= rules.may_reach_zero_between(heights)
            is_found = is_open & (heights[least, columns] < 0)
            dip = np.where(is_found, u[least, columns], dip)
            at_dip = np.where(is_found, sign * heights[least, columns], at_dip)
            is_open &= ~is_found
            if not is_open.any():
                break
            left, right = np.maximum(least - 1, 0), np.minimum(least + 1, rules.PARTS_OF_STEP)
            low, at_low = u[left, columns], heights[left, columns]
            high, at_high = u[right, columns], heights[right, columns]
        into_dip = _Bracket(stretch.first, dip, old, at_dip)
        out_of_dip = _Bracket(dip, np.where(np.isnan(dip), np.nan, stretch.last), at_dip, new)
        return where_each(old * self.direction <= 0, into_dip, out_of_dip)

    def _clear_of_start(self, stretch: Stretch, ends: StepEnds, bracket: _Bracket) -> _Bracket:
        """Move the start of each bracket off the zero that the run began on, to find the return to that zero.

        Where the event never gets clear of it, the bracket's start counts as the root.
        """
        side = np.sign(bracket.first_value)
        bracket = bracket._replace(first_value=np.zeros(len(side)))
        for share in rules.SHARES_OF_STEP:
            u = stretch.first + share * (bracket.last - stretch.first)
            value = np.asarray(self._along(stretch, u).value)
            is_clear = (bracket.first_value == 0) & (side * value > ends.noise)
            bracket = where_each(is_clear, bracket._replace(first=u, first_value=value), bracket)
            if bracket.first_value.all():
                break
        return bracket

    # The end of a solution

    def keep_trend(self, members: Array, x: Array, share: float) -> None:
        """Keep a point that lies at least this `share` of the run's length behind x, for `tends_to_zero`."""
        is_far = abs(x - self._next_trend_start[0, members]) > share * abs(x - self._origin[members])
        moved = members[is_far]
        self._trend_start[:, moved] = self._next_trend_start[:, moved]
        self._next_trend_start[:, moved] = x[is_far], self.value[moved]

    def tends_to_zero(self, members: Array, x: Array, accuracy: Each) -> Array:
        """Return whether the event's trend reaches zero within `accuracy` of x, where each solution ends."""
        old, new = Sample(*self._trend_start[:, members]), Sample(x, self.value[members])
        return np.asarray(rules.tends_to_zero(old, new, self.last_hit[members], accuracy, self.direction))

    def value_at_limit(self, members: Array, singular: SingularPoint) -> rules.LimitValue:
        direction, native = self._family.span.direction, self._family.native
        return rules.value_at_limit(lambda x, y: self.evaluate(members, x, native(y)), singular, direction)

    # Making a run again

    def saved(self) -> tuple[int, dict[str, Array]]:
        """Return what `rewind` needs."""
        arrays = {name: value.copy() for name, value in vars(self).items() if isinstance(value, np.ndarray)}
        return len(self.hits), arrays

    def rewind(self, members: Array, saved: tuple[int, dict[str, Array]]) -> None:
        """Forget what has happened to these members since the state was saved."""
        count, arrays = saved
        for name, values in arrays.items():
            getattr(self, name)[..., members] = values[..., members]
        self.hits[count:] = [select(hits, np.flatnonzero(~np.isin(hits[0], members))) for hits in self.hits[count:]]


def find_roots(function: Callable[[Array, Array], Each], a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
    """Return a zero between each a and b, where the function has the values `at_a` and `at_b`.

    ``function(u, active)`` gives the values at u for the brackets whose indices are `active`. The method is
    Chandrupatla's, which SciPy has only from version 1.15 on.
    """
    roots = np.where(abs(at_a) <= abs(at_b), a, b)
    active = np.arange(len(a))
    tolerance = 4 * EPS * np.maximum(abs(a), abs(b))
    share = np.full(len(a), 0.5)  # of the way from a to b, where the next point lies
    is_open = (at_a != 0) & (at_b != 0)
    for _ in range(MAX_ROOT_ROUNDS):
        active, tolerance, share = active[is_open], tolerance[is_open], share[is_open]
        a, b, at_a, at_b = a[is_open], b[is_open], at_a[is_open], at_b[is_open]
        if not len(active):
            break
        u = a + share * (b - a)
        value = np.asarray(function(u, active))

        # The new point becomes a, the other end of the bracket is b, and the end that drops out is c.
        keeps_b = np.sign(value) == np.sign(at_a)
        c, at_c = np.where(keeps_b, a, b), np.where(keeps_b, at_a, at_b)
        b, at_b = np.where(keeps_b, b, a), np.where(keeps_b, at_b, at_a)
        a, at_a = u, value
        roots[active] = np.where(abs(at_a) <= abs(at_b), a, b)
        least_share = tolerance / abs(b - a)
        is_open = (value != 0) & (least_share < 0.5)

        # Interpolate the inverse function by a quadratic where that is monotone, and bisect elsewhere.
        xi = (a - b) / (c - b)
        phi = (at_a - at_b) / (at_c - at_b)
        is_monotone = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
        term_b = at_a / (at_b - at_a) * at_c / (at_b - at_c)
        term_c = (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
        share = np.clip(np.where(is_monotone, term_b + term_c, 0.5), least_share, 1 - least_share)
    return roots
