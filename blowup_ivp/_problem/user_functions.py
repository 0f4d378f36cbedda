"""Call the user's functions, and interpret their values and exceptions.

`fun`, `jac` and the events may return lists, scalars or the numbers of other libraries, and may raise on a trial
step. Every part of the package that calls one of them converts the value, and judges the exception, with these
functions.
"""

import cmath
import inspect
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from .._common.arrays import Array
from .._common.each import Each

T = TypeVar("T")

# What a function raises for a state outside its range: an overflow, or a lookup beyond a table.
OUT_OF_RANGE = (ArithmeticError, ValueError, LookupError)


def _domain_error_wordings() -> tuple[str, ...]:
    """Return the words with which this interpreter's `math` and `cmath` begin a domain error.

    Such an error is a plain ValueError, so only its words tell it from one that the user raised. They differ
    between functions and between versions of Python, and are therefore learned by provoking each error.
    """
    outside_domain: list[tuple[ModuleType, str, tuple[object, ...]]] = [
        (math, "sqrt log log2 log10 log1p acos asin acosh atanh gamma lgamma", (-2.0,)),
        (math, "log log2 log10", (-2,)),  # integers have words of their own
        (math, "sin cos tan", (math.inf,)),
        (math, "pow", (-2.0, 0.5)),
        (math, "fmod remainder", (math.inf, 1.0)),
        (math, "fma", (math.inf, 0.0, 0.0)),
        (math, "fsum", ([math.inf, -math.inf],)),
        (cmath, "log", (0.0,)),
    ]
    wordings = set()
    for module, names, arguments in outside_domain:
        for name in set(names.split()) & set(dir(module)):  # `fma` came with Python 3.13
            try:
                getattr(module, name)(*arguments)
            except ValueError as error:
                wordings.add(str(error).removesuffix(repr(arguments[0])))
    return tuple(wordings)


DOMAIN_ERRORS = _domain_error_wordings()


def stands_for_nan(error: Exception, y: Array) -> bool:
    """Return whether an exception, raised at the state `y`, says no more than NaN or infinity would have."""
    if isinstance(error, ArithmeticError):
        return not str(error).startswith("underflow")
    if isinstance(error, ValueError):
        return str(error).startswith(DOMAIN_ERRORS) or not np.isfinite(y).all()
    return False


class WithErrstate:
    """A function that runs under the floating-point settings of our caller, not under ours."""

    def __init__(self, fun: Callable[..., object], modes: dict[str, Any]) -> None:
        self.__wrapped__ = fun
        self._modes = modes

    def __call__(self, *args: object) -> object:
        with np.errstate(**self._modes):
            return self.__wrapped__(*args)


def under_callers_errstate(fun: T) -> "T | WithErrstate":
    """Return `fun`, wrapped if need be so that it keeps the ``np.errstate`` that is now in force.

    Warnings stay off, since trial steps would set them off. Nor does an underflow raise, since it has a value, and
    our runs follow a decay further than solve_ivp does.
    """
    modes = {kind: mode for kind, mode in np.geterr().items() if mode not in ("warn", "ignore") and kind != "under"}
    return WithErrstate(fun, modes) if modes and callable(fun) else fun


def first_call(name: str, fun: Callable[..., object], x: Each, y: Array, args: tuple[object, ...]) -> object:
    """Return ``fun(x, y, *args)``. If the signature does not fit, raise a TypeError that explains it under `name`."""
    try:
        return fun(x, y, *args)
    except TypeError as error:
        try:
            signature = inspect.signature(fun)
        except (TypeError, ValueError):
            raise error from None
        try:
            signature.bind(x, y, *args)
        except TypeError:
            raise TypeError(
                f"`{name}` has the signature {signature}, but is called as {name}(x, y, *args) with "
                f"{len(args)} extra argument(s). The whole state is in y: for a second-order equation, "
                "y[0] is the value and y[1] its derivative. Parameters come from `args`, and in a "
                "batch from `params` before them."
            ) from error
        raise


def as_numbers(value: object) -> Array | None:
    """Return a value as a numeric array, or None if it is not numbers. Those of SymPy, mpmath and the like count."""
    try:
        array = np.asarray(value)
    except (TypeError, ValueError):
        return None
    if array.dtype.kind in "biufc":
        return array
    if array.dtype.kind != "O" or any(item is None or isinstance(item, str | bytes) for item in array.flat):
        return None
    try:
        numbers = array.astype(complex)
    except (TypeError, ValueError):
        return None
    return numbers if numbers.imag.any() else numbers.real.copy()


def real_number(value: object) -> float | None:
    """Return the one real number that a value holds, or None if it holds anything else."""
    if isinstance(value, float):
        return value
    array = as_numbers(value)
    if array is None or array.size != 1 or array.dtype.kind == "c":
        return None
    return float(array.item())


def derivatives(returned: object, y: Array, order: int) -> Array:
    """Return the derivative of the state `y`, as a new array of its shape and type, from what `fun` returned.

    For an equation of higher `order`, `fun` may return only the highest derivatives. The others are then read from
    `y`.
    """
    f = as_numbers(returned)
    if f is None:
        f = _mixed_rows(returned, y)
    elif f.shape == y.shape and f.dtype is y.dtype:
        return f.copy()
    equations = len(y) // order
    f = _shaped_like_state(f, y, order)
    if f.dtype.kind == "c" and y.dtype.kind != "c":
        f = np.where(f.imag == 0, f.real, np.nan)  # as from a fractional power of a negative float
    if len(f) == len(y):
        return f.astype(y.dtype)
    return np.concatenate([y[equations:], f], dtype=y.dtype)


def _shaped_like_state(f: Array, y: Array, order: int) -> Array:
    """Return the values of `fun` with a row for each component or each equation, and the other axes of `y`."""
    shape = f.shape
    equations = len(y) // order
    row_counts = (equations, len(y))
    is_one_state = y.size == len(y)
    is_vector = f.size == max(shape, default=1)  # a row, a column or a scalar
    if is_one_state and is_vector and f.size in row_counts:
        f = f.reshape(-1, *y.shape[1:])
    elif y.ndim == 2 and equations == 1 and shape in ((), y.shape[1:]):
        f = np.broadcast_to(f, (1, y.shape[1]))
    if f.shape[1:] != y.shape[1:] or f.ndim != y.ndim or len(f) not in row_counts:
        shapes = {(equations, *y.shape[1:]), y.shape}
        raise ValueError(
            f"`fun` returned shape {shape} for a state of shape {y.shape} and order={order}; "
            f"it must return shape {' or '.join(map(str, sorted(shapes)))}. To return only the highest "
            "derivatives, set `order`."
        )
    return f


def _mixed_rows(returned: Any, y: Array) -> Array:
    """Return as one array a sequence that mixes scalars with arrays, such as ``[y[1], -1.0]`` for many states."""
    try:
        rows: list[Any] = [] if isinstance(returned, str | dict) else [as_numbers(row) for row in returned]
        if rows and all(row is not None for row in rows):
            return np.array([np.broadcast_to(row, y.shape[1:] or (1,)) for row in rows])
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`fun` returned {returned!r}; it must return the derivatives, as numbers.")


def first_derivatives(fun: Callable[..., object], x: Each, y: Array, order: int, args: tuple[object, ...]) -> Array:
    """Call `fun` at the start and return `derivatives`, with the checks that are too slow for every call.

    `fun` is given `y` itself, and may change it.
    """
    returned = first_call("fun", fun, x, y, args)
    f = derivatives(returned, y, order)
    has_real_nan = y.dtype.kind != "c" and np.count_nonzero(f != f)  # `derivatives` makes complex values NaN
    if has_real_nan and np.asarray(as_numbers(returned)).dtype.kind == "c":
        raise TypeError(f"`fun` returned the complex value {returned!r} for a real state; make `y0` complex.")
    equations = len(y) // order
    if order > 1 and not np.array_equal(f[: len(y) - equations], y[equations:]):
        raise ValueError(
            f"With order={order}, `fun` returned all {len(y)} derivatives, but the first "
            f"{len(y) - equations} are not y[{equations}:]. Return only the {equations} highest, "
            "writing y[0] for the value of a single equation, or use order=1."
        )
    return f
