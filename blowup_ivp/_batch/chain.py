"""One solution of each member of a family, in pieces: from its start, and on from each reset.

The members take their first pieces together, then their second, and so on.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array, as_real
from .._common.members import scatter, select
from .._continuation.pace import HOPELESS_COUNT
from .._output.ending import Cause
from .._output.events import changes_sign, goes_on, reset_of
from .._problem.options import Tolerance
from .._problem.span import Position, Span
from .departure import depart
from .family import Family
from .loop import Ended, Runner
from .output import BatchOutput
from .resets import FamilyResets
from .slopes import FamilySlopes
from .starts import leave_starts
from .store import Store


class Piece(NamedTuple):
    members: Array  # of the store
    family: Family  # those, from where the run began
    ended: Ended
    goes_on: Array


class _Outset(NamedTuple):
    """Members that are about to begin a piece."""

    members: Array
    family: Family
    residuals: Array | None  # after a reset, the value of each event that had occurred; else NaN


def end_of(ended: Ended, span: Span) -> Array:
    """The x at which each member's piece ends."""
    ending = ended.ending
    x_star = math.nan if ending.singular is None else ending.singular.position(span.direction).x
    return np.where(ending.cause == Cause.SINGULAR, x_star, ending.position.x)


class Chain:
    """`names` are the store's members as `resets` knows them. `calls` counts on for each."""

    def __init__(
        self, runner: Runner, store: Store, tolerance: Tolerance, resets: FamilyResets, names: Array, calls: Array
    ) -> None:
        self._runner, self._store, self._tolerance, self._span = runner, store, tolerance, runner.span
        self._resets, self._names, self.calls = resets, names, calls
        given = [event.given for event in store.events]
        marks = [i for i, event in enumerate(store.events) if not event.is_watched]
        # Of several blowup_events, the first with a reset counts.
        self._at_x_star = [i for i in marks if reset_of(given[i])][:1]
        self._passes_poles = not self._at_x_star and any(goes_on(given[i]) for i in marks)
        self.has_resets = any(goes_on(fn) and reset_of(fn) is not None for fn in given)
        self._is_limited = runner.options.max_nfev is not None or any(
            store.rules[i][0] < math.inf for i in marks + store.resetting
        )
        self.began_singular = np.zeros(len(names), bool)  # at x0

    def pieces(self, purpose: str) -> Iterator[Piece]:
        """A member that the store marks as doubtful gets no more."""
        store = self._store
        outset = _Outset(np.arange(len(store.family)), store.family, None)
        while len(outset.members):
            members, family, slope = self._begin(outset)
            if not len(members):
                return
            output = None
            if store.watched or len(store.points):
                output = BatchOutput(store, members, Position(family.span.start, 0.0), as_real(family.y0))
            ended = self._runner.run(family, self._tolerance, self.calls[members], purpose, slope, output)
            self.calls[members] = ended.calls
            ended = self._through_tails(members, ended)
            goes_on, ended = self._who_goes_on(members, family, ended)
            yield Piece(members, family, ended, goes_on)
            some = np.flatnonzero(goes_on & ~store.doubtful[members])
            if not len(some):
                return
            outset = self._reset(members[some], select(ended, some))

    def _begin(self, outset: _Outset) -> tuple[Array, Family, Array]:
        """Gives the members that can be run, from a regular point each, with their slopes there."""
        store, (members, family, residuals) = self._store, outset
        x, y, rhs = family.x0, family.y0, FamilySlopes(family)
        store.begin(members, x, y)
        slope = rhs(x, np.array(as_real(y)))
        self.calls[members] += 1
        store.doubtful[members] |= np.isnan(y).any(axis=0) | (rhs.raised_at > -math.inf)
        is_singular = ~(np.isfinite(slope).all(axis=0) & np.isfinite(y).all(axis=0))
        if len(some := np.flatnonzero(is_singular & ~store.doubtful[members])):
            y, part = y.copy(), family.subset(some)
            x[some], y[:, some], calls = leave_starts(part, self._runner.options, self._tolerance, store, members[some])
            family = family.restarted(x, y)
            slope[:, some] = FamilySlopes(family.subset(some))(x[some], as_real(y[:, some]))
            self.calls[members[some]] += calls + 1
            self.began_singular[members[some]] |= residuals is None
        for i in store.resetting if residuals is None else store.watched:
            residual = np.full(len(members), np.nan) if residuals is None else residuals[i]
            depart(store, i, members, y, family.native(slope), residual)
            if residuals is None:  # a start on the zero is an occurrence if the solution takes the event's direction
                is_on_zero = store.noise[i, members] >= 0
                store.doubtful[members] |= is_on_zero & (np.sign(store.values[i, members]) * store.rules[i][1] > 0)
        if len(some := np.flatnonzero(~store.doubtful[members])) < len(members):
            return members[some], family.subset(some), slope[:, some]
        return members, family, slope

    def _through_tails(self, members: Array, ended: Ended) -> Ended:
        """Serve the output between each singular run's last step and its x*, and record the events at x*."""
        store, ending = self._store, ended.ending
        some = np.flatnonzero(ending.cause == Cause.SINGULAR)
        if ending.singular is None or not len(some) or not (store.events or len(store.points)):
            return ended
        singular, is_stopped = select(ending.singular, some), np.zeros(len(some), bool)
        if store.watched or len(store.points):
            output = BatchOutput(store, members[some], singular.point.position, singular.point.y)
            is_stopped |= output.serve_tails(singular)
            found = select((Cause.EVENT, output.position, output.y), np.flatnonzero(is_stopped))
            cause, position, y = scatter(
                (ending.cause, ending.position, ended.y), some[is_stopped], found, len(members)
            )
            ended = ended._replace(ending=ending._replace(cause=cause, position=position), y=y)
        x_star = np.asarray(singular.position(self._span.direction).x)
        for i, occurs in enumerate(store.at_x_star[:, members[some]] & ~is_stopped):
            store.record(i, members[some[occurs]], x_star[occurs], singular.law.limit[:, occurs])
        return ended

    def _who_goes_on(self, members: Array, family: Family, ended: Ended) -> tuple[Array, Ended]:
        store, span, ending = self._store, self._span, ended.ending
        is_open = ~store.has_terminal_event(members)
        is_singular, is_event = is_open & (ending.cause == Cause.SINGULAR), is_open & (ending.cause == Cause.EVENT)
        store.doubtful[members] |= is_singular & self._passes_poles
        if not self.has_resets:
            return np.zeros(len(members), bool), ended
        x = end_of(ended, self._span)
        arrives = is_event & (x == span.end)
        goes_on = (is_singular & bool(self._at_x_star)) | (is_event & ~arrives)
        # Resets that may pile up are left to the single solver, and so are those where the solution ends.
        is_crowded = HOPELESS_COUNT * abs(x - family.x0) <= abs((x if self._is_limited else span.end) - span.start)
        is_at_limit = store.at_x_star[store.resetting if not self._at_x_star else store.watched][:, members].any(axis=0)
        store.doubtful[members] |= (goes_on & (is_crowded | ending.at_boundary)) | (is_singular & is_at_limit)
        return goes_on, ended._replace(ending=ending._replace(cause=np.where(arrives, Cause.ARRIVED, ending.cause)))

    def _reset(self, members: Array, ended: Ended) -> _Outset:
        store, ending, x = self._store, ended.ending, end_of(ended, self._span)
        is_singular = ending.cause == Cause.SINGULAR
        real = ended.y if ending.singular is None else np.where(is_singular, ending.singular.law.limit, ended.y)
        before, occurred = store.family.native(real), store.last_hit[:, members] == x
        y, residuals = before.copy(), np.full(occurred.shape, np.nan)
        for i in sorted(store.resetting + self._at_x_star):
            if len(some := np.flatnonzero(occurred[i])):
                y[:, some] = self._resets.apply(i, self._names[members[some]], x[some], y[:, some])
        for i in store.watched:
            old = store.evaluate(i, members, x, before)
            residuals[i] = np.where(occurred[i], old, np.nan)
            if i in store.resetting and not occurred[i].all():  # a jump across its zero takes a warning
                has_jumped = changes_sign(old, store.evaluate(i, members, x, y), store.rules[i][1])
                store.doubtful[members] |= has_jumped & ~occurred[i] & (old != 0)
        start = np.where(is_singular, np.nextafter(x, self._span.end), x)
        store.doubtful[members] |= ~(self._span.direction * (self._span.end - start) > 0)
        some = np.flatnonzero(~store.doubtful[members])
        family = store.family.subset(members[some]).restarted(start[some], y[:, some])
        return _Outset(members[some], family, residuals[:, some])
