"""Find what each component does at a singularity: its limit, and the power law by which it gets there.

The detector calls `read_law` with the fitted powers of an approach. The `SingularPoint` that it then builds gives
the result its exponents and amplitudes, and the part of the solution that lies beyond the last step.
"""

from typing import NamedTuple

import numpy as np

from .._common.arrays import EPS, Array, any_of, as_complex, is_component, leading
from .._common.each import (
    INF,
    NAN,
    Count,
    Each,
    Mask,
    copysign,
    divide,
    exp,
    expm1,
    fabs,
    fmax,
    fmin,
    log,
    log1p,
    new,
    no,
    where,
)
from .._problem.span import Point, Position
from .criteria import LOGARITHM_EXPONENT_BAND
from .fit import LOWEST_POWER, SINGULAR_POWER

# A power that drifts by less than this share per factor of e says whether its component diverges.
STEADY_POWER_DRIFT = 0.05
# An exponent that may still move by this much is no law.
LAW_UNCERTAINTY = 5e-3
# Corrections that fade more slowly than s to this power may be logarithmic, as for s ln s.
SLOW_FADING_POWER = 0.3
# The exponent then has about 1 / (2 L) to go at the log distance L, which is above this for any L that is reached.
UNCERTAINTY_IF_SLOW = 1e-3
# Increments that fade like L ** -a add up to infinity for a <= 1, and show as an exponent of -a / L. This is the
# largest a that counts as divergent; its margin allows for not knowing where L is counted from.
SLOWEST_DIVERGENT_DECAY = 1.3
# Such an exponent moves by at least this share of itself over the log distance; a true power does not.
FADING_DRIFT_SHARE = 0.3
# At a smaller log distance than this, ordinary corrections to a law drift as much.
FADING_LOG_DISTANCE = 10.0
# Where rounding has ended the approach, exponents this close to zero cannot be told from a logarithm.
ROUND_OFF_LOG_BAND = 2e-2
# A component that changes by less than this share per factor of e shows only noise in its slope.
VISIBLE_CHANGE_SHARE = 1e-13
# After the best fit, a bounded component may move this many times as far as that fit foresaw.
EXPLAINED_CHANGE_FACTOR = 10.0
# A quench's limit is zero if it is this small beside the last change, which is all that we resolve.
ZERO_LIMIT_SHARE = 1e-4
# Stands in for a logarithm's exponent of zero. With `ALMOST_ZERO`, a large s over it would overflow.
LOG_EXPONENT = EPS**4
# Up to this many components are quicker read one at a time, as floats. For one or two, arrays would add about a
# tenth to the time of a whole compiled solve.
MAX_COMPONENTS_READ_AS_FLOATS = 6


class Powers(NamedTuple):
    """The fitted powers of all slopes at one point of an approach."""

    y: Array
    slope: Array
    power: Array  # each slope varies as s ** -power
    drift: Array  # the size of the power's change over the last step, divided by the log step
    last_drift: Array  # the same over the step before
    dominant: Count  # the component that the fit follows
    # These three have a value for each component once `cleaner_of` has mixed two points.
    s: Each
    log_step: Each
    log_distance: Each  # ln(|x* - x0| / s)


class Law(NamedTuple):
    """The law of each real component: y = amplitude * s ** -exponent, plus the limit if that is finite."""

    exponent: Array  # 0 for y = amplitude * ln(1/s), and NaN where no law was found
    amplitude: Array  # NaN where no law was found
    limit: Array  # the value at x*, which may be infinite
    power: Array  # of the slope, for extrapolation; NaN where nothing can be said


class _Component(NamedTuple):
    """What is known of a component: as floats for one component, or as arrays shaped like the state for all."""

    number: Count  # its index in the state
    # At the best point of the approach, as in `Powers`.
    y: Each
    slope: Each
    power: Each
    drift: Each
    last_drift: Each
    # At the last point.
    final_y: Each
    final_slope: Each
    still_growing: Mask


def snapped(power: Array) -> Array:
    """Return the powers, with those that are near enough to a logarithm's made exactly 1."""
    return np.where(abs(power - 1) < LOGARITHM_EXPONENT_BAND, 1.0, power)


def extrapolate(y: Array, slope: Array, s: Each, power: Array, log_distance: Each) -> tuple[Array, Array]:
    """Return the state and slope that the law predicts where ln s has fallen by a further `log_distance`."""
    exponent = power - 1 + LOG_EXPONENT
    return y + slope * s * (np.expm1(exponent * log_distance) / exponent), slope * np.exp(power * log_distance)


def diverges(power: Each, drift: Each, log_distance: Each) -> Mask:
    """Return whether a component becomes infinite, judging by its slope's power and that power's drift.

    A power a little under 1 still counts if it drifts towards 1 as that of ln ln(1/s) does.
    """
    exponent = power - 1
    drifting = drift * log_distance > -FADING_DRIFT_SHARE * exponent
    fades_slowly = exponent * log_distance > -SLOWEST_DIVERGENT_DECAY
    return (exponent > -LOGARITHM_EXPONENT_BAND) | (fades_slowly & drifting & (log_distance > FADING_LOG_DISTANCE))


def cleaner_of(best: Powers, later: Powers) -> Powers:
    """Return the powers of `best`, but with those of `later` for some components other than the dominant one.

    These are the components that are steadier at the later point, or in which a small term has taken over by then.
    """
    drift = later.drift + later.last_drift
    prefers_later = (drift < best.drift + best.last_drift) | (later.power > best.power + STEADY_POWER_DRIFT)
    prefers_later &= (drift < STEADY_POWER_DRIFT) & ~is_component(best.dominant, best.y)
    mixed = Powers(*(np.where(prefers_later, new, old) for new, old in zip(later, best, strict=True)))
    return mixed._replace(dominant=best.dominant)


def read_law(best: Powers, last: Powers, still_growing: Array, is_round_off_limited: Mask) -> Law:
    """Return the law at the `best` point of an approach, which is the `last` point unless noise has spoilt that.

    For a component whose power is not steady, the mask `still_growing` decides whether it diverges.
    """
    log_band = where(is_round_off_limited, ROUND_OFF_LOG_BAND, 0.0)
    size = len(best.y)
    columns = (best.y, best.slope, best.power, best.drift, best.last_drift, last.y, last.slope, still_growing)
    if best.y.ndim == 1 and size <= MAX_COMPONENTS_READ_AS_FLOATS and type(best.s) is not np.ndarray:
        return _read_law_as_floats(columns, best, last, log_band)
    components = _Component(leading(np.arange(size), best.y[0]), *columns)
    return Law(*map(np.asarray, _component_law(components, best, last, log_band)))


def _read_law_as_floats(columns: tuple[Array, ...], best: Powers, last: Powers, log_band: Each) -> Law:
    """Return the law of one small problem, reading each component in turn. This is only a quicker way to the result.

    `columns` holds an array for each field of `_Component` after its number.
    """
    rows = zip(range(len(best.y)), *map(np.ndarray.tolist, columns), strict=False)
    laws = np.array([_component_law(new(_Component, row), best, last, log_band) for row in rows])
    return Law(laws[:, 0], laws[:, 1], laws[:, 2], laws[:, 3])


def _component_law(component: _Component, best: Powers, last: Powers, log_band: Each) -> tuple[Each, Each, Each, Each]:
    """Return the fields of `Law` for a component. A power within `log_band` of 1 is taken for a logarithm's.

    `best` and `last` supply only what the components share: the dominant one, and the distances to x*.
    """
    is_dominant = component.number == best.dominant
    fitted_power = where(fabs(component.power - 1) < log_band, 1.0, component.power)
    change = fabs(component.slope) * best.s  # of y, while ln s falls by one

    # Does the component diverge? Its power says so if that is steady, and otherwise its recent growth.
    is_steady = (component.drift < STEADY_POWER_DRIFT * fmax(fitted_power, 1.0)) | is_dominant
    moves = (change > VISIBLE_CHANGE_SHARE * fabs(component.y)) | is_dominant
    larger_drift = fmax(component.drift, component.last_drift)  # noise may cancel the drift of one step
    diverges_by_power = diverges(fitted_power, larger_drift, best.log_distance)
    is_unbounded = moves & where(is_steady, diverges_by_power, component.still_growing)

    # Does it follow a law? The amplitude is formed in logarithms, since s ** power alone may underflow.
    power = where(fabs(fitted_power - 1) < LOGARITHM_EXPONENT_BAND, 1.0, fitted_power)
    exponent = power - 1
    slope_amplitude = copysign(exp(log(fabs(component.slope)) + power * log(best.s)), component.slope)
    amplitude = slope_amplitude / (exponent + (exponent == 0))  # a logarithm has the amplitude of its slope
    has_law = (
        _exponent_has_settled(component, exponent, best)
        & (fitted_power > LOWEST_POWER)
        & (is_unbounded == (exponent >= 0))
        & (fabs(amplitude) < INF)
    )
    nan_if_lawless = where(has_law, 0.0, NAN)

    # Where does it end? With no usable power, a bounded component goes on in a straight line.
    is_power_usable = is_steady & (is_unbounded | (power < 1))
    tail_power = where(is_power_usable, power, where(is_unbounded, NAN, 0.0))
    # The last point is nearer to a finite limit, wherever noise has not moved it.
    is_move_explained = fabs(component.final_y - component.y) * (1 - tail_power) <= EXPLAINED_CHANGE_FACTOR * change
    uses_last = is_dominant | is_move_explained
    linear_change = where(uses_last, component.final_slope * last.s, component.slope * best.s) * is_steady
    finite_limit = where(uses_last, component.final_y, component.y) + divide(linear_change, 1 - tail_power)
    is_zero = (tail_power > SINGULAR_POWER) & (fabs(finite_limit) < ZERO_LIMIT_SHARE * fabs(linear_change))
    infinite_limit = copysign(INF, where(is_steady, component.slope, component.final_y))
    limit = where(is_unbounded, infinite_limit, where(is_zero, 0.0, finite_limit))
    return exponent + nan_if_lawless, amplitude + nan_if_lawless, limit, tail_power


def _exponent_has_settled(component: _Component, exponent: Each, best: Powers) -> Mask:
    """Return whether the drift that is still to come, summed as a geometric series, hardly moves the exponent."""
    drift, last_drift = component.drift, component.last_drift
    log_step = best.log_step
    scale = fmax(fabs(exponent), 1.0)
    # The drift fades as s to this power, which is taken to lie between 1 / log_distance and 1.
    measured_fading = divide(log(divide(last_drift, drift)), log_step)
    fading_power = fmax(fmin(measured_fading, 1.0), divide(1.0, best.log_distance))
    # A correction fades, so a drift that has risen is noise, which does not add up.
    is_noisy = (drift > last_drift) & (drift * log_step > LAW_UNCERTAINTY * scale)
    uncertainty = divide(fmin(drift, last_drift) * log_step, expm1(fading_power * log_step)) / scale
    allowed = where(fading_power > SLOW_FADING_POWER, LAW_UNCERTAINTY, UNCERTAINTY_IF_SLOW)
    return (uncertainty < allowed) & no(is_noisy)


def no_law(y: Array, unbounded: Array) -> Law:
    """Return the `Law` of a singularity that follows none: the `unbounded` components diverge, and the rest stay."""
    unknown = np.full(y.shape, np.nan)
    limit = np.where(unbounded, np.copysign(np.inf, y), y)
    return Law(exponent=unknown, amplitude=unknown, limit=limit, power=np.where(unbounded, np.nan, 0.0))


class SingularPoint(NamedTuple):
    """A detected singularity, and the *tail*: the part of the solution before it that was not integrated.

    As a curve, the tail has the parameter u, the fall of ln s since the last point that was integrated.
    """

    point: Point  # the last point that was integrated
    s: Each  # the distance from that point to x*
    s_error: Each  # the estimated error of s
    law: Law
    dominant: Count  # the component that the fit followed
    is_round_off_limited: Mask  # whether rounding ended the approach

    @property
    def is_blowup(self) -> Mask:
        """Whether some component diverges. If none does, the singularity is a quench."""
        return any_of(np.isinf(self.law.limit))

    def position(self, direction: float) -> Position:
        """Return the position of x*."""
        return self.point.position.moved(self.s, direction)

    def distance(self, u: Each) -> Each:
        """Return the distance in x from the tail's start to u."""
        return -self.s * expm1(-u)

    def locate(self, distance: Each) -> Each:
        """Return the u that lies at this distance from the tail's start."""
        return -log1p(-distance / self.s)

    def state(self, u: Each) -> Array:
        """Return the state at u: shape (n,) for a scalar, and (n, m) for m points of a problem or for m members."""
        _, y, slope = self.point
        _, _, limit, power = self.law
        is_many_points = y.ndim == 1 and np.ndim(u) == 1
        exponent = power - 1 + LOG_EXPONENT
        growth = exponent * (np.asarray(u)[:, None] if is_many_points else u)
        state: Array = y + slope * (self.s / exponent) * np.expm1(growth)
        is_finite = np.isfinite(limit)
        if np.count_nonzero(is_finite):
            # Measured from its limit, a component that tends to zero keeps its digits.
            state = np.where(is_finite, limit + (y - limit) * np.exp(growth), state)
        return state.T if is_many_points else state

    def describe(self, is_complex: bool) -> tuple[Array, Array, Array]:
        """Return the limits, exponents and amplitudes of the user's components, which may be complex."""
        exponent, amplitude, limit, _ = self.law
        if not is_complex:
            return limit, exponent, amplitude
        # The part that changes faster sets the exponent, and the other counts if it shares it.
        size = abs(self.point.slope)
        exponents = np.where(size[1::2] > size[0::2], exponent[1::2], exponent[0::2])
        shares_exponent = abs(exponent - exponents.repeat(2, axis=0)) < LAW_UNCERTAINTY
        amplitudes = as_complex(np.where(shares_exponent, amplitude, 0.0))
        return as_complex(limit), exponents, np.where(np.isnan(exponents), np.nan, amplitudes)
