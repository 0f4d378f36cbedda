"""The compiled build reads and writes the memory of arrays directly. No `fun` may notice that."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from blowup_ivp import solve_blowup_ivp

every_route = pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}, {"method": "LSODA"}, {"g": "f/y"}], ids=str)


def slopes(y):
    """Return the slopes of a system whose solution from [1, 1] is 1 / (1 - x) and exp(x)."""
    return [y[0] ** 2, y[1]]


def assert_solves(fun, options, y0=(1.0, 1.0)):
    result = solve_blowup_ivp(fun, (0, 2), y0, **options)
    assert result.outcome == "blowup"
    assert_allclose([result.x_star, result.y_star[1]], [1, math.e], rtol=1e-5)


def read_only(values):
    array = np.array(values)
    array.flags.writeable = False
    return array


def unaligned(values):
    array = np.zeros(17, np.uint8)[1:].view(float)
    array[:] = values
    return array


FORMS = {
    "strided": lambda values: np.repeat(values, 3)[::3],
    "reversed": lambda values: np.array(values[::-1])[::-1],
    "other byte order": lambda values: np.array(values, np.dtype(float).newbyteorder()),
    "long double": lambda values: np.array(values, np.longdouble),
    "objects": lambda values: np.array(values, object),
    "column": lambda values: np.array(values)[:, None],
    "masked": np.ma.array,
    "tuple": tuple,
    "Python's floats": lambda values: [float(value) for value in values],
    "read only": read_only,
    "unaligned": unaligned,
}


@every_route
@pytest.mark.parametrize("form", FORMS)
def test_the_value_of_fun_may_have_any_layout(form, options):
    assert_solves(lambda x, y: FORMS[form](slopes(y)), options)


@every_route
def test_the_initial_state_may_have_any_layout(options):
    assert_solves(lambda x, y: slopes(y), options, y0=np.array([1.0, 7.0, 1.0], ">f8")[::2])


@pytest.mark.parametrize("keep", [lambda y: y, lambda y: y[:], memoryview], ids=["array", "view", "buffer"])
def test_an_argument_that_fun_keeps_is_not_overwritten(keep):
    kept = []

    def fun(x, y):
        kept.append((keep(y), y.copy()))
        return slopes(y)

    assert_solves(fun, {"rtol": 1e-8})
    for argument, copy in kept:
        assert_array_equal(argument, copy)


def test_fun_gets_a_writable_vector_whatever_it_did_to_the_last():
    seen = set()

    def fun(x, y):
        seen.add((y.shape, y.dtype, y.flags.writeable))
        y.flags.writeable = False
        return slopes(y)

    solve_blowup_ivp(fun, (0, 0.5), [1.0, 1.0], rtol=1e-8)
    assert seen == {((2,), np.dtype(float), True)}
