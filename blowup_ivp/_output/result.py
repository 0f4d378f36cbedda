"""The result of a solve, and its assembly from the pass that was kept."""

from typing import TYPE_CHECKING, Any, Generic, Literal

import numpy as np

from .._common.arrays import Array
from .._common.outcome import Outcome, status_of
from .._common.scipy_private import OdeResult
from .._common.types import Matrix, Reals, Scalar, Vector
from .._driver.driver import Pass
from .._problem.problem import Problem
from . import messages as _ending
from .dense import BlowupSolution, ParametricSolution, standstill

if TYPE_CHECKING:

    class _Base(OdeResult[Scalar], Generic[Scalar]):
        def __init__(self, **fields: object) -> None: ...

        # SciPy's gives Any, which would let a misspelt field pass for whatever it is used as.
        def __getattr__(self, name: str, /) -> object: ...

else:

    class _Base(OdeResult, Generic[Scalar]):
        """SciPy's class is generic only in its stubs."""


def summary(result: Any, names: list[str]) -> str:
    """The named fields, one under another, with long arrays shortened."""
    width = max(map(len, names))
    with np.printoptions(threshold=8, edgeitems=3, linewidth=100):
        texts = [(name, str(result[name]).replace("\n", "\n" + " " * (width + 2))) for name in names]
    return "\n".join(f"{name:>{width}}: {text}" for name, text in texts)


class BlowupResult(_Base[Scalar]):
    """What `solve_blowup_ivp` returns: solve_ivp's ``OdeResult``, with a verdict and a growth law.

    Below, n is the size of the state, m the number of points, and ``s = abs(x_star - x)``. The five
    fields from `x_star` to `amplitude` are None unless the outcome is a blow-up or a quench.

    Attributes
    ----------
    outcome : Outcome
        How the solve ended.
    message : str
        The same in words, with what to do about it.
    success : bool
        ``status >= 0``. **True at a singularity**, where solve_ivp gives False.
    status : int
        0 at the end of the span, 1 at a singularity or a terminal event, and -1 otherwise.
    x_star : float or None
        The singular point.
    x_star_error : float or None
        An estimate of its global absolute error.
    y_star : ndarray, shape (n,), or None
        Each component's limit there: infinite or finite.
    exponent, amplitude : ndarray, shape (n,), or None
        ``y = amplitude * s ** -exponent`` near x*, plus `y_star` if that is finite. An exponent of 0
        means ``y = amplitude * log(1 / s)``. NaN where no such law fits.
    t, x : ndarray, shape (m,)
        The points, strictly monotone; both names give one array.
    y : ndarray, shape (n, m)
        The solution there, always finite.
    xi : ndarray, shape (m,)
        The transformed variable there.
    sol : OdeSolution or None
        With ``dense_output``: ``sol(x)`` and ``sol.before_singularity(s)``.
    parametric_sol : callable or None
        With ``dense_output``: ``x, y = parametric_sol(xi)``.
    t_events, y_events : list of ndarray, or None
        For each event, shapes (k,) and (k, n).
    nfev, njev, nlu : int
        Calls of ``fun``, Jacobians and factorisations, over every pass. As in solve_ivp, `nfev` leaves
        out the calls that make a Jacobian by differences.

    Examples
    --------
    >>> from blowup_ivp import solve_blowup_ivp
    >>> result = solve_blowup_ivp(lambda x, y: y**3, (0, 2), [1.0])
    >>> print(result.outcome, round(result.x_star, 9), result.exponent.round(6), result.y_star)
    blowup 0.5 [0.5] [inf]
    """

    outcome: Outcome
    message: str
    success: bool
    status: Literal[-1, 0, 1]
    x_star: float | None
    x_star_error: float | None
    y_star: Vector[Scalar] | None
    exponent: Reals | None
    amplitude: Vector[Scalar] | None
    t: Reals
    x: Reals
    y: Matrix[Scalar]
    xi: Reals
    sol: BlowupSolution[Scalar] | None
    parametric_sol: ParametricSolution[Scalar] | None
    t_events: list[Reals] | None
    y_events: list[np.ndarray[tuple[int, ...], np.dtype[Scalar]]] | None
    nfev: int
    njev: int
    nlu: int

    def __repr__(self) -> str:
        return summary(self, [name for name in self if name != "x"])


def assemble(problem: Problem, done: Pass) -> BlowupResult[Any]:
    ending, recorder, singularity = done.ending, done.recorder, done.ending.singularity
    t, xi, y = _columns(problem, done)
    x_star = error = y_star = exponent = amplitude = None
    message = ending.message
    if singularity is not None:
        x_star, error, message = _locate(problem, done)
        y_star, exponent, amplitude = singularity.describe(problem.is_complex)
        margin = 0.0 if recorder.request.t_eval is None else error  # within it, y(x) has no digits
        keep = (problem.direction * (x_star - t) > margin) | (t == problem.span.start)
        t, xi, y = t[keep], xi[keep], y[:, keep]

    sol = parametric_sol = None
    if recorder.request.dense:
        pieces = recorder.pieces or [standstill(problem.span.start, recorder.xi, problem.y0)]
        sol = BlowupSolution[Any](pieces, recorder.position, singularity, x_star, done.control.stepper)
        parametric_sol = ParametricSolution[Any](pieces)
        if singularity is not None and recorder.request.t_eval is None:
            # So near x*, rounding a step's end to a float changes y visibly; keep y true to `t`.
            at_floats = sol(t[1:])
            np.copyto(y[:, 1:], at_floats, where=np.isfinite(at_floats))

    t_events, y_events = recorder.events.arrays(x_star, y_star) if recorder.events else (None, None)
    status = status_of(ending.outcome)
    return BlowupResult(
        outcome=ending.outcome,
        message=f"{message} {problem.advice}".rstrip(),
        success=status >= 0,
        status=status,
        x_star=x_star,
        x_star_error=error,
        y_star=y_star,
        exponent=exponent,
        amplitude=amplitude,
        t=t,
        x=t,
        y=y,
        xi=xi,
        sol=sol,
        parametric_sol=parametric_sol,
        t_events=t_events,
        y_events=y_events,
        nfev=problem.nfev,
        njev=problem.njev,
        nlu=problem.nlu,
    )


def _columns(problem: Problem, done: Pass) -> tuple[Array, Array, Array]:
    points = done.recorder.points
    if len(points) > 1 and points[1][0] == points[0][0] and problem.travelled(done.recorder.position):
        points = [points[0], *points[2:]]  # the first steps were too short to move x
    if not points:
        return np.empty(0), np.empty(0), np.empty((len(problem.y0), 0), problem.y0.dtype)
    t, xi, y = zip(*points, strict=True)
    return np.array(t), np.array(xi), np.concatenate(y).reshape(len(t), len(problem.y0)).T


def _locate(problem: Problem, done: Pass) -> tuple[float, float, str]:
    """x*, its error and the message."""
    singularity, end = done.ending.singularity, problem.span.end
    assert singularity is not None
    x_star, error = float(singularity.position(problem.direction).x), done.error
    gap = problem.direction * (end - x_star)
    if gap < 0:
        x_star, error = end, error - gap
    parts = (
        np.flatnonzero(singularity.law.unbounded)
        if singularity.law.unbounded.any()
        else [singularity.dominant]
    )
    components = sorted({int(part) // problem.parts for part in parts})
    message = _ending.singular(singularity.outcome, x_star, error, components)
    return x_star, error, f"{message} {_ending.AT_THE_END}" if gap < error else message
