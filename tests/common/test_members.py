"""A branch changes only the members that take it, and a change that would be lost raises."""

import doctest

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from blowup_ivp._common import each, members
from blowup_ivp._common.members import PerMember, gather, select, unless, when


class Tally(PerMember):
    def __init__(self, inner=None):
        self.total = 0.0
        self.pair = (np.zeros((2, 3)), 1)
        self.inner = inner

    def add(self, amount):
        self.total = self.total + amount
        self.pair = (self.pair[0] + amount, 2)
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


def add_to_attribute(tally, amount):
    tally.total += amount


def set_item_in_tuple(tally, amount):
    tally.pair[0][0] = amount


def set_item_in_inner_object(tally, amount):
    tally.inner.total[:] = amount


def double_argument(tally, amount):
    amount *= 2


@pytest.mark.parametrize("action", [add_to_attribute, set_item_in_tuple, set_item_in_inner_object, double_argument])
def test_a_change_in_place_to_some_members_raises(action):
    tally = Tally(Tally())
    tally.total = np.zeros(3)
    tally.inner.total = np.zeros(3)
    with pytest.raises(ValueError, match="read-only"):
        when(np.array([True, False, True]), action, tally, np.ones(3))


def test_outside_the_tests_the_copies_are_writable_for_the_users_functions(monkeypatch):
    monkeypatch.setattr(members, "READ_ONLY_COPIES", False)
    copies = []
    when(np.array([True, False, True]), copies.append, np.ones(3))
    assert copies[0].flags.writeable


def test_the_arrays_of_the_whole_batch_stay_writable_after_a_branch():
    tally = Tally()
    when(np.array([True, False, True]), Tally.add, tally, np.ones(3))
    assert tally.total.flags.writeable
    assert tally.pair[0].flags.writeable


@pytest.mark.parametrize("module", [each, members], ids=["each", "members"])
def test_the_examples_in_the_docstring_hold(module):
    results = doctest.testmod(module)
    assert results.attempted > 0
    assert results.failed == 0
