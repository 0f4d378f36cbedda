"""Serve `t_eval` and events to the members of a batch as they advance."""

import math
from functools import partial
from typing import TypeAlias

import numpy as np

from .._asymptotics.change_of_variable import StepCurve
from .._asymptotics.law import SingularPoint
from .._common.arrays import EPS, Array
from .._common.each import Each, Mask, some, where
from .._common.members import PerMember, select, when
from .._output.collector import StepSource
from .._output.event_log import FIRST_SAMPLE, SAMPLE_RATIO, tends_to_zero, vanishes_at_limit
from .._output.events import changes_sign
from .._output.tail import TAIL_SPACING, tail_depth
from .._problem.span import Position
from .roots import find_roots
from .store import Store

Curve: TypeAlias = StepCurve | SingularPoint

# A root this share of a step after a reset may be the same one, which the next piece would not see.
SAME_ROOT = EPS**0.5


class BatchOutput(PerMember):
    """See `Output`. Tails are left until the run has ended, when `serve_tails` does all in one go."""

    def __init__(self, store: Store, members: Array, position: Position, y: Array) -> None:
        self._store, self._members, self.position, self.y = store, members, position, y
        self._stopped: Mask = False

    @property
    def has_points(self) -> bool:
        return len(self._store.points) > 0

    def add_step(self, position: Position, h: Each, depth: Each, source: StepSource) -> Mask:
        store, members = self._store, self._members
        origin, is_sampled = store.origin[members], np.zeros(len(members), bool)
        if store.watched:
            is_sampled |= abs(position.x - origin) > SAMPLE_RATIO * abs(self.position.x - origin)
            is_sampled &= bool(store.resetting) | (store.clearance[:, members] >= 0).any(axis=0)
        when(is_sampled, BatchOutput._advance_by_samples, self, position, source)
        when(~is_sampled, BatchOutput._advance_by_step, self, position, source)
        if store.watched:
            store.doubtful[members] |= np.isnan(store.values[:, members]).any(axis=0)
            x = np.asarray(self.position.x)
            far = abs(x - store.earlier[1, 0, members]) > store.trend_share * abs(x - origin)
            store.earlier[0][:, members[far]] = store.earlier[1][:, members[far]]
            store.earlier[1][:, members[far]] = np.vstack([x[far], store.values[:, members[far]]])
        return self._stopped

    def add_tail(self, singular: SingularPoint) -> Mask:
        return False

    def end_at_boundary(self, accuracy: Each) -> Mask:
        store, members, x, stops = self._store, self._members, self.position.x, np.zeros(len(self._members), bool)
        earlier = store.earlier[0][:, members]
        for i in store.watched:
            limit, direction = store.rules[i]
            trend = earlier[1 + i], store.values[i, members], abs(x - earlier[0]), abs(x - store.last_hit[i, members])
            hit = tends_to_zero(*trend, accuracy, direction)
            store.record(i, members[hit], np.broadcast_to(x, len(members))[hit], self.y[:, hit])
            stops |= hit & (store.counts[i, members] >= limit)
        return stops

    def serve_tails(self, singular: SingularPoint) -> Mask:
        """Says which members a terminal event has stopped before x*."""
        store, span = self._store, self._store.family.span
        x_star, y_star = singular.position(span.direction).x, store.family.native(singular.law.limit)
        for i in store.watched:
            value = partial(store.evaluate, i, self._members, x_star)
            store.at_x_star[i, self._members] = vanishes_at_limit(
                value, y_star, store.values[i, self._members], store.rules[i][1]
            )
        depth = tail_depth(singular, span.travelled(singular.point.position), bool(store.watched))
        going: Mask = depth > 0
        first = 0.0
        while some(going):
            last = first + TAIL_SPACING
            y = singular.state(last)
            going = going & (first < depth) & np.isfinite(y).all(axis=0) & np.logical_not(self._stopped)
            end = singular.point.position.moved(singular.distance(last), span.direction)
            when(going, BatchOutput._advance_along, self, end, y, singular, first, last)
            first = last
        return self._stopped

    def _advance_by_step(self, end: Position, source: StepSource) -> None:
        wanted, *crossings = self._advance(end, source.state())
        when(
            wanted, lambda part, source, *rest: part._inside(source.curve(), 0.0, 1.0, *rest), self, source, *crossings
        )

    def _advance_by_samples(self, end: Position, source: StepSource) -> None:
        """Early in a piece, one step may hold several zeros of an event that recurs. See `SAMPLE_RATIO`."""
        store, members, start, curve = self._store, self._members, self.position, source.curve()
        direction, length = store.family.span.direction, curve.distance(1.0)
        near = abs(start.x - store.origin[members])
        # An event that began on its zero is first looked at well clear of that, and well before it can be back.
        clearance = np.fmax.reduce(store.clearance[:, members]) * np.where(near == 0, 1.0, np.nan)
        lowest = np.where(near == 0, FIRST_SAMPLE * length, SAMPLE_RATIO * near)
        reached, first = np.where(clearance >= 0, np.sqrt(clearance * length), lowest), np.zeros(len(members))
        while some(going := (first < 1) & np.logical_not(self._stopped)):
            is_last = ~(reached - near < length) | (reached == 0)
            last = np.where(is_last, 1.0, curve.locate(reached - near))
            inside = start.moved(reached - near, direction)
            position = Position(np.where(is_last, end.x, inside.x), np.where(is_last, end.beyond, inside.beyond))
            y = np.where(is_last, source.state(), curve.state(last))
            when(going, BatchOutput._advance_along, self, position, y, curve, first, last)
            reached, first = np.maximum(SAMPLE_RATIO * reached, lowest), last

    def _advance_along(self, end: Position, y: Array, curve: Curve, first: Each, last: Each) -> None:
        wanted, *crossings = self._advance(end, y)
        when(wanted, BatchOutput._inside, self, curve, first, last, *crossings)

    def _advance(self, end: Position, y: Array) -> tuple[Array, Position, Array, Array]:
        """Gives the members with something on the way, the last position, each event's crossings and last values."""
        store, members = self._store, self._members
        end = Position(*np.broadcast_arrays(*end, members)[:2])
        before, crossed = store.values[:, members], np.zeros((len(store.events), len(members)), bool)
        for i in store.watched:
            store.values[i, members] = after = store.evaluate(i, members, end.x, store.family.native(y))
            # A zero on a step's end has been counted with that step, unless it is the start.
            is_new = (before[i] != 0) | (store.family.span.travelled(self.position) == 0)
            crossed[i] = changes_sign(before[i], after, store.rules[i][1]) & is_new & ~store.at_x_star[i, members]
            if some(was_on_zero := (noise := store.noise[i, members]) >= 0):
                is_early = abs(end.x - store.origin[members]) < store.clearance[i, members]
                stays = was_on_zero & (is_early | (abs(after) <= noise))
                store.doubtful[members] |= was_on_zero & ~stays & (np.sign(before[i]) * after < 0)
                store.values[i, members] = np.where(stays, before[i], after)
                store.noise[i, members], crossed[i] = np.where(stays, noise, np.nan), crossed[i] & ~was_on_zero
        start, self.position, self.y = self.position, end, y
        wanted = crossed.any(axis=0) | (self.has_points and self._due(end) > store.served[members])
        return np.asarray(wanted), start, crossed, before

    def _inside(self, curve: Curve, first: Each, last: Each, start: Position, crossed: Array, before: Array) -> None:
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
            a, b = np.full(len(members), first)[some_of], np.full(len(members), last)[some_of]
            at_a, at_b = before[i, some_of], store.values[i, members[some_of]]
            roots[i, some_of] = find_roots(partial(along, i, some_of), a, b, at_a, at_b)
            stop = np.minimum(stop, np.where(store.stops_at_next(i, members), roots[i], math.inf))
        for i in np.flatnonzero(crossed.any(axis=1)).tolist():
            some_of = np.flatnonzero(crossed[i] & (roots[i] <= stop))
            position, y = point(roots[i, some_of], some_of)
            store.record(i, members[some_of], position.x, y)
        if some(stopped := stop < math.inf):
            if store.resetting:
                store.doubtful[members] |= ((roots > stop) & (roots < stop + SAME_ROOT)).any(axis=0)
            position, y = point(np.minimum(stop, last), np.arange(len(members)))
            self.position = Position(*(where(stopped, a, b) for a, b in zip(position, self.position, strict=True)))
            self._stopped, self.y = stopped, np.where(stopped, y, self.y)
        if self.has_points:
            self._serve_points(curve, origin)

    def _serve_points(self, curve: Curve, origin: Position) -> None:
        store, direction = self._store, self._store.family.span.direction
        each, index = store.take_points(self._members, self._due(self.position))
        part = select(curve, each)
        u = part.locate(select(origin, each).distance_to(direction * store.points[index], direction))
        store.y_eval[:, self._members[each], index] = store.family.native(part.state(u))

    def _due(self, position: Position) -> Array:
        """How many points of `t_eval` each member has reached."""
        reached = self._store.family.span.direction * position.x
        due: Array = self._store.points.searchsorted(
            np.where(position.beyond >= 0, reached, np.nextafter(reached, -np.inf)), "right"
        )
        return due
