"""The fit, the change of variable and the law, on exact power laws."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scalar_forms import as_scalar

from blowup_ivp._asymptotics import fit, scalar_fit
from blowup_ivp._asymptotics.change_of_variable import change_of_variable
from blowup_ivp._asymptotics.decades import CROSSING_SLOPE_RATIO, DecadeCrossings
from blowup_ivp._asymptotics.law import Powers, read_law

POWERS = [0.1, 0.5, 1.0, 1.5, 2.0, 7.0, 41.0]

pytestmark = pytest.mark.usefixtures("as_in_a_solve")


def change(power, s0, s1):
    """Return the integral of s ** -power from s1 to s0."""
    return math.log(s0 / s1) if power == 1 else (s1 ** (1 - power) - s0 ** (1 - power)) / (power - 1)


def scalar_refit(last, *step):
    found = scalar_fit.ScalarFit()
    found.refit(as_scalar(last), *step)
    return found.frozen()


@pytest.mark.parametrize("log_step", [0.03, 0.5, 4.0])
@pytest.mark.parametrize("power", POWERS)
@pytest.mark.parametrize("unit", [1.0, -1e-30])
def test_the_fit_recovers_an_exact_law(power, log_step, unit):
    s1 = math.exp(-log_step)
    dy, before, after = (np.array([1.0, unit * value]) for value in (change(power, 1, s1), 1, s1**-power))
    found, dominant, gain = fit.fit_step(1 - s1, dy, before, after, np.ones(2, bool))
    assert dominant == 1
    assert_allclose([found, gain[1] / found], [log_step, power], rtol=1e-7)
    assert_allclose(scalar_fit.solve_log_step(power * log_step, change(power, 1, s1) / (1 - s1)), log_step, rtol=1e-7)


@pytest.mark.parametrize(("dy", "after"), [(math.e - 1, math.e), (1.5, 2.0), (1.0, 1.0), (0.5, 0.2), (0.1, -3.0)])
def test_no_singularity_fits_a_slope_that_is_not_faster_than_exponential(dy, after):
    assert fit.fit_step(1.0, np.array([dy]), np.ones(1), np.array([after]), np.ones(1, bool))[0] == 0


@pytest.mark.parametrize("refit", [fit.refit, scalar_refit])
def test_fits_converge_only_while_they_point_at_one_place(refit):
    first = refit(fit.NO_FIT, 0.5, math.log(2), 2.0, 1.0)
    second = refit(first, 0.25, math.log(2), 2.0, 1.0)
    assert (first.converging, second.converging) == (False, True)
    assert_allclose([second.s, second.log_distance_fitted, second.gain], [0.25, math.log(2), math.log(4)])
    assert not refit(second, 0.1, 0.05, 2.0, 1.0).converging
    assert not refit(second, 0.25, 60.0, 0.03, 0.97).converging  # no step lands that near by chance


@pytest.mark.parametrize("log_step", [0.0, 1e-3, 3.0])
def test_the_change_of_variable_inverts_and_predicts_a_law(log_step):
    s = 2.0 if log_step else math.inf
    h = s * log_step if log_step else 0.3
    power = np.array(POWERS[:-1]) * (log_step > 0)
    variable = change_of_variable(np.zeros(6), 2.0**-power, h, log_step, power)
    u = 0.7
    distance = variable.distance(u)
    assert_allclose([variable.locate(distance), variable.rate(u)], [u, h * (1 - distance / s)], rtol=1e-13)
    assert_allclose(variable.prediction(u)[0], [change(p, 2, 2 - distance) for p in power], rtol=1e-11)


@pytest.mark.parametrize("copies", [1, 3], ids=["as floats", "as arrays"])
def test_the_law_is_read_from_the_powers(copies):
    # 3 / s**2, -2 ln(1/s), 5 - 4 sqrt(s), and 7 + s.
    s = 1e-12
    y = [3 / s**2, 2 * math.log(s), 5 - 4 * s**0.5, 7 + s]
    slope = [6 / s**3, -2 / s, 2 / s**0.5, -1]
    y, slope, power, drift = (np.tile(values, copies) for values in (y, slope, [3, 1, 0.5, 0], [1e-9] * 4))
    at = Powers(y, slope, power, drift, last_drift=10 * drift, dominant=0, s=s, log_step=2.0, log_distance=-math.log(s))
    law = read_law(at, at, np.zeros(len(y), bool), False)
    assert_allclose(law.exponent[-4:], [2, 0, -0.5, -1])
    assert_allclose(law.amplitude[-4:], [3, -2, -4, 1])
    assert_allclose(law.limit[-4:], [math.inf, -math.inf, 5, 7], rtol=1e-15)


def test_decade_crossings_extrapolate_to_the_singularity():
    decades = DecadeCrossings(1.0, np.ones(1))
    s = 1.0
    for _ in range(4):
        decades.advance(s - s / CROSSING_SLOPE_RATIO**0.5)
        s /= CROSSING_SLOPE_RATIO**0.5
        decades.cross(s**-2, np.ones(1))
    assert_allclose(decades.s, s)
