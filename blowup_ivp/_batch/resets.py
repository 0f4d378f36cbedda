"""Resets for many members at once, whether they were written for columns or for one state."""

import contextlib
import inspect
from collections.abc import Sequence
from functools import partial

import numpy as np

from .._common.arrays import Array
from .._common.types import Function
from .._continuation.resets import new_state
from .._continuation.side_effects import reachable_state
from .._output.events import reset_of
from .._problem.problem import Problem
from .._problem.user_functions import first_call
from . import trials
from .events import FamilyEvent
from .family import Family, Params, as_column, by_columns, one_by_one


class SideEffectsError(Exception):
    """A reset keeps a log or a count, so it must be called just once at each occurrence, as only a single solve does.

    One call has been made. `state` is what it gave for that `member` and `event`.
    """

    def __init__(self, member: int, event: int, state: Array) -> None:
        self.member, self.event, self.state = member, event, state


def check_signature(event: Function, problem: Problem) -> None:
    """Raise as a single solve would if its reset cannot take these arguments. No reset runs: it may keep a log."""
    if (reset := reset_of(event)) is None:
        return
    try:
        signature = inspect.signature(reset, follow_wrapped=False)
    except (TypeError, ValueError):
        return
    with contextlib.suppress(TypeError):
        signature.bind(problem.span.start, problem.y0, *problem.args)
        return
    first_call("reset", reset, problem.span.start, problem.y0, problem.args)


def reset_of_one(event: FamilyEvent, family: Family) -> Function | None:
    reset = reset_of(event.given)
    return partial(_either_way, reset, len(family.params)) if reset and family.takes_columns else reset


def _either_way(reset: Function, count: int, x: float, y: Array, *args: object) -> object:
    try:
        returned = reset(x, y.copy(), *args)
        if np.size(returned) == len(y):  # type: ignore[arg-type]
            return np.ravel(returned)  # type: ignore[call-overload]
    except Exception as error:
        try:
            return _columns(as_column(reset, count, x, y, *args), y[:, None])[:, 0]
        except Exception:
            raise error from None
    try:
        return _columns(as_column(reset, count, x, y, *args), y[:, None])[:, 0]
    except Exception:
        return returned  # for the single solver to explain


def _columns(returned: object, y: Array) -> Array:
    """New states in the shape of `y`. A row may be one number for all."""
    rows = returned if isinstance(returned, list | tuple) else np.atleast_2d(returned)  # type: ignore[call-overload]
    states = np.array([np.broadcast_to(row, y.shape[1:]) for row in rows])
    return states.astype(y.dtype, casting="same_kind").reshape(y.shape)


class FamilyResets:
    """Each is tried when it is first due, since it may expect the state of an occurrence."""

    def __init__(self, family: Family, events: Sequence[FamilyEvent]) -> None:
        self._family, self._events = family, events
        self._takes_columns: dict[int, bool] = {}

    def apply(self, event: int, members: Array, x: Array, y: Array) -> Array:
        """The new states of these members; NaN where the reset raises or gives no state."""
        params = tuple(p[members] for p in self._family.params)
        if event not in self._takes_columns:
            self._refuse_side_effects(event, int(members[0]), x[:1], y[:, :1], tuple(p[:1] for p in params))
            some = np.arange(trials.trial_count(len(y))) % len(x)
            trial = event, x[some], trials.scattered(y[:, some]), tuple(p[some] for p in params)
            self._takes_columns[event] = self._family.takes_columns and trials.agree(
                partial(self._together, *trial), partial(self._singly, *trial)
            )
        if self._takes_columns[event]:
            return by_columns(partial(self._together, event), x, y, params, len(y))[0]
        return self._singly(event, x, y, params)

    def _refuse_side_effects(self, event: int, member: int, x: Array, y: Array, params: Params) -> None:
        roots = reset_of(self._events[event].given), *self._family.args
        before = reachable_state(*roots)
        state = self._singly(event, x, y, params)[:, 0]
        if reachable_state(*roots) != before:
            raise SideEffectsError(member, event, state)

    def _together(self, event: int, x: Array, y: Array, params: Params) -> Array:
        reset = reset_of(self._events[event].given)
        assert reset is not None
        return _columns(reset(x.copy(), y.copy(), *params, *self._family.args), y)

    def _singly(self, event: int, x: Array, y: Array, params: Params) -> Array:
        family, states = self._family, np.empty_like(y)
        reset = reset_of_one(self._events[event], family)
        assert reset is not None
        for i, arguments in enumerate(one_by_one(x, y, params, family.args)):
            at, state = arguments[:2]
            problem = Problem(family.fun, family.span, state, family.order, arguments[2:])
            try:
                states[:, i] = new_state(reset, problem, at, state)
            except Exception:
                states[:, i] = np.nan
        return states
