"""This module classifies the result of a solve by its *fate*, the property whose change `find_critical` locates.

The search only asks whether two fates are equal. Its messages name them with `describe_fates`.
"""

import reprlib
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from .._common.outcome import Outcome
from .._common.types import Scalar, ScalarFunction
from .._output.events import limit_and_direction
from .._output.messages import LISTED_COMPONENTS
from .._output.result import BlowupResult

# The index of a diverging component, and its infinite limit with the sign.
InfiniteLimit: TypeAlias = tuple[int, complex]


@dataclass(frozen=True)
class DefaultFate:
    """A default fate records how a solve ended.

    Attributes
    ----------
    outcome
        The outcome of the solve.
    terminal_event
        The index of the event that ended the solve, if one did.
    compared_limits
        The infinite limits, if they count as part of the fate in this search, and otherwise none.
    limits
        The infinite limits, which messages show whether or not they count.
    """

    outcome: Outcome
    terminal_event: int | None
    compared_limits: tuple[InfiniteLimit, ...]
    limits: tuple[InfiniteLimit, ...] = field(compare=False)


@dataclass(frozen=True)
class UserFate:
    """A user's fate wraps a value of the function `fate`, so that it never equals the fate of a failed solve."""

    value: Hashable


Fate: TypeAlias = DefaultFate | UserFate


def choose_classifier(
    low_result: BlowupResult[Scalar],
    high_result: BlowupResult[Scalar],
    events: Sequence[ScalarFunction],
    user_function: Callable[[BlowupResult[Scalar]], Hashable] | None,
) -> Callable[[BlowupResult[Scalar]], Fate]:
    """Return the function that gives the fate of each solve in a search, given the solves at the bracket's ends.

    By default, the diverging components and their signs count only if nothing else tells the two ends apart. In a
    system they often change with p, and each new pattern would otherwise be a third fate that widens the error bar.
    """
    low_fate = _default_fate(low_result, events, limits_count=False)
    high_fate = _default_fate(high_result, events, limits_count=False)
    limits_count = low_fate == high_fate

    def classify(result: BlowupResult[Scalar]) -> Fate:
        # An unfinished solve says nothing about the solution, so the user's function must not judge it.
        is_unfinished = result.outcome in (Outcome.FAILED, Outcome.BUDGET)
        if user_function is None or is_unfinished:
            return _default_fate(result, events, limits_count)
        return _user_fate(user_function(result))

    return classify


def terminal_event_index(result: BlowupResult[Scalar], events: Sequence[ScalarFunction]) -> int | None:
    """Return the index of the event that ended the solve, or None if its outcome is not "event"."""
    if result.outcome is not Outcome.EVENT or result.t_events is None:
        return None
    for index, event in enumerate(events):
        terminal_count, _ = limit_and_direction(event)
        if len(result.t_events[index]) >= terminal_count:
            return index
    return None


def _default_fate(result: BlowupResult[Scalar], events: Sequence[ScalarFunction], limits_count: bool) -> DefaultFate:
    """Return the default fate of a solve, with or without its infinite limits in the comparison."""
    limits = _infinite_limits(result)
    compared_limits = limits if limits_count else ()
    return DefaultFate(result.outcome, terminal_event_index(result, events), compared_limits, limits)


def _infinite_limits(result: BlowupResult[Scalar]) -> tuple[InfiniteLimit, ...]:
    """Return the index and the limit of each diverging component.

    The finite part of a complex limit varies continuously with p, so it is replaced by zero.
    """
    if result.y_star is None:
        return ()
    limits: list[InfiniteLimit] = []
    for index in np.flatnonzero(np.isinf(result.y_star)):
        limit = complex(result.y_star[index])
        real = limit.real if np.isinf(limit.real) else 0.0
        limits.append((int(index), complex(real, limit.imag) if np.isinf(limit.imag) else real))
    return tuple(limits)


def _user_fate(returned: Hashable) -> UserFate:
    """Return the fate for a value of the user's function, or raise an error if equality cannot classify by it."""
    try:
        hash(returned)
        value = _comparable(returned)
        holds_nan = _holds_nan(value)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"`fate` returned {reprlib.repr(returned)}, which cannot be compared ({error}). It must return a "
            "hashable value, such as a bool, a string or a tuple. For an array, return tuple(array)."
        ) from None
    if holds_nan:
        raise ValueError(
            f"`fate` returned {reprlib.repr(value)}, which cannot be compared: NaN is not equal to itself. "
            "Return another value for that case, such as None."
        )
    return UserFate(value)


def _comparable(value: Hashable) -> Hashable:
    """Return the value with Python's scalars in place of NumPy's, which broadcast when compared with a tuple."""
    if isinstance(value, np.generic):
        scalar: Hashable = value.item()
        return scalar
    if type(value) is tuple:
        return tuple(_comparable(item) for item in value)
    if isinstance(value, Iterator):
        raise TypeError("an iterator equals no other")
    return value


def _holds_nan(value: object) -> bool:
    """Return whether the value, or an item of it, is unequal to itself."""
    if isinstance(value, tuple | frozenset):
        return any(_holds_nan(item) for item in value)
    return bool(value != value)


def describe_fates(fates: Sequence[Fate]) -> list[str]:
    """Return a phrase for each of the fates that one message names, such that different fates read differently.

    A phrase lists only a few diverging components, so those in which the blow-ups differ come first.
    """
    limit_sets = [set(fate.limits) for fate in fates if isinstance(fate, DefaultFate) and fate.limits]
    shared_limits = set.intersection(*limit_sets) if limit_sets else set()
    return [
        _describe_value(fate.value) if isinstance(fate, UserFate) else _describe_default(fate, shared_limits)
        for fate in fates
    ]


def _describe_value(value: Hashable) -> str:
    """Return a user's fate as text, with a string in the same quotes as an outcome."""
    return f'"{value}"' if isinstance(value, str) else repr(value)


def _describe_default(fate: DefaultFate, shared_limits: set[InfiniteLimit]) -> str:
    """Return a default fate as text, in which the shared limits are the first to be left out."""
    if fate.terminal_event is not None:
        return f'"{fate.outcome}" (events[{fate.terminal_event}])'
    if not fate.limits:
        return f'"{fate.outcome}"'

    distinctive_first = sorted(fate.limits, key=lambda limit: limit in shared_limits)
    listed = sorted(distinctive_first[:LISTED_COMPONENTS])
    phrases = [f"y[{index}] -> {limit:+}" for index, limit in listed]
    if len(fate.limits) > len(listed):
        phrases.append(f"and {len(fate.limits) - len(listed)} more")
    return f'"{fate.outcome}" ({", ".join(phrases)})'
