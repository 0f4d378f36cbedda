"""One statement serves a float and an array."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from blowup_ivp._common import each
from blowup_ivp._common.members import PerMember, gather, select, unless, when

VALUES = [-math.inf, -2.0, -1.0, 0.0, 0.5, 800.0, math.inf, math.nan]


@pytest.mark.parametrize("name", ["sqrt", "exp", "expm1", "log", "log1p", "fmin", "fmax", "divide", "copysign"])
def test_floats_follow_numpys_rules(name):
    count = getattr(np, name).nin
    for values in itertools.product(VALUES, repeat=count):
        with np.errstate(all="ignore"):
            assert_allclose(getattr(each, name)(*values), getattr(np, name)(*values), rtol=1e-15)


class Tally(PerMember):
    def __init__(self, inner=None):
        self.total, self.pair, self.inner = 0.0, (np.zeros((2, 3)), 1), inner

    def add(self, amount):
        self.total, self.pair = self.total + amount, (self.pair[0] + amount, 2)
        if self.inner is not None:
            when(amount > 1, Tally.add, self.inner, 10 * amount)


@pytest.mark.parametrize("branch", [when, lambda chosen, *rest: unless(~chosen, *rest)], ids=["when", "unless"])
def test_a_branch_acts_on_its_members_only(branch):
    tally = Tally(Tally())
    branch(np.array([True, False, True]), Tally.add, tally, np.array([1.0, 2.0, 3.0]))
    assert_array_equal(tally.total, [1, 0, 3])
    assert_array_equal(tally.pair[0], [[1, 0, 3]] * 2)
    assert_array_equal(tally.pair[1], [2, 1, 2])
    assert_array_equal(tally.inner.total, [0, 0, 30])
    assert_array_equal(select(tally, np.array([2])).inner.total, [30])


def test_members_that_left_at_different_times_are_gathered_in_order():
    parts = [(np.array([2]), (5.0, None)), (np.array([0, 1]), (np.array([1.0, 2.0]), np.ones((2, 2))))]
    first, second = gather(parts, 3)
    assert_array_equal(first, [1, 2, 5])
    assert_array_equal(second, [[1, 1, np.nan]] * 2)
