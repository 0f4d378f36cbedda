"""Random families of problems with known answers. Each function draws one `Case` from a generator."""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np
from problems import PI, Case, regular
from scipy.integrate import quad
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.optimize import brentq
from scipy.special import erf, erfc

from blowup_ivp import solve_blowup_ivp

FAMILIES = {}
SETTINGS = [
    {},
    *({"rtol": rtol} for rtol in (1e-2, 1e-4, 1e-6, 1e-8, 1e-10)),
    *({"method": name} for name in ("RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA")),
]
# The steppers that rightly give up on a family, or take minutes.
STIFF = dict.fromkeys(
    ["stiff_follower", "coordinate_pole", "plateau", "stiff_bursts_in_single_precision"], ("RK23", "RK45", "DOP853")
)
STIFF["stiff_bursts_in_single_precision"] += ("LSODA",)


def family(draw):
    """Register a function that draws a case, under its own name."""
    FAMILIES[draw.__name__] = draw
    return draw


def member(name, number, seed=0):
    """Return the case with this number in the family, which is the same on every call."""
    return FAMILIES[name](np.random.default_rng([seed, number, *name.encode()]))


def grade(case, result):
    """Return the grade of a result, which is "right" if it has the case's outcome and its bar covers the error of x*.

    The grade is "short" if the error is up to ten times the bar, "none" if the result gives no verdict, and "wrong" if
    it gives another verdict or the error is larger still.
    """
    if result.outcome != case.outcome:
        return "none" if result.outcome in ("failed", "budget") else "wrong"
    if case.x_star is None:
        return "right"
    error = abs(result.x_star - case.x_star) - case.known_to * case.distance
    if error <= result.x_star_error:
        return "right"
    return "short" if error <= 10 * result.x_star_error else "wrong"


def solve(case, **options):
    return solve_blowup_ivp(case.fun, case.span, case.y0, **options)


def decades(rng, low, high):
    """Draw a number of two digits whose logarithm is uniform between these powers of ten."""
    return float(f"{10 ** rng.uniform(low, high):.2g}")


def between(rng, low, high):
    return round(rng.uniform(low, high), 2)


def singular(rng, name, fun, y0, x_star, outcome="blowup", known_to=1e-13):
    """Return a singular case whose span ends between 1% and 1,000% past x*."""
    return Case(name, fun, (0.0, float(x_star * (1 + decades(rng, -2, 1)))), y0, x_star, outcome, known_to=known_to)


def integral(f, *points):
    return sum(quad(f, a, b, epsabs=0, epsrel=1e-12, limit=200)[0] for a, b in pairwise(points))


def root(f, low, high):
    return brentq(f, low, high, xtol=1e-300, rtol=1e-15)


# Autonomous equations y' = F(y). Each gives its name, F, y0, the time to its singularity, and the outcome.


def _power(rng):
    p, y0 = between(rng, 1.2, 5), between(rng, 0.4, 2)
    return f"y^{p} from {y0}", lambda y: y**p, y0, y0 ** (1 - p) / (p - 1), "blowup"


def _tangent(rng):
    y0 = between(rng, -5, 3)
    return f"tan from {y0}", lambda y: 1 + y * y, y0, math.pi / 2 - math.atan(y0), "blowup"


def _exponential(rng):
    y0 = between(rng, -2, 2)
    return f"e^y from {y0}", np.exp, y0, math.exp(-y0), "blowup"


def _quench(rng):
    q, level = between(rng, 0.4, 3), rng.choice([0.0, 1.0])
    return f"quench {q} at {level}", lambda y: -(abs(y - level) ** -q), level + 1, 1 / (q + 1), "quench"


def autonomous(rng):
    return [_power, _tangent, _exponential, _quench][rng.integers(4)](rng)


def separable(rng, name, a, area, last=1e3):
    """Draw a case y' = a(x) F(y), where `area` is the integral of a > 0 and x* lies before `last`."""
    law, f, y0, life, outcome = autonomous(rng)
    x_star = root(lambda x: area(x) - life, 0, last)
    return singular(rng, f"{law}, {name}", lambda x, y: a(x) * f(y), [y0], x_star, outcome)


@family
def plain(rng):
    return separable(rng, "as it is", lambda x: 1.0, lambda x: x)


@family
def oscillating_factor(rng):
    b, w = between(rng, 0.1, 0.9), between(rng, 1, 20)
    return separable(rng, f"b={b} w={w}", lambda x: 1 + b * np.cos(w * x), lambda x: x + b * math.sin(w * x) / w)


@family
def pulse(rng):
    b, c, w = between(rng, 0.5, 5), between(rng, 0.1, 1), between(rng, 0.05, 0.3)

    def area(x):
        return x + b * w * math.sqrt(math.pi) / 2 * (erf((x - c) / w) + erf(c / w))

    return separable(rng, f"b={b} c={c} w={w}", lambda x: 1 + b * np.exp(-(((x - c) / w) ** 2)), area)


@family
def steep_start(rng):
    """A transient whose slope is far above any that steps over the singularity would see."""
    k, share = decades(rng, 2, 5), between(rng, 0.05, 0.2)
    return separable(
        rng, f"k={k} {share}", lambda x: 1 + share * k * np.exp(-k * x), lambda x: x - share * math.expm1(-k * x)
    )


@family
def kinks(rng):
    knots = np.linspace(0, 4, int(decades(rng, 0.6, 1.7)))
    values = rng.uniform(0.5, 2, len(knots))

    def area(x):
        xs = np.append(knots[knots < x], x)
        heights = np.interp(xs, knots, values)
        return np.diff(xs) @ (heights[1:] + heights[:-1]) / 2

    return separable(rng, f"{len(knots)} knots", lambda x: np.interp(x, knots, values), area)


@family
def spline(rng):
    """A table whose interpolant has one or two continuous derivatives."""
    knots = np.linspace(0, 30, int(decades(rng, 1.3, 2.5)))
    a = [CubicSpline, PchipInterpolator][rng.integers(2)](knots, rng.uniform(1, 2, len(knots)))
    return separable(rng, f"{len(knots)} knots, {type(a).__name__}", a, a.antiderivative(), knots[-1])


@family
def jumps(rng):
    at, sizes = rng.uniform(0, 1.5, 3), rng.uniform(-0.3, 1, 3)
    return separable(rng, f"at {at.round(2)}", lambda x: 1 + sizes @ (x > at), lambda x: x + sizes @ (x - at).clip(0))


@family
def staircase(rng):
    """A table that holds each value until the next, with large steps or small ones."""
    count, spread = int(decades(rng, 0.7, 1.5)), decades(rng, -3, -0.1)
    law, f, y0, life, outcome = autonomous(rng)
    values, width = rng.uniform(1 - spread, 1 + spread, 3 * count), life / count
    areas = np.append(0, np.cumsum(values)) * width
    x_star = np.interp(life, areas, width * np.arange(len(areas)))

    def fun(x, y):
        return values[min(int(x / width), len(values) - 1)] * f(y)

    return singular(rng, f"{law}, {count} stairs of {spread}", fun, [y0], x_star, outcome)


@family
def flat_start(rng):
    """For a long time the solution moves by no more than its rounding."""
    n, c = int(rng.integers(4, 16)), between(rng, 5, 20)
    if rng.random() < 0.5:
        return separable(rng, f"x^{n}", lambda x: x**n, lambda x: x ** (n + 1) / (n + 1))
    return separable(rng, f"pulse at {c}", lambda x: 9 * np.exp(-((x - c) ** 2)), lambda x: 4.5 * PI**0.5 * erfc(c - x))


@family
def offset(rng):
    case, c = plain(rng), decades(rng, 0, 6) * rng.choice([-1, 1])
    name, y0 = f"{case.name}, plus {c}", [case.y0[0] + c]
    return replace(case, name=name, fun=lambda x, y: case.fun(x, y - c), y0=y0, known_to=1e-13 + 3e-15 * abs(c))


@family
def offset_quench(rng):
    """Past it the slope has either sign, and the whole change of y may be within the tolerance."""
    c, q = decades(rng, 1, 5), int(rng.integers(1, 4))
    return singular(rng, f"c={c} q={q}", lambda x, y: -((y - c) ** -float(q)), [c + 1], 1 / (q + 1), "quench", 1e-10)


@family
def units(rng):
    case, (x_unit, y_unit) = oscillating_factor(rng), rng.choice([-1, 1], 2) * 10 ** rng.uniform(-9, 9, 2)
    return replace(
        case,
        name=f"{case.name}, in units of {x_unit:.0e} and {y_unit:.0e}",
        fun=lambda x, y: case.fun(x / x_unit, y / y_unit) * (y_unit / x_unit),
        span=(0.0, case.span[1] * x_unit),
        y0=[case.y0[0] * y_unit],
        x_star=case.x_star * x_unit,
    )


@family
def spectators(rng):
    """Beside a large oscillator and a decay, which dominate the step sizes at first."""
    case, size, w, rate = offset(rng), decades(rng, -2, 4), between(rng, 0.3, 10), decades(rng, -1, 2)

    def fun(x, y):
        return [w * y[1], -w * y[0], case.fun(x, y[2]), -rate * y[3]]

    return replace(case, name=f"{case.name}, size={size} w={w}", fun=fun, y0=[size, 0, *case.y0, size])


@family
def in_a_field(rng):
    """One of forty components, of which the others diffuse."""
    case, size, i = plain(rng), decades(rng, -2, 3), rng.integers(40)
    case = offset(rng) if rng.random() < 0.3 else case

    def fun(x, y):
        return np.insert(np.diff(np.concatenate([[0], y[:i], y[i + 1 :], [0]]), 2), i, case.fun(x, y[i]))

    y0 = np.insert(size * rng.uniform(0, 1, 39), i, case.y0)
    return replace(case, name=f"{case.name}, size={size}", fun=fun, y0=y0)


@family
def stiff_follower(rng):
    case, rate = plain(rng), decades(rng, 2, 7)

    def fun(x, y):
        return [case.fun(x, y[0]), rate * (np.cos(x) - y[1])]

    return replace(case, name=f"{case.name}, rate={rate}", fun=fun, y0=[*case.y0, 0.0])


@family
def mixed_exponents(rng):
    """u'' = a u**p, with (u, u') turned by an angle so that cancellation eats u."""
    angle, life, p = between(rng, 0.1, 1.4), between(rng, 0.3, 3), int(rng.integers(2, 6))
    c, s, k = math.cos(angle), math.sin(angle), 2 / (p - 1)
    turn = np.array([[c, -s], [s, c]])

    def fun(x, y):
        return turn @ [c * y[1] - s * y[0], k * (k + 1) * (c * y[0] + s * y[1]) ** p]

    return singular(rng, f"p={p} angle={angle} life={life}", fun, turn @ [life**-k, k * life ** (-k - 1)], life)


@family
def bottleneck(rng):
    e, c, d = decades(rng, -10, -2), decades(rng, -1, 3) * rng.choice([-1, 1]), between(rng, 0.2, 3)
    x_star = (math.pi - math.atan(e**0.5 / d)) / e**0.5
    return singular(rng, f"e={e} c={c} d={d}", lambda x, y: e + (y - c) ** 2, [c - d], x_star)


@family
def closed_bottleneck(rng):
    e, c = decades(rng, -10, -2), between(rng, -5, 5)
    return regular(f"e={e} c={c}", lambda x, y: (y - c) ** 2 - e, (0.0, between(rng, 1, 30) / e**0.5), [c - 1])


@family
def threshold(rng):
    c, k = decades(rng, -1, 2), between(rng, 0.3, 3)
    y0 = c * (1 + decades(rng, -9, -1))
    x_star = math.log(y0 / (y0 - c)) / (k * c)
    return singular(rng, f"c={c} k={k} y0={y0}", lambda x, y: k * y * (y - c), [y0], x_star)


@family
def below_a_threshold(rng):
    y0 = 1 - decades(rng, -9, -1)
    return regular(f"y0={y0}", lambda x, y: y * (y - 1), (0.0, between(rng, 5, 80)), [y0])


@family
def moving_threshold(rng):
    """y = g(x) + u, where u starts just to one side of its threshold at zero."""
    b, w, k, c = between(rng, 0.3, 3), between(rng, 0.5, 6), between(rng, 0.5, 2), between(rng, 0.5, 2)
    u0 = decades(rng, -6, -1) * int(rng.choice([1, 1, -1]))
    name = f"b={b} w={w} k={k} c={c} u0={u0}"

    def fun(x, y):
        u = y - b * np.sin(w * x)
        return b * w * np.cos(w * x) + k * u * (u + c)

    x_star = math.log1p(c / abs(u0)) / (k * c)
    case = singular(rng, name, fun, [u0], x_star, known_to=1e-13 + 1e-15 / abs(u0))
    return case if u0 > 0 else regular(name, fun, case.span, [u0])


@family
def fading_factor(rng):
    """Its whole integral is just more, or just less, than the singularity needs."""
    law, f, y0, life, outcome = autonomous(rng)
    d, k, shape = decades(rng, -6, -1) * int(rng.choice([1, 1, -1])), between(rng, 0.3, 3), rng.integers(3)
    a, inverse = [
        (lambda u: np.exp(-u), lambda left: -math.log(left)),
        (lambda u: 2 * u * np.exp(-u * u), lambda left: math.sqrt(-math.log(left))),
        (lambda u: 3 * (1 + u) ** -4.0, lambda left: left ** (-1 / 3) - 1),
    ][shape]
    name, fun = f"{law}, d={d} k={k} shape {shape}", lambda x, y: life * (1 + d) * k * a(k * x) * f(y)
    case = singular(rng, name, fun, [y0], inverse(abs(d) / (1 + d)) / k, outcome, 1e-13 + 1e-15 / abs(d))
    return case if d > 0 else regular(name, fun, case.span, [y0])


@family
def dip(rng):
    a, c = between(rng, 2, 10), rng.choice([0.0, 0.0, 3.0])
    a = min(a, 6.0) if c else a  # a deeper one would be lost in the rounding of c
    x_star, known_to = a + (a * a + math.log(4)) ** 0.5, 1e-13 + 1e-16 * c * math.exp(a * a / 2)
    return singular(
        rng, f"a={a} c={c}", lambda x, y: (x - a) * (y - c) * (1 + y - c), [1 + c], x_star, known_to=known_to
    )


@family
def graze(rng):
    """y' = y**p cos x comes nearest to blowing up at x = pi / 2."""
    d, p = decades(rng, -7, -1) * int(rng.choice([1, -1])), rng.choice([1.5, 2, 3])
    y0, name = ((1 + d) / (p - 1)) ** (1 / (p - 1)), f"d={d} p={p}"
    x_star, outcome = (math.asin(1 / (1 + d)), "blowup") if d > 0 else (None, "completed")
    return Case(name, lambda x, y: y**p * np.cos(x), (0.0, between(rng, 2, 6)), [y0], x_star, outcome, known_to=2e-12)


@family
def fixed_pole(rng):
    """Its place is set by x alone, beside a smooth term."""
    c, p, y0 = between(rng, 0.3, 5), rng.choice([0.25, 0.5, 0.75, 1, 1.5, 2, 3]), decades(rng, -1, 2)
    b, odd = rng.choice([0.0, 0.0, 0.5]), rng.random() < 0.3

    def fun(x, y):
        return (np.sign(c - x) if odd else 1.0) * np.abs(c - x) ** -p - b * y / y0

    return singular(rng, f"c={c} p={p} y0={y0} b={b} odd={odd}", fun, [y0], c, "quench" if p < 1 else "blowup")


@family
def softened_pole(rng):
    c, e, p = between(rng, 0.3, 5), decades(rng, -9, -2), rng.choice([0.25, 0.5, 1])
    return regular(f"c={c} e={e} p={p}", lambda x, y: ((x - c) ** 2 + e * e) ** -p + 0 * y, (0.0, 2.3 * c), [1.0])


@family
def plateau(rng):
    top, p = decades(rng, 2, 14), rng.choice([1.5, 2, 3])
    return regular(f"top={top} p={p}", lambda x, y: y**p * (1 - y / top), (0.0, between(rng, 2.2, 9)), [1.0])


@family
def semenov(rng):
    """y' = k e^y - y, just above the critical k = 1/e."""
    d = decades(rng, -6, 0)
    x_star = integral(lambda u: 1 / (math.expm1(u) - u + d * math.exp(u)), -1, -0.01, 0, 0.01, 1, 60)
    return singular(rng, f"d={d}", lambda x, y: (1 + d) * np.exp(y - 1) - y, [0.0], x_star, known_to=1e-9)


@family
def barrier(rng):
    """y'' = y**3 - y from the bottom of its well, with just over or just under the energy to leave it."""
    d = decades(rng, -8, -1) * int(rng.choice([1, -1]))
    fun, y0 = (lambda x, y: [y[1], y[0] ** 3 - y[0]]), [0.0, ((1 + d) / 2) ** 0.5]
    if d < 0:
        return regular(f"d={d}", fun, (0.0, between(rng, 10, 60)), y0)
    near = [1 + side * 10.0**-k for side in (-1, 1) for k in range(1, 5)]
    x_star = integral(lambda y: (2 / ((y * y - 1) ** 2 + d)) ** 0.5, *sorted([0, *near, 1, 2, math.inf]))
    return singular(rng, f"d={d}", fun, y0, x_star, known_to=1e-11 + 1e-15 / d)


@family
def fall(rng):
    """r'' = -r**-q from rest, onto a centre that is not the origin."""
    q, centre, height = rng.choice([1.5, 2, 3]), rng.choice([0.0, 1.0, 50.0]), between(rng, 0.5, 3)
    m = q - 1
    beta = math.gamma(1 / m + 0.5) * math.gamma(0.5) / math.gamma(1 / m + 1)
    x_star = height ** (1 + m / 2) * beta / math.sqrt(2 * m)

    def fun(x, y):
        return [y[1], -np.sign(y[0] - centre) * np.abs(y[0] - centre) ** -q]

    return singular(rng, f"q={q} centre={centre} height={height}", fun, [centre + height, 0.0], x_star)


@family
def coordinate_pole(rng):
    """Stiffness that rises hugely and falls, beside a blow-up that comes later."""
    floor, at = decades(rng, -30, -4), between(rng, 0.2, 1.3)

    def fun(x, y):
        return [1 + y[0] ** 2, (1 - y[1]) / ((x - at) ** 2 + floor)]

    return singular(rng, f"floor={floor} at={at}", fun, [0.0, 0.0], math.pi / 2)


# Regular problems that look singular, and singular ones whose approach ends before the horizon.


def in_single_precision(fun):
    return lambda x, y: np.asarray(fun(np.float32(x), y.astype(np.float32)), np.float32)


@family
def rebound(rng):
    """A bubble with a trace of gas, whose least radius follows from its energy integral."""
    radius, exponent = decades(rng, -9, -2), rng.choice([4.0, 4.2, 5.0])
    gas = (exponent - 3) / 3 * radius ** (exponent - 3)

    def fun(x, y):
        return [y[1], (gas * y[0] ** -exponent - 1 - 1.5 * y[1] ** 2) / y[0]]

    return regular(f"radius={radius} exponent={exponent}", fun, (0.0, between(rng, 1, 1.6)), [1.0, 0.0])


@family
def pericentre(rng):
    """A fall in the plane that misses its centre, in a frame that is turned by some angle."""
    momentum, angle = decades(rng, -4.5, -2), between(rng, 0, 1.5)
    c, s = math.cos(angle), math.sin(angle)

    def fun(x, y):
        return [y[2], y[3], *(-y[:2] / math.hypot(y[0], y[1]) ** 3)]

    # It ends soon after, since a loose stepper's errors at the pericentre leave it in a tiny orbit.
    end = PI * (2 - momentum**2) ** -1.5 + 300 * momentum**3
    return regular(f"momentum={momentum} angle={angle}", fun, (0.0, end), [c, s, -s * momentum, c * momentum])


@family
def cusp(rng):
    """The slope is bounded, and has an infinite derivative at a value of x or of y."""
    power, height, place = decades(rng, -1.6, -0.3), between(rng, 0.3, 0.9), between(rng, 0.5, 3)
    shape = rng.integers(3)
    fun = [
        lambda x, y: 1 + height * np.sign(y - place) * abs(y - place) ** power,
        lambda x, y: 1.2 - height * abs(y - place) ** power,
        lambda x, y: 2 - abs(x - 0.4) ** power + 0 * y,
    ][shape]
    return regular(f"shape {shape}, {power}, {height} at {place}", fun, (0.0, 1.0), [place - 0.1])


@family
def peak_in_single_precision(rng):
    width, power, place = decades(rng, -4, -1.5), rng.choice([0.25, 0.5, 1]), between(rng, 0.5, 2)
    name = f"width={width} power={power} at {place}"
    if rng.random() < 0.5:
        fun = in_single_precision(lambda x, y: ((place - y) ** 2 + width**2) ** -power)
        return regular(f"{name} in y", fun, (0.0, 2 * place ** (2 * power + 1)), [0.0])
    fun = in_single_precision(lambda x, y: ((place - x) ** 2 + width**2) ** -power + 0 * y)
    return regular(f"{name} in x", fun, (0.0, 2 * place), [0.0])


@family
def resonance(rng):
    """The Poisson kernel, whose denominator cancels to between 500 and 1e9 times its rounding."""
    gap, frequency = decades(rng, -6.3, -3), between(rng, 0.5, 3)
    r = 1 - gap

    def fun(x, y):
        return [(1 - r * r) / (1 + r * r + 2 * r * np.cos(frequency * x))]

    return regular(f"gap={gap} frequency={frequency}", fun, (0.0, 2 * PI / frequency), [0.0])


@family
def levelling_off(rng):
    """A blow-up or a quench that a small constant softens, at any log distance short of the horizon."""
    shape, place = rng.integers(4), rng.choice([0.0, 1.0])
    e = decades(rng, -18 if shape < 2 or not place else -10, -2)
    fun, y0 = [
        (lambda x, y: y * y / (1 + e * y * y), 1.0),
        (lambda x, y: 1 / (np.exp(-y) + e), 0.0),
        (lambda x, y: -1 / (abs(y - place) + e), place + 1),
        (lambda x, y: -(((y - place) ** 2 + e * e) ** -0.25), place + 1),
    ][shape]
    return regular(f"shape {shape}, e={e} at {place}", fun, (0.0, between(rng, 1.1, 2)), [y0])


@family
def stiff_bursts_in_single_precision(rng):
    if rng.random() < 0.5:
        mu = decades(rng, 2, 3.3)
        fun = in_single_precision(lambda x, y: [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]])
        return regular(f"van der Pol, {mu}", fun, (0.0, mu), [2.0, 0.0])
    saturation, use = between(rng, 0.02, 0.06), decades(rng, -2.3, -1.7)

    def ignition(x, y):
        rate = y[1] * np.exp(y[0] / (1 + saturation * y[0]))
        return [rate - 0.5 * y[0], -use * rate]

    return regular(f"ignition, {saturation} {use}", in_single_precision(ignition), (0.0, 5.0), [0.0, 1.0])


@family
def singular_in_single_precision(rng):
    case = [plain, fixed_pole, fall, mixed_exponents][rng.integers(4)](rng)
    return replace(case, name=f"{case.name}, in single precision", fun=in_single_precision(case.fun), known_to=1e-4)


@family
def weak_singularity(rng):
    """Its power is so low that rounding ends the approach before the slope has grown much."""
    power, place, constant = between(rng, 0.1, 0.3), between(rng, 0.5, 3), rng.choice([0.0, 0.5, -0.3])
    name = f"power={power} at {place}, plus {constant}"
    if rng.random() < 0.5:
        return singular(
            rng, f"{name} in x", lambda x, y: abs(place - x) ** -power + constant + 0 * y, [0.0], place, "quench"
        )
    life = integral(lambda gap: 1 / (gap**-power + constant), 0, 1e-6, 1)
    return singular(
        rng, f"{name} in y", lambda x, y: abs(place - y) ** -power + constant, [place - 1], life, "quench", 1e-10
    )


@family
def short_of_the_origin(rng):
    power, end = between(rng, 0.5, 6), decades(rng, -40, -10) * rng.choice([-1, 1])
    return regular(f"x^-{power} to {end}", lambda x, y: -power * y / x, (math.copysign(1, end), end), [1.0])


@family
def softened_zero_over_zero(rng):
    """y falls as |x - c| ** k and rises again, where a small constant keeps `fun` finite."""
    k, c, e = between(rng, 0.5, 3), between(rng, 0.5, 2), decades(rng, -6, -2)
    return regular(f"k={k} c={c} e={e}", lambda x, y: k * y * (x - c) / ((x - c) ** 2 + e * e), (0.0, 2 * c), [1.0])
