"""The elementary functions treat a float as NumPy treats an array, also outside their domains."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from blowup_ivp._common import each

VALUES = [-math.inf, -2.0, -1.0, 0.0, 0.5, 800.0, math.inf, math.nan]


@pytest.mark.parametrize("name", ["sqrt", "exp", "expm1", "log", "log1p", "fmin", "fmax", "divide", "copysign"])
def test_floats_follow_numpys_rules(name):
    count = getattr(np, name).nin
    for values in itertools.product(VALUES, repeat=count):
        with np.errstate(all="ignore"):
            assert_allclose(getattr(each, name)(*values), getattr(np, name)(*values), rtol=1e-15)
