"""Small additions to Arb's ball arithmetic, for all the modules that compute with balls.

A comparison of balls is true only if it holds for all their points, and never for NaN. So every check in this
folder is written to pass on true, and to fail otherwise.
"""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from fractions import Fraction
from operator import mul

from flint import arb, arb_mat, ctx, fmpq

from .equation import Interval, Node

ZERO = arb(0)
UNIT_INTERVAL = arb(0.5, 0.5)
PLUS_MINUS_ONE = arb(0, 1)

# python-flint has one precision for all threads. Balls are valid at any, but two proofs would undo each other's choice.
_PRECISION_LOCK = threading.RLock()


class NotProvedError(Exception):
    """A hypothesis could not be verified. The message says which."""


@contextmanager
def working_precision(bits: int) -> Iterator[None]:
    """Compute with this many bits, while the proofs in other threads wait."""
    with _PRECISION_LOCK:
        previous, ctx.prec = ctx.prec, bits
        try:
            yield
        finally:
            ctx.prec = previous


def ball(value: Fraction) -> arb:
    """Return a ball that holds a rational number."""
    return arb(fmpq(value.numerator, value.denominator))


def covering_ball(interval: Interval) -> arb:
    """Return a ball that holds an interval."""
    if not interval.width:
        return ball(interval.lower)
    return ball(interval.lower).union(ball(interval.upper))


def ends(value: arb) -> Interval:
    """Return the exact ends of a finite ball, whatever the working precision."""
    middle, radius = _as_fraction(value.mid()), _as_fraction(value.rad())
    return Interval(middle - radius, middle + radius)


def ends_if_ball(value: object) -> Interval | None:
    """Return the exact ends of a finite ball, and None for anything else."""
    return ends(value) if isinstance(value, arb) and value.is_finite() else None


def _as_fraction(exact: arb) -> Fraction:
    mantissa, exponent = exact.man_exp()
    return int(mantissa) * Fraction(2) ** int(exponent)


def column(entries: Sequence[arb]) -> arb_mat:
    """Return the entries as a matrix of one column."""
    return arb_mat(len(entries), 1, entries)


def column_entries(matrix: arb_mat) -> list[arb]:
    """Return the entries of a matrix of one column."""
    return [matrix[i, 0] for i in range(matrix.nrows())]


def identity(size: int) -> arb_mat:
    """Return the identity matrix."""
    return arb_mat([[int(i == j) for j in range(size)] for i in range(size)])


def dot(first: Iterable[arb], second: Iterable[arb]) -> arb:
    """Return the sum of the products of two sequences, as far as the shorter one goes."""
    return sum(map(mul, first, second), ZERO)


def norm_bound(vector: Iterable[arb]) -> arb:
    """Return an exact upper bound on the Euclidean norm of a vector of balls."""
    sizes = [entry.abs_upper() for entry in vector]
    return dot(sizes, sizes).upper().sqrt().upper()


def is_positive_definite(matrix: arb_mat) -> bool:
    """Return whether every symmetric matrix in the balls is positive definite, by Gaussian elimination."""
    rows = [[matrix[i, j] for j in range(matrix.ncols())] for i in range(matrix.nrows())]
    while rows:
        (pivot, *top), *rest = rows
        if not pivot > 0:
            return False
        rows = [[entry - row[0] * above / pivot for entry, above in zip(row[1:], top, strict=True)] for row in rest]
    return True


def power(base: arb, exponent: Fraction) -> arb:
    """Enclose base ** exponent, for a base that is positive or, if the exponent is whole, not zero."""
    if not (base > 0 or (base < 0 and exponent.denominator == 1)):
        raise NotProvedError("a divisor, or the base of a power, may reach zero or lie outside its domain")
    if exponent == -1:
        return 1 / base
    # The power is monotone there, and its values at the ends give a narrower ball than Arb's own rule.
    return (base.lower() ** ball(exponent)).union(base.upper() ** ball(exponent))


def function_value(node: Node, argument: arb) -> arb:
    """Enclose a node's power or elementary function on a ball. If this returns, the function is analytic there."""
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
    """Enclose the derivative of a node's power or elementary function, on a ball that `function_value` accepts."""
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
        case "atan":  # the derivative is monotone in the size of the argument
            least, most = argument.abs_lower(), argument.abs_upper()
            return (1 / (1 + least * least)).union(1 / (1 + most * most))
    sech = function_value(Node("sech"), argument)
    return sech * sech if node.operation == "tanh" else -sech * argument.tanh()
