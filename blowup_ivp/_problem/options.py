"""The validated options of a single solve or a batch, which `_api` builds and the driver hands to each run."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import field
from functools import cache
from typing import Any

from scipy.integrate import BDF, LSODA, OdeSolver, Radau

from .._common.arrays import Array
from .._common.records import record
from .._common.scipy_private import METHODS
from .._common.types import G, ScalarFunction

# The options that all of SciPy's steppers take, and those that describe the Jacobian to the implicit ones.
COMMON_OPTIONS = frozenset({"rtol", "atol", "first_step", "max_step"})
JACOBIAN_OPTIONS = frozenset({"jac", "jac_sparsity", "lband", "uband"})
# solve_ivp's defaults.
DEFAULT_RTOL = 1e-3
DEFAULT_ATOL = 1e-6


@record
class Tolerance:
    """The accuracy that one run is held to."""

    rtol: float
    atol: Array  # by real component
    # Whether the absolute tolerance adapts to each component, so that one that decays far below its own earlier
    # size is no longer followed in relative terms.
    has_adaptive_atol: bool = True
    # Whether the error of a step is also held to a share of the step increment.
    limits_error_by_increment: bool = True
    # The length in x that the run must search for narrow features, which limits its steps. None means the span, and
    # infinity suits a run that gives no verdict.
    reach: float | None = None

    def at(self, rtol: float) -> "Tolerance":
        """Return this tolerance with the given rtol, and with atol scaled in proportion."""
        atol = self.atol * (rtol / self.rtol)
        return Tolerance(rtol, atol, self.has_adaptive_atol, self.limits_error_by_increment, self.reach)


@record
class Request:
    """The output that the user asked for."""

    t_eval: Array | None = None
    dense: bool = False  # solve_ivp's `dense_output`
    events: Sequence[ScalarFunction] | None = None
    progress: Callable[[float], None] | None = None  # is called with |x - x0| as the solve advances
    # For a segment that goes on past a singularity: the xi that it starts from, and the rate at which xi runs.
    xi0: float | None = None
    xi_scale: float | None = None

    @property
    def is_watching(self) -> bool:
        """Whether any event has to be looked for, and does not just mark the singularities."""
        return any(not getattr(event, "marks_singularities", False) for event in self.events or ())


@record
class Options:
    """The user's choices of how to solve, as opposed to what to solve (`Problem`) and what to return (`Request`)."""

    tolerance: Tolerance
    tolerance_given: bool = True  # whether the user gave rtol
    check: bool = True  # whether the reference solve is checked
    stepper: type[OdeSolver] | None = None  # None leaves the choice to us
    first_step: float | None = None
    max_step: float = math.inf
    max_nfev: int | None = None
    # `jac`, `jac_sparsity`, `lband` and `uband`, where given.
    jacobian: Mapping[str, Any] = field(default_factory=dict)
    # The stepper's options as the user gave them, for the reference solve, which must equal solve_ivp's.
    for_stepper: Mapping[str, object] = field(default_factory=dict)
    # The paper's transformation; the default method has "nonlocal" and no g.
    method: str = "nonlocal"
    g: G = None
    dfdx: Callable[..., object] | None = None
    component: int = 0

    @property
    def uses_paper(self) -> bool:
        """Whether the user chose one of the paper's transformations in place of the default method."""
        return self.method == "differential" or self.g is not None

    @property
    def fixed_step(self) -> bool:
        """Whether the stepper takes no tolerance."""
        return self.stepper is not None and not takes(self.stepper, "rtol")

    @property
    def steppers_own(self) -> dict[str, object]:
        """The options that only the stepper understands."""
        understood_by_us = COMMON_OPTIONS | JACOBIAN_OPTIONS | {"min_step"}
        return {name: value for name, value in self.for_stepper.items() if name not in understood_by_us}


def takes(stepper: type, option: str) -> bool:
    """Return whether the constructor of a stepper, or of a class that it derives from, names this option."""
    return option in _constructor_parameters(stepper)


@cache
def _constructor_parameters(stepper: type) -> frozenset[str]:
    """Return the names of the parameters of a class's constructor and those of its bases."""
    names: set[str] = set()
    for base in stepper.__mro__[:-1]:  # all but `object`
        constructor = vars(base).get("__init__")
        if constructor:
            names.update(inspect.signature(constructor).parameters)
    return frozenset(names)


def is_implicit(stepper: type[OdeSolver] | None) -> bool:
    """Return whether a stepper uses a Jacobian. One of the user's own does so if it takes `jac`."""
    if stepper is None or stepper in METHODS.values():
        return stepper in (Radau, BDF, LSODA)
    return takes(stepper, "jac")
