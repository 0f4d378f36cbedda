"""Small additions to Arb's ball arithmetic.

A comparison of balls is true only if it holds for all their points, and never for NaN. So every check is written
to pass on true, and to fail otherwise.
"""

from collections.abc import Iterable
from fractions import Fraction
from operator import mul

from flint import arb, fmpq

from .tape import Node

ZERO = arb(0)
UNIT_INTERVAL = arb(0.5, 0.5)
PLUS_MINUS_ONE = arb(0, 1)


class NotProvedError(Exception):
    """A hypothesis could not be verified. The message says which."""


def ball(value: Fraction) -> arb:
    return arb(fmpq(value.numerator, value.denominator))


def ends(value: arb) -> tuple[Fraction, Fraction]:
    """Exactly, whatever the working precision."""
    middle, radius = (int(m) * Fraction(2) ** int(e) for m, e in (value.mid().man_exp(), value.rad().man_exp()))
    return middle - radius, middle + radius


def dot(first: Iterable[arb], second: Iterable[arb]) -> arb:
    """It stops with the shorter of the two."""
    return sum(map(mul, first, second), ZERO)


def norm_bound(vector: Iterable[arb]) -> arb:
    sizes = [entry.abs_upper() for entry in vector]
    return dot(sizes, sizes).upper().sqrt().upper()


def power(base: arb, exponent: Fraction) -> arb:
    if not (base > 0 or (base < 0 and exponent.denominator == 1)):
        raise NotProvedError("a divisor, or the base of a power, may reach zero or lie outside its domain")
    if exponent == -1:
        return 1 / base
    # It is monotone there, and its values at the ends give a narrower ball than Arb's own rule.
    return (base.lower() ** ball(exponent)).union(base.upper() ** ball(exponent))


def function_value(node: Node, argument: arb) -> arb:
    """A power or an elementary function, which is analytic on the whole ball if this returns."""
    if node.operation == "power":
        value = power(argument, node.numbers[0])
    elif node.operation == "sech":
        value = argument.abs_lower().sech().union(argument.abs_upper().sech())
    elif node.operation == "log" and not argument > 0:
        raise NotProvedError("the argument of a logarithm may not be positive")
    else:
        value = getattr(argument, node.operation)()
    if not (argument.is_finite() and value.is_finite()):
        raise NotProvedError("a value in `fun` is too large to enclose")
    return value


def function_derivative(node: Node, argument: arb) -> arb:
    match node.operation:
        case "power":
            return ball(node.numbers[0]) * power(argument, node.numbers[0] - 1)
        case "exp":
            return argument.exp()
        case "log":
            return 1 / argument
        case "sin":
            return argument.cos()
        case "cos":
            return -argument.sin()
    sech = function_value(Node("sech"), argument)
    return sech * (sech if node.operation == "tanh" else -argument.tanh())
