"""The classes that a single solve returns. Their docstrings are rendered in the manual.

To add a field to `BlowupResult`:

1. Annotate it in the class, and describe it in the class's docstring. The result is a dict, so that sets no value.
2. Give it its value in `assembly.assemble`, which sees all segments of the solution and the counts of work. A solve
   that goes on past singularities or resets has several segments, so decide there how their values combine.
3. If `assemble` cannot compute the value, carry it there in a field of `Solution` (set by the driver) or of `Ending`
   (set by a run). ``y_error`` and ``checked_to`` are examples. A `Solution` is built in many places, and each that
   does not set the field gets its default.
4. A batch has a result of its own, `BlowupBatchResult`. If that is to have the field too, add it there and to the
   answers from which it is made, in `_batch`. Those are filled in two ways, and both must set it: by the vectorized
   solver from its arrays, and by the fallback solver from a `BlowupResult`. ``checked_to`` is an example.

The value must pickle and copy, as the result does.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Generic, Literal

import numpy as np

from .._common.outcome import Outcome
from .._common.scipy_private import OdeResult
from .._common.types import Matrix, Reals, Scalar, Vector
from .dense import BlowupSolution, ParametricSolution

if TYPE_CHECKING:

    class _Base(OdeResult[Scalar], Generic[Scalar]):
        def __init__(self, **fields: object) -> None: ...

        # SciPy's gives Any, which would let a misspelt field pass for whatever it is used as.
        def __getattr__(self, name: str, /) -> object: ...

else:

    class _Base(OdeResult, Generic[Scalar]):
        """SciPy's class is generic only in its stubs."""


def summary(fields: Mapping[str, object], names: Iterable[str]) -> str:
    """Return the named fields as text, one under another, with long arrays shortened.

    A name that is missing from `fields` is left out, since users delete fields and build results of their own.
    """
    with np.printoptions(threshold=8, edgeitems=3, linewidth=100):
        texts = {str(name): str(fields[name]) for name in names if name in fields}
    width = max(map(len, texts), default=0)
    continuation = "\n" + " " * (width + len(": "))
    return "\n".join(f"{name:>{width}}: " + text.replace("\n", continuation) for name, text in texts.items())


@dataclass(frozen=True, eq=False)
class Singularity(Generic[Scalar]):
    """One singular point of a solution, as listed in ``result.singularities``.

    Attributes
    ----------
    outcome : Outcome
        ``"blowup"`` or ``"quench"``.
    x_star : float
        The singular point.
    x_star_error : float
        An estimate of its absolute error, with what it inherited from earlier singularities.
    y_star : ndarray, shape (n,)
        Each component's limit there: infinite or finite.
    exponent, amplitude : ndarray, shape (n,)
        Each component's growth law, as in `BlowupResult`.

    Examples
    --------
    >>> from blowup_ivp import solve_blowup_ivp
    >>> (pole,) = solve_blowup_ivp(lambda x, y: y**2, (0, 2), [1.0]).singularities
    >>> print(pole.outcome, round(pole.x_star, 9), pole.exponent.round(6))
    blowup 1.0 [1.]
    """

    outcome: Outcome
    x_star: float
    x_star_error: float
    y_star: Vector[Scalar]
    exponent: Reals
    amplitude: Vector[Scalar]


@dataclass(frozen=True, eq=False)
class Gradient:
    """The derivatives of x*.

    Attributes
    ----------
    y0 : ndarray, shape (n,)
        By the initial state.
    args : tuple
        Beside ``args``: a float for a real number, an array of the same shape for a real array, and
        None for anything else.
    """

    y0: Reals
    args: tuple[Any, ...]


class BlowupResult(_Base[Scalar]):
    """What `solve_blowup_ivp` returns: solve_ivp's ``OdeResult``, with an outcome and a growth law.

    Below, n is the size of the state, m the number of points, and ``s = abs(x_star - x)``. The five
    fields from `x_star` to `amplitude` describe the singularity that ended the solve, and are None if none did.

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
        Its error bar: an estimate of its absolute error, and no bound.
    y_star : ndarray, shape (n,), or None
        Each component's limit there: infinite or finite.
    exponent, amplitude : ndarray, shape (n,), or None
        ``y = amplitude * s ** -exponent`` near x*, plus `y_star` if that is finite. An exponent of 0
        means ``y = amplitude * log(1 / s)``. NaN where no such law fits.
    checked_to : float
        The x up to which the solution was checked for singularities. It is the end of the solution unless the
        message says otherwise. It is the start if there was no check, as with ``check=False``.
    y_error : ndarray, shape (n,), or None
        An estimate of the error of `y` at `checked_to`. Where the answer is a stepper's and the check ran at a
        tighter tolerance, it is the absolute difference of their states there. Otherwise it is None.
    singularities : tuple of Singularity
        All that were met, in order; there are several only with a `blowup_event` that goes on.
    x_star_gradient : object or None
        With ``gradient=True``, the derivatives of `x_star`: ``.y0``, shape (n,), and the tuple ``.args``.
    t, x : ndarray, shape (m,)
        The values of the independent variable; both names give one array. They are strictly monotone, except
        that a span of no length, or a terminal event at its start, gives solve_ivp's ``[x0, x0]``.
    y : ndarray, shape (n, m)
        The solution there. It is finite, except that the first column is ``y0`` even if that is infinite.
    xi : ndarray, shape (m,)
        The transformed variable there.
    sol : OdeSolution or None
        With ``dense_output``: ``sol(x)`` is y at x, and NaN at x* and past one that ends the solve.
        ``sol.before_singularity(s)`` is y at the distance s before that x*, and stays accurate however small
        s is. Each gives shape (n,) for a number, and (n, k) for k of them.
    parametric_sol : callable or None
        With ``dense_output``: ``x, y = parametric_sol(xi)``; NaN outside the range that was solved.
    t_events, y_events : list of ndarray, or None
        For each event, shapes (k,) and (k, n).
    nfev, njev, nlu : int
        Calls of ``fun``, Jacobians and factorisations, in the whole solve, checks included. As in solve_ivp,
        `nfev` leaves out the calls that make a Jacobian by differences.

    Notes
    -----
    Results pickle, to pass between processes. A pickle may not open in another release.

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
    checked_to: float
    y_error: Reals | None
    singularities: tuple[Singularity[Scalar], ...]
    x_star_gradient: Gradient | None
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
        shown: dict[str, object] = dict(self)
        if "t" in shown:
            shown.pop("x", None)  # another name for the same array
        singularities = shown.get("singularities")
        if isinstance(singularities, tuple) and all(isinstance(one, Singularity) for one in singularities):
            count_shown_by_x_star = 0 if shown.get("x_star") is None else 1
            if len(singularities) == count_shown_by_x_star:
                del shown["singularities"]
            else:
                shown["singularities"] = f"at {np.array([one.x_star for one in singularities])}"
        return summary(shown, shown) or f"{type(self).__name__}()"
