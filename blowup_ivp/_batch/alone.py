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
from .._output.events import reset_of
from .._output.result import BlowupResult
from .._problem.options import Options, Request
from .._problem.problem import Problem
from .._problem.rhs import BudgetSpentError
from .._problem.user_functions import stands_for_nan
from . import raising
from .answers import LAW_FIELDS, OUTCOMES, Answers
from .events import FamilyEvent
from .family import Family
from .resets import SideEffectsError, reset_of_one

Result: TypeAlias = BlowupResult[np.float64] | BlowupResult[np.complex128]
SingleSolver: TypeAlias = Callable[[Problem, Options, Request], Result]


def like_an_array(options: Options) -> Options:
    """Those with which a single solve makes the runs of an array. Without `check`, a stepper is believed instead."""
    return replace(options, tolerance=accuracy.first_tolerance(options)) if options.check else options


class _Guard:
    """Stands between one member's solve and `fun`, so that an exception ends it with all that it has computed."""

    def __init__(self, family: Family, problem: Problem) -> None:
        self._problem, self._as_declared = problem, problem.fun
        self._quickest = family.fun if family.takes_one_state else problem.fun
        self.error: Exception | None = None  # the last, unless it said no more than NaN would
        self.calls, self._raises, self._barrier = 0, 0, math.nan

    def call(self, x: float, y: Array, *args: object) -> object:
        self.calls += 1
        try:
            return self._quickest(x, y, *args)
        except Exception as error:
            if self._quickest is self._as_declared:
                return self._in_place_of(error, x, y)
        try:
            return self._as_declared(x, y, *args)
        except Exception as error:
            return self._in_place_of(error, x, y)

    def _in_place_of(self, error: Exception, x: float, y: Array) -> Array:
        span = self._problem.span
        if stands_for_nan(error, y) or (x == span.start and np.array_equal(y, self._problem.y0)):
            raise error
        if not np.isnan(y).any():
            self.error = error
            if not isinstance(error, raising.AT_AN_EDGE):
                self._raises, self._barrier = raising.count_raise(self._raises, self._barrier, span.direction * x)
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
        self._events = [event.for_one_member(family, reset_of_one(event, family)) for event in events]

    def solve(self, i: int, options: Options, called: SideEffectsError | None = None) -> None:
        """`called` holds the state of this member's first reset, if that call has been made."""
        answers, problem, events = self._answers, self._family.member(i), self._events[:]
        if called is not None and (reset := reset_of(events[called.event])) is not None:
            events[called.event] = self._given[called.event].for_one_member(self._family, _after(called.state, reset))
        guard = _Guard(self._family, problem)
        # With t_eval itself, the result would not hold the last point.
        request = Request(dense=self._t_eval is not None, events=events or None)
        try:
            result = self._solve(replace(problem, fun=guard.call), options, request)
        except Exception as error:
            answers.message[i] = raising.message(error)
            answers.nfev[i] += guard.calls
            return
        self._answer(i, result)
        is_spent = options.max_nfev is not None and guard.calls >= options.max_nfev
        if guard.error is not None and result.outcome in (Outcome.FAILED, Outcome.BUDGET) and not is_spent:
            answers.outcome[i], answers.message[i] = OUTCOMES.index(Outcome.FAILED), raising.message(guard.error)

    def _answer(self, i: int, result: Result) -> None:
        answers, family, t_eval = self._answers, self._family, self._t_eval
        answers.outcome[i], answers.message[i] = OUTCOMES.index(result.outcome), result.message
        answers.x[i], answers.y[:, i], answers.checked_to[i] = result.t[-1], result.y[:, -1], result.checked_to
        answers.nfev[i] += result.nfev
        if result.x_star is not None:
            for name in LAW_FIELDS:
                getattr(answers, name)[..., i] = result[name]
        if t_eval is not None and result.sol is not None:
            known = family.span.direction * (result.t[-1] - t_eval) >= 0
            if result.x_star is not None and result.x_star_error is not None:
                known &= abs(t_eval - result.x_star) > result.x_star_error
            answers.y_eval[:, i, known] = result.sol(t_eval[known])
        for hits, x, y in zip(answers.hits, result.t_events or (), result.y_events or (), strict=True):
            hits.append((np.full(len(x), i), x, y.reshape(len(x), len(family.y0)).T))


def _after(state: Array, reset: Function) -> Function:
    """`reset`, but for its first call, which has given `state`."""
    waiting = [state]
    return lambda *arguments: waiting.pop() if waiting else reset(*arguments)
