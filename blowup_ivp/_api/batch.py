"""`solve_blowup_batch`: check a family of problems, cut it into chunks, and share them among workers."""

import contextlib
import math
import os
import reprlib
import uuid
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from .._batch.answers import BlowupBatchResult
from .._batch.chunk import Chunk
from .._batch.events import FamilyEvent, classify
from .._batch.family import Family, mixes_columns
from .._batch.workers import solve_chunks
from .._common.arrays import Array
from .._common.extras import progress_bar
from .._common.types import BatchKeywords, ComplexLike, Function, RealArray, RealLike, Whole
from .._paper.transformation import make_transformation
from .._problem.options import Options
from .._problem.rhs import RightHandSide, Work
from .._problem.span import Span
from .._problem.user_functions import first_derivatives
from . import arguments, keywords
from .dispatch import solve_problem
from .signatures import plain_signature

# Values of the state in a vectorized chunk: enough to hide Python's cost, few enough to stay in cache.
CHUNK_VALUES = 10_000
# With a plain `fun` that cost is hidden by this many members.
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
    fun: Any,
    x_span: Any = None,
    y0: Any = None,
    order: Any = 1,
    *,
    params: Any = (),
    args: Any = None,
    vectorized: Any = False,
    t_eval: Any = None,
    events: Any = None,
    workers: Any = 1,
    progress: Any = False,
    chunk_size: Any = None,
    t_span: Any = None,
    **options: Any,
) -> BlowupBatchResult[Any]:
    """Solve many problems that differ in their starts or parameters, for their verdicts, x* and laws.

    A member that fails, or for which `fun` raises, costs no other its result. Results do not depend
    on `workers` or `chunk_size`, provided that `fun` rounds each column the same in any company.

    Parameters
    ----------
    fun : callable
        ``fun(x, y, *params, *args)``, as for `solve_blowup_ivp`, with one value of each parameter.
    x_span : pair of float
        The start and the end, for every member. Also accepted as ``t_span``.
    y0 : array_like, shape (n,) or (n, ...)
        One start for all, or one for each member.
    order : int, optional
        As for `solve_blowup_ivp`.
    params : tuple of array_like, optional
        The parameters that vary. They broadcast against each other and against the later axes of `y0`,
        to the shape K of the results. So the arrays of ``numpy.meshgrid``, and scalars, will do.
    args : tuple, optional
        Arguments that are the same for all.
    vectorized : bool, optional
        If True, `fun` gets any j members at once: x of shape (j,), y of shape (n, j) and each
        parameter of shape (j,). This is some thirty times faster.
    t_eval : array_like, shape (m,), optional
        The values of x at which to store each solution, in ``y_eval``.
    events : callable or sequence of callable, optional
        ``event(x, y, *params, *args)``. If `vectorized`, one that takes columns as `fun` does is called so.
    workers : int or map-like callable, optional
        A number of processes, -1 for all cores, which needs the ``parallel`` extra; or a callable
        used as ``workers(function, list)``, such as a Dask client's ``map``.
    progress : bool, optional
        Show a progress bar. Needs the ``progress`` extra.
    chunk_size : int, optional
        How many members are solved, and sent to a worker, at a time.
    **options
        Any of `solve_blowup_ivp`'s but ``dense_output`` and ``gradient``. Functions among them get one
        member at a time. With a stepper or one of the paper's transformations, members are solved singly.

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
        members = np.unique(np.linspace(0, len(family) - 1, SAMPLED_MEMBERS if len(family) else 0).astype(int))
        _for_some(members, partial(_check_member, family, checked))
        if family.vectorized and len(members) > 1 and mixes_columns(family, members):
            arguments.warn(_MIXES_COLUMNS)
            family = replace(family, mixes_columns=True)
        sorted_events = [
            _for_some(members, partial(classify, fn, family)) or FamilyEvent(fn, False, True) for fn in functions or ()
        ]

    whole = Chunk(0, family, checked, points, sorted_events, solve_problem, uuid.uuid4().hex)
    size = arguments.whole_number("chunk_size", _chunk_size(whole, workers) if chunk_size is None else chunk_size, 1)
    answers, wanted = whole.blank(), arguments.flag("progress", progress)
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
    fun: Any, span: Span, y0: Any, order: Any, params: Any, args: Any, vectorized: Any, points: int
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
    given = arguments.make_state(y0, order, is_batch=True) if not isinstance(y0, np.ndarray) or y0.ndim < 2 else y0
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

    starts = arguments.make_state(given, order, is_batch=True)
    starts = starts.reshape(n, *[1] * (len(shape) + 1 - starts.ndim), *starts.shape[1:])
    flat = tuple(np.broadcast_to(p, shape).reshape(count) for p in values)
    columns = np.broadcast_to(starts, (n, *shape)).reshape(n, count)
    return Family(
        fun, span, columns, order, flat, arguments.make_args(args), arguments.flag("vectorized", vectorized)
    ), shape


def _for_some(members: Array, action: Callable[[int], Any]) -> Any:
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
    if family.vectorized:
        # More columns than components, so that no wrong shape can pass for the right one.
        some = family.subset(np.full(min(len(family.y0), SAMPLED_MEMBERS) + 1, i))
        x: Array = np.full(len(some), family.span.start)
        first_derivatives(family.fun, x, some.y0.copy(), family.order, (*some.params, *some.args))
    rhs = RightHandSide(family.member(i), Work())
    jacobian = keywords.make_jacobian(rhs, options)
    if options.uses_paper and len(family.y0):
        make_transformation(rhs, jacobian, options)


def _chunk_size(whole: Chunk, workers: Any) -> int:
    family = whole.family
    if not (whole.is_together and len(family)):
        return min(max(len(family) // SINGLE_CHUNKS, 1), MAX_SINGLES)
    output = 0 if whole.t_eval is None else family.y0.size * len(whole.t_eval)
    chunks = max(
        family.y0.size / CHUNK_VALUES, output / CHUNK_OUTPUT, 0 if family.vectorized else len(family) / PLAIN_MEMBERS
    )
    if not callable(workers):
        chunks = max(chunks, (os.cpu_count() or 1) if workers == -1 else workers)
    return math.ceil(len(family) / math.ceil(chunks))
