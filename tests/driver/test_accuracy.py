"""The comparison of two runs, on y = 1 / (x* - x)."""

import math

import numpy as np
import pytest

from blowup_ivp._driver import accuracy
from blowup_ivp._output.ending import Cause, Checkpoint


@pytest.mark.parametrize(("later", "x_error"), [(1e-6, 1e-6), (-1e-6, 1e-6), (0.5, math.inf)])
def test_a_state_tells_the_error_in_x_only_while_that_is_small_beside_s(later, x_error):
    checkpoint = Checkpoint(x=0.9, s=0.1, power=2.0, dominant=0, y=10.0, slope=100.0)
    other = np.array([1 / (0.1 + later)])
    assert accuracy.x_difference_at(checkpoint, Cause.ARRIVED, other) == pytest.approx(x_error, rel=1e-4)
