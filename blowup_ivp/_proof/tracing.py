"""Call the user's function on objects that record what is done to them. The theorem is about the `Record` made here."""

import copy
import functools
import inspect
import numbers
import re
import reprlib
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, is_dataclass
from fractions import Fraction
from types import FrameType, SimpleNamespace
from typing import TYPE_CHECKING, NoReturn

import numpy as np
from flint import arb
from numpy.typing import NDArray
from scipy import sparse

from .record import Operation, Record, exact

if TYPE_CHECKING:
    from _typeshed import TraceFunction

_FUNCTIONS = (
    "arithmetic, powers, abs, matrix products, and NumPy's exp, expm1, log, log1p, sqrt, sin, cos, tan, arctan, "
    "sinh, cosh and tanh"
)
_BRANCH = "it compares or tests x, y or a ball. Write it as one formula, with no `if`, min, max, clip, sign or where"
_CONVERSION = (
    "it turns x, y or a ball into a plain number. Use NumPy's functions in place of math's, and return a list, "
    "or fill np.zeros_like(y), in place of an array of floats"
)
_ROUNDING = f"it rounds x, y or a ball. Use only {_FUNCTIONS}"
_SPARSE_FACTOR = "it multiplies a sparse matrix by x, y or a ball. Write `k * (A @ y)` in place of `k * A @ y`"
_MIXED = "it applies a NumPy function to an array that mixes x or y with plain numbers. Write those as `c + 0 * x`"

# Loops, look-ups, files and optional imports raise these in their ordinary course, whatever x and y are.
_ROUTINE_ERRORS = (StopIteration, LookupError, AttributeError, NameError, ImportError, OSError)
# Balls in `args` are looked for in containers down to this depth, which also ends the search of a cyclic one.
MAX_CONTAINER_DEPTH = 5

_SPARSE_FORMATS = ("bsr", "coo", "csc", "csr", "dia", "dok", "lil")
_SPARSE_LOCK = threading.RLock()
# Whether this thread is recording a function. In any other, the wrappers of the sparse products do nothing.
_IS_RECORDING = ContextVar("is_recording", default=False)


@dataclass(frozen=True)
class UserFunction:
    """The user's `fun` with its `args`, in which each ball is a parameter that is given anew in every call."""

    fun: Callable[..., object]
    args: tuple[object, ...]

    def balls(self) -> list[tuple[str, arb]]:
        """Return each ball in `args`, with the name of its place, such as ``args[1][0]``."""
        found = []

        def note(name: str, value: arb) -> arb:
            found.append((name, value))
            return value

        _with_balls_replaced(self.args, "args", note)
        return found

    def args_with(self, parameters: Sequence[object]) -> Sequence[object]:
        """Return `args` with these values in place of its balls."""
        if not parameters:
            return self.args
        values = iter(parameters)
        return [_with_balls_replaced(item, "", lambda name, ball: next(values), depth=1) for item in self.args]


def _with_balls_replaced(value: object, name: str, replace: Callable[[str, arb], object], depth: int = 0) -> object:
    """Return a value with each ball in its containers replaced. What has none is not copied."""
    if isinstance(value, arb):
        return replace(name, value)
    if depth == MAX_CONTAINER_DEPTH:
        return value
    if isinstance(value, SimpleNamespace) or (is_dataclass(value) and not isinstance(value, type)):
        return _with_attributes_replaced(value, name, replace, depth)
    items: dict[object, object]
    if type(value) is dict:
        items = value
    elif isinstance(value, list | tuple) and (type(value) in (list, tuple) or hasattr(value, "_make")):
        items = dict(enumerate(value))
    elif type(value) is np.ndarray and value.dtype == object:
        items = {index[0] if len(index) == 1 else index: item for index, item in np.ndenumerate(value)}
    else:
        return value

    replaced = {key: _with_balls_replaced(item, f"{name}[{key!r}]", replace, depth + 1) for key, item in items.items()}
    if all(replaced[key] is item for key, item in items.items()):
        return value
    if isinstance(value, dict):
        return replaced
    if isinstance(value, np.ndarray):
        are_plain = all(isinstance(item, float | int) for item in replaced.values())
        return np.fromiter(replaced.values(), float if are_plain else object).reshape(value.shape)
    return getattr(value, "_make", type(value))(replaced.values())  # a named tuple has `_make`


def _with_attributes_replaced(value: object, name: str, replace: Callable[[str, arb], object], depth: int) -> object:
    """Return a dataclass or a namespace with the balls in its attributes replaced."""
    result = value
    for attribute in [field.name for field in fields(value)] if is_dataclass(value) else vars(value):
        item = getattr(value, attribute, None)
        replaced = _with_balls_replaced(item, f"{name}.{attribute}", replace, depth + 1)
        if replaced is not item:
            result = copy.copy(result)
            object.__setattr__(result, attribute, replaced)  # a dataclass may be frozen
    return result


def returned_numbers(returned: object) -> list[object]:
    """Return what `fun` returned as a flat list. A list may mix numbers and arrays, as in [y[1], -y[:1]]."""
    parts = returned if isinstance(returned, list | tuple) else [returned]
    return [value for part in parts for value in np.array(part, dtype=object).ravel()]


class Recorder:
    """Collects the operations of one call of `fun`."""

    def __init__(self) -> None:
        self.operations: list[Operation] = []
        self.refusal: str | None = None

    def refuse(self, reason: str) -> NoReturn:
        """Raise a TypeError, and keep its message, since `fun` or NumPy may catch it and go another way."""
        self.refusal = self.refusal or f"`fun` cannot be traced: {reason}."
        raise TypeError(self.refusal)

    def append(self, operation: Operation) -> "Traced":
        """Record an operation, and return its result."""
        self.operations.append(operation)
        return Traced(self, len(self.operations) - 1)

    def traced(self, value: object) -> "Traced":
        """Return a number as the result of an operation in this record."""
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value[()]
        if isinstance(value, Traced):
            if value.recorder is not self:
                self.refuse("it uses a value kept from an earlier call. Make it depend on its arguments alone")
            return value
        if isinstance(value, arb):
            self.refuse(
                "it uses a ball of its own. Pass that in `args`, by itself or in a list, dict, array or dataclass"
            )
        if sparse.issparse(value):
            self.refuse(_SPARSE_FACTOR)
        if (number := exact(value)) is None:
            self.refuse(f"it uses {reprlib.repr(value)}. Use only finite real numbers")
        return self.append(Operation("constant", value=number))

    def combine(self, name: str, first: "Traced", second: "Traced") -> "Traced":
        """Record a binary operation. Sums and products with zero, which fill a matrix product, are left out."""
        for one, other in ((first, second), (second, first)):
            if name in ("add", "multiply") and self.operations[one.index] == Operation("constant"):
                return other if name == "add" else one
        return self.append(Operation(name, (first.index, second.index)))


def _binary(name: str, is_reflected: bool = False) -> Callable[["Traced", object], "Traced"]:
    """Return the method for a binary operator."""

    def method(self: "Traced", other: object) -> "Traced":
        if isinstance(other, np.ndarray) and other.ndim:
            return NotImplemented  # type: ignore[no-any-return]  # NumPy then calls it for each element
        operand = self.recorder.traced(other)
        return self.recorder.combine(name, *((operand, self) if is_reflected else (self, operand)))

    return method


def _unary(name: str) -> Callable[["Traced"], "Traced"]:
    """Return the method for a function of one argument."""
    return lambda self: self.recorder.append(Operation(name, (self.index,)))


def _refused(reason: str) -> Callable[..., NoReturn]:
    """Return the method for an operation that cannot be recorded."""
    return lambda self, *_: Recorder.refuse(self.recorder, reason)


class Traced:
    """A real number that depends on x, y or a ball. NumPy's functions call the methods of the same names."""

    def __init__(self, recorder: Recorder, index: int) -> None:
        self.recorder, self.index = recorder, index

    __add__ = _binary("add")
    __radd__ = _binary("add", is_reflected=True)
    __sub__ = _binary("subtract")
    __rsub__ = _binary("subtract", is_reflected=True)
    __mul__ = _binary("multiply")
    __rmul__ = _binary("multiply", is_reflected=True)
    __truediv__ = _binary("divide")
    __rtruediv__ = _binary("divide", is_reflected=True)
    __pow__ = _binary("power")
    _as_exponent = _binary("power", is_reflected=True)
    __neg__ = _unary("negative")
    __abs__ = _unary("abs")

    sqrt = _unary("sqrt")
    exp = _unary("exp")
    expm1 = _unary("expm1")
    log = _unary("log")
    log1p = _unary("log1p")
    sin = _unary("sin")
    cos = _unary("cos")
    tan = _unary("tan")
    arctan = _unary("arctan")
    sinh = _unary("sinh")
    cosh = _unary("cosh")
    tanh = _unary("tanh")

    __lt__ = __le__ = __gt__ = __ge__ = __eq__ = __ne__ = __bool__ = __hash__ = _refused(_BRANCH)
    __float__ = __int__ = __index__ = __complex__ = _refused(_CONVERSION)
    __mod__ = __rmod__ = __floordiv__ = __rfloordiv__ = _refused(_ROUNDING)
    __round__ = __floor__ = __ceil__ = __trunc__ = _refused(_ROUNDING)

    def __rpow__(self, base: object) -> "Traced":
        # A Fraction may round itself to a float before it offers itself as a base. No comparison on floats could see
        # that, and it would spoil the digits beyond the sixteenth, so the Fraction is taken from its own frame.
        frame = inspect.currentframe()
        if frame and frame.f_back and frame.f_back.f_code is Fraction.__pow__.__code__:
            base = frame.f_back.f_locals[frame.f_back.f_code.co_varnames[0]]
        return self._as_exponent(base)

    def __pos__(self) -> "Traced":
        return self

    def __deepcopy__(self, memo: object) -> "Traced":
        return self

    def conjugate(self) -> "Traced":
        return self


numbers.Number.register(Traced)  # so that np.isscalar says of it what it says of a float


def trace(function: UserFunction, size: int, is_first_call: bool = False) -> Record:
    """Record `fun` for a state of this size, or raise a TypeError that says why it cannot be done.

    In its first call `fun` may set itself up, so only the errors that traced numbers can cause count against it.
    """
    # A `fun` that catches an error which floats would not raise is recorded as its fallback. The comparison on floats
    # sees that only at points where the two differ by more than rounding, and this sees it always.
    with _sparse_products_traced(), _errors_watched() as caught:
        record = _record_call(function, size)
    errors = [error for error in caught if not is_first_call or _may_be_due_to_tracing(error)]
    if errors:
        raise TypeError(
            f"`fun` cannot be traced: it catches an error ({errors[0]}), and may then go another way than for "
            f"numbers. Remove the `try`, and on x and y use only {_FUNCTIONS}."
        ) from errors[0]
    return record


def _may_be_due_to_tracing(error: Exception) -> bool:
    """Return whether an error is of a kind with which code for floats rejects traced numbers, or arrays of objects."""
    return isinstance(error, TypeError | AttributeError) or "object" in str(error)


def _record_call(function: UserFunction, size: int) -> Record:
    """Call `fun` once, on traced numbers."""
    recorder = Recorder()
    names = [name for name, _ in function.balls()]
    x, *inputs = [recorder.append(Operation("input")) for _ in range(1 + size + len(names))]
    y, args = np.array(inputs[:size], dtype=object), function.args_with(inputs[size:])
    try:
        returned = function.fun(x, y, *args)
    except Exception as error:
        if recorder.refusal:
            raise TypeError(recorder.refusal) from error
        if error.__traceback__ and not error.__traceback__.tb_next:  # its body never ran
            raise TypeError(f"`fun` must take x, y and the {len(args)} items of `args`: {error}.") from error
        if re.search(r"of type (int|float)\w* which has no callable", str(error)):
            raise TypeError(f"`fun` cannot be traced: {_MIXED}.") from error
        if _may_be_due_to_tracing(error):
            raise TypeError(f"`fun` cannot be traced: {error}. On x and y, use only {_FUNCTIONS}.") from error
        raise
    if recorder.refusal:
        raise TypeError(recorder.refusal)
    outputs = [recorder.traced(value).index for value in returned_numbers(returned)]
    return Record(tuple(recorder.operations), outputs, size, names)


@contextmanager
def _errors_watched() -> Iterator[list[Exception]]:
    """Collect the errors raised in this thread, caught or not, except those within NumPy, SciPy or an import."""
    seen: list[Exception] = []
    outer_imports = _imports_under_way(inspect.currentframe())

    def watch(frame: FrameType, event: str, details: object) -> "TraceFunction | None":
        if event == "call":
            frame.f_trace_lines = False
            package = str(frame.f_globals.get("__name__")).partition(".")[0]
            return None if package in ("numpy", "scipy") else watch
        error = details[1] if event == "exception" and isinstance(details, tuple) else None
        if isinstance(error, Exception) and _imports_under_way(frame) == outer_imports:
            lacks_what_floats_have = isinstance(error, AttributeError) and isinstance(error.obj, Traced)
            if lacks_what_floats_have or not isinstance(error, _ROUTINE_ERRORS):
                seen.append(error)
        return watch

    previous = sys.gettrace()
    sys.settrace(watch)
    try:
        yield seen
    finally:
        sys.settrace(previous)


def _imports_under_way(frame: FrameType | None) -> int:
    """Count the frames of Python's import machinery among a frame and its callers."""
    count = 0
    while frame is not None:
        count += frame.f_code.co_filename.startswith("<frozen importlib")
        frame = frame.f_back
    return count


@contextmanager
def _sparse_products_traced() -> Iterator[None]:
    """Let SciPy's sparse classes multiply traced arrays, for the time being.

    They refuse arrays of objects, and offer the other operand no hook. So their product methods are wrapped. In other
    threads, and once the recording is over, a wrapper only calls the method, so one that is kept does no harm.
    """
    with _SPARSE_LOCK, ExitStack() as undo:
        undo.callback(_IS_RECORDING.reset, _IS_RECORDING.set(True))
        for layout in _SPARSE_FORMATS:
            for kind in ("array", "matrix"):
                sparse_class = getattr(sparse, f"{layout}_{kind}")
                star_operators = ("__mul__", "__rmul__") if kind == "matrix" else ()
                for name in ("dot", "__matmul__", "__rmatmul__", *star_operators):
                    undo.callback(_restore_method, sparse_class, name, vars(sparse_class).get(name))
                    setattr(sparse_class, name, _tracing_product(getattr(sparse_class, name), name.startswith("__r")))
        yield


def _restore_method(owner: type, name: str, own_method: object) -> None:
    """Put back a class's own method, or let it inherit again if it had none. It may not have been replaced yet."""
    if own_method is not None:
        setattr(owner, name, own_method)
    elif name in vars(owner):
        delattr(owner, name)


def _tracing_product(original: Callable[[object, object], object], is_reflected: bool) -> Callable[..., object]:
    """Wrap one product method of a sparse class."""

    @functools.wraps(original)  # a bound method is pickled by its name
    def method(matrix: sparse.csr_array, other: object) -> object:
        if not _IS_RECORDING.get():
            return original(matrix, other)
        may_be_traced = isinstance(other, list | tuple) or (isinstance(other, np.ndarray) and other.dtype == object)
        array = np.asarray(other if may_be_traced else [], dtype=object)
        traced = next((entry for entry in array.flat if isinstance(entry, Traced)), None)
        if traced is None or matrix.ndim != 2 or array.ndim not in (1, 2):
            return original(matrix, other)
        if is_reflected:
            return _sparse_product(matrix.T.tocoo(), array.T, zero=0 * traced).T
        return _sparse_product(matrix.tocoo(), array, zero=0 * traced)

    return method


def _sparse_product(matrix: sparse.coo_array, array: NDArray[np.object_], zero: Traced) -> NDArray[np.object_]:
    """Return matrix @ array, for a vector or matrix of traced numbers."""
    if matrix.shape[-1] != len(array):
        raise ValueError(f"A sparse matrix of shape {matrix.shape} cannot multiply an array of shape {array.shape}.")
    product = np.full((matrix.shape[0], *array.shape[1:]), zero, dtype=object)
    for row, column, entry in zip(matrix.row, matrix.col, matrix.data.tolist(), strict=True):
        product[row] = product[row] + entry * array[column]
    return product
