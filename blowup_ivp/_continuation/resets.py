"""Call the user's `reset` functions, and give a second solution the same resets."""

import reprlib
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from .._common.arrays import Array
from .._output.events import reset_of
from .._problem.problem import Problem
from .._problem.user_functions import as_numbers, first_call
from .side_effects import reachable_state


class Reset(Protocol):
    def __call__(self, event: int, x: float, y: Array) -> Array:
        """The state after the reset of the event with this index."""


class _Call(NamedTuple):
    x: float
    before: Array
    after: Array


def new_state(reset: Callable[..., object], problem: Problem, x: float, y: Array) -> Array:
    """What `reset` returns, checked."""
    returned = first_call("reset", reset, x, y.copy(), problem.args)
    state = as_numbers(returned)
    if state is None or (state.dtype.kind == "c" and not problem.is_complex):
        raise TypeError(f"{_shown(returned, x)}; it must return the new state, as numbers of the kind in `y0`.")
    if np.atleast_1d(state).shape != y.shape:
        raise ValueError(
            f"{_shown(returned, x)}, of shape {state.shape}; it must return the whole state, of shape {y.shape}."
        )
    if np.isnan(state).any():
        raise ValueError(
            f"{_shown(returned, x)}; the new state must not hold NaN, so give a value to each component that is "
            "infinite in y_star."
        )
    return state.astype(problem.y0.dtype).reshape(-1)


def _shown(returned: object, x: float) -> str:
    return f"`reset` returned {reprlib.repr(returned)} at x = {x:.10g}"


class Resets:
    """A `Reset` that calls the user's functions, and remembers what they gave."""

    def __init__(self, problem: Problem, events: Sequence[object]) -> None:
        self._problem = problem
        self._functions = {i: reset for i, fn in enumerate(events) if (reset := reset_of(fn)) is not None}
        self._calls: dict[int, list[_Call]] = {i: [] for i in self._functions}
        self._has_side_effects = False

    def __bool__(self) -> bool:
        return bool(self._functions)

    @property
    def were_used(self) -> bool:
        return any(self._calls.values())

    def __call__(self, event: int, x: float, y: Array) -> Array:
        reset, calls = self._functions[event], self._calls[event]
        # Looking costs as much as a piece of the solution, so it is done at the calls numbered 1, 2, 4, 8, ...
        looks = not self._has_side_effects and not len(calls) & (len(calls) + 1)
        before = reachable_state(reset, *self._problem.args) if looks else None
        after = new_state(reset, self._problem, x, y)
        if looks and reachable_state(reset, *self._problem.args) != before:
            self._has_side_effects = True
        calls.append(_Call(x, y, after))
        return after

    def are_repeatable(self) -> bool:
        """Whether they may be called again. To be asked once the solution is complete, so that it is not disturbed."""
        try:
            return not self._has_side_effects and all(
                np.array_equal(new_state(self._functions[i], self._problem, x, before), after)
                for i, calls in self._calls.items()
                for x, before, after in calls
            )
        except Exception:  # it worked for these arguments before, so it has memory
            return False

    def repeated(self) -> Reset:
        return lambda event, x, y: new_state(self._functions[event], self._problem, x, y)

    def replayed(self) -> Reset:
        """With no call: each gives the state that it gave before, plus the difference of its arguments.

        It raises IndexError at an occurrence that the first solution did not have.
        """
        waiting = {i: deque(calls) for i, calls in self._calls.items()}

        def replay(event: int, x: float, y: Array) -> Array:
            _, before, after = waiting[event].popleft()
            difference = y - before
            state: Array = after + np.where(np.isfinite(difference), difference, 0.0)
            return state

        return replay
