"""Which stepper a pass uses, and how accurately."""

import inspect
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from scipy.integrate import BDF, LSODA, OdeSolver, Radau

from .._common.arrays import Array
from .._common.scipy_private import METHODS
from .jacobian import Jacobian

COMMON_OPTIONS = frozenset({"rtol", "atol", "first_step", "max_step"})
# solve_ivp's defaults.
DEFAULT_RTOL = 1e-3
DEFAULT_ATOL = 1e-6
# With no stepper named, RK45 is used at tolerances looser than this, and DOP853 from here on.
HIGH_ORDER_RTOL = 1e-5
# Rounding outweighs truncation below this, so no pass that we add is tighter.
TIGHTEST_RTOL = 1e-13


@dataclass(frozen=True)
class SolverOptions:
    stepper: type[OdeSolver] | None  # None: ours to choose
    rtol: float
    atol: Array  # by real component
    jacobian: Jacobian
    tolerance_given: bool = True
    first_step: float | None = None
    max_step: float = float("inf")
    # As the user gave them, for the pass that must equal solve_ivp's.
    options: dict[str, Any] = field(default_factory=dict)
    # Those of `options` that are the stepper's own, which the paper's transformations hand on.
    extras: dict[str, Any] = field(default_factory=dict)

    @property
    def implicit(self) -> bool:
        return self.stepper is not None and is_implicit(self.stepper)

    @property
    def is_tight(self) -> bool:
        return self.rtol <= HIGH_ORDER_RTOL

    @property
    def explicit(self) -> bool:
        """Whether the user asked for an explicit stepper, and is to be told of stiffness instead."""
        return self.stepper is not None and not is_implicit(self.stepper)

    @cached_property
    def fixed_step(self) -> bool:
        """Whether the stepper takes no tolerance, and so cannot be trusted near a singularity."""
        if self.stepper is None or issubclass(self.stepper, tuple(METHODS.values())):
            return False
        return not takes(self.stepper, "rtol")

    def unnamed(self) -> "SolverOptions":
        """The same with the choice of stepper left to us."""
        options = {name: value for name, value in self.options.items() if name in COMMON_OPTIONS}
        return replace(self, stepper=None, options=options, extras={})

    def at(self, rtol: float) -> "SolverOptions":
        """The same with both tolerances scaled."""
        return replace(self, rtol=rtol, atol=self.atol * (rtol / self.rtol))


def takes(stepper: type[OdeSolver], option: str) -> bool:
    """Whether the stepper, or a class that it derives from, names this option."""
    constructors = (vars(base).get("__init__") for base in stepper.__mro__[:-1])
    return any(option in inspect.signature(init).parameters for init in constructors if init)


def is_implicit(stepper: type[OdeSolver]) -> bool:
    if stepper in METHODS.values():
        return stepper in (Radau, BDF, LSODA)
    return takes(stepper, "jac")
