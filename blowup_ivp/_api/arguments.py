"""Convert the arguments of the public functions from the forms that people type, or say at once what is wrong.

The `name` that many functions here take is that of the user's argument, for the error message. The options of the
stepper are handled in `keywords`.
"""

import inspect
import math
import os
import reprlib
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from .._common.arrays import Array
from .._common.types import ScalarFunction
from .._output.events import blowup_event
from .._problem.problem import Problem
from .._problem.span import Span
from .._problem.user_functions import as_numbers, real_number, under_callers_errstate

# Output is held this many times over while it is joined.
OUTPUT_COPIES = 2
# Output of up to this many bytes surely fits, so the system is not asked for its memory.
SURELY_FITTING_BYTES = 10**8


class OptionWarning(UserWarning):
    """An option was ignored or adjusted."""


class TooLargeError(ValueError, MemoryError):
    """The output that was asked for would not fit into memory."""


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    level = 1
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("blowup_ivp."):
        level += 1
        frame = frame.f_back
    warnings.warn(message, OptionWarning, stacklevel=level)


def physical_memory() -> float:
    """Return the machine's memory in bytes, or infinity where the system does not say."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


def check_memory(size: int, what: str, remedy: str) -> None:
    """Raise if a result of `size` bytes would not fit into memory. `what` and `remedy` go into the message."""
    if size <= SURELY_FITTING_BYTES:
        return
    memory = physical_memory()
    if OUTPUT_COPIES * size > memory:
        needed = f"{OUTPUT_COPIES * size / 1e9:,.0f} GB"
        raise TooLargeError(f"{what} would need {needed}, and there are {memory / 1e9:,.0f} GB of memory. {remedy}")


def numeric(name: str, value: object, allow_complex: bool = False) -> Array:
    """Return the value as an array of numbers. Unless `allow_complex` is set, they must be real and not NaN."""
    array = as_numbers(value)
    if array is None or (array.dtype.kind == "c" and not allow_complex):
        raise TypeError(
            f"`{name}` is {reprlib.repr(value)}; it must consist of {'' if allow_complex else 'real '}numbers."
        )
    if not allow_complex and np.count_nonzero(array != array):
        raise ValueError(f"`{name}` is {reprlib.repr(value)}; it must not hold NaN.")
    return array


def number(name: str, value: object) -> float:
    """Return the value as one float, which may be infinite but not NaN."""
    if type(value) is int or (type(value) is float and not math.isnan(value)):
        return float(value)
    array = numeric(name, value)
    if array.size != 1:
        raise TypeError(f"`{name}` is {reprlib.repr(value)}; it must be a single number.")
    return float(array.item())


def finite_number(name: str, value: object) -> float:
    result = number(name, value)
    if not math.isfinite(result):
        raise ValueError(f"`{name}` is {value!r}; it must be finite.")
    return result


def whole_number(name: str, value: object, low: int, high: float = math.inf) -> int:
    """Return the value as an int from `low` to `high`, both included. A float such as 1e6 is accepted."""
    result = number(name, value)
    if not (low <= result <= high and result.is_integer()):
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"`{name}` is {value!r}; it must be a whole number {limits}.")
    return int(result)


def flag(name: str, value: object) -> bool:
    """Return the value as a bool. None and real numbers are accepted, as solve_ivp accepts them."""
    if not (value is False or value is True or value is None or real_number(value) is not None):
        raise TypeError(f"`{name}` is {reprlib.repr(value)}; it must be True or False.")
    return bool(value)


def make_span(x_span: Any, t_span: Any = None) -> Span:
    """Return the span that the user gave under either of its names."""
    if (x_span is None) == (t_span is None):
        raise TypeError("Give exactly one of `x_span` and its other name, `t_span`.")
    x_span = t_span if x_span is None else x_span
    try:
        ends = [float(end) for end in x_span]
    except (TypeError, ValueError):
        raise TypeError(f"`x_span` is {reprlib.repr(x_span)}; it must be two numbers, (start, end).") from None
    if len(ends) != 2:
        raise ValueError(f"`x_span` has {len(ends)} items; it must be (start, end). Pass points in `t_eval`.")
    if not math.isfinite(ends[0]) or math.isnan(ends[1]):
        raise ValueError(f"`x_span` is {tuple(ends)}; its start must be finite, and its end not NaN.")
    return Span(ends[0], ends[1])


def make_state(y0: object, order: int, is_batch: bool = False) -> Array:
    """Return the initial state as a new float or complex array: of shape (n,), or (n, ...) for a batch."""
    if y0 is None:
        raise TypeError("`y0` is missing; give the initial state.")
    state = numeric("y0", y0, allow_complex=True)
    if state.ndim == 0:
        state = state.reshape(1)
    if state.ndim > 1 and not is_batch:
        raise ValueError(f"`y0` has shape {state.shape}; it must have shape (n,). Flatten it.")
    if np.count_nonzero(state != state):  # only NaN is refused, since infinity may be a singular start
        raise ValueError(f"All components of the initial state `y0` must be finite. It is {reprlib.repr(y0)}.")
    if len(state) % order:
        raise ValueError(
            f"`y0` has length {len(state)}, which does not fit order={order}: give each equation's value, "
            f"then its derivatives, {order} numbers an equation."
        )
    return state.astype(complex if state.dtype.kind == "c" else float, order="C")


def make_args(args: Any) -> tuple[object, ...]:
    """Return the extra arguments of `fun` as a tuple. A dict is refused, since its values would be lost."""
    if isinstance(args, dict) and args:
        raise TypeError(f"`args` is {reprlib.repr(args)}; it must be a tuple of the values, in order.")
    try:
        return () if args is None else (*args,)
    except TypeError:
        raise TypeError(f"Supplied 'args' cannot be unpacked. Make `args` a tuple: args=({args!r},).") from None


def _names_a_parameter(keys: Collection[object], fun: Callable[..., object]) -> bool:
    """Return whether any of the keys is the name of a parameter of `fun`."""
    try:
        return any(name in keys for name in inspect.signature(fun).parameters)
    except (TypeError, ValueError):  # a compiled function may have no signature
        return False


def make_function(fun: object) -> Callable[..., object]:
    """Return `fun` as it is to be called: under the caller's handling of floating-point errors."""
    if not callable(fun):
        raise TypeError(f"`fun` is {reprlib.repr(fun)}; it must be a function fun(x, y).")
    return under_callers_errstate(fun)


def make_problem(fun: object, span: Span, y0: object, order: object, args: Any, vectorized: object = False) -> Problem:
    """Check the arguments that define one initial value problem, and return it."""
    fun = make_function(fun)
    order = whole_number("order", order, 1)
    # solve_ivp passes the keys of a dict, and so do we, unless it was plainly meant to give keyword arguments.
    if isinstance(args, dict) and not _names_a_parameter(args, fun):
        args = tuple(args)
    problem = Problem(fun, span, make_state(y0, order), order, make_args(args), flag("vectorized", vectorized))
    if span.start == span.end and np.isinf(problem.y0).any():
        raise ValueError(f"All components of the initial state `y0` must be finite. It is {reprlib.repr(y0)}.")
    return problem


def make_t_eval(t_eval: object, span: Span, bytes_per_point: int) -> Array | None:
    """Return the points of `t_eval`, if they are in order within the span, and their output fits into memory."""
    if t_eval is None:
        return None
    if isinstance(t_eval, Sequence | np.ndarray):
        count = t_eval.size if isinstance(t_eval, np.ndarray) else len(t_eval)
        check_memory(count * bytes_per_point, f"The solution at the {count:,} points of `t_eval`", "Ask for fewer.")
    points = numeric("t_eval", t_eval)
    if points.ndim != 1:
        raise ValueError(f"`t_eval` has shape {points.shape}; it must be one-dimensional, such as [0.5].")
    low, high = span.bounds
    outside = (points < low) | (points > high) | np.isinf(points)
    if outside.any():
        raise ValueError(
            f"`t_eval` holds {points[outside][0]}, which is not within `x_span`, {(span.start, span.end)}."
        )
    out_of_order = points[1:] <= points[:-1] if span.direction > 0 else points[1:] >= points[:-1]
    if out_of_order.any():
        raise ValueError("`t_eval` is not properly sorted; it must run strictly from the span's start to its end.")
    return points


def make_events(events: object) -> Sequence[ScalarFunction] | None:
    """Return the events as a list of functions, or None if the argument was not given."""
    if events is None:
        return None
    functions = [events] if callable(events) else events
    if not isinstance(functions, Collection) or not all(map(callable, functions)):
        raise TypeError(f"`events` is {reprlib.repr(events)}; it must be a function event(x, y) or a list of them.")
    if any(fn is blowup_event for fn in functions):
        raise TypeError("`events` holds the function blowup_event itself; call it: events=blowup_event().")
    return list(functions)
