"""Where runs at different tolerances disagree, the verdict is the right one or is withheld."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from blowup_ivp import solve_blowup_ivp

# The first has a reference solve and its check. The second has transformed runs alone.
both_drivers = pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}], ids=str)


def beside_a_separatrix(x, y):
    """Return the slope of an equation that y = sin x solves, and whose other solutions all blow up."""
    offset = y - np.sin(x)
    return np.cos(x) + offset + offset**3


@both_drivers
def test_a_singularity_that_only_a_loose_run_meets_is_outvoted_and_named(options):
    # Errors grow by a factor of e**22, which those of a run at rtol=1e-6 do not survive, and those at 1e-12 do.
    result = solve_blowup_ivp(beside_a_separatrix, (0, 22), [0.0], **options)
    assert result.outcome == "completed"
    assert "tighter runs did not meet" in result.message
    assert_allclose(result.y[0], np.sin(result.t), atol=1e-2)


@pytest.mark.parametrize("end", [28, 30, 32])
def test_a_singularity_that_only_the_tightest_run_escapes_is_never_reported_as_one(end):
    # Rounding grows to about the size of the solution, so its last digits decide whether the runs can agree.
    result = solve_blowup_ivp(beside_a_separatrix, (0, end), [0.0])
    assert result.outcome in ("completed", "failed")
    assert result.x_star is None
    assert "verdict changes with the tolerance" in result.message


def test_the_output_at_t_eval_ends_while_disputing_runs_still_follow_the_solution():
    result = solve_blowup_ivp(beside_a_separatrix, (0, 100), [0.0], t_eval=np.arange(100.0), rtol=1e-6)
    assert result.outcome == "failed"
    assert "verdict changes with the tolerance" in result.message
    assert 10 <= result.t[-1] <= result.checked_to
    assert_allclose(result.y[0], np.sin(result.t), atol=1e-2)


@both_drivers
@pytest.mark.parametrize("offset", [-1e-9, 1e-9])
def test_a_start_nearer_to_a_threshold_than_the_tolerance_gets_the_verdict_of_its_side(offset, options):
    def fun(x, y):  # u = y - sin(3 x) solves u' = u (u + 1)
        u = y - np.sin(3 * x)
        return 3 * np.cos(3 * x) + u * (u + 1)

    result = solve_blowup_ivp(fun, (0, 40), [offset], **options)
    if offset > 0:
        assert result.outcome == "blowup"
        assert abs(result.x_star - math.log1p(1 / offset)) <= result.x_star_error
    else:
        assert result.outcome == "completed"
        assert result.y[0, -1] == pytest.approx(math.sin(120) - 1, abs=1e-2)


@pytest.mark.parametrize("gap", [1.2e-8, 2e-8, 3e-8])
def test_a_particle_just_short_of_the_energy_to_escape_stays_in_its_well(gap):
    # The energy of y'' = y**3 - y is conserved, and the barriers at y = -1 and 1 have the energy 1/4.
    start = [0.0, math.sqrt((1 - gap) / 2)]
    result = solve_blowup_ivp(lambda x, y: [y[1], y[0] ** 3 - y[0]], (0, 22.74), start, "DOP853", rtol=1e-8)
    assert result.outcome == "completed"
    assert abs(result.y[0]).max() < 1 + 1e-3


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}, {"rtol": 1e-6, "t_eval": [1.0, 5.0, 29.0]}], ids=str)
def test_a_blowup_that_depends_on_digits_lost_in_rounding_gets_no_verdict(options):
    # With u = y - 3, u / (1 + u) = exp(x**2 / 2 - 12 x) / 2. So u falls to 1e-32, and blows up at x = 24.06.
    result = solve_blowup_ivp(lambda x, y: (x - 12) * (y - 3) * (y - 2), (0, 30), [4.0], **options)
    assert result.outcome == "failed"
    assert result.x_star is None
    assert "cannot be decided in floating point" in result.message
    assert 12 < result.checked_to < 24.06
    ratio = np.exp(result.t**2 / 2 - 12 * result.t) / 2
    assert_allclose(result.y[0], 3 + ratio / (1 - ratio), rtol=1e-2)


@both_drivers
def test_lost_digits_cost_no_verdict_where_every_neighbour_is_regular(options):
    # The same dip below rounding, in a linear equation, which has no singular solution.
    result = solve_blowup_ivp(lambda x, y: (x - 12) * (y - 3), (0, 24), [4.0], **options)
    assert result.outcome == "completed"
    assert result.checked_to == 24
