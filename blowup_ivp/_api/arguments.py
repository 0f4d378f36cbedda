"""Turn arguments as people type them into clean ones, or say at once what is wrong."""

import inspect
import math
import numbers
import reprlib
import warnings
from collections.abc import Callable, Sequence, Set
from typing import Any

import numpy as np
from scipy.integrate import BDF, LSODA, OdeSolver, Radau

from .._common.arrays import EPS, Array
from .._common.scipy_private import METHODS
from .._output.events import blowup_event
from .._problem.jacobian import MAX_DENSE_STATES, Jacobian
from .._problem.options import COMMON_OPTIONS, DEFAULT_ATOL, DEFAULT_RTOL, SolverOptions, is_implicit, takes
from .._problem.problem import Problem, Span
from .._stepping.rk4 import RK4

TRANSFORMATIONS = ("nonlocal", "differential")
STEPPERS: dict[str, Any] = {**METHODS, "RK4": RK4}
# SciPy's steppers accept no tighter rtol.
LEAST_RTOL = 100 * EPS

_JACOBIAN = {"jac", "jac_sparsity", "lband", "uband"}
_ACCEPTED: dict[Any, Set[str]] = {
    **dict.fromkeys(METHODS.values(), COMMON_OPTIONS),
    Radau: COMMON_OPTIONS | {"jac", "jac_sparsity"},
    BDF: COMMON_OPTIONS | {"jac", "jac_sparsity"},
    LSODA: COMMON_OPTIONS | {"jac", "lband", "uband", "min_step"},
    RK4: {"step", "max_step"},
}


class OptionWarning(UserWarning):
    """An option was ignored or adjusted."""


def warn(message: str) -> None:
    """Warn at the first caller outside this package."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").startswith("blowup_ivp."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, OptionWarning, stacklevel=level)


def numeric(name: str, value: Any, kinds: str = "iuf") -> Array:
    """An array of numbers with no NaN."""
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and all(isinstance(item, numbers.Number) for item in array.flat):
            array = array.astype(float)
    except (TypeError, ValueError):
        array = np.array(None)
    if array.dtype.kind not in kinds:
        wanted = "numbers" if "c" in kinds else "real numbers"
        raise TypeError(f"`{name}` is {reprlib.repr(value)}; it must consist of {wanted}.")
    if "c" not in kinds and np.isnan(array).any():
        raise ValueError(f"`{name}` is {reprlib.repr(value)}; it must not hold NaN.")
    return array


def number(name: str, value: Any) -> float:
    array = numeric(name, value)
    if array.ndim:
        raise TypeError(f"`{name}` is {reprlib.repr(value)}; it must be a single number.")
    return float(array)


def finite_number(name: str, value: Any) -> float:
    if not math.isfinite(result := number(name, value)):
        raise ValueError(f"`{name}` is {value!r}; it must be finite.")
    return result


def whole_number(name: str, value: Any, low: int, high: float = math.inf) -> int:
    result = number(name, value)
    if not (low <= result <= high and result.is_integer()):
        limits = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise ValueError(f"`{name}` is {value!r}; it must be a whole number {limits}.")
    return int(result)


def flag(name: str, value: Any) -> bool:
    if not (value is None or isinstance(value, int | np.integer | np.bool_)):
        raise TypeError(f"`{name}` is {reprlib.repr(value)}; it must be True or False.")
    return bool(value)


def make_span(x_span: Any) -> Span:
    try:
        ends = [float(end) for end in x_span]
    except (TypeError, ValueError):
        raise TypeError(
            f"`x_span` is {reprlib.repr(x_span)}; it must be two numbers, (start, end)."
        ) from None
    if len(ends) != 2:
        raise ValueError(f"`x_span` has {len(ends)} items; it must be (start, end). Pass points in `t_eval`.")
    if not math.isfinite(ends[0]) or math.isnan(ends[1]):
        raise ValueError(f"`x_span` is {tuple(ends)}; its start must be finite, and its end not NaN.")
    return Span(*ends)


def make_state(y0: Any, order: int, most_dimensions: int = 1) -> Array:
    state = np.atleast_1d(numeric("y0", y0, "biufc"))
    if state.ndim > most_dimensions:
        shapes = "(n,)" if most_dimensions == 1 else "(n,) or (n, k)"
        raise ValueError(f"`y0` has shape {state.shape}; it must have shape {shapes}. Flatten it.")
    if not np.isfinite(state).all():
        raise ValueError(
            f"All components of the initial state `y0` must be finite. It is {reprlib.repr(y0)}."
        )
    if len(state) % order:
        raise ValueError(
            f"`y0` has length {len(state)}, which does not fit order={order}: give each equation's value, "
            f"then its derivatives, {order} numbers an equation."
        )
    return state.astype(complex if state.dtype.kind == "c" else float)


def make_args(args: Any) -> tuple[Any, ...]:
    if isinstance(args, dict | str):
        raise TypeError(f"`args` is {reprlib.repr(args)}; it must be a tuple of the values, in order.")
    try:
        return () if args is None else (*args,)
    except TypeError:
        raise TypeError(
            f"Supplied 'args' cannot be unpacked. Make `args` a tuple: args=({args!r},)."
        ) from None


def check_function(fun: Any) -> None:
    if not callable(fun):
        raise TypeError(f"`fun` is {reprlib.repr(fun)}; it must be a function fun(x, y).")


def make_budget(max_nfev: Any) -> int | None:
    return None if max_nfev is None or max_nfev == math.inf else whole_number("max_nfev", max_nfev, 1)


def make_problem(
    fun: Any, span: Span, y0: Any, order: Any, args: Any, vectorized: Any = False, max_nfev: Any = None
) -> Problem:
    check_function(fun)
    order = whole_number("order", order, 1)
    state, vectorized = make_state(y0, order), flag("vectorized", vectorized)
    return Problem(fun, span, state, order, make_args(args), vectorized, make_budget(max_nfev))


def make_t_eval(t_eval: Any, span: Span) -> Array | None:
    if t_eval is None:
        return None
    points = numeric("t_eval", t_eval)
    if points.ndim != 1:
        raise ValueError(f"`t_eval` has shape {points.shape}; it must be one-dimensional, such as [0.5].")
    outside = (points < min(span)) | (points > max(span)) | np.isinf(points)
    if outside.any():
        raise ValueError(f"`t_eval` holds {points[outside][0]}, which is not within `x_span`, {tuple(span)}.")
    if (span.direction * np.diff(points.astype(float)) <= 0).any():
        raise ValueError(
            "`t_eval` is not properly sorted; it must run strictly from the span's start to its end."
        )
    return points


def make_events(events: Any) -> Sequence[Callable[..., Any]] | None:
    if events is None:
        return None
    functions = [events] if callable(events) else events
    if not isinstance(functions, Sequence | np.ndarray) or not all(map(callable, functions)):
        raise TypeError(
            f"`events` is {reprlib.repr(events)}; it must be a function event(x, y) or a list of them."
        )
    if any(fn is blowup_event for fn in functions):
        raise TypeError("`events` holds the function blowup_event itself; call it: events=blowup_event().")
    return list(functions)


def is_stepper(value: Any) -> bool:
    if isinstance(value, str):
        return value in STEPPERS
    return inspect.isclass(value) and issubclass(value, OdeSolver)


def make_stepper(method: Any, solver: Any) -> tuple[str, type[OdeSolver] | None]:
    """The transformation and the stepper, of which `method` may name either."""
    steppers = f"one of {', '.join(map(repr, STEPPERS))}, or an OdeSolver subclass"
    if solver is not None and not is_stepper(solver):
        raise ValueError(f"`solver` is {solver!r}; it must be None, {steppers}.")
    if is_stepper(method):
        if solver is not None and STEPPERS.get(solver, solver) is not STEPPERS.get(method, method):
            raise ValueError(f"Two steppers were named, {method!r} and `solver`={solver!r}; give only one.")
        method, solver = "nonlocal", method
    if not (isinstance(method, str) and method in TRANSFORMATIONS):
        raise ValueError(f"`method` is {method!r}; it must be 'nonlocal', 'differential', {steppers}.")
    return method, STEPPERS.get(solver, solver)


def make_tolerances(options: dict[str, Any], n: int) -> dict[str, Any]:
    """Those of rtol and atol that were given."""
    tolerances: dict[str, Any] = {}
    for name in ("rtol", "atol"):
        if name in options:
            value = numeric(name, options[name]).astype(float)
            if value.shape not in ((), (n,)):
                raise ValueError(
                    f"`{name}` has shape {value.shape}; it must be a number or have shape {(n,)}."
                )
            tolerances[name] = value if value.ndim else float(value)
    if np.count_nonzero(tolerances.get("atol", 0) < 0):
        raise ValueError(f"`atol` is {options['atol']!r}; it must not be negative.")
    if np.count_nonzero(tolerances.get("rtol", 1) == math.inf):
        raise ValueError(f"`rtol` is {options['rtol']!r}; it must be finite.")
    if np.count_nonzero(tolerances.get("rtol", 1) < LEAST_RTOL):
        warn(f"At least one element of `rtol` is too small for floats, and is raised to {LEAST_RTOL}.")
        tolerances["rtol"] = np.maximum(tolerances["rtol"], LEAST_RTOL)
    return tolerances


def make_steps(options: dict[str, Any], span: Span) -> dict[str, float]:
    """Those of the options on step size that were given."""
    given: list[str] = [name for name in ("max_step", "min_step") if name in options]
    given += [name for name in ("first_step", "step") if options.get(name) is not None]
    steps = {name: number(name, options[name]) for name in given}
    for name, value in steps.items():
        if value < 0 or (value == 0 and name != "min_step"):
            raise ValueError(f"`{name}` is {value}; it must be positive.")
    if steps.get("first_step", 0) > abs(span.end - span.start):
        raise ValueError(f"`first_step` is {steps['first_step']}; it must not exceed the length of `x_span`.")
    return steps


def make_control(
    problem: Problem, stepper: type[OdeSolver] | None, method: str, given: dict[str, Any]
) -> SolverOptions:
    """Sort the options into those for the stepper, those for us, and those to warn about."""
    n = len(problem.y0)
    ours = {"rtol", "atol"} | ({"jac", "dfdx", "component"} if method == "differential" else set())
    accepted: Set[str]
    if stepper is None:
        ours, accepted = ours | _JACOBIAN, COMMON_OPTIONS
    elif stepper in _ACCEPTED:
        accepted = _ACCEPTED[stepper]
    else:  # an unknown stepper gets all else, and does its own warning
        accepted = set(given) - {name for name in ours if not takes(stepper, name)}
    if unused := [f"`{name}`" for name in given if name not in ours | accepted]:
        warn(f"The following arguments have no effect for a chosen solver: {', '.join(unused)}.")
    options = {name: value for name, value in given.items() if name in ours | accepted}
    options |= make_tolerances(options, n) | make_steps(options, problem.span)
    for name in ("lband", "uband"):
        if options.get(name) is not None:
            options[name] = whole_number(name, options[name], 0)
    if stepper in (Radau, BDF) and np.ndim(options.get("rtol", 0)):
        options["rtol"] = float(options["rtol"].min())

    jacobian = Jacobian(problem, options)
    _check_implicit(problem, stepper, jacobian)
    atol = np.full(n, options.get("atol", DEFAULT_ATOL))
    rtol = options.get("rtol", DEFAULT_RTOL)
    return SolverOptions(
        stepper=stepper,
        rtol=float(rtol.min(initial=1.0) if np.ndim(rtol) else rtol),
        atol=atol.repeat(problem.parts),
        jacobian=jacobian,
        tolerance_given="rtol" in options or "atol" in options,
        first_step=options.get("first_step"),
        max_step=options.get("max_step", math.inf),
        options={name: value for name, value in options.items() if name in accepted},
        extras={
            name: options[name]
            for name in options
            if name in accepted - COMMON_OPTIONS - _JACOBIAN - {"min_step"}
        },
    )


def _check_implicit(problem: Problem, stepper: type[OdeSolver] | None, jacobian: Jacobian) -> None:
    if stepper is None or not is_implicit(stepper):
        return
    if problem.is_complex and stepper in (Radau, LSODA):
        raise ValueError(f'`y0` is complex, which {stepper.__name__} does not support; use solver="BDF".')
    if not jacobian.suits(stepper):
        raise ValueError(
            f"{stepper.__name__} would need a dense Jacobian for {len(problem.y0)} states, and the limit is "
            f"{MAX_DENSE_STATES}. Give Radau or BDF a sparse `jac` or a `jac_sparsity`, "
            "or LSODA `lband` and `uband`."
        )
