"""This module defines `find_critical`, which validates its arguments and runs the search in `_critical`."""

import contextlib
import inspect
import math
import reprlib
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import cast, overload

import numpy as np
from typing_extensions import Unpack

from .._common.extras import progress_bar
from .._common.outcome import Outcome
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
from .._critical.fate import describe_fates
from .._critical.result import CriticalResult, search_message
from .._critical.search import Search, trial_tolerances
from .._critical.trials import Bracket, TrialSolver
from .._driver.accuracy import PROMISED_ERROR_SHARE
from .._output.events import Event
from .._output.result import BlowupResult
from .._problem.options import DEFAULT_ATOL, DEFAULT_RTOL, takes
from . import arguments, keywords, solve
from .signatures import plain_signature

__all__ = ["CriticalResult", "find_critical"]


class CriticalKeywords(Options, total=False):
    """These keywords of `find_critical` have the same types for a real state and a complex one."""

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
    *,
    fate: Callable[[BlowupResult[np.float64]], Hashable] | None = None,
    **options: Unpack[CriticalKeywords],
) -> CriticalResult[np.float64]: ...
@overload
def find_critical(
    fun: Function,
    x_span: RealArray,
    y0: ComplexLike | Callable[[float], ComplexLike],
    bracket: RealArray,
    order: Whole = 1,
    *,
    fate: Callable[[BlowupResult[np.complex128]], Hashable] | None = None,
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
    fate: Callable[..., Hashable] | None = None,
    progress: bool = False,
    **options: object,
) -> CriticalResult[np.float64] | CriticalResult[np.complex128]:
    """Find the value of a parameter p at which the fate of the solution changes.

    By default, the *fate* of a solve is its outcome and the terminal event that ended it. If those are the same
    at both ends of the bracket, it also includes which components diverge, and with which signs. So this finds
    a threshold of explosion or a separatrix, and shoots for a boundary value.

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
    fate : callable, optional
        ``fate(result)`` takes the `BlowupResult` of a solve and returns a hashable value, such as a bool. Solves
        have the same fate if their values are equal. A ``"failed"`` or ``"budget"`` solve is not passed to it,
        and has a fate of its own. The default, None, uses the fate described above.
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
        If both ends of `bracket` have one fate, if `fate` returns NaN, and for other wrong input.
    TypeError
        If `fate` returns a value that cannot be compared, such as an array. An exception from `fate` propagates.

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

    Every solve of y' = p y completes, so `fate` must say what differs. y(1) passes 2 at p = log(2) = 0.69314718:

    >>> found = find_critical(lambda x, y, p: p * y, (0, 1), [1.0], (0, 1), fate=lambda result: result.y[0, -1] > 2)
    >>> print(f"{found.value:.7f}")
    0.6931472
    """
    span = arguments.make_span(x_span)
    ends = _make_bracket(bracket)
    extra_args = arguments.make_args(args)
    event_functions = arguments.make_events(events)
    _check_takes_parameter("fun", fun, extra_args)
    for event in event_functions or ():
        _check_takes_parameter("events", event, extra_args)
    _check_fate(fate)
    _check_stepper_has_tolerance(options)
    target_error = _make_target_error(options.get("rtol", PROMISED_ERROR_SHARE))
    user_atol = arguments.numeric("atol", options["atol"]) if "atol" in options else None

    def solve_at(p: float, rtol: float, trial_events: Sequence[ScalarFunction]) -> BlowupResult[np.float64]:
        """Solve the problem at one value of p, with `atol` tightened in proportion to `rtol`."""
        atol = rtol * DEFAULT_ATOL / DEFAULT_RTOL if user_atol is None else user_atol * min(rtol / target_error, 1.0)
        trial_options = options | {
            "rtol": rtol,
            "atol": atol,
            "args": (p, *extra_args),
            "events": None if event_functions is None else trial_events,
        }
        # The overloads above tell a complex state from a real one; here both are handled alike.
        initial_state = cast(RealLike, y0(p) if callable(y0) else y0)
        return solve.solve_blowup_ivp(fun, x_span, initial_state, order, **cast(Keywords, trial_options))

    with _progress_display(target_error, arguments.flag("progress", progress)) as show_progress:
        solver = TrialSolver(solve_at, event_functions or (), fate, ends, trial_tolerances(target_error)[0])
        initial = solver.initial_bracket
        if initial.low.fate == initial.high.fate:
            raise ValueError(_same_fate_message(initial, solver.results[initial.low], fate is not None))

        def on_new_bracket(narrowed: Bracket) -> None:
            solver.discard_results_outside(narrowed)
            show_progress(narrowed)

        found = Search(solver.make_trial, initial, span, on_new_bracket).run(target_error)

    return CriticalResult(
        value=found.bracket.middle,
        error=found.error,
        below=solver.results[found.bracket.low],
        above=solver.results[found.bracket.high],
        nfev=solver.nfev,
        message=search_message(found),
    )


def _make_bracket(bracket: RealArray) -> tuple[float, float]:
    """Validate the argument `bracket`, and return its lower and upper ends."""
    ends = arguments.numeric("bracket", bracket)
    if ends.shape != (2,) or not 0 < abs(float(ends[1]) - float(ends[0])) < math.inf:
        raise ValueError(
            f"`bracket` is {reprlib.repr(bracket)}; it must be two different, finite values of the parameter."
        )
    return float(ends.min()), float(ends.max())


def _mismatched_signature(function: Callable[..., object], argument_count: int) -> inspect.Signature | None:
    """Return the function's signature if it shows that a call with this many arguments would fail, or else None."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        # Some compiled functions have no signature to inspect.
        return None
    try:
        signature.bind(*range(argument_count))
    except TypeError:
        return signature
    return None


def _check_takes_parameter(name: str, function: Function, args: tuple[object, ...]) -> None:
    """Raise TypeError if the function in the argument `name` cannot be called as ``function(x, y, p, *args)``."""
    user_function = function.fn if isinstance(function, Event) else function
    signature = _mismatched_signature(user_function, 3 + len(args))
    if signature is not None:
        raise TypeError(
            f"`{name}` has the signature {signature}, but is called as {name}(x, y, p, *args) with {len(args)} "
            "in `args`. It must take the parameter p, even if only `y0` uses it."
        )


def _check_fate(fate: object) -> None:
    """Raise TypeError unless the argument `fate` is None or can be called as ``fate(result)``."""
    if fate is None:
        return
    if not callable(fate):
        raise TypeError(f"`fate` is {reprlib.repr(fate)}; it must be a function fate(result), or None.")
    signature = _mismatched_signature(fate, 1)
    if signature is not None:
        raise TypeError(
            f"`fate` has the signature {signature}, but is called as fate(result). It must take only the result "
            "of a solve."
        )


def _check_stepper_has_tolerance(options: dict[str, object]) -> None:
    """Raise ValueError if the options name a stepper with a fixed step, whose solves cannot be tightened."""
    _, stepper = keywords.make_stepper(options.get("method", "nonlocal"), options.get("solver"))
    if stepper is not None and not takes(stepper, "rtol"):
        raise ValueError(
            f"The stepper {stepper.__name__} takes no tolerance, so its error in the value cannot be measured. "
            "Name another, or none."
        )


def _make_target_error(rtol: object) -> float:
    """Validate the argument `rtol`, and return it as the relative error wanted in the critical value."""
    target_error = arguments.number("rtol", rtol)
    if not 0 < target_error < 1:
        raise ValueError(f"`rtol` is {rtol!r}; it is the error wanted as a share of the value, between 0 and 1.")
    return target_error


def _same_fate_message(initial: Bracket, low_result: BlowupResult[np.float64], has_user_fate: bool) -> str:
    """Return the message of the error for a bracket whose two ends have the same fate."""
    if not low_result.success:
        remedy = f"At the first: {low_result.message}"
        if low_result.outcome is Outcome.OVERFLOW and not has_user_fate:
            # A shorter span alone would only turn both fates into "completed".
            remedy += " If the two differ in another way, such as the sign of y, say how with `fate`."
    elif has_user_fate:
        remedy = "Widen it, or check `x_span` and `fate`."
    else:
        remedy = "Widen it, or check `x_span` and `events`. If the two differ in another way, say how with `fate`."
    (name,) = describe_fates([initial.low.fate])
    return (
        f"`bracket` is {(initial.low.p, initial.high.p)}, and the fate at both ends is {name}; "
        f"the two must differ. {remedy}"
    )


@contextlib.contextmanager
def _progress_display(target_error: float, is_wanted: bool) -> Iterator[Callable[[Bracket], None]]:
    """Yield a function that shows, on a progress bar, how many digits of the critical value a bracket fixes."""
    if not is_wanted:
        yield lambda bracket: None
        return

    target_digits = -math.log10(target_error)
    bar_format = "{l_bar}{bar}| {n:.1f}/{total:.1f} digits [{elapsed}]"
    with progress_bar(total=target_digits, bar_format=bar_format, miniters=0) as bar:

        def show_progress(bracket: Bracket) -> None:
            known_digits = math.log10(bracket.magnitude) - math.log10(bracket.width)
            bar.n = min(max(known_digits, 0.0), target_digits)
            bar.update(0)

        yield show_progress
