"""Find an accurate first collocation step from a singular start, for `search`.

The scale of the solution is unknown, so ever shorter steps are tried, each from the leading order at its length. The
longest that is roughly right shows the scale, and the most accurate is kept.
"""

from typing import NamedTuple

import numpy as np

from .._common.arrays import EPS, Array
from . import leading, uniqueness
from .collocation import COLLOCATION_STAGES, CollocationStep, collocate, first_nodes
from .equation import ROUNDINGS_PER_SUM, Equation

# Where noise prevents the accuracy that is aimed at, or y0 is not quite consistent, a relative error up to this will
# do, and is added to the error bar.
USABLE_START_ERROR = 1e-6
# A first step with this relative error shows the solution's own scale, and sets the length of the start.
ROUGH_START_ERROR = 1e-2
# Each first step is shorter than the last by a ratio that grows, since the scale is unknown: 87 decades in all.
TRIAL_LENGTH_RATIOS = 8.0 * 4.0 ** np.arange(16)
# If nothing seems to leave y0 at this many lengths, which cover 24 decades, there is taken to be no solution.
MAX_FAILED_TRIALS = 8
# The equation is tested at these shares of an accurate first step, for a layer that is thinner than its first stage.
DEFECT_PROBE_SHARES = 10.0 ** -np.arange(3.0, 17.0)
# However a measured power drifts, it is not taken for a whole number from which it is further than this.
MAX_WHOLE_POWER_GAP = 0.25


class FirstSteps(NamedTuple):
    """The best first step of each member so far. The search updates these arrays in place."""

    step: CollocationStep
    power: Array  # of the leading order; the step's own power may be lower
    error: Array  # as a share of `size`, as it bears on the end of the start; inf if there is no step
    size: Array  # of each component over the start
    length: Array  # the length that the whole start should have
    is_cut_short: Array  # whether the leading order still led to y0 at the shortest step that floats allow

    def take(self, rows: Array) -> "FirstSteps":
        """Return a copy for the members in these rows."""
        return FirstSteps(self.step.take(rows), *(field[rows] for field in self[1:]))

    def put(self, rows: Array, new: "FirstSteps") -> None:
        """Overwrite these rows with `new`, which has one member for each."""
        for field, new_field in zip((*self.step, *self[1:]), (*new.step, *new[1:]), strict=True):
            field[rows] = new_field


def find_first_steps(equation: Equation, longest: float, shortest: float, rtol: float) -> FirstSteps:
    """Return each member's best first step with a length between `shortest` and `longest`, aiming at `rtol`.

    An infinite state gives its sign, so a leading order that the likeliest guess misses is nearly always one that does
    not hold over so long a step. The other guesses, which cost far more, wait until shorter steps have failed too.
    """
    is_infinite = np.asarray(equation.is_infinite.any(axis=1))
    best = _try_shorter_steps(equation, longest, shortest, rtol, defers_guesses=is_infinite)
    failed = np.flatnonzero(is_infinite & (best.error.max(axis=1) > USABLE_START_ERROR))
    if len(failed):
        never = np.zeros(len(failed), bool)
        best.put(failed, _try_shorter_steps(equation[failed], longest, shortest, rtol, defers_guesses=never))
    return best


def _try_shorter_steps(
    equation: Equation, longest: float, shortest: float, rtol: float, defers_guesses: Array
) -> FirstSteps:
    """Try first steps of falling length until each member has an accurate one or gives up, and return the best.

    A member that `defers_guesses` tries only the likeliest leading order, until there is a step for others to refute.
    """
    k, n = equation.y0.shape
    divisors = np.cumprod(np.append(1.0, TRIAL_LENGTH_RATIOS))
    lengths = np.unique(np.maximum(longest / divisors, shortest))[::-1]
    nodes = first_nodes(equation, np.full(k, longest))
    best = FirstSteps(
        step=CollocationStep(nodes, np.zeros((k, COLLOCATION_STAGES, n)), np.ones((k, n))),
        power=np.ones((k, n)),
        error=np.full((k, n), np.inf),
        size=abs(equation.origin),
        length=np.full(k, longest),
        is_cut_short=np.zeros(k, bool),
    )
    guess = np.full((k, n), np.nan)
    last_power = np.full((k, n), np.nan)
    failures = np.zeros(k, int)

    active = np.arange(k)  # the members that are still searching
    for i, length in enumerate(lengths):
        part, part_best = equation[active], best.take(active)
        nodes = first_nodes(part, np.full(len(active), length))
        has_step = part_best.error.max(axis=1) < np.inf
        order = leading.find_leading_order(part, nodes[:, -1], guess[active], ~defers_guesses[active] | has_step)
        trial = _collocate_from_order(part, nodes, order, last_power[active])
        is_roughly_right, is_finished = _keep_if_better(part, part_best, trial, order, length, rtol)
        part_best.is_cut_short[:] = order.leaves & (length == shortest)
        best.put(active, part_best)

        failures[active] += ~(order.leaves | is_roughly_right)
        if i + 1 < len(lengths):
            scaled = order.u * (lengths[i + 1] / length) ** np.where(np.isfinite(order.power), order.power, 1.0)
            guess[active] = np.where(order.leaves[:, None], scaled, np.nan)
            last_power[active] = order.power
        active = active[~is_finished & (failures[active] < MAX_FAILED_TRIALS)]
        if not len(active):
            break
    return best


class _Trial(NamedTuple):
    """A first step of one length."""

    step: CollocationStep
    power: Array  # of the leading order
    error: Array  # of u at the end of the step


def _keep_if_better(
    equation: Equation, best: FirstSteps, trial: _Trial, order: leading.LeadingOrder, length: float, rtol: float
) -> tuple[Array, Array]:
    """Update `best` with a `trial` of this `length`. Return whether that is roughly right, and whether the search ends.

    The search ends when the error is within `rtol`, or is usable and has ceased to fall.
    """
    step, power, error = trial
    is_infinite = equation.is_infinite
    is_finite_state = ~is_infinite.any(axis=1)
    error_before = best.error.max(axis=1)

    size = np.where(is_infinite, abs(step.rate()[:, -1]), abs(equation.origin) + abs(step.u).max(axis=1))
    is_roughly_right = (error <= ROUGH_START_ERROR * size).all(axis=1) & (order.leaves | is_finite_state)
    sets_scale = is_roughly_right & (error_before == np.inf)
    best.length[sets_scale] = length
    best.size[sets_scale] = size[sets_scale]

    # The error of an infinite component is an error in x, which matters the less the nearer the start it is made.
    share_of_start = (length / best.length)[:, None]
    relative_error = np.where(error == 0, 0.0, error / np.where(is_infinite, size / share_of_start, best.size))
    is_candidate = is_roughly_right | ((error_before < np.inf) & is_finite_state)
    relative_error[~is_candidate] = np.nan
    usable = np.flatnonzero((relative_error.max(axis=1) <= USABLE_START_ERROR) & is_finite_state)
    if len(usable):
        defect = _defect(equation[usable], step.take(usable), best.size[usable])
        relative_error[usable] = np.where(defect > USABLE_START_ERROR, defect, relative_error[usable])

    error_now = relative_error.max(axis=1)
    is_better = error_now < error_before
    best.put(is_better, best._replace(step=step, power=power, error=relative_error).take(is_better))
    # If what had seemed to come from infinity has levelled off, the longer steps were wrong.
    has_root = np.isfinite(order.u).all(axis=1)
    has_levelled_off = (is_infinite & (order.power > -leading.LEAST_DIVERGENCE_POWER)).any(axis=1)
    best.error[has_root & has_levelled_off] = np.inf

    infinite_are_accurate = (~is_infinite | (error <= rtol * size) | (share_of_start <= rtol)).all(axis=1)
    is_accurate = (error_now <= rtol) & infinite_are_accurate
    has_stagnated = ~is_better & (error_before <= USABLE_START_ERROR)
    return is_roughly_right, is_accurate | has_stagnated


def _collocate_from_order(equation: Equation, nodes: Array, order: leading.LeadingOrder, last_power: Array) -> _Trial:
    """Take a first step with the leading `order` as its guess. `last_power` was measured at the previous length."""
    # A power that is whole within its drift belongs to a smooth solution, for which any lower one will do.
    whole = np.round(order.power)
    drift = np.fmin(abs(order.power - last_power) + leading.BALANCE_RTOL, MAX_WHOLE_POWER_GAP)
    is_whole = (abs(order.power - whole) <= drift) & (whole != 0)
    suits_finite = (order.power > leading.LEAST_DEPARTURE_POWER) & (order.power < COLLOCATION_STAGES)
    is_suitable = np.where(equation.is_infinite, order.power < 0, suits_finite)
    unit_power = np.where(equation.is_infinite, -1.0, 1.0)
    power = np.where(is_suitable, np.where(is_whole, whole, order.power), unit_power)

    # Near a singular state the equation is far from linear, so Newton's method needs the right amplitudes.
    u = order.u.copy()
    nonlinear = np.flatnonzero(equation.has_singular_state & (power != unit_power).any(axis=1))
    if len(nonlinear):
        root = leading.solve_balance(equation[nonlinear], nodes[nonlinear, -1], u[nonlinear], power[nonlinear])
        u[nonlinear] = np.where(np.isfinite(root), root, u[nonlinear])
    guess = u[:, None] * (nodes / nodes[:, -1:])[..., None] ** power[:, None]
    lowered_power = np.where(is_whole & ~equation.is_infinite, 1.0, power)
    step, error = collocate(equation, CollocationStep(nodes, guess, lowered_power))

    # The full power is taken where the values bear it out, since `fun` may divide a component by it near the start.
    is_borne_out = step._replace(power=power).error() <= error + leading.BALANCE_RTOL * abs(step.u[:, -1])
    step = step._replace(power=np.where(is_borne_out, power, step.power))
    # Most of a low power lies nearer than the first stage, where an error is not seen. This factor covers that for
    # the integral of t**(a - 1) (1 + c t**b), whatever a and b.
    unseen_error_factor = np.where(~equation.is_infinite & (step.power < 1), 2 / step.power**4, 1.0)
    return _Trial(step, power, error * unseen_error_factor)


def _defect(equation: Equation, step: CollocationStep, size: Array) -> Array:
    """Return by how much the step misses the equation, nearer the start than its stages, as a share of `size`."""
    t = equation.representable(step.t[:, -1:] * DEFECT_PROBE_SHARES)
    is_clear_of_rounding = t > uniqueness.ROUNDING_ZONE_SHARE * abs(equation.span.start)
    u = np.where(is_clear_of_rounding[..., None], step.interpolate(t, step.u), np.nan)
    rate = equation.rate(t, u)
    defect = abs(rate - step.interpolate(t, step.rate()))
    # So near, the rounding of y0 + u may be all that `fun` sees of u, as in sin(y) / x from pi.
    is_large = (defect > USABLE_START_ERROR * size[:, None]).any(axis=2, keepdims=True)
    nudge = np.where(is_large, ROUNDINGS_PER_SUM * EPS, np.nan)
    defect -= ROUNDINGS_PER_SUM * abs(equation.rate(t, u + nudge * equation.origin[:, None]) - rate)
    largest: Array = np.where(np.isfinite(defect), defect, 0.0).max(axis=1) / size
    return largest
