"""Solves in separate threads do not disturb each other, with the GIL or without it."""

import math
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from blowup_ivp import blowup_event, event, solve_blowup_batch, solve_blowup_ivp

THREADS = 4


def riccati(x, y, a):
    return a + y * y


def stiff_runaway(x, y, a):
    return [-1e4 * (y[0] - y[1]), a * y[0] ** 2]


SOLVES = {
    "default": lambda a: solve_blowup_ivp(riccati, (0, 3), [0.0], args=(a,)),
    "regular": lambda a: solve_blowup_ivp(lambda x, y: [y[1], -a * math.sin(y[0])], (0, 9), [1.0, 0.0]),
    "large": lambda a: solve_blowup_ivp(riccati, (0, 3), np.linspace(0, 1, 80), args=(a,), rtol=1e-6),
    "stiff": lambda a: solve_blowup_ivp(stiff_runaway, (0, 0.3), [1.0, 1.0], args=(a,), rtol=1e-6),
    "paper": lambda a: solve_blowup_ivp(riccati, (0, 3), [1.0], args=(a,), g="f/y"),
    "poles": lambda a: solve_blowup_ivp(riccati, (0, 3), [0.0], args=(a,), events=blowup_event(terminal=False)),
    "reset": lambda a: solve_blowup_ivp(
        riccati, (0, 3), [0.0], args=(a,), events=event(lambda x, y, a: y[0] - 5, reset=lambda x, y, a: [0.0])
    ),
    "batch": lambda a: solve_blowup_batch(riccati, (0, 3), [np.linspace(0, 1, 200)], args=(a,), vectorized=True),
}


@pytest.mark.skipif(not sysconfig.get_config_var("Py_GIL_DISABLED"), reason="needs free-threaded Python")
def test_importing_the_package_leaves_the_gil_off():
    assert not sys._is_gil_enabled()


@pytest.mark.parametrize("solve", SOLVES.values(), ids=SOLVES)
def test_threads_give_the_results_of_a_loop(solve):
    parameters = np.linspace(1, 2, 2 * THREADS)
    with ThreadPoolExecutor(THREADS) as pool:
        threaded = list(pool.map(solve, parameters))
    for result, serial in zip(threaded, map(solve, parameters), strict=True):
        assert np.all(result.success)
        for field in ("x", "y", "x_star", "nfev"):
            assert_array_equal(getattr(result, field), getattr(serial, field))
