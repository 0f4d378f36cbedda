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
from .._batch.chunk import Chunk, Map, solve_chunks
from .._batch.events import FamilyEvent, classify_event
from .._batch.family import Family
from .._batch.load import CHUNK_VALUES
from .._batch.resets import check_signature
from .._batch.trials import classify_fun
from .._common.arrays import Array
from .._common.extras import progress_bar
from .._common.types import BatchKeywords, ComplexLike, Function, RealArray, RealLike, ScalarFunction, Whole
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
from .dispatch import jacobian_past_singular_start, solve_segment
from .signatures import plain_signature

T = TypeVar("T")

# With a plain `fun`, Python's cost for each step of an array is hidden by this many members.
PLAIN_CHUNK_MEMBERS = 1000
# A chunk has at most this many values at `t_eval`, since they are held several times over while they are made.
CHUNK_OUTPUT_VALUES = 2_000_000
# Members solved singly go in about this many chunks, for balance and a smooth progress bar,
FALLBACK_CHUNK_COUNT = 64
# and at most this many, about a second's work, in each.
MAX_FALLBACK_CHUNK_MEMBERS = 256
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
        1e-6 unless `check` is False. A member with no resets that fails at this tolerance, or spends its
        budget, is solved again with the tolerances of `solve_blowup_ivp`.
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
    points = arguments.make_t_eval(t_eval, span, bytes_per_point=8)
    event_functions = arguments.make_events(events)
    point_count = 0 if points is None else len(points)
    family, shape = _make_family(fun, span, y0, order, params, args, vectorized, point_count)
    checked_options = keywords.make_options(
        span,
        family.y0,
        family.order,
        method=options.pop("method", "nonlocal"),
        g=options.pop("g", None),
        solver=options.pop("solver", None),
        max_nfev=options.pop("max_nfev", None),
        given=options,
    )
    with np.errstate(all="ignore"):
        family, family_events = _try_functions(family, checked_options, event_functions or ())

    whole = Chunk(
        start=0,
        family=family,
        options=checked_options,
        t_eval=points,
        events=family_events,
        solve_one=_solve_member,
        token=uuid.uuid4().hex,
    )
    whole = replace(whole, usual_size=_usual_size(whole))
    answers = whole.blank()
    shows_progress = arguments.flag("progress", progress)
    size = _chunk_size(whole, workers, shows_progress) if chunk_size is None else chunk_size
    size = arguments.whole_number("chunk_size", size, 1)
    solved = solve_chunks([whole.part(i, i + size) for i in range(0, len(family), size)], workers)
    with (
        progress_bar(total=len(family), unit="problem") if shows_progress else contextlib.nullcontext() as bar,
        contextlib.closing(solved),
    ):
        for start, part in solved:
            answers.insert(start, part)
            if bar is not None:
                bar.update(len(part.x))
    return answers.result(shape, has_points=points is not None, has_events=event_functions is not None)


def _try_functions(
    family: Family, options: Options, events: Sequence[ScalarFunction]
) -> tuple[Family, list[FamilyEvent]]:
    """Try the user's functions on a sample of the members, and raise if one works for none of them.

    Return the family and its events, with what the trials have shown of how each function can be called.
    """
    solvable = np.flatnonzero(~np.isnan(family.y0).any(axis=0))
    if not len(solvable):
        return family, [FamilyEvent(event, takes_columns=False, takes_one_state=True) for event in events]
    sample = solvable[np.linspace(0, len(solvable) - 1, min(SAMPLED_MEMBERS, len(solvable))).astype(int)]
    _first_success(sample, partial(_check_member, family, options))
    if family.takes_columns:
        family = classify_fun(family, sample)
    if family.mixes_columns:
        arguments.warn(_MIXES_COLUMNS)
    for event in events:
        check_signature(event, family.member(sample[0]))
    return family, [_first_success(sample, partial(classify_event, event, family)) for event in events]


def _make_family(
    fun: Function,
    span: Span,
    y0: object,
    order: object,
    params: Iterable[ArrayLike],
    args: object,
    vectorized: object,
    point_count: int,
) -> tuple[Family, tuple[int, ...]]:
    """Broadcast the starts and the parameters, and return the members in a row with the shape K of the results."""
    fun = arguments.make_function(fun)
    order = arguments.whole_number("order", order, 1)
    try:
        if isinstance(params, dict | str) or (isinstance(params, np.ndarray) and params.ndim < 2):
            raise TypeError
        values = [np.asarray(p) for p in params]
    except (TypeError, ValueError):
        raise ValueError(
            f"`params` is {reprlib.repr(params)}; it must be a tuple of arrays or numbers, as in params=(values,)."
        ) from None
    # A large array of starts is not copied until it is known that the batch fits into memory.
    given = y0 if isinstance(y0, np.ndarray) and y0.ndim > 1 else _make_starts(y0, order)
    shapes = [p.shape for p in values] + [given.shape[1:]]
    try:
        shape = np.broadcast_shapes(*shapes) if values or given.ndim > 1 else (1,)
    except ValueError:
        raise ValueError(
            f"`params` and the later axes of `y0` must broadcast against each other, but have shapes {shapes}."
        ) from None
    n, count = len(given), math.prod(shape)
    state_bytes = 8 * n * (1 + np.iscomplexobj(given))
    # Each member has y, y_star, exponent and amplitude, and a state at each point.
    size = count * (MEMBER_BYTES + 8 * len(values) + state_bytes * (4 + point_count))
    what = f"A batch of {count:,} members" + (
        f", each at the {point_count:,} points of `t_eval`," if point_count else ""
    )
    arguments.check_memory(size, what, "Solve a part of `params` at a time.")

    starts = _make_starts(given, order)
    starts = starts.reshape(n, *[1] * (len(shape) + 1 - starts.ndim), *starts.shape[1:])
    flat = tuple(np.broadcast_to(p, shape).reshape(count) for p in values)
    columns = np.broadcast_to(starts, (n, *shape)).reshape(n, count)
    takes_columns = arguments.flag("vectorized", vectorized)
    family = Family(
        fun=fun,
        span=span,
        y0=columns,
        order=order,
        params=flat,
        args=arguments.make_args(args),
        takes_columns=takes_columns,
        takes_one_state=not takes_columns,
    )
    return family, shape


def _make_starts(y0: object, order: int) -> Array:
    """Return the starts as an array of shape (n, ...). NaN is refused only in a start that all members share."""
    given = None if y0 is None else arguments.numeric("y0", y0, allow_complex=True)
    if given is None or given.ndim < 2:
        return arguments.make_state(y0, order, is_batch=True)
    is_nan = np.isnan(given)
    return np.where(is_nan, np.nan, arguments.make_state(np.where(is_nan, 0, given), order, is_batch=True))


def _first_success(members: Array, action: Callable[[int], T]) -> T:
    """Return what the action gives for the first member for which it works, or else raise its first exception."""
    errors = []
    for i in members.tolist():
        try:
            return action(i)
        except Exception as error:
            errors.append(error)
    raise errors[0]


def _check_member(family: Family, options: Options, i: int) -> None:
    """Raise if `fun`, `jac` or `g` is wrong at the start of member i, as a single solve would."""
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
    """Solve one member for the fallback solver, and return its segments.

    A `BlowupResult` would not do, since it does not hold the last point beside those of `t_eval`.
    """
    rhs = first_evaluation(problem, work)
    events = request.events or ()
    if is_singular(rhs):
        jacobian = jacobian_past_singular_start(rhs, options)
    else:
        jacobian = keywords.make_jacobian(rhs, options)
        for event in events:  # let it raise now, since later on a domain error counts as NaN
            event(problem.span.start, problem.y0.copy(), *problem.args)
    runs = Runs(rhs, jacobian, options, request)
    return solve_chain(runs, solve_segment) if any(map(goes_on, events)) else [solve_segment(runs)]


def _usual_size(whole: Chunk) -> int:
    """Return how many members a chunk of the vectorized solver has by default, with one worker."""
    family = whole.family
    output_values = 0 if whole.t_eval is None else family.y0.size * len(whole.t_eval)
    chunks_for_state = family.y0.size / CHUNK_VALUES
    chunks_for_output = output_values / CHUNK_OUTPUT_VALUES
    chunks_for_plain_fun = 0 if family.takes_columns else len(family) / PLAIN_CHUNK_MEMBERS
    chunk_count = math.ceil(max(chunks_for_state, chunks_for_output, chunks_for_plain_fun, 1))
    return math.ceil(len(family) / chunk_count)


def _chunk_size(whole: Chunk, workers: int | Map, shows_progress: bool) -> int:
    """Return how many members go into a chunk if the user does not say."""
    count = len(whole.family)
    if not whole.is_vectorized:
        if workers == 1 and not shows_progress:
            return MAX_FALLBACK_CHUNK_MEMBERS
        return min(max(count // FALLBACK_CHUNK_COUNT, 1), MAX_FALLBACK_CHUNK_MEMBERS)
    if callable(workers):
        processes = 1
    elif workers == -1:
        processes = os.cpu_count() or 1
    else:
        processes = workers
    return min(whole.usual_size, math.ceil(count / processes))
