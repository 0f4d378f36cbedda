"""The user's equation as a first-order system that is counted, checked and safe on trial steps."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._common.arrays import Array, Each, Flow, as_complex, as_real

# How the math module words a domain error, before Python 3.14 and since.
DOMAIN_ERRORS = ("math domain error", "expected a nonnegative", "expected a positive", "expected a number")


class BudgetSpentError(Exception):
    """`max_nfev` has run out."""


class Position(NamedTuple):
    """A point of the span, finer than one float can hold."""

    x: Each
    beyond: Each  # how far past `x`, along the direction of travel; less than an ulp

    def moved(self, distance: Each, direction: float) -> "Position":
        total = self.beyond + distance
        x = self.x + direction * total
        return Position(x, total - direction * (x - self.x))

    def distance_to(self, x: Each, direction: float) -> Each:
        return direction * (x - self.x) - self.beyond

    def distance_between(self, other: "Position", direction: float) -> Each:
        return self.distance_to(other.x, direction) + other.beyond


class Span(NamedTuple):
    start: float
    end: float

    @property
    def direction(self) -> float:
        return 1.0 if self.end >= self.start else -1.0

    def placer(self, position: Position) -> Callable[[Array], Array]:
        """A function from distances past `position` to values of x, which never leave the span."""
        x, beyond = position
        if self.end >= self.start:
            return lambda distances: np.minimum(x + (beyond + distances), self.end)
        return lambda distances: np.maximum(x - (beyond + distances), self.end)

    def neighbours(self, x: Each) -> Array:
        """The floats on either side of x, within the span."""
        sides = np.array([np.nextafter(x, -np.inf), np.nextafter(x, np.inf)])
        within: Array = np.clip(sides, min(self), max(self))
        return within


def rejects_step(error: Exception, y: Array) -> bool:
    """Whether an exception means only that a trial state was out of the function's range."""
    if isinstance(error, ArithmeticError):
        return True
    if isinstance(error, ValueError) and str(error).startswith(DOMAIN_ERRORS):
        return True
    return isinstance(error, ValueError) and not np.isfinite(y).all()


def first_call(name: str, fun: Callable[..., Any], x: Each, y: Array, args: tuple[Any, ...]) -> Any:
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


def derivatives(returned: Any, y: Array, order: int) -> Array:
    """All derivatives of the state `y`, from what `fun` returned for it."""
    try:
        f = np.asarray(returned)
    except ValueError:
        f = np.array(None)
    if f.dtype.kind not in "biufc":
        f = _numbers(returned, y)
    equations = len(y) // order
    if y.ndim == 1 and f.shape in ((), (f.size, 1)):
        f = f.reshape(-1)
    elif y.ndim == 2 and equations == 1 and f.shape in ((), y.shape[1:]):
        f = np.broadcast_to(f, (1, y.shape[1]))
    if f.shape[1:] != y.shape[1:] or f.ndim != y.ndim or len(f) not in (equations, len(y)):
        shapes = {(equations, *y.shape[1:]), y.shape}
        raise ValueError(
            f"`fun` returned shape {np.shape(f)} for a state of shape {y.shape} and order={order}; "
            f"it must return shape {' or '.join(map(str, sorted(shapes)))}. To return only the highest "
            "derivatives, set `order`."
        )
    if f.dtype.kind == "c" and y.dtype.kind != "c":
        f = np.where(f.imag == 0, f.real, np.nan)  # as from a fractional power of a negative float
    return f.astype(y.dtype) if len(f) == len(y) else np.concatenate([y[equations:], f], dtype=y.dtype)


def _numbers(returned: Any, y: Array) -> Array:
    """A sequence that mixes scalars with arrays, or holds other kinds of number, as one array."""
    try:
        if isinstance(returned, str | dict):
            raise TypeError
        rows = [np.asarray(row, dtype=y.dtype) for row in returned if row is not None]
        if len(rows) == len(returned):
            return np.array([np.broadcast_to(row, y.shape[1:] or (1,)) for row in rows])
    except (TypeError, ValueError):
        pass
    raise TypeError(f"`fun` returned {returned!r}; it must return the derivatives, as numbers.")


def first_derivatives(fun: Callable[..., Any], x: Each, y: Array, order: int, args: tuple[Any, ...]) -> Array:
    """The derivatives at the start, with the checks that are too slow for every call."""
    returned = first_call("fun", fun, x, y.copy(), args)
    f = derivatives(returned, y, order)
    if y.dtype.kind != "c" and np.isnan(f).any() and any(map(np.iscomplexobj, np.ravel(returned))):
        raise TypeError(f"`fun` returned the complex value {returned!r} for a real state; make `y0` complex.")
    equations = len(y) // order
    if not np.array_equal(f[: len(y) - equations], y[equations:]):
        raise ValueError(
            f"With order={order}, `fun` returned all {len(y)} derivatives, but the first "
            f"{len(y) - equations} are not y[{equations}:]. Return only the {equations} highest, "
            "writing y[0] for the value of a single equation, or use order=1."
        )
    return f


class Problem:
    """An initial value problem, and the count of what has been spent on it.

    `slope` takes the user's state. `flow` takes a real one (complex components as pairs) and gives
    the derivative along the direction of travel.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        span: Span,
        y0: Array,
        order: int = 1,
        args: tuple[Any, ...] = (),
        vectorized: bool = False,
        max_nfev: int | None = None,
    ) -> None:
        self.span, self.direction = span, span.direction
        self.y0, self.order, self.args = y0, order, args
        self.vectorized, self.max_nfev = vectorized, max_nfev
        self.is_complex = y0.dtype.kind == "c"
        self.parts = 2 if self.is_complex else 1  # real components in each of the user's
        self.was_stiff = False  # whether a pass has needed Radau
        self.calls = 1
        self.jacobian_calls = 0  # spent on differences; solve_ivp leaves them out of nfev
        self.njev = self.nlu = 0
        self.advice = ""  # what a pass wants added to the final message
        self.user_error: Exception | None = None
        self._limit = math.inf if max_nfev is None else max_nfev
        self._fun: Callable[..., Any] = (lambda x, y: fun(x, y, *args)) if args else fun

        self.slope: Flow = self._column_slope if vectorized else self.evaluate
        self.flow: Flow = self._general_flow if self.is_complex or self.direction < 0 else self.slope
        self.f0 = first_derivatives(fun, span.start, y0[:, None] if vectorized else y0, order, args).ravel()

    @property
    def starts_finite(self) -> bool:
        return bool(np.isfinite(self.f0).all())

    @property
    def nfev(self) -> int:
        return self.calls - self.jacobian_calls

    def evaluate(self, x: Each, y: Array) -> Array:
        """The derivatives, in a new array shaped like `y`; NaN where `y` is out of range."""
        if self.calls >= self._limit:
            raise BudgetSpentError
        self.calls += 1
        try:
            returned = self._fun(x, y)
        except Exception as error:
            self.forgive(error, y)
            return np.full_like(y, np.nan)
        try:
            f = np.array(returned)
        except ValueError:
            return derivatives(returned, y, self.order)
        return f if f.dtype is y.dtype and f.shape == y.shape else derivatives(returned, y, self.order)

    def forgive(self, error: Exception, y: Array) -> None:
        """Raise the user's exception again, unless it only rejects a trial step."""
        if not rejects_step(error, y):
            self.user_error = error
            raise error

    def native(self, y: Array) -> Array:
        """A real state as the user's."""
        return as_complex(y) if self.is_complex else y

    def travelled(self, position: Position) -> float:
        return float(-position.distance_to(self.span.start, self.direction))

    def room(self, position: Position) -> float:
        return float(position.distance_to(self.span.end, self.direction))

    def _column_slope(self, x: Each, y: Array) -> Array:
        return self.evaluate(x, y[:, None])[:, 0]

    def _general_flow(self, x: Each, y: Array) -> Array:
        return self.direction * as_real(self.slope(x, self.native(y)))
