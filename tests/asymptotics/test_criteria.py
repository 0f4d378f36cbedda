"""What is not enough to be called a singularity, or a law."""

import math

import numpy as np
import pytest

from blowup_ivp._asymptotics import criteria, fit
from blowup_ivp._asymptotics.decades import CROSSING_RISE, DecadeCrossings, LogSize
from blowup_ivp._asymptotics.law import Powers, read_law

pytestmark = pytest.mark.usefixtures("as_in_a_solve")


def approach(efolds, s=1e-30):
    return fit.Fit(s, 2.0, 1.0, True, 0.0, efolds, 2 * efolds, 60.0)


@pytest.mark.parametrize(("efolds", "round_off", "proved"), [(60, 0, True), (3, 0, False), (6, 1, True), (2, 1, False)])
def test_a_sudden_drop_of_time_scale_is_no_approach(efolds, round_off, proved):
    assert criteria.followed_far_enough(approach(efolds), 69.0, round_off, False) == proved


@pytest.mark.parametrize(("round_off", "lost"), [(1e-4, True), (1e-9, False)])
def test_an_approach_that_turns_away_is_blamed_only_on_enough_noise(round_off, lost):
    assert criteria.lost_to_rounding(approach(10, 1e-8), fit.NO_FIT, 1.0, round_off) == lost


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
        decades.cross(CROSSING_RISE ** (k + 1), np.ones(1))
    assert decades.s == math.inf


@pytest.mark.parametrize(("shift", "s"), [(0.0, 1 / 600), (2e-4, math.inf)])
def test_overflow_is_extrapolated_only_if_two_fits_agree(shift, s):
    # ln y = 1 / (1 - x), with the first level moved.
    decades = DecadeCrossings(1.0, np.ones(1))
    decades.note_size(LogSize(1 - 1 / 90 + shift, 90.0, 90.0**2))
    decades.note_size(LogSize(1 - 1 / 240, 240.0, 240.0**2))
    assert decades.beyond_overflow(LogSize(1 - 1 / 600, 600.0, 600.0**2))[0] == pytest.approx(s)


def law(power, drift=0.0, fading=10.0, depth=30.0, blurred=False, slope=1.0, dominant=True):
    """Of the second of two components. Its drift has fallen by the factor `fading` over one factor of e."""
    s, powers, drifts = math.exp(-depth), np.array([2.0, power]), np.array([0.0, drift])
    at = Powers(np.ones(2), np.array([1, slope]) / s, powers, drifts, fading * drifts, int(dominant), s, 1.0, depth)
    return [values[1] for values in read_law(at, at, np.zeros(2, bool), blurred)]


@pytest.mark.parametrize(
    ("drift", "fading", "has_law"), [(5e-3, 10, True), (3e-2, 10, False), (5e-5, 1.1, True), (3e-4, 1.1, False)]
)
def test_an_exponent_that_still_moves_is_no_law(drift, fading, has_law):
    assert math.isfinite(law(2.0, drift, fading)[0]) == has_law


@pytest.mark.parametrize(
    ("how", "diverges"),
    [
        ({"power": 0.97, "drift": 1e-3}, True),  # increments that fade as 1 / depth
        ({"power": 0.97}, False),
        ({"power": 0.8, "drift": 0.04, "depth": 5.0}, False),  # a quench whose corrections are still large
        ({"power": 0.99, "blurred": True}, True),
        ({"power": 0.99}, False),
        ({"power": 2.0, "slope": 1e-16, "dominant": False}, False),  # the rounding of a constant
    ],
    ids=str,
)
def test_which_components_diverge(how, diverges):
    assert math.isinf(law(**how)[2]) == diverges
