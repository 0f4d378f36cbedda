"""`solve_blowup_ivp`: its signature, and the sorting of its arguments."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, overload

import numpy as np
from typing_extensions import Unpack

from .._common.extras import progress_bar
from .._common.types import ComplexLike, Function, G, Keywords, Method, Real, RealArray, RealLike, StepperLike, Whole
from .._output.result import BlowupResult
from .._problem.options import Request
from .._problem.span import Span
from . import arguments, keywords
from .dispatch import solve_problem
from .signatures import plain_signature

# What follows the stepper among solve_ivp's positional arguments.
_POSITIONAL = ("t_eval", "dense_output", "events", "vectorized", "args")


@overload
def solve_blowup_ivp(  # type: ignore[overload-overlap]
    fun: Function,
    x_span: RealArray,
    y0: RealLike,
    order: Whole | StepperLike = 1,
    method: Method | StepperLike = "nonlocal",
    g: G = None,
    **options: Unpack[Keywords],
) -> BlowupResult[np.float64]: ...
@overload
def solve_blowup_ivp(
    fun: Function,
    x_span: RealArray,
    y0: ComplexLike,
    order: Whole | StepperLike = 1,
    method: Method | StepperLike = "nonlocal",
    g: G = None,
    **options: Unpack[Keywords],
) -> BlowupResult[np.complex128]: ...
@overload
def solve_blowup_ivp(  # type: ignore[overload-overlap]
    fun: Function,
    *,
    t_span: RealArray,
    y0: RealLike,
    order: Whole = 1,
    method: Method | StepperLike = "nonlocal",
    g: G = None,
    **options: Unpack[Keywords],
) -> BlowupResult[np.float64]: ...
@overload
def solve_blowup_ivp(
    fun: Function,
    *,
    t_span: RealArray,
    y0: ComplexLike,
    order: Whole = 1,
    method: Method | StepperLike = "nonlocal",
    g: G = None,
    **options: Unpack[Keywords],
) -> BlowupResult[np.complex128]: ...
@plain_signature
def solve_blowup_ivp(
    fun: Function,
    x_span: RealArray | None = None,
    y0: ComplexLike | None = None,
    order: Whole | StepperLike = 1,
    method: Any = "nonlocal",
    g: Any = None,
    *positional: Any,
    solver: StepperLike | None = None,
    t_eval: Any = None,
    dense_output: Any = False,
    events: Any = None,
    vectorized: Any = False,
    args: Any = None,
    max_nfev: Real | None = None,
    progress: bool = False,
    gradient: bool = False,
    check: bool = True,
    t_span: RealArray | None = None,
    **options: Any,
) -> BlowupResult[Any]:
    """Solve an initial value problem whose solution may become singular at an unknown point x*.

    A drop-in for ``scipy.integrate.solve_ivp``. Where nothing grows fast, it returns solve_ivp's
    answer. At a blow-up it returns x*, its error, the growth law and the solution up to x*.
    **A singularity acts as a terminal event, so ``success`` is True there**: test ``outcome``.

    Parameters
    ----------
    fun : callable
        ``fun(x, y, *args)``, with y of shape (n,), gives the n derivatives of the state or, for m
        equations of a higher `order`, only the m highest.
    x_span : pair of float
        The start and the end, in either order; the end may be infinite. Also accepted as ``t_span``.
    y0 : scalar or array_like, shape (n,)
        Real or complex. For m equations: their m values, then m first derivatives, and so on.
    order : int, optional
        The order of the equations, so that ``n = order * m``. A stepper here means `solver`, and
        solve_ivp's other positional arguments may then follow it.
    method : {"nonlocal", "differential"}, optional
        The new variable: xi, the integral of ``g dx``; or t = y'. A stepper here means `solver`.
    g : str or callable, optional
        None chooses it automatically, which is the fastest and needs no conditions. Otherwise
        ``"f/y"``, ``"f/t"``, ``"t/y"``, ``"hodograph"``, ``"arc-length"``, ``arc_length(s)``, or a
        function ``g(x, y, *args) > 0``.
    solver : str or OdeSolver subclass, optional
        Any that solve_ivp takes, or `RK4`. None chooses by tolerance and stiffness.
    t_eval : array_like, shape (m,), optional
        The values of x at which to store the solution. Those at or past x* are left out.
    dense_output : bool, optional
        Whether to compute ``sol`` and ``parametric_sol``.
    events : callable or sequence of callable, optional
        As in solve_ivp; see also `event` and `blowup_event`.
    vectorized : bool, optional
        Whether `fun` takes y of shape (n, k).
    args : tuple, optional
        Extra arguments for `fun`, `g`, ``jac``, ``dfdx`` and the events.
    max_nfev : int, optional
        A budget of calls of `fun`. With None there is no limit while x advances toward a finite end,
        and one of 200,000 on an infinite span.
    progress : bool, optional
        Show a progress bar. Needs the ``progress`` extra.
    gradient : bool, optional
        Whether to compute ``x_star_gradient``, the derivatives of x* by `y0` and `args`.
    check : bool, optional
        Whether a stepper that finishes is checked for singularities that it stepped over. With False it is
        believed, at solve_ivp's cost. One that fails gets a verdict either way.
    **options
        solve_ivp's ``rtol``, ``atol``, ``first_step``, ``max_step``, ``jac``, ``jac_sparsity``,
        ``lband``, ``uband`` and ``min_step``, all meant in x and y; ``step`` for `RK4`; and for the
        differential method ``dfdx(x, y, *args)``, shape (n,), and ``component``, the equation whose
        derivative is t. With no tolerance given, x* is found to about 1e-8 of its distance.

    Returns
    -------
    BlowupResult

    Raises
    ------
    ValueError, TypeError
        For wrong input. A solve that fails does not raise: it returns what it had computed.

    Examples
    --------
    >>> from blowup_ivp import solve_blowup_ivp
    >>> result = solve_blowup_ivp(lambda x, y: 1 + y**2, (0, 10), [0.0])
    >>> print(result.outcome, round(result.x_star, 8))
    blowup 1.57079633

    The second-order equation y'' = 2 y**3, whose solution is 1 / (1 - x):

    >>> result = solve_blowup_ivp(lambda x, y: 2 * y[0] ** 3, (0, 2), [1, 1], order=2)
    >>> print(result.exponent.round(6), result.amplitude.round(6))
    [1. 2.] [1. 1.]
    """
    if type(order) is not int and keywords.is_stepper(order):
        if not isinstance(method, str) and not keywords.is_stepper(method):
            named = (t_eval, dense_output, events, vectorized, args)
            is_flag = isinstance(g, int | np.bool_)
            given = (method, g if is_flag else dense_output, *positional)
            t_eval, dense_output, events, vectorized, args, *_ = *given, *named[len(given) :]
            method, g, positional = "nonlocal", None if is_flag else g, given[len(named) :]
        order, solver = 1, keywords.make_stepper(order, solver)[1]
    elif isinstance(order, str):
        raise ValueError(
            f"`order` is {order!r}; it must be a whole number, or one of {list(keywords.STEPPERS)}. "
            "Name a transformation by keyword, as in method='differential'."
        )
    if positional:
        raise TypeError(f"Too many positional arguments: pass {', '.join(_POSITIONAL)} by keyword.")

    span = arguments.make_span(x_span, t_span)
    problem = arguments.make_problem(fun, span, y0, order, args, vectorized)
    checked = keywords.make_options(
        span, problem.y0, problem.order, method, g, solver, max_nfev, options | {"check": check}
    )
    points = arguments.make_t_eval(t_eval, span, problem.y0.nbytes + 16)  # y, t and xi
    dense, functions = arguments.flag("dense_output", dense_output), arguments.make_events(events)
    gradient = arguments.flag("gradient", gradient)
    if not arguments.flag("progress", progress):
        return solve_problem(problem, checked, Request(points, dense, functions), gradient)
    with _progress(span) as report:
        return solve_problem(problem, checked, Request(points, dense, functions, report), gradient)


@contextlib.contextmanager
def _progress(span: Span) -> Iterator[Callable[[float], None]]:
    """A bar over the span. It starts again with each run, and stops short at a singularity."""
    length = abs(span.end - span.start)
    layout = "{l_bar}{bar}| {n:.6g}/{total:.6g} [{elapsed}]" if 0 < length < math.inf else "{n:.6g} [{elapsed}]"
    with progress_bar(total=length if length < math.inf else None, bar_format=layout, miniters=0) as bar:

        def report(travelled: float) -> None:
            bar.n = min(travelled, length)
            bar.update(0)

        yield report
