"""Events for many members at once, whether they were written for columns or for one state."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from .._common.arrays import EPS, Array
from .._output.events import BlowupEvent, Event, event_value, limit_and_direction
from .._problem.user_functions import as_numbers, first_call
from .family import Family, Params, as_column, by_columns, one_by_one

# An event is tried on this many different states, to see whether it treats columns independently.
TRIAL_STATES = 7
# Bisection alone would need 52 rounds, and Chandrupatla's method is never much slower.
MAX_ROOT_ROUNDS = 80


@dataclass(frozen=True)
class FamilyEvent:
    given: Any  # as the user gave it
    takes_columns: bool
    takes_one_state: bool

    @property
    def is_watched(self) -> bool:
        return not isinstance(self.given, BlowupEvent)

    def values(self, x: Array, y: Array, params: Params, args: tuple[Any, ...]) -> Array:
        """NaN for the members for which it raises."""
        fn = _unwrapped(self.given)
        if self.takes_columns:
            values: Array = by_columns(
                lambda x, y, params: np.array(fn(x, y, *params, *args), float).reshape(1, len(x)), x, y, params, 1
            )[0]
            return values
        return np.array([_or_nan(fn, arguments) for arguments in one_by_one(x, y, params, args)])

    def for_one_member(self, family: Family) -> Any:
        if self.takes_one_state:
            return self.given
        limit, direction = limit_and_direction(self.given)
        return Event(
            partial(as_column, _unwrapped(self.given), len(family.params)),
            int(limit) if limit < math.inf else False,
            direction,
        )


def _unwrapped(given: Any) -> Any:
    return given.fn if isinstance(given, Event) else given


def _or_nan(fn: Callable[..., Any], arguments: tuple[Any, ...]) -> float:
    try:
        return event_value(fn(*arguments))
    except Exception:
        return math.nan


def classify(given: Any, family: Family, member: int) -> FamilyEvent:
    """Find out how an event can be called, or raise what it does at the start of a member.

    One written for a single state may still run on columns and give nonsense, as a norm does. So it is
    said to take columns only if it then gives what it gives for each column alone.
    """
    limit_and_direction(given)
    problem = family.member(member)
    try:
        event_value(first_call("events", given, family.span.start, problem.y0, problem.args))
        refusal = None
    except Exception as error:
        refusal = error
    takes_columns = (
        family.vectorized
        and not isinstance(given, BlowupEvent)
        and _treats_columns_apart(given, family, member, refusal is None)
    )
    if refusal is not None and not takes_columns:
        raise refusal
    return FamilyEvent(given, takes_columns, refusal is None)


def _treats_columns_apart(given: Any, family: Family, member: int, takes_one_state: bool) -> bool:
    count, n, span = TRIAL_STATES + (len(family.y0) == TRIAL_STATES), len(family.y0), family.span
    sample = family.subset((member + np.arange(count) * max(len(family) // count, 1)) % len(family))
    spread = np.cos(np.arange(n * count).reshape(n, count) ** 2.0)
    y = (sample.y0 + (1 + abs(sample.y0)) * spread * 0.3) * 10.0 ** (np.arange(count) - 1.0).clip(0)
    y[:, 0] = sample.y0[:, 0]
    x = span.start + span.direction * min(abs(span.end - span.start), 1.0) * np.arange(count) / count
    fn = _unwrapped(given)
    alone = fn if takes_one_state else partial(as_column, fn, len(family.params))
    try:
        together = as_numbers(fn(x, y.copy(), *sample.params, *family.args))
    except Exception:
        return False
    apart = [_or_nan(alone, arguments) for arguments in one_by_one(x, y, sample.params, family.args)]
    return (
        together is not None
        and together.shape in ((count,), (1, count))
        and np.allclose(together, apart, 1e-12, 0.0, equal_nan=True)
    )


def find_roots(along: Callable[[Array, Array], Array], a: Array, b: Array, at_a: Array, at_b: Array) -> Array:
    """The zeros that a and b bracket, by Chandrupatla's method. ``along(u, members)`` gives some members' values.

    SciPy has it from version 1.15 on only.
    """
    roots, members = np.where(abs(at_a) <= abs(at_b), a, b), np.arange(len(a))
    tolerance, share, going = 4 * EPS * np.maximum(abs(a), abs(b)), np.full(len(a), 0.5), (at_a != 0) & (at_b != 0)
    for _ in range(MAX_ROOT_ROUNDS):
        members, a, b, at_a, at_b, tolerance, share = (v[going] for v in (members, a, b, at_a, at_b, tolerance, share))
        if not len(members):
            break
        u = a + share * (b - a)
        value = along(u, members)
        same = np.sign(value) == np.sign(at_a)
        c, at_c = np.where(same, a, b), np.where(same, at_a, at_b)
        b, at_b, a, at_a = np.where(same, b, a), np.where(same, at_b, at_a), u, value
        roots[members] = np.where(abs(at_a) <= abs(at_b), a, b)
        least = tolerance / abs(b - a)
        going = (value != 0) & (least < 0.5)
        place, level = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
        quadratic = at_a / (at_b - at_a) * at_c / (at_b - at_c) + (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (
            at_c - at_b
        )
        share = np.clip(np.where((level**2 < place) & ((1 - level) ** 2 < 1 - place), quadratic, 0.5), least, 1 - least)
    return roots
