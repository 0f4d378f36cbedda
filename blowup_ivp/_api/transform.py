"""`transform`: give the user the paper's transformed system, to solve with any integrator."""

from collections.abc import Iterable
from typing import Any, Generic, overload

import numpy as np
from numpy.typing import ArrayLike

from .._common.types import ComplexLike, Function, G, Method, Real, RealLike, Scalar, SparseMatrix, Vector, Whole
from .._paper.transformation import Transformation, make_transformation
from .._problem.rhs import RightHandSide, Work
from .._problem.span import Span
from . import arguments, keywords
from .signatures import plain_signature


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

    def __init__(self, rhs: RightHandSide, transformation: Transformation) -> None:
        self._rhs = rhs
        self._transformation = transformation
        self.xi0 = transformation.xi0
        self.z0 = np.append(rhs.span.start, rhs.problem.y0)

    def fun(self, xi: float, z: ArrayLike) -> Vector[Scalar]:
        """The derivative of ``z = [x, *y]``, shape (1 + n,), with respect to the new variable."""
        problem = self._rhs.problem
        t = self._transformation.differential  # the variable t = y', or None for a nonlocal transformation
        state = np.asarray(z, dtype=problem.y0.dtype)
        x, y = state[0].real, state[1:]
        with np.errstate(all="ignore"):
            f = self._rhs.slope(x, y) if np.isfinite(x) else y * np.nan
            if t is None or problem.order > 1 or problem.is_complex:
                slope = f
                rate = self._transformation.rate(x, y, f)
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
@plain_signature
def transform(
    fun: object,
    x0: object,
    y0: object,
    order: object = 1,
    method: Any = "nonlocal",
    g: G = None,
    *,
    args: Any = None,
    jac: object = None,
    dfdx: object = None,
    component: object = 0,
) -> TransformedSystem[Any]:
    """Build the transformed system of Polyanin and Shingareva, for use with any integrator.

    It gives x and y as functions of a new variable, in which a blow-up is not singular [1]_.

    Parameters
    ----------
    fun : callable
        ``fun(x, y, *args)``, as for `solve_blowup_ivp`.
    x0 : float
        The initial x.
    y0 : scalar or array_like, shape (n,)
        The initial state.
    order : int, optional
        The order of the equations. The default is 1.
    method : {"nonlocal", "differential"}, optional
        The new variable: xi, the integral of ``g dx``, which is the default; or t = y'.
    g : str or callable, optional
        As for `solve_blowup_ivp`, except that the default, None, is ``sqrt(1 + |f|**2 / (1 + |y|**2))``.
    args : tuple, optional
        Extra arguments for `fun`, `g`, `jac` and `dfdx`. By default there are none.
    jac, dfdx : callable, optional
        For the differential method: the partial derivatives of `fun` by y and by x. By default they are found
        by differences.
    component : int, optional
        For the differential method: the equation whose derivative is t. The default is 0.

    Returns
    -------
    object
        With the right-hand side ``fun(xi, z)`` and the initial values ``xi0`` and ``z0``, where ``z = [x, *y]``
        has shape (1 + n,). x tends to x* as xi grows; the differential method's t may fall instead, if y' does.

    Raises
    ------
    ValueError
        If g is not positive at the start, or t is stationary there.

    References
    ----------
    .. [1] Polyanin and Shingareva, "New numerical methods for blow-up problems", arXiv:1703.10202.

    Examples
    --------
    >>> from scipy.integrate import solve_ivp
    >>> from blowup_ivp import transform
    >>> system = transform(lambda x, y: y**2, 0, [1.0], g="f/y")
    >>> x, y = solve_ivp(system.fun, (system.xi0, 20), system.z0, rtol=1e-9, atol=1e-9).y
    >>> print(round(x[-1], 6))
    1.0
    """
    if method not in keywords.TRANSFORMATIONS:
        raise ValueError(f'`method` is {method!r}; it must be "nonlocal" or "differential".')
    span = Span(arguments.finite_number("x0", x0), np.inf)
    problem = arguments.make_problem(fun, span, y0, order, args)
    if not len(problem.y0):
        raise ValueError("`y0` is empty; give at least one initial value.")
    given = {"jac": jac, "dfdx": dfdx, "component": component} if method == "differential" else {"jac": jac}
    options = keywords.make_options(span, problem.y0, problem.order, method, g, solver=None, max_nfev=None, given=given)
    with np.errstate(all="ignore"):
        rhs = RightHandSide(problem, Work(), bounded=False)
        transformation = make_transformation(rhs, keywords.make_jacobian(rhs, options), options)
        first_rate = transformation.sign * transformation.rate(span.start, problem.y0, rhs.f0)
        if not 0 < first_rate < np.inf:
            raise ValueError(transformation.breakdown(span.start))
    return TransformedSystem(rhs, transformation)
