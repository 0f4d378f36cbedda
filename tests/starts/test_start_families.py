import numpy as np
import pytest
from numpy.testing import assert_allclose
from start_families import FAMILIES, MANY, NONE, placed

from blowup_ivp import solve_blowup_ivp

SEEDS = pytest.mark.parametrize(
    "seeds", [range(1), pytest.param(range(1, 12), marks=pytest.mark.thorough)], ids=["one", "more"]
)


def named(families):
    return pytest.mark.parametrize("family", families, ids=lambda family: family.__name__)


@SEEDS
@named(FAMILIES)
def test_the_solution_and_the_error_bar(family, seeds):
    for rng in map(np.random.default_rng, seeds):
        case = family(rng)
        problem, sizes, place = placed(case, rng)
        t = (case.x_star or case.length) * np.array([1e-5, 1e-3, 0.02, 0.2, 0.8])
        result = solve_blowup_ivp(*problem, rtol=1e-10, atol=1e-13 * sizes, t_eval=place(t))
        assert result.outcome == ("blowup" if case.x_star else "completed")
        assert_allclose(result.y[0] / sizes[0], case.exact(t), rtol=1e-8, atol=1e-8)
        if case.x_star:
            result = solve_blowup_ivp(*problem)
            assert abs(result.x_star - place(case.x_star)) <= result.x_star_error
            assert result.x_star_error <= 1e-8 * abs(result.x_star - place(0))


@pytest.mark.thorough
@SEEDS
@named(MANY + NONE)
def test_none_or_many_are_told_apart_quickly(family, seeds):
    for rng in map(np.random.default_rng, seeds):
        problem, _, place = placed(family(rng), rng)
        result = solve_blowup_ivp(*problem)
        assert (result.outcome, result.t.tolist()) == ("failed", [place(0)])
        assert ("others do too" if family in MANY else "no solution was found") in result.message
        assert result.nfev < 3000
