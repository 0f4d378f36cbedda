"""A reset has its effects once at each occurrence that is returned, and the error bars still follow what it does."""

import collections
import dataclasses
import functools
import io
import logging
import math
import random
import types
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import square
from scipy.interpolate import CubicSpline

from blowup_ivp import blowup_event, event, solve_blowup_batch, solve_blowup_ivp

SPIKES = 0


# Each of these returns a function with a side effect, and a function that says how often that has happened.


def appends():
    log = []
    return log.append, lambda: len(log)


def appends_to_a_long_log():
    log = [0.0] * 10_000
    return lambda x: log.append(x), lambda: len(log) - 10_000


def appends_beside_a_deep_structure():
    log, nested = [], functools.reduce(lambda inner, _: [inner], range(5000), [])
    return lambda x: nested and log.append(x), lambda: len(log)


def counts_on_a_class():
    class Counter:
        spikes = 0

    def effect(x):
        Counter.spikes += 1

    return effect, lambda: Counter.spikes


def counts_in_a_method():
    class Counter:
        spikes = 0

        def add(self, x):
            self.spikes += 1

    counter = Counter()
    return counter.add, lambda: counter.spikes


def counts_in_a_closure():
    spikes = 0

    def effect(x):
        nonlocal spikes
        spikes += 1

    return effect, lambda: spikes


def counts_in_a_global():
    def effect(x):
        global SPIKES
        SPIKES += 1

    before = SPIKES
    return effect, lambda: SPIKES - before


def counts_on_a_function():
    def effect(x):
        effect.spikes += 1

    effect.spikes = 0
    return effect, lambda: effect.spikes


def counts_on_a_module():
    module = types.ModuleType("counts")
    module.counts = {"spikes": [0]}

    def effect(x):
        module.counts["spikes"][0] += 1

    return effect, lambda: module.counts["spikes"][0]


def counts_in_a_large_array():
    counts = np.zeros(200_000)
    return lambda x: np.add(counts, 1, out=counts), lambda: counts[0]


def counts_by_index():
    counts = np.zeros(3)
    return lambda x: np.add.at(counts, [0], 1), lambda: counts[0]


def fills_a_default_dictionary():
    log = collections.defaultdict(list)
    return lambda x: log["spikes"].append(x), lambda: len(log["spikes"])


def prints():
    file = io.StringIO()
    return lambda x: print(x, file=file), lambda: file.getvalue().count("\n")


def writes_and_hides_errors():
    file = io.StringIO()

    def effect(x):
        try:
            file.write(".")
        except Exception:
            return

    return effect, lambda: len(file.getvalue())


def logs():
    logger, file = logging.Logger("spikes"), io.StringIO()
    logger.addHandler(logging.StreamHandler(file))
    return lambda x: logger.warning("at %s", x), lambda: file.getvalue().count("\n")


def calls_a_mock():
    spy = mock.Mock()
    return spy, lambda: spy.call_count


def draws_from(make):
    def draws():
        generator, same = make(0), make(0)
        return lambda x: generator.random(), lambda: [same.random() for _ in range(999)].index(generator.random())

    return pytest.param(draws, id=f"draws from {make.__name__}")


# A copy of these runs to its end, so the error bars are complete.
HARMLESS = [appends, appends_to_a_long_log, counts_on_a_class, counts_in_a_method]
HARMLESS += [counts_in_a_closure, counts_in_a_global]
HARMLESS += [counts_on_a_function, counts_on_a_module, counts_by_index, prints, logs]
OTHERS = [counts_in_a_large_array, fills_a_default_dictionary, writes_and_hides_errors, calls_a_mock]
OTHERS += [appends_beside_a_deep_structure]
OTHERS += [draws_from(make) for make in (np.random.default_rng, np.random.RandomState, random.Random)]


def after_a_burn_in(effect):
    def reset(x, y, *args):
        if x > 2.5:
            effect(x)
        return [1.0]

    return blowup_event(reset=reset)


@pytest.mark.parametrize("make", HARMLESS + OTHERS)
def test_a_single_solve_has_each_side_effect_once(make):
    effect, count = make()
    result = solve_blowup_ivp(square, (0, 5.5), [1.0], events=after_a_burn_in(effect))
    assert len(result.t_events[0]) == 5
    assert count() == 3
    assert ("side effects" in result.message) == (make not in HARMLESS)


@pytest.mark.usefixtures("in_arrays")
@pytest.mark.parametrize("make", HARMLESS + OTHERS)
def test_a_batch_has_each_side_effect_once(make):
    effect, count = make()
    call = lambda x, y, rate: rate * y * y, (0, 3.4), [1.0]
    result = solve_blowup_batch(*call, params=([1, 1.3],), events=after_a_burn_in(effect), vectorized=True, rtol=1e-6)
    assert count() == np.count_nonzero(result.t_events[0] > 2.5) == 2


@pytest.mark.usefixtures("both_ways")
def test_a_log_among_the_arguments_of_a_reset_that_takes_only_columns():
    def reset(x, y, rate, log):
        log.append(x)
        return 0 * y[:, :]

    log, spike = [], event(lambda x, y, rate, log: y[0] - 1, reset=reset)
    call = lambda x, y, rate, log: rate + 0 * y, (0, 2.2), [0.0]
    solve_blowup_batch(*call, params=([1, 2],), args=(log,), events=spike, vectorized=True)
    assert_allclose(np.ravel(log), [1, 2, 0.5, 1, 1.5, 2])


# Each interval is 1, and these resets multiply the error of the spike before it by 1 + pi.


def amplifying(x, y, depth=0.5):
    return [1 / (1 + depth * np.sin(2 * math.pi * x))]


@dataclasses.dataclass(frozen=True)
class Neuron:
    settings: dict
    weights: np.ndarray

    @property
    def depth(self):
        return self.settings["depth"] * self.weights.sum()

    def __call__(self, x, y):
        y[0] = amplifying(x, y, self.depth)[0]
        return y


def with_a_log():
    log = []
    return lambda x, y: log.append(x) or amplifying(x, y)


def from_a_table():
    grid = np.linspace(-0.5, 0.5, 21)
    table = CubicSpline(grid, amplifying(grid, None)[0])
    return lambda x, y: [table(x - np.round(x))]


PURE = {
    "partial": functools.partial(amplifying, depth=0.5),
    "object": Neuron({"depth": 0.25}, np.ones(2)),
    "table": from_a_table(),
}


@pytest.mark.parametrize("reset", [*PURE.values(), with_a_log()], ids=[*PURE, "log"])
def test_error_bars_follow_what_the_reset_does_to_an_error(reset):
    result = solve_blowup_ivp(square, (0, 9.5), [1.0], events=blowup_event(reset=reset), rtol=1e-8)
    errors, bars = np.array(
        [(abs(one.x_star - k), one.x_star_error) for k, one in enumerate(result.singularities, 1)]
    ).T
    assert (errors <= bars).all()
    assert bars[-1] > 1e3 * bars[0]


@pytest.mark.usefixtures("in_arrays")
@pytest.mark.parametrize("name", PURE)
def test_a_reset_with_no_side_effects_stays_in_the_array(name):
    spike = blowup_event(reset=PURE[name])
    result = solve_blowup_batch(square, (0, 2.5), [[1.0, 1.0]], events=spike, vectorized=True, rtol=1e-8)
    assert_allclose(result.t_events[0], [[1, 2]] * 2, rtol=1e-6)
    assert result.single_solves == 0
