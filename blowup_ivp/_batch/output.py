"""Serve `t_eval` and events to the members of a batch as they advance."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .._asymptotics.law import SingularPoint
from .._common.arrays import Array
from .._common.each import Each, some, where
from .._common.members import PerMember, select, when
from .._output.collector import TAIL_SPACING, StepSource, boundary_accuracy, tail_depth
from .._output.event_log import TREND_BASE, tends_to_zero, vanishes_at_limit
from .._output.events import changes_sign, limit_and_direction
from .._problem.span import Position
from .events import FamilyEvent, find_roots
from .family import Family

Hits = tuple[Array, Array, Array]
"""Occurrences of one event: the members, x, and y as columns."""


class Store:
    """The output of all the members of a family in one run."""

    def __init__(self, family: Family, t_eval: Array | None, events: Sequence[FamilyEvent], rtol: float) -> None:
        k, direction = len(family), family.span.direction
        self.family, self.events = family, events
        self.rules = [limit_and_direction(event.given) for event in events]
        self.watched = [i for i, event in enumerate(events) if event.is_watched]
        self.points = np.empty(0) if t_eval is None else direction * t_eval.astype(float)  # rising
        self.y_eval = np.full((len(family.y0), k, len(self.points)), np.nan, family.y0.dtype)
        self.served = np.zeros(k, np.intp)
        self.hits: list[list[Hits]] = [[] for _ in events]
        self.counts = np.zeros((len(events), k), np.intp)
        self.at_x_star = np.array([np.full(k, not event.is_watched) for event in events], bool).reshape(len(events), k)
        self.values = np.ones((len(events), k))
        for i in self.watched:
            self.values[i] = self.evaluate(i, np.arange(k), np.full(k, family.span.start), family.y0)
        # For the events' trends: x and their values at two earlier points, so far apart that one is always far enough.
        self.trend_share = TREND_BASE * boundary_accuracy(rtol)
        self.earlier = np.array([np.vstack([np.full(k, family.span.start), self.values])] * 2)
        self.last_hit = np.full((len(events), k), math.inf)
        self.doubtful = np.zeros(k, bool)  # whether an event gave no value on a step, and may have raised

    def evaluate(self, i: int, members: Array, x: Array, y: Array) -> Array:
        return self.events[i].values(x, y, tuple(p[members] for p in self.family.params), self.family.args)

    def record(self, i: int, members: Array, x: Array, y: Array) -> None:
        """Occurrences of an event, with real states."""
        self.hits[i].append((members, x, self.family.native(y)))
        self.counts[i, members] += 1
        self.last_hit[i, members] = x


class BatchOutput(PerMember):
    """See `Output`. Tails are left until the run has ended, when `serve_tails` does all in one go."""

    def __init__(self, store: Store, members: Array, position: Position, y: Array) -> None:
        self._store, self._members, self.position, self.y = store, members, position, y
        self._stopped: Each = False

    def add_step(self, position: Position, h: Each, depth: Each, source: StepSource) -> Each:
        self._advance(position, source.state(), BatchOutput._inside_step, source)
        store, members = self._store, self._members
        if store.watched:
            store.doubtful[members] |= np.isnan(store.values[:, members]).any(axis=0)
            x = self.position.x
            far = abs(x - store.earlier[1, 0, members]) > store.trend_share * abs(x - store.family.span.start)
            store.earlier[0][:, members[far]] = store.earlier[1][:, members[far]]
            store.earlier[1][:, members[far]] = np.vstack([x[far], store.values[:, members[far]]])
        return self._stopped

    def add_tail(self, singular: SingularPoint) -> Each:
        return False

    def end_at_boundary(self, accuracy: Each) -> Each:
        store, members, x, stops = self._store, self._members, self.position.x, np.zeros(len(self._members), bool)
        earlier = store.earlier[0][:, members]
        for i in store.watched:
            limit, direction = store.rules[i]
            trend = earlier[1 + i], store.values[i, members], abs(x - earlier[0]), abs(x - store.last_hit[i, members])
            hit = tends_to_zero(*trend, accuracy, direction)
            store.record(i, members[hit], np.broadcast_to(x, len(members))[hit], self.y[:, hit])
            stops |= hit & (store.counts[i, members] >= limit)
        return stops

    def serve_tails(self, singular: SingularPoint) -> Each:
        """Says which members a terminal event has stopped before x*."""
        store, span = self._store, self._store.family.span
        x_star, y_star = singular.position(span.direction).x, store.family.native(singular.law.limit)
        for i in store.watched:
            value = partial(store.evaluate, i, self._members, x_star)
            store.at_x_star[i, self._members] = vanishes_at_limit(
                value, y_star, store.values[i, self._members], store.rules[i][1]
            )
        depth = tail_depth(singular, span.travelled(singular.point.position), bool(store.watched))
        going: Each = depth > 0
        first = 0.0
        while some(going):
            last = first + TAIL_SPACING
            y = singular.state(last)
            going = going & (first < depth) & np.isfinite(y).all(axis=0) & np.logical_not(self._stopped)
            end = singular.point.position.moved(singular.distance(last), span.direction)
            when(
                going,
                BatchOutput._advance,
                self,
                end,
                y,
                partial(BatchOutput._inside, first=first, last=last),
                singular,
            )
            first = last
        return self._stopped

    def _advance(self, end: Position, y: Array, look_inside: Callable[..., None], source: Any) -> None:
        store, members = self._store, self._members
        end = Position(*np.broadcast_arrays(*end, members)[:2])
        before, crossed = store.values[:, members], np.zeros((len(store.events), len(members)), bool)
        for i in store.watched:
            store.values[i, members] = after = store.evaluate(i, members, end.x, store.family.native(y))
            # A zero on a step's end has been counted with that step, unless it is the start.
            is_new = (before[i] != 0) | (store.family.span.travelled(self.position) == 0)
            crossed[i] = changes_sign(before[i], after, store.rules[i][1]) & is_new & ~store.at_x_star[i, members]
        start, self.position, self.y = self.position, end, y
        wanted = (
            crossed.any(axis=0) | (self._due(end) > store.served[members]) if len(store.points) else crossed.any(axis=0)
        )
        when(wanted, look_inside, self, source, start, crossed, before)

    def _inside_step(self, source: StepSource, start: Position, crossed: Array, before: Array) -> None:
        self._inside(source.curve(), start, crossed, before, 0.0, 1.0)

    def _inside(self, curve: Any, start: Position, crossed: Array, before: Array, first: float, last: float) -> None:
        """`curve` runs from `start` to `self.position` as its parameter goes from `first` to `last`."""
        store, members, direction = self._store, self._members, self._store.family.span.direction
        origin = start.moved(-curve.distance(first), direction)

        def point(u: Array, some_of: Array) -> tuple[Position, Array]:
            part = select(curve, some_of)
            return select(origin, some_of).moved(part.distance(u), direction), part.state(u)

        def along(i: int, some_of: Array, u: Array, active: Array) -> Array:
            position, y = point(u, some_of[active])
            return store.evaluate(i, members[some_of[active]], position.x, store.family.native(y))

        roots, stop = np.full(crossed.shape, math.inf), np.full(len(members), math.inf)
        for i in np.flatnonzero(crossed.any(axis=1)).tolist():
            some_of = np.flatnonzero(crossed[i])
            a, b = np.full(len(some_of), first), np.full(len(some_of), last)
            at_a, at_b = before[i, some_of], store.values[i, members[some_of]]
            roots[i, some_of] = find_roots(partial(along, i, some_of), a, b, at_a, at_b)
            stop = np.minimum(stop, np.where(store.counts[i, members] + 1 >= store.rules[i][0], roots[i], math.inf))
        for i in np.flatnonzero(crossed.any(axis=1)).tolist():
            some_of = np.flatnonzero(crossed[i] & (roots[i] <= stop))
            position, y = point(roots[i, some_of], some_of)
            store.record(i, members[some_of], position.x, y)
        if some(stopped := stop < math.inf):
            position, y = point(np.minimum(stop, last), np.arange(len(members)))
            self.position = Position(*(where(stopped, a, b) for a, b in zip(position, self.position, strict=True)))
            self._stopped, self.y = stopped, np.where(stopped, y, self.y)
        if len(store.points):
            self._serve_points(curve, origin)

    def _serve_points(self, curve: Any, origin: Position) -> None:
        store, direction = self._store, self._store.family.span.direction
        served, due = store.served[self._members], self._due(self.position)
        counts = np.maximum(due - served, 0)
        each = np.arange(len(counts)).repeat(counts)
        index = np.arange(len(each)) + (served - (counts.cumsum() - counts))[each]
        part = select(curve, each)
        u = part.locate(select(origin, each).distance_to(direction * store.points[index], direction))
        store.y_eval[:, self._members[each], index] = store.family.native(part.state(u))
        store.served[self._members] = served + counts

    def _due(self, position: Position) -> Array:
        """How many points of `t_eval` each member has reached."""
        reached = self._store.family.span.direction * position.x
        due: Array = self._store.points.searchsorted(
            np.where(position.beyond >= 0, reached, np.nextafter(reached, -np.inf)), "right"
        )
        return due
