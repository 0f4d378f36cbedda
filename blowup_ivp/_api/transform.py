"""The paper's two transformations, as one: a new variable that advances at a known rate."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Generic, overload

import numpy as np
from numpy.typing import ArrayLike

from .._common.types import (
    ComplexLike,
    Function,
    G,
    Method,
    Real,
    RealLike,
    Scalar,
    SparseMatrix,
    Vector,
    Whole,
)
from .._paper.differential import Differential
from .._paper.g import Rate, general_rate, rate_of
from .._problem.jacobian import Jacobian
from .._problem.options import TIGHTEST_RTOL
from .._problem.problem import Problem, Span
from . import arguments as _arguments

# Derivatives by differences carry noise of 1e-12, which a tighter tolerance would chase.
DIFFERENCES_RTOL = 1e-11


@dataclass(frozen=True)
class Transformation:
    rate: Rate  # d(xi)/dx
    xi0: float
    differential: Differential | None = None

    @property
    def tightest_rtol(self) -> float:
        return DIFFERENCES_RTOL if self.differential and self.differential.by_differences else TIGHTEST_RTOL

    def sign(self, problem: Problem) -> float:
        """The sign that `rate` must keep: t may fall as well as rise, but g is positive."""
        falls = self.differential is not None and self.rate(problem.span.start, problem.y0, problem.f0) < 0
        return -1.0 if falls else 1.0

    def breakdown(self, x: float) -> str:
        """Which of the paper's conditions fails at x, and the way out."""
        if self.differential is not None:
            other = ", or another `component`" if self.differential.has_choice else ""
            return (
                "The differential transformation needs t = y' to be strictly monotone, but near "
                f'x = {x:.10g} it turns or stands still. Use method="nonlocal"{other}.'
            )
        return (
            "The non-local transformation needs g to stay positive, finite and smooth, but near "
            f"x = {x:.10g} it does not. Use g=None, which has no such condition."
        )


def make_transformation(
    problem: Problem, method: str, g: object, jacobian: Jacobian, dfdx: Any, component: Any
) -> Transformation:
    if method == "nonlocal":
        return Transformation(general_rate if g is None else rate_of(g, problem), 0.0)
    if g is not None:
        raise ValueError(f'`g` is {g!r}, but method="differential" takes none. Drop it, or use "nonlocal".')
    if dfdx is not None and not callable(dfdx):
        raise TypeError(f"`dfdx` must be a function dfdx(x, y), but is {dfdx!r}.")
    component = _arguments.whole_number("component", component, 0, len(problem.y0) // problem.order - 1)
    t = Differential(problem, jacobian, dfdx, component)
    return Transformation(t.rate, t.value(problem.y0, problem.f0), t)


class TransformedSystem(Generic[Scalar]):
    """What `transform` returns.

    Attributes
    ----------
    xi0 : float
        The initial value of the new variable: 0, or the initial t.
    z0 : ndarray, shape (1 + n,)
        The initial ``[x, *y]``.
    """

    xi0: float
    z0: Vector[Scalar]

    def __init__(self, problem: Problem, transformation: Transformation) -> None:
        self._problem, self._transformation = problem, transformation
        self.xi0 = transformation.xi0
        self.z0 = np.append(problem.span.start, problem.y0)

    def fun(self, xi: float, z: ArrayLike) -> Vector[Scalar]:
        """The derivative of ``z = [x, *y]``, shape (1 + n,), with respect to the new variable."""
        problem, t = self._problem, self._transformation.differential
        state = np.asarray(z, dtype=problem.y0.dtype)
        x, y = state[0].real, state[1:]
        with np.errstate(all="ignore"):
            f = problem.slope(x, y)
            if t is None or problem.order > 1 or problem.is_complex:
                slope, rate = f, self._transformation.rate(x, y, f)
            else:  # the paper writes the independent variable itself wherever y' appears
                slope = f.copy()
                slope[t.index] = xi
                rate = t.along(x, y, f, slope)
            derivative: Vector[Scalar] = np.append(1.0, slope) / rate
        return derivative


@overload
def transform(  # type: ignore[overload-overlap]
    fun: Function,
    x0: Real,
    y0: RealLike,
    order: Whole = 1,
    method: Method = "nonlocal",
    g: G = None,
    *,
    args: Iterable[object] | None = None,
    jac: Function | ArrayLike | SparseMatrix | None = None,
    dfdx: Function | None = None,
    component: int = 0,
) -> TransformedSystem[np.float64]: ...
@overload
def transform(
    fun: Function,
    x0: Real,
    y0: ComplexLike,
    order: Whole = 1,
    method: Method = "nonlocal",
    g: G = None,
    *,
    args: Iterable[object] | None = None,
    jac: Function | ArrayLike | SparseMatrix | None = None,
    dfdx: Function | None = None,
    component: int = 0,
) -> TransformedSystem[np.complex128]: ...
def transform(
    fun: Any,
    x0: Any,
    y0: Any,
    order: Any = 1,
    method: Any = "nonlocal",
    g: Any = None,
    *,
    args: Any = None,
    jac: Any = None,
    dfdx: Any = None,
    component: Any = 0,
) -> TransformedSystem[Any]:
    """Build the paper's transformed system, for use with any integrator.

    Parameters
    ----------
    fun, y0, order, method, args, jac, dfdx, component
        As for `solve_blowup_ivp`; ``y0`` has shape (n,).
    x0 : float
        The initial x.
    g : str or callable, optional
        As for `solve_blowup_ivp`, except that None is ``sqrt(1 + |f|**2 / (1 + |y|**2))``.

    Returns
    -------
    object
        With ``fun(xi, z)``, ``xi0`` and ``z0``, where ``z = [x, *y]`` has shape (1 + n,). x tends
        to x* as xi grows; the differential method's t may fall instead, if y' does.

    Raises
    ------
    ValueError
        If g is not positive at the start, or t is stationary there.

    Examples
    --------
    >>> from scipy.integrate import solve_ivp
    >>> from blowup_ivp import transform
    >>> system = transform(lambda x, y: y**2, 0, [1.0], g="f/y")
    >>> x, y = solve_ivp(system.fun, (system.xi0, 20), system.z0, rtol=1e-9, atol=1e-9).y
    >>> print(round(x[-1], 6))
    1.0
    """
    if method not in _arguments.TRANSFORMATIONS:
        raise ValueError(f'`method` is {method!r}; it must be "nonlocal" or "differential".')
    span = Span(_arguments.finite_number("x0", x0), np.inf)
    with np.errstate(all="ignore"):
        problem = _arguments.make_problem(fun, span, y0, order, args)
        if not len(problem.y0):
            raise ValueError("`y0` is empty; give at least one initial value.")
        transformation = make_transformation(
            problem, method, g, Jacobian(problem, {"jac": jac}), dfdx, component
        )
        rate = transformation.rate(span.start, problem.y0, problem.f0)
        if not 0 < transformation.sign(problem) * rate < np.inf:
            raise ValueError(transformation.breakdown(span.start))
    return TransformedSystem(problem, transformation)
