"""Radau collocation of u = t**a P: in t for a first step from the start, and in ln t for later ones.

Neither evaluates `fun` at the left end of its step. The first step is exact to high order where the solution is a
power times a smooth function, and is otherwise made so short that its error does not matter.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from .._common.arrays import Array
from .equation import Equation, solve_each

# Enough for a smooth solution to be started to rounding in one step, a tenth as long as its radius of convergence.
STAGES = 10
# From a guess of the right order, Newton's method needs three or four.
ITERATIONS = 8
# It has converged when its correction is this share of the departure, or has ceased to fall.
CONVERGED = 1e-14
# The Jacobians are kept once the correction is under this share.
CLOSE = 1e-3

NODES: Array = (legendre.legroots(np.array([0.0] * (STAGES - 1) + [-1.0, 1.0])).real + 1) / 2
NODES[-1] = 1.0


class Step(NamedTuple):
    """Polynomials through the values u at the distances t. A later step holds its left end too."""

    t: Array
    u: Array
    power: Array

    @property
    def is_first(self) -> bool:
        return bool(self.t.shape[1] == STAGES)

    def take(self, some: Array) -> "Step":
        return Step(self.t[some], self.u[some], self.power[some])

    def abscissa(self, t: Array) -> Array:
        """Runs from 0 to 1 over the step."""
        first, last = self.t[:, :1], self.t[:, -1:]
        s: Array = t / last if self.is_first else np.log(t / first) / np.log(last / first)
        return s

    def factor(self, t: Array) -> Array:
        factor: Array = (t / self.t[:, -1:])[..., None] ** self.power[:, None]
        return factor

    def weights(self) -> Array:
        """The barycentric ones."""
        s = self.abscissa(self.t)
        weights: Array = 1 / (s[:, :, None] - s[:, None] + np.eye(s.shape[1])).prod(axis=2)
        return weights

    def interpolate(self, t: Array, values: Array) -> Array:
        """At distances of shape (k, j), the power times the polynomial that has these values at the nodes."""
        gaps = self.abscissa(t)[..., None] - self.abscissa(self.t)[:, None]
        terms = np.where((gaps == 0).any(axis=2, keepdims=True), gaps == 0, self.weights()[:, None] / gaps)
        u: Array = self.factor(t) * (terms @ (values / self.factor(self.t))) / terms.sum(axis=2, keepdims=True)
        return u

    def derivative(self) -> Array:
        """For each component, the matrix that takes u to t du/dt at the nodes: shape (k, n, m, m)."""
        s, weights, identity = self.abscissa(self.t), self.weights(), np.eye(self.t.shape[1])
        matrix = weights[:, None] / weights[..., None] / (s[..., None] - s[:, None] + identity) - identity
        matrix -= identity * matrix.sum(axis=2, keepdims=True)
        matrix *= (s if self.is_first else 1 / np.log(self.t[:, -1:] / self.t[:, :1]))[..., None]
        factor = self.factor(self.t).swapaxes(1, 2)
        whole: Array = matrix[:, None] * factor[..., None] / factor[:, :, None] + self.power[..., None, None] * identity
        return whole

    def rate(self) -> Array:
        rate: Array = (self.derivative() @ self.u.swapaxes(1, 2)[..., None])[..., 0].swapaxes(1, 2)
        return rate

    def error(self) -> Array:
        """The last two Legendre coefficients of each polynomial, as a change in u at the end of the step."""
        basis = legendre.legvander(2 * self.abscissa(self.t) - 1, self.t.shape[1] - 1)
        error: Array = abs(solve_each(basis, self.u / self.factor(self.t))[:, -2:]).sum(axis=1)
        return error


def first_nodes(equation: Equation, length: Array) -> Array:
    return equation.on_floats(length[:, None] * NODES)


def later_nodes(equation: Equation, first: Array, last: Array) -> Array:
    t = equation.on_floats(first[:, None] * (last / first)[:, None] ** np.append(0.0, NODES))
    t[:, -1] = equation.on_floats(last)
    return t


def linearised(derivative: Array, jacobian: Array) -> Array:
    """The matrix of t du/dt - J u at the stages, for all nodes: shape (k, STAGES * n, m * n)."""
    k, n, m, _ = derivative.shape
    matrix = np.zeros((k, STAGES, n, m, n))
    components, stages = np.arange(n), np.arange(STAGES)
    matrix[:, :, components, :, components] = derivative[:, :, -STAGES:].swapaxes(0, 1)
    matrix[:, stages, :, stages + m - STAGES] -= jacobian.swapaxes(0, 1)
    return matrix.reshape(k, STAGES * n, m * n)


def collocate(equation: Equation, guess: Step) -> tuple[Step, Array]:
    """The step that solves the equation, and its error at the end; that is NaN if there is no such step."""
    k, _, n = guess.u.shape
    step, derivative = guess._replace(u=guess.u.copy()), guess.derivative()
    t, u = step.t[:, -STAGES:], step.u[:, -STAGES:]
    jacobian, correction, progress = np.zeros((k, STAGES, n, n)), np.full((k, n), np.nan), np.full(k, np.inf)
    active = np.flatnonzero(np.isfinite(u).all(axis=(1, 2)))
    for _ in range(ITERATIONS):
        if not len(active):
            break
        part = equation[active]
        rate = part.rate(t[active], u[active])
        stale = np.flatnonzero((progress[active] > CLOSE) & np.isfinite(rate).all(axis=(1, 2)))
        if len(stale):
            jacobian[active[stale]] = part[stale].jacobian(t[active[stale]], u[active[stale]], rate[stale])
        ours = (derivative[active, :, -STAGES:] @ step.u[active].swapaxes(1, 2)[..., None])[..., 0].swapaxes(1, 2)
        matrix = linearised(derivative[active], jacobian[active])[:, :, -STAGES * n :]
        # Scaled by the size of each unknown, so that pivoting does not depend on the units.
        size = abs(u[active]).max(axis=1, keepdims=True) + abs(rate).max(axis=1, keepdims=True)
        scale = (np.where(size > 0, size, 1.0) * step.take(active).factor(t[active])).reshape(len(active), 1, -1)
        residual = (rate - ours).reshape(len(active), -1, 1)
        change = np.where(residual.any(axis=1, keepdims=True), solve_each(matrix * scale, residual), 0.0)
        change = (change[..., 0] * scale[:, 0]).reshape(rate.shape)
        u[active] += change
        correction[active] = abs(change).max(axis=1)
        beyond_noise = abs(change) - part.noise(u[active], jacobian[active])
        share = (beyond_noise.clip(0) / np.where(u[active] == 0, 1.0, abs(u[active]).max(axis=1, keepdims=True))).max(
            (1, 2)
        )
        # Convergence is at least linear, so the next correction is smaller by the ratio of the last two.
        ratio = np.where(np.isfinite(progress[active]), share / progress[active], np.nan)
        goes_on = (share * np.fmin(ratio, 1.0) > CONVERGED) & ~(ratio > 1)
        correction[active] *= np.fmin(ratio, 1.0)[:, None]
        progress[active] = share
        active = active[goes_on]
    return step, step.error() + correction
