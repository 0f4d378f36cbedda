"""Evaluate an event for many members at once, whether it was written for columns or for one state.

`solve_blowup_batch` calls `classify_event` once for each event. `watch` then evaluates it for the vectorized solver,
and `fallback` takes a form of it for one member.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from .._common.arrays import Array
from .._common.types import Function, ScalarFunction
from .._output.events import BlowupEvent, Event, event_value, limit_and_direction
from .._problem.rhs import Work
from .._problem.user_functions import first_call, stands_for_nan
from .._starts.solve import first_evaluation, is_singular
from . import trials
from .family import Family, Params, as_column, by_columns, one_by_one


@dataclass(frozen=True)
class FamilyEvent:
    """One of the user's events, and the ways in which it can be called."""

    given: ScalarFunction  # as the user gave it
    takes_columns: bool  # whether it works on y of shape (n, k), and treats the columns independently
    takes_one_state: bool  # whether it works on y of shape (n,)

    @property
    def is_watched(self) -> bool:
        """Whether the event is a function whose zeros are sought. A `blowup_event` only marks x*."""
        return not isinstance(self.given, BlowupEvent)

    def values(self, x: Array, y: Array, params: Params, args: tuple[object, ...]) -> Array:
        """Return the event's value for each member, or NaN where it raises."""
        fn = _unwrapped(self.given)
        if self.takes_columns:
            values: Array = by_columns(partial(_values_of_columns, fn, args), x, y, params, 1)[0][0]
            return values
        return np.array([_value_or_nan(fn, arguments) for arguments in one_by_one(x, y, params, args)])

    def for_one_member(self, family: Family, reset: Function | None) -> ScalarFunction:
        """Return the event as a function of one state, for the single solver, with `reset` in place of its own."""
        given = replace(self.given, reset=reset) if isinstance(self.given, Event | BlowupEvent) else self.given
        if self.takes_one_state:
            return given
        limit, direction = limit_and_direction(given)
        fn = cast(ScalarFunction, partial(as_column, _unwrapped(given), len(family.params)))
        terminal = int(limit) if limit < math.inf else False
        return Event(fn, terminal, direction, reset)


def _unwrapped(given: ScalarFunction) -> ScalarFunction:
    """Return the function inside an `Event`, or else the function as given."""
    return given.fn if isinstance(given, Event) else given


def _values_of_columns(fn: Function, args: tuple[object, ...], x: Array, y: Array, params: Params) -> Array:
    """Call an event on columns, and return its values as one row."""
    return np.array(fn(x, y, *params, *args), float).reshape(1, len(x))


def _value_or_nan(fn: Function, arguments: tuple[object, ...]) -> float:
    try:
        return event_value(fn(*arguments))
    except Exception:
        return math.nan


def classify_event(given: ScalarFunction, family: Family, member: int) -> FamilyEvent:
    """Find out how an event can be called. If it works in neither way, raise its exception at the start of `member`."""
    limit_and_direction(given)  # raises if `terminal` or `direction` is invalid
    problem = family.member(member)
    refusal = None  # what the event raises for one state
    try:
        event_value(first_call("events", given, family.span.start, problem.y0, problem.args))
    except Exception as error:
        # At a singular start the event may have no value either.
        if not (stands_for_nan(error, problem.y0) and is_singular(first_evaluation(problem, Work()))):
            refusal = error
    takes_columns = (
        family.takes_columns
        and not isinstance(given, BlowupEvent)
        and _treats_columns_apart(_unwrapped(given), family, member, refusal is None)
    )
    if refusal is not None and not takes_columns:
        raise refusal
    return FamilyEvent(given, takes_columns, refusal is None)


def _treats_columns_apart(fn: Function, family: Family, member: int, takes_one_state: bool) -> bool:
    """Return whether an event gives the same values on columns of trial states as on each of them."""
    count = trials.trial_count(len(family.y0))
    sample = family.subset((member + np.arange(count) * max(len(family) // count, 1)) % len(family))
    x = family.span.start + trials.reach(family.span) * np.arange(count) / count
    y = trials.scattered(np.where(np.isfinite(sample.y0), sample.y0, 1.0))
    of_one_state = fn if takes_one_state else partial(as_column, fn, len(family.params))
    return trials.agree(
        lambda: _values_of_columns(fn, family.args, x, y.copy(), sample.params)[0],
        lambda: np.array(
            [_value_or_nan(of_one_state, arguments) for arguments in one_by_one(x, y, sample.params, family.args)]
        ),
    )
