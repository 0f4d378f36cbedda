"""The operations that one call of `fun` made, in order, as a system for the proof and as text for the user.

`tracing` makes the record. `float_guard` evaluates it as it stands, so that it rounds where `fun` rounds.
"""

import numbers
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Context, Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from .equation import TIME, Box, Form, System, Tape, combination, constant, constant_value, difference, single
from .theorem import Span

# A binary fraction is written as a quotient up to this denominator. Beyond it, it is likely to be a rounded decimal.
LARGEST_SHOWN_DENOMINATOR = 1024
# A float's exact decimal expansion is shown if it has at most this many digits, as all have from 1e-6 to 1e60.
MAX_SHOWN_DIGITS = 70

# How tightly each kind of expression binds, in text.
SUM, PRODUCT, POWER, ATOM = range(4)


class Operation(NamedTuple):
    """An "input", a "constant" with its exact value, or NumPy's function of that name applied to earlier operations."""

    name: str
    operands: tuple[int, ...] = ()
    value: Fraction = Fraction(0)


@dataclass(frozen=True)
class Record:
    """One call of `fun`. The first operations are its inputs: x, the state, and the balls in `args`."""

    operations: Sequence[Operation]
    outputs: Sequence[int]  # the operation behind each number that `fun` returned
    size: int  # of the state
    parameter_names: Sequence[str]

    def system(self, span: Span, y0: Box, parameters: Box, order: int) -> System:
        """Return the first-order system in t. The parameters follow the state, as components whose slope is zero."""
        tape = Tape(self.size + len(parameters))
        state = [single(node) for node in tape.state[: self.size]]
        forms = [combination([(1, constant(span.x0)), (span.direction, single(TIME))]), *state]
        for node, interval in zip(tape.state[self.size :], parameters, strict=True):
            forms.append(single(node) if interval.width else constant(interval.lower))
        for operation in self.operations[len(forms) :]:
            forms.append(_on_tape(tape, operation, [forms[operand] for operand in operation.operands]))

        slopes = _first_order_slopes([forms[output] for output in self.outputs], state, order)
        slopes += [constant(0)] * len(parameters)
        nodes = tuple(tape.node(combination([(span.direction, slope)])) for slope in slopes)
        return System(tape, nodes, (*y0, *parameters))

    def text(self) -> str:
        """Return one line for each component's slope, after a line for each expression that is used more than once."""
        names = ["x", *(f"y[{i}]" for i in range(self.size)), *self.parameter_names]
        uses = Counter(self.outputs)
        for index in reversed(range(len(self.operations))):
            if uses[index]:
                uses.update(self.operations[index].operands)

        lines: list[str] = []
        expressions = {index: (name, ATOM) for index, name in enumerate(names)}
        for index, operation in enumerate(self.operations):
            if index in expressions or not uses[index]:
                continue
            expressions[index] = _expression(operation, [expressions[operand] for operand in operation.operands])
            if uses[index] > 1 and operation.operands:
                name = f"u{len(lines) + 1}"
                lines.append(f"{name} = {expressions[index][0]}")
                expressions[index] = name, ATOM

        # At a higher order `fun` may return only the highest derivatives.
        slopes = names[1 + len(self.outputs) : 1 + self.size] + [expressions[output][0] for output in self.outputs]
        return "\n".join(lines + [f"y[{i}]' = {slope}" for i, slope in enumerate(slopes)])


def exact(value: object) -> Fraction | None:
    """Return the exact value of a finite real number, and None for anything else."""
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


def _first_order_slopes(returned: list[Form], state: list[Form], order: int) -> list[Form]:
    """Return the slope of every component, from what `fun` returned: all the slopes, or the highest derivatives."""
    size, equations = len(state), len(state) // order
    lower_derivatives = state[equations:]
    if len(returned) == equations:
        return lower_derivatives + returned
    if len(returned) != size:
        wanted = f"{size}" if order == 1 else f"{size}, or only the {equations} of the highest order"
        raise ValueError(f"`fun` returned {len(returned)} derivatives for a state of length {size}; return {wanted}.")
    if returned[: len(lower_derivatives)] != lower_derivatives:
        raise ValueError(
            f"With order={order}, `fun` returned all {size} derivatives, but the first {len(lower_derivatives)} are "
            f"not y[{equations}:]. Return only the {equations} highest, or use order=1."
        )
    return returned


def _on_tape(tape: Tape, operation: Operation, operands: list[Form]) -> Form:
    """Put an operation on the tape, in terms of the few kinds of node that a tape has."""
    if operation.name == "constant":
        return constant(operation.value)
    a, b = operands[0], operands[-1]
    match operation.name:
        case "add":
            return combination([(1, a), (1, b)])
        case "subtract":
            return difference(a, b)
        case "negative":
            return combination([(-1, a)])
        case "multiply":
            return tape.product(a, b)
        case "divide":
            return tape.product(a, tape.power(b, Fraction(-1)))
        case "power" if (exponent := constant_value(b)) is not None:
            return tape.power(a, exponent)
        case "power":
            return tape.apply("exp", tape.product(b, tape.apply("log", a)))
        case "sqrt":
            return tape.power(a, Fraction(1, 2))
        case "abs":
            return tape.power(tape.product(a, a), Fraction(1, 2))
        case "exp" | "log" | "sin" | "cos" | "tanh" as name:
            return tape.apply(name, a)
        case "arctan":
            return tape.apply("atan", a)
        case "expm1":
            return difference(tape.apply("exp", a), constant(1))
        case "log1p":
            return tape.apply("log", combination([(1, constant(1)), (1, a)]))
        case "tan":
            return tape.product(tape.apply("sin", a), tape.power(tape.apply("cos", a), Fraction(-1)))
        case "sinh" | "cosh":
            rising, falling = tape.apply("exp", a), tape.apply("exp", combination([(-1, a)]))
            half = Fraction(1, 2)
            return combination([(half, rising), (half if operation.name == "cosh" else -half, falling)])
    raise NotImplementedError(operation.name)


def _expression(operation: Operation, operands: list[tuple[str, int]]) -> tuple[str, int]:
    """Return an operation as text in Python's notation, and how tightly that binds. The operands come likewise."""

    def operand(position: int, binding: int) -> str:
        text, own_binding = operands[position]
        return text if own_binding >= binding else f"({text})"

    match operation.name:
        case "constant":
            return _number(operation.value)
        case "add":
            return f"{operand(0, SUM)} + {operand(1, PRODUCT)}", SUM
        case "subtract":
            return f"{operand(0, SUM)} - {operand(1, PRODUCT)}", SUM
        case "negative":
            return f"-{operand(0, PRODUCT)}", SUM
        case "multiply":
            return f"{operand(0, PRODUCT)} * {operand(1, PRODUCT)}", PRODUCT
        case "divide":
            return f"{operand(0, PRODUCT)} / {operand(1, POWER)}", PRODUCT
        case "power":
            return f"{operand(0, ATOM)}**{operand(1, ATOM)}", POWER
    return f"{operation.name}({operand(0, SUM)})", ATOM


def _number(value: Fraction) -> tuple[str, int]:
    """Return a rational number as exact text, and how tightly that binds."""
    if value < 0:
        return f"-{_number(-value)[0]}", SUM
    # Decimal writes integers of any length, which str refuses.
    numerator, denominator = Decimal(value.numerator), Decimal(value.denominator)
    if denominator == 1:
        return f"{numerator}", ATOM
    if denominator > LARGEST_SHOWN_DENOMINATOR and value.denominator.bit_count() == 1:
        expansion = Context(MAX_SHOWN_DIGITS, traps=[]).divide(numerator, denominator)
        if Fraction(expansion) == value:
            return f"{expansion:f}", ATOM
        return f"{numerator}/2**{value.denominator.bit_length() - 1}", PRODUCT
    return f"{numerator}/{denominator}", PRODUCT
