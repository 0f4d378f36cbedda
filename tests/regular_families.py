"""Random families of regular problems, written as researchers write them, on which we must not do worse than solve_ivp.

Each function draws one `Model` from a generator. `compare` solves it with both and names what falls short.
"""

import logging
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.fft import fft, ifft, irfft, rfft
from problems import Counted
from random_families import between, decades
from scipy.integrate import solve_ivp

from blowup_ivp import solve_blowup_ivp

KINDS = {}
# The promise: the whole span is checked within this many times solve_ivp's calls, plus this many.
CALLS_RATIO, SPARE_CALLS = 10, 3000
# Neither solver bounds its global error, so ours may be this many times the larger of solve_ivp's and the tolerance.
ERROR_RATIO = 10


@dataclass
class Model:
    name: str
    fun: Callable
    span: tuple
    y0: np.ndarray
    stepper: str = "RK45"  # one of solve_ivp's that suits it
    exact_fun: Callable | None = None  # the same equation without the noise
    tightest_rtol: float = 1e-9  # that a user could ask of it
    scale: float = 1.0  # of y, for atol


def kind(*draws):
    return lambda rng: draws[rng.integers(len(draws))](rng)


def member(name, number, seed=0):
    return KINDS[name](np.random.default_rng([seed, number, *name.encode()]))


def settings(model):
    """Yield the options to try: the defaults, and a loose and a tight tolerance with and without the stepper named."""
    yield {}
    for rtol in (1e-4, (1e-4 * model.tightest_rtol) ** 0.5, model.tightest_rtol):
        tolerances = {"rtol": rtol, "atol": rtol * model.scale / 100}
        yield tolerances
        yield {"method": model.stepper, **tolerances}


@np.errstate(all="ignore")
def reference(model):
    """Return the final state, by one of SciPy's steppers at a tight tolerance."""
    stepper = "DOP853" if model.stepper == "RK45" else "Radau"
    fun = model.exact_fun or model.fun
    return solve_ivp(fun, model.span, model.y0, stepper, rtol=1e-12, atol=1e-14 * model.scale).y[:, -1]


@contextmanager
def _calls_of_solve_ivps_steps():
    logger, handler, calls = logging.getLogger("blowup_ivp"), logging.Handler(), []
    handler.emit = lambda record: calls.extend([record.args[3]] * (record.args[0] == "solve_ivp's steps"))
    level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield calls
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


@np.errstate(all="ignore")
def compare(model, options, truth):
    """Return our calls, solve_ivp's, and the first promise that we break or None. Both count every call of `fun`."""
    ours, theirs = Counted(model.fun), Counted(model.fun)
    plain = solve_ivp(theirs, model.span, model.y0, **{"method": model.stepper, **options})
    assert plain.success, f"solve_ivp does not suit {model.name}"
    with _calls_of_solve_ivps_steps() as promised:
        result = solve_blowup_ivp(ours, model.span, model.y0, **options)
    # With a loose rtol and no stepper named, RK45's own steps are promised, however badly they suit the problem.
    yardstick = max([theirs.calls, *promised])
    limit = CALLS_RATIO * yardstick + SPARE_CALLS
    tolerance = options.get("atol", 1e-6) + options.get("rtol", 1e-3) * abs(truth).max()
    allowed = ERROR_RATIO * max(tolerance, abs(plain.y[:, -1] - truth).max())
    promises = {  # an answer that has a `y_error` is solve_ivp's own
        "not completed": result.outcome == "completed",
        "inaccurate": result.y_error is not None or abs(result.y[:, -1] - truth).max() <= allowed,
        "not checked": result.checked_to == model.span[1],
        "expensive": ours.calls <= limit,
    }
    return ours.calls, yardstick, next((fault for fault, holds in promises.items() if not holds), None)


# Spectral: most modes hold nothing but the rounding of the transforms.


def _grid(rng):
    points = int(rng.choice([12, 16, 32, 48, 64, 96, 128]))
    return points, np.arange(points // 2 + 1), 2 * np.pi * np.arange(points) / points


def _burgers(rng):
    (points, k, grid), viscosity = _grid(rng), decades(rng, -2, -1)
    kept = k <= points // 3

    def fun(x, w):
        return -0.5j * k * kept * rfft(irfft(w) ** 2) - viscosity * k * k * w

    start = kept * rfft(between(rng, 0, 1) * rng.integers(2) + np.sin(grid))
    return Model(f"Burgers, {points} points, {viscosity}", fun, (0, between(rng, 0.3, 2)), start, scale=points)


def _allen_cahn(rng):
    (points, k, grid), diffusion = _grid(rng), decades(rng, -2.5, -1.5)

    def fun(x, w):
        return (1 - diffusion * k * k) * w - rfft(irfft(w) ** 3)

    start = rfft(between(rng, 0.1, 1) * np.cos(grid) + between(rng, 0.05, 0.3))
    return Model(f"Allen-Cahn, {points} points, {diffusion}", fun, (0, between(rng, 1, 4)), start, scale=points)


def _schroedinger(rng):
    points = int(rng.choice([8, 16, 32]))
    k, grid, sign = np.fft.fftfreq(points, 1 / points), 2 * np.pi * np.arange(points) / points, rng.choice([-1, 1])

    def fun(x, w):
        u = ifft(w)
        return 1j * (sign * fft(abs(u) ** 2 * u) - 0.1 * k * k * w)

    start = fft(1 + between(rng, 0.01, 0.3) * np.cos(grid))
    return Model(f"Schroedinger, {points} points, {sign}", fun, (0, between(rng, 0.5, 3)), start, scale=points)


def _advection_on_the_grid(rng):
    points, k, grid = _grid(rng)
    speed = 1 + between(rng, 0, 0.5) * np.sin(grid)
    start = np.exp(-decades(rng, 0.3, 1.5) * (grid - np.pi) ** 2)
    return Model(f"advection, {points} points", lambda x, u: -speed * irfft(1j * k * rfft(u)), (0, 1), start)


KINDS["spectral"] = kind(_burgers, _allen_cahn, _schroedinger, _advection_on_the_grid)


# Single precision: `fun` rounds its arguments and all that it computes to seven digits.


def _in_single_precision(name, fun, span, y0, **more):
    def rounded(x, y):
        return np.asarray(fun(np.float32(x), y.astype(np.float32)), np.float32)

    return Model(name, rounded, span, np.asarray(y0, float), exact_fun=fun, tightest_rtol=1e-6, **more)


def _neural_network(rng):
    size = int(rng.choice([2, 3, 8, 30, 80]))
    inner, outer = (rng.normal(size=shape).astype(np.float32) for shape in ((32, size), (size, 32)))

    def fun(x, y):
        return outer @ np.tanh(inner @ y / size**0.5 + x) / 6 - y / 5

    return _in_single_precision(f"a network of {size}", fun, (0, between(rng, 1, 4)), rng.normal(size=size))


def _diffusion_sampler(rng):
    size, rate = int(rng.choice([1, 5, 40])), between(rng, 2, 5)

    def fun(x, y):
        mean = np.exp(-rate * x * x - x / 20)
        variance = 1 - mean * mean
        return -(2 * rate * x + 0.05) * (y + (mean * np.tanh(mean * y / variance) - y) / variance)

    end = decades(rng, -3, -1)
    model = _in_single_precision(f"a sampler of {size}, {rate}", fun, (1, end), rng.normal(size=size))
    if end < 1e-2:  # the variance then cancels to four digits or fewer
        model.tightest_rtol = 1e-5
    return model


def _relaxation(rng):
    rate, level = between(rng, 0.5, 3), decades(rng, 0, 2)

    def fun(x, y):
        return [rate * y[0] * (1 - y[0] / level), y[0] / level - y[1]]

    return _in_single_precision(f"logistic to {level}", fun, (0, between(rng, 5, 40)), [0.1, 0])


def _stiff_follower(rng):
    rate = decades(rng, 3, 5)

    def fun(x, y):
        return [-y[0] * y[1] / 3, rate * (1 + y[0] - y[1] ** 2)]

    model = _in_single_precision(f"a follower at {rate}", fun, (0, 5), [1, 1], stepper="BDF")
    model.tightest_rtol = 1e-5  # at a tighter one, SciPy's implicit steppers crawl
    return model


KINDS["single precision"] = kind(_neural_network, _diffusion_sampler, _relaxation, _stiff_follower)


# Cancelling: a slope is the small difference of large terms.


def _beside_an_equilibrium(rng):
    level, gap = decades(rng, 1, 3), decades(rng, -7, -3)

    def fun(x, y):
        return [y[1], (level**2 * y[0] - y[0] ** 3) / level**2 - 0.1 * y[1]]

    return Model(f"{gap} from {level}", fun, (0, between(rng, 5, 30)), np.array([level + gap, 0]))


def _a_drift_that_is_only_rounding(rng):
    size = decades(rng, 0, 4)

    def fun(x, y):
        acceleration = -np.sin(y[0])
        return [y[1], acceleration, (size * y[1]) * acceleration + (size * np.sin(y[0])) * y[1]]

    model = Model(f"a pendulum's energy times {size}", fun, (0, between(rng, 3, 20)), np.array([1.0, 0, 0]))
    model.exact_fun = lambda x, y: [y[1], -np.sin(y[0]), 0]
    return model


def _a_small_exponent(rng):
    start = decades(rng, -11, -5)
    model = Model(
        f"1 - exp(y) from {start}", lambda x, y: 1 - np.exp(y) + start * np.cos(x), (0, 10), np.array([start])
    )
    model.exact_fun = lambda x, y: start * np.cos(x) - np.expm1(y)
    return model


def _a_large_background(rng):
    background = decades(rng, 4, 9)

    def fun(x, y):
        return [y[1], background - (background + y[0])]

    model = Model(f"beside {background}", fun, (0, between(rng, 3, 20)), np.array([1.0, 0]))
    model.exact_fun, model.tightest_rtol = (lambda x, y: [y[1], -y[0]]), max(1e-9, 1e-15 * background)
    return model


KINDS["cancelling"] = kind(
    _beside_an_equilibrium, _a_drift_that_is_only_rounding, _a_small_exponent, _a_large_background
)


# Steep: the first slope, or a later one, is many decades above the rest.


def _a_steep_start(rng):
    rate, power = decades(rng, 4, 20), between(rng, 0.5, 3)
    return Model(f"{rate} exp(-{power} y)", lambda x, y: rate * np.exp(-power * y), (0, 1), np.zeros(1))


def _a_parabolic_layer(rng):
    layer = decades(rng, -9, -3)
    return Model(f"a layer of {layer}", lambda x, y: [1 / (layer + y[0]), y[0] - y[1]], (0, 2), np.zeros(2))


def _a_switch(rng):
    width, place = decades(rng, -6, -2), between(rng, 0.5, 2)
    return Model(f"a switch of {width}", lambda x, y: np.tanh((x - place) / width) - y, (0, 3), np.zeros(1))


KINDS["steep"] = kind(_a_steep_start, _a_parabolic_layer, _a_switch)


# Kinked: `fun` is continuous, and its derivative jumps.


def _a_saturated_controller(rng):
    gain, limit = between(rng, 1, 6), between(rng, 0.2, 1)

    def fun(x, y):
        return [y[1], np.clip(-gain * (y[0] + y[1]), -limit, limit)]

    return Model(f"gain {gain} up to {limit}", fun, (0, between(rng, 5, 20)), np.array([2.0, 0]))


def _a_soft_impact(rng):
    stiffness = decades(rng, 1, 2.5)

    def fun(x, y):
        return [y[1], stiffness * max(-y[0], 0) - 1 - 0.3 * y[1]]

    return Model(f"a floor of {stiffness}", fun, (0, between(rng, 3, 10)), np.array([1.0, 0]))


def _a_table(rng):
    knots = np.linspace(0, 5, rng.integers(4, 16))
    values = rng.uniform(0, 2, len(knots))
    return Model(f"{len(knots)} knots", lambda x, y: np.interp(x, knots, values) - y, (0, 5), np.ones(1))


def _a_plateau_beside_a_kink(rng):
    rate = between(rng, 0.2, 0.4)

    def fun(x, y):
        return np.exp(rate * y) * np.maximum(0, 1 - y / 50) - 0.002 * y

    return Model(f"a plateau at {rate}", fun, (0, 40), np.ones(1), "Radau")


KINDS["kinked"] = kind(_a_saturated_controller, _a_soft_impact, _a_table, _a_plateau_beside_a_kink)


# Stiff.


def _robertson(rng):
    slow, middle, fast = 0.04 * between(rng, 0.5, 2), decades(rng, 3.5, 4.5), decades(rng, 7, 8)

    def fun(x, y):
        a, b, c = slow * y[0], middle * y[1] * y[2], fast * y[1] ** 2
        return [b - a, a - b - c, c]

    return Model(f"Robertson, {fast}", fun, (0, decades(rng, 1, 4)), np.array([1.0, 0, 0]), "Radau", scale=1e-3)


def _van_der_pol(rng):
    mu = decades(rng, 2, 3.3)

    def fun(x, y):
        return [y[1], mu * (1 - y[0] ** 2) * y[1] - y[0]]

    return Model(f"van der Pol, {mu}", fun, (0, 1.2 * mu), np.array([2.0, 0]), "Radau")


def _a_flame(rng):
    start = decades(rng, -5, -3)
    return Model(f"a flame from {start}", lambda x, y: y * y * (1 - y), (0, 2 / start), np.array([start]), "Radau")


def _reaction_and_diffusion(rng):
    points, rate = int(rng.choice([10, 25, 50])), between(rng, 1, 20)
    laplace = (np.eye(points, k=1) + np.eye(points, k=-1) - 2 * np.eye(points)) * (points + 1) ** 2
    start = rng.uniform(0, 1, points)
    return Model(f"Fisher, {points} points", lambda x, u: laplace @ u + rate * u * (1 - u), (0, 2), start, "Radau")


KINDS["stiff"] = kind(_robertson, _van_der_pol, _a_flame, _reaction_and_diffusion)
