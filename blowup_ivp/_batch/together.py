"""Solve the members of a family together, by the runs and the rules of a single solve."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common.arrays import Array
from .._common.members import select
from .._continuation import reset_errors
from .._driver import accuracy
from .._output.ending import Cause, Ending
from .._problem.options import Tolerance
from . import starts
from .answers import Answers
from .chain import Chain, end_of
from .events import FamilyEvent
from .family import Family
from .loop import Runner
from .resets import FamilyResets
from .review import Review
from .store import Store, padded


class _Task(NamedTuple):
    """Members that are due for a solution, with what their last one left."""

    members: Array
    tolerance: Tolerance
    looser: Ending | None = None
    looser_by: float = 1.0


class Together:
    """Fills in the answers that leave no doubt. Those members are then `decided`."""

    def __init__(
        self, family: Family, runner: Runner, t_eval: Array | None, events: Sequence[FamilyEvent], answers: Answers
    ) -> None:
        self._family, self._runner, self._t_eval, self._events = family, runner, t_eval, events
        self._answers, self._resets = answers, FamilyResets(family, events)
        self.decided, self.is_straggler = np.zeros(len(family), bool), np.zeros(len(family), bool)

    def solve(self, members: Array) -> None:
        tolerance = accuracy.first_tolerance(self._runner.options)
        tasks = [_Task(members, replace(tolerance, atol=tolerance.atol[:, None]))]
        while tasks:
            if len((task := tasks.pop()).members):
                tasks += self._solve(task)

    def _chain(self, members: Array, tolerance: Tolerance, t_eval: Array | None) -> tuple[Chain, Store]:
        family = self._family if len(members) == len(self._family) else self._family.subset(members)
        store = Store(family, t_eval, self._events, tolerance.rtol)
        return Chain(self._runner, store, tolerance, self._resets, members, self._answers.nfev[members]), store

    def _solve(self, task: _Task) -> list[_Task]:
        """Gives the tasks that this one calls for."""
        members, tolerance, answers = task.members, task.tolerance, self._answers
        chain, store = self._chain(members, tolerance, self._t_eval)
        review = Review(self._runner, store.family, tolerance, self._t_eval, task.looser, task.looser_by)
        review.add(chain.pieces("solution"))
        answers.nfev[members] = chain.calls + review.calls
        self.is_straggler[members] = review.is_straggler
        if (ended := review.ended()) is None:
            return []
        cause, has_raised = ended.ending.cause, ended.complaint.astype(bool)
        is_open = ~(store.doubtful | review.needs_words | review.is_straggler) & (cause != Cause.RUNNING)
        is_open &= answers.nfev[members] <= (self._runner.options.max_nfev or math.inf)
        again, doubtful = is_open & review.needs_no_floor, is_open & review.needs_tighter & ~review.needs_no_floor
        settled = is_open & ~(again | doubtful) & ((cause <= Cause.ENDLESS) | has_raised)

        error = review.error * (1 + starts.ERROR_SHARE * chain.began_singular)
        if len(some := np.flatnonzero(settled & (cause == Cause.SINGULAR) & (review.pieces > 1))):
            x_star = end_of(ended, self._runner.span)[some]
            error[some] += self._inherited_error(task, store, some, x_star)
            gap = abs(x_star - self._runner.span.start) / review.pieces[some]
            settled[some] = accuracy.accurate_enough(error[some], x_star, gap, tolerance_given=True)
        answers.fill(members, settled, ended, error, store)
        answers.message[members[settled & chain.began_singular]] += starts.STARTED
        self.decided[members[settled]] = True

        tasks = [_Task(members[again], accuracy.without_floor(tolerance))]
        if doubtful.any() and (tighter := accuracy.tighter(tolerance)) is not None:
            if chain.has_resets:  # no piece of the next solution would show that a verdict has changed
                return [*tasks, _Task(members[doubtful & ~review.is_unconfirmed], tighter)]
            # A singularity that its check did not bear out is no check of the next run's.
            cause = np.where((cause == Cause.SINGULAR) & review.is_unconfirmed, Cause.UNDECIDED, cause)
            task = _Task(members, tighter, ended.ending._replace(cause=cause), tolerance.rtol / tighter.rtol)
            tasks.append(select(task, np.flatnonzero(doubtful)))
        return tasks

    def _inherited_error(self, task: _Task, first: Store, some: Array, x_star: Array) -> Array:
        """What the resets pass on to the last x* of some members, as in `reset_errors`; inf if that is unknown."""
        members, margin = task.members[some], reset_errors.MARGIN
        rtol = reset_errors.TIGHTER * task.tolerance.rtol
        tolerance = task.tolerance.at(rtol if rtol >= accuracy.TIGHTEST_RTOL else margin**2 * task.tolerance.rtol)
        chain, second = self._chain(members, tolerance, None)
        other = np.full(len(some), np.nan)
        for whose, _, ended, goes_on in chain.pieces("second solution through the resets"):
            is_last = ~goes_on & (ended.ending.cause == Cause.SINGULAR)
            other[whose[is_last]] = end_of(ended, self._runner.span)[is_last]
        self._answers.nfev[members] = chain.calls
        # The largest difference so far, since one can pass through zero by chance.
        difference = abs(other - x_star)
        for i in range(len(self._events)):
            if i not in first.watched or i in first.resetting:
                ours, theirs = (
                    padded(first.hits[i], first.family.y0)[0][some],
                    padded(second.hits[i], second.family.y0)[0],
                )
                count = min(ours.shape[1], theirs.shape[1])
                apart = np.fmax.reduce(abs(ours[:, :count] - theirs[:, :count]), axis=1, initial=0.0)
                is_alike = first.counts[i, some] == second.counts[i]
                difference = np.where(is_alike, np.maximum(difference, apart), math.inf)
        return np.where(second.doubtful | np.isnan(difference), math.inf, margin * difference)
