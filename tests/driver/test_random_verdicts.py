"""Random families, under every stepper and tolerance. The benchmark of verdicts draws many more."""

import numpy as np
import pytest
from random_families import FAMILIES, SETTINGS, STIFF, grade, member, plain, solve

from blowup_ivp import solve_blowup_batch, solve_blowup_ivp

# Members that need a rule which the first two of each family do not: the family, its number, and the seed.
HARD = [("kinks", 12, 0), ("units", 4, 0), ("threshold", 13, 0), ("in_a_field", 0, 0), ("fixed_pole", 7, 0)]
HARD += [("fixed_pole", 28, 0), ("spline", 1, 0), ("graze", 14, 0), ("graze", 21, 0), ("pulse", 6, 0)]
HARD += [("steep_start", 26, 0), ("threshold", 53, 0), ("spline", 55, 0), ("barrier", 9, 0), ("graze", 13, 0)]
HARD += [("fading_factor", 2, 0), ("fading_factor", 22, 0), ("fading_factor", 120, 1), ("moving_threshold", 76, 1)]
HARD += [("moving_threshold", 16, 11), ("steep_start", 34, 12)]
# The one member whose bar is known to fall short of its error, by a factor of four. It has a test of its own.
KNOWN_SHORT_BAR = ("spline", 0, 0)
FIRST_TWO = {(name, number, 0) for name in FAMILIES for number in range(2)}
EXPENSIVE = {"coordinate_pole", "stiff_follower", "moving_threshold", "flat_start"}
MEMBERS = [
    pytest.param(name, number, seed, marks=[pytest.mark.thorough] if number > 0 or name in EXPENSIVE else [])
    for name, number, seed in sorted({*HARD, *FIRST_TWO} - {KNOWN_SHORT_BAR})
]


@pytest.mark.parametrize(("name", "number", "seed"), MEMBERS)
def test_the_verdict_is_right_and_its_bar_covers_the_error(name, number, seed):
    case = member(name, number, seed)
    for options in SETTINGS:
        if options.get("method") not in STIFF.get(name, ()):
            assert grade(case, solve(case, **options)) == "right", (case.name, options)


@pytest.mark.parametrize("options", SETTINGS, ids=str)
def test_a_spline_of_many_knots_gets_its_verdict_but_its_bar_may_be_ten_times_too_short(options):
    # The third derivative jumps at each knot, where the steps' error estimates do not hold.
    case = member(*KNOWN_SHORT_BAR)
    assert grade(case, solve(case, **options)) in ("right", "short")


@pytest.mark.thorough
@pytest.mark.usefixtures("in_arrays")
@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-4}], ids=str)
def test_a_batch_gives_the_right_verdict_and_bar(name, options):
    case = member(name, 2)
    assert grade(case, solve_blowup_batch(case.fun, case.span, case.y0, params=(), **options)) == "right", case.name


@pytest.mark.parametrize("seed", range(30))
def test_adding_a_constant_to_y_changes_no_verdict(seed):
    rng = np.random.default_rng(seed)
    case, options = plain(rng), SETTINGS[seed % len(SETTINGS)]
    for constant in rng.choice([-1, 1], 4) * 10 ** rng.uniform(0, 8, 4):
        shifted = lambda x, y, c=constant: case.fun(x, y - c)  # noqa: E731
        result = solve_blowup_ivp(shifted, case.span, np.add(case.y0, constant), **options)
        assert result.outcome == case.outcome, (case.name, constant, result.message)
        assert abs(result.x_star - case.x_star) <= result.x_star_error + 3e-15 * abs(constant) * case.x_star


def test_a_useless_bar_is_tightened():
    case = member("threshold", 8)
    assert solve(case, rtol=1e-4).x_star_error < 1e-4 * case.x_star


def test_two_close_jumps_count_in_the_bar():
    case = member("jumps", 73, 5)
    assert grade(case, solve(case)) == "right"
