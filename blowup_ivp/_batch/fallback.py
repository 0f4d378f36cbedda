"""Solve members of a batch one at a time, with the single solver.

This fallback solver takes all members of a small batch, and those of a large one that the vectorized solver leaves
undecided. An exception from a user's function fails only its own member.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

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
from .answers import LAW_FIELDS, OUTCOME_LIST, Answers, last_point
from .events import FamilyEvent
from .family import Family
from .resets import for_one_state
from .slopes import DOMAIN_EDGE_ERRORS, MAX_RAISES, count_raise, exception_message

Result: TypeAlias = BlowupResult[np.float64] | BlowupResult[np.complex128]
SingleSolver: TypeAlias = Callable[[Problem, Options, Request, Work], list[Solution]]

_GIVEN_UP = (Outcome.FAILED, Outcome.BUDGET)


def with_batch_tolerance(options: Options) -> Options:
    """Return the options with which a single solve makes the same runs as the vectorized solver.

    Without `check` they stay as they are, since a stepper is then believed.
    """
    return replace(options, tolerance=accuracy.first_tolerance(options)) if options.check else options


class _ExceptionGuard:
    """A wrapper of one member's `fun`, with which an exception ends the solve but keeps all that it has computed."""

    def __init__(self, family: Family, problem: Problem) -> None:
        self._problem = problem
        # A vectorized `fun` that also takes one state is called so, which saves making a column.
        self.fastest_fun = family.fun if family.takes_one_state else problem.fun
        self.error: Exception | None = None  # the last exception that said more than NaN would
        self._raises, self._barrier = 0, math.nan  # as in `count_raise`

    def function(self) -> Function:
        """Return the guarded `fun`. It is a closure, which is quicker to call than a method."""
        fastest_fun, as_declared = self.fastest_fun, self._problem.fun

        def guarded(x: float, y: Array, *args: object) -> object:
            try:
                return fastest_fun(x, y, *args)
            except Exception as error:
                if fastest_fun is as_declared:
                    return self._nan_in_place_of(error, x, y)
            # The exception may only mean that `fun` needs a column here.
            try:
                return as_declared(x, y, *args)
            except Exception as error:
                return self._nan_in_place_of(error, x, y)

        return guarded

    def _nan_in_place_of(self, error: Exception, x: float, y: Array) -> Array:
        """Count an exception and return NaN slopes, or end the solve if there have been too many.

        An exception at the start, or one that stands for NaN anyway, is left to the single solver.
        """
        span = self._problem.span
        if stands_for_nan(error, y) or (x == span.start and np.array_equal(y, self._problem.y0)):
            raise error
        if not np.isnan(y).any():
            self.error = error
            if not isinstance(error, DOMAIN_EDGE_ERRORS):
                count, barrier = count_raise(self._raises, self._barrier, span.direction * x)
                self._raises, self._barrier = int(count), float(barrier)
        if self._raises >= MAX_RAISES:
            raise BudgetSpentError  # the one exception after which a solve returns
        return np.full_like(y, np.nan)


class _Attempt(NamedTuple):
    """One single solve of a member."""

    segments: list[Solution]
    result: Result | None  # None if the solve itself raised
    error: Exception | None  # the exception that ended the solve

    @property
    def has_given_up(self) -> bool:
        """Whether the solve has found no outcome, though none of the user's functions has raised."""
        return self.error is None and self.result is not None and self.result.outcome in _GIVEN_UP


class FallbackSolver:
    """The solver of one member at a time, which puts each result into `answers`."""

    def __init__(
        self, family: Family, t_eval: Array | None, events: Sequence[FamilyEvent], solve: SingleSolver, answers: Answers
    ) -> None:
        self._family = family
        self._t_eval = t_eval
        self._solve = solve
        self._answers = answers
        self._has_resets = any(reset_of(event.given) for event in events)
        # The guard takes a third of a cheap solve's time, so it is used only once a member has failed, and that one is
        # solved again. A reset may keep a log, and must not be called twice.
        self._is_guarded = self._has_resets
        self._events = [event.for_one_member(family, for_one_state(reset_of(event.given), family)) for event in events]

    def solve(self, i: int, options: Options, as_given: Options) -> None:
        """Solve a member with `options`. If its tolerance proves too tight for `fun` or the budget, use `as_given`."""
        attempt = self._attempt(i, options)
        is_tightened = options.tolerance.rtol < as_given.tolerance.rtol
        if attempt.has_given_up and is_tightened and not self._has_resets:
            second = self._attempt(i, as_given)
            if second.result is not None and second.result.success:
                attempt = second
        self._record(i, attempt)

    def _attempt(self, i: int, options: Options) -> _Attempt:
        """Solve member i with these options, and add its calls of `fun` to the answers."""
        problem = self._family.member(i)
        guard = _ExceptionGuard(self._family, problem)
        work = Work(options.max_nfev)
        request = Request(self._t_eval, events=self._events or None)
        fun = guard.function() if self._is_guarded else guard.fastest_fun
        segments: list[Solution] = []
        error = None
        try:
            segments = self._solve(replace(problem, fun=fun), options, request, work)
        except Exception as raised:
            error = raised
        # The single solver takes some exceptions for NaN, and then ends where they begin.
        ending = segments[-1].ending if segments else None
        may_have_raised = ending is None or ending.cause >= Cause.NOT_FINITE or ending.at_boundary
        if may_have_raised and not self._is_guarded:
            self._is_guarded = True
            return self._attempt(i, options)
        self._answers.nfev[i] += work.calls - work.jacobian_calls
        if not segments:
            return _Attempt(segments, None, error)
        result = assemble(segments, work)
        is_ended_by_exception = result.outcome in _GIVEN_UP and work.calls < work.limit
        return _Attempt(segments, result, guard.error if is_ended_by_exception else None)

    def _last_point(self, segments: list[Solution]) -> tuple[float, Array]:
        """Return the last x and y of a solve, which its result does not hold if `t_eval` was given."""
        ending = segments[-1].ending
        if ending.singular is not None and ending.cause == Cause.SINGULAR:
            x, y = last_point(ending.singular, self._family)
            return float(x), y
        output = segments[0].output
        for segment in reversed(segments):
            # A segment that only records the ending has no state of its own.
            if segment.output.y is not segment.output.problem.y0:
                output = segment.output
                break
        return float(output.position.x), output.y

    def _record(self, i: int, attempt: _Attempt) -> None:
        """Write an attempt into the answers of member i."""
        answers, family = self._answers, self._family
        segments, result, error = attempt
        if error is not None:
            answers.outcome[i], answers.message[i] = OUTCOME_LIST.index(Outcome.FAILED), exception_message(error)
        if result is None:
            return
        if error is None:
            answers.outcome[i], answers.message[i] = OUTCOME_LIST.index(result.outcome), result.message
        if self._t_eval is None:
            answers.x[i], answers.y[:, i] = result.t[-1], result.y[:, -1]
        else:
            answers.x[i], answers.y[:, i] = self._last_point(segments)
        answers.checked_to[i] = result.checked_to
        if result.x_star is not None:
            for name in LAW_FIELDS:
                getattr(answers, name)[..., i] = result[name]
        if self._t_eval is not None:
            answers.y_eval[:, i, : len(result.t)] = result.y
        for hits, x, y in zip(answers.hits, result.t_events or (), result.y_events or (), strict=True):
            hits.append((np.full(len(x), i), x, y.reshape(len(x), len(family.y0)).T))
