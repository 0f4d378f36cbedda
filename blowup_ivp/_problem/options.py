"""The validated options of a single solve or a batch."""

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

COMMON_OPTIONS = frozenset({"rtol", "atol", "first_step", "max_step"})
JACOBIAN_OPTIONS = frozenset({"jac", "jac_sparsity", "lband", "uband"})
# solve_ivp's defaults.
DEFAULT_RTOL = 1e-3
DEFAULT_ATOL = 1e-6


@record
class Tolerance:
    rtol: float
    atol: Array  # by real component
    # Whether a component that decays far below its own earlier size is let go; see `_stepping.weights`.
    has_floor: bool = True
    holds_motion: bool = True  # whether the error is also held to a share of each step's motion
    reach: float | None = None  # the length that it must look all over, if not the span; inf if it gives no verdict

    def at(self, rtol: float) -> "Tolerance":
        """The same with both tolerances scaled."""
        return Tolerance(rtol, self.atol * (rtol / self.rtol), self.has_floor, self.holds_motion, self.reach)


@record
class Request:
    """The output that the user asked for."""

    t_eval: Array | None = None
    dense: bool = False
    events: Sequence[ScalarFunction] | None = None
    progress: Callable[[float], None] | None = None  # is told |x - x0|
    # For a piece that goes on past a singularity: the xi that it starts from, and the rate at which xi runs.
    xi0: float | None = None
    xi_scale: float | None = None

    @property
    def is_watching(self) -> bool:
        """Whether any event has to be looked for, and does not just mark the singularities."""
        return any(not getattr(fn, "marks_singularities", False) for fn in self.events or ())


@record
class Options:
    tolerance: Tolerance
    tolerance_given: bool = True  # whether rtol was
    check: bool = True
    stepper: type[OdeSolver] | None = None  # None: ours to choose
    first_step: float | None = None
    max_step: float = math.inf
    max_nfev: int | None = None
    # `jac`, `jac_sparsity`, `lband` and `uband`, where given.
    jacobian: Mapping[str, Any] = field(default_factory=dict)
    # As the user gave them, for the run that must equal solve_ivp's.
    for_stepper: Mapping[str, object] = field(default_factory=dict)
    # The paper's transformation; the default method has "nonlocal" and no g.
    method: str = "nonlocal"
    g: G = None
    dfdx: Callable[..., object] | None = None
    component: int = 0

    @property
    def uses_paper(self) -> bool:
        return self.method == "differential" or self.g is not None

    @property
    def fixed_step(self) -> bool:
        """Whether the stepper takes no tolerance."""
        return self.stepper is not None and not takes(self.stepper, "rtol")

    @property
    def steppers_own(self) -> dict[str, object]:
        """The options that only the stepper understands."""
        ours = COMMON_OPTIONS | JACOBIAN_OPTIONS | {"min_step"}
        return {name: value for name, value in self.for_stepper.items() if name not in ours}


def takes(stepper: type, option: str) -> bool:
    """Whether the stepper, or a class that it derives from, names this option."""
    return option in _parameters(stepper)


@cache
def _parameters(stepper: type) -> frozenset[str]:
    constructors = (vars(base).get("__init__") for base in stepper.__mro__[:-1])
    return frozenset(name for init in constructors if init for name in inspect.signature(init).parameters)


def is_implicit(stepper: type[OdeSolver] | None) -> bool:
    if stepper is None or stepper in METHODS.values():
        return stepper in (Radau, BDF, LSODA)
    return takes(stepper, "jac")
