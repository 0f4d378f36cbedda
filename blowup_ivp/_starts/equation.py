"""State the equation near a singular start, in the distance t = |x - x0| and the departure u from the given state.

u is y - y0 for a finite component, and y itself for an infinite one. The search for a start calls `fun` only through
this module. Throughout this folder the first axis of an array runs over the k members of a batch, of which a single
solve has one, and the last over the n real components. An axis between them runs over m distances.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._common.arrays import EPS, Array
from .._problem.span import Span

Slopes: TypeAlias = Callable[[Array, Array, Array], Array]
"""A function of j member numbers, their x and their real states, which returns dy/dt in the states' shape (j, n)."""

# The usual relative step of a one-sided difference, which balances its truncation against its rounding.
SQRT_EPS = EPS**0.5
# Sums of a few rounded terms are taken to be wrong by up to this many roundings of them.
ROUNDINGS_PER_SUM = 8.0


@dataclass(frozen=True)
class Equation:
    """The equation t du/dt = rate(t, u), for some members of a batch. Indexing it selects among those members."""

    slopes: Slopes
    span: Span
    members: Array  # the number by which `slopes` knows each member
    y0: Array  # the real states at the start, of shape (k, n)
    has_singular_state: Array  # whether the slope at y0 is not finite at other x either, as in y' = 1 / y from 0

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, rows: Array) -> "Equation":
        return replace(
            self, members=self.members[rows], y0=self.y0[rows], has_singular_state=self.has_singular_state[rows]
        )

    @cached_property
    def is_infinite(self) -> Array:
        """Return which components of y0 are infinite."""
        is_infinite: Array = np.isinf(self.y0)
        return is_infinite

    @cached_property
    def origin(self) -> Array:
        """Return the state from which u is measured."""
        return np.where(self.is_infinite, 0.0, self.y0)

    def representable(self, t: Array) -> Array:
        """Return the nearest distances at which x is a float, so that its rounding adds no noise to the slope."""
        x0 = self.span.start
        rounded: Array = abs((x0 + self.span.direction * t) - x0)
        return rounded

    def rate(self, t: Array, u: Array) -> Array:
        """Return t du/dt, for t of shape (k, m) and u of shape (k, m, n).

        Where u is not finite, `fun` is not called and the rate is NaN. Callers use that to skip points.
        """
        x = self.span.start + self.span.direction * t
        y = self.origin[:, None] + u
        is_finite = np.all(np.isfinite(u), axis=2)
        slopes = np.full(u.shape, np.nan)
        if is_finite.any():
            member_of_point = self.members[is_finite.nonzero()[0]]
            slopes[is_finite] = self.slopes(member_of_point, x[is_finite], y[is_finite])
        rate: Array = t[..., None] * slopes
        return rate

    def difference_steps(self, u: Array, step_at_zero: float = SQRT_EPS) -> Array:
        """Return the step in each component for a finite difference at u. The steps lead away from y0."""
        y = self.origin[:, None] + u
        # The scale on which the slope varies: near a singular state, the distance from that.
        resolved_departure = np.maximum(abs(u), ROUNDINGS_PER_SUM**2 * EPS * abs(y))
        scale = np.where(self.has_singular_state[:, None, None], resolved_departure, abs(y))
        steps = np.where(y == 0, step_at_zero, np.copysign(SQRT_EPS * np.sqrt(scale) * np.sqrt(abs(y)), u))
        exact: Array = (y + steps) - y
        return exact

    def jacobian(
        self, t: Array, u: Array, rate: Array, step_at_zero: float = SQRT_EPS, widening: Array | float = 1.0
    ) -> Array:
        """Return the Jacobian of the rate, of shape (k, m, n, n), by differences `widening` times as wide as usual."""
        k, m, n = u.shape
        steps = widening * self.difference_steps(u, step_at_zero)
        moved = u[:, :, None] + steps[..., None] * np.eye(n)
        changed = self.rate(t.repeat(n, axis=1), moved.reshape(k, m * n, n)).reshape(k, m, n, n)
        jacobian: Array = ((changed - rate[:, :, None]) / steps[..., None]).swapaxes(2, 3)
        # A component on the edge of its domain, as under a root, cannot be moved; nor does the solution move it.
        return np.where(np.isfinite(jacobian), jacobian, 0.0)

    def noise(self, u: Array, jacobian: Array) -> Array:
        """Return the error that the rounding of the state causes in each rate."""
        size = abs(self.origin[:, None] + u)
        noise: Array = ROUNDINGS_PER_SUM * EPS * (abs(jacobian) * size[:, :, None]).sum(axis=3)
        return noise


def solve_each(matrices: Array, right: Array) -> Array:
    """Solve stacked linear systems, with NaN for those that are singular. Rows are equilibrated, since units differ."""
    scale = abs(matrices).max(axis=2, keepdims=True)
    matrices, right = matrices / scale, right / scale
    solution: Array
    try:
        solution = np.linalg.solve(matrices, right)
    except np.linalg.LinAlgError:
        is_regular = np.isfinite(np.linalg.slogdet(matrices)[1])
        solution = np.full(right.shape, np.nan)
        solution[is_regular] = np.linalg.solve(matrices[is_regular], right[is_regular])
    return solution
