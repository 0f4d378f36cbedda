"""The table of a solution's points, and the two ways of sampling a tail into it."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from blowup_ivp._asymptotics.law import Law, SingularPoint
from blowup_ivp._output.points import INITIAL_CAPACITY, Points
from blowup_ivp._output.tail import TAIL_SPACING, append_tail, sample_tail
from blowup_ivp._problem.span import Point, Position

pytestmark = pytest.mark.usefixtures("as_in_a_solve")


def table(xs, ys):
    points = Points(xs[0], -xs[0], ys[:, 0])
    for x, y in zip(xs[1:], ys.T[1:], strict=True):
        points.append(x, -x, y)
    return points


@pytest.mark.parametrize("unit", [1.0, 1 + 2j])
@pytest.mark.parametrize("n", [0, 1, 3, INITIAL_CAPACITY])
def test_points_come_back_as_they_were_added_however_often_the_table_grows(n, unit):
    xs = np.arange(float(INITIAL_CAPACITY))
    ys = unit * np.outer(np.arange(1, n + 1), xs)
    t, xi, y = table(xs, ys).columns()
    assert_array_equal([t, xi], [xs, -xs])
    assert_array_equal(y, ys)
    assert y.dtype == ys.dtype


@pytest.mark.parametrize(
    ("xs", "kept"), [([0, 1, 1, 1, 2], [0, 3, 4]), ([0, 0, 0, 1], [0, 3]), ([0, 0, 0], [0, 2]), ([0], [0])]
)
def test_the_last_point_at_an_x_stands_for_all_but_the_start_is_kept(xs, kept):
    _, _, y = table(np.array(xs, float), np.arange(float(len(xs)))[None]).columns()
    assert y[0].tolist() == kept


@pytest.mark.parametrize("direction", [1.0, -1.0])
def test_a_copy_up_to_an_x_is_independent(direction):
    xs = direction * np.arange(5.0)
    whole = table(xs, 1j * xs[None])
    part = whole.until(direction * 2, direction)
    part.append(direction * 9, 0.0, np.zeros(1, complex))
    assert_array_equal(part.columns()[2][0], 1j * direction * np.array([0, 1, 2, 0]))
    assert_array_equal(whole.columns()[2][0], 1j * xs)


@pytest.mark.parametrize(("exponent", "count"), [(2, 8), (90, 5)], ids=["whole", "up to overflow"])
def test_both_samplers_of_a_tail_follow_the_law(exponent, count):
    def exact(s):
        return np.array([s**-exponent, -np.log(s), 5 - np.sqrt(s)])

    power, limit = np.array([exponent + 1, 1, 0.5]), np.array([math.inf, math.inf, 5])
    start = Point(Position(0.0, 0.0), exact(1.0), np.array([exponent, 1, 0.5]))
    singular = SingularPoint(start, 1.0, 0.0, Law(power - 1, np.array([1.0, 1, -1]), limit, power), 0, False)
    log_distances = TAIL_SPACING * np.arange(1, count + 1)

    ((found, states),) = sample_tail(singular, 8 * TAIL_SPACING)
    assert_allclose(found, log_distances)
    assert_allclose(states, exact(np.exp(-log_distances)), rtol=1e-12)

    points = Points(0.0, 3.0, start.y)
    assert append_tail(points, singular, 8 * TAIL_SPACING, -1.0, 3.0, 2.0) == pytest.approx(3 + 2 * log_distances[-1])
    t, xi, y = points.columns()
    assert_allclose([t[1:], xi[1:]], [np.expm1(-log_distances), 3 + 2 * log_distances])
    assert_allclose(y[:, 1:], states, rtol=1e-12)
