"""Take one step of Radau collocation for u = t**a P, where P is a polynomial.

P is a polynomial in t for a first step from the start, and in ln t for later ones. Neither evaluates `fun` at the left
end of its step. The first step is exact to high order where the solution is a power times a smooth function, and is
otherwise made so short that its error does not matter. `first_step` and `search` choose the steps.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._common.arrays import Array
from .equation import Equation, solve_each

# With this many, a smooth solution is started to rounding in one step, a tenth as long as its radius of convergence.
COLLOCATION_STAGES = 10
# From a guess of the right order, Newton's method needs three or four iterations.
MAX_COLLOCATION_ITERATIONS = 8
# Newton's method has converged when its correction is this share of the departure, or has ceased to fall.
CONVERGED_CORRECTION_SHARE = 1e-14
# The Jacobians are kept once the correction is under this share.
FROZEN_JACOBIAN_SHARE = 1e-3

# The stages of Radau IIA, as shares of a step.
COLLOCATION_NODES: Array = (legendre.legroots(np.array([0.0] * (COLLOCATION_STAGES - 1) + [-1.0, 1.0])).real + 1) / 2
COLLOCATION_NODES[-1] = 1.0


class CollocationStep(NamedTuple):
    """One step for each member: a power of t times the polynomial that gives the values u at the nodes t."""

    t: Array  # of shape (k, m): the stages, after the left end if this is a later step
    u: Array  # of shape (k, m, n)
    power: Array  # of shape (k, n)

    @property
    def is_first(self) -> bool:
        """Return whether this step begins at the singular point, and so has no node at its left end."""
        return bool(self.t.shape[1] == COLLOCATION_STAGES)

    def take(self, rows: Array) -> "CollocationStep":
        """Return the step of the members in these rows."""
        return CollocationStep(self.t[rows], self.u[rows], self.power[rows])

    def abscissa(self, t: Array) -> Array:
        """Return the polynomial's variable at the distances t. It runs from 0 to 1 over the step."""
        first, last = self.t[:, :1], self.t[:, -1:]
        s: Array = t / last if self.is_first else np.log(t / first) / np.log(last / first)
        return s

    def factor(self, t: Array) -> Array:
        """Return the power of t that multiplies each polynomial, scaled to 1 at the end of the step."""
        factor: Array = (t / self.t[:, -1:])[..., None] ** self.power[:, None]
        return factor

    def weights(self) -> Array:
        """Return the barycentric weights of the nodes."""
        s = self.abscissa(self.t)
        weights: Array = 1 / (s[:, :, None] - s[:, None] + np.eye(s.shape[1])).prod(axis=2)
        return weights

    def interpolate(self, t: Array, values: Array) -> Array:
        """Return the power times a polynomial that has these `values` at the nodes, at distances of shape (k, j)."""
        gaps = self.abscissa(t)[..., None] - self.abscissa(self.t)[:, None]
        terms = np.where((gaps == 0).any(axis=2, keepdims=True), gaps == 0, self.weights()[:, None] / gaps)
        u: Array = self.factor(t) * (terms @ (values / self.factor(self.t))) / terms.sum(axis=2, keepdims=True)
        return u

    def derivative(self) -> Array:
        """Return for each component the matrix that takes u to t du/dt at the nodes, in shape (k, n, m, m)."""
        s = self.abscissa(self.t)
        weights = self.weights()
        identity = np.eye(self.t.shape[1])
        # The barycentric formula gives d/ds, the chain rule t d/dt, and the product rule brings in the power.
        matrix = weights[:, None] / weights[..., None] / (s[..., None] - s[:, None] + identity) - identity
        matrix -= identity * matrix.sum(axis=2, keepdims=True)
        matrix *= (s if self.is_first else 1 / np.log(self.t[:, -1:] / self.t[:, :1]))[..., None]
        factor = self.factor(self.t).swapaxes(1, 2)
        whole: Array = matrix[:, None] * factor[..., None] / factor[:, :, None] + self.power[..., None, None] * identity
        return whole

    def rate(self) -> Array:
        """Return t du/dt at the nodes."""
        rate: Array = (self.derivative() @ self.u.swapaxes(1, 2)[..., None])[..., 0].swapaxes(1, 2)
        return rate

    def error(self) -> Array:
        """Return the last two Legendre coefficients of each polynomial, as a change in u at the end of the step."""
        basis = legendre.legvander(2 * self.abscissa(self.t) - 1, self.t.shape[1] - 1)
        error: Array = abs(solve_each(basis, self.u / self.factor(self.t))[:, -2:]).sum(axis=1)
        return error


def first_nodes(equation: Equation, length: Array) -> Array:
    """Return the distances of the stages of a first step of this `length`."""
    return equation.representable(length[:, None] * COLLOCATION_NODES)


def later_nodes(equation: Equation, first: Array, last: Array) -> Array:
    """Return the distances of the left end and the stages of a step in ln t from `first` to `last`."""
    t = equation.representable(first[:, None] * (last / first)[:, None] ** np.append(0.0, COLLOCATION_NODES))
    t[:, -1] = equation.representable(last)
    return t


def linearised(derivative: Array, jacobian: Array) -> Array:
    """Return the matrix that takes u at all m nodes to t du/dt - J u at the stages: shape (k, stages * n, m * n)."""
    k, n, m, _ = derivative.shape
    matrix = np.zeros((k, COLLOCATION_STAGES, n, m, n))
    components, stages = np.arange(n), np.arange(COLLOCATION_STAGES)
    matrix[:, :, components, :, components] = derivative[:, :, -COLLOCATION_STAGES:].swapaxes(0, 1)
    matrix[:, stages, :, stages + m - COLLOCATION_STAGES] -= jacobian.swapaxes(0, 1)
    return matrix.reshape(k, COLLOCATION_STAGES * n, m * n)


def collocate(equation: Equation, guess: CollocationStep) -> tuple[CollocationStep, Array]:
    """Return the step that solves the equation, by Newton's method from `guess`, and its error at the end.

    The error is NaN for a member that has no such step.
    """
    k, _, n = guess.u.shape
    step = guess._replace(u=guess.u.copy())
    derivative = guess.derivative()
    t = step.t[:, -COLLOCATION_STAGES:]
    u = step.u[:, -COLLOCATION_STAGES:]  # the unknowns, as a view through which `step` is updated
    jacobian = np.zeros((k, COLLOCATION_STAGES, n, n))
    iteration_error = np.full((k, n), np.nan)
    last_share = np.full(k, np.inf)  # the last correction, as a share of the departure

    active = np.flatnonzero(np.isfinite(u).all(axis=(1, 2)))  # the members that are still iterating
    for _ in range(MAX_COLLOCATION_ITERATIONS):
        if not len(active):
            break
        part = equation[active]
        rate = part.rate(t[active], u[active])
        is_stale = (last_share[active] > FROZEN_JACOBIAN_SHARE) & np.isfinite(rate).all(axis=(1, 2))
        if is_stale.any():
            stale = active[is_stale]
            jacobian[stale] = equation[stale].jacobian(t[stale], u[stale], rate[is_stale])
        correction = _newton_correction(step.take(active), derivative[active], rate, jacobian[active])
        u[active] += correction

        beyond_noise = (abs(correction) - part.noise(u[active], jacobian[active])).clip(0)
        departure = np.where(u[active] == 0, 1.0, abs(u[active]).max(axis=1, keepdims=True))
        share = (beyond_noise / departure).max(axis=(1, 2))
        # Convergence is at least linear, so the next correction is smaller by the ratio of the last two.
        ratio = np.where(np.isfinite(last_share[active]), share / last_share[active], np.nan)
        contraction = np.fmin(ratio, 1.0)
        iteration_error[active] = abs(correction).max(axis=1) * contraction[:, None]
        last_share[active] = share
        active = active[(share * contraction > CONVERGED_CORRECTION_SHARE) & ~(ratio > 1)]
    return step, step.error() + iteration_error


def _newton_correction(step: CollocationStep, derivative: Array, rate: Array, jacobian: Array) -> Array:
    """Return Newton's correction to u at the stages, given the equation's `rate` and `jacobian` there."""
    k, stages, n = rate.shape
    rate_of_step = (derivative[:, :, -stages:] @ step.u.swapaxes(1, 2)[..., None])[..., 0].swapaxes(1, 2)
    residual = (rate - rate_of_step).reshape(k, -1, 1)
    matrix = linearised(derivative, jacobian)[:, :, -stages * n :]
    # Each unknown is scaled by its size, so that pivoting does not depend on the units.
    size = abs(step.u[:, -stages:]).max(axis=1, keepdims=True) + abs(rate).max(axis=1, keepdims=True)
    scale = (np.where(size > 0, size, 1.0) * step.factor(step.t[:, -stages:])).reshape(k, 1, -1)
    scaled = np.where(residual.any(axis=1, keepdims=True), solve_each(matrix * scale, residual), 0.0)
    correction: Array = (scaled[..., 0] * scale[:, 0]).reshape(rate.shape)
    return correction
