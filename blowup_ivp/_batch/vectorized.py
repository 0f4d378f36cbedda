"""Solve the members of a chunk in arrays, by the runs and the rules of a single solve.

A `Chain` computes a solution of each member and a `Review` checks it. A member is then settled, or solved again at
another tolerance, or left to the fallback solver.
"""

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
from .output import Store, padded_hits
from .resets import FamilyResets
from .review import Review


class _Task(NamedTuple):
    """Members that are due for a solution at one tolerance."""

    members: Array  # their places in the chunk
    tolerance: Tolerance
    comparison: Ending | None = None  # how their previous solution ended, if it can serve as the comparison run
    comparison_rtol_ratio: float = 1.0  # that solution's rtol over this one's


class VectorizedSolver:
    """The solver that fills in the `answers` that leave no doubt, and marks those members as `decided`."""

    def __init__(
        self, family: Family, runner: Runner, t_eval: Array | None, events: Sequence[FamilyEvent], answers: Answers
    ) -> None:
        self._family = family
        self._runner = runner
        self._t_eval = t_eval
        self._events = events
        self._answers = answers
        self._resets = FamilyResets(family, events)
        self.decided = np.zeros(len(family), bool)

    def solve(self, members: Array) -> None:
        """Solve these members, as often as it takes to settle each or to find that it needs fallback."""
        tolerance = accuracy.first_tolerance(self._runner.options)
        tasks = [_Task(members, replace(tolerance, atol=tolerance.atol[:, None]))]
        while tasks:
            task = tasks.pop()
            if len(task.members):
                tasks += self._solve(task)

    def _chain(self, members: Array, tolerance: Tolerance, t_eval: Array | None) -> tuple[Chain, Store]:
        """Prepare a new solution of these members, and the store for its output."""
        family = self._family if len(members) == len(self._family) else self._family.subset(members)
        store = Store(family, t_eval, self._events, tolerance.rtol)
        return Chain(self._runner, store, tolerance, self._resets, members, self._answers.nfev[members]), store

    def _solve(self, task: _Task) -> list[_Task]:
        """Compute and check one solution, fill in the members that it settles, and return the tasks for the others."""
        members, tolerance, answers = task.members, task.tolerance, self._answers
        chain, store = self._chain(members, tolerance, self._t_eval)
        review = Review(
            self._runner, store.family, tolerance, self._t_eval, task.comparison, task.comparison_rtol_ratio
        )
        review.add(chain.segments("solution"))
        answers.nfev[members] = chain.calls + review.calls
        ended = review.ended()
        if ended is None:
            return []

        cause = ended.ending.cause
        has_raised = ended.error_message.astype(bool)
        is_open = ~(store.needs_fallback | review.needs_fallback | review.is_straggler) & (cause != Cause.RUNNING)
        is_open &= answers.nfev[members] <= (self._runner.options.max_nfev or math.inf)
        needs_relative_control = is_open & review.needs_relative_control
        needs_tighter = is_open & review.needs_tighter & ~review.needs_relative_control
        settled = is_open & ~(needs_relative_control | needs_tighter) & ((cause <= Cause.ENDLESS) | has_raised)

        error = review.error * (1 + starts.START_ERROR_SHARE * chain.began_singular)
        after_resets = np.flatnonzero(settled & (cause == Cause.SINGULAR) & (review.segments > 1))
        if len(after_resets):
            x_star = end_of(ended, self._runner.span)[after_resets]
            error[after_resets] += self._inherited_error(task, store, after_resets, x_star)
            mean_segment_length = abs(x_star - self._runner.span.start) / review.segments[after_resets]
            settled[after_resets] = accuracy.accurate_enough(
                error[after_resets], x_star, mean_segment_length, tolerance_given=True
            )
        answers.fill(members, settled, ended, error, store)
        answers.message[members[settled & chain.began_singular]] += starts.SINGULAR_START_NOTE
        self.decided[members[settled]] = True

        tasks = [_Task(members[needs_relative_control], accuracy.with_relative_control(tolerance))]
        tighter_tolerance = accuracy.tighter_tolerance(tolerance) if needs_tighter.any() else None
        if tighter_tolerance is None:
            return tasks
        if chain.has_resets:  # no segment of the next solution would show that a verdict has changed
            return [*tasks, _Task(members[needs_tighter & ~review.is_unconfirmed], tighter_tolerance)]
        # A singularity that its check did not bear out is no check of the next run's.
        cause = np.where((cause == Cause.SINGULAR) & review.is_unconfirmed, Cause.UNDECIDED, cause)
        refinement = _Task(
            members, tighter_tolerance, ended.ending._replace(cause=cause), tolerance.rtol / tighter_tolerance.rtol
        )
        return [*tasks, select(refinement, np.flatnonzero(needs_tighter))]

    def _inherited_error(self, task: _Task, first: Store, some: Array, x_star: Array) -> Array:
        """Return the error that the resets pass on to the last x* of `some` of a task's members, or inf if unknown.

        As in `reset_errors`, it is measured by a second solution at another tolerance. `first` holds the output of the
        first.
        """
        members = task.members[some]
        margin = reset_errors.RESET_ERROR_MARGIN
        rtol = reset_errors.RESET_REPEAT_RTOL_FACTOR * task.tolerance.rtol
        tolerance = task.tolerance.at(rtol if rtol >= accuracy.TIGHTEST_RTOL else margin**2 * task.tolerance.rtol)
        chain, second = self._chain(members, tolerance, None)
        second_x_star = np.full(len(some), np.nan)
        for places, _, ended, goes_on in chain.segments("second solution through the resets", is_repeat=True):
            is_last = ~goes_on & (ended.ending.cause == Cause.SINGULAR)
            second_x_star[places[is_last]] = end_of(ended, self._runner.span)[is_last]
        self._answers.nfev[members] = chain.calls
        # The largest difference so far, since one can pass through zero by chance.
        difference = abs(second_x_star - x_star)
        for watch, repeat in zip(first.events, second.events, strict=True):
            if watch.has_reset or not watch.event.is_watched:
                first_x = padded_hits(watch.hits, first.family.y0)[0][some]
                second_x = padded_hits(repeat.hits, second.family.y0)[0]
                count = min(first_x.shape[1], second_x.shape[1])
                largest_difference = np.fmax.reduce(abs(first_x[:, :count] - second_x[:, :count]), axis=1, initial=0.0)
                has_same_count = watch.counts[some] == repeat.counts
                difference = np.where(has_same_count, np.maximum(difference, largest_difference), math.inf)
        return np.where(second.needs_fallback | np.isnan(difference), math.inf, margin * difference)
