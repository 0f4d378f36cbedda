"""Serve `t_eval` and events to the members of a batch as they advance, and hold the results in a `Store`.

`BatchOutput` is the form on arrays of `OutputCollector` and `EventLog`. It handles each step in two stages, because the
interpolant costs calls of `fun`. `_advance` evaluates the events at the end of the step. `_look_inside` then runs for
just those members whose step may hold a zero or a point of `t_eval`.

The store lasts through all runs of one solution, and `answers.Answers` takes from it the members that are settled.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._asymptotics.law import SingularPoint
from .._common.arrays import EPS, Array
from .._common.each import Each, Mask, where_each
from .._common.members import PerMember, select, when
from .._output.collector import StepSource, boundary_accuracy
from .._output.event_rules import TREND_BASE
from .._output.tail import TAIL_SPACING, tail_log_distance
from .._problem.span import Position
from .events import FamilyEvent
from .family import Family
from .watch import Curve, FamilyWatch, Hits, StepEnds, Stretch

# A root this share of a step after a reset may be the same one, which the next run would not see.
SAME_ROOT_SHARE = EPS**0.5


class Store:
    """The output of each member, through all of its resets.

    `events` has a watch for each of the user's events. Those that are functions of the state are `watched`, and the
    others only mark x*. A member `needs_fallback` once it has met something that only the single solver deals with.
    """

    def __init__(self, family: Family, t_eval: Array | None, events: Sequence[FamilyEvent], rtol: float) -> None:
        self.family = family
        self.events = [FamilyWatch(index, event, family) for index, event in enumerate(events)]
        self.watched = [watch for watch in self.events if watch.event.is_watched]
        self.resetting = [watch for watch in self.watched if watch.has_reset]
        self.trend_share = TREND_BASE * boundary_accuracy(rtol)
        self.points = np.empty(0) if t_eval is None else family.span.direction * t_eval.astype(float)  # rising
        self.y_eval = np.full((*family.y0.shape, len(self.points)), np.nan, family.y0.dtype)
        self.served = np.zeros(len(family), np.intp)  # how many of the points each member has been given
        self.widest_step = np.zeros(len(family))  # of the present run
        self.needs_fallback = np.zeros(len(family), bool)

    def begin(self, members: Array, x: Array, y: Array, is_first: bool) -> None:
        """Start a run for these members, from the user's states `y`. It `is_first` unless it follows a reset."""
        self.widest_step[members] = 0.0
        for watch in self.watched:
            watch.begin(members, x, y, is_first)

    def values(self, members: Array) -> Array:
        """Return the present value of each watched event, in rows."""
        return np.array([watch.value[members] for watch in self.watched]).reshape(-1, len(members))

    def has_terminal_event(self, members: Array) -> Array:
        """Return whether an event has occurred often enough to end the solution of each member."""
        has_ended = np.zeros(len(members), bool)
        for watch in self.events:
            has_ended |= watch.counts[members] >= watch.limit
        return has_ended

    def take_points(self, members: Array, due: Array) -> tuple[Array, Array]:
        """Count each member's first `due` points as served, and list the pairs of a member and a point that are new.

        Return the place in `members` and the place in `points` of each pair.
        """
        served = self.served[members]
        counts = np.maximum(due - served, 0)
        places = np.arange(len(counts)).repeat(counts)
        self.served[members] = served + counts
        return places, np.arange(len(places)) + (served - (counts.cumsum() - counts))[places]

    def bookmark(self) -> Callable[[Array], None]:
        """Return a function that takes any members' output back to this moment, so that their run can be made again."""
        served, saved = self.served.copy(), [watch.saved() for watch in self.events]

        def rewind(members: Array) -> None:
            is_later = np.arange(len(self.points)) >= served[members, None]
            self.y_eval[:, members] = np.where(is_later, np.nan, self.y_eval[:, members])
            self.served[members] = served[members]
            for watch, state in zip(self.events, saved, strict=True):
                watch.rewind(members, state)

        return rewind


def padded_hits(hits: list[Hits], states: Array) -> tuple[Array, Array]:
    """Return the occurrences of an event by member: x of shape (k, c) and y of shape (k, c, n), padded with NaN.

    c is the most occurrences of any member. `states`, of shape (n, k), gives only the shape and the type.
    """
    n, k = states.shape
    none: Hits = (np.empty(0, np.intp), np.empty(0), np.empty((n, 0), states.dtype))
    members, x, y = (np.concatenate(parts, -1) for parts in zip(none, *hits, strict=True))
    counts = np.bincount(members, minlength=k)
    order = np.argsort(members, kind="stable")
    occurrence = np.arange(len(members)) - (counts.cumsum() - counts).repeat(counts)
    places = members[order], occurrence
    xs = np.full((k, counts.max(initial=0)), np.nan)
    ys = np.full((*xs.shape, n), np.nan, states.dtype)
    xs[places], ys[places] = x[order], y[:, order].T
    return xs, ys


class BatchOutput(PerMember):
    """The `Output` of a run in arrays. `members` are the places in the store of those that are still in the run.

    Members reach their singularities at different steps. So their tails are left until the run has ended, when
    `serve_tails` follows them all together.
    """

    def __init__(self, store: Store, members: Array, position: Position, y: Array) -> None:
        self._store, self._members, self.y = store, members, y
        self.position = _for_each(position, members)
        self._direction = store.family.span.direction
        self._stopped = np.zeros(len(members), bool)  # by an event

    @property
    def has_points(self) -> bool:
        return len(self._store.points) > 0

    def add_step(self, position: Position, h: Each, log_step: Each, source: StepSource) -> Mask:
        store, members, start = self._store, self._members, self.position
        is_wanted, ends = self._advance(position, source.state())
        when(is_wanted, BatchOutput._look_inside_step, self, source, start, ends)
        if store.watched:
            width = start.distance_between(position, self._direction)
            store.widest_step[members] = np.maximum(store.widest_step[members], width)
        for watch in store.watched:
            store.needs_fallback[members] |= np.isnan(watch.value[members])
            watch.keep_trend(members, np.asarray(self.position.x), store.trend_share)
        return self._stopped

    def add_tail(self, singular: SingularPoint) -> Mask:
        return False

    def end_at_boundary(self, accuracy: Each) -> Mask:
        """Record the events that tend to zero where these solutions end, and return whether one is terminal."""
        members, x = self._members, np.asarray(self.position.x)
        stops = np.zeros(len(members), bool)
        for watch in self._store.watched:
            occurs = watch.tends_to_zero(members, x, accuracy)
            stops |= occurs & watch.stops_at_next(members)
            watch.record(members[occurs], x[occurs], self.y[:, occurs])
        return stops

    def serve_tails(self, singular: SingularPoint) -> Array:
        """Follow each member's law from its last step to x*. Return whether an event has stopped it before x*.

        For the others, each watch's `at_x_star` then says whether its event occurs there.
        """
        store, members = self._store, self._members
        limits = [(watch, watch.value_at_limit(members, singular)) for watch in store.watched]
        for watch, limit in limits:
            watch.at_x_star[members] = limit.is_zero(watch.value[members], watch.direction)

        log_distance = tail_log_distance(
            singular, store.family.span.travelled(singular.point.position), bool(store.watched)
        )
        is_going, first = np.asarray(log_distance > 0), 0.0
        while is_going.any():
            y = singular.state(first + TAIL_SPACING)
            is_going = is_going & (first < log_distance) & np.isfinite(y).all(axis=0) & ~self._stopped
            when(is_going, BatchOutput._advance_along_tail, self, singular, y, first)
            first += TAIL_SPACING

        for watch, limit in limits:
            watch.at_x_star[members] |= limit.is_past_zero(watch.value[members], watch.direction)
        return self._stopped

    def _advance_along_tail(self, singular: SingularPoint, y: Array, first: float) -> None:
        start, last = self.position, first + TAIL_SPACING
        is_wanted, ends = self._advance(singular.point.position.moved(singular.distance(last), self._direction), y)
        when(is_wanted, BatchOutput._look_inside, self, singular, first, last, start, ends)

    def _advance(self, end: Position, y: Array) -> tuple[Array, tuple[StepEnds, ...]]:
        """Move to the end of a step. Return whether to look inside it, and what its ends say about each event."""
        store, members, start = self._store, self._members, self.position
        self.position, self.y = _for_each(end, members), y
        is_wanted = self._points_reached() > store.served[members] if self.has_points else np.zeros(len(members), bool)
        if not store.watched:
            return is_wanted, ()
        x_before, x = np.asarray(start.x), np.asarray(self.position.x)
        is_at_x0, state = np.asarray(store.family.span.travelled(start) == 0), store.family.native(y)
        ends = tuple(watch.advance(members, x_before, x, state, is_at_x0) for watch in store.watched)
        for of_event in ends:
            is_wanted |= of_event.may_have_zero
        return is_wanted, ends

    def _look_inside_step(self, source: StepSource, start: Position, ends: tuple[StepEnds, ...]) -> None:
        self._look_inside(source.curve(), 0.0, 1.0, start, ends)

    def _look_inside(
        self, curve: Curve, first: float, last: float, start: Position, ends: tuple[StepEnds, ...]
    ) -> None:
        """Serve the step that `curve` makes from `start` to the present position, between u = `first` and `last`."""
        count, origin = len(self._members), start.moved(-curve.distance(first), self._direction)
        stretch = Stretch(self._members, curve, origin, np.full(count, first), np.full(count, last), self._direction)
        if any(of_event.may_have_zero.any() for of_event in ends):
            self._record_events(stretch, ends)
        if self.has_points:
            self._serve_points(stretch)

    def _record_events(self, stretch: Stretch, ends: tuple[StepEnds, ...]) -> None:
        """Record the zeros in each member's step, up to the first that ends its run, and move back to that one."""
        store, members = self._store, self._members
        roots = np.array([watch.first_zero(stretch, own) for watch, own in zip(store.watched, ends, strict=True)])
        stopping_roots = np.where([watch.stops_at_next(members) for watch in store.watched], roots, math.inf)
        stop, stopper = stopping_roots.min(axis=0), stopping_roots.argmin(axis=0)
        is_stopped = stop < math.inf
        is_reset = is_stopped & np.array([watch.has_reset for watch in store.watched])[stopper]

        for row, (watch, root) in enumerate(zip(store.watched, roots, strict=True)):
            # Zeros at one u occur in the order of the events, and a reset does not cut that short.
            occurs = (root < stop) | (is_stopped & (root == stop) & ((row <= stopper) | is_reset))
            if occurs.any():
                part = select(stretch, np.flatnonzero(occurs))
                watch.record(part.members, part.position(root[occurs]).x, part.curve.state(root[occurs]))
            store.needs_fallback[members] |= is_reset & (root > stop) & (root < stop + SAME_ROOT_SHARE)

        if is_stopped.any():
            u = np.minimum(stop, stretch.last)
            self.position = where_each(is_stopped, stretch.position(u), self.position)
            self._stopped, self.y = is_stopped, np.where(is_stopped, stretch.curve.state(u), self.y)

    def _serve_points(self, stretch: Stretch) -> None:
        store = self._store
        places, points = store.take_points(self._members, self._points_reached())
        part = select(stretch, places)  # with one entry for each pair of a member and a point
        u = part.curve.locate(part.origin.distance_to(self._direction * store.points[points], self._direction))
        store.y_eval[:, part.members, points] = store.family.native(part.curve.state(u))

    def _points_reached(self) -> Array:
        """Return how many points of `t_eval` each member has reached."""
        x, beyond = self._direction * self.position.x, self.position.beyond
        reached: Array = self._store.points.searchsorted(np.where(beyond >= 0, x, np.nextafter(x, -np.inf)), "right")
        return reached


def _for_each(position: Position, members: Array) -> Position:
    """Return the position with arrays in place of any floats that stand for all members."""
    return Position(*np.broadcast_arrays(*position, members)[:2])
