"""What is not enough to be called a singularity, or a law."""

import math

import numpy as np
import pytest

from blowup_ivp._asymptotics import criteria, fit
from blowup_ivp._asymptotics.decades import CROSSING_SLOPE_RATIO, DecadeCrossings, LogSize
from blowup_ivp._asymptotics.law import Law, Powers, read_law

pytestmark = pytest.mark.usefixtures("as_in_a_solve")


def approach(log_distance_fitted, s=1e-30):
    """Return a converging fit of a simple pole, whose state has grown past the horizon."""
    return fit.Fit(
        s=s,
        power=2.0,
        log_step=1.0,
        converging=True,
        s_error=0.0,
        log_distance_fitted=log_distance_fitted,
        gain=2 * log_distance_fitted,
        growth=60.0,
    )


@pytest.mark.parametrize(
    ("log_distance_fitted", "round_off", "detected"), [(60, 0, True), (3, 0, False), (6, 1, True), (2, 1, False)]
)
def test_a_sudden_drop_of_time_scale_is_no_approach(log_distance_fitted, round_off, detected):
    assert criteria.followed_far_enough(approach(log_distance_fitted), 69.0, round_off, False) == detected


@pytest.mark.parametrize(
    ("mean", "after"),
    [
        (1 + 0.5e-7 - 4e-15, 1 + 1e-7),  # rounding on a slope that rises in a straight line
        ((math.e - 1) * (1 - 1e-9), math.e),  # the error of a step on an exponential
        (1.001, 1.5),  # a jump at the very end of the step
    ],
)
def test_what_only_looks_convex_fits_no_singularity(mean, after):
    assert fit.fit_step(1.0, np.array([mean]), np.ones(1), np.array([after]), np.ones(1, bool))[0] == 0


def test_crossings_that_hardly_draw_closer_have_no_limit():
    decades = DecadeCrossings(1.0, np.ones(1))
    for k, gap in enumerate([1.0, 1.03, 0.97]):
        decades.advance(gap)
        decades.cross(CROSSING_SLOPE_RATIO ** (k + 1), np.ones(1))
    assert decades.s == math.inf


@pytest.mark.parametrize(("x_error", "s"), [(0.0, 1 / 600), (2e-4, math.inf)])
def test_overflow_is_extrapolated_only_if_two_fits_agree(x_error, s):
    # ln y = 1 / (1 - x), with the first level moved.
    decades = DecadeCrossings(1.0, np.ones(1))
    decades.note_size(LogSize(1 - 1 / 90 + x_error, 90.0, 90.0**2))
    decades.note_size(LogSize(1 - 1 / 240, 240.0, 240.0**2))
    assert decades.beyond_overflow(LogSize(1 - 1 / 600, 600.0, 600.0**2))[0] == pytest.approx(s)


def law(power, drift=0.0, fading=10.0, log_distance=30.0, is_round_off_limited=False, slope=1.0, dominant=True):
    """Return the `Law` of the second of two components, whose drift fell by the factor `fading` in a log step of 1."""
    s = math.exp(-log_distance)
    drifts = np.array([0.0, drift])
    at = Powers(
        y=np.ones(2),
        slope=np.array([1, slope]) / s,
        power=np.array([2.0, power]),
        drift=drifts,
        last_drift=fading * drifts,
        dominant=int(dominant),
        s=s,
        log_step=1.0,
        log_distance=log_distance,
    )
    return Law(*(values[1] for values in read_law(at, at, np.zeros(2, bool), is_round_off_limited)))


@pytest.mark.parametrize(
    ("drift", "fading", "has_law"), [(5e-3, 10, True), (3e-2, 10, False), (5e-5, 1.1, True), (3e-4, 1.1, False)]
)
def test_an_exponent_that_still_moves_is_no_law(drift, fading, has_law):
    assert math.isfinite(law(2.0, drift, fading).exponent) == has_law


@pytest.mark.parametrize(
    ("how", "diverges"),
    [
        ({"power": 0.97, "drift": 1e-3}, True),  # increments that fade as 1 / log distance
        ({"power": 0.97}, False),
        ({"power": 0.8, "drift": 0.04, "log_distance": 5.0}, False),  # a quench whose corrections are still large
        ({"power": 0.99, "is_round_off_limited": True}, True),
        ({"power": 0.99}, False),
        ({"power": 2.0, "slope": 1e-16, "dominant": False}, False),  # the rounding of a constant
    ],
    ids=str,
)
def test_divergence_is_read_from_the_power_its_drift_and_the_round_off(how, diverges):
    assert math.isinf(law(**how).limit) == diverges
