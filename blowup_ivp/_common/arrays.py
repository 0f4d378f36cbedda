"""Array types, and the few operations that differ between one problem and a batch.

The mathematics is written once for both. A state is ``(n,)`` for one problem and ``(n, k)`` for
``k`` of them; a quantity with one value per problem is a scalar or ``(k,)``, so it broadcasts.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Each: TypeAlias = Any
"""One value per problem: a scalar, or an array of shape ``(k,)``."""
Flow: TypeAlias = Callable[[Each, Array], Array]
"""The derivative of a real state along the direction of travel."""

EPS = float(np.finfo(float).eps)
HUGE = float(np.finfo(float).max)
TINY = float(np.finfo(float).tiny)


def where(condition: Each, if_true: Each, if_false: Each) -> Each:
    """``np.where`` by problem, without its cost when there is only one."""
    if isinstance(condition, np.ndarray):
        return np.where(condition, if_true, if_false)
    return if_true if condition else if_false


def some(condition: Each) -> bool:
    """Whether the condition holds for any problem."""
    return bool(condition.any() if isinstance(condition, np.ndarray) else condition)


def fmin(a: Each, b: Each) -> Each:
    """The smaller by problem, ignoring NaN."""
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.fmin(a, b)
    return a if a < b or b != b else b


def fmax(a: Each, b: Each) -> Each:
    """The larger by problem, ignoring NaN."""
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.fmax(a, b)
    return a if a > b or b != b else b


def take(values: Array, component: Each) -> Each:
    """One component of each problem's state."""
    if len(values) == 1:
        return values[0]
    if values.ndim == 1:
        return values[component]
    return values[component, np.arange(values.shape[1])]


def largest(values: Array) -> Each:
    """The maximum over each problem's components."""
    if len(values) == 1:
        return values[0]
    return values[values.argmax()] if values.ndim == 1 else np.maximum.reduce(values)  # argmax is quicker


def leading(values: Array, like: Array) -> Array:
    """A 1-D array as a new first axis that broadcasts against ``like``."""
    return values.reshape((-1,) + (1,) * like.ndim)


def as_real(values: Array) -> Array:
    """Complex components as pairs of real rows; real ones unchanged."""
    if values.dtype.kind != "c":
        return values
    pairs = np.empty((2 * len(values), *values.shape[1:]))
    pairs[0::2], pairs[1::2] = values.real, values.imag
    return pairs


def as_complex(pairs: Array) -> Array:
    """The inverse of `as_real`; an infinite part leaves its partner alone."""
    values = np.empty((len(pairs) // 2, *pairs.shape[1:]), complex)
    values.real, values.imag = pairs[0::2], pairs[1::2]
    return values
