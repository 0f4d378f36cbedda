"""Sort the keywords of a call into `Options`: those for the stepper, those for us, and those to warn about."""

import inspect
import math
from collections.abc import Set
from typing import Any

import numpy as np
from scipy.integrate import BDF, LSODA, OdeSolver, Radau

from .._common.arrays import EPS, Array
from .._common.scipy_private import METHODS
from .._paper.g import check_g
from .._problem.jacobian import MAX_DENSE_STATES, Jacobian
from .._problem.options import (
    COMMON_OPTIONS,
    DEFAULT_ATOL,
    DEFAULT_RTOL,
    JACOBIAN_OPTIONS,
    Options,
    Tolerance,
    is_implicit,
    takes,
)
from .._problem.rhs import RightHandSide
from .._problem.span import Span
from .._problem.user_functions import under_callers_errstate
from .._stepping.rk4 import RK4
from .arguments import flag, number, numeric, warn, whole_number

TRANSFORMATIONS = ("nonlocal", "differential")
STEPPERS: dict[str, Any] = {**METHODS, "RK4": RK4}
# SciPy's steppers accept no tighter rtol.
LEAST_RTOL = 100 * EPS

_ACCEPTED: dict[type[OdeSolver] | None, Set[str]] = {
    None: COMMON_OPTIONS,
    **dict.fromkeys(METHODS.values(), COMMON_OPTIONS),
    Radau: COMMON_OPTIONS | {"jac", "jac_sparsity"},
    BDF: COMMON_OPTIONS | {"jac", "jac_sparsity"},
    LSODA: COMMON_OPTIONS | {"jac", "lband", "uband", "min_step"},
    RK4: {"step", "max_step"},
}
_TOLERANCES = frozenset({"rtol", "atol"})
_DIFFERENTIAL = frozenset({"jac", "dfdx", "component"})


def is_stepper(value: object) -> bool:
    if isinstance(value, str):
        return value in STEPPERS
    return inspect.isclass(value) and issubclass(value, OdeSolver)


def make_stepper(method: Any, solver: Any) -> tuple[str, type[OdeSolver] | None]:
    """The transformation and the stepper, of which `method` may name either."""
    if solver is not None and not is_stepper(solver):
        raise ValueError(f"`solver` is {solver!r}; it must be None, {_steppers()}.")
    if is_stepper(method):
        if solver is not None and STEPPERS.get(solver, solver) is not STEPPERS.get(method, method):
            raise ValueError(f"Two steppers were named, {method!r} and `solver`={solver!r}; give only one.")
        method, solver = "nonlocal", method
    if not (isinstance(method, str) and method in TRANSFORMATIONS):
        raise ValueError(f"`method` is {method!r}; it must be 'nonlocal', 'differential', {_steppers()}.")
    return method, STEPPERS.get(solver, solver)


def _steppers() -> str:
    return f"one of {', '.join(map(repr, STEPPERS))}, or an OdeSolver subclass"


def make_options(
    span: Span, y0: Array, order: int, method: Any, g: Any, solver: Any, max_nfev: object, given: dict[str, Any]
) -> Options:
    """`y0` tells the size and the type of the state."""
    n, (method, stepper) = len(y0), make_stepper(method, solver)
    check = flag("check", given.pop("check", True))
    ours = _TOLERANCES | _DIFFERENTIAL if method == "differential" else _TOLERANCES
    ours = ours | JACOBIAN_OPTIONS if stepper is None else ours
    accepted = _ACCEPTED.get(stepper)
    if accepted is None:  # an unknown stepper gets all else, and does its own warning
        assert stepper is not None
        accepted = set(given) - {name for name in ours if not takes(stepper, name)}
    kept = {name: value for name, value in given.items() if name in ours or name in accepted}
    if len(kept) < len(given):
        unused = ", ".join(f"`{name}`" for name in given if name not in kept)
        warn(f"The following arguments have no effect for a chosen solver: {unused}.")
    kept |= _tolerances(kept, n) | _steps(kept, span) | _jacobian(kept, n)
    rtol = kept.get("rtol", DEFAULT_RTOL)
    if not isinstance(rtol, float):
        rtol = float(rtol.min(initial=1.0))
        kept["rtol"] = rtol if stepper in (Radau, BDF) else kept["rtol"]
    atol, is_complex = np.empty(n), y0.dtype.kind == "c"
    atol[:] = kept.get("atol", DEFAULT_ATOL)
    if is_complex and stepper in (Radau, LSODA):
        raise ValueError(f'`y0` is complex, which {stepper.__name__} does not support; use solver="BDF".')
    if method == "differential" or g is not None:
        _check_transformation(method, g, kept.get("dfdx"))
    return Options(
        tolerance=Tolerance(rtol, atol.repeat(2) if is_complex else atol),
        tolerance_given="rtol" in kept,
        check=check,
        stepper=stepper,
        first_step=kept.get("first_step"),
        max_step=kept.get("max_step", math.inf),
        max_nfev=None if max_nfev is None or max_nfev == math.inf else whole_number("max_nfev", max_nfev, 1),
        jacobian={name: value for name, value in kept.items() if name in JACOBIAN_OPTIONS},
        for_stepper={name: value for name, value in kept.items() if name in accepted},
        method=method,
        g=g,
        dfdx=kept.get("dfdx"),
        component=whole_number("component", kept["component"], 0, max(n // order - 1, 0))
        if method == "differential" and "component" in kept
        else 0,
    )


def make_jacobian(rhs: RightHandSide, options: Options) -> Jacobian:
    """This calls `jac`, to check it."""
    jacobian, stepper = Jacobian(rhs, options.jacobian), options.stepper
    if stepper is not None and is_implicit(stepper) and not jacobian.suits(stepper):
        raise ValueError(
            f"{stepper.__name__} would need a dense Jacobian for {len(rhs.f0)} states, and the limit is "
            f"{MAX_DENSE_STATES}. Give Radau or BDF a sparse `jac` or a `jac_sparsity`, or LSODA `lband` and `uband`."
        )
    return jacobian


def _tolerances(options: dict[str, Any], n: int) -> dict[str, Any]:
    """Those of rtol and atol that were given, each as a float or an array."""
    tolerances: dict[str, Any] = {}
    for name in ("rtol", "atol"):
        if name not in options:
            continue
        value = least = greatest = options[name]
        if type(value) is not float or value != value:
            value = numeric(name, value).astype(float)
            if value.shape not in ((), (1,), (n,)):
                raise ValueError(f"`{name}` has shape {value.shape}; it must be a number or have shape {(n,)}.")
            least, greatest = value.min(initial=1.0), value.max(initial=1.0)
            value = value if value.shape == (n,) else value.item()
        if name == "atol" and least < 0:
            raise ValueError(f"`atol` is {options[name]!r}; it must not be negative.")
        if name == "rtol" and greatest == math.inf:
            raise ValueError(f"`rtol` is {options[name]!r}; it must be finite.")
        if name == "rtol" and least < LEAST_RTOL:
            warn(f"At least one element of `rtol` is too small for floats, and is raised to {LEAST_RTOL}.")
            value = LEAST_RTOL if isinstance(value, float) else np.maximum(value, LEAST_RTOL)
        tolerances[name] = value
    return tolerances


def _steps(options: dict[str, Any], span: Span) -> dict[str, float]:
    """Those of the options on step size that were given."""
    steps: dict[str, float] = {}
    for name in ("max_step", "min_step", "first_step", "step"):
        if name in options and (options[name] is not None or name in ("max_step", "min_step")):
            value = steps[name] = number(name, options[name])
            if value < 0 or (value == 0 and name != "min_step"):
                raise ValueError(f"`{name}` is {value}; it must be positive.")
    if steps.get("first_step", 0) > abs(span.end - span.start):
        raise ValueError(f"`first_step` is {steps['first_step']}; it must not exceed the length of `x_span`.")
    return steps


def _jacobian(options: dict[str, Any], n: int) -> dict[str, Any]:
    """Those of the options on the Jacobian that need cleaning."""
    cleaned: dict[str, Any] = {}
    for name in ("lband", "uband"):
        if options.get(name) is not None:
            band = cleaned[name] = whole_number(name, options[name], 0)
            if band >= max(n, 1):
                raise ValueError(
                    f"`{name}` is {band}, which is wider than the system of {n}; it must be at most {n - 1}."
                )
    if options.get("jac_sparsity") is not None and (shape := np.shape(options["jac_sparsity"])) != (n, n):
        raise ValueError(f"`jac_sparsity` has shape {shape}; it must be {(n, n)}.")
    if "jac" in options:
        cleaned["jac"] = under_callers_errstate(options["jac"])
    return cleaned


def _check_transformation(method: str, g: object, dfdx: object) -> None:
    if method == "nonlocal":
        check_g(g)
    elif g is not None:
        raise ValueError(f'`g` is {g!r}, but method="differential" takes none. Drop it, or use "nonlocal".')
    elif dfdx is not None and not callable(dfdx):
        raise TypeError(f"`dfdx` must be a function dfdx(x, y), but is {dfdx!r}.")
