"""Problems on which solve_ivp's own steps show only one sign of the singularity."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from random_families import grade, member, solve
from scipy.integrate import solve_ivp

from blowup_ivp import solve_blowup_ivp
from blowup_ivp._driver import ordinary

SIGNS = {
    "a slope below that of a steep start": (("steep_start", 44), {}),
    "two predictions that agree": (("graze", 0), {"method": "RK23"}),
    "a rough step": (("in_a_field", 44), {}),
    "a rough step of low order": (("in_a_field", 4), {"method": "RK23"}),
    "two unlike slopes at one x": (("kinks", 12), {}),
    "a peak in the mean slopes": (("units", 4), {"method": "LSODA"}),
    "a step as long as the predicted distance": (("fixed_pole", 8, 7), {"method": "LSODA"}),
}


@pytest.mark.parametrize("sign", SIGNS)
def test_the_monitor_alone_sees(sign, monkeypatch):
    # A long run or a large system gets no look-ahead for being forced.
    monkeypatch.setattr(ordinary, "could_repel", lambda *_: False)
    case, options = member(*SIGNS[sign][0]), SIGNS[sign][1]
    assert grade(case, solve(case, **options)) == "right"


def test_one_bad_step_of_a_forced_equation():
    def force(x):
        return -0.477 - 3.343 * np.cos(3.89 * x)

    def linear(x, u):  # y = -u' / u
        return [u[1], -0.625 * u[1] - force(x) * u[0]]

    exact = solve_ivp(linear, (0, 4), [1, -1.104], "DOP853", rtol=1e-13, atol=1e-14, events=lambda x, u: u[0])
    result = solve_blowup_ivp(lambda x, y: y * y - 0.625 * y + force(x), (0, 8), [1.104])
    assert_allclose(result.x_star, exact.t_events[0][0], rtol=1e-8)


@pytest.mark.parametrize("stepper", [None, "RK23", "LSODA"])
@pytest.mark.parametrize(
    ("fun", "y0", "x_star"),
    [
        (lambda x, y: -0.5 * np.exp(-x) / y, 0.999, -math.log(1 - 0.999**2)),
        (lambda x, y: np.exp(-x) * y * y, 1.0002, math.log(5001)),
    ],
    ids=["quench", "blow-up"],
)
def test_a_fading_coefficient_that_just_suffices(fun, y0, x_star, stepper):
    assert_allclose(solve_blowup_ivp(fun, (0, 10), [y0], solver=stepper).x_star, x_star, rtol=1e-8)


@pytest.mark.parametrize(
    ("fun", "end", "stepper", "most"),
    [(lambda x, y: np.cos(x) - y, 9, "RK45", 15), (lambda x, y: 1e5 * (np.cos(x) - y - y**3), 1.5, "LSODA", 500)],
    ids=["linear", "stiff"],
)
def test_forcing_alone_is_worth_few_calls(fun, end, stepper, most):
    theirs, ours = (f(fun, (0, end), [0.6823278], method=stepper, rtol=1e-5) for f in (solve_ivp, solve_blowup_ivp))
    assert ours.nfev <= theirs.nfev + most
