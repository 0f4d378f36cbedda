"""Solve the members of a family together, by the runs and the rules of a single solve."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np

from .._common.arrays import EPS, Array, as_real
from .._common.each import Each, no, some, where
from .._common.members import gather, scatter, select
from .._common.outcome import Outcome
from .._driver import accuracy, coefficient
from .._driver.judgement import Checked, judge
from .._output import messages
from .._output.ending import OUTCOMES as OUTCOME_OF_CAUSE
from .._output.ending import Cause, Ending
from .._output.events import goes_on
from .._problem.options import Options, Tolerance
from .answers import OUTCOMES, Answers
from .events import FamilyEvent
from .family import Family, FamilySlopes
from .loop import Ended, run_family
from .output import BatchOutput, Store


class _Task(NamedTuple):
    """Members that are due for a run, with what their last run left."""

    members: Array
    tolerance: Tolerance
    calls: Each = 0
    looser: Ending | None = None
    looser_by: float = 1.0


class _FamilyChecker:
    """See `Checker`. `calls` counts those of each member so far, if there is a budget."""

    def __init__(self, family: Family, options: Options, t_eval: Array | None, calls: Each) -> None:
        self._family, self._options, self.calls = family, options, calls
        self.span, self.tolerance_given, self.t_eval = family.span, options.tolerance_given, t_eval

    def check(self, wanted: Each, tolerance: Tolerance, stop: Each, most_calls: Each, purpose: str) -> Checked:
        family, members = self._family, np.flatnonzero(wanted)
        is_whole = len(members) == len(family)
        calls, stop = select((self.calls, stop), members)
        part = family if is_whole else family.subset(members)
        ended = run_family(part, self._options, tolerance, calls, stop, purpose=purpose)
        self.calls = scatter(self.calls, members, ended.calls, len(family))
        checked = Checked(*ended[:-1])
        return checked if is_whole else cast(Checked, gather([(members, checked)], len(family)))

    def revise(self, ending: Ending, rtol: float) -> tuple[Each, Each]:
        assert ending.singular is not None
        members = np.flatnonzero(ending.cause == Cause.SINGULAR)
        part = self._family.subset(members)
        last, dominant, shift = select((ending.singular.point, ending.singular.dominant, ending.shift), members)
        found = coefficient.revise(FamilySlopes(part), self.span, last, dominant, as_real(part.y0), shift, rtol)
        shift, is_unsure = scatter((ending.shift, False), members, found, len(self._family))
        return shift, is_unsure


class Together:
    def __init__(
        self, family: Family, options: Options, t_eval: Array | None, events: Sequence[FamilyEvent], answers: Answers
    ) -> None:
        self._family, self._options, self._t_eval, self._events = family, options, t_eval, events
        self._span, self._answers, self._decided = family.span, answers, np.zeros(len(family), bool)

    def solve(self) -> Array:
        """Fill in the answers that leave no doubt, and say which those are."""
        tolerance = accuracy.first_tolerance(self._options)
        tasks = [_Task(np.arange(len(self._family)), replace(tolerance, atol=tolerance.atol[:, None]))]
        while tasks:
            tasks += self._run(tasks.pop())
        return self._decided

    def _run(self, task: _Task) -> list[_Task]:
        """Gives the runs that this one calls for."""
        tolerance, count = task.tolerance, len(task.members)
        family = self._family if count == len(self._family) else self._family.subset(task.members)
        has_output = self._events or self._t_eval is not None
        store = Store(family, self._t_eval, self._events, tolerance.rtol) if has_output else None
        ended = run_family(family, self._options, tolerance, task.calls, store=store)
        if store is not None:
            ended = self._serve_tails(ended, store)
        ending = ended.ending
        singular, checker = (
            ending.cause == Cause.SINGULAR,
            _FamilyChecker(family, self._options, self._t_eval, ended.calls),
        )
        error, again, doubtful, is_borne_out, flipped = judge(checker, ending, tolerance, task.looser, task.looser_by)
        calls = checker.calls
        # What remains after a verdict has changed, or digits were lost, takes words that a single solve has.
        settled = no(doubtful | again | ending.regrows | flipped) & (ending.cause <= Cause.ENDLESS)
        settled &= no(singular & accuracy.is_lawless_quench(ending))
        if store is not None:
            settled &= ~store.doubtful & no(singular & any(goes_on(event.given) for event in self._events))
        self._answer(task.members, np.broadcast_to(settled, count), ended, error, store)

        tasks = []
        if some(again):
            tasks.append(select(_Task(task.members, accuracy.without_floor(tolerance), calls), np.flatnonzero(again)))
        if some(doubtful & no(flipped)) and (tighter := accuracy.tighter(tolerance)) is not None:
            # A singularity that its check did not bear out is no check of the next run's.
            unconfirmed = where(singular & no(is_borne_out), Cause.UNDECIDED, ending.cause)
            left = ending._replace(cause=unconfirmed), tolerance.rtol / tighter.rtol
            tasks.append(select(_Task(task.members, tighter, calls, *left), np.flatnonzero(doubtful & no(flipped))))
        return tasks

    def _serve_tails(self, ended: Ended, store: Store) -> Ended:
        ending, count = ended.ending, len(store.family)
        members = np.flatnonzero(ending.cause == Cause.SINGULAR)
        if ending.singular is None or not len(members) or not (store.watched or len(store.points)):
            return ended
        singular = select(ending.singular, members)
        output = BatchOutput(store, members, singular.point.position, singular.point.y)
        stopped = np.flatnonzero(np.broadcast_to(output.serve_tails(singular), len(members)))
        cause, position, y = scatter(
            (ending.cause, ending.position, ended.y),
            members[stopped],
            select((Cause.EVENT, output.position, output.y), stopped),
            count,
        )
        return ended._replace(ending=ending._replace(cause=cause, position=position), y=y)

    def _answer(self, members: Array, settled: Array, ended: Ended, error: Each, store: Store | None) -> None:
        answers, family, ending = self._answers, self._family, ended.ending
        self._decided[members[settled]] = True
        for cause, outcome in OUTCOME_OF_CAUSE.items():
            some_of = np.flatnonzero(settled & (ending.cause == cause))
            index, x = members[some_of], ending.position.x[some_of]
            answers.outcome[index], answers.x[index] = OUTCOMES.index(outcome), x
            answers.y[:, index] = family.native(ended.y[:, some_of])
            answers.message[index] = (
                messages.of(cause, math.nan) if cause <= Cause.EVENT else [messages.of(cause, one) for one in x]
            )
        if store is not None:
            answers.y_eval[:, members[settled]] = store.y_eval[:, settled]
            for hits, found in zip(answers.hits, store.hits, strict=True):
                hits += [
                    (members[index[settled[index]]], x[settled[index]], y[:, settled[index]]) for index, x, y in found
                ]
        some_of = np.flatnonzero(settled & (ending.cause == Cause.SINGULAR))
        if len(some_of):
            singular = ending.singular if len(some_of) == len(members) else select(ending.singular, some_of)
            at_x_star = None if store is None else store.at_x_star[:, some_of]
            self._answer_singular(members[some_of], singular, error[some_of], at_x_star)

    def _answer_singular(self, index: Array, singular: Any, error: Array, at_x_star: Array | None) -> None:
        answers, family, span = self._answers, self._family, self._span
        x_star, is_blowup = singular.position(span.direction), singular.is_blowup
        for outcome, mask in ((Outcome.BLOWUP, is_blowup), (Outcome.QUENCH, ~is_blowup)):
            answers.outcome[index[mask]] = OUTCOMES.index(outcome)
            answers.message[index[mask]] = messages.IN_BRIEF[outcome]
        answers.x_star[index], answers.x_star_error[index] = x_star.x, error
        y_star, answers.exponent[:, index], answers.amplitude[:, index] = singular.describe(family.is_complex)
        answers.y_star[:, index] = y_star

        # The last point is a few floats short of x*, as in a single solve, unless it would overflow.
        depth = np.fmax(np.log(singular.s / (4 * EPS * np.maximum(abs(x_star.x), span.travelled(x_star)))), 0.0)
        y = singular.state(depth)
        finite = np.isfinite(y).all(axis=0)
        answers.x[index] = singular.point.position.moved(singular.distance(depth * finite), span.direction).x
        answers.y[:, index] = family.native(np.where(finite, y, singular.point.y))
        for i, occurs in enumerate(() if at_x_star is None else at_x_star):
            answers.hits[i].append((index[occurs], x_star.x[occurs], y_star[:, occurs]))
