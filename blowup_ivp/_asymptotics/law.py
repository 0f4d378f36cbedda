"""What each component does at a singularity, and by what law."""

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
    no,
    where,
)
from .._problem.span import Point, Position
from .criteria import LOG_BAND, SUSTAINED
from .fit import LOWEST_POWER, SINGULAR_POWER

# A power that drifts by less than this share per factor of e says whether its component diverges.
STEADY = 0.05
# An exponent that may still move by this much is no law.
LAW_UNCERTAINTY = 5e-3
# Corrections that fade more slowly than s to this power may be logarithmic, as for s ln s. Then the
# exponent has about 1 / (2 depth) to go, which is above this at any depth that is reached.
SLOW_FADING = 0.3
UNCERTAINTY_IF_SLOW = 1e-3
# Increments that fade like depth ** -a add up to infinity for a <= 1, and show as an exponent of
# -a / depth; the margin allows for not knowing where depth is counted from.
SLOWEST_DIVERGENCE = 1.3
# Such an exponent moves by a fair part of itself over the depth; a true power does not.
FADING_DRIFT = 0.3
# Any nearer the start, ordinary corrections to a law drift as much.
FADING_DEPTH = 10.0
# Where rounding has ended the approach, exponents this close to zero cannot be told from a logarithm.
BLURRED_LOG_BAND = 2e-2
# A component that changes by less than this share per factor of e shows only noise in its slope.
VISIBLE_CHANGE = 1e-13
# After the best fit, a bounded component may move this many times as far as that fit foresaw.
EXPLAINED_CHANGE = 10.0
# A quench's limit is zero if it is this small beside the last change, which is all that we resolve.
ZERO_LIMIT = 1e-4
# Stands in for a logarithm's exponent of zero. With `ALMOST_ZERO`, a large s over it would overflow.
LOG_EXPONENT = EPS**4
# Up to this many components are quicker read one at a time, as floats.
READ_SINGLY = 6


class Powers(NamedTuple):
    """The fitted powers of all slopes at one point of an approach."""

    y: Array
    slope: Array
    power: Array
    drift: Array  # of the power per factor of e, over the last step
    last_drift: Array  # and over the one before
    dominant: Count
    # These are by component once `cleaner_of` has mixed two points.
    s: Each
    step_depth: Each
    depth: Each  # below |x* - x0|


class Law(NamedTuple):
    """By real component: y = amplitude * s ** -exponent, plus the limit if that is finite."""

    exponent: Array
    amplitude: Array
    limit: Array
    power: Array  # of the slope, for extrapolation; NaN where nothing can be said


def snapped(power: Array) -> Array:
    """The powers, with logarithms made exact."""
    return np.where(abs(power - 1) < LOG_BAND, 1.0, power)


def extrapolate(y: Array, slope: Array, s: Each, power: Array, depth: Each) -> tuple[Array, Array]:
    """The state and slope that the law predicts where s has shrunk by ``exp(-depth)``."""
    exponent = power - 1 + LOG_EXPONENT
    return y + slope * s * (np.expm1(exponent * depth) / exponent), slope * np.exp(power * depth)


def diverges(power: Each, drift: Each, depth: Each) -> Mask:
    """Whether a component becomes infinite, by its power at the given depth."""
    exponent = power - 1
    drifting = drift * depth > -FADING_DRIFT * exponent
    fading = (exponent * depth > -SLOWEST_DIVERGENCE) & drifting & (depth > FADING_DEPTH)
    return (exponent > -LOG_BAND) | fading


def cleaner_of(best: Powers, later: Powers) -> Powers:
    """`best`, but for the lesser components that are steadier later, or in which a small term has taken over."""
    drift = later.drift + later.last_drift
    gains = (drift < best.drift + best.last_drift) | (later.power > best.power + STEADY)
    gains &= (drift < STEADY) & ~is_component(best.dominant, best.y)
    mixed = Powers(*(np.where(gains, new, old) for new, old in zip(later, best, strict=True)))
    return mixed._replace(dominant=best.dominant)


def read_law(best: Powers, last: Powers, still_growing: Array, blurred: Mask) -> Law:
    """The law at the `best` point of an approach, which is the `last` unless noise has spoilt that.

    `still_growing` decides for the components that follow none.
    """
    log_band, n = where(blurred, BLURRED_LOG_BAND, 0.0), len(best.y)
    by_component = *best[:5], last.y, last.slope, still_growing
    shared = best.dominant, best.s, best.step_depth, best.depth, last.s, last.depth, log_band
    if best.y.ndim == 1 and n <= READ_SINGLY and type(best.s) is not np.ndarray:
        rows = zip(range(n), *map(np.ndarray.tolist, by_component), strict=False)
        laws = np.array([_read_component(*(row + shared)) for row in rows])
        return Law(laws[:, 0], laws[:, 1], laws[:, 2], laws[:, 3])
    return Law(*map(np.asarray, _read_component(leading(np.arange(n), best.y[0]), *by_component, *shared)))


def _read_component(
    component: Count,
    y: Each,
    slope: Each,
    fitted: Each,
    drift: Each,
    last_drift: Each,
    last_y: Each,
    last_slope: Each,
    still_growing: Mask,
    dominant: Count,
    s: Each,
    step_depth: Each,
    depth: Each,
    last_s: Each,
    last_depth: Each,
    log_band: Each,
) -> tuple[Each, Each, Each, Each]:
    is_dominant = component == dominant
    fitted, change = where(fabs(fitted - 1) < log_band, 1.0, fitted), fabs(slope) * s
    steady = (drift < STEADY * fmax(fitted, 1.0)) | is_dominant
    moves = (change > VISIBLE_CHANGE * fabs(y)) | is_dominant
    by_power = diverges(fitted, fmax(drift, last_drift), depth)  # noise may cancel the drift of one step
    unbounded = moves & where(steady, by_power, still_growing & (last_depth > SUSTAINED))

    power = where(fabs(fitted - 1) < LOG_BAND, 1.0, fitted)
    exponent = power - 1
    amplitude = copysign(exp(log(fabs(slope)) + power * log(s)), slope) / (exponent + (exponent == 0))
    fading = fmax(fmin(divide(log(divide(last_drift, drift)), step_depth), 1.0), divide(1.0, depth))
    # A correction fades, so a drift that has risen is noise, which does not add up.
    is_noisy = (drift > last_drift) & (drift * step_depth > LAW_UNCERTAINTY * fmax(fabs(exponent), 1.0))
    uncertainty = divide(fmin(drift, last_drift) * step_depth, expm1(fading * step_depth)) / fmax(fabs(exponent), 1.0)
    certain = uncertainty < where(fading > SLOW_FADING, LAW_UNCERTAINTY, UNCERTAINTY_IF_SLOW)
    lawful = certain & no(is_noisy) & (fitted > LOWEST_POWER) & (unbounded == (exponent >= 0)) & (fabs(amplitude) < INF)

    power = where(steady & (unbounded | (power < 1)), power, where(unbounded, NAN, 0.0))
    # The last point is nearer to a finite limit, wherever noise has not moved it.
    follows = is_dominant | (fabs(last_y - y) * (1 - power) <= EXPLAINED_CHANGE * change)
    rest = where(follows, last_slope * last_s, slope * s) * steady
    limit = where(follows, last_y, y) + divide(rest, 1 - power)
    limit = where((power > SINGULAR_POWER) & (fabs(limit) < ZERO_LIMIT * fabs(rest)), 0.0, limit)
    limit, unknown = where(unbounded, copysign(INF, where(steady, slope, last_y)), limit), where(lawful, 0.0, NAN)
    return exponent + unknown, amplitude + unknown, limit, power


def no_law(y: Array, unbounded: Array) -> Law:
    unknown = np.full(y.shape, np.nan)
    return Law(unknown, unknown, np.where(unbounded, np.copysign(np.inf, y), y), np.where(unbounded, np.nan, 0.0))


class SingularPoint(NamedTuple):
    """A confirmed singularity, and the part of the solution before it that was not integrated.

    As a curve, that part runs over the depth u, at which s has shrunk by ``exp(-u)``.
    """

    point: Point  # the last one integrated
    s: Each  # from there
    s_error: Each
    law: Law
    dominant: Count
    blurred: Mask  # whether rounding ended the approach

    @property
    def is_blowup(self) -> Mask:
        return any_of(np.isinf(self.law.limit))

    def position(self, direction: float) -> Position:
        return self.point.position.moved(self.s, direction)

    def distance(self, u: Each) -> Each:
        return -self.s * expm1(-u)

    def locate(self, distance: Each) -> Each:
        return -log1p(-distance / self.s)

    def state(self, u: Each) -> Array:
        """Shape (n,) for a scalar u; and (n, m) for m points of one problem, or one for each member."""
        (_, y, slope), (_, _, limit, power) = self.point, self.law
        many = y.ndim == 1 and np.ndim(u) == 1
        exponent = power - 1 + LOG_EXPONENT
        growth = exponent * (np.asarray(u)[:, None] if many else u)
        state: Array = y + slope * (self.s / exponent) * np.expm1(growth)
        if np.count_nonzero(is_finite := np.isfinite(limit)):  # from its limit, one that tends to zero keeps its digits
            state = np.where(is_finite, limit + (y - limit) * np.exp(growth), state)
        return state.T if many else state

    def describe(self, is_complex: bool) -> tuple[Array, Array, Array]:
        """The limits, exponents and amplitudes of the user's components."""
        exponent, amplitude, limit, _ = self.law
        if not is_complex:
            return limit, exponent, amplitude
        # The part that changes faster sets the exponent, and the other counts if it shares it.
        size = abs(self.point.slope)
        exponents = np.where(size[1::2] > size[0::2], exponent[1::2], exponent[0::2])
        shared = abs(exponent - exponents.repeat(2, axis=0)) < LAW_UNCERTAINTY
        amplitudes = as_complex(np.where(shared, amplitude, 0.0))
        return as_complex(limit), exponents, np.where(np.isnan(exponents), np.nan, amplitudes)
