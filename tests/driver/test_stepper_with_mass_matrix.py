"""Steppers whose own options change the equation."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import square
from scipy.integrate import RK45, solve_ivp

from blowup_ivp import solve_blowup_ivp


class WithMass(RK45):
    def __init__(self, fun, t0, y0, t_bound, mass=lambda y: 1.0, **options):
        super().__init__(lambda x, y: fun(x, y) / mass(y), t0, y0, t_bound, **options)


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}, {"g": "f/y"}, {"atol": 0}], ids=str)
@pytest.mark.parametrize("mass", [lambda y: 2.0, lambda y: 1.001, lambda y: 1 + (y > 3)], ids=["2", "1.001", "late"])
def test_no_run_solves_another_equation(mass, options):
    result = solve_blowup_ivp(square, (0, 3), [1.0], WithMass, mass=mass, **options)
    assert (result.outcome, result.x_star) == ("failed", None)
    assert "mass matrix" in result.message


def test_where_that_equation_is_regular_the_answer_is_the_steppers():
    theirs, ours = (f(square, (0, 1.9), [1.0], WithMass, mass=lambda y: 2.0) for f in (solve_ivp, solve_blowup_ivp))
    assert_array_equal(ours.y, theirs.y)


def test_an_option_that_changes_nothing_costs_no_verdict():
    assert_allclose(solve_blowup_ivp(square, (0, 3), [1.0], WithMass, mass=np.ones_like).x_star, 1, rtol=1e-8)


def test_a_mass_that_acts_only_midway_is_noticed_and_the_steppers_answer_is_kept():
    # Halving the slope between y = 3 and 30 delays the blow-up by 1/3 - 1/30.
    result = solve_blowup_ivp(square, (0, 3), [1.0], WithMass, mass=lambda y: 1 + (y > 3) * (y < 30))
    assert (result.outcome, result.x_star) == ("failed", None)
    assert "mass matrix" in result.message
    assert result.t[-1] == pytest.approx(1.3, abs=0.05)
