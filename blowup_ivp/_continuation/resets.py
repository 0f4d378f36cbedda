"""Call the user's `reset` functions, and give a second solution the same resets.

Each is called exactly once at each occurrence of the solution that is returned. The second solution, which measures
the errors, gets a `PrivateCopy` of it. Where no copy gives the same states, it gets a replay of those.
"""

import reprlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._common.arrays import Array
from .._output.events import reset_of
from .._problem.problem import Problem
from .._problem.user_functions import as_numbers, first_call
from .private_copy import NotPrivateError, PrivateCopy


class Reset(Protocol):
    """The resets of a problem's events, as a chain applies them."""

    def __call__(self, event: int, x: float, y: Array) -> Array:
        """Return the state after the reset of the event with this index."""


class _ResetCall(NamedTuple):
    """One call of a reset, with the states before and after it."""

    x: float
    before: Array
    after: Array


def new_state(reset: Callable[..., object], problem: Problem, x: float, y: Array) -> Array:
    """Call a reset and return its state in the type of ``y0``, or raise an error that names `reset`."""
    returned = first_call("reset", reset, x, y.copy(), problem.args)
    state = as_numbers(returned)
    if state is None or (state.dtype.kind == "c" and not problem.is_complex):
        raise TypeError(f"{_quoted(returned, x)}; it must return the new state, as numbers of the kind in `y0`.")
    if np.atleast_1d(state).shape != y.shape:
        raise ValueError(
            f"{_quoted(returned, x)}, of shape {state.shape}; it must return the whole state, of shape {y.shape}."
        )
    if np.isnan(state).any():
        raise ValueError(
            f"{_quoted(returned, x)}; the new state must not hold NaN, so give a value to each component that is "
            "infinite in y_star."
        )
    return state.astype(problem.y0.dtype).reshape(-1)


def _quoted(returned: object, x: float) -> str:
    """Return the opening of an error message, which quotes what a reset returned."""
    return f"`reset` returned {reprlib.repr(returned)} at x = {x:.10g}"


class Resets:
    """A `Reset` that calls the user's functions, and remembers what they gave. It is false if no event has a reset."""

    def __init__(self, problem: Problem, events: Sequence[object]) -> None:
        self._problem = problem
        self._functions = {i: reset for i, fn in enumerate(events) if (reset := reset_of(fn)) is not None}
        self._calls: dict[int, list[_ResetCall]] = {i: [] for i in self._functions}

    def __bool__(self) -> bool:
        return bool(self._functions)

    @property
    def were_used(self) -> bool:
        return any(self._calls.values())

    def __call__(self, event: int, x: float, y: Array) -> Array:
        after = new_state(self._functions[event], self._problem, x, y)
        self._calls[event].append(_ResetCall(x, y, after))
        return after

    def copied(self) -> Reset | None:
        """Return a `Reset` that calls private copies, or None unless those reproduce every call so far.

        They do not if a reset is random, or if its result depends on the calls before it.
        """
        copies = {event: PrivateCopy(reset, self._problem.args) for event, reset in self._functions.items()}

        def reset(event: int, x: float, y: Array) -> Array:
            return new_state(copies[event], self._problem, x, y)

        try:
            reproduces = all(
                np.array_equal(reset(event, call.x, call.before), call.after)
                for event, calls in self._calls.items()
                for call in calls
            )
        except (Exception, NotPrivateError):
            return None
        return reset if reproduces else None

    def replayed(self) -> Reset:
        """Return a `Reset` that gives each state that was given before, plus the difference of its arguments.

        It raises IndexError at an occurrence that the first solution did not have.
        """
        waiting = {i: deque(calls) for i, calls in self._calls.items()}

        def replay(event: int, x: float, y: Array) -> Array:
            _, before, after = waiting[event].popleft()
            difference = y - before
            state: Array = after + np.where(np.isfinite(difference), difference, 0.0)
            return state

        return replay
