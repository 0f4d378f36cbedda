"""Solve members of a batch one at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._common.arrays import Array
from .._common.outcome import Outcome
from .._common.types import Function
from .._driver import accuracy
from .._output.assembly import assemble
from .._output.ending import Cause
from .._output.events import reset_of
from .._output.result import BlowupResult
from .._output.solution import Solution
from .._problem.options import Options, Request
from .._problem.problem import Problem
from .._problem.rhs import BudgetSpentError, Work
from .._problem.user_functions import stands_for_nan
from . import raising
from .answers import LAW_FIELDS, OUTCOMES, Answers, last_point
from .events import FamilyEvent
from .family import Family
from .resets import SideEffectsError, reset_of_one

Result: TypeAlias = BlowupResult[np.float64] | BlowupResult[np.complex128]
SingleSolver: TypeAlias = Callable[[Problem, Options, Request, Work], list[Solution]]


def like_an_array(options: Options) -> Options:
    """Those with which a single solve makes the runs of an array. Without `check`, a stepper is believed instead."""
    return replace(options, tolerance=accuracy.first_tolerance(options)) if options.check else options


class _Guard:
    """Stands between one member's solve and `fun`, so that an exception ends it with all that it has computed."""

    def __init__(self, family: Family, problem: Problem) -> None:
        self._problem = problem
        self.quickest = family.fun if family.takes_one_state else problem.fun
        self.error: Exception | None = None  # the last, unless it said no more than NaN would
        self._raises, self._barrier = 0, math.nan

    def function(self) -> Function:
        """A closure, which is quicker to call than a method."""
        quickest, as_declared = self.quickest, self._problem.fun

        def guarded(x: float, y: Array, *args: object) -> object:
            try:
                return quickest(x, y, *args)
            except Exception as error:
                if quickest is as_declared:
                    return self._in_place_of(error, x, y)
            try:
                return as_declared(x, y, *args)
            except Exception as error:
                return self._in_place_of(error, x, y)

        return guarded

    def _in_place_of(self, error: Exception, x: float, y: Array) -> Array:
        span = self._problem.span
        if stands_for_nan(error, y) or (x == span.start and np.array_equal(y, self._problem.y0)):
            raise error
        if not np.isnan(y).any():
            self.error = error
            if not isinstance(error, raising.AT_AN_EDGE):
                count, barrier = raising.count_raise(self._raises, self._barrier, span.direction * x)
                self._raises, self._barrier = int(count), float(barrier)
        if self._raises >= raising.MAX_RAISES:
            raise BudgetSpentError  # the one exception after which a solve returns
        return np.full_like(y, np.nan)


class Alone:
    """Puts each member's result into `answers`."""

    def __init__(
        self, family: Family, t_eval: Array | None, events: Sequence[FamilyEvent], solve: SingleSolver, answers: Answers
    ) -> None:
        self._family, self._t_eval, self._solve, self._answers = family, t_eval, solve, answers
        self._given = events
        # The guard takes a third of a cheap solve's time, so it is used only once a member has failed, and that one is
        # solved again. A reset may keep a log, and must not be called twice.
        self._is_guarded = any(reset_of(event.given) for event in events)
        self._events = [event.for_one_member(family, reset_of_one(event, family)) for event in events]

    def solve(self, i: int, options: Options, called: SideEffectsError | None = None) -> None:
        """`called` holds the state of this member's first reset, if that call has been made."""
        answers, problem, events = self._answers, self._family.member(i), self._events[:]
        if called is not None and (reset := reset_of(events[called.event])) is not None:
            events[called.event] = self._given[called.event].for_one_member(self._family, _after(called.state, reset))
        guard, work = _Guard(self._family, problem), Work(options.max_nfev)
        request = Request(self._t_eval, events=events or None)
        fun = guard.function() if self._is_guarded else guard.quickest
        try:
            pieces = self._solve(replace(problem, fun=fun), options, request, work)
        except Exception as error:
            pieces, answers.message[i] = [], raising.message(error)
        # The single solver takes some exceptions for NaN, and then ends where they begin.
        if not self._is_guarded and (
            not pieces or pieces[-1].ending.cause >= Cause.NOT_FINITE or pieces[-1].ending.at_boundary
        ):
            self._is_guarded = True
            self.solve(i, options, called)
            return
        answers.nfev[i] += work.calls - work.jacobian_calls
        if not pieces:
            return
        result = assemble(pieces, work)
        self._answer(i, result)
        is_plain = self._t_eval is None
        answers.x[i], answers.y[:, i] = (result.t[-1], result.y[:, -1]) if is_plain else self._last_point(pieces)
        is_spent = work.calls >= work.limit
        if guard.error is not None and result.outcome in (Outcome.FAILED, Outcome.BUDGET) and not is_spent:
            answers.outcome[i], answers.message[i] = OUTCOMES.index(Outcome.FAILED), raising.message(guard.error)

    def _last_point(self, pieces: list[Solution]) -> tuple[float, Array]:
        ending = pieces[-1].ending
        if ending.singular is not None and ending.cause == Cause.SINGULAR:
            x, y = last_point(ending.singular, self._family)
            return float(x), y
        # A piece that only records the ending has no state of its own.
        output = next((piece.output for piece in pieces[::-1] if piece.output.y is not piece.output.problem.y0), None)
        return float((output or pieces[0].output).position.x), (output or pieces[0].output).y

    def _answer(self, i: int, result: Result) -> None:
        answers, family = self._answers, self._family
        answers.outcome[i], answers.message[i] = OUTCOMES.index(result.outcome), result.message
        answers.checked_to[i] = result.checked_to
        if result.x_star is not None:
            for name in LAW_FIELDS:
                getattr(answers, name)[..., i] = result[name]
        if self._t_eval is not None:
            answers.y_eval[:, i, : len(result.t)] = result.y
        for hits, x, y in zip(answers.hits, result.t_events or (), result.y_events or (), strict=True):
            hits.append((np.full(len(x), i), x, y.reshape(len(x), len(family.y0)).T))


def _after(state: Array, reset: Function) -> Function:
    """`reset`, but for its first call, which has given `state`."""
    waiting = [state]
    return lambda *arguments: waiting.pop() if waiting else reset(*arguments)
