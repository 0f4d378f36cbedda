"""Compute one solution for each member of a family, in segments: from its start, and on from each reset.

The members take their first segments in one array, then their second, and so on. The vectorized solver passes the
segments to a `Review`. This is the form on arrays of `_continuation.chain`.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array, as_real
from .._common.members import gather, scatter, select
from .._continuation.pace import HOPELESS_RESTART_COUNT
from .._driver.accuracy import needs_finer_steps
from .._output.ending import Cause
from .._output.events import changes_sign, goes_on
from .._problem.options import Tolerance
from .._problem.span import Position, Span
from .family import Family
from .loop import RunEnd, Runner
from .output import BatchOutput, Store
from .resets import FamilyResets
from .slopes import FamilySlopes
from .starts import leave_starts


class Segment(NamedTuple):
    """One segment of the solution of each of some members."""

    members: Array  # their places in the store
    family: Family  # their problems, from where the run began
    ended: RunEnd
    goes_on: Array  # whether a reset and another segment follow


class _SegmentStart(NamedTuple):
    """Members that are about to begin a segment."""

    members: Array  # their places in the store
    family: Family  # their problems, from where the segment begins
    residuals: Array | None  # after a reset, a row for each event: its value there if it had occurred, else NaN


def end_of(ended: RunEnd, span: Span) -> Array:
    """Return the x at which each member's segment ends, which is x* if it is singular."""
    ending = ended.ending
    x_star = math.nan if ending.singular is None else ending.singular.position(span.direction).x
    return np.where(ending.cause == Cause.SINGULAR, x_star, ending.position.x)


class Chain:
    """The segments of one solution of each member of a store, at one tolerance.

    `chunk_members` are the places of the store's members in the chunk, by which `resets` knows them. `calls` counts
    each member's calls of `fun`, on from the numbers given.
    """

    def __init__(
        self,
        runner: Runner,
        store: Store,
        tolerance: Tolerance,
        resets: FamilyResets,
        chunk_members: Array,
        calls: Array,
    ) -> None:
        self._runner = runner
        self._span = runner.span
        self._store = store
        self._tolerance = tolerance
        self._resets = resets
        self._chunk_members = chunk_members
        self.calls = calls
        blowup_watches = [watch for watch in store.events if not watch.event.is_watched]
        # Of several blowup_events, the first with a reset counts.
        self._resets_at_x_star = [watch for watch in blowup_watches if watch.has_reset][:1]
        self._passes_poles = not self._resets_at_x_star and any(goes_on(watch.event.given) for watch in blowup_watches)
        self.has_resets = any(watch.has_reset and goes_on(watch.event.given) for watch in store.events)
        # Whether a budget or a terminal count may end the solution, however many resets would follow.
        self._is_limited = runner.options.max_nfev is not None or any(
            watch.limit < math.inf for watch in blowup_watches + store.resetting
        )
        self.began_singular = np.zeros(len(chunk_members), bool)  # whether x0 was a singular start

    def segments(self, purpose: str, is_repeat: bool = False) -> Iterator[Segment]:
        """Yield the members' first segments, then their second, and so on. A member that needs fallback gets no more.

        `purpose` names the runs in the log. A chain that only measures the errors of another `is_repeat`, and makes
        each run once.
        """
        store = self._store
        segment_start = _SegmentStart(np.arange(len(store.family)), store.family, None)
        while len(segment_start.members):
            members, family, slope = self._begin(segment_start)
            if not len(members):
                return
            rewind = store.bookmark() if store.watched and not is_repeat else None
            ended = self._run(members, family, slope, purpose)
            if rewind is not None:
                ended = self._repeat_coarse_runs(members, family, slope, ended, rewind)
            continues, ended = self._find_who_goes_on(members, family, ended)
            yield Segment(members, family, ended, continues)
            some = np.flatnonzero(continues & ~store.needs_fallback[members])
            if not len(some):
                return
            segment_start = self._reset(members[some], select(ended, some))

    def _run(self, members: Array, family: Family, slope: Array, purpose: str, reach: Array | None = None) -> RunEnd:
        """Make one run for these members, with its output up to x*."""
        store = self._store
        output = None
        if store.watched or len(store.points):
            output = BatchOutput(store, members, Position(family.span.start, 0.0), as_real(family.y0))
        ended = self._runner.run(
            family, self._tolerance, self.calls[members], purpose, slope=slope, output=output, reach=reach
        )
        self.calls[members] = ended.calls
        return self._serve_tails(members, ended)

    def _repeat_coarse_runs(
        self, members: Array, family: Family, slope: Array, ended: RunEnd, rewind: Callable[[Array], None]
    ) -> RunEnd:
        """Make again each run that an event has ended so early that its steps could have passed over a pulse.

        As in a single solve, the new run takes the steps that a span which ended at the event would get.
        """
        store = self._store
        length = np.asarray(family.span.travelled(ended.ending.position))
        is_coarse = needs_finer_steps(length, store.widest_step[members])
        some = np.flatnonzero((ended.ending.cause == Cause.EVENT) & is_coarse & ~store.needs_fallback[members])
        if not len(some):
            return ended
        rewind(members[some])
        again = self._run(members[some], family.subset(some), slope[:, some], "solution, up to its event", length[some])
        merged: RunEnd = gather([(np.arange(len(members)), ended), (some, again)], len(members))
        return merged

    def _begin(self, segment_start: _SegmentStart) -> tuple[Array, Family, Array]:
        """Return the members that can be run, their problems from a regular point each, and their slopes there."""
        store = self._store
        members, family, residuals = segment_start
        is_first = residuals is None
        x, y = family.x0, family.y0
        rhs = FamilySlopes(family)
        store.begin(members, x, y, is_first)
        slope = rhs(x, np.array(as_real(y)))
        self.calls[members] += 1
        store.needs_fallback[members] |= np.isnan(y).any(axis=0) | (rhs.raised_at > -math.inf)

        is_regular = np.isfinite(slope).all(axis=0) & np.isfinite(y).all(axis=0)
        singular = np.flatnonzero(~is_regular & ~store.needs_fallback[members])
        if len(singular):
            y = y.copy()
            x[singular], y[:, singular], calls = leave_starts(
                family.subset(singular), self._runner.options, self._tolerance, store, members[singular]
            )
            family = family.restarted(x, y)
            slope[:, singular] = FamilySlopes(family.subset(singular))(x[singular], as_real(y[:, singular]))
            self.calls[members[singular]] += calls + 1
            self.began_singular[members[singular]] |= is_first

        self._leave_event_zeros(members, y, family.native(slope), residuals)
        runnable = np.flatnonzero(~store.needs_fallback[members])
        if len(runnable) < len(members):
            return members[runnable], family.subset(runnable), slope[:, runnable]
        return members, family, slope

    def _leave_event_zeros(self, members: Array, y: Array, slope: Array, residuals: Array | None) -> None:
        """Find to which side the members that begin on an event's zero leave it. If that is unclear, they fall back."""
        store = self._store
        if residuals is not None:
            for watch in store.watched:
                store.needs_fallback[watch.depart(members, y, slope, residuals[watch.index])] = True
            return
        for watch in store.resetting:
            store.needs_fallback[watch.depart(members, y, slope, np.full(len(members), np.nan))] = True
            # At x0, such a start is an occurrence itself.
            store.needs_fallback[members] |= watch.leaves_zero_in_its_direction(members)

    def _serve_tails(self, members: Array, ended: RunEnd) -> RunEnd:
        """Serve the output between each singular run's last step and its x*, and record the events at x*."""
        store, ending = self._store, ended.ending
        some = np.flatnonzero(ending.cause == Cause.SINGULAR)
        if ending.singular is None or not len(some) or not (store.events or len(store.points)):
            return ended
        singular = select(ending.singular, some)
        is_stopped = np.zeros(len(some), bool)
        if store.watched or len(store.points):
            output = BatchOutput(store, members[some], singular.point.position, singular.point.y)
            is_stopped |= output.serve_tails(singular)
            found = select((Cause.EVENT, output.position, output.y), np.flatnonzero(is_stopped))
            cause, position, y = scatter(
                (ending.cause, ending.position, ended.y), some[is_stopped], found, len(members)
            )
            ended = ended._replace(ending=ending._replace(cause=cause, position=position), y=y)
        x_star = np.asarray(singular.position(self._span.direction).x)
        for watch in store.events:
            occurs = watch.at_x_star[members[some]] & ~is_stopped
            watch.record(members[some[occurs]], x_star[occurs], singular.law.limit[:, occurs])
        return ended

    def _find_who_goes_on(self, members: Array, family: Family, ended: RunEnd) -> tuple[Array, RunEnd]:
        """Return whether each member goes on through a reset, and how its segment has ended.

        A reset on the very end of the span is not applied, and counts as an arrival.
        """
        store, span, ending = self._store, self._span, ended.ending
        is_open = ~store.has_terminal_event(members)
        is_singular = is_open & (ending.cause == Cause.SINGULAR)
        is_event = is_open & (ending.cause == Cause.EVENT)
        store.needs_fallback[members] |= is_singular & self._passes_poles
        if not self.has_resets:
            return np.zeros(len(members), bool), ended
        x = end_of(ended, self._span)
        arrives = is_event & (x == span.end)
        continues = (is_singular & bool(self._resets_at_x_star)) | (is_event & ~arrives)
        # Resets that may pile up are left to the single solver, and so are those where the solution ends.
        horizon = x if self._is_limited else span.end
        is_crowded = HOPELESS_RESTART_COUNT * abs(x - family.x0) <= abs(horizon - span.start)
        store.needs_fallback[members] |= continues & (is_crowded | ending.at_boundary)
        for watch in store.watched if self._resets_at_x_star else store.resetting:
            store.needs_fallback[members] |= is_singular & watch.at_x_star[members]
        cause = np.where(arrives, Cause.ARRIVED, ending.cause)
        return continues, ended._replace(ending=ending._replace(cause=cause))

    def _reset(self, members: Array, ended: RunEnd) -> _SegmentStart:
        """Apply the resets of the events that have ended these segments, and return the start of the next ones."""
        store, ending = self._store, ended.ending
        x = end_of(ended, self._span)
        is_singular = ending.cause == Cause.SINGULAR
        real = ended.y if ending.singular is None else np.where(is_singular, ending.singular.law.limit, ended.y)
        before = store.family.native(real)
        y = before.copy()
        for watch in sorted(store.resetting + self._resets_at_x_star, key=lambda watch: watch.index):
            some = np.flatnonzero((watch.last_hit[members] == x) & ~np.isnan(y).any(axis=0))
            if len(some):
                y[:, some] = self._resets.apply(watch.index, self._chunk_members[members[some]], x[some], y[:, some])

        residuals = np.full((len(store.events), len(members)), np.nan)
        for watch in store.watched:
            old = watch.evaluate(members, x, before)
            occurred = watch.last_hit[members] == x
            residuals[watch.index] = np.where(occurred, old, np.nan)
            if watch.has_reset and not occurred.all():
                # A jump across the zero calls for a warning, which only the single solver gives.
                has_jumped = changes_sign(old, watch.evaluate(members, x, y), watch.direction)
                store.needs_fallback[members] |= has_jumped & ~occurred & (old != 0)

        start = np.where(is_singular, np.nextafter(x, self._span.end), x)
        store.needs_fallback[members] |= ~(self._span.direction * (self._span.end - start) > 0)
        some = np.flatnonzero(~store.needs_fallback[members])
        family = store.family.subset(members[some]).restarted(start[some], y[:, some])
        return _SegmentStart(members[some], family, residuals[:, some])
