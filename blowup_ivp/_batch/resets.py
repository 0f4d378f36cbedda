"""Apply resets to many members at once, whether they were written for columns or for one state.

The vectorized solver may solve a member several times, or leave it to the fallback solver after all. So its `Chain`
never calls the user's reset, but only a `PrivateCopy` of it. If that shows a side effect, its members go to the
fallback solver, which calls the reset itself once at each occurrence.
"""

import contextlib
import inspect
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._common.arrays import Array
from .._common.types import Function
from .._continuation.private_copy import NotPrivateError, PrivateCopy, Wrapper
from .._continuation.resets import new_state
from .._output.events import reset_of
from .._problem.problem import Problem
from .._problem.user_functions import first_call
from . import trials
from .events import FamilyEvent
from .family import Family, Params, as_column, by_columns, one_by_one


def check_signature(event: Function, problem: Problem) -> None:
    """Raise as a single solve would if the event's reset cannot take the problem's arguments.

    The reset's body is never run, since it may keep a log.
    """
    reset = reset_of(event)
    if reset is None:
        return
    try:
        signature = inspect.signature(reset, follow_wrapped=False)
    except (TypeError, ValueError):  # a compiled function may have no signature
        return
    with contextlib.suppress(TypeError):
        signature.bind(problem.span.start, problem.y0, *problem.args)
        return
    # The arguments do not fit, so this call fails at once, with the message of a single solve.
    first_call("reset", reset, problem.span.start, problem.y0, problem.args)


def for_one_state(reset: Function | None, family: Family) -> Function | None:
    """Return the reset as a function of one state. In a vectorized batch it may have been written for columns only."""
    if reset is None or not family.takes_columns:
        return reset
    return ForOneState(reset, len(family.params))


class ForOneState(Wrapper):
    """A reset as a function of one state, which passes that state as a column if the reset takes only columns."""

    def __init__(self, reset: Function, param_count: int) -> None:
        self.wrapped = reset
        self._param_count = param_count
        self._needs_column: bool | None = None  # None until a call has shown it

    def __call__(self, x: float, y: Array, *args: object) -> object:
        if self._needs_column is None:
            self._needs_column = self._try_copy(x, y, args)
        if self._needs_column is not None:
            return self._call(self.wrapped, self._needs_column, x, y, args)
        self._needs_column, state = self._find_call_form(self.wrapped, x, y, args)
        return state

    def _try_copy(self, x: float, y: Array, args: tuple[object, ...]) -> bool | None:
        """Return whether a private copy of the reset needs a column, or None if the copy does not show it.

        The copy is tried first because a call that fails halfway may already have written to a log.
        """
        try:
            return self._find_call_form(PrivateCopy(self.wrapped, args), x, y, args)[0]
        except (Exception, NotPrivateError):
            return None

    def _find_call_form(self, reset: Function, x: float, y: Array, args: tuple[object, ...]) -> tuple[bool, object]:
        """Return whether the reset needs a column, and the state that it gives."""
        try:
            returned = self._call(reset, False, x, y, args)
        except Exception as error:
            try:
                return True, self._call(reset, True, x, y, args)
            except Exception:
                raise error from None
        if np.size(returned) != len(y):  # type: ignore[arg-type]
            with contextlib.suppress(Exception):  # or else the single solver explains what is wrong with the first
                return True, self._call(reset, True, x, y, args)
        return False, returned

    def _call(self, reset: Function, with_column: bool, x: float, y: Array, args: tuple[object, ...]) -> object:
        """Call the reset with a column or with a plain state, and return the new state flattened."""
        if with_column:
            return _as_columns(as_column(reset, self._param_count, x, y.copy(), *args), y[:, None])[:, 0]
        returned = reset(x, y.copy(), *args)
        return np.ravel(returned) if np.size(returned) == len(y) else returned  # type: ignore[call-overload, arg-type]


def _as_columns(returned: object, y: Array) -> Array:
    """Return the new states in the shape of `y`. A row may be one number for all."""
    rows = returned if isinstance(returned, list | tuple) else np.atleast_2d(returned)  # type: ignore[call-overload]
    states = np.array([np.broadcast_to(row, y.shape[1:]) for row in rows])
    return states.astype(y.dtype, casting="same_kind").reshape(y.shape)


class FamilyResets:
    """The resets of a family's events. Each is tried when it is first due, since it may expect such a state."""

    def __init__(self, family: Family, events: Sequence[FamilyEvent]) -> None:
        self._family = family
        # Each of these dictionaries is keyed by the index of the event.
        resets = [reset_of(event.given) for event in events]
        self._given = {index: reset for index, reset in enumerate(resets) if reset}
        self._copies = {index: PrivateCopy(reset, family.args) for index, reset in self._given.items()}
        self._takes_columns: dict[int, bool] = {}

    def apply(self, event: int, members: Array, x: Array, y: Array) -> Array:
        """Return the new states of these members. They are NaN where the reset must be left to the single solver."""
        reset = self._copies[event]
        params = tuple(p[members] for p in self._family.params)
        if event not in self._takes_columns:
            self._takes_columns[event] = self._family.takes_columns and self._treats_columns_apart(event, x, y, params)
        with contextlib.suppress(NotPrivateError):
            if self._takes_columns[event]:
                states = by_columns(partial(self._call_on_columns, reset), x, y, params, len(y))[0]
            else:
                states = self._call_on_each(reset, x, y, params)
            if not reset.has_side_effects():
                return states
        return np.full_like(y, np.nan)

    def _treats_columns_apart(self, event: int, x: Array, y: Array, params: Params) -> bool:
        """Return whether a reset gives the same states on columns of trial states as on each of them."""
        some = np.arange(trials.trial_count(len(y))) % len(x)
        # What it does with made-up states must not count as a side effect, so this copy is thrown away.
        reset = PrivateCopy(self._given[event], self._family.args)
        trial = reset, x[some], trials.scattered(y[:, some]), tuple(p[some] for p in params)
        try:
            return trials.agree(partial(self._call_on_columns, *trial), partial(self._call_on_each, *trial))
        except NotPrivateError:
            return False

    def _call_on_columns(self, reset: Function, x: Array, y: Array, params: Params) -> Array:
        return _as_columns(reset(x.copy(), y.copy(), *params, *self._family.args), y)

    def _call_on_each(self, reset: Function, x: Array, y: Array, params: Params) -> Array:
        """Apply a reset to one member at a time. The new state is NaN where it raises."""
        family = self._family
        states = np.empty_like(y)
        reset_of_one = ForOneState(reset, len(params)) if family.takes_columns else reset
        for i, arguments in enumerate(one_by_one(x, y, params, family.args)):
            at, state = arguments[:2]
            problem = Problem(family.fun, family.span, state, family.order, arguments[2:])
            try:
                states[:, i] = new_state(reset_of_one, problem, at, state)
            except Exception:
                states[:, i] = np.nan
        return states
