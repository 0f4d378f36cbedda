"""`solve_blowup_batch`: check a family of problems, cut it into chunks, and share them among workers."""

import contextlib
import math
import os
import reprlib
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from .._batch.answers import BlowupBatchResult
from .._batch.chunk import Chunk
from .._batch.events import FamilyEvent, classify
from .._batch.family import Family
from .._batch.load import CHUNK_VALUES
from .._batch.resets import check_signature
from .._batch.trials import classify_fun
from .._batch.workers import Map, solve_chunks
from .._common.arrays import Array
from .._common.extras import progress_bar
from .._common.types import BatchKeywords, ComplexLike, Function, RealArray, RealLike, Whole
from .._continuation.chain import solve_chain
from .._driver.runs import Runs
from .._output.events import goes_on
from .._output.solution import Solution
from .._paper.transformation import make_transformation
from .._problem.options import Options, Request
from .._problem.problem import Problem
from .._problem.rhs import Work
from .._problem.span import Span
from .._problem.user_functions import OUT_OF_RANGE, first_derivatives, stands_for_nan
from .._starts.solve import first_evaluation, is_singular
from . import arguments, keywords
from .dispatch import _jacobian_beside, _solve
from .signatures import plain_signature

T = TypeVar("T")

# With a plain `fun`, Python's cost for each step of an array is hidden by this many members.
PLAIN_MEMBERS = 1000
# A chunk's values at `t_eval` are held several times over while they are made.
CHUNK_OUTPUT = 2_000_000
# Members solved singly go in about this many chunks, for balance and a smooth progress bar,
SINGLE_CHUNKS = 64
# and at most this many, about a second's work, in each.
MAX_SINGLES = 256
# `fun` is taken to be wrong, and not just unlucky, if it raises for this many members across the batch.
SAMPLED_MEMBERS = 16
# A member's outcome, message, x*, its error and the like, in bytes.
MEMBER_BYTES = 80

_MIXES_COLUMNS = (
    "With vectorized=True, `fun` must treat the columns of y independently, but it does not; a norm or a sum may lack "
    "axis=0. It is given one member at a time, which is slow."
)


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
@overload
def solve_blowup_batch(  # type: ignore[overload-overlap]
    fun: Function,
    *,
    t_span: RealArray,
    y0: RealLike | Sequence[RealArray],
    order: Whole = 1,
    params: Iterable[ArrayLike] = (),
    **options: Unpack[BatchKeywords],
) -> BlowupBatchResult[np.float64]: ...
@overload
def solve_blowup_batch(
    fun: Function,
    *,
    t_span: RealArray,
    y0: ComplexLike | Sequence[ComplexLike],
    order: Whole = 1,
    params: Iterable[ArrayLike] = (),
    **options: Unpack[BatchKeywords],
) -> BlowupBatchResult[np.complex128]: ...
@plain_signature
def solve_blowup_batch(
    fun: Function,
    x_span: object = None,
    y0: object = None,
    order: object = 1,
    *,
    params: Iterable[ArrayLike] = (),
    args: object = None,
    vectorized: object = False,
    t_eval: object = None,
    events: object = None,
    workers: int | Map = 1,
    progress: object = False,
    chunk_size: object = None,
    t_span: object = None,
    **options: object,
) -> BlowupBatchResult[np.float64] | BlowupBatchResult[np.complex128]:
    """Solve many problems that differ in their starts or parameters, for their verdicts, x* and laws.

    A member that fails, or for which `fun` raises, costs no other its result. A large batch advances in
    arrays; a small one is solved a member at a time, to the same accuracy.

    Parameters
    ----------
    fun : callable
        ``fun(x, y, *params, *args)``, as for `solve_blowup_ivp`, with one value of each parameter.
    x_span : pair of float
        The start and the end, for every member. Also accepted as ``t_span``.
    y0 : array_like, shape (n,) or (n, ...)
        One start for all, or one for each member. A start may be singular, as in `solve_blowup_ivp`. A
        member whose own start holds NaN fails.
    order : int, optional
        The order of the equations, as for `solve_blowup_ivp`. By default they are of first order.
    params : tuple of array_like, optional
        The parameters that vary. They broadcast against each other and against the later axes of `y0`,
        to the shape K of the results. So the arrays of ``numpy.meshgrid``, and scalars, will do. By
        default there are none.
    args : tuple, optional
        Arguments that are the same for all. By default there are none.
    vectorized : bool, optional
        If True, `fun` takes any j members at once: x of shape (j,), y of shape (n, j) and each parameter
        of shape (j,). A large batch is then many times faster. If `fun` gives the same values for one
        state of shape (n,), members that are solved singly get that. By default `fun` gets one member at a
        time.
    t_eval : array_like, shape (m,), optional
        The values of x at which to store each solution, in ``y_eval``. By default none are stored.
    events : callable or sequence of callable, optional
        ``event(x, y, *params, *args)``, and any ``reset`` likewise. If `vectorized`, one that takes columns
        as `fun` does is called so. By default there are no events.
    workers : int or map-like callable, optional
        A number of processes, -1 for all cores, which needs the ``parallel`` extra; or a callable
        used as ``workers(function, list)``, such as a Dask client's ``map``. By default all work is done
        in this process.
    progress : bool, optional
        Show a progress bar, which needs the ``progress`` extra. By default there is none.
    chunk_size : int, optional
        How many members are solved, and sent to a worker, at a time. By default a chunk holds about
        10,000 values of the state. Chunks of under a hundred members are slow.
    **options
        Those under Other Parameters, and any other of `solve_blowup_ivp`'s but ``dense_output`` and
        ``gradient``. Functions among them get one member at a time.

    Returns
    -------
    BlowupBatchResult

    Other Parameters
    ----------------
    rtol : float or array_like, optional
        The relative tolerance. By default it is 1e-10, for a batch of any size, and it is never looser than
        1e-6 unless `check` is False. A member that fails or leaves a doubt is solved again with the
        tolerances of `solve_blowup_ivp`.
    atol : float or array_like, optional
        The absolute tolerance. By default it is 1e-13, or 1e-6 if you give `rtol`.
    solver, method, g : optional
        A stepper, or one of the paper's transformations. With either, members are solved singly, with the
        tolerances of `solve_blowup_ivp`. By default each member gets DOP853, or Radau where it is stiff, and
        a change of variable that adapts to it.
    max_nfev : int, optional
        The most calls of `fun` for each member. By default there is no limit while x advances toward a finite
        end, and one of 200,000 on an infinite span.
    check : bool, optional
        If False, members that are solved singly get solve_ivp's steps and tolerances, and are believed if they
        finish. By default every member is searched for a singularity.
    first_step, max_step : float, optional
        The first step and the longest. By default the first is chosen, and there is no longest.
    jac, jac_sparsity, lband, uband : optional
        The Jacobian of one member, or where it is not zero. By default it is dense, and found by differences.
    min_step, step, dfdx, component : optional
        For LSODA, `RK4` and ``method="differential"``. By default there is no shortest step, ``dfdx`` is found
        by differences, and the component is the first. `RK4` must be given its ``step``.

    Notes
    -----
    `workers` and `chunk_size` do not change the results, with two exceptions, in which they agree to the
    tolerance. One is a `fun` whose rounding depends on the number of columns, as a matrix product's may.
    The other is a member that takes so much longer than the rest of its chunk that it is solved singly.

    Examples
    --------
    >>> from blowup_ivp import solve_blowup_batch
    >>> result = solve_blowup_batch(
    ...     lambda x, y, p: y**2 + p, (0, 10), [0.0], params=([-1.0, 1.0, 4.0],), vectorized=True
    ... )
    >>> print(result.outcome, result.x_star.round(6))
    ['completed' 'blowup' 'blowup'] [     nan 1.570796 0.785398]
    """
    if not (callable(workers) or (isinstance(workers, int | np.integer) and (workers > 0 or workers == -1))):
        raise ValueError(
            f"`workers` is {workers!r}; it must be a positive number of processes, -1 for all cores, or a "
            "map-like function such as client.map."
        )
    for name in ("dense_output", "gradient"):
        if name in options:
            raise TypeError(f"A batch takes no `{name}`; use solve_blowup_ivp for each member that needs it.")
    span = arguments.make_span(x_span, t_span)
    points, functions = arguments.make_t_eval(t_eval, span, 8), arguments.make_events(events)
    family, shape = _make_family(fun, span, y0, order, params, args, vectorized, 0 if points is None else len(points))
    named = (
        options.pop("method", "nonlocal"),
        options.pop("g", None),
        options.pop("solver", None),
        options.pop("max_nfev", None),
    )
    checked = keywords.make_options(span, family.y0, family.order, *named, options)
    with np.errstate(all="ignore"):
        members = np.flatnonzero(~np.isnan(family.y0).any(axis=0))
        members = members[np.linspace(0, len(members) - 1, min(SAMPLED_MEMBERS, len(members))).astype(int)]
        _for_some(members, partial(_check_member, family, checked))
        if family.takes_columns and len(members):
            family = classify_fun(family, members)
        if family.mixes_columns:
            arguments.warn(_MIXES_COLUMNS)
        for fn in (functions or ()) if len(members) else ():
            check_signature(fn, family.member(members[0]))
        sorted_events = [
            _for_some(members, partial(classify, fn, family)) or FamilyEvent(fn, False, True) for fn in functions or ()
        ]

    whole = Chunk(0, family, checked, points, sorted_events, _solve_member, uuid.uuid4().hex)
    whole = replace(whole, usual_size=_usual_size(whole))
    answers, wanted = whole.blank(), arguments.flag("progress", progress)
    size = _chunk_size(whole, workers, wanted) if chunk_size is None else chunk_size
    size = arguments.whole_number("chunk_size", size, 1)
    solved = solve_chunks([whole.part(i, i + size) for i in range(0, len(family), size)], workers)
    with (
        progress_bar(total=len(family), unit="problem") if wanted else contextlib.nullcontext() as bar,
        contextlib.closing(solved),
    ):
        for start, part in solved:
            answers.insert(start, part)
            if bar is not None:
                bar.update(len(part.x))
    return answers.result(shape, points is not None, functions is not None)


def _make_family(
    fun: Function,
    span: Span,
    y0: object,
    order: object,
    params: Iterable[ArrayLike],
    args: object,
    vectorized: object,
    points: int,
) -> tuple[Family, tuple[int, ...]]:
    """The members in a row, and the shape K."""
    fun, order = arguments.make_function(fun), arguments.whole_number("order", order, 1)
    try:
        if isinstance(params, dict | str) or (isinstance(params, np.ndarray) and params.ndim < 2):
            raise TypeError
        values = [np.asarray(p) for p in params]
    except (TypeError, ValueError):
        raise ValueError(
            f"`params` is {reprlib.repr(params)}; it must be a tuple of arrays or numbers, as in params=(values,)."
        ) from None
    given = y0 if isinstance(y0, np.ndarray) and y0.ndim > 1 else _make_starts(y0, order)
    shapes = [p.shape for p in values] + [given.shape[1:]]
    try:
        shape = np.broadcast_shapes(*shapes) if values or given.ndim > 1 else (1,)
    except ValueError:
        raise ValueError(
            f"`params` and the later axes of `y0` must broadcast against each other, but have shapes {shapes}."
        ) from None
    n, count = len(given), math.prod(shape)
    size = count * (MEMBER_BYTES + 8 * len(values) + 8 * n * (4 + points) * (1 + np.iscomplexobj(given)))
    what = f"A batch of {count:,} members" + (f", each at the {points:,} points of `t_eval`," if points else "")
    arguments.check_memory(size, what, "Solve a part of `params` at a time.")

    starts = _make_starts(given, order)
    starts = starts.reshape(n, *[1] * (len(shape) + 1 - starts.ndim), *starts.shape[1:])
    flat = tuple(np.broadcast_to(p, shape).reshape(count) for p in values)
    columns = np.broadcast_to(starts, (n, *shape)).reshape(n, count)
    takes_columns = arguments.flag("vectorized", vectorized)
    return Family(fun, span, columns, order, flat, arguments.make_args(args), takes_columns, not takes_columns), shape


def _make_starts(y0: object, order: int) -> Array:
    """NaN is refused only in a start that all members share."""
    given = None if y0 is None else arguments.numeric("y0", y0, allow_complex=True)
    if given is None or given.ndim < 2:
        return arguments.make_state(y0, order, is_batch=True)
    is_nan = np.isnan(given)
    return np.where(is_nan, np.nan, arguments.make_state(np.where(is_nan, 0, given), order, is_batch=True))


def _for_some(members: Array, action: Callable[[int], T]) -> T | None:
    """What the action gives for the first member for which it works. Raises if it works for none."""
    errors = []
    for i in members.tolist():
        try:
            return action(i)
        except Exception as error:
            errors.append(error)
    if errors:
        raise errors[0]
    return None


def _check_member(family: Family, options: Options, i: int) -> None:
    if family.takes_columns:
        # More columns than components, so that no wrong shape can pass for the right one.
        some = family.subset(np.full(min(len(family.y0), SAMPLED_MEMBERS) + 1, i))
        x: Array = np.full(len(some), family.span.start)
        try:
            first_derivatives(family.fun, x, some.y0.copy(), family.order, (*some.params, *some.args))
        except OUT_OF_RANGE as error:
            if not stands_for_nan(error, some.y0):
                raise
    rhs = first_evaluation(family.member(i), Work())
    if is_singular(rhs):  # `jac` and `g` have no value there either
        return
    jacobian = keywords.make_jacobian(rhs, options)
    if options.uses_paper and len(family.y0):
        make_transformation(rhs, jacobian, options)


def _solve_member(problem: Problem, options: Options, request: Request, work: Work) -> list[Solution]:
    """The pieces of a single solve. Its result would not hold the last point beside those of `t_eval`."""
    rhs = first_evaluation(problem, work)
    jacobian = _jacobian_beside(rhs, options) if is_singular(rhs) else keywords.make_jacobian(rhs, options)
    for fn in () if is_singular(rhs) else request.events or ():
        fn(problem.span.start, problem.y0.copy(), *problem.args)  # later on, a domain error counts as NaN
    runs = Runs(rhs, jacobian, options, request)
    return solve_chain(runs, _solve) if any(map(goes_on, request.events or ())) else [_solve(runs)]


def _usual_size(whole: Chunk) -> int:
    """Of a chunk in an array."""
    family = whole.family
    output = 0 if whole.t_eval is None else family.y0.size * len(whole.t_eval)
    plain = 0 if family.takes_columns else len(family) / PLAIN_MEMBERS
    return math.ceil(len(family) / math.ceil(max(family.y0.size / CHUNK_VALUES, output / CHUNK_OUTPUT, plain, 1)))


def _chunk_size(whole: Chunk, workers: int | Map, shows_progress: bool) -> int:
    count = len(whole.family)
    if not whole.is_together:
        return min(max(count // SINGLE_CHUNKS, 1), MAX_SINGLES) if shows_progress or workers != 1 else MAX_SINGLES
    processes = 1 if callable(workers) else (os.cpu_count() or 1) if workers == -1 else workers
    return min(whole.usual_size, math.ceil(count / processes))
