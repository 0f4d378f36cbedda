"""Arithmetic on quantities that have one value for each problem, so that one code serves a problem and a batch.

A batch solves k problems, its *members*, side by side. A quantity such as the step size is a float in a single
solve, and an array of shape (k,) in a batch. Its type is `Each`; `Count` and `Mask` are the same for integers and
truth values. In a batch, a scalar is also allowed, and means that all members have that value.

Operators and comparisons work on both forms already. This module supplies the rest:

    for one problem only         for one problem or a batch
    a and b, a or b, not a       a & b, a | b, no(a)
    x if a else y                where(a, x, y), which evaluates both x and y
    min(x, y), math.log(x)       fmin(x, y), log(x)
    if a: costly work            if some(a): costly work, and then `where`
    if a: change an object       members.when(a, ...)

The functions give NaN or infinity, as NumPy does, where Python's floats would raise.

>>> import numpy as np
>>> def next_step(h, error):
...     return where(error > 1, h / 2, h)
>>> next_step(1.0, 3.0)
0.5
>>> next_step(1.0, np.array([3.0, 0.1])).tolist()
[0.5, 1.0]
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast, overload

import numpy as np
from numpy import ndarray
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Each: TypeAlias = float | Array
"""One real number for each problem, such as its step size: a float, or a float array of shape (k,)."""
Count: TypeAlias = int | Array
"""One integer for each problem, such as the index of a component: an int, or an integer array of shape (k,)."""
Mask: TypeAlias = bool | Array
"""One truth value for each problem, such as whether its step failed: a bool, or a boolean array of shape (k,)."""
Fields = TypeVar("Fields", bound=tuple[Each, ...])

INF = float("inf")
NAN = float("nan")
# The exponential function overflows above this argument.
LOG_HUGE = 709.78

# The built-in `abs`, under a type of its own: type checkers take the `abs` of a union for a plain object.
fabs = cast(Callable[[Each], Each], abs)
# ``new(Point, (a, b, c))`` is ``Point(a, b, c)``, in half the time of a named tuple's own constructor.
new = tuple.__new__


@overload
def where(condition: Mask, if_true: Array, if_false: Array) -> Array: ...
@overload
def where(condition: Mask, if_true: Mask, if_false: Mask) -> Mask: ...  # type: ignore[overload-overlap]
@overload
def where(condition: Mask, if_true: Count, if_false: Count) -> Count: ...  # type: ignore[overload-overlap]
@overload
def where(condition: Mask, if_true: Each, if_false: Each) -> Each: ...
def where(condition: Mask, if_true: Each, if_false: Each) -> Each:
    """Return `if_true` for the problems in which the condition holds, and `if_false` for the others."""
    if condition is True:
        return if_true
    if condition is not False and isinstance(condition, ndarray):
        return np.where(condition, if_true, if_false)
    return if_true if condition else if_false


def where_each(condition: Mask, if_true: Fields, if_false: Fields) -> Fields:
    """Return a named tuple in which `where` has chosen each field from one of two such tuples."""
    if not isinstance(condition, ndarray):
        return if_true if condition else if_false
    return new(type(if_true), [np.where(condition, a, b) for a, b in zip(if_true, if_false, strict=True)])


def some(condition: Mask) -> bool:
    """Return whether the condition holds for at least one problem."""
    if condition is True or condition is False:
        return condition
    return bool(np.count_nonzero(condition) if isinstance(condition, ndarray) else condition)


def no(condition: Mask) -> Mask:
    """Return the logical negation of a mask. The operator ``~`` would not do, since ``~True`` is -2."""
    if condition is True or condition is False:
        return not condition
    return ~condition if isinstance(condition, ndarray) else not condition


def fmin(a: Each, b: Each) -> Each:
    """Return the smaller of two values, ignoring one that is NaN."""
    if isinstance(a, float) and isinstance(b, float):
        return a if a < b or b != b else b
    return np.fmin(a, b)


def fmax(a: Each, b: Each) -> Each:
    """Return the larger of two values, ignoring one that is NaN."""
    if isinstance(a, float) and isinstance(b, float):
        return a if a > b or b != b else b
    return np.fmax(a, b)


def divide(a: Each, b: Each) -> Each:
    """Return ``a / b``, which is infinite or NaN where b is zero."""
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
        if a > 0:
            return math.log(a)
        return -INF if a == 0 else NAN
    return np.log(a)


def log1p(a: Each) -> Each:
    if isinstance(a, float):
        if a > -1:
            return math.log1p(a)
        return -INF if a == -1 else NAN
    return np.log1p(a)
