"""How we call the user's functions, and what we make of their values and exceptions."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from .._common.arrays import Array
from .._common.each import Each

T = TypeVar("T")

# How the math module words a domain error, before Python 3.14 and since.
DOMAIN_ERRORS = ("math domain error", "expected a nonnegative", "expected a positive", "expected a number")
# What a function raises for a state outside its range: an overflow, or a lookup beyond a table.
OUT_OF_RANGE = (ArithmeticError, ValueError, LookupError)


def stands_for_nan(error: Exception, y: Array) -> bool:
    """Whether an exception says no more than NaN or infinity would have."""
    if isinstance(error, ArithmeticError):
        return not str(error).startswith("underflow")
    return isinstance(error, ValueError) and (str(error).startswith(DOMAIN_ERRORS) or not np.isfinite(y).all())


class WithErrstate:
    """A function that runs under the floating-point settings of our caller, not under ours."""

    def __init__(self, fun: Callable[..., object], modes: dict[str, Any]) -> None:
        self.__wrapped__, self._modes = fun, modes

    def __call__(self, *args: object) -> object:
        with np.errstate(**self._modes):
            return self.__wrapped__(*args)


def under_callers_errstate(fun: T) -> "T | WithErrstate":
    """Keep the current ``np.errstate`` for `fun`. Its warnings stay off: trial steps would set them off.

    Nor does an underflow raise, since it has a value, and our runs follow a decay further than solve_ivp does.
    """
    modes = {kind: mode for kind, mode in np.geterr().items() if mode not in ("warn", "ignore") and kind != "under"}
    return WithErrstate(fun, modes) if modes and callable(fun) else fun


def first_call(name: str, fun: Callable[..., object], x: Each, y: Array, args: tuple[object, ...]) -> object:
    """Call one of the user's functions, and explain a signature that does not fit."""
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
    """An array of NumPy's numbers, also from those of SymPy, mpmath and the like; None if there is none."""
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
    """The one real number in a value, or None."""
    if isinstance(value, float):
        return value
    array = as_numbers(value)
    return None if array is None or array.size != 1 or array.dtype.kind == "c" else float(array.item())


def derivatives(returned: object, y: Array, order: int) -> Array:
    """All derivatives of the state `y`, from what `fun` returned for it."""
    f = as_numbers(returned)
    if f is None:
        f = _mixed_rows(returned, y)
    elif f.shape == y.shape and f.dtype is y.dtype:
        return f.copy()
    shape, equations = f.shape, len(y) // order
    if y.size == len(y) and f.size in (equations, len(y)) and f.size == max(shape, default=1):
        f = f.reshape(-1, *y.shape[1:])  # one state: a row, a column or a scalar will do
    elif y.ndim == 2 and equations == 1 and shape in ((), y.shape[1:]):
        f = np.broadcast_to(f, (1, y.shape[1]))
    if f.shape[1:] != y.shape[1:] or f.ndim != y.ndim or len(f) not in (equations, len(y)):
        shapes = {(equations, *y.shape[1:]), y.shape}
        raise ValueError(
            f"`fun` returned shape {shape} for a state of shape {y.shape} and order={order}; "
            f"it must return shape {' or '.join(map(str, sorted(shapes)))}. To return only the highest "
            "derivatives, set `order`."
        )
    if f.dtype.kind == "c" and y.dtype.kind != "c":
        f = np.where(f.imag == 0, f.real, np.nan)  # as from a fractional power of a negative float
    return f.astype(y.dtype) if len(f) == len(y) else np.concatenate([y[equations:], f], dtype=y.dtype)


def _mixed_rows(returned: Any, y: Array) -> Array:
    """A sequence that mixes scalars with arrays, as one array."""
    try:
        rows: list[Any] = [] if isinstance(returned, str | dict) else [as_numbers(row) for row in returned]
        if rows and all(row is not None for row in rows):
            return np.array([np.broadcast_to(row, y.shape[1:] or (1,)) for row in rows])
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`fun` returned {returned!r}; it must return the derivatives, as numbers.")


def first_derivatives(fun: Callable[..., object], x: Each, y: Array, order: int, args: tuple[object, ...]) -> Array:
    """The derivatives at the start, with the checks that are too slow for every call. `fun` may change `y`."""
    returned = first_call("fun", fun, x, y, args)
    f = derivatives(returned, y, order)
    if y.dtype.kind != "c" and np.count_nonzero(f != f) and np.asarray(as_numbers(returned)).dtype.kind == "c":
        raise TypeError(f"`fun` returned the complex value {returned!r} for a real state; make `y0` complex.")
    equations = len(y) // order
    if order > 1 and not np.array_equal(f[: len(y) - equations], y[equations:]):
        raise ValueError(
            f"With order={order}, `fun` returned all {len(y)} derivatives, but the first "
            f"{len(y) - equations} are not y[{equations}:]. Return only the {equations} highest, "
            "writing y[0] for the value of a single equation, or use order=1."
        )
    return f
