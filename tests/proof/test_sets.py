"""Proofs for every value in balls, against closed forms for the extreme values of x*."""

from collections import namedtuple
from dataclasses import make_dataclass
from fractions import Fraction
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
from flint import arb
from scipy.integrate import solve_ivp

from blowup_ivp import prove_blowup
from blowup_ivp._proof.balls import working_precision

FALL = np.pi / 8**0.5

# name: fun(x, y, p), y0 for the ball p, outcome, and x* as a monotone function of p, which is near 1
FAMILIES = {
    "a start": (lambda x, y, p: y**2, lambda p: [p], "blowup", lambda p: 1 / p),
    "a parameter": (lambda x, y, p: y**2 + p, lambda p: [0], "blowup", lambda p: np.pi / 2 / p**0.5),
    "a component at rest": (lambda x, y, p: [y[0] ** 2 * y[1], 0], lambda p: [1, p], "blowup", lambda p: 1 / p),
    "a quench": (lambda x, y, p: -1 / y, lambda p: [p], "quench", lambda p: p**2 / 2),
    "a pole of the forcing": (lambda x, y, p: 1 / (p - x), lambda p: [0], "blowup", lambda p: p),
    "an exponent": (lambda x, y, p: y ** (1 + p), lambda p: [1], "blowup", lambda p: 1 / p),
    "two balls": (lambda x, y, p: p * np.exp(y), lambda p: [p], "blowup", lambda p: np.exp(-p) / p),
    "a fall": (lambda x, y, p: [y[1], -1 / y[0] ** 2], lambda p: [p, 0], "blowup", lambda p: FALL * p**1.5),
}


def assert_tight(proof, outcome, extremes, slack=2):
    lowest, highest = sorted(extremes)
    assert proof.outcome == outcome, proof.message
    assert proof.lower <= lowest
    assert highest <= proof.upper
    assert float(proof.upper - proof.lower) <= slack * (highest - lowest)
    assert "for every value in the balls" in proof.message


@pytest.mark.parametrize("radius", [1e-4, *(pytest.param(r, marks=pytest.mark.thorough) for r in (1e-8, 1e-2))])
@pytest.mark.parametrize("name", FAMILIES)
def test_every_x_star_is_enclosed_within_twice_their_range(name, radius):
    fun, y0, outcome, x_star = FAMILIES[name]
    proof = prove_blowup(fun, (0, 3), y0(arb(1, radius)), args=(arb(1, radius),))
    assert_tight(proof, outcome, [x_star(1 - radius), x_star(1 + radius)])


def test_a_wide_ball_backwards():
    assert_tight(prove_blowup(lambda x, y: y**2, (5, -np.inf), arb(-1, 0.5)), "blowup", [3, 5 - 2 / 3])


def test_an_extreme_inside_the_ball_is_enclosed():
    proof = prove_blowup(lambda x, y, p: (1 + p**2) * y**2, (0, 2), [1], args=(arb(0, 0.25),))
    assert_tight(proof, "blowup", [16 / 17, 1])


@pytest.mark.thorough
@pytest.mark.parametrize("number", range(8))
def test_a_random_set_holds_the_x_star_of_its_corners(number):
    """The corners are solved by SciPy, with the arc length s of (x, asinh y) as the independent variable."""
    rng, radius = np.random.default_rng(number), 10.0 ** -(2 + number % 3)
    a, b = rng.uniform(-0.3, 0.3, 2)
    centres = rng.uniform(1, 2, 3)

    def fun(x, y, k):
        return [k * y[0] ** 2 + a * y[1], b * y[0] + np.cos(x) - y[1]]

    def x_star(u, v, k):
        def along_arc(s, point):
            tangent = np.array([1, *(fun(point[0], np.sinh(point[1:]), k) / np.cosh(point[1:]))])
            return tangent / np.linalg.norm(tangent)

        return solve_ivp(along_arc, (0, 40), [0, *np.arcsinh([u, v])], "DOP853", rtol=1e-11, atol=1e-13).y[0, -1]

    corners = [x_star(*(centres + radius * np.array(signs))) for signs in product((-1, 1), repeat=3)]
    u, v, k = (arb(centre, radius) for centre in centres)
    assert_tight(prove_blowup(fun, (0, 3), [u, v], args=(k,)), "blowup", [min(corners), max(corners)], slack=3)


def test_existence_for_a_box_of_starts():
    proof = prove_blowup(lambda x, y: [y[1], -np.sin(y[0])], (0, 5), [arb(1, 0.01), arb(0, 0.01)])
    assert (proof.outcome, proof.lower) == ("completed", None)


@pytest.mark.parametrize(
    ("fun", "end", "y0", "outcomes"),
    [
        (lambda x, y: y * (y - 1), 40, arb(1 + 1e-6, 2e-6), '"blowup" and "completed"'),
        (lambda x, y: y**2, 1, arb(1, 1e-3), '"blowup" and "completed"'),
        (lambda x, y: -1 / y, 0.5, arb(1, 1e-3), '"completed" and "quench"'),
    ],
)
def test_a_set_with_two_outcomes_has_none(fun, end, y0, outcomes):
    proof = prove_blowup(fun, (0, end), [y0])
    assert (proof.outcome, proof.lower, proof.upper) == (None, None, None)
    assert outcomes in proof.message


@pytest.mark.parametrize(
    ("fun", "y0"),
    [
        pytest.param(lambda x, y: y**2, [arb(1, 1)], id="an equilibrium at the edge"),
        pytest.param(lambda x, y: [y[0] ** 2 * (1 - y[1] * y[0]), 0], [1, arb(0, 1e-60)], id="a term of either sign"),
        pytest.param(lambda x, y: [y[0] ** 2 - y[1] ** 2, 2 * y[0] * y[1]], [1, arb(0, 1e-60)], id="an unstable axis"),
        pytest.param(lambda x, y: [y[0] ** 2 + 0 / y[1], 0], [1, arb(1, 2)], id="a point with no value"),
    ],
)
def test_one_exception_in_a_set_stops_the_proof(fun, y0):
    assert prove_blowup(fun, (0, np.inf), y0, digits=3, effort=0.03).outcome is None


def test_a_narrow_ball_gives_an_exact_constant_all_its_digits():
    with working_precision(200):
        pi = arb.pi()
    proof = prove_blowup(lambda x, y, k: y**2 / k, (0, 4), [1], args=(pi,), digits=30)
    assert proof.lower < Fraction("3.14159265358979323846264338327950288") < proof.upper
    assert proof.upper - proof.lower < 4e-30


def test_a_ball_without_a_radius_is_an_exact_number():
    proof = prove_blowup(lambda x, y, n: -(y**n), (0, 2), [arb(-1)], args=(arb(2),))
    assert proof.lower <= 1 <= proof.upper
    assert "balls" not in proof.message


Constants = namedtuple("Constants", ["unused", "k"])
Settings = make_dataclass("Settings", ["unused", "k"], frozen=True, slots=True)


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda k: [1, (k,)], lambda held: held[1][0]),
        (lambda k: {"k": k}, lambda held: held["k"]),
        (lambda k: Constants("text", k), lambda held: held.k),
        (lambda k: Settings("text", [k]), lambda held: held.k[0]),
        (lambda k: SimpleNamespace(unused="text", k=k), lambda held: held.k),
        (lambda k: np.array([[k]]), lambda held: np.exp(np.log(held)) @ np.ones(1)),
    ],
)
def test_balls_are_found_in_containers(wrap, unwrap):
    proof = prove_blowup(lambda x, y, held: unwrap(held) * y**2, (0, 2), [1], args=(wrap(arb(1, 1e-3)),), digits=2)
    assert_tight(proof, "blowup", [1 / 1.001, 1 / 0.999], slack=5)
    assert "not compared" not in proof.message


@pytest.mark.parametrize("fun", [lambda x, y, k: float(k) * y**2, lambda x, y, k: y**2 if k > 1 else -y])
def test_a_ball_cannot_be_taken_for_its_centre(fun):
    with pytest.raises(TypeError, match="a ball"):
        prove_blowup(fun, (0, 2), [1], args=(arb(1.5, 1),))
