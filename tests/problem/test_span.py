"""Positions keep tiny distances from a far origin, and stay inside the span."""

from fractions import Fraction

import numpy as np
import pytest

from blowup_ivp._problem.span import Position, Span


@pytest.mark.parametrize("direction", [1.0, -1.0])
def test_a_position_keeps_distances_that_x_cannot_show(direction):
    position = Position(1.7e9, 0.0)
    distances = 10 ** np.random.default_rng(0).uniform(-12, -6, 1000)
    for distance in distances.tolist():
        position = position.moved(distance, direction)
    travelled = Span(1.7e9, direction * np.inf).travelled(position)
    assert travelled == pytest.approx(float(sum(map(Fraction, distances))), rel=1e-13, abs=0)


def test_no_place_is_outside_the_span():
    assert Span(0.0, 1.0).place(Position(0.9, 0.0), 0.2) == 1
    assert Span(0.0, -1.0).place(Position(-0.9, 0.0), 0.2) == -1
