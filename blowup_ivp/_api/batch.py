"""`solve_blowup_batch`: check a family of problems, cut it into chunks, and share them among workers."""

import contextlib
import math
import reprlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Generic, overload

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from .._batch.chunk import OUTCOMES, Answers, Chunk, solve_chunk
from .._batch.loop import Settings
from .._common.arrays import Array
from .._common.extras import progress_bar, require
from .._common.outcome import status_of
from .._common.types import (
    BatchKeywords,
    ComplexLike,
    Function,
    Matrix,
    RealArray,
    RealLike,
    Reals,
    Scalar,
    Whole,
)
from .._driver import accuracy as _accuracy
from .._output.events import EventLog
from .._output.result import summary
from .._problem.family import Family
from .._problem.options import SolverOptions
from .._problem.problem import Problem, first_derivatives
from .._stepping.weights import LOOSEST_RTOL
from . import arguments as _arguments
from .transform import make_transformation

# Values of the state in a vectorized chunk: enough to hide Python's cost, few enough to stay in cache.
CHUNK_VALUES = 10_000
# Members solved singly go in about this many chunks, for balance and a smooth progress bar,
SINGLE_CHUNKS = 64
# and at most this many, about a second's work, in each.
MAX_SINGLES = 256
# `fun` is taken to be wrong, and not just unlucky, if it raises for this many members across the batch.
SAMPLED_MEMBERS = 16


@dataclass(repr=False, eq=False)
class BlowupBatchResult(Generic[Scalar]):
    """What `solve_blowup_batch` returns for k problems with n components each.

    Attributes
    ----------
    outcome : ndarray of str, shape (k,)
        The value of each member's `Outcome`, so that ``outcome == "blowup"`` is a mask.
    x_star, x_star_error : ndarray, shape (k,)
        The singular points and their error estimates; NaN where there is none.
    message : ndarray of str objects, shape (k,)
        What happened, and what to do.
    status, success : ndarray, shape (k,)
        As in `BlowupResult`.
    x : ndarray, shape (k,)
        The last x that each member reached; the start, if `fun` raised for it.
    y : ndarray, shape (n, k)
        Its state there, always finite.

    Examples
    --------
    >>> from blowup_ivp import solve_blowup_batch
    >>> result = solve_blowup_batch(lambda x, y: y**2, (0, 1), [[-1.0, 4.0]])
    >>> print(result.outcome, result.x_star.round(9), result.x.round(9))
    ['completed' 'blowup'] [ nan 0.25] [1.   0.25]
    """

    outcome: np.ndarray[tuple[int], np.dtype[np.str_]]
    x_star: Reals
    x_star_error: Reals
    message: np.ndarray[tuple[int], np.dtype[np.object_]]
    status: np.ndarray[tuple[int], np.dtype[np.int8]]
    success: np.ndarray[tuple[int], np.dtype[np.bool_]]
    x: Reals
    y: Matrix[Scalar]

    def __repr__(self) -> str:
        return summary(vars(self), ["outcome", "x_star", "x_star_error", "x", "y"])


@overload
def solve_blowup_batch(  # type: ignore[overload-overlap]
    fun: Function,
    x_span: RealArray,
    y0: RealLike | Sequence[RealArray],
    order: Whole = 1,
    *,
    params: Iterable[ArrayLike] = (),
    **options: Unpack[BatchKeywords],
) -> BlowupBatchResult[np.float64]: ...
@overload
def solve_blowup_batch(
    fun: Function,
    x_span: RealArray,
    y0: ComplexLike | Sequence[ComplexLike],
    order: Whole = 1,
    *,
    params: Iterable[ArrayLike] = (),
    **options: Unpack[BatchKeywords],
) -> BlowupBatchResult[np.complex128]: ...
def solve_blowup_batch(
    fun: Any,
    x_span: Any,
    y0: Any,
    order: Any = 1,
    *,
    params: Any = (),
    args: Any = None,
    vectorized: Any = False,
    workers: Any = 1,
    progress: Any = False,
    chunk_size: Any = None,
    **options: Any,
) -> BlowupBatchResult[Any]:
    """Solve k problems that differ in their starts or parameters, for their verdicts and x*.

    A member that fails, or for which `fun` raises, costs no other its result. Results do not depend
    on `workers` or `chunk_size`, provided that `fun` rounds each column the same in any company.

    Parameters
    ----------
    fun : callable
        ``fun(x, y, *params, *args)``, as for `solve_blowup_ivp`, with one value of each parameter.
    x_span : pair of float
        The start and the end, for every member.
    y0 : array_like, shape (n,) or (n, k)
        One start for all, or a column for each.
    order : int, optional
        As for `solve_blowup_ivp`.
    params : sequence of array_like, each of shape (k,), optional
        The parameters that vary. For a grid, pass each raveled array of ``numpy.meshgrid``.
    args : tuple, optional
        Arguments that are the same for all.
    vectorized : bool, optional
        If True, `fun` gets any j members at once: x of shape (j,), y of shape (n, j) and each
        parameter of shape (j,). This is hundreds of times faster, unless a stepper, a transformation
        or events are given: members are then solved singly.
    workers : int or map-like callable, optional
        A number of processes, -1 for all cores, which needs the ``parallel`` extra; or a callable
        used as ``workers(function, list)``, such as a Dask client's ``map``.
    progress : bool, optional
        Show a progress bar. Needs the ``progress`` extra.
    chunk_size : int, optional
        How many members are solved, and sent to a worker, at a time.
    **options
        Any of `solve_blowup_ivp`'s but ``t_eval`` and ``dense_output``. Functions among them get one
        member at a time, with its parameters before `args`.

    Returns
    -------
    BlowupBatchResult

    Examples
    --------
    >>> from blowup_ivp import solve_blowup_batch
    >>> result = solve_blowup_batch(
    ...     lambda x, y, p: y**2 + p, (0, 10), [0.0], params=([-1.0, 1.0, 4.0],), vectorized=True
    ... )
    >>> print(result.outcome, result.x_star.round(6))
    ['completed' 'blowup' 'blowup'] [     nan 1.570796 0.785398]
    """
    family = _make_family(fun, x_span, y0, order, params, args, vectorized)
    if not (callable(workers) or (isinstance(workers, int | np.integer) and (workers > 0 or workers == -1))):
        raise ValueError(
            f"`workers` is {workers!r}; it must be a positive number of processes, -1 for all cores, or a "
            "map-like function such as client.map."
        )
    for name in ("t_eval", "dense_output"):
        if name in options:
            raise TypeError(f"A batch keeps no trajectories, so it takes no `{name}`; use solve_blowup_ivp.")
    with np.errstate(all="ignore"):
        settings = _check(family, options) if len(family) else None
    if chunk_size is None:
        chunk_size = _chunk_size(family, settings is not None, workers)
    size = _arguments.whole_number("chunk_size", chunk_size, 1)
    chunks = [
        Chunk(i, family.subset(slice(i, i + size)), settings, options) for i in range(0, len(family), size)
    ]

    answers = Answers(family)
    wanted = _arguments.flag("progress", progress)
    with progress_bar(total=len(family), unit="problem") if wanted else contextlib.nullcontext() as bar:
        for start, part in _solve_chunks(chunks, workers):
            answers.insert(slice(start, start + len(part.x)), part)
            if bar is not None:
                bar.update(len(part.x))
    status = np.array([status_of(outcome) for outcome in OUTCOMES], np.int8)[answers.outcome]
    return BlowupBatchResult(
        outcome=np.array([outcome.value for outcome in OUTCOMES])[answers.outcome],
        x_star=answers.x_star,
        x_star_error=answers.x_star_error,
        message=answers.message,
        status=status,
        success=status >= 0,
        x=answers.x,
        y=answers.y,
    )


def _make_family(
    fun: Any, x_span: Any, y0: Any, order: Any, params: Any, args: Any, vectorized: Any
) -> Family:
    _arguments.check_function(fun)
    order = _arguments.whole_number("order", order, 1)
    starts = _arguments.make_state(y0, order, most_dimensions=2)
    try:
        values = tuple(np.asarray(p) for p in params)
    except (TypeError, ValueError):
        values = (np.array(None),)
    if any(p.ndim != 1 for p in values):
        raise ValueError(
            f"`params` is {reprlib.repr(params)}; it must be a tuple of one-dimensional arrays, as in "
            "params=(values,). Ravel a grid, and pass constants in `args`."
        )
    counts = [len(p) for p in values] + list(starts.shape[1:])
    if len(set(counts)) > 1:
        raise ValueError(
            f"`params` and the columns of `y0` must all count the same problems, but count {counts}."
        )
    if starts.ndim == 1:
        starts = np.broadcast_to(starts[:, None], (len(starts), counts[0] if counts else 1))
    span, vectorized = _arguments.make_span(x_span), _arguments.flag("vectorized", vectorized)
    return Family(fun, span, starts, order, values, _arguments.make_args(args), vectorized)


def _check(family: Family, options: dict[str, Any]) -> Settings | None:
    """Raise what every member would, and give the settings for lockstep if the options allow it."""
    rest = dict(options)
    method, stepper = _arguments.make_stepper(rest.pop("method", "nonlocal"), rest.pop("solver", None))
    g, events = rest.pop("g", None), _arguments.make_events(rest.pop("events", None))
    max_nfev = _arguments.make_budget(rest.pop("max_nfev", None))
    problem = _sample(family)
    control = _arguments.make_control(problem, stepper, method, rest)
    EventLog(events or [], problem)
    if method == "differential" or g is not None:
        make_transformation(problem, method, g, control.jacobian, rest.get("dfdx"), rest.get("component", 0))
        return None
    trivial = family.span.start == family.span.end or not len(family.y0)
    if not family.vectorized or stepper is not None or events or trivial:
        return None
    return _settings(control, max_nfev)


def _settings(control: SolverOptions, max_nfev: int | None) -> Settings:
    given = control.tolerance_given
    control = control.at(min(control.rtol, LOOSEST_RTOL) if given else _accuracy.ACCURATE_RTOL)
    return Settings(
        control.rtol, control.atol[:, None], control.first_step, control.max_step, max_nfev, given
    )


def _sample(family: Family) -> Problem:
    """A member for which `fun` works at the start."""
    errors = []
    for i in np.unique(np.linspace(0, len(family) - 1, SAMPLED_MEMBERS).astype(int)):
        try:
            if family.vectorized:
                # More columns than components, so that no wrong shape can pass for the right one.
                some = family.subset(np.full(min(len(family.y0), SAMPLED_MEMBERS) + 1, i))
                x: Array = np.full(len(some), family.span.start)
                first_derivatives(family.fun, x, some.y0, family.order, (*some.params, *some.args))
            fun, y0, args = family.member(i)
            return _arguments.make_problem(fun, family.span, y0, family.order, args)
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _chunk_size(family: Family, together: bool, workers: Any) -> int:
    if not together:
        return min(max(len(family) // SINGLE_CHUNKS, 1), MAX_SINGLES)
    chunks = math.ceil(family.y0.size / CHUNK_VALUES)
    if not callable(workers):
        chunks = max(chunks, workers)
    return math.ceil(len(family) / chunks)


def _solve_chunks(chunks: list[Chunk], workers: Any) -> Iterator[tuple[int, Answers]]:
    if callable(workers):
        results = workers(solve_chunk, chunks)
    elif workers == 1:
        results = map(solve_chunk, chunks)
    else:
        joblib = require("joblib", "parallel", f"workers={workers}")
        results = joblib.Parallel(workers, return_as="generator")(map(joblib.delayed(solve_chunk), chunks))
    for result in results:
        yield result.result() if hasattr(result, "result") else result  # Dask's map gives futures
