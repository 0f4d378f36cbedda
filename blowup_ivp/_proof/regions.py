"""Guess a trapping region in a chart: start from the present state, and widen until the motion fits inside."""

import contextlib

import numpy as np
from flint import arb, arb_mat
from scipy.linalg import solve_continuous_lyapunov

from .balls import PLUS_MINUS_ONE, ZERO, NotProvedError, norm_bound
from .flow import column, identity
from .growth import Affine
from .trap import Motion, Region, Singular, Trap

# A region is made this many times as wide as the motion in the last one, since a wider one has more motion.
WIDENING = 1.5
# The widths settle in a few rounds if the state is close enough to its law, and otherwise never.
ROUNDS = 6
# A mode that decays this slowly beside the others is neutral, as far as floats can tell.
NEUTRAL = 1e-9


def trapped(trap: Trap, least_width: arb) -> Singular:
    """`least_width` is a relative width that is too small to matter."""
    chart = trap.chart
    rates = [(chart.pace * trap.initial[trap.derivatives[node]] / trap.initial[node]).mid() for node in chart.scales]
    boxes = [trap.initial[node] for node in chart.bounded]
    region = Region([(rate, rate) for rate in rates], boxes, identity(len(chart.ratios)), ZERO)
    motion, failure = trap.motion(region), NotProvedError()
    for _ in range(ROUNDS):
        region = _around(trap, motion, least_width)
        motion = trap.motion(region)
        try:
            return trap.verify(region)
        except NotProvedError as error:
            failure = error
    raise failure


def _widened(value: arb, least_width: arb) -> arb:
    spare = value.rad() * (WIDENING - 1) + least_width * (least_width if value.is_zero() else value.abs_upper())
    return value + spare * PLUS_MINUS_ONE


def _around(trap: Trap, motion: Motion, least_width: arb) -> Region:
    algebra, rates = motion.algebra, []
    for rate in motion.rates:
        values, sign = _widened(algebra.range(algebra.bounded(rate)), least_width), algebra.sign(rate)
        low, high = values.lower(), values.upper()
        rates.append((max(low, ZERO) if sign > 0 else low, min(high, ZERO) if sign < 0 else high))
    shape, decay = _lyapunov(motion.field)
    size = len(motion.field)
    start, push = shape * column(trap.deviations), shape * column([row[0] for row in motion.field])
    needed = norm_bound(start[i, 0] for i in range(size)) + norm_bound(push[i, 0] for i in range(size)) / decay
    boxes = [_widened(reach, least_width) for reach in motion.reach]
    return Region(rates, boxes, shape, (WIDENING * needed + least_width).upper())


def _lyapunov(field: list[Affine]) -> tuple[arb_mat, float]:
    """A matrix C, and a rate at which |C d| falls under the linear part: half that of its slowest mode."""
    size = len(field)
    if not size:
        return identity(0), 1.0
    linear = np.array([[float(slope) for slope in row[1:]] for row in field])
    if np.isfinite(linear).all():
        decay = -float(np.linalg.eigvals(linear).real.max()) / 2
        if decay > NEUTRAL * abs(linear).max():
            form = solve_continuous_lyapunov(linear.T + decay * np.eye(size), -np.eye(size))
            with contextlib.suppress(np.linalg.LinAlgError):
                return arb_mat(np.linalg.cholesky(form / abs(form).max()).T.tolist()), decay
    raise NotProvedError("the law of growth is not stable, or is not yet followed")
