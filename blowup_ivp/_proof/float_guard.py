"""Refuse a `fun` whose record is not what it computes on floats.

NumPy treats arrays of objects differently from arrays of floats, and a function can tell the two apart, so a record
may be another equation than the user's. `prove_blowup` therefore evaluates `fun` on floats at the start, near it,
along the solution and on toward the singularity, and compares each value with the record's, allowing for rounding.
"""

import contextlib
import copy
import math
import operator
import reprlib
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from types import CellType, FunctionType
from typing import NamedTuple, NoReturn, TypeVar

import numpy as np
from flint import arb

from .balls import PLUS_MINUS_ONE, ball, working_precision
from .equation import Box
from .record import Record, exact
from .theorem import Orbit, Span, Theorem
from .tracing import UserFunction, returned_numbers, trace

# The relative error allowed to each operation on floats. It is 512 roundings, since BLAS adds in an order of its own.
OPERATION_ERROR = 2.0**-44
# The absolute error allowed to each operation: the smallest normal float, below which digits are lost.
UNDERFLOW_ERROR = 2.0**-1022
# Where floats overflow, a value must agree this closely with the record's own on floats. No sharper bound is known.
OVERFLOW_RTOL = 1e-3
# np.nan_to_num puts the largest float for infinity. Constant factors or a square root leave it larger than this.
SATURATED_SIZE = 1e150
# The precision of the record's values, whose own rounding is then negligible.
COMPARISON_BITS = 80

# The number of points near the start, and their distance from it, relative to each component or to 1 if that is zero.
NEARBY_POINTS = 4
NEARBY_DISTANCE = 0.05
# Every step's point is compared, unless that means more operations than this, which take a few tenths of a second.
MAX_COMPARED_OPERATIONS = 50_000
MIN_ORBIT_POINTS = 16
# The growth in the last step is raised to these powers, which take a factor of 1.05 to the end of the floats.
EXTRAPOLATION_POWERS = 1.5 ** np.arange(25)
LARGEST_EXTRAPOLATED = 1e300

# NumPy's message for an array stored in an entry of another. Objects allow that, and keep a reference, not the value.
_STORED_ARRAY_MESSAGE = "setting an array element with a sequence"

Number = TypeVar("Number", arb, np.float64)


class Sample(NamedTuple):
    """What `fun` returned at one point, whose coordinates are x, the state and the parameters."""

    point: list[float]
    values: list[object]


class _StorableArray(np.ndarray):
    """An array that can be stored in an entry of another if it holds one number, as all could in older NumPy."""

    def __float__(self) -> float:
        return float(self.item())


class FloatGuard:
    """Evaluates `fun` on floats, and compares it with its record.

    Make it before `fun` is traced. It calls a copy of `fun` and `args` from that time, so that nothing which they
    remember of the traced calls can make the two agree. It calls nothing until `fun` has been traced, since a copy
    shares some things with its original, and a work array that was made for floats could not hold traced numbers.
    """

    def __init__(self, function: UserFunction, span: Span, y0: Box, parameters: Box) -> None:
        self.function, self.span, self.size, self.box = function, span, len(y0), (*y0, *parameters)
        self.start = [_nearest_float(interval.middle) for interval in self.box]
        self.has_values = False  # whether `fun` has returned at any point
        self._error: Exception | None = None  # the last that it raised
        self._array_type: type[np.ndarray] = np.ndarray  # of the state that `fun` is given
        self._copy_for_floats, self._copy_for_tracing = _copied(function), _copied(function)

    def check_start(self, record: Record) -> None:
        """Raise a TypeError if the record differs from `fun` at the start or near it. Call this first."""
        # A copy is another function if `fun` goes by the identity of an object, and then its record shows that.
        with contextlib.suppress(Exception):
            if trace(self._copy_for_tracing, self.size, is_first_call=True) == record:
                self.function = self._copy_for_floats

        points = list(self._points_near_start())
        samples = list(self._samples(points))
        if not samples and _STORED_ARRAY_MESSAGE in str(self._error):
            self._array_type = _StorableArray
            samples = list(self._samples(points))
        for sample in samples:
            _compare(record, sample)
        if not samples and _STORED_ARRAY_MESSAGE in str(self._error):
            raise TypeError(
                f"`fun` cannot be traced: it works on traced numbers, but on floats it raises {self._error!r}. "
                "Store a number in an entry of an array, as in `slope[0] = work[0]`."
            ) from self._error

    def check_solutions(self, record: Record, theorem: Theorem) -> None:
        """Raise a TypeError if the record differs from `fun` along the solutions, or further toward a singularity."""
        points = [point for orbit in theorem.orbits for point in self._orbit_points(orbit)]
        affordable = max(MIN_ORBIT_POINTS, MAX_COMPARED_OPERATIONS // len(record.operations))
        stride = max(1, len(points) // affordable)
        points = points[::-stride]  # from the end, so that the last is among them
        if any(finding.singularity for finding in theorem.findings):
            points += _extrapolated(self._orbit_points(max(theorem.orbits, key=len)))
        for sample in self._samples(points):
            _compare(record, sample)

    def _x(self, time: Fraction) -> float:
        return _nearest_float(self.span.x(time))

    def _points_near_start(self) -> Iterator[list[float]]:
        """Yield the start, and then points around it that range over any balls, at x within the span."""
        yield [self._x(Fraction(0)), *self.start]
        random = np.random.default_rng(0)
        longest = Fraction(1) if self.span.length is None else min(self.span.length, Fraction(1))
        for _ in range(NEARBY_POINTS):
            point = [self._x(longest * Fraction(NEARBY_DISTANCE * random.random()))]
            for middle, interval in zip(self.start, self.box, strict=True):
                radius = max(_nearest_float(interval.width / 2), NEARBY_DISTANCE * (abs(middle) or 1))
                point.append(middle + radius * random.uniform(-1, 1))
            yield point

    def _orbit_points(self, orbit: Orbit) -> list[list[float]]:
        """Return the points of an orbit, with the constant components put back."""
        return [[self._x(time), *(moving.get(i, y) for i, y in enumerate(self.start))] for time, moving in orbit]

    def _samples(self, points: list[list[float]]) -> Iterator[Sample]:
        """Evaluate `fun` at each point where it has a value on floats."""
        # Warnings about our points would mean nothing to the user. Errors stay, since `fun` may rely on catching them.
        quiet = {kind: "ignore" if action == "warn" else action for kind, action in np.geterr().items()}
        for point in points:
            if not all(map(math.isfinite, point)):
                continue
            x, *inputs = map(np.float64, point)
            y = np.array(inputs[: self.size]).view(self._array_type)
            args = self.function.args_with(inputs[self.size :])
            try:
                with np.errstate(**quiet):  # type: ignore[arg-type]  # the keys are those of np.geterr
                    values = returned_numbers(self.function.fun(x, y, *args))
            except Exception as error:  # `fun` has no value here, so there is nothing to compare
                self._error = error
                continue
            self.has_values = True
            yield Sample(point, values)


def _copied(function: UserFunction) -> UserFunction:
    """Return a copy of `fun` and `args` with a memory of its own, or themselves if they cannot be copied."""
    try:
        copied = copy.deepcopy(function, {id(value): value for _, value in function.balls()})
    except Exception:  # a user's object may raise anything
        copied = function
    if isinstance(copied.fun, FunctionType):  # which deepcopy does not copy
        return UserFunction(_with_own_variables(copied.fun), copied.args)
    return copied


def _with_own_variables(fun: FunctionType) -> FunctionType:
    """Return a function with the same code, and its own closure, globals and defaults.

    Lists, dicts and sets in those are copied one level deep. Other objects are shared, since they may be anything.
    """

    def own(value: object) -> object:
        return copy.copy(value) if type(value) in (list, dict, set) else value

    cells = [CellType() for _ in fun.__closure__ or ()]
    for cell, original in zip(cells, fun.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable that is not yet assigned
            cell.cell_contents = own(original.cell_contents)
    variables = fun.__globals__.copy()
    variables.update({name: own(variables[name]) for name in fun.__code__.co_names if name in variables})
    defaults = tuple(map(own, fun.__defaults__ or ()))
    copied = FunctionType(fun.__code__, variables, fun.__name__, defaults, tuple(cells))
    copied.__kwdefaults__ = {name: own(value) for name, value in (fun.__kwdefaults__ or {}).items()}
    return copied


def _extrapolated(points: list[list[float]]) -> list[list[float]]:
    """Continue the growth of each component in the last step geometrically, at the last x, to the end of the floats."""
    if len(points) < 2:
        return []
    x, last, previous = points[-1][0], np.array(points[-1][1:]), np.array(points[-2][1:])
    with np.errstate(all="ignore"):
        factors = np.where(last * previous == 0, 1, abs(last / previous))
        states = last * factors ** EXTRAPOLATION_POWERS[:, None]
    return [[x, *state] for state in states.clip(-LARGEST_EXTRAPOLATED, LARGEST_EXTRAPOLATED).tolist()]


def _compare(record: Record, sample: Sample) -> None:
    """Raise a TypeError if a value of `fun` cannot be the record's, as floats would compute it."""
    if len(sample.values) != len(record.outputs):
        _refuse(
            record, sample, f"it returns {len(sample.values)} numbers on floats, and {len(record.outputs)} if traced"
        )
    with working_precision(COMPARISON_BITS), np.errstate(all="ignore"):
        balls = _evaluate(record, list(map(arb, sample.point)), _constant_ball, _operation_on_balls)
        floats = _evaluate(record, list(map(np.float64, sample.point)), _constant_float, _operation_on_floats)
        overflows = not np.isfinite(floats).all()
        for position, (returned, output) in enumerate(zip(sample.values, record.outputs, strict=True)):
            value, enclosure = _as_float(returned), balls[output]
            if not enclosure.is_finite():  # the record has no value here, so the theorem says nothing of this point
                continue
            if value is not None and math.isfinite(value) and enclosure.contains(arb(value)):
                continue
            if value is not None and overflows and _is_overflow(value, float(floats[output]), enclosure):
                continue
            difference = f"its result [{position}] is {returned} on floats, and {float(enclosure)} if traced"
            _refuse(record, sample, difference)


def _is_overflow(value: float, on_floats: float, enclosure: arb) -> bool:
    """Return whether a wrong value is what overflow makes of the record too, as 0 is of y / sqrt(1 + y**2)."""
    if not math.isfinite(value):
        return True
    rounding = float(enclosure.rad()) if math.isfinite(float(enclosure)) else 0.0
    # np.nan_to_num changes no real number, so it leaves no mark on the record.
    if math.isinf(on_floats) and math.copysign(1, on_floats) * value > SATURATED_SIZE:
        return True
    return math.isclose(value, np.nan_to_num(on_floats), rel_tol=OVERFLOW_RTOL, abs_tol=rounding)


def _nearest_float(value: Fraction) -> float:
    """Round a rational number to a float, which is infinite if it is too large."""
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf


def _as_float(value: object) -> float | None:
    """Return a real number as a float, and None for anything else."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    number = exact(value)
    if number is not None:
        return _nearest_float(number)
    return float(value) if isinstance(value, float | np.floating) else None


def _refuse(record: Record, sample: Sample, difference: str) -> NoReturn:
    """Raise the TypeError for a difference at a sample's point."""
    x, y = sample.point[0], sample.point[1 : 1 + record.size]
    raise TypeError(
        f"`fun` cannot be traced: at x = {x}, y = {reprlib.repr(y)}, {difference}. Write it as one formula in double "
        "precision, with no logical function, `try`, test of a type, or change to an array after it was stored."
    )


def _evaluate(
    record: Record,
    inputs: list[Number],
    constant: Callable[[Fraction], Number],
    apply: Callable[[str, Sequence[Number]], Number],
) -> list[Number]:
    """Return the value of every operation in the record, in a given arithmetic."""
    values = inputs.copy()
    for name, operands, value in record.operations[len(inputs) :]:
        values.append(apply(name, [values[operand] for operand in operands]) if operands else constant(value))
    return values


def _constant_float(value: Fraction) -> np.float64:
    return np.float64(_nearest_float(value))


def _operation_on_floats(name: str, operands: Sequence[np.float64]) -> np.float64:
    return np.float64(getattr(np, name)(*operands))


def _constant_ball(value: Fraction) -> arb:
    """Enclose both a constant and its nearest float."""
    exact_value = ball(value)
    nearest = arb(_nearest_float(value))
    return exact_value if exact_value == nearest else _with_rounding(exact_value, abs(exact_value))


_BALL_OPERATIONS: dict[str, Callable[..., arb]] = {
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "power": operator.pow,
    "negative": operator.neg,
    "abs": operator.abs,
    "arctan": arb.atan,
}


def _operation_on_balls(name: str, operands: Sequence[arb]) -> arb:
    """Enclose what floats can make of an operation, for any operands in the balls."""
    result: arb = (_BALL_OPERATIONS.get(name) or getattr(arb, name))(*operands)
    # A long sum may be added up in any order, so its error goes by the sizes of its terms.
    size = abs(operands[0]) + abs(operands[1]) if name in ("add", "subtract") else abs(result)
    return _with_rounding(result, size)


def _with_rounding(value: arb, size: arb) -> arb:
    return value + (size * OPERATION_ERROR + UNDERFLOW_ERROR) * PLUS_MINUS_ONE
