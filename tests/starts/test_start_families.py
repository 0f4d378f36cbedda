"""Singular starts of random problems, against their closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from start_families import FAMILIES, WITH_MANY_SOLUTIONS, WITH_NO_SOLUTION, in_random_units

from blowup_ivp import solve_blowup_ivp

SEEDS = pytest.mark.parametrize(
    "seeds", [range(1), pytest.param(range(1, 12), marks=pytest.mark.thorough)], ids=["one", "more"]
)


def for_each_family(families):
    return pytest.mark.parametrize("family", families, ids=lambda family: family.__name__)


@SEEDS
@for_each_family(FAMILIES)
def test_the_solution_matches_its_closed_form_and_the_error_bar_covers_x_star(family, seeds):
    for rng in map(np.random.default_rng, seeds):
        case = family(rng)
        problem, sizes, x_at = in_random_units(case, rng)
        t = (case.x_star or case.length) * np.array([1e-5, 1e-3, 0.02, 0.2, 0.8])
        result = solve_blowup_ivp(*problem, rtol=1e-10, atol=1e-13 * sizes, t_eval=x_at(t))
        assert result.outcome == ("blowup" if case.x_star else "completed")
        assert_allclose(result.y[0] / sizes[0], case.exact(t), rtol=1e-8, atol=1e-8)
        if case.x_star:
            result = solve_blowup_ivp(*problem)
            assert abs(result.x_star - x_at(case.x_star)) <= result.x_star_error
            assert result.x_star_error <= 1e-8 * abs(result.x_star - x_at(0))


@pytest.mark.thorough
@SEEDS
@for_each_family(WITH_MANY_SOLUTIONS + WITH_NO_SOLUTION)
def test_none_or_many_are_told_apart_quickly(family, seeds):
    for rng in map(np.random.default_rng, seeds):
        problem, _, x_at = in_random_units(family(rng), rng)
        result = solve_blowup_ivp(*problem)
        assert (result.outcome, result.t.tolist()) == ("failed", [x_at(0)])
        assert ("others do too" if family in WITH_MANY_SOLUTIONS else "no solution was found") in result.message
        assert result.nfev < 3000
