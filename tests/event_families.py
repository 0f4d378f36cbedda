"""Random sweeps with events and resets, whose outcomes and occurrences are known in closed form.

Each function draws one `Sweep` from a generator. All of its functions take one state or columns, and one parameter.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from real_arrays import arrays_of_any_size, difference, member_of
from scipy.optimize import brentq
from scipy.special import erfcinv

from blowup_ivp import blowup_event, event, solve_blowup_batch, solve_blowup_ivp

EVENT_FAMILIES = {}
MEMBERS = 8
# An occurrence is right if it is within this share of the span's used length. Near a tangency, its error is the square
# root of the solution's.
ACCURACY = 1e-3


@dataclass(frozen=True)
class Sweep:
    fun: Callable
    span: tuple[float, float]
    y0: Sequence[float]
    values: np.ndarray  # of the parameter
    events: list
    answer: Callable  # from the parameter: the outcome, and the occurrences of the first event


def family(draw):
    EVENT_FAMILIES[draw.__name__] = draw
    return draw


def sweep(name, number, seed=0):
    return EVENT_FAMILIES[name](np.random.default_rng([seed, number, *name.encode()]))


def faults(drawn, **options):
    """Solve a sweep in an array and singly. Return its faults in words, and how many members left the array."""
    call, found = (drawn.fun, drawn.span, drawn.y0), []
    with arrays_of_any_size():
        batch = solve_blowup_batch(*call, params=(drawn.values,), events=drawn.events, vectorized=True, **options)
    for i, value in enumerate(drawn.values):
        member = member_of(batch, i)
        single = solve_blowup_ivp(*call, args=(value,), events=drawn.events, **options)
        if unlike := difference(member, single, drawn.span[0]):
            found.append(f"unlike at {value!r}: {unlike}")
        outcome, places = drawn.answer(value)
        ours, error = member.t_events[0], ACCURACY * abs(member.x - drawn.span[0])
        if member.outcome != outcome or len(ours) != len(places) or not np.allclose(ours, places, 0, error):
            found.append(f"wrong at {value!r}: {member.outcome} with {ours}, for {outcome} with {places}")
    return found, batch.single_solves


def spread(rng, low, high):
    """Return values that are spread evenly in their logarithms, between these powers of ten."""
    return 10 ** rng.uniform(low, high, MEMBERS)


def either_sign(rng, low, high):
    return spread(rng, low, high) * rng.choice([-1, 1, 1], MEMBERS)


def every(period, end, first=None):
    return np.arange(period if first is None else first, end, period)


@family
def pulse_before_a_stop(rng):
    """The span is far longer than the solution, and the pulse has just more or less area than a blow-up needs."""
    stop = rng.uniform(5, 20)
    centre, width = stop * rng.uniform(0.2, 0.8), stop * rng.uniform(0.02, 0.05)

    def fun(x, y, area):
        return area / (width * math.sqrt(math.pi)) * np.exp(-(((x - centre) / width) ** 2)) * y * y

    def answer(area):
        return ("blowup", []) if area > 1 else ("event", [stop])

    events = [event(lambda x, y, area: x - stop, terminal=True)]
    return Sweep(fun, (0, stop * 10 ** rng.uniform(1, 4)), [1.0], 1 + either_sign(rng, -2, -0.3), events, answer)


@family
def pulse_between_resets(rng):
    """A clock resets y to 1 three times, early in a long span. A pulse in the last period takes y through 2."""
    period, width = rng.uniform(1, 3), rng.uniform(0.02, 0.04)
    centre = rng.uniform(2.3, 2.7)

    def fun(x, y, area):
        return [
            area / (width * math.sqrt(math.pi)) * np.exp(-(((x / period - centre) / width) ** 2)) / period,
            1 + 0 * x,
        ]

    def answer(area):
        return "event", [period * (centre - width * erfcinv(2 / area))] if area > 1 else []

    clock = event(lambda x, y, area: y[1] - period, terminal=3, reset=lambda x, y, area: [1.0, 0.0])
    events = [event(lambda x, y, area: y[0] - 2, direction=1), clock]
    return Sweep(fun, (0, 10 ** rng.uniform(2, 4)), [1.0, 0.0], 1 + either_sign(rng, -2, -0.3), events, answer)


@family
def ceiling(rng):
    """A ball rises to just above or below a ceiling, which stops it. The span may run backward."""
    direction, sign = int(rng.integers(-1, 2)), int(rng.choice([-1, 1]))

    def fun(x, y, excess):
        return [sign * 2 * np.sqrt(1 + excess) * y[1], -sign / np.sqrt(1 + excess) + 0 * x]

    def answer(excess):
        root = math.sqrt(1 + excess) + (1 if direction < 0 else -1) * math.sqrt(abs(excess))
        return "completed", [sign * root] if excess > 0 else []

    stop = event(lambda x, y, excess: y[0] - 1, direction=direction, reset=lambda x, y, excess: 0 * y)
    return Sweep(fun, (0, sign * rng.uniform(2, 30)), [0.0, 1.0], either_sign(rng, -5, -1), [stop], answer)


@family
def wall(rng):
    """A spring just reaches a wall in each period, or just fails to. The reset leaves it on the event's zero."""
    end = rng.uniform(10, 25)

    def fun(x, y, amplitude):
        return [amplitude * y[1], -y[0] / amplitude]

    def answer(amplitude):
        first = math.asin(min(1 / amplitude, 1))
        return "completed", every(math.pi + 2 * first, end, first) if amplitude > 1 else []

    bounce = event(lambda x, y, amplitude: y[0] - 1, reset=lambda x, y, amplitude: [y[0], -y[1]])
    return Sweep(fun, (0, end), [0.0, 1.0], 1 + either_sign(rng, -3.5, 0) * 0.9, [bounce], answer)


@family
def leaky_neuron(rng):
    """Its drive is just above or below its threshold. A second event, with no reset, marks half of that."""
    end = rng.uniform(5, 20)

    def answer(drive):
        return "completed", every(math.log(drive / (drive - 1)), end) if drive > 1 else []

    def reset(x, y, drive):
        y[0] = 0
        return y

    events = [event(lambda x, y, drive: y[0] - 1, reset=reset), lambda x, y, drive: y[0] - 0.5]
    return Sweep(lambda x, y, drive: drive - y, (0, end), [0.0], 1 + either_sign(rng, -2, -0.4), events, answer)


@family
def bouncing_ball(rng):
    floor, count = rng.choice([0.0, 1.0, -300.0]), int(rng.integers(2, 7))

    def answer(kept):
        return "event", 2 * np.cumsum(kept ** np.arange(count)) - 1

    bounce = event(lambda x, y, kept: y[0] - floor, count, reset=lambda x, y, kept: [y[0], -kept * y[1]])
    span, values = (0, 10 ** rng.uniform(1.2, 4)), rng.uniform(0.1, 1, MEMBERS)
    return Sweep(lambda x, y, kept: [y[1], -2 + 0 * x], span, [floor + 1, 0.0], values, [bounce], answer)


@family
def doses(rng):
    """Doses at even times drive y' = y**2 to blow up between two of them, unless the count runs out first."""
    count, y0 = int(rng.integers(3, 9)), rng.uniform(0.05, 0.2)

    def answer(period):
        y = y0
        for number in range(count):
            if y * period > 1:
                return "blowup", period * np.arange(1, number + 1)
            y = y / (1 - y * period) + y0
        return "event", period * np.arange(1, count + 1)

    dose = event(lambda x, y, period: np.sin(math.pi * x / period), count, reset=lambda x, y, period: y + y0)
    return Sweep(lambda x, y, p: y * y, (0, 10 ** rng.uniform(1.5, 3)), [y0], spread(rng, -1, 0.4), [dose], answer)


@family
def spikes_with_a_threshold(rng):
    """A quadratic neuron is reset at each x*. It passes a level that may be far beyond the resolution of x."""
    end, level = rng.uniform(3, 8), 10 ** rng.uniform(0, 40)

    def answer(w):
        return "completed", every(math.pi / 2 / w, end, math.atan(level / w) / w)

    events = [lambda x, y, w: y[0] - level, blowup_event(reset=lambda x, y, w: [0.0])]
    return Sweep(lambda x, y, w: y * y + w * w, (0, end), [0.0], rng.uniform(0.5, 2, MEMBERS), events, answer)


@family
def touchdown(rng):
    level, power = rng.choice([0, 1, 1]) * rng.uniform(-50, 50), rng.uniform(0.4, 4)
    touch = event(lambda x, y, rate: y[0] - level, terminal=True, direction=-1)

    def fun(x, y, rate):
        return -rate * abs(y - level) ** -power

    return Sweep(fun, (0, 9), [level + 1], spread(rng, -0.5, 1), [touch], lambda r: ("quench", [1 / (power + 1) / r]))


@family
def threshold_of_a_logarithm(rng):
    """The tail of y = -ln(x* - x) reaches the low thresholds in floats. It crosses the high ones only at x*."""
    rate, levels = rng.uniform(0.5, 2), np.append(spread(rng, 0, 2.7)[::2], spread(rng, 3, 30)[::2])

    def answer(level):
        return "event" if level < 1000 else "blowup", [-math.expm1(-level) / rate]

    stop = event(lambda x, y, level: y[0] - level, terminal=True)
    return Sweep(lambda x, y, level: rate * np.exp(y), (0, 10 ** rng.uniform(0.5, 3)), [0.0], levels, [stop], answer)


@family
def refilled_tank(rng):
    """It runs dry at the edge of the domain of `fun`, or with an infinite slope, and is refilled there."""
    power, count = rng.choice([0.5, 0.25, -1.0]), int(rng.integers(1, 4))
    refill = event(lambda x, y, rate: y[0], count, reset=lambda x, y, rate: [1.0])

    def answer(rate):
        return "quench" if power < 0 else "event", np.arange(1, count + 1) / (1 - power) / rate

    return Sweep(lambda x, y, rate: -rate * y**power, (0, 50), [1.0], rng.uniform(0.5, 2, MEMBERS), [refill], answer)


@family
def twin_neurons(rng):
    """Two neurons fire together, or nearly so, and each has its own reset."""
    end, drive = rng.uniform(2, 5), rng.uniform(1.5, 3)

    def spike(i):
        return event(lambda x, y, lead: y[i] - 1, direction=1, reset=lambda x, y, lead: [y[0] * i, y[1] * (1 - i)])

    def fun(x, y, lead):
        return [drive - y[0], (1 + lead) * (drive - y[1])]

    leads, spikes = either_sign(rng, -17, -2), every(math.log(drive / (drive - 1)), end)
    return Sweep(fun, (0, end), [0.0, 0.0], leads, [spike(0), spike(1)], lambda lead: ("completed", spikes))


@family
def oscillating_approach(rng):
    """y = x + b sin(w x) comes near a threshold several times before it first reaches it."""
    w = rng.uniform(3, 8)
    b = rng.uniform(1.5, 3) / w
    top = (math.acos(-1 / (b * w)) + 2 * math.pi * int(rng.integers(1, 4))) / w

    def height(x):
        return x + b * math.sin(w * x)

    def answer(level):
        peak = top if level < height(top) else top + 2 * math.pi / w
        return "completed", [brentq(lambda x: height(x) - level, peak - math.acos(-1 / (b * w)) * 2 / w, peak)]

    stop = event(lambda x, y, level: y[0] - level, reset=lambda x, y, level: [-1e3])
    levels = height(top) - either_sign(rng, -4, -1)
    return Sweep(lambda x, y, level: 1 + b * w * np.cos(w * x) + 0 * y, (0, 30), [0.0], levels, [stop], answer)
