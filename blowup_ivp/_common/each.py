"""Arithmetic on a quantity that has one value per problem: a float for one, an array for a batch.

Every decision of the method is written once with these, and serves both. They follow NumPy's rules
for NaN and infinity, where Python's floats would raise.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast, overload

import numpy as np
from numpy import ndarray
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Each: TypeAlias = float | Array
"""A scalar, or an array of shape (k,). In a batch, a scalar stands for every member."""
Count: TypeAlias = int | Array
Mask: TypeAlias = bool | Array
Fields = TypeVar("Fields", bound=tuple[Each, ...])

INF, NAN = float("inf"), float("nan")
fabs = cast(Callable[[Each], Each], abs)  # of a union, type checkers make `abs` an object
new = tuple.__new__  # makes a named tuple from a tuple, in half the time of its own constructor
LOG_HUGE = 709.78  # exp overflows above this


@overload
def where(condition: Mask, if_true: Array, if_false: Array) -> Array: ...
@overload
def where(condition: Mask, if_true: Mask, if_false: Mask) -> Mask: ...  # type: ignore[overload-overlap]
@overload
def where(condition: Mask, if_true: Count, if_false: Count) -> Count: ...  # type: ignore[overload-overlap]
@overload
def where(condition: Mask, if_true: Each, if_false: Each) -> Each: ...
def where(condition: Mask, if_true: Each, if_false: Each) -> Each:
    if condition is True:
        return if_true
    if condition is not False and isinstance(condition, ndarray):
        return np.where(condition, if_true, if_false)
    return if_true if condition else if_false


def where_each(condition: Mask, if_true: Fields, if_false: Fields) -> Fields:
    """`where` for each field of two named tuples."""
    if not isinstance(condition, ndarray):
        return if_true if condition else if_false
    return new(type(if_true), [np.where(condition, a, b) for a, b in zip(if_true, if_false, strict=True)])


def some(condition: Mask) -> bool:
    """Whether the condition holds for any problem."""
    if condition is True or condition is False:
        return condition
    return bool(np.count_nonzero(condition) if isinstance(condition, ndarray) else condition)


def no(condition: Mask) -> Mask:
    """Logical negation; ``~True`` is -2."""
    if condition is True or condition is False:
        return not condition
    return ~condition if isinstance(condition, ndarray) else not condition


def fmin(a: Each, b: Each) -> Each:
    if isinstance(a, float) and isinstance(b, float):
        return a if a < b or b != b else b
    return np.fmin(a, b)


def fmax(a: Each, b: Each) -> Each:
    if isinstance(a, float) and isinstance(b, float):
        return a if a > b or b != b else b
    return np.fmax(a, b)


def divide(a: Each, b: Each) -> Each:
    if isinstance(b, float) and b == 0:
        return a * INF
    return a / b


def copysign(size: Each, sign: Each) -> Each:
    if isinstance(size, float) and isinstance(sign, float):
        return math.copysign(size, sign)
    return np.copysign(size, sign)


def sqrt(a: Each) -> Each:
    if isinstance(a, float):
        return math.sqrt(a) if a >= 0 else NAN
    return np.sqrt(a)


def exp(a: Each) -> Each:
    if isinstance(a, float):
        return INF if a > LOG_HUGE else math.exp(a)
    return np.exp(a)


def expm1(a: Each) -> Each:
    if isinstance(a, float):
        return INF if a > LOG_HUGE else math.expm1(a)
    return np.expm1(a)


def log(a: Each) -> Each:
    if isinstance(a, float):
        return math.log(a) if a > 0 else -INF if a == 0 else NAN
    return np.log(a)


def log1p(a: Each) -> Each:
    if isinstance(a, float):
        return math.log1p(a) if a > -1 else -INF if a == -1 else NAN
    return np.log1p(a)
