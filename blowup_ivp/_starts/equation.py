"""The equation near a singular start, in the distance t = |x - x0| and the departure u from the given state.

u is y - y0 for a finite component, and y itself for an infinite one. Throughout this folder the first axis of an
array runs over the members of a batch, of which a single solve has one, and the last over the real components.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np

from .._common.arrays import EPS, Array
from .._problem.span import Span

Slopes: TypeAlias = Callable[[Array, Array, Array], Array]
"""Given j members, their x and their real states of shape (j, n): the derivatives along the direction of travel."""

ROOT_EPS = EPS**0.5
# Sums of a few rounded terms are taken to be wrong by up to this many roundings of them.
ROUNDINGS = 8.0


@dataclass(frozen=True)
class Equation:
    """t du/dt = rate(t, u)."""

    slopes: Slopes
    span: Span
    members: Array
    y0: Array
    in_state: Array  # whether the slope at y0 is not finite at other x either

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, some: Array) -> "Equation":
        return replace(self, members=self.members[some], y0=self.y0[some], in_state=self.in_state[some])

    @cached_property
    def infinite(self) -> Array:
        infinite: Array = np.isinf(self.y0)
        return infinite

    @cached_property
    def origin(self) -> Array:
        return np.where(self.infinite, 0.0, self.y0)

    def on_floats(self, t: Array) -> Array:
        """The nearest distances at which x is a float, so that its rounding adds no noise to the slope."""
        x0 = self.span.start
        rounded: Array = abs((x0 + self.span.direction * t) - x0)
        return rounded

    def rate(self, t: Array, u: Array) -> Array:
        """For t of shape (k, m) and u of shape (k, m, n). `fun` is not called where u is not finite."""
        y, known = self.origin[:, None] + u, np.all(np.isfinite(u), axis=2)
        slopes, x = np.full(u.shape, np.nan), self.span.start + self.span.direction * t
        if known.any():
            slopes[known] = self.slopes(self.members[known.nonzero()[0]], x[known], y[known])
        rate: Array = t[..., None] * slopes
        return rate

    def steps(self, u: Array, step_at_zero: float = ROOT_EPS) -> Array:
        """For differences. They lead away from y0."""
        y = self.origin[:, None] + u
        # The scale on which the slope varies: near a singular state, the distance from that.
        scale = np.where(self.in_state[:, None, None], np.maximum(abs(u), ROUNDINGS**2 * EPS * abs(y)), abs(y))
        steps = np.where(y == 0, step_at_zero, np.copysign(ROOT_EPS * np.sqrt(scale) * np.sqrt(abs(y)), u))
        exact: Array = (y + steps) - y
        return exact

    def jacobian(self, t: Array, u: Array, rate: Array, step_at_zero: float = ROOT_EPS) -> Array:
        """That of the rate, of shape (k, m, n, n)."""
        (k, m, n), steps = u.shape, self.steps(u, step_at_zero)
        moved = u[:, :, None] + steps[..., None] * np.eye(n)
        changed = self.rate(t.repeat(n, axis=1), moved.reshape(k, m * n, n)).reshape(k, m, n, n)
        jacobian: Array = ((changed - rate[:, :, None]) / steps[..., None]).swapaxes(2, 3)
        # A component on the edge of its domain, as under a root, cannot be moved; nor does the solution move it.
        return np.where(np.isfinite(jacobian), jacobian, 0.0)

    def noise(self, u: Array, jacobian: Array) -> Array:
        """What the rounding of the state does to each rate."""
        size = abs(self.origin[:, None] + u)
        noise: Array = ROUNDINGS * EPS * (abs(jacobian) * size[:, :, None]).sum(axis=3)
        return noise


def solve_each(matrices: Array, right: Array) -> Array:
    """Stacked linear systems, with NaN for those that are singular. Rows are equilibrated, since units differ."""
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
