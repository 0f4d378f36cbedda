"""`prove_blowup`: the checks of its arguments, and the stages of a proof in their order."""

import dataclasses
import math
import reprlib
from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Protocol, TypeAlias

import numpy as np

from .._common.extras import require
from .._common.types import Function, Real, RealArray, Whole
from .._proof.equation import Box, Interval
from .._proof.record import exact
from .._proof.result import BlowupProof
from .._proof.theorem import Problem, Span, state
from . import arguments

__all__ = ["BlowupProof", "prove_blowup"]

Exact: TypeAlias = Real | Fraction | Decimal

# The time grows about as the cube of the digits, and this many take hours.
MAX_DIGITS = 1000


class Ball(Protocol):
    """A ``flint.arb``, described so that the annotations do not need python-flint."""

    def mid(self) -> object: ...
    def rad(self) -> object: ...


def prove_blowup(
    fun: Function,
    x_span: Sequence[Exact] | RealArray,
    y0: Exact | Ball | Sequence[Exact | Ball] | RealArray,
    order: Whole = 1,
    *,
    args: Iterable[object] | None = (),
    digits: Whole = 12,
    effort: Real = 1.0,
) -> BlowupProof:
    """Prove that a solution becomes singular, and enclose x*; or prove that it exists on the whole span.

    Needs the ``proof`` extra.

    Parameters
    ----------
    fun : callable
        ``fun(x, y, *args)``, as for `solve_blowup_ivp`. It is called on objects that record what is done
        to them: arithmetic, real powers, ``abs``, dense and sparse matrix products, and NumPy's ``exp``, ``expm1``,
        ``log``, ``log1p``, ``sqrt``, ``sin``, ``cos``, ``tan``, ``arctan``, ``sinh``, ``cosh`` and ``tanh``.
        It is also called on floats, to check that the record is what it computes.
    x_span : pair of real numbers
        The start and the end, in either order; the end may be infinite.
    y0 : real number or sequence of them, shape (n,)
        For m equations: their m values, then m first derivatives, and so on. An entry may be a ``flint.arb`` ball,
        and the theorem then holds for every value in it.
    order : int, optional
        The order of the equations, so that ``n = order * m``. The default is 1.
    args : tuple, optional
        Extra arguments for `fun`. A number in them may be a ball, also within a list, tuple, dict, array,
        dataclass or ``SimpleNamespace``. The default is none.
    digits : int, optional
        The enclosure is at most ``abs(x*) * 10**-digits`` wide. The default is 12. One that holds zero
        is at most ``abs(x0) * 10**(-2 * digits)`` wide. With balls it holds the x* of all their values, and is as
        narrow as could be proved, up to `digits`.
    effort : float, optional
        Multiplies the limit on work. The default is 1.

    Returns
    -------
    BlowupProof
        Its ``outcome`` is None where no proof was found within the limit on work, or where the balls hold values
        with different outcomes.

    Raises
    ------
    TypeError
        If `fun` cannot be traced, as when it compares its arguments, calls ``math.exp``, or computes
        something else on floats.
    ValueError, TypeError
        For other wrong input.
    ImportError
        If python-flint is not installed.

    Notes
    -----
    A float means its exact binary value, inside `fun` too, so ``0.1`` is not a tenth. A ``Fraction`` or
    a ``Decimal`` means its own value. Arithmetic that involves neither x nor y, such as ``1 / 3``, is rounded
    as usual before it is recorded. The result's ``equation`` shows the constants that the theorem is about.

    Validated Taylor steps in ball arithmetic follow the solution until it is close to x*. There it is shown
    to be trapped in a region in which it must become singular, within a known distance. The numerical
    solver takes no part. The manual's page on proofs gives the argument and its limits.

    References
    ----------
    .. [1] python-flint, whose ball arithmetic the proof relies on: https://github.com/flintlib/python-flint

    Examples
    --------
    >>> from blowup_ivp import prove_blowup
    >>> proof = prove_blowup(lambda x, y: 1 + y**2, (0, 2), [0], digits=20)
    >>> print(proof.outcome, f"{proof.lower:.18f} {proof.upper:.18f}")
    blowup 1.570796326794896619 1.570796326794896619
    """
    if not callable(fun):
        raise TypeError(f"`fun` is {reprlib.repr(fun)}; it must be a function fun(x, y).")
    order = arguments.whole_number("order", order, 1)
    digits = arguments.whole_number("digits", digits, 1, MAX_DIGITS)
    effort = arguments.finite_number("effort", effort)
    if effort <= 0:
        raise ValueError(f"`effort` is {effort!r}; it must be positive. It multiplies the limit on work.")
    span = _span(x_span)

    # These modules import python-flint, which the rest of the package does without.
    require("flint", "proof", "prove_blowup")
    from .._proof.balls import NotProvedError
    from .._proof.checker import check
    from .._proof.float_guard import FloatGuard
    from .._proof.search import find_certificate
    from .._proof.tracing import UserFunction, trace

    start = _initial_box(y0, order)
    function = UserFunction(fun, arguments.make_args(args))
    parameters = tuple(_parameter(name, value) for name, value in function.balls())

    guard = FloatGuard(function, span, start, parameters)
    record = trace(function, len(start), is_first_call=True)
    system = record.system(span, start, parameters, order)
    repeated = trace(function, len(start)).system(span, start, parameters, order)
    if (system.tape.nodes, system.slopes) != (repeated.tape.nodes, repeated.slopes):
        raise TypeError("`fun` cannot be traced: two calls differ. Make it depend on its arguments alone.")
    guard.check_start(record)

    # The search gets a copy of the system, so that only the certificate passes from it to the checker.
    certificate, obstacle = find_certificate(Problem(system.copy(), span), digits, effort)
    try:
        theorem = check(Problem(system, span), certificate)
    except NotProvedError as error:  # as when other code changes python-flint's precision during the search
        theorem, obstacle = check(Problem(system, span), None), f"the proof that was found failed its check: {error}"
    guard.check_solutions(record, theorem)

    proof = state(theorem, digits, order, obstacle)
    caveat = "" if guard.has_values else " `fun` fails on floats, so `equation` was not compared with it."
    return dataclasses.replace(proof, message=proof.message + caveat, equation=record.text())


def _span(x_span: object) -> Span:
    """Check `x_span`, and return it with exact ends."""
    ends = np.array(x_span, dtype=object)
    if ends.shape == (2,) and (start := exact(ends[0])) is not None:
        if (end := exact(ends[1])) is not None:
            return Span(start, 1 if end >= start else -1, abs(end - start))
        if isinstance(ends[1], float | np.floating | Decimal) and math.isinf(ends[1]):
            return Span(start, 1 if ends[1] > 0 else -1, None)
    raise ValueError(
        f"`x_span` is {reprlib.repr(x_span)}; it must be two real numbers, (start, end), the start finite."
    )


def _interval(value: object) -> Interval | None:
    """Return the exact ends of a finite ball or real number, and None for anything else."""
    from .._proof.balls import ends_if_ball

    number = exact(value)
    return ends_if_ball(value) if number is None else Interval(number, number)


def _initial_box(y0: object, order: int) -> Box:
    """Check `y0`, and return an interval for each component."""
    given = np.array(y0, dtype=object)
    box = tuple(interval for value in given.ravel() if (interval := _interval(value)) is not None)
    if given.ndim > 1 or not 0 < len(box) == given.size:
        raise ValueError(
            f"`y0` is {reprlib.repr(y0)}; it must be finite real numbers or balls, in shape (n,). "
            "Write a complex equation as two real ones."
        )
    if len(box) % order:
        raise ValueError(
            f"`y0` has length {len(box)}, which does not fit order={order}: give each equation's value, "
            f"then its derivatives, {order} numbers an equation."
        )
    return box


def _parameter(name: str, value: Ball) -> Interval:
    """Check a ball in `args`, and return its ends."""
    if (interval := _interval(value)) is None:
        raise ValueError(f"`{name}` is {value}; a ball must have a finite centre and radius.")
    return interval
