"""Problems whose answers come from closed forms, quadrature, or high-precision Taylor integration."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.integrate import quad

PI = math.pi
FALL_TIME = PI / 8**0.5  # from rest at r = 1, under r'' = -1 / r**2
INF = math.inf


@dataclass(frozen=True)
class Case:
    name: str
    fun: Callable
    span: tuple[float, float]
    y0: Sequence[complex]
    x_star: float | None = None
    outcome: str = "blowup"
    law: tuple[int, float, float] | None = None  # component, exponent, amplitude
    y_star: Sequence[float] | None = None
    y_end: complex | None = None  # of the first component
    known_to: float = 1e-14  # relative accuracy of x_star as given here
    accuracy: float = 1e-8  # relative error allowed at rtol = 1e-10

    def __str__(self):
        return self.name

    @property
    def distance(self):
        return abs(self.x_star - self.span[0])


def by_quadrature(name, f, y0, end=INF, **fields):
    """y' = f(y) reaches `end` after the integral of dy / f."""
    with np.errstate(over="ignore"):
        x_star = quad(lambda y: 1 / f(np.float64(y)), y0, end, epsabs=0, epsrel=1e-12, limit=200)[0]
    return Case(name, lambda x, y: f(y), (0, 10), [y0], x_star, known_to=1e-11, **fields)


def regular(name, fun, span, y0, outcome="completed", **fields):
    return Case(name, fun, span, y0, None, outcome, **fields)


def heat(intervals):
    """u_t = u_xx + u**2 on (0, 1), zero at both ends: fun, a sparse jac, and the start."""
    size = intervals - 1
    laplace = sparse.dia_array((np.outer([1.0, -2.0, 1.0], np.ones(size)), [-1, 0, 1]), (size, size)).tocsc()
    laplace *= intervals**2
    start = 100 * np.sin(PI * np.arange(1, intervals) / intervals)
    return (
        (lambda x, u: laplace @ u + u * u),
        (lambda x, u: laplace + sparse.dia_array(([2 * u], [0]), (size, size))),
        start,
    )


HEAT_X_STAR = {32: 0.01097700705746923835, 256: 0.01098455986934}


def square(x, y):
    return y * y


def tangent(x, y):
    return 1 + y * y


def pendulum(x, y):
    return [y[1], -np.sin(y[0])]


def kepler(x, u):
    cube = (u[0] ** 2 + u[1] ** 2) ** 1.5
    return [u[2], u[3], -u[0] / cube, -u[1] / cube]


def robertson(x, y):
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


def decay_chain(x, y):
    flow = np.append(y[:-1], 0)
    return np.roll(flow, 1) - flow


def arenstorf(x, y):
    moon = 0.012277471
    near, far = (((y[0] - centre) ** 2 + y[1] ** 2) ** 1.5 for centre in (-moon, 1 - moon))
    pull_x = (1 - moon) * (y[0] + moon) / near + moon * (y[0] - 1 + moon) / far
    return [y[2], y[3], y[0] + 2 * y[3] - pull_x, y[1] - 2 * y[2] - y[1] * ((1 - moon) / near + moon / far)]


# fmt: off
# Short runs of standard problems.
REGULAR = [
    regular("logistic", lambda x, y: y / 4 * (1 - y / 20), (0, 20), [1.0]),
    regular("y cos x", lambda x, y: y * np.cos(x), (0, 20), [1.0]),
    regular("epidemic", lambda x, y: [-0.4 * y[0] * y[1], (0.4 * y[0] - 0.1) * y[1]], (0, 160), [0.999, 0.001]),
    regular("Brusselator", lambda x, y: [1 + y[0] ** 2 * y[1] - 4 * y[0], 3 * y[0] - y[0] ** 2 * y[1]], (0, 20),
            [1.5, 3]),
    regular("van der Pol", lambda x, y: [y[1], 10 * (1 - y[0] ** 2) * y[1] - y[0]], (0, 40), [2.0, 0.0]),
    regular("Lorenz", lambda x, y: [10 * (y[1] - y[0]), y[0] * (28 - y[2]) - y[1], y[0] * y[1] - 8 / 3 * y[2]],
            (0, 10), [1.0] * 3),
    regular("ABC flow, far out", lambda x, y: np.sin(y[[2, 0, 1]]) + np.cos(y[[1, 2, 0]]), (0, 14),
            [148.0, -1763.0, -647.0]),
    regular("Kepler, e = 0.5", kepler, (0, 20), [0.5, 0, 0, 3**0.5]),
    regular("Kepler, e = 0.9", kepler, (0, 20), [0.1, 0, 0, 19**0.5]),
    regular("Arenstorf", arenstorf, (0, 11.1243403372661), [0.994, 0, 0, -2.0317326955734]),
    regular("decay chain of 10", decay_chain, (0, 20), np.eye(10)[0]),
    regular("diffusion over 51", lambda x, y: np.diff(np.concatenate([[0], y, [0]]), 2), (0, 20), np.eye(51)[0]),
]

# Their law holds exactly from the start, which the default method exploits.
EXACT_LAWS = [
    Case("y^2", square, (0, 2), [1.0], 1.0, law=(0, 1, 1), y_star=[INF]),
    Case("y^3", lambda x, y: y**3, (0, 2), [1.0], 0.5, law=(0, 0.5, 0.5**0.5)),
    Case("y^1.2", lambda x, y: y**1.2, (0, 10), [1.0], 5.0, law=(0, 5, 5.0**5)),
    Case("e^y", lambda x, y: np.exp(y), (0, 2), [0.0], 1.0, law=(0, 0, 1)),
    Case("y''=2y^3", lambda x, y: [y[1], 2 * y[0] ** 3], (0, 2), [1.0, 1.0], 1.0, law=(1, 2, 1)),
    Case("y'''=6y^4", lambda x, y: [y[1], y[2], 6 * y[0] ** 4], (0, 2), [1.0, 1.0, 2.0], 1.0, law=(2, 3, 2)),
]
ASYMPTOTIC_LAWS = [
    Case("tangent", tangent, (0, 10), [0.0], PI / 2, law=(0, 1, 1)),
    Case("x^2+y^2", lambda x, y: x * x + y * y, (0, 3), [0.0], 2.003147359426884708, law=(0, 1, 1)),
    Case("y''=y^3", lambda x, y: [y[1], y[0] ** 3], (0, 5), [1.0, 0.0], 1.8540746773013719,
         law=(0, 1, 2**0.5)),
    Case("Painleve I", lambda x, y: [y[1], 6 * y[0] ** 2 + x], (0, 5),
         [-0.1875543083404949, 0.3049055602612289], 2.384168769568817, law=(0, 2, 1)),
    Case("y''=e^y", lambda x, y: [y[1], np.exp(y[0])], (0, 5), [0.0, 0.0], PI / 2**0.5, law=(0, 0, 2)),
    Case("Blasius", lambda x, y: [y[1], y[2], -0.5 * y[0] * y[2]], (0, -10), [0.0, 0.0, 0.3320573362151963],
         -5.69003805452264, law=(0, 1, 6), known_to=1e-13),
    Case("above a threshold", lambda x, y: 2 * y * y - y, (0, 10), [0.51], math.log(51), law=(0, 1, 0.5)),
    Case("thermal runaway", lambda x, y: np.exp(y) - y, (0, 5), [0.0], 1.359098277113548265, law=(0, 0, 1)),
]

SINGULAR = [
    *EXACT_LAWS,
    *ASYMPTOTIC_LAWS,
    Case("backward", tangent, (0, -INF), [1.0], -3 * PI / 4, law=(0, 1, -1), y_star=[-INF]),
    Case("y^1.01", lambda x, y: y**1.01, (0, 200), [1.0], 100.0),
    Case("y^101", lambda x, y: y**101, (0, 2), [1.0], 0.01, y_star=[INF]),
    by_quadrature("y^2 ln y", lambda y: y * y * np.log(y), 2.0),
    by_quadrature("y^2, then y^3", lambda y: y * y + 1e-3 * y**3, 1.0, law=(0, 0.5, 500**0.5)),
    by_quadrature("exp(y^2)", lambda y: np.exp(y * y), 1.0, end=20, y_star=[INF]),
    by_quadrature("exp(exp(y))", lambda y: np.exp(np.exp(y)), 0.0, end=6),
    Case("y ln^2 y", lambda x, y: y * np.log(y) ** 2, (0, 5), [2.0], 1 / math.log(2), accuracy=1e-5),
    Case("y ln^1.5 y", lambda x, y: y * 5e6 * np.log(y * 5e6) ** 1.5 / 1e13, (0, 1e7), [math.e / 5e6], 4e6,
         accuracy=1e-4),
    Case("math.exp", lambda x, y: [math.exp(y[0])], (0, 2), [0.0], 1.0),
    Case("after a jump", lambda x, y: y * (1 - y / 12) - 4 * (x <= 5), (0, 10), [6.0], 5.45130994461523,
         law=(0, 1, -12), accuracy=1e-7),
    Case("switched on", lambda x, y: (x > 1) * (1 + y * y), (0, 5), [0.0], 1 + PI / 2, accuracy=1e-7),
    Case("square-root start", lambda x, y: 1.5 * np.sqrt(x) * (1 + y * y), (0, 5), [0.0],
         (PI / 2) ** (2 / 3)),
    Case("oscillates first", lambda x, y: [y[1], np.sin(0.05 * x) - y[0] + 0.09 * y[0] ** 3], (0, 30),
         [-1.0, 0.0], 29.659616486, known_to=1e-10),
    Case("spiral", lambda x, y: (y @ y) * np.array([y[0] - y[1], y[1] + y[0]]), (0, 5), [1.0, 0.0], 0.5),
    Case("complex ray", lambda x, y: np.exp(0.7j) * y * y, (0, 5), [np.exp(-0.7j)], 1.0,
         law=(0, 1, np.exp(-0.7j))),
    Case("twins", square, (0, 5), [1.0, 1.0], 1.0, y_star=[INF, INF]),
    Case("race", square, (0, 5), [1.0, 0.9, -3.0], 1.0, y_star=[INF, 9, -0.75]),
    Case("passengers", lambda x, y: [y[0] ** 2, y[0], 3 * y[0] * y[2], y[0] ** 0.5, np.cos(x), 0], (0, 5),
         [1.0, 0, 1, 0, 0, 7], 1.0, law=(2, 3, 1), y_star=[INF, INF, INF, 2, math.sin(1), 7]),
    Case("stiff passenger", lambda x, y: [1 + y[0] ** 2, -1e7 * (y[1] - np.cos(x))], (0, 5), [0.0, 0.0],
         PI / 2),
    Case("ever stiffer follower", lambda x, y: [y[0] ** 2, -1e3 * y[0] ** 3 * (y[1] - y[0])], (0, 3),
         [1.0, 1.0], 1.0, law=(1, 1, 1), y_star=[INF, INF]),
    Case("fuel burns out", lambda x, y: [y[0] ** 2, -y[0] ** 2 * (y[1] - 1)], (0, 2), [1.0, 2.0], 1.0,
         y_star=[INF, 1]),
    Case("slows down high up", lambda x, y: y * y * np.where(y < 2e9, 1, 0.01), (0, 5), [1.0], 1 + 99 / 2e9,
         law=(0, 1, 100)),
    # The root of x + a (sin(w x + c) - sin(c)) / w = 1 / y0.
    Case("oscillating factor", lambda x, y: y * y * (1 + 2.19 * np.cos(14.7 * x + 4.8)), (0, 10), [0.69],
         1.3569326237, known_to=1e-10),
    Case("Unix time", lambda x, y: 100 * (1 + y * y), (1.7e9, 1.7e9 + 1), [0.0], 1.7e9 + PI / 200,
         law=(0, 1, 0.01), known_to=1e-4),
    Case("far logarithm", lambda x, y: 1 / (1e8 + 1 - x), (1e8, 1e8 + 2), [0.0], 1e8 + 1, known_to=1e-4),
    Case("far origin", square, (1e6, 1e6 + 2), [1.0], 1e6 + 1, known_to=1e-9),
    Case("tiny time scale", square, (0, 1e-12), [1e15], 1e-15, law=(0, 1, 1)),
    Case("tiny units", lambda x, y: [1e-20 + 1e20 * y[0] ** 2, 0], (0, 5), [0.0, 1.0], PI / 2),
    Case("starts below atol", square, (0, 2e9), [1e-9], 1e9),
    Case("seed below atol", lambda x, y: y + y * y, (0, 30), [1e-12], math.log1p(1e12)),
    Case("on the span's end", tangent, (0, PI / 2), [0.0], PI / 2),
    Case("just inside the span", tangent, (0, PI / 2 + 1e-9), [0.0], PI / 2),
    Case("1/(1-x)", lambda x, y: 1 / (1 - x), (0, 5), [0.0], 1.0, law=(0, 0, 1)),
    Case("y/(1-x)", lambda x, y: y / (1 - x), (0, 5), [1.0], 1.0, law=(0, 1, 1)),
    Case("1/(x-2) at the end", lambda x, y: 1 / (x - 2), (0, 2), [5.0], 2.0, y_star=[-INF]),
    Case("rounded inside fun", lambda x, y: 1 / (31 - (x + 30)), (0, 3), [0.0], 1.0),
    Case("|1-x|^-1/2", lambda x, y: abs(1 - x) ** -0.5, (0, 3), [0.0], 1.0, "quench", (0, -0.5, -2), [2]),
    Case("quench", lambda x, y: -2 / y, (0, 50), [5.0], 6.25, "quench", (0, -0.5, 2), [0]),
    Case("quench at 1", lambda x, y: 1 / (1 - y) ** 2, (0, 3), [0.0], 1 / 3, "quench",
         (0, -1 / 3, -(3 ** (1 / 3))), [1]),
    Case("quench at a domain's edge", lambda x, y: [-1 / math.sqrt(y[0])], (0, 3), [1.0], 2 / 3, "quench"),
    Case("Rayleigh", lambda x, y: [y[1], (-1 - 1.5 * y[1] ** 2) / y[0]], (0, 2), [1.0, 0.0],
         math.sqrt(1.5 * PI) * math.gamma(5 / 6) / math.gamma(1 / 3), y_star=[0, -INF]),
    Case("collision at 3", lambda x, y: [y[1], -1 / (y[0] - 3) ** 2], (0, 5), [4.0, 0.0], FALL_TIME,
         law=(1, 1 / 3, -((4 / 3) ** (1 / 3))), y_star=[3, -INF]),
    Case("fall in the plane", kepler, (0, 5), [0.6, 0.8, 0, 0], FALL_TIME, y_star=[0, 0, -INF, -INF]),
    Case("logarithmic speed", lambda x, y: [y[1], -1 / y[0]], (0, 5), [1.0, 0.0], (PI / 2) ** 0.5),
    Case("logarithmic speed at 3", lambda x, y: [y[1], -1 / (y[0] - 3)], (0, 5), [4.0, 0.0], (PI / 2) ** 0.5),
    Case("heat, 31 states", heat(32)[0], (0, 1), heat(32)[2], HEAT_X_STAR[32]),
]

LOOK_ALIKES = [
    regular("just outside the span", tangent, (0, PI / 2 - 1e-9), [0.0], y_end=1e9, accuracy=1e-2),
    regular("flame", lambda x, y: y * y - y**3, (0, 2e6), [1e-6], y_end=1.0),
    regular("levels off at 1e12", lambda x, y: y * y * (1 - y / 1e12), (0, 2), [1.0], y_end=1e12),
    regular("levels off at 1e18", lambda x, y: y * y * (1 - y / 1e18), (0, 2), [1.0], y_end=1e18),
    regular("y^3 levels off", lambda x, y: y**3 * (1 - y / 1e12), (0, 2), [1.0], y_end=1e12),
    regular("e^y levels off", lambda x, y: np.exp(y) * (1 - y / 40), (0, 2), [0.0], y_end=40),
    regular("turns linear", lambda x, y: y * y / (1 + (y / 1e12) ** 2), (0, 2), [1.0], y_end=1e24),
    regular("Arrhenius", lambda x, y: np.exp(y / (1 + 0.02 * y)), (0, 2), [0.0]),
    regular("switched off", lambda x, y: y * y * (y < 1e8), (0, 2), [1.0], y_end=1e8, accuracy=1e-6),
    regular("softened quench", lambda x, y: -y / (y * y + 1e-16), (0, 2), [1.0]),
    regular("sharp peak", lambda x, y: 1 / ((x - 1) ** 2 + 1e-12), (0, 2), [0.0],
            y_end=2e6 * math.atan(1e6), accuracy=1e-6),
    regular("near a complex pole", square, (0, 2), [1 / (1 + 1e-9j)], y_end=1 / (-1 + 1e-9j), accuracy=1e-5),
    regular("near miss in orbit", kepler, (0, 2), [0.6, 0.8, -8e-4, 6e-4]),
    regular("levels off, stiff follower",
            lambda x, y: [y[0] ** 2 * (1 - y[0] / 1e12), -1e3 * y[0] ** 2 * (y[1] - y[0])], (0, 3), [1, 1],
            y_end=1e12),
    regular("huge first slope from zero", lambda x, y: 1e160 * (1 - y), (0, 1), [0.0], y_end=1.0),
    regular("huge first slope", lambda x, y: 1e50 / y, (1, 2), [1e6], y_end=2e50**0.5),
    regular("Robertson", robertson, (0, 40), [1.0, 0.0, 0.0], y_end=0.7158270687, accuracy=1e-7),
    regular("e^600", lambda x, y: y, (0, 600), [1.0], y_end=math.exp(600), accuracy=1e-6),
    regular("exponential", lambda x, y: y, (0, 1000), [1.0], "overflow"),
    regular("turns exponential", lambda x, y: y * y / (1 + y / 1e12), (0, 2), [1.0], "overflow"),
    regular("y ln y", lambda x, y: y * np.log(y), (0, 20), [2.0], "overflow"),
    regular("y ln y ln ln y", lambda x, y: y * np.log(y) * np.log(np.log(y)), (0, 50), [20.0], "overflow"),
    regular("leaves its domain", lambda x, y: [math.sqrt(1 - x)], (0, 2), [1.0], "failed"),
    regular("NaN from 1e6 on", lambda x, y: np.where(y < 1e6, y * y, np.nan), (0, 2), [1.0], "failed"),
]
# fmt: on


class Counted:
    """Counts calls, and fails the test on one outside the span."""

    def __init__(self, fun, span=(-INF, INF)):
        self.fun, self.span, self.calls = fun, span, 0

    def __call__(self, x, y, *args):
        assert min(self.span) <= x.real <= max(self.span)
        self.calls += 1
        return self.fun(x, y, *args)


STEPPERS = ["RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA"]
TRANSFORMATIONS = [
    {},
    {"method": "differential"},
    *({"g": g} for g in ("f/y", "f/t", "t/y", "hodograph", "arc-length")),
]
