"""How both kernels get the Jacobian for Radau, and what they do when Newton's method fails with it."""

from collections.abc import Callable
from typing import Protocol

from .._common.arrays import EPS, TINY, Array, Matrix
from .._common.each import Count, Mask, no
from .._common.members import PerMember

# The step of a difference is at least this share of the component, which balances rounding against curvature.
RELATIVE_DIFFERENCE_STEP = EPS**0.5
# The step is also at least this share of the allowed error, for a component that is near zero.
DIFFERENCE_SHARE = 1e-2
# Where `fun` is noisy, the step is this many times what noise moves a component by, or the Jacobian would be noise too.
NOISE_CLEARANCE = 100.0
# Near a quench the step is kept short, but to no less than this share of the component.
LEAST_RELATIVE_DIFFERENCE_STEP = 100 * EPS
# A step shorter than this would underflow in the quotient.
LEAST_DIFFERENCE_STEP = TINY**0.9
# The user's `jac` is tested against differences each time that Newton's method has failed this often with it.
FAILURES_PER_TEST_OF_JAC = 8


class Linearisation(Protocol):
    """The source of one problem's Jacobians, which also counts the work on them. `Jacobian` implements it."""

    @property
    def calls(self) -> int:
        """The number of calls of `fun` that the solve has spent on Jacobians."""

    @property
    def is_expensive(self) -> bool:
        """Whether a Jacobian costs a call of `fun` for each component."""

    @property
    def given(self) -> bool:
        """Whether Jacobians come from the user's `jac`."""

    def drop_jac_if_wrong(self, x: float, y: Array, steps: Array, h: float) -> bool:
        """Return whether `jac` is too far from differences to serve steps of length `h`, and if so stop using it."""

    def of_slopes(self, x: float, y: Array, steps: Array, last: "Matrix | None", h: float) -> Matrix:
        """Return the Jacobian at x and y, by `jac` or by differences with these `steps`.

        The result may be the `last` Jacobian, if that is given and still serves for steps of length `h`.
        """

    def count_factorisations(self, count: int) -> None:
        """Add `count` to the solve's number of LU factorisations."""


class JacobianRemedies(PerMember):
    """Looks for another way to get the Jacobian each time that Newton's method fails with a fresh one."""

    def __init__(self, linearisation: Linearisation | None) -> None:
        self._linearisation = linearisation
        self._failures: Count = 0
        self.differences_toward_zero: Mask = False

    def note_failure(self, attempt: Callable[[], tuple[float, Array, Array, float]]) -> bool:
        """Return whether the Jacobian at the step's start is now to be taken again.

        `attempt` gives x and y there, the steps for differences, and the length of the step that failed.
        """
        self._failures = self._failures + 1
        if self._linearisation is None or not self._linearisation.given:
            # A stiff component may rest so near a kink of `fun` that the differences on one side straddle it.
            self.differences_toward_zero = no(self.differences_toward_zero)
            return True
        is_test_due = self._failures % FAILURES_PER_TEST_OF_JAC == 0
        return is_test_due and self._linearisation.drop_jac_if_wrong(*attempt())
