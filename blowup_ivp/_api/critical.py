"""`find_critical`: its signature, and the sorting of its arguments."""

import contextlib
import inspect
import math
import reprlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import cast, overload

import numpy as np
from typing_extensions import Unpack

from .._common.extras import progress_bar
from .._common.types import (
    ComplexLike,
    Events,
    Function,
    G,
    Keywords,
    Method,
    Options,
    Real,
    RealArray,
    RealLike,
    ScalarFunction,
    StepperLike,
    Whole,
)
from .._critical.result import CriticalResult, message_of
from .._critical.search import Bracket, Search, tolerances
from .._critical.trials import Trials
from .._driver.accuracy import PROMISED_ERROR
from .._output.events import Event
from .._output.result import BlowupResult
from .._problem.options import DEFAULT_ATOL, DEFAULT_RTOL, takes
from . import arguments, keywords, solve
from .signatures import plain_signature

__all__ = ["CriticalResult", "find_critical"]


class CriticalKeywords(Options, total=False):
    """The keywords of `find_critical` that follow `order`."""

    args: Iterable[object] | None
    events: Events | None
    progress: bool
    method: Method | StepperLike
    g: G
    solver: StepperLike | None
    t_eval: RealArray | None
    dense_output: bool
    vectorized: bool
    max_nfev: Real | None


@overload
def find_critical(  # type: ignore[overload-overlap]
    fun: Function,
    x_span: RealArray,
    y0: RealLike | Callable[[float], RealLike],
    bracket: RealArray,
    order: Whole = 1,
    **options: Unpack[CriticalKeywords],
) -> CriticalResult[np.float64]: ...
@overload
def find_critical(
    fun: Function,
    x_span: RealArray,
    y0: ComplexLike | Callable[[float], ComplexLike],
    bracket: RealArray,
    order: Whole = 1,
    **options: Unpack[CriticalKeywords],
) -> CriticalResult[np.complex128]: ...
@plain_signature
def find_critical(
    fun: Function,
    x_span: RealArray,
    y0: ComplexLike | Callable[[float], ComplexLike],
    bracket: RealArray,
    order: Whole = 1,
    *,
    args: Iterable[object] | None = (),
    events: Events | None = None,
    progress: bool = False,
    **options: object,
) -> CriticalResult[np.float64] | CriticalResult[np.complex128]:
    """Find the value of a parameter p at which the fate of the solution changes.

    The *fate* of a solve is its outcome, which terminal event ended it, and which components diverge
    with which signs. So this finds a threshold of explosion or a separatrix, and shoots for a boundary value.

    Parameters
    ----------
    fun : callable
        ``fun(x, y, p, *args)``, otherwise as for `solve_blowup_ivp`.
    x_span : pair of float
        The start and the end of each solve. The value found is that for this span.
    y0 : array_like, shape (n,), or callable
        The initial state, or a function ``y0(p)`` that gives it.
    bracket : pair of float
        Two values of p with different fates, in either order.
    order : int, optional
        The order of the equations. The default is 1.
    args : tuple, optional
        Extra arguments, which follow p. By default there are none.
    events : callable or sequence of callable, optional
        ``event(x, y, p, *args)``. By default there are none.
    progress : bool, optional
        Show a bar of the digits found. Needs the ``progress`` extra. The default is False.
    **options
        Those of `solve_blowup_ivp`, for each solve; functions among them get p too. ``rtol`` is the error
        wanted as a share of the value, 1e-8 by default: the solves are tighter, and ``atol`` with them.

    Returns
    -------
    CriticalResult

    Raises
    ------
    ValueError
        If both ends of `bracket` have one fate, and for other wrong input.

    Notes
    -----
    The bracket is bisected, with loose solves while it is wide. Where a singularity or an event moves
    smoothly toward the end of the span, p is interpolated in the inverse of its distance. Solves a hundred
    times tighter must then confirm both ends, or the search goes on with those. If the fate changes
    several times within `bracket`, one of the places is found.

    Examples
    --------
    y' = y**2 + p blows up at pi / (2 sqrt(p)), which is within (0, 2) from p = (pi / 4)**2 = 0.61685028:

    >>> from blowup_ivp import find_critical
    >>> found = find_critical(lambda x, y, p: y**2 + p, (0, 2), [0.0], bracket=(0.1, 3))
    >>> print(f"{found.value:.7f}", found.error < 1e-8, found.above.outcome)
    0.6168503 True blowup
    """
    span, (low, high) = arguments.make_span(x_span), _make_bracket(bracket)
    extra, functions = arguments.make_args(args), arguments.make_events(events)
    for name, fn in [("fun", fun), *(("events", fn) for fn in functions or ())]:
        _check_signature(name, fn, extra)
    stepper = keywords.make_stepper(options.get("method", "nonlocal"), options.get("solver"))[1]
    if stepper is not None and not takes(stepper, "rtol"):
        raise ValueError(
            f"The stepper {stepper.__name__} takes no tolerance, so its error in the value cannot be measured. "
            "Name another, or none."
        )
    aim = _make_aim(options.get("rtol", PROMISED_ERROR))
    atol = arguments.numeric("atol", options["atol"]) if "atol" in options else None

    def solve_at(p: float, rtol: float, events: Sequence[ScalarFunction]) -> BlowupResult[np.float64]:
        scaled = rtol * DEFAULT_ATOL / DEFAULT_RTOL if atol is None else atol * min(rtol / aim, 1.0)
        ours = {"rtol": rtol, "atol": scaled, "args": (p, *extra), "events": functions and events}
        # The overloads above tell a complex state from a real one; here both are handled alike.
        state = cast(RealLike, y0(p) if callable(y0) else y0)
        return solve.solve_blowup_ivp(fun, x_span, state, order, **cast(Keywords, options | ours))

    trials = Trials(solve_at, functions or ())
    with _progress(aim, arguments.flag("progress", progress)) as show:
        given = Bracket(trials(low, tolerances(aim)[0]), trials(high, tolerances(aim)[0]))
        if given.low.fate == given.high.fate:
            raise ValueError(_one_fate(given, trials.results[given.low]))

        def report(narrowed: Bracket) -> None:
            trials.keep_only(given, narrowed)
            show(narrowed)

        found = Search(trials, given, span, report).run(aim)
    below, above = trials.results[found.bracket.low], trials.results[found.bracket.high]
    return CriticalResult(found.bracket.middle, found.error, below, above, trials.nfev, message_of(found))


def _make_bracket(bracket: RealArray) -> tuple[float, float]:
    ends = arguments.numeric("bracket", bracket)
    if ends.shape != (2,) or not 0 < abs(float(ends[1]) - float(ends[0])) < math.inf:
        raise ValueError(
            f"`bracket` is {reprlib.repr(bracket)}; it must be two different, finite values of the parameter."
        )
    return float(ends.min()), float(ends.max())


def _check_signature(name: str, fn: Function, args: tuple[object, ...]) -> None:
    try:
        signature = inspect.signature(fn.fn if isinstance(fn, Event) else fn)
    except (TypeError, ValueError):
        return
    try:
        signature.bind("x", "y", "p", *args)
    except TypeError:
        raise TypeError(
            f"`{name}` has the signature {signature}, but is called as {name}(x, y, p, *args) with {len(args)} "
            "in `args`. It must take the parameter p, even if only `y0` uses it."
        ) from None


def _make_aim(rtol: object) -> float:
    if not 0 < (aim := arguments.number("rtol", rtol)) < 1:
        raise ValueError(f"`rtol` is {rtol!r}; it is the error wanted as a share of the value, between 0 and 1.")
    return aim


def _one_fate(given: Bracket, result: BlowupResult[np.float64]) -> str:
    remedy = "Widen it, or check `x_span` and `events`." if result.success else f"At the first: {result.message}"
    return (
        f"`bracket` is {(given.low.p, given.high.p)}, and the fate at both ends is {given.low.fate}; "
        f"the two must differ. {remedy}"
    )


@contextlib.contextmanager
def _progress(aim: float, is_wanted: bool) -> Iterator[Callable[[Bracket], None]]:
    """A bar over the digits of the value."""
    if not is_wanted:
        yield lambda bracket: None
        return
    digits = -math.log10(aim)
    with progress_bar(
        total=digits, bar_format="{l_bar}{bar}| {n:.1f}/{total:.1f} digits [{elapsed}]", miniters=0
    ) as bar:

        def show(bracket: Bracket) -> None:
            known = math.log10(max(abs(bracket.low.p), abs(bracket.high.p))) - math.log10(bracket.width)
            bar.n = min(max(known, 0.0), digits)
            bar.update(0)

        yield show
