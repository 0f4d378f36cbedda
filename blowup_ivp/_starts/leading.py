"""The leading order of a solution near its start: u = A t**a, for which the equation reads a u = rate(t, u)."""

from typing import NamedTuple

import numpy as np

from .._common.arrays import EPS, Array
from .equation import ROOT_EPS, Equation, solve_each

# Newton's method ends at this relative residual: exponents come from the roots, and a start is only as good as they.
BALANCED = 1e-11
# In logarithms it solves a power law in one step, so more than these mean that there is no root nearby.
ITERATIONS = 16
# An exponent is measured between distances in this ratio.
RATIO = 8.0
# A finite component that nears its value more slowly than this power cannot be told from one that never gets there.
LEAST_POWER = 0.04
# An infinite one may be a logarithm, whose power is 1 / u.
LEAST_GROWTH = 1e-3
# With no hint of the units, roots are sought from departures of these sizes, or the inverses for infinite components.
DECADES = 40
GUESSES = np.array([10.0**-DECADES, 1e-8, 1e-1])
# A singular state is resolved by departures of this many ulps.
RESOLVED_ULPS = 1e4


class Law(NamedTuple):
    """The root u at some distance, and how it scales with the distance; NaN where there is none."""

    u: Array
    power: Array
    leaves: Array  # whether it tends to y0 with the distance


def balance(equation: Equation, t: Array, guess: Array, power: Array) -> Array:
    """The root of a u = rate(t, u) near the guess, or NaN."""
    roots, active = np.full(guess.shape, np.nan), np.flatnonzero(np.isfinite(guess).all(axis=1))
    u, last, identity = guess[active], np.full(guess[active].shape, np.nan), np.eye(guess.shape[1])
    for _ in range(ITERATIONS):
        if not len(active):
            break
        part, at, a = equation[active], t[active, None], power[active]
        rate = part.rate(at, u[:, None])
        is_finite, image = np.all(np.isfinite(rate), axis=(1, 2)), rate[:, 0] / a
        is_root = (abs(image - u) <= BALANCED * abs(u)).all(axis=1)
        jacobian = part.jacobian(at, np.where((is_finite & ~is_root)[:, None], u, np.nan)[:, None], rate)
        noise = part.noise(u[:, None], jacobian)[:, 0] / abs(a)
        is_root = is_finite & (abs(image - u) <= BALANCED * abs(u) + noise).all(axis=1)
        roots[active[is_root]] = u[is_root]

        # Far from the root, or near a singular state, the logarithms of the two sides are nearly linear in that of u.
        gap = np.log(image / u)
        in_logs = np.isfinite(gap) & ((abs(gap) > 1) | part.in_state[:, None])
        matrix = identity - jacobian[:, 0] / (a * np.where(in_logs, image / u, 1.0))[..., None]
        change = solve_each(matrix, np.where(in_logs, u * gap, image - u)[..., None])[..., 0]
        moved = np.where(in_logs, u * np.exp(change / u), u + change)
        # A step out of the domain of `fun` is halved, in the logarithm if it can be.
        halved = np.where(u * np.sign(last) > 0, np.sign(u) * np.sqrt(abs(u)) * np.sqrt(abs(last)), last / 2)
        u, last = np.where(is_finite[:, None], moved, halved), np.where(is_finite[:, None], u, last)
        goes_on = ~is_root & np.isfinite(u).all(axis=1)
        active, u, last = active[goes_on], u[goes_on], last[goes_on]
    has_signs = (~equation.infinite | (roots * equation.y0 > 0)).all(axis=1)
    return np.where((has_signs & _is_resolved(equation, t, roots))[:, None], roots, np.nan)


def _is_resolved(equation: Equation, t: Array, u: Array) -> Array:
    """Whether no component is within rounding of a value at which the slope is not finite."""
    is_close = equation.in_state[:, None] & (abs(u) < RESOLVED_ULPS * EPS * abs(equation.origin))
    is_resolved, some = np.ones(len(u), bool), np.flatnonzero(is_close.any(axis=1))
    if len(some):
        rate = equation[some].rate(t[some, None], np.where(is_close, 0.0, u)[some, None])
        is_resolved[some] = np.isfinite(rate).all(axis=(1, 2))
    return is_resolved


def law_at(equation: Equation, t: Array, guess: Array) -> Law:
    """A wrong a changes the size of the root but not how it scales, so a = 1 or -1 serves to measure the power."""
    unit, nearer = np.where(equation.infinite, -1.0, 1.0), equation.on_floats(t / RATIO)
    u = balance(equation, t, guess, unit)
    inner = balance(equation, nearer, np.where(equation.in_state[:, None], u, u / RATIO), unit)
    power = np.log(u / inner) / np.log(t / nearer)[:, None]
    stays = np.maximum(abs(u), abs(inner)) <= ROOT_EPS * abs(equation.origin)
    is_known = np.isfinite(inner).all(axis=1, keepdims=True)
    leaves = np.where(equation.infinite, power < -LEAST_GROWTH, (power > LEAST_POWER) | stays)
    return Law(np.where(is_known, u, np.nan), power, np.all(leaves & is_known, axis=1))


def all_laws(equation: Equation, t: Array) -> Law:
    """Those found from guesses of each size and sign, along a second axis."""
    (k, n), guesses = equation.y0.shape, _guesses(equation)
    guesses[:, 0] = _within_range(equation, t, guesses[:, 0])
    repeats = np.tril((guesses[:, :, None] == guesses[:, None]).all(axis=3), -1).any(axis=2)
    guesses[repeats] = np.nan
    each = np.arange(k).repeat(guesses.shape[1])
    u, power, leaves = law_at(equation[each], t[each], guesses.reshape(-1, n))
    return Law(u.reshape(guesses.shape), power.reshape(guesses.shape), leaves.reshape(k, -1))


def some_law(equation: Equation, t: Array, guess: Array, looks_far: Array) -> Law:
    """One that leaves y0, if there is one. A guess of NaN is none. All others are tried where it `looks_far`."""
    guess = guess.copy()
    if len(blind := np.flatnonzero(np.isnan(guess).any(axis=1))):
        guess[blind] = _within_range(equation[blind], t[blind], _guesses(equation[blind])[:, 0])
    law = law_at(equation, t, guess)
    if len(lost := np.flatnonzero(~law.leaves & equation.in_state & looks_far)):
        found = all_laws(equation[lost], t[lost])
        best = np.arange(len(lost)), (found.leaves * 2 + np.isfinite(found.u).all(axis=2)).argmax(axis=1)
        law.u[lost], law.power[lost], law.leaves[lost] = found.u[best], found.power[best], found.leaves[best]
    return law


def _guesses(equation: Equation) -> Array:
    """Along a second axis, the likeliest first: y0 itself, unless the slope has no value there."""
    n = equation.y0.shape[1]
    # Among these, each pair of components has each of the four pairs of signs.
    bits = np.arange(n) >> np.arange((n - 1).bit_length(), -1, -1)[:, None] & 1
    relative = (GUESSES[:, None, None] * np.concatenate([1 - 2 * bits, 2 * bits - 1])).reshape(1, -1, n)
    origin, infinite = equation.origin[:, None], equation.infinite[:, None]
    guesses = np.where(origin == 0, relative, np.copysign(np.maximum(abs(relative), ROOT_EPS) * origin, relative))
    guesses = np.where(infinite, np.sign(equation.y0)[:, None] / abs(relative), guesses)
    return np.concatenate([guesses[:, :1] * equation.in_state[:, None, None], guesses], axis=1)


def _within_range(equation: Equation, t: Array, guess: Array) -> Array:
    """The guess with its infinite components lowered by as many decades as `fun` needs, as exp(y) does."""
    some = np.flatnonzero(equation.infinite.any(axis=1))
    if len(some):
        some = some[~np.isfinite(equation[some].rate(t[some, None], guess[some, None])).all(axis=(1, 2))]
    lowered = guess.copy()
    if len(some):
        part, shares = equation[some], np.geomspace(1, GUESSES[0] ** 2, 2 * DECADES + 1)
        tried = guess[some, None] * np.where(part.infinite[:, None], shares[:, None], 1.0)
        is_finite = np.isfinite(part.rate(t[some, None].repeat(len(shares), axis=1), tried)).all(axis=2)
        lowered[some] = tried[np.arange(len(some)), is_finite.argmax(axis=1)]
    return lowered
