"""Judge the segments of a family's solutions by the policy of a single solve, for the vectorized solver.

The runs that check a segment need only its own start, so the segments between many resets are checked in one array.
"""

from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np

from .._common.arrays import Array, as_real
from .._common.each import Each, Mask, no
from .._common.members import gather, scatter, select
from .._driver import accuracy, coefficient
from .._driver.judgement import Checked, judge
from .._output.ending import Cause, Ending
from .._problem.options import Tolerance
from .chain import Segment, end_of
from .family import Family
from .load import CHUNK_VALUES
from .loop import RunEnd, Runner
from .slopes import FamilySlopes


class _FamilyChecker:
    """The `Checker` that makes the runs which `judge` asks for, in arrays. `calls` counts each member's so far."""

    def __init__(self, runner: Runner, family: Family, t_eval: Array | None, calls: Array) -> None:
        self._runner = runner
        self._family = family
        self.span = family.span
        self.tolerance_given = runner.options.tolerance_given
        self.t_eval = t_eval
        self.calls = calls.copy()
        self.is_straggler = np.zeros(len(family), bool)

    def check(self, wanted: Mask, tolerance: Tolerance, stop: Each, most_calls: Each, purpose: str) -> Checked:
        """Run the `wanted` members from their starts to `stop`. The `Load` limits the cost, not `most_calls`."""
        family = self._family
        members = np.flatnonzero(wanted)
        is_whole = len(members) == len(family)
        part = family if is_whole else family.subset(members)
        ended = self._runner.run(part, tolerance, self.calls[members], purpose, stop=select(stop, members))
        self.calls[members] = ended.calls
        self.is_straggler[members] |= ended.is_straggler
        checked = Checked(ended.ending, ended.y, ended.top_speed, ended.pause)
        return checked if is_whole else cast(Checked, gather([(members, checked)], len(family)))

    def revise(self, ending: Ending, rtol: float) -> tuple[Each, Mask]:
        """Return the revised local error in x of the singular members, and whether each is unsure."""
        assert ending.singular is not None
        members = np.flatnonzero(ending.cause == Cause.SINGULAR)
        part = self._family.subset(members)
        last, dominant, x_error = select((ending.singular.point, ending.singular.dominant, ending.x_error), members)
        rhs = FamilySlopes(part)
        found = coefficient.revise(rhs, part.span, last, dominant, as_real(part.y0), x_error, rtol)
        self.calls[members] += rhs.calls
        x_error, is_unsure = scatter((ending.x_error, False), members, found, len(self._family))
        return x_error, is_unsure


class Review:
    """What the checks of its segments say of each member of a family.

    `comparison` is how the previous solution ended, if there was one and it had a single segment. It then serves as the
    comparison run. Its rtol was `comparison_rtol_ratio` times the present one.
    """

    def __init__(
        self,
        runner: Runner,
        family: Family,
        tolerance: Tolerance,
        t_eval: Array | None,
        comparison: Ending | None,
        comparison_rtol_ratio: float,
    ) -> None:
        self._runner = runner
        self._family = family
        self._tolerance = tolerance
        self._t_eval = t_eval
        self._comparison = comparison
        self._comparison_rtol_ratio = comparison_rtol_ratio
        count = len(family)
        self.error = np.full(count, np.nan)  # of the last segment's x*, without what it has inherited from resets
        self.calls = np.zeros(count, np.int64)  # of `fun`, in the checks alone
        self.segments = np.zeros(count, np.int64)  # how many have been judged
        self.needs_relative_control = np.zeros(count, bool)  # whether to solve again with no absolute tolerance
        self.needs_tighter = np.zeros(count, bool)  # whether to solve again with a tighter rtol
        self.is_unconfirmed = np.zeros(count, bool)  # whether a segment is in doubt that no other run bore out
        self.needs_fallback = np.zeros(count, bool)  # for a message that only a single solve has
        self.is_straggler = np.zeros(count, bool)  # in any run, the checks included
        self._last_segments: list[tuple[Array, RunEnd]] = []

    def add(self, segments: Iterable[Segment]) -> None:
        """Judge these segments, and add the findings to those of their members."""
        for segment in self._in_groups(segments):
            self._judge(segment)

    def ended(self) -> RunEnd | None:
        """Return how each member's last segment ended, or None if no member got that far.

        A member that got to no last segment has the cause RUNNING.
        """
        count = len(self._family)
        if len(self._last_segments) == 1:
            members, only = self._last_segments[0]
            if np.array_equal(members, np.arange(count)):
                return only
        ended: RunEnd | None = gather(self._last_segments, count)
        return ended

    def _in_groups(self, segments: Iterable[Segment]) -> Iterator[Segment]:
        """Join successive segments until they fill an array of the usual size, and yield each such group."""
        waiting: list[Segment] = []
        values = 0
        for segment in segments:
            waiting.append(segment)
            values += segment.family.y0.size
            if values >= CHUNK_VALUES:
                yield self._joined(waiting)
                waiting, values = [], 0
        if waiting:
            yield self._joined(waiting)

    def _joined(self, segments: list[Segment]) -> Segment:
        """Return these segments side by side in one array, in which a member may occur several times."""
        if len(segments) == 1:
            return segments[0]
        parts = []
        count = 0
        for members, family, ended, goes_on in segments:
            places = np.arange(count, count + len(members))
            parts.append((places, (members, family.x0, family.y0, ended, goes_on)))
            count += len(members)
        members, x0, y0, ended, goes_on = gather(parts, count)
        return Segment(members, self._family.subset(members).restarted(x0, y0), ended, goes_on)

    def _judge(self, segment: Segment) -> None:
        """Check one array of segments, and record the findings."""
        members, family, ended, goes_on = segment
        ending, span = ended.ending, self._runner.span
        checker = _FamilyChecker(self._runner, family, self._t_eval, ended.calls)
        comparison = self._comparison if len(members) == len(self._family) else select(self._comparison, members)
        error, needs_relative_control, is_doubtful, is_borne_out, was_singular_before = judge(
            checker, ending, self._tolerance, comparison, self._comparison_rtol_ratio
        )
        is_singular = ending.cause == Cause.SINGULAR
        error = np.broadcast_to(error, len(members))

        # Only a single solve explains a verdict that has changed, lost digits, a quench with no law, or a reset that
        # may lie past the end of the span.
        needs_fallback = was_singular_before | (no(needs_relative_control | is_doubtful) & ending.regrows)
        needs_fallback = needs_fallback | (is_singular & accuracy.is_lawless_quench(ending))
        needs_fallback |= (
            goes_on & is_singular & (abs(span.end - end_of(ended, span)) <= accuracy.GRAZING_ERRORS * error)
        )
        for flags, found in (
            (self.needs_relative_control, needs_relative_control),
            (self.needs_tighter, is_doubtful),
            (self.is_unconfirmed, is_doubtful & no(is_singular & is_borne_out)),
            (self.needs_fallback, needs_fallback),
            (self.is_straggler, ended.is_straggler | checker.is_straggler),
        ):
            flags[members[np.broadcast_to(found, len(members))]] = True
        np.add.at(self.calls, members, checker.calls - ended.calls)
        np.add.at(self.segments, members, 1)
        last = np.flatnonzero(~goes_on)
        if len(last):
            self.error[members[last]] = error[last]
            self._last_segments.append((members[last], ended if len(last) == len(members) else select(ended, last)))
