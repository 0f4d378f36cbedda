"""Check the keywords of a call and sort them into `Options`, for every public function that solves a problem.

Some keywords are for the stepper, some are used by this package, and the rest get a warning, as in solve_ivp.
"""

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

# The keywords that each known stepper takes. None stands for the default one.
_STEPPER_KEYWORDS: dict[type[OdeSolver] | None, Set[str]] = {
    None: COMMON_OPTIONS,
    **dict.fromkeys(METHODS.values(), COMMON_OPTIONS),
    Radau: COMMON_OPTIONS | {"jac", "jac_sparsity"},
    BDF: COMMON_OPTIONS | {"jac", "jac_sparsity"},
    LSODA: COMMON_OPTIONS | {"jac", "lband", "uband", "min_step"},
    RK4: {"step", "max_step"},
}
_TOLERANCE_KEYWORDS = frozenset({"rtol", "atol"})
# The keywords of method="differential".
_DIFFERENTIAL_KEYWORDS = frozenset({"jac", "dfdx", "component"})


def is_stepper(value: object) -> bool:
    """Return whether the value is the name of a stepper, or an OdeSolver subclass."""
    if isinstance(value, str):
        return value in STEPPERS
    return inspect.isclass(value) and issubclass(value, OdeSolver)


def make_stepper(method: Any, solver: Any) -> tuple[str, type[OdeSolver] | None]:
    """Return the name of the transformation and the class of the stepper. `method` may name either."""
    if solver is not None and not is_stepper(solver):
        raise ValueError(f"`solver` is {solver!r}; it must be None, {_stepper_choices()}.")
    if is_stepper(method):
        if solver is not None and STEPPERS.get(solver, solver) is not STEPPERS.get(method, method):
            raise ValueError(f"Two steppers were named, {method!r} and `solver`={solver!r}; give only one.")
        method, solver = "nonlocal", method
    if not (isinstance(method, str) and method in TRANSFORMATIONS):
        raise ValueError(f"`method` is {method!r}; it must be 'nonlocal', 'differential', {_stepper_choices()}.")
    return method, STEPPERS.get(solver, solver)


def _stepper_choices() -> str:
    """Return the list of the steppers, as an error message gives it."""
    return f"one of {', '.join(map(repr, STEPPERS))}, or an OdeSolver subclass"


def make_options(
    span: Span, y0: Array, order: int, method: Any, g: Any, solver: Any, max_nfev: object, given: dict[str, Any]
) -> Options:
    """Return the checked options of a solve.

    `y0` tells only the size and the type of the state. `given` holds the keywords that have no parameter of their own
    here, and loses its "check".
    """
    n = len(y0)
    method, stepper = make_stepper(method, solver)
    check = flag("check", given.pop("check", True))

    used_by_us = _TOLERANCE_KEYWORDS
    if method == "differential":
        used_by_us |= _DIFFERENTIAL_KEYWORDS
    if stepper is None:
        used_by_us |= JACOBIAN_OPTIONS
    accepted = _STEPPER_KEYWORDS.get(stepper)
    if accepted is None:  # an unknown stepper gets all else, and does its own warning
        assert stepper is not None
        accepted = set(given) - {name for name in used_by_us if not takes(stepper, name)}
    kept = {name: value for name, value in given.items() if name in used_by_us or name in accepted}
    if len(kept) < len(given):
        unused = ", ".join(f"`{name}`" for name in given if name not in kept)
        warn(f"The following arguments have no effect for a chosen solver: {unused}.")
    kept |= _clean_tolerances(kept, n)
    if not kept.keys() <= _TOLERANCE_KEYWORDS:
        kept |= _clean_step_sizes(kept, span) | _clean_jacobian_options(kept, n)

    rtol = kept.get("rtol", DEFAULT_RTOL)
    if not isinstance(rtol, float):  # our runs, Radau and BDF take one rtol for all components
        rtol = float(rtol.min(initial=1.0))
        if stepper in (Radau, BDF):
            kept["rtol"] = rtol
    atol = np.empty(n)
    atol[:] = kept.get("atol", DEFAULT_ATOL)

    is_complex = y0.dtype.kind == "c"
    if is_complex and stepper in (Radau, LSODA):
        raise ValueError(f'`y0` is complex, which {stepper.__name__} does not support; use solver="BDF".')
    if method == "differential" or g is not None:
        _check_transformation(method, g, kept.get("dfdx"))
    budget = None if max_nfev is None or max_nfev == math.inf else whole_number("max_nfev", max_nfev, 1)
    component = 0
    if method == "differential" and "component" in kept:
        component = whole_number("component", kept["component"], 0, max(n // order - 1, 0))
    return Options(
        tolerance=Tolerance(rtol, atol.repeat(2) if is_complex else atol),
        tolerance_given="rtol" in kept,
        check=check,
        stepper=stepper,
        first_step=kept.get("first_step"),
        max_step=kept.get("max_step", math.inf),
        max_nfev=budget,
        jacobian={name: value for name, value in kept.items() if name in JACOBIAN_OPTIONS},
        for_stepper={name: value for name, value in kept.items() if name in accepted},
        method=method,
        g=g,
        dfdx=kept.get("dfdx"),
        component=component,
    )


def make_jacobian(rhs: RightHandSide, options: Options) -> Jacobian:
    """Return the Jacobian that the options describe, if the stepper can use it. This calls `jac`, to check it."""
    jacobian = Jacobian(rhs, options.jacobian)
    stepper = options.stepper
    if stepper is not None and is_implicit(stepper) and not jacobian.suits(stepper):
        raise ValueError(
            f"{stepper.__name__} would need a dense Jacobian for {len(rhs.f0)} states, and the limit is "
            f"{MAX_DENSE_STATES}. Give Radau or BDF a sparse `jac` or a `jac_sparsity`, or LSODA `lband` and `uband`."
        )
    return jacobian


def _clean_tolerances(options: dict[str, Any], n: int) -> dict[str, Any]:
    """Return those of rtol and atol that were given, each as a float or an array of shape (n,)."""
    tolerances: dict[str, Any] = {}
    for name in ("rtol", "atol"):
        if name not in options:
            continue
        value = least = greatest = options[name]
        if type(value) is not float or math.isnan(value):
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


def _clean_step_sizes(options: dict[str, Any], span: Span) -> dict[str, float]:
    """Return those of the options on step size that were given, as floats. None is no value for a bound on the step."""
    steps: dict[str, float] = {}
    for name in ("max_step", "min_step", "first_step", "step"):
        if name in options and (options[name] is not None or name in ("max_step", "min_step")):
            value = steps[name] = number(name, options[name])
            if value < 0 or (value == 0 and name != "min_step"):
                raise ValueError(f"`{name}` is {value}; it must be positive.")
    if steps.get("first_step", 0) > abs(span.end - span.start):
        raise ValueError(f"`first_step` is {steps['first_step']}; it must not exceed the length of `x_span`.")
    return steps


def _clean_jacobian_options(options: dict[str, Any], n: int) -> dict[str, Any]:
    """Check the options on the Jacobian, and return those that had to be converted."""
    cleaned: dict[str, Any] = {}
    for name in ("lband", "uband"):
        if options.get(name) is not None:
            band = cleaned[name] = whole_number(name, options[name], 0)
            if band >= max(n, 1):
                raise ValueError(
                    f"`{name}` is {band}, which is wider than the system of {n}; it must be at most {n - 1}."
                )
    if options.get("jac_sparsity") is not None:
        shape = np.shape(options["jac_sparsity"])
        if shape != (n, n):
            raise ValueError(f"`jac_sparsity` has shape {shape}; it must be {(n, n)}.")
    if "jac" in options:
        cleaned["jac"] = under_callers_errstate(options["jac"])
    return cleaned


def _check_transformation(method: str, g: object, dfdx: object) -> None:
    """Raise if `g` or `dfdx` does not suit the paper's transformation that `method` names."""
    if method == "nonlocal":
        check_g(g)
    elif g is not None:
        raise ValueError(f'`g` is {g!r}, but method="differential" takes none. Drop it, or use "nonlocal".')
    elif dfdx is not None and not callable(dfdx):
        raise TypeError(f"`dfdx` must be a function dfdx(x, y), but is {dfdx!r}.")
