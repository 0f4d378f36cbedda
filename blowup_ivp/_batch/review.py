"""Judge the pieces of a family's solutions, by the policy of a single solve.

A piece's checks need only its own start, so those of many resets share one array.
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
from .chain import Piece, end_of
from .family import Family
from .load import CHUNK_VALUES
from .loop import Ended, Runner
from .slopes import FamilySlopes


class _FamilyChecker:
    """See `Checker`. `calls` counts those of each member so far."""

    def __init__(self, runner: Runner, family: Family, t_eval: Array | None, calls: Array) -> None:
        self._runner, self._family, self.calls = runner, family, calls.copy()
        self.span, self.tolerance_given, self.t_eval = family.span, runner.options.tolerance_given, t_eval
        self.is_straggler = np.zeros(len(family), bool)

    def check(self, wanted: Mask, tolerance: Tolerance, stop: Each, most_calls: Each, purpose: str) -> Checked:
        family, members = self._family, np.flatnonzero(wanted)
        is_whole = len(members) == len(family)
        part = family if is_whole else family.subset(members)
        ended = self._runner.run(part, tolerance, self.calls[members], purpose, stop=select(stop, members))
        self.calls[members] = ended.calls
        self.is_straggler[members] |= ended.is_straggler
        checked = Checked(ended.ending, ended.y, ended.top_speed, ended.pause)
        return checked if is_whole else cast(Checked, gather([(members, checked)], len(family)))

    def revise(self, ending: Ending, rtol: float) -> tuple[Each, Mask]:
        assert ending.singular is not None
        members = np.flatnonzero(ending.cause == Cause.SINGULAR)
        part = self._family.subset(members)
        last, dominant, shift = select((ending.singular.point, ending.singular.dominant, ending.shift), members)
        rhs = FamilySlopes(part)
        found = coefficient.revise(rhs, part.span, last, dominant, as_real(part.y0), shift, rtol)
        self.calls[members] += rhs.calls
        shift, is_unsure = scatter((ending.shift, False), members, found, len(self._family))
        return shift, is_unsure


class Review:
    """What the pieces say of each member of a family. `looser` is as in `judge`, for solutions of one piece."""

    def __init__(
        self,
        runner: Runner,
        family: Family,
        tolerance: Tolerance,
        t_eval: Array | None,
        looser: Ending | None,
        by: float,
    ) -> None:
        self._runner, self._family, self._tolerance, self._t_eval = runner, family, tolerance, t_eval
        self._looser, self._looser_by, count = looser, by, len(family)
        self.error = np.full(count, np.nan)  # of the last piece's x*, without what it has inherited
        self.calls, self.pieces = np.zeros(count, np.int64), np.zeros(count, np.int64)
        self.needs_no_floor, self.needs_tighter = np.zeros(count, bool), np.zeros(count, bool)
        self.is_unconfirmed = np.zeros(count, bool)  # whether a piece is in doubt that no other run bore out
        self.needs_words = np.zeros(count, bool)  # that only a single solve has
        self.is_straggler = np.zeros(count, bool)
        self._lasts: list[tuple[Array, Ended]] = []

    def add(self, pieces: Iterable[Piece]) -> None:
        for piece in self._merged(pieces):
            self._judge(piece)

    def ended(self) -> Ended | None:
        """The last piece of each member that got to one; the others have the cause RUNNING."""
        if len(self._lasts) == 1 and np.array_equal(self._lasts[0][0], np.arange(len(self._family))):
            return self._lasts[0][1]
        return cast(Ended | None, gather(self._lasts, len(self._family)))

    def _merged(self, pieces: Iterable[Piece]) -> Iterator[Piece]:
        waiting: list[Piece] = []
        values = 0
        for piece in pieces:
            waiting.append(piece)
            if (values := values + piece.family.y0.size) >= CHUNK_VALUES:
                yield self._side_by_side(waiting)
                waiting, values = [], 0
        if waiting:
            yield self._side_by_side(waiting)

    def _side_by_side(self, pieces: list[Piece]) -> Piece:
        if len(pieces) == 1:
            return pieces[0]
        bounds = np.cumsum([0, *(len(piece.members) for piece in pieces)])
        parts = [
            (np.arange(start, stop), (piece.members, piece.family.x0, piece.family.y0, piece.ended, piece.goes_on))
            for start, stop, piece in zip(bounds, bounds[1:], pieces, strict=False)
        ]
        members, x0, y0, ended, goes_on = gather(parts, bounds[-1])
        return Piece(members, self._family.subset(members).restarted(x0, y0), ended, goes_on)

    def _judge(self, piece: Piece) -> None:
        members, family, ended, goes_on = piece
        ending, span = ended.ending, self._runner.span
        checker = _FamilyChecker(self._runner, family, self._t_eval, ended.calls)
        looser = self._looser if len(members) == len(self._family) else select(self._looser, members)
        error, again, doubtful, is_borne_out, flipped = judge(checker, ending, self._tolerance, looser, self._looser_by)
        is_singular, error = ending.cause == Cause.SINGULAR, np.broadcast_to(error, len(members))
        # A verdict that has changed, lost digits, or a reset that may lie past the end of the span.
        needs_words = flipped | (no(again | doubtful) & ending.regrows)
        needs_words = needs_words | (is_singular & accuracy.is_lawless_quench(ending))
        needs_words |= goes_on & is_singular & (abs(span.end - end_of(ended, span)) <= accuracy.GRAZING * error)
        for flags, found in (
            (self.needs_no_floor, again),
            (self.needs_tighter, doubtful),
            (self.is_unconfirmed, doubtful & no(is_singular & is_borne_out)),
            (self.needs_words, needs_words),
            (self.is_straggler, ended.is_straggler | checker.is_straggler),
        ):
            flags[members[np.broadcast_to(found, len(members))]] = True
        np.add.at(self.calls, members, checker.calls - ended.calls)
        np.add.at(self.pieces, members, 1)
        if len(last := np.flatnonzero(~goes_on)):
            self.error[members[last]] = error[last]
            self._lasts.append((members[last], ended if len(last) == len(members) else select(ended, last)))
