"""Call the user's function on objects that record what it does."""

import inspect
import numbers
import re
import reprlib
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from decimal import Decimal
from fractions import Fraction
from types import FrameType
from typing import TYPE_CHECKING, NoReturn

import numpy as np

from .system import System
from .tape import TIME, Elementary, Form, Tape, combination, constant, constant_value, single

if TYPE_CHECKING:
    from _typeshed import TraceFunction

_FUNCTIONS = "arithmetic, powers, abs, and NumPy's exp, log, sqrt, sin, cos, tan, sinh, cosh and tanh"
_BRANCH = "it compares or tests x or y. Write it as one formula, with no `if`, min, max, clip, sign or where"
_CONVERSION = (
    "it turns x or y into a plain number. Use NumPy's functions in place of math's, and return a list, "
    "or fill np.zeros_like(y), in place of an array of floats"
)
_MIXED = "it applies a NumPy function to an array that mixes x or y with plain numbers. Write those as `c + 0 * x`"
# Loops, look-ups and optional imports raise these in their ordinary course, whatever x and y are.
_ROUTINE_ERRORS = (StopIteration, LookupError, ImportError)


def exact(value: object) -> Fraction | None:
    """The exact value of a finite real number, and None for anything else."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, np.bool_ | numbers.Integral):
        return Fraction(int(value))
    if isinstance(value, Fraction | float | np.floating | Decimal):
        try:
            return Fraction(*value.as_integer_ratio())
        except (OverflowError, ValueError):
            return None
    return None


class Recording:
    """One call of `fun`. A refusal is kept, since `fun` or NumPy may catch the exception and go another way."""

    def __init__(self, size: int) -> None:
        self.tape = Tape(size)
        self.refusal: str | None = None

    def refuse(self, reason: str) -> NoReturn:
        self.refusal = self.refusal or f"`fun` cannot be traced: {reason}."
        raise TypeError(self.refusal)

    def form(self, value: object) -> Form:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value[()]
        if isinstance(value, Traced):
            if value.recording is not self:
                self.refuse("it uses a value kept from an earlier call. Make it depend on its arguments alone")
            return value.form
        if (number := exact(value)) is None:
            self.refuse(f"it uses {reprlib.repr(value)}. Use only finite real numbers")
        return constant(number)


def _binary(operation: Callable[[Tape, Form, Form], Form]) -> Callable[["Traced", object], "Traced"]:
    def method(self: "Traced", other: object) -> "Traced":
        if isinstance(other, np.ndarray) and other.ndim:
            return NotImplemented  # type: ignore[no-any-return]  # NumPy then calls it for each element
        return Traced(self.recording, operation(self.recording.tape, self.form, self.recording.form(other)))

    return method


def _elementary(name: Elementary) -> Callable[["Traced"], "Traced"]:
    return lambda self: Traced(self.recording, self.recording.tape.apply(name, self.form))


def _refused(reason: str) -> Callable[..., NoReturn]:
    return lambda self, *_: Recording.refuse(self.recording, reason)


def _power(tape: Tape, base: Form, exponent: Form) -> Form:
    if (number := constant_value(exponent)) is not None:
        return tape.power(base, number)
    return tape.apply("exp", tape.product(exponent, tape.apply("log", base)))


class Traced:
    """A real number that depends on x and y. NumPy's functions call the methods of the same names."""

    def __init__(self, recording: Recording, form: Form) -> None:
        self.recording, self.form = recording, form

    __add__ = __radd__ = _binary(lambda tape, a, b: combination([(1, a), (1, b)]))
    __sub__ = _binary(lambda tape, a, b: combination([(1, a), (-1, b)]))
    __rsub__ = _binary(lambda tape, a, b: combination([(-1, a), (1, b)]))
    __mul__ = __rmul__ = _binary(Tape.product)
    __truediv__ = _binary(lambda tape, a, b: tape.product(a, tape.power(b, Fraction(-1))))
    __rtruediv__ = _binary(lambda tape, a, b: tape.product(b, tape.power(a, Fraction(-1))))
    __pow__ = _binary(_power)
    _as_exponent = _binary(lambda tape, a, b: _power(tape, b, a))
    exp, log, sin = _elementary("exp"), _elementary("log"), _elementary("sin")
    cos, tanh = _elementary("cos"), _elementary("tanh")

    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __bool__ = __hash__ = _refused(_BRANCH)
    __float__ = __int__ = __index__ = __complex__ = _refused(_CONVERSION)
    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = __round__ = __floor__ = __ceil__ = __trunc__ = _refused(
        f"it rounds x or y. Use only {_FUNCTIONS}"
    )

    def __rpow__(self, base: object) -> "Traced":
        # A Fraction may round itself to a float before it offers itself as a base.
        frame = inspect.currentframe()
        if frame and frame.f_back and frame.f_back.f_code is Fraction.__pow__.__code__:
            base = frame.f_back.f_locals[frame.f_back.f_code.co_varnames[0]]
        return self._as_exponent(base)

    def __neg__(self) -> "Traced":
        return self * -1

    def __pos__(self) -> "Traced":
        return self

    def __abs__(self) -> "Traced":
        return (self * self).sqrt()

    def __deepcopy__(self, memo: object) -> "Traced":
        return self

    def conjugate(self) -> "Traced":
        return self

    def sqrt(self) -> "Traced":
        return self ** Fraction(1, 2)

    def tan(self) -> "Traced":
        return self.sin() / self.cos()

    def sinh(self) -> "Traced":
        return (self.exp() - (-self).exp()) / 2

    def cosh(self) -> "Traced":
        return (self.exp() + (-self).exp()) / 2


numbers.Number.register(Traced)  # so that np.isscalar says of it what it says of a float


@contextmanager
def _errors_seen() -> Iterator[list[Exception]]:
    """The errors raised meanwhile in this thread, caught or not, but for those that NumPy keeps to itself."""
    seen: list[Exception] = []

    def watch(frame: FrameType, event: str, details: object) -> "TraceFunction | None":
        if event == "call":
            frame.f_trace_lines = False
            return None if str(frame.f_globals.get("__name__")).partition(".")[0] == "numpy" else watch
        error = details[1] if event == "exception" and isinstance(details, tuple) else None
        if isinstance(error, Exception) and not isinstance(error, _ROUTINE_ERRORS):
            seen.append(error)
        return watch

    previous = sys.gettrace()
    sys.settrace(watch)
    try:
        yield seen
    finally:
        sys.settrace(previous)


def trace(
    fun: Callable[..., object], x0: Fraction, direction: int, y0: Sequence[Fraction], order: int, args: Sequence[object]
) -> System:
    """The problem in t, where x = x0 + direction * t. `fun` is called twice, and must do the same both times."""
    first = _record(fun, x0, direction, y0, order, args)

    # A `fun` that catches an error which floats would not raise is recorded as its fallback: another equation.
    # The first call is not watched, so that debuggers work in it, and imports are over.
    with _errors_seen() as errors:
        second = _record(fun, x0, direction, y0, order, args)
    if errors:
        raise TypeError(
            f"`fun` cannot be traced: it catches an error ({errors[0]}), and may then go another way than for "
            f"numbers. Remove the `try`, and on x and y use only {_FUNCTIONS}."
        ) from errors[0]
    if (first.tape.nodes, first.slopes) != (second.tape.nodes, second.slopes):
        raise TypeError("`fun` cannot be traced: two calls differ. Make it depend on its arguments alone.")
    return first


def _record(
    fun: Callable[..., object], x0: Fraction, direction: int, y0: Sequence[Fraction], order: int, args: Sequence[object]
) -> System:
    size, recording = len(y0), Recording(len(y0))
    tape = recording.tape
    x = Traced(recording, combination([(1, constant(x0)), (direction, single(TIME))]))
    y = np.array([Traced(recording, single(node)) for node in tape.state], dtype=object)
    try:
        returned = fun(x, y, *args)
    except Exception as error:
        if recording.refusal:
            raise TypeError(recording.refusal) from error
        if error.__traceback__ and not error.__traceback__.tb_next:  # its body never ran
            raise TypeError(f"`fun` must take x, y and the {len(args)} items of `args`: {error}.") from error
        if re.search(r"of type (int|float)\w* which has no callable", str(error)):
            raise TypeError(f"`fun` cannot be traced: {_MIXED}.") from error
        if isinstance(error, TypeError | AttributeError) or "object" in str(error):
            raise TypeError(
                f"`fun` cannot be traced: {error}. On x and y, use only {_FUNCTIONS}, and dense matrix products."
            ) from error
        raise
    if recording.refusal:
        raise TypeError(recording.refusal)

    # A list may mix numbers and arrays of one element, as in [y[1], -y[:1]].
    parts = returned if isinstance(returned, list | tuple) else [returned]
    slopes = [recording.form(value) for part in parts for value in np.array(part, dtype=object).ravel()]
    lower = [single(node) for node in tape.state[size // order :]]
    if len(slopes) == size // order:
        slopes = lower + slopes
    if len(slopes) == size and slopes[: len(lower)] != lower:
        raise ValueError(
            f"With order={order}, `fun` returned all {size} derivatives, but the first {len(lower)} are not "
            f"y[{size // order}:]. Return only the {size // order} highest, or use order=1."
        )
    if len(slopes) != size:
        wanted = f"{size}" if order == 1 else f"{size}, or only the {size // order} of the highest order"
        raise ValueError(f"`fun` returned {len(slopes)} derivatives for a state of length {size}; return {wanted}.")
    return System(tape, tuple(tape.node(combination([(direction, slope)])) for slope in slopes), tuple(y0))
