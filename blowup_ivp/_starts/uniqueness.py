"""Whether other solutions leave the start too: neighbours of the one found, or branches of their own."""

from dataclasses import replace

import numpy as np

from .._common.arrays import EPS, Array
from . import leading
from .collocation import STAGES, Step, later_nodes, linearised
from .equation import ROOT_EPS, ROUNDINGS, Equation, solve_each
from .leading import RATIO, all_laws

# A neighbour that closes in as a lower power of the distance than this is taken to stay apart.
LEAST_POWER = 1e-3
# That power is measured at this share of the start's length, where the regular terms add less than that to it,
# and again this much nearer while it falls, to tell it from a term like 1 / sqrt(t), whose effect fades.
NEAR = 1e-4
# Within this share of |x0|, the rounding of x inside `fun`, as in 1 - x * x, would spoil the measurement.
CLEAR_OF_ROUNDING = 1e-8
# A faster power than this is not resolved by the steps, but is plain from the Jacobian.
FAST_POWER = 10.0
# An infinite component need not close in to be infinite, so this is added to its power.
INFINITE_SLACK = 0.05
# Where a component stays at zero, a term such as y**2 / x has no derivative, so the difference is a wide one.
WIDE_STEP = 0.1
# Two roots are other branches if they differ by this share.
DISTINCT = 1e-2


def near_distance(equation: Equation, length: Array) -> Array:
    return np.minimum(np.maximum(NEAR * length, RATIO**2 * CLEAR_OF_ROUNDING * abs(equation.span.start)), length)


def has_branches(equation: Equation, t: Array) -> Array:
    u, _, leaves = all_laws(equation, equation.on_floats(t))
    u = np.where(leaves[..., None], u, np.nan)
    spread, size = np.fmax.reduce(u, axis=1) - np.fmin.reduce(u, axis=1), np.fmax.reduce(abs(u), axis=1)
    found: Array = (spread > DISTINCT * size + ROOT_EPS * abs(equation.origin)).any(axis=1)
    return found


def has_neighbours(equation: Equation, first: Step, t: Array, least: float, size: Array, is_accurate: Array) -> Array:
    """`first` is a first step, `least` the shortest that floats allow, and `size` gives the units of the components.

    If the power is still falling where floats end, it must be low by then for an accurate solution to count as alone.
    """
    found = np.zeros(len(equation), bool)
    has_zero = ((first.u == 0).all(axis=1) & (equation.y0 == 0)).any(axis=1)
    for step_at_zero, some in (WIDE_STEP, np.arange(len(t))), (-WIDE_STEP, np.flatnonzero(has_zero)):
        at, before = t[some], np.full(len(some), np.inf)
        while len(some):
            power = _closing_power(equation[some], first.take(some), at, size[some], step_at_zero)
            fades = power < NEAR**leading.LEAST_POWER * before
            goes_on = (power > LEAST_POWER) & fades & (at > least)
            if_fading = np.where(is_accurate[some], leading.LEAST_POWER, np.inf)
            found[some] |= ~goes_on & ~(power <= np.where(fades & (before < np.inf), if_fading, LEAST_POWER))
            some, at, before = some[goes_on], np.maximum(NEAR * at[goes_on], least), power[goes_on]
    return found


def _jacobian(equation: Equation, t: Array, u: Array, rate: Array, step_at_zero: float) -> Array:
    """The slope may vary on the scale of u or on that of y. Differences for the first are used where they differ."""
    wide, close = equation.jacobian(t, u, rate, step_at_zero), replace(equation, in_state=np.ones(len(t), bool))
    narrow = close.jacobian(t, np.where(equation.in_state[:, None, None], np.nan, u), rate, step_at_zero)
    noise = (equation.noise(u, wide) + ROUNDINGS * EPS * abs(rate))[..., None] / abs(close.steps(u))[:, :, None]
    return np.where((abs(narrow - wide) > noise) & (narrow != 0), narrow, wide)


def _closing_power(equation: Equation, first: Step, t: Array, size: Array, step_at_zero: float) -> Array:
    """The highest power of the distance as which a solution of the variational equation vanishes, just below `t`.

    Its components may go as different powers, as (t, 1) do for Bessel's J1, and the lowest decides. That one dominates
    so near the start. So the solutions over one step in ln t are a linear map of those over the step before, and the
    map's eigenvalues give the powers.
    """
    k, n = size.shape
    windows, solutions, fastest = [], np.eye(n) * size[:, None], np.zeros(k)
    for last in t / RATIO, t:
        nodes = later_nodes(equation, last / RATIO, last)
        at = nodes[:, 1:]
        within = np.minimum(at, first.t[:, -1:])
        u = first.interpolate(within, first.u) * first.factor(at) / first.factor(within)
        rate = equation.rate(at, u)
        jacobian = _jacobian(equation, at, u, rate, step_at_zero)
        fastest = np.maximum(fastest, np.linalg.eigvals(jacobian[:, 0]).real.max(axis=1))
        derivative = Step(nodes, nodes, np.zeros((k, n))).derivative()
        matrix, scale = linearised(derivative, jacobian), np.tile(size, STAGES)[:, None]
        stages = solve_each(matrix[:, :, n:] * scale, -matrix[:, :, :n] @ solutions) * scale.swapaxes(1, 2)
        solutions = stages[:, -n:]
        relative = abs(u) * (at / t[:, None])[..., None] ** -INFINITE_SLACK
        windows.append(stages / np.where(equation.infinite[:, None], relative, size[:, None]).reshape(k, -1, 1))
    basis, triangle = np.linalg.qr(np.nan_to_num(windows[0]))
    transfer = solve_each(triangle, basis.swapaxes(1, 2) @ windows[1])
    is_known = np.isfinite(transfer).all(axis=(1, 2)) & (fastest < FAST_POWER)
    growth = abs(np.linalg.eigvals(np.where(is_known[:, None, None], transfer, 0.0))).max(axis=1)
    return np.where(is_known, np.log(growth) / np.log(RATIO), np.inf)
