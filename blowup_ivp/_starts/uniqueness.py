"""Decide whether other solutions leave a singular start too, for `search`.

A *neighbour* is a solution of the variational equation that vanishes at the start, so that a whole family leaves it. A
*branch* is another root of the dominant balance, as y' = 1 / y has one of each sign.
"""

from dataclasses import replace

import numpy as np

from .._common.arrays import EPS, Array
from . import leading
from .collocation import COLLOCATION_STAGES, CollocationStep, later_nodes, linearised
from .equation import ROUNDINGS_PER_SUM, SQRT_EPS, Equation, solve_each
from .leading import DISTANCE_RATIO, all_leading_orders

# A neighbour that closes in as a lower power of the distance than this is taken to stay apart.
LEAST_CLOSING_POWER = 1e-3
# That power is measured at this share of the start's length, where the regular terms add less than that to it,
# and again this much nearer while it falls, to tell it from a term like 1 / sqrt(t), whose effect fades.
CLOSING_DISTANCE_SHARE = 1e-4
# Within this share of |x0|, the rounding of x inside `fun`, as in 1 - x * x, would spoil the measurement.
ROUNDING_ZONE_SHARE = 1e-8
# A faster power than this is not resolved by the steps, but is plain from the Jacobian.
FAST_CLOSING_POWER = 10.0
# An infinite component need not close in to be infinite, so this is added to its power.
INFINITE_POWER_SLACK = 0.05
# Where a component stays at zero, a term such as y**2 / x has no derivative, so the difference is a wide one.
WIDE_DIFFERENCE_STEP = 0.1
# A difference step is at least this many times the noise in its component's rate, which leaves four digits.
LEAST_STEP_IN_NOISE = 1e4
# Two roots are other branches if they differ by this share.
DISTINCT_ROOTS_SHARE = 1e-2


def near_distance(equation: Equation, length: Array) -> Array:
    """Return the distance at which uniqueness is tested, for a start of this `length`."""
    return np.minimum(
        np.maximum(CLOSING_DISTANCE_SHARE * length, DISTANCE_RATIO**2 * ROUNDING_ZONE_SHARE * abs(equation.span.start)),
        length,
    )


def has_branches(equation: Equation, t: Array) -> Array:
    """Return whether the dominant balance at the distance t has distinct roots that leave y0."""
    u, _, leaves = all_leading_orders(equation, equation.representable(t))
    u = np.where(leaves[..., None], u, np.nan)
    spread = np.fmax.reduce(u, axis=1) - np.fmin.reduce(u, axis=1)
    size = np.fmax.reduce(abs(u), axis=1)
    found: Array = (spread > DISTINCT_ROOTS_SHARE * size + SQRT_EPS * abs(equation.origin)).any(axis=1)
    return found


def has_neighbours(
    equation: Equation, first: CollocationStep, t: Array, shortest: float, size: Array, is_accurate: Array
) -> Array:
    """Return whether neighbouring solutions close in on the `first` step as the distance shrinks from t.

    `shortest` is the shortest step that floats allow, and `size` gives the units of the components. If the power as
    which they close in is still falling where floats end, it must be low by then for a solution that `is_accurate` to
    count as unique.
    """
    found = np.zeros(len(equation), bool)
    everyone = np.arange(len(equation))
    # A component that stays at zero may have neighbours on one side only, so it is moved both ways.
    with_zero = np.flatnonzero(((first.u == 0).all(axis=1) & (equation.y0 == 0)).any(axis=1))
    for step_at_zero, active in (WIDE_DIFFERENCE_STEP, everyone), (-WIDE_DIFFERENCE_STEP, with_zero):
        distance = t[active]
        last_power = np.full(len(active), np.inf)
        while len(active):
            power = _closing_power(equation[active], first.take(active), distance, size[active], step_at_zero)
            is_fading = power < CLOSING_DISTANCE_SHARE**leading.LEAST_DEPARTURE_POWER * last_power
            looks_nearer = (power > LEAST_CLOSING_POWER) & is_fading & (distance > shortest)
            limit_if_fading = np.where(is_accurate[active], leading.LEAST_DEPARTURE_POWER, np.inf)
            limit = np.where(is_fading & (last_power < np.inf), limit_if_fading, LEAST_CLOSING_POWER)
            found[active] |= ~looks_nearer & ~(power <= limit)

            active = active[looks_nearer]
            distance = np.maximum(CLOSING_DISTANCE_SHARE * distance[looks_nearer], shortest)
            last_power = power[looks_nearer]
    return found


def _departure_at(first: CollocationStep, t: Array) -> Array:
    """Return u at the distances `t`, from the first step and, beyond that, from its leading order."""
    within = np.minimum(t, first.t[:, -1:])
    u: Array = first.interpolate(within, first.u) * first.factor(t) / first.factor(within)
    return u


def size_of_terms(equation: Equation, first: CollocationStep, length: Array) -> Array:
    """Return the size of the terms in each component's rate at the end of the start, or 0 if the state is singular.

    Beside an equilibrium they cancel, and the component is far smaller than a neighbouring solution's would be.
    """
    t = length[:, None]
    u = _departure_at(first, t)
    terms = equation.noise(u, equation.jacobian(t, u, equation.rate(t, u)))[:, 0] / (ROUNDINGS_PER_SUM * EPS)
    return np.where(np.isfinite(terms) & ~equation.has_singular_state[:, None], terms, 0.0)


def _jacobian(equation: Equation, t: Array, u: Array, rate: Array, step_at_zero: float) -> Array:
    """Return the Jacobian of the rate, for a slope that may vary on the scale of u or on that of y.

    Differences are taken on both scales, and those for u are used where the two disagree.
    """
    wide = equation.jacobian(t, u, rate, step_at_zero)
    as_singular = replace(equation, has_singular_state=np.ones(len(t), bool))
    rate_noise = equation.noise(u, wide) + ROUNDINGS_PER_SUM * EPS * abs(rate)
    # Beside an equilibrium a component is so small that the usual step changes its rate by less than the noise.
    widening = LEAST_STEP_IN_NOISE * rate_noise / abs(equation.difference_steps(u, step_at_zero))
    widening = np.where((widening > 1) & ~equation.has_singular_state[:, None, None], widening, 1.0)
    if (widening > 1).any():
        wide = equation.jacobian(t, u, rate, step_at_zero, widening)
    narrow = as_singular.jacobian(
        t, np.where(equation.has_singular_state[:, None, None], np.nan, u), rate, step_at_zero
    )
    noise = rate_noise[..., None] / abs(as_singular.difference_steps(u))[:, :, None]
    return np.where((abs(narrow - wide) > noise) & (narrow != 0), narrow, wide)


def _closing_power(equation: Equation, first: CollocationStep, t: Array, size: Array, step_at_zero: float) -> Array:
    """Return the highest power of the distance as which a solution of the variational equation vanishes, below `t`.

    The components of a solution may go as different powers, as (t, 1) do for Bessel's J1, and the lowest decides. That
    one dominates so near the start. So the solutions over one step in ln t are a linear map of those over the step
    before, and the map's eigenvalues give the powers.
    """
    k, n = size.shape
    solutions = np.eye(n) * size[:, None]  # a fundamental matrix of the variational equation
    windows = []  # its scaled values at the stages of each of the two steps
    fastest = np.zeros(k)  # the largest real part of an eigenvalue of the Jacobian
    for last in t / DISTANCE_RATIO, t:
        nodes = later_nodes(equation, last / DISTANCE_RATIO, last)
        at = nodes[:, 1:]
        u = _departure_at(first, at)
        rate = equation.rate(at, u)
        jacobian = _jacobian(equation, at, u, rate, step_at_zero)
        fastest = np.maximum(fastest, np.linalg.eigvals(jacobian[:, 0]).real.max(axis=1))
        derivative = CollocationStep(nodes, nodes, np.zeros((k, n))).derivative()
        matrix = linearised(derivative, jacobian)
        scale = np.tile(size, COLLOCATION_STAGES)[:, None]
        stages = solve_each(matrix[:, :, n:] * scale, -matrix[:, :, :n] @ solutions) * scale.swapaxes(1, 2)
        solutions = stages[:, -n:]
        relative = abs(u) * (at / t[:, None])[..., None] ** -INFINITE_POWER_SLACK
        windows.append(stages / np.where(equation.is_infinite[:, None], relative, size[:, None]).reshape(k, -1, 1))
    basis, triangle = np.linalg.qr(np.nan_to_num(windows[0]))
    transfer = solve_each(triangle, basis.swapaxes(1, 2) @ windows[1])
    is_known = np.isfinite(transfer).all(axis=(1, 2)) & (fastest < FAST_CLOSING_POWER)
    growth = abs(np.linalg.eigvals(np.where(is_known[:, None, None], transfer, 0.0))).max(axis=1)
    return np.where(is_known, np.log(growth) / np.log(DISTANCE_RATIO), np.inf)
