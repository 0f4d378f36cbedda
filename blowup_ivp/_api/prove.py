"""`prove_blowup`: its signature, and the checks of its arguments."""

import math
import reprlib
from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from .._common.extras import require
from .._common.types import Function, Real, RealArray, Whole
from .._proof.result import BlowupProof
from .._proof.tracing import exact, trace
from . import arguments

__all__ = ["BlowupProof", "prove_blowup"]

Exact: TypeAlias = Real | Fraction | Decimal

# The time grows about as the cube of the digits, and this many take hours.
MOST_DIGITS = 1000


def prove_blowup(
    fun: Function,
    x_span: Sequence[Exact] | RealArray,
    y0: Exact | Sequence[Exact] | RealArray,
    order: Whole = 1,
    *,
    args: Iterable[object] | None = (),
    digits: Whole = 12,
) -> BlowupProof:
    """Prove that a solution becomes singular, and enclose x*; or prove that it exists on the whole span.

    Needs the ``proof`` extra.

    Parameters
    ----------
    fun : callable
        ``fun(x, y, *args)``, as for `solve_blowup_ivp`. It is called on objects that record what is done
        to them: arithmetic, real powers, ``abs``, dense matrix products, and NumPy's ``exp``, ``log``,
        ``sqrt``, ``sin``, ``cos``, ``tan``, ``sinh``, ``cosh`` and ``tanh``.
    x_span : pair of real numbers
        The start and the end, in either order; the end may be infinite.
    y0 : real number or sequence of them, shape (n,)
        For m equations: their m values, then m first derivatives, and so on.
    order : int, optional
        The order of the equations, so that ``n = order * m``. The default is 1.
    args : tuple, optional
        Extra arguments for `fun`. The default is none.
    digits : int, optional
        The enclosure is at most ``abs(x*) * 10**-digits`` wide. The default is 12. One that holds zero
        is at most ``abs(x0) * 10**(-2 * digits)`` wide.

    Returns
    -------
    BlowupProof
        Its ``outcome`` is None where no proof was found within a fixed amount of work.

    Raises
    ------
    TypeError
        If `fun` cannot be traced, as when it compares its arguments, calls ``math.exp`` or catches an error.
    ValueError, TypeError
        For other wrong input.
    ImportError
        If python-flint is not installed.

    Notes
    -----
    A float means its exact binary value, inside `fun` too, so ``0.1`` is not a tenth. A ``Fraction`` or
    a ``Decimal`` means its own value. Arithmetic that involves neither x nor y, such as ``1 / 3``, is rounded
    as usual before it is recorded.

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
    order, digits = arguments.whole_number("order", order, 1), arguments.whole_number("digits", digits, 1, MOST_DIGITS)
    x0, direction, length = _span(x_span)
    state = _state(y0, order)
    require("flint", "proof", "prove_blowup")
    from .._proof.search import Search
    from .._proof.theorem import Question

    system = trace(fun, x0, direction, state, order, arguments.make_args(args))
    return Search(system, Question(x0, direction, length, digits, order)).run()


def _span(x_span: object) -> tuple[Fraction, int, Fraction | None]:
    """The start, the direction, and the length if it is finite."""
    ends = np.array(x_span, dtype=object)
    if ends.shape == (2,) and (start := exact(ends[0])) is not None:
        if (end := exact(ends[1])) is not None:
            return start, 1 if end >= start else -1, abs(end - start)
        if isinstance(ends[1], float | np.floating | Decimal) and math.isinf(ends[1]):
            return start, 1 if ends[1] > 0 else -1, None
    raise ValueError(
        f"`x_span` is {reprlib.repr(x_span)}; it must be two real numbers, (start, end), the start finite."
    )


def _state(y0: object, order: int) -> list[Fraction]:
    given = np.array(y0, dtype=object)
    state = [number for value in given.ravel() if (number := exact(value)) is not None]
    if given.ndim > 1 or not 0 < len(state) == given.size:
        raise ValueError(
            f"`y0` is {reprlib.repr(y0)}; it must be finite real numbers, in shape (n,). "
            "Write a complex equation as two real ones."
        )
    if len(state) % order:
        raise ValueError(
            f"`y0` has length {len(state)}, which does not fit order={order}: give each equation's value, "
            f"then its derivatives, {order} numbers an equation."
        )
    return state
