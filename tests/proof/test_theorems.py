"""What is proved, against closed forms and quadratures; and what must not be proved."""

import re
from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
from numpy import cos, cosh, exp, log, sin, sinh, sqrt, tan, tanh
from proof.traced_problems import NEAR_MISSES
from scipy import sparse
from scipy.integrate import solve_ivp

from blowup_ivp import prove_blowup

mp = mpmath.mp.clone()
mp.dps = 45
FALL = mp.pi / mp.sqrt(8)
THIRD = Fraction(1, 3)


def travel_time(slope, start, end=mp.inf):
    return lambda: mp.quad(lambda y: 1 / slope(y), [start, start + 1, end] if end == mp.inf else [start, end])


def attraction(x, y):
    return [y[2], y[3], *(-y[:2] / np.linalg.norm(y[:2]) ** 3)]


# name: fun, y0, outcome, x* or what computes it
QUICK = {
    "tangent": (lambda x, y: 1 + y**2, [0], "blowup", mp.pi / 2),
    "an exponent that is no simple fraction": (lambda x, y: y**1.2, [1], "blowup", 1 / (mp.mpf(1.2) - 1)),
    "two exponentials": (lambda x, y: exp(y + x) + exp(y), [0], "blowup", mp.findroot(lambda x: mp.exp(x) + x - 2, 0)),
    "a logarithm that has yet to change sign": (lambda x, y: 2**100 * exp(y), [-69], "blowup", mp.exp(69) / 2**100),
    "a bounded companion": (lambda x, y: [y[0] ** 2 * y[1], -y[1]], [2, 1], "blowup", mp.log(2)),
    "a resonant companion": (lambda x, y: [y[0] ** 2, y[0] * y[1] + y[0] ** 2], [1, 1], "blowup", 1),
    "a spiralling companion": (
        lambda x, y: [y[0] ** 2, y[0] * (y[1] / 4 - y[2]), y[0] * (y[1] + y[2] / 4)],
        [1, 1, 0],
        "blowup",
        1,
    ),
    "a quench away from zero": (lambda x, y: 1 / (1 - y) ** 2, [0], "quench", mp.mpf(1) / 3),
    "a quench at a zero of the sine": (lambda x, y: -1 / sin(y), [1], "quench", 1 - mp.cos(1)),
    "a slope that diverges as a logarithm": (lambda x, y: log(y), [0.5], "quench", -mp.li(0.5)),
    "a pole of the forcing": (lambda x, y: 1 / (1 - x), [0], "blowup", 1),
    "an integrable singularity of the forcing": (lambda x, y: y + (1 - x) ** -0.99, [0], "quench", 1),
    "a faint divergence beside a quench": (lambda x, y: [-1 / y[0], 1e-30 / y[0] ** 2], [1, 0], "blowup", 0.5),
    "Rayleigh's bubble": (
        lambda x, y: [y[1], -(1 + 1.5 * y[1] ** 2) / y[0]],
        [1, 0],
        "blowup",
        mp.sqrt(1.5 * mp.pi) * mp.gamma(mp.mpf(5) / 6) / mp.gamma(mp.mpf(1) / 3),
    ),
    "a barely integrable singularity of the forcing": (lambda x, y: (1 - x) ** -0.9995, [0], "quench", 1),
    "a barely divergent singularity of the forcing": (lambda x, y: (1 - x) ** -1.0005, [0], "blowup", 1),
    "arctan": (lambda x, y: (1 + y**2) * np.arctan(y) ** 2, [1], "blowup", 2 / mp.pi),
    "arctan, downward": (lambda x, y: (1 + y**2) * np.arctan(y), [-1], "blowup", mp.log(2)),
    "expm1": (lambda x, y: np.expm1(y), [1], "blowup", -mp.log(1 - 1 / mp.e)),
    "log1p": (lambda x, y: np.log1p(y), [-0.5], "quench", -mp.li(0.5)),
    "a tiny distance": (lambda x, y: 2.0**600 * y**2, [1], "blowup", mp.mpf(2) ** -600),
}
THOROUGH = {
    "y'' = e^y": (lambda x, y: [y[1], exp(y[0])], [0, 0], "blowup", mp.pi / mp.sqrt(2)),
    "cosh": (lambda x, y: cosh(y), [0], "blowup", mp.pi / 2),
    "sinh": (lambda x, y: sinh(y), [1], "blowup", -mp.log(mp.tanh(0.5))),
    "tan": (lambda x, y: tan(y), [0.5], "quench", -mp.log(mp.sin(0.5))),
    "tanh": (lambda x, y: y**2 * tanh(y), [1], "blowup", travel_time(lambda y: y**2 * mp.tanh(y), 1)),
    "abs": (lambda x, y: y * abs(y) - 1, [-1], "blowup", mp.pi / 4),
    "a root of a sum": (lambda x, y: y * sqrt(1 + y**2), [1], "blowup", mp.asinh(1)),
    "e^(y^2)": (lambda x, y: exp(y**2), [0], "blowup", mp.sqrt(mp.pi) / 2),
    "y^y": (lambda x, y: y**y, [1], "blowup", travel_time(lambda y: y**y, 1)),
    "a decaying exponential": (lambda x, y: y**2 + exp(-y), [0], "blowup", travel_time(lambda y: y**2 + mp.exp(-y), 0)),
    "a logarithmic factor": (lambda x, y: y**2 * log(y), [2], "blowup", mp.e1(mp.log(2))),
    "a fall in the plane": (attraction, [1, 0, 0, 0], "blowup", FALL),
    "two bodies": (
        lambda x, y: [y[2], y[3], 1 / (y[1] - y[0]) ** 2, -3 / (y[0] - y[1]) ** 2],
        [0, 1, 0, 0],
        "blowup",
        FALL / 2,
    ),
    "a fall in a logarithmic potential": (lambda x, y: [y[1], -1 / y[0]], [1, 0], "blowup", mp.sqrt(mp.pi / 2)),
    "a fall at a finite speed": (lambda x, y: [y[1], -1 / sqrt(y[0])], [1, 0], "quench", mp.mpf(4) / 3),
    "a companion held by its damping": (lambda x, y: [y[0] ** 2, y[0] - y[0] * y[1]], [1, 3], "blowup", 1),
    "a matrix product": (lambda x, y: np.array([[0, 1], [1, 0]]) @ exp(y), [0, 1], "blowup", 1 / (mp.e - 1)),
}


def check(proof, outcome, x_star, digits):
    x_star = Fraction(mp.nstr(mp.mpf(x_star() if callable(x_star) else x_star), 45))
    assert proof.outcome == outcome, proof.message
    lower, upper = Fraction(proof.lower), Fraction(proof.upper)
    assert lower <= x_star <= upper
    assert upper - lower <= abs(x_star) / 10**digits


@pytest.mark.parametrize("name", [*QUICK, *(pytest.param(name, marks=pytest.mark.thorough) for name in THOROUGH)])
def test_x_star_is_enclosed(name):
    fun, y0, outcome, x_star = (QUICK | THOROUGH)[name]
    check(prove_blowup(fun, (0, 10), y0), outcome, x_star, 12)


@pytest.mark.parametrize("digits", [1, 3, pytest.param(40, marks=pytest.mark.thorough)])
def test_the_enclosure_has_the_digits_asked_for(digits):
    check(prove_blowup(lambda x, y: y**2 + y, (0, np.inf), [1], digits=digits), "blowup", mp.log(2), digits)


def test_backwards_from_an_inexact_start_at_second_order():
    proof = prove_blowup(lambda x, y, k: k * y[0] ** 3, (THIRD, -np.inf), [THIRD, -(THIRD**2)], 2, args=(2,), digits=20)
    check(proof, "blowup", mp.mpf(1) / 3 - 3, 20)


def test_a_float_is_its_binary_value():
    check(prove_blowup(lambda x, y: y**2, (0, 20), 0.1, digits=25), "blowup", 1 / mp.mpf(0.1), 25)


def test_a_fraction_as_a_base_is_not_rounded():
    check(prove_blowup(lambda x, y: THIRD**-y, (0, 2), 0, digits=25), "blowup", 1 / mp.log(3), 25)


def test_an_ill_conditioned_start_gets_more_precision():
    proof = prove_blowup(lambda x, y: y * (y - 1), (0, 100), [1 + Fraction(1, 10**20)], digits=6)
    check(proof, "blowup", mp.log(10**20 + 1), 6)


def test_a_start_beyond_the_range_of_floats():
    proof = prove_blowup(lambda x, y: exp(y), (0, 1), [1e4])
    assert proof.outcome == "blowup"
    assert proof.lower <= Decimal(-10_000).exp() <= proof.upper


@pytest.mark.thorough
def test_the_heat_equation_on_32_intervals_is_within_the_default_work():
    """Once the peak is at 1e9 it obeys u' = u**2, and so has 1e-9 left to go."""
    laplacian = 1024 * sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], shape=(31, 31))
    start = 100 * sin(np.pi * np.arange(1, 32) / 32)

    def fun(x, u):
        return laplacian @ u + u * u

    def is_large(x, u):
        return u[15] - 1e9

    is_large.terminal = True
    reference = solve_ivp(fun, (0, 1), start, "DOP853", events=is_large, rtol=1e-13, atol=1e-12)
    proof = prove_blowup(fun, (0, 1), start)
    assert proof.outcome == "blowup"
    assert float(proof.lower) == pytest.approx(reference.t[-1] + 1e-9, abs=1e-13)


def test_a_singularity_at_zero():
    proof = prove_blowup(lambda x, y: y**2, (-1, 1), [1], digits=6)
    assert -1e-12 <= proof.lower <= 0 <= proof.upper <= 1e-12


def test_the_end_of_the_span_decides():
    outcomes = [prove_blowup(lambda x, y: y**2, (0, end), [1]) for end in (1 - 1e-14, 1, 1 + 1e-14)]
    assert [proof.outcome for proof in outcomes] == ["completed", None, "blowup"]
    assert "Lengthen the span" in outcomes[1].message


def test_an_undecided_end_is_stated_to_the_digits_asked_for():
    message = prove_blowup(lambda x, y: y**2, (0, 1), [1], digits=20).message
    lower, upper = map(Fraction, re.search(r"\[(.*), (.*)\]", message).groups())
    assert lower < 1 < upper < lower + Fraction(1, 10**20)


@pytest.mark.parametrize(
    ("fun", "end", "y0"),
    [
        (lambda x, y: [y[1], -sin(y[0])], 20, [1, 0]),
        (lambda x, y: -30 * (y - cos(x)), 5, [0]),
        (lambda x, y: 0, 1, [1]),
        (lambda x, y: y**2, 0, [1]),
        pytest.param(
            lambda x, y: [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]],
            10,
            [1, 1, 1],
            marks=pytest.mark.thorough,
        ),
        # 1 / ((1 - x)**2 + 1e-24), which turns at the last moment
        pytest.param(lambda x, y: 2 * (1 - x) * y**2, 2, [1 / (1 + Fraction(1, 10**24))], marks=pytest.mark.thorough),
    ],
)
def test_existence_on_the_whole_span(fun, end, y0):
    proof = prove_blowup(fun, (0, end), y0)
    assert (proof.outcome, proof.lower, proof.upper) == ("completed", None, None)


# Enough to follow an approach for several decades, and so to prove its like to three digits.
LITTLE_EFFORT = 1 / 40


@pytest.mark.parametrize("name", NEAR_MISSES)
def test_a_tiny_term_that_removes_the_singularity_stops_the_proof(name):
    fun, y0 = NEAR_MISSES[name]
    assert prove_blowup(fun, (0, 2), y0, args=(0,), digits=3, effort=LITTLE_EFFORT).outcome in ("blowup", "quench")
    proof = prove_blowup(fun, (0, 2), y0, args=(1e-60,), digits=3, effort=LITTLE_EFFORT)
    assert proof.outcome is None
    assert "a singularity seems near" in proof.message


@pytest.mark.parametrize(
    "fun",
    [
        lambda x, y: y**2 + 0 * log(1e60 - y),
        lambda x, y: y**2 + sqrt(1e60 - y) / 1e60,
        lambda x, y: y**2 + 1e-60 / (y - 1e30),
        lambda x, y: (2 * x - 1) / (2 * x - 1),
        lambda x, y: -sqrt(y),
        lambda x, y: sqrt(y - 1),
        lambda x, y: y / (x - x),
    ],
)
def test_nothing_is_claimed_past_the_edge_of_the_domain(fun):
    assert prove_blowup(fun, (0, 3), [1], digits=3, effort=LITTLE_EFFORT).outcome is None


@pytest.mark.parametrize(
    ("fun", "y0"),
    [(lambda x, y: abs(y) - 2, [1]), (lambda x, y: abs(1 - x), [1]), (lambda x, y: [y[1], -1 - abs(y[1])], [0, 1])],
)
def test_a_kink_is_not_called_a_singularity(fun, y0):
    message = prove_blowup(fun, (0, 3), y0, digits=3, effort=LITTLE_EFFORT).message
    assert "analytic" in message
    assert "singularity" not in message


def test_the_work_is_bounded():
    assert "limit on work" in prove_blowup(lambda x, y: y * log(y), (0, np.inf), [2], effort=LITTLE_EFFORT).message
    assert "too large" in prove_blowup(lambda x, y: y**2, (0, 2), np.ones(1000)).message


@pytest.mark.thorough
def test_a_wider_enclosure_is_offered_in_words():
    """The sine turns ever faster, so the steps cannot get close."""
    proof = prove_blowup(lambda x, y: y**2 + sin(y), (0, 2), [1], effort=1 / 8)
    assert (proof.outcome, proof.lower) == (None, None)
    assert "fewer `digits`" in proof.message
