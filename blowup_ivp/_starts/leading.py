"""Find the leading order of a solution near its start: u = A t**a, for which the equation reads a u = rate(t, u).

That algebraic equation is the dominant balance. Its roots at two distances give the power a. `first_step` takes a root
as the guess for collocation, and `uniqueness` looks for roots that differ.
"""

from typing import NamedTuple

import numpy as np

from .._common.arrays import EPS, Array
from .equation import SQRT_EPS, Equation, solve_each

# Newton's method ends at this relative residual: exponents come from the roots, and a start is only as good as they.
BALANCE_RTOL = 1e-11
# In logarithms it solves a power law in one step, so more than these mean that there is no root nearby.
MAX_BALANCE_ITERATIONS = 16
# An exponent is measured between distances in this ratio.
DISTANCE_RATIO = 8.0
# A finite component that nears its value more slowly than this power cannot be told from one that never gets there.
LEAST_DEPARTURE_POWER = 0.04
# An infinite component may be a logarithm, whose power is 1 / u, so it need diverge only as this power.
LEAST_DIVERGENCE_POWER = 1e-3
# With no hint of the units, the guesses for a root reach this many decades from 1.
GUESS_DECADES = 40
# Roots are sought from departures of these sizes, or from their inverses for infinite components.
GUESS_SIZES = np.array([10.0**-GUESS_DECADES, 1e-8, 1e-1])
# A singular state is resolved by departures of this many ulps.
RESOLVED_DEPARTURE_ULPS = 1e4


class LeadingOrder(NamedTuple):
    """A root of the dominant balance for each member, and how it scales with the distance."""

    u: Array  # the root, or NaN where there is none
    power: Array  # the power of the distance as which each component of the root varies
    leaves: Array  # whether the solution leaves y0, that is, whether it tends to y0 as the distance shrinks


def solve_balance(equation: Equation, t: Array, guess: Array, power: Array) -> Array:
    """Return each member's root of ``power * u = rate(t, u)`` near `guess`, by Newton's method, or NaN."""
    roots = np.full(guess.shape, np.nan)
    # `active` numbers the members that are still iterating. Every other array in the loop has one row for each of them.
    active = np.flatnonzero(np.isfinite(guess).all(axis=1))
    u = guess[active]
    last_in_domain = np.full(u.shape, np.nan)
    for _ in range(MAX_BALANCE_ITERATIONS):
        if not len(active):
            break
        is_root, is_in_domain, newton_u = _newton_step(equation[active], t[active], u, power[active])
        roots[active[is_root]] = u[is_root]
        next_u = np.where(is_in_domain[:, None], newton_u, _halfway_back(u, last_in_domain))
        last_in_domain = np.where(is_in_domain[:, None], u, last_in_domain)

        stays_active = ~is_root & np.isfinite(next_u).all(axis=1)
        active, u, last_in_domain = active[stays_active], next_u[stays_active], last_in_domain[stays_active]
    has_signs_of_y0 = (~equation.is_infinite | (roots * equation.y0 > 0)).all(axis=1)
    is_valid = has_signs_of_y0 & _is_resolved(equation, t, roots)
    return np.where(is_valid[:, None], roots, np.nan)


def _newton_step(equation: Equation, t: Array, u: Array, power: Array) -> tuple[Array, Array, Array]:
    """Return whether `u` is a root of the balance, whether `fun` is finite there, and Newton's next iterate."""
    rate = equation.rate(t[:, None], u[:, None])
    is_in_domain = np.all(np.isfinite(rate), axis=(1, 2))
    image = rate[:, 0] / power  # a root is a fixed point of the map from u to this
    residual = image - u
    needs_jacobian = is_in_domain & ~(abs(residual) <= BALANCE_RTOL * abs(u)).all(axis=1)
    jacobian = equation.jacobian(t[:, None], np.where(needs_jacobian[:, None], u, np.nan)[:, None], rate)
    noise = equation.noise(u[:, None], jacobian)[:, 0] / abs(power)
    is_root = is_in_domain & (abs(residual) <= BALANCE_RTOL * abs(u) + noise).all(axis=1)

    # Far from the root, or near a singular state, the logarithms of the two sides are nearly linear in that of u.
    log_residual = np.log(image / u)
    in_logs = np.isfinite(log_residual) & ((abs(log_residual) > 1) | equation.has_singular_state[:, None])
    matrix = np.eye(u.shape[1]) - jacobian[:, 0] / (power * np.where(in_logs, image / u, 1.0))[..., None]
    change = solve_each(matrix, np.where(in_logs, u * log_residual, residual)[..., None])[..., 0]
    return is_root, is_in_domain, np.where(in_logs, u * np.exp(change / u), u + change)


def _halfway_back(u: Array, previous: Array) -> Array:
    """Return the iterate that replaces a `u` outside the domain of `fun`.

    The step from `previous` is halved in the logarithm. If the step changed the sign, `previous` itself is halved.
    """
    geometric_mean = np.sign(u) * np.sqrt(abs(u)) * np.sqrt(abs(previous))
    return np.where(u * np.sign(previous) > 0, geometric_mean, previous / 2)


def _is_resolved(equation: Equation, t: Array, u: Array) -> Array:
    """Return whether no component is within rounding of a value at which the slope is not finite."""
    least_departure = RESOLVED_DEPARTURE_ULPS * EPS * abs(equation.origin)
    is_close = equation.has_singular_state[:, None] & (abs(u) < least_departure)
    is_resolved = np.ones(len(u), bool)
    close = np.flatnonzero(is_close.any(axis=1))
    if len(close):
        rate = equation[close].rate(t[close, None], np.where(is_close, 0.0, u)[close, None])
        is_resolved[close] = np.isfinite(rate).all(axis=(1, 2))
    return is_resolved


def leading_order_at(equation: Equation, t: Array, guess: Array) -> LeadingOrder:
    """Return the leading order near `guess`, from the roots at `t` and at a nearer distance.

    A wrong a changes the size of the root but not how it scales, so a = 1 or -1 serves to measure the power.
    """
    unit_power = np.where(equation.is_infinite, -1.0, 1.0)
    u = solve_balance(equation, t, guess, unit_power)
    nearer_t = equation.representable(t / DISTANCE_RATIO)
    nearer_guess = np.where(equation.has_singular_state[:, None], u, u / DISTANCE_RATIO)
    nearer_u = solve_balance(equation, nearer_t, nearer_guess, unit_power)
    has_roots = np.isfinite(nearer_u).all(axis=1, keepdims=True)

    power = np.log(u / nearer_u) / np.log(t / nearer_t)[:, None]
    stays_at_y0 = np.maximum(abs(u), abs(nearer_u)) <= SQRT_EPS * abs(equation.origin)
    tends_to_y0 = np.where(
        equation.is_infinite, power < -LEAST_DIVERGENCE_POWER, (power > LEAST_DEPARTURE_POWER) | stays_at_y0
    )
    return LeadingOrder(np.where(has_roots, u, np.nan), power, leaves=np.all(tends_to_y0 & has_roots, axis=1))


def all_leading_orders(equation: Equation, t: Array) -> LeadingOrder:
    """Return the leading orders that are found from guesses of each size and sign, along a second axis."""
    k, n = equation.y0.shape
    guesses = _guesses(equation)
    guesses[:, 0] = _within_range(equation, t, guesses[:, 0])
    are_equal = (guesses[:, :, None] == guesses[:, None]).all(axis=3)
    repeats_earlier_guess = np.tril(are_equal, -1).any(axis=2)
    guesses[repeats_earlier_guess] = np.nan
    member_of_guess = np.arange(k).repeat(guesses.shape[1])
    u, power, leaves = leading_order_at(equation[member_of_guess], t[member_of_guess], guesses.reshape(-1, n))
    return LeadingOrder(u.reshape(guesses.shape), power.reshape(guesses.shape), leaves.reshape(k, -1))


def find_leading_order(equation: Equation, t: Array, guess: Array, may_try_all_guesses: Array) -> LeadingOrder:
    """Return for each member a leading order that leaves y0, if one is found.

    A `guess` of NaN is replaced by the likeliest one. If that fails at a singular state, all the other guesses are
    tried for the members that `may_try_all_guesses`.
    """
    guess = guess.copy()
    unguessed = np.flatnonzero(np.isnan(guess).any(axis=1))
    if len(unguessed):
        likeliest = _guesses(equation[unguessed])[:, 0]
        guess[unguessed] = _within_range(equation[unguessed], t[unguessed], likeliest)
    order = leading_order_at(equation, t, guess)

    failed = np.flatnonzero(~order.leaves & equation.has_singular_state & may_try_all_guesses)
    if len(failed):
        candidates = all_leading_orders(equation[failed], t[failed])
        # A root that leaves y0 is best, and any root is better than none.
        merit = candidates.leaves * 2 + np.isfinite(candidates.u).all(axis=2)
        best = np.arange(len(failed)), merit.argmax(axis=1)
        order.u[failed] = candidates.u[best]
        order.power[failed] = candidates.power[best]
        order.leaves[failed] = candidates.leaves[best]
    return order


def _guesses(equation: Equation) -> Array:
    """Return guesses for u along a second axis, the likeliest first: y0 itself, unless the slope has no value there."""
    n = equation.y0.shape[1]
    # The signs follow the bits of each component's index, so each pair of components has all four pairs of signs.
    bit_places = np.arange((n - 1).bit_length(), -1, -1)
    bits = (np.arange(n) >> bit_places[:, None]) & 1
    signs = np.concatenate([1 - 2 * bits, 2 * bits - 1])
    relative = (GUESS_SIZES[:, None, None] * signs).reshape(1, -1, n)

    origin = equation.origin[:, None]
    for_finite = np.where(origin == 0, relative, np.copysign(np.maximum(abs(relative), SQRT_EPS) * origin, relative))
    for_infinite = np.sign(equation.y0)[:, None] / abs(relative)
    guesses = np.where(equation.is_infinite[:, None], for_infinite, for_finite)
    likeliest = guesses[:, :1] * equation.has_singular_state[:, None, None]
    return np.concatenate([likeliest, guesses], axis=1)


def _within_range(equation: Equation, t: Array, guess: Array) -> Array:
    """Return the guess with its infinite components lowered by as many decades as `fun` needs, as exp(y) does."""
    lowered = guess.copy()
    infinite = np.flatnonzero(equation.is_infinite.any(axis=1))
    if not len(infinite):
        return lowered
    rate = equation[infinite].rate(t[infinite, None], guess[infinite, None])
    overflowing = infinite[~np.isfinite(rate).all(axis=(1, 2))]
    if len(overflowing):
        part = equation[overflowing]
        factors = np.geomspace(1, GUESS_SIZES[0] ** 2, 2 * GUESS_DECADES + 1)
        candidates = guess[overflowing, None] * np.where(part.is_infinite[:, None], factors[:, None], 1.0)
        rates = part.rate(t[overflowing, None].repeat(len(factors), axis=1), candidates)
        first_finite = np.isfinite(rates).all(axis=2).argmax(axis=1)
        lowered[overflowing] = candidates[np.arange(len(overflowing)), first_finite]
    return lowered
