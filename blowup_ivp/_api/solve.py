"""`solve_blowup_ivp`, the main entry point: check its arguments, and pass the problem to `dispatch`."""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, overload

import numpy as np
from typing_extensions import Unpack

from .._common.extras import progress_bar
from .._common.types import (
    ComplexLike,
    Function,
    G,
    Keywords,
    Method,
    Real,
    RealArray,
    RealLike,
    StepperLike,
    UnknownArray,
    Whole,
)
from .._output.result import BlowupResult
from .._problem.options import Request
from .._problem.span import Span
from . import arguments, keywords
from .dispatch import solve_problem
from .signatures import plain_signature

# What follows the stepper among solve_ivp's positional arguments.
_POSITIONAL = ("t_eval", "dense_output", "events", "vectorized", "args")


@overload
def solve_blowup_ivp(
    fun: Function,
    x_span: RealArray,
    y0: UnknownArray,
    order: Whole | StepperLike = 1,
    method: Method | StepperLike = "nonlocal",
    g: G = None,
    **options: Unpack[Keywords],
) -> BlowupResult[Any]: ...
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
def solve_blowup_ivp(
    fun: Function,
    *,
    t_span: RealArray,
    y0: UnknownArray,
    order: Whole = 1,
    method: Method | StepperLike = "nonlocal",
    g: G = None,
    **options: Unpack[Keywords],
) -> BlowupResult[Any]: ...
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

    This takes the arguments of ``scipy.integrate.solve_ivp``. If the solution or its slope becomes infinite
    at some x* in the span, it returns x*, its error, the growth law and the solution up to x*.
    **A singularity acts as a terminal event, so success is True there**: test ``result.outcome``.

    If there is no singularity, the answer is solve_ivp's own, provided that you name a stepper or leave
    `rtol` looser than 1e-5, and that the stepper copes. The Notes give the conditions.

    Parameters
    ----------
    fun : callable
        ``fun(x, y, *args)``, with y of shape (n,), gives the n derivatives of the state or, for m
        equations of a higher `order`, only the m highest. It should depend on its arguments alone, and
        not write into y. It is never called outside `x_span`.
    x_span : pair of float
        The start and the end, in either order; the end may be infinite. Also accepted as ``t_span``.
    y0 : scalar or array_like, shape (n,)
        The initial state, real or complex. For m equations of a higher `order`: their m values, then m
        first derivatives, and so on. If `fun` has no finite value there, or a component is infinite, the one
        solution that leaves that point is sought.
    order : int, optional
        The order of the equations, so that ``n = order * m``. The default is 1. A stepper in this place
        means `solver`, and solve_ivp's other positional arguments may then follow it.
    method : {"nonlocal", "differential"}, optional
        The transformation, or change of the independent variable: to xi, the integral of ``g dx``, which
        is the default; or to t = y'. A stepper here, as in ``method="Radau"``, means `solver`.
    g : str or callable, optional
        The default, None, adapts to the solution, is the fastest, and has no conditions. The others are
        the paper's: ``"f/y"``, ``"f/t"``, ``"t/y"``, ``"hodograph"``, ``"arc-length"``, ``arc_length(s)``,
        or a function ``g(x, y, *args) > 0``.
    solver : str or OdeSolver subclass, optional
        The stepper, which solve_ivp calls ``method``: any that it takes, or `RK4`. The default, None, is
        RK45, or DOP853 if `rtol` is 1e-5 or less, with a change to Radau where stiffness would stall them.
    t_eval : array_like, optional
        The values of x at which to store the solution. Those past an x* that ends the solve, or within
        its error, are left out. By default the ends of the steps are stored.
    dense_output : bool, optional
        Whether to compute ``sol`` and ``parametric_sol``. The default is False.
    events : callable or sequence of callable, optional
        As in solve_ivp; by default there are none. `event` makes one that can reset the state, and
        `blowup_event` one that occurs at x* and can go on past it.
    vectorized : bool, optional
        Whether `fun` takes y of shape (n, k), as in solve_ivp. The default is False.
    args : tuple, optional
        Extra arguments for `fun`, `g`, `jac`, `dfdx`, the events and their resets. By default there are none.
        As in solve_ivp, any iterable is unpacked; but a dict whose keys name parameters of `fun` is refused.
    max_nfev : int, optional
        The most calls of `fun` that the whole solve may make. By default there is no limit while x advances
        toward a finite end, and one of 200,000 on an infinite span.
    progress : bool, optional
        Whether to show a progress bar, which needs the ``progress`` extra. The default is False.
    gradient : bool, optional
        Whether to compute ``x_star_gradient``, the derivatives of x* by `y0` and `args`. The default is False.
    check : bool, optional
        Whether to solve again, to look for a singularity that the stepper passed over. The default is True.
        With False, a stepper that finishes is believed, at solve_ivp's cost; one that fails or closes on a
        singularity is still checked. With no stepper named and `rtol` of 1e-5 or less, it has no effect.
    **options
        Those under Other Parameters, and any that a stepper of your own takes. All refer to your x and y.

    Returns
    -------
    BlowupResult
        solve_ivp's fields, and ``outcome``, ``x_star``, ``x_star_error``, ``y_star``, ``exponent``,
        ``amplitude`` and ``checked_to`` among others.

    Other Parameters
    ----------------
    rtol : float or array_like, optional
        The relative tolerance. If it is not given, it is 1e-3 where there is no singularity, as in solve_ivp,
        and x* is found to about 1e-8 of its distance from the start. If it is given, x* is found to about
        that or 1e-6, whichever is tighter.
    atol : float or array_like, optional
        The absolute tolerance. The default is 1e-6. Without `rtol`, it does not loosen x*.
    first_step : float, optional
        The length of the first step. By default it is chosen.
    max_step : float, optional
        The longest step. By default there is no limit. Give it if `fun` has a pulse narrower than about
        1% of the span.
    jac : callable, array_like or sparse matrix, optional
        The Jacobian ``jac(x, y, *args)``, shape (n, n), for a stiff problem. By default it is found by
        differences. Above 5,000 states it must be sparse.
    jac_sparsity : array_like or sparse matrix, optional
        Where the Jacobian is not zero, shape (n, n). By default it is dense.
    lband, uband : int, optional
        The widths of a banded Jacobian, with LSODA or no stepper named. By default it is dense.
    min_step : float, optional
        LSODA's shortest step. The default is 0.
    step : float
        The fixed step of `RK4`, in the transformed variable if you choose one. It has no default.
    dfdx : callable, optional
        For ``method="differential"``: the partial derivative of `fun` by x, as ``dfdx(x, y, *args)``, shape
        (n,). By default it is found by differences.
    component : int, optional
        For ``method="differential"``: the equation whose derivative is t. The default is 0.

    Raises
    ------
    ValueError, TypeError
        For wrong input. A solve that fails does not raise: it returns what it had computed.

    See Also
    --------
    solve_blowup_batch : Solve many problems at once.
    find_critical : Find the parameter at which the outcome changes.
    prove_blowup : Prove a blow-up, with rigorous bounds on x*.
    plot_blowup : Draw a result.

    Notes
    -----
    A solution that is singular as a function of x is smooth as a function of a variable that stretches the
    approach to x* [1]_. The default transformation is built on that idea: it fits the distance to x* and the
    power of the growth after each step, and integrates the deviation from that law. Solutions at several
    tolerances give ``x_star_error``. The outcome is numerical evidence, and no proof.

    If you name a stepper, or `rtol` is looser than 1e-5, solve_ivp's own steps are taken first, and a
    transformed solution checks them. With the default `method` and `g`, a regular start and no event that
    resets or passes x*, the fields ``t``, ``y``, ``sol`` and the events are then solve_ivp's, bit for bit,
    unless the check finds a singularity or a narrow miss of one, the stepper fails, or stiffness would stall a
    stepper that you did not name. ``nfev`` includes the check.

    A `fun` that has memory, draws random numbers or writes into y cannot be checked, and the message then
    says "unchecked". To see where the calls went, set the logger ``"blowup_ivp"`` to ``DEBUG``.

    References
    ----------
    .. [1] Polyanin and Shingareva, "New numerical methods for blow-up problems", arXiv:1703.10202.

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
    # A stepper in the place of `order` means that the call has solve_ivp's positional arguments.
    if type(order) is not int and keywords.is_stepper(order):
        if not isinstance(method, str) and not keywords.is_stepper(method):
            # Then `method` holds t_eval, and `g` holds dense_output if it is a flag.
            g_is_flag = isinstance(g, int | np.bool_)
            by_position = (method, g if g_is_flag else dense_output, *positional)
            by_keyword = (t_eval, dense_output, events, vectorized, args)
            values = by_position + by_keyword[len(by_position) :]
            t_eval, dense_output, events, vectorized, args = values[: len(by_keyword)]
            positional = by_position[len(by_keyword) :]
            method = "nonlocal"
            if g_is_flag:
                g = None
        _, solver = keywords.make_stepper(order, solver)
        order = 1
    elif isinstance(order, str):
        raise ValueError(
            f"`order` is {order!r}; it must be a whole number, or one of {list(keywords.STEPPERS)}. "
            "Name a transformation by keyword, as in method='differential'."
        )
    if positional:
        raise TypeError(f"Too many positional arguments: pass {', '.join(_POSITIONAL)} by keyword.")

    span = arguments.make_span(x_span, t_span)
    problem = arguments.make_problem(fun, span, y0, order, args, vectorized)
    checked_options = keywords.make_options(
        span, problem.y0, problem.order, method, g, solver, max_nfev, options | {"check": check}
    )
    points = arguments.make_t_eval(t_eval, span, problem.y0.nbytes + 16)  # the bytes of y, t and xi
    dense = arguments.flag("dense_output", dense_output)
    event_functions = arguments.make_events(events)
    gradient = arguments.flag("gradient", gradient)
    if not arguments.flag("progress", progress):
        return solve_problem(problem, checked_options, Request(points, dense, event_functions), gradient)
    with _progress_reporter(span) as report:
        return solve_problem(problem, checked_options, Request(points, dense, event_functions, report), gradient)


@contextlib.contextmanager
def _progress_reporter(span: Span) -> Iterator[Callable[[float], None]]:
    """Show a bar over the span, and yield the function that moves it to a distance from the start.

    The bar starts again with each run, and stops short at a singularity.
    """
    length = abs(span.end - span.start)
    layout = "{l_bar}{bar}| {n:.6g}/{total:.6g} [{elapsed}]" if 0 < length < math.inf else "{n:.6g} [{elapsed}]"
    with progress_bar(total=length if length < math.inf else None, bar_format=layout, miniters=0) as bar:

        def report(travelled: float) -> None:
            bar.n = min(travelled, length)
            bar.update(0)

        yield report
