"""Guess a trapping region in a chart, for `search`: start from the present state, and widen until the flow fits."""

import contextlib

import numpy as np
from flint import arb, arb_mat
from scipy.linalg import solve_continuous_lyapunov

from .balls import PLUS_MINUS_ONE, ZERO, NotProvedError, column, column_entries, identity, norm_bound
from .growth import Affine
from .theorem import Singularity
from .trap import Region, Trap, VectorField

# A region is made this many times as wide as the flow in the last one needs, since a wider one has a stronger flow.
WIDENING_FACTOR = 1.5
# The widths settle in a few rounds if the state is close enough to its law, and otherwise never.
MAX_WIDENINGS = 6
# A mode whose decay is this slow, beside the largest entry of the Jacobian, is neutral as far as floats can tell.
NEUTRAL_DECAY = 1e-9


def find_region(trap: Trap, least_width: arb) -> tuple[Region, Singularity]:
    """Return a region that the trap accepts, and what it proves. A relative width of `least_width` is negligible."""
    chart = trap.chart
    rates = [chart.time_factor * trap.initial[trap.slope_nodes[node]] / trap.initial[node] for node in chart.scales]
    boxes = [trap.initial[node] for node in chart.bounded]
    region = Region([(rate.mid(), rate.mid()) for rate in rates], boxes, identity(len(chart.ratios)), ZERO)
    failure = NotProvedError()
    for _ in range(MAX_WIDENINGS):
        region = _region_around(trap, trap.vector_field(region), least_width)
        try:
            return region, trap.verify(region)
        except NotProvedError as error:
            failure = error
    raise failure


def _widened(value: arb, least_width: arb) -> arb:
    """Return a ball that holds the given one with room to spare."""
    size = least_width if value.is_zero() else value.abs_upper()
    return value + (value.rad() * (WIDENING_FACTOR - 1) + least_width * size) * PLUS_MINUS_ONE


def _region_around(trap: Trap, field: VectorField, least_width: arb) -> Region:
    """Return a region that would trap the solutions if the vector field were no larger in it than this one."""
    arithmetic, rates = field.arithmetic, []
    for rate in field.rates:
        values = _widened(arithmetic.range(arithmetic.without_scales(rate)), least_width)
        low, high, sign = values.lower(), values.upper(), arithmetic.sign(rate)
        rates.append((max(low, ZERO) if sign > 0 else low, min(high, ZERO) if sign < 0 else high))
    boxes = [_widened(reached, least_width) for reached in field.bounded_ranges]

    shape, decay = _lyapunov_shape(field.deviation_slopes)
    start = norm_bound(column_entries(shape * column(trap.initial_deviations)))
    forcing = norm_bound(column_entries(shape * column([affine[0] for affine in field.deviation_slopes])))
    return Region(rates, boxes, shape, (WIDENING_FACTOR * (start + forcing / decay) + least_width).upper())


def _lyapunov_shape(deviation_slopes: list[Affine]) -> tuple[arb_mat, float]:
    """Return a matrix C, and a rate at which |C d| falls under the linearised flow: half that of its slowest mode."""
    size = len(deviation_slopes)
    if not size:
        return identity(0), 1.0
    jacobian = np.array([[float(slope) for slope in affine[1:]] for affine in deviation_slopes])
    if np.isfinite(jacobian).all():
        decay = -float(np.linalg.eigvals(jacobian).real.max()) / 2
        if decay > NEUTRAL_DECAY * abs(jacobian).max():
            form = solve_continuous_lyapunov(jacobian.T + decay * np.eye(size), -np.eye(size))
            with contextlib.suppress(np.linalg.LinAlgError):
                return arb_mat(np.linalg.cholesky(form / abs(form).max()).T.tolist()), decay
    raise NotProvedError("the law of growth is not stable, or is not yet followed")
