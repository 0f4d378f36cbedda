"""Advance many problems together over NumPy arrays, each with its own chart and step.

This is the loop of `_chase` without its recoveries: the rules are imported, and a member that
needs anything more is left undecided, for the single solver.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._asymptotics import criteria as _verdict
from .._asymptotics.chart import Chart
from .._asymptotics.fit import Fit, no_fit, refit
from .._common.arrays import EPS, TINY, Array, Each, Flow, as_real, largest, take
from .._driver import accuracy as _accuracy
from .._integrator.progress import LAST_X
from .._problem.family import Family
from .._problem.problem import Position
from .._stepping import dop853 as _dop853
from .._stepping import noise as _noise
from .._stepping import step_size as _tolerance
from .._stepping import stiffness as _stiffness

UNDECIDED, ARRIVED, BLOWS_UP, QUENCHES = range(4)

# These are numbers of steps. The pace is reviewed this often.
REVIEW_EVERY = 100
# A member leaves if it barely moves and would need this many more, since it is probably stiff,
STIFF_STEPS = 5000
# or, after this many, if it would need this many more for any reason.
PATIENCE = 1000
HOPELESS_STEPS = 100_000
# It leaves after this many steps on which `fun` was not finite; a wall takes about as many to find.
MAX_SETBACKS = 15
CALLS_PER_STEP = 12


@dataclass(frozen=True)
class Settings:
    rtol: float
    atol: Array  # (n, 1), by real component
    first_step: float | None
    max_step: float
    max_nfev: int | None
    tolerance_given: bool

    def at(self, rtol: float) -> "Settings":
        """The same with both tolerances scaled."""
        return replace(self, rtol=rtol, atol=self.atol * (rtol / self.rtol))


@dataclass
class Members:
    """The state of each member; the last axis of every field runs over members."""

    index: Array
    stop: Array
    x: Array
    beyond: Array
    y: Array
    slope: Array
    peak: Array
    noise: Array
    grain: Array
    stretch: Array
    ideal: Array
    rejected: Array  # whether the last attempt was
    rejections: Array
    setbacks: Array
    suspect: Array
    shift: Array
    confirmed: Array
    reviewed_at: Array
    fit: Fit

    def subset(self, members: Any) -> "Members":
        values = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "fit"}
        return Members(**{k: v.take(members, -1) for k, v in values.items()}, fit=_subset(self.fit, members))


def _subset(fit: Fit, members: Array) -> Fit:
    return Fit(*(value.take(members, -1) for value in fit))


class Record:
    """How each member ended, and its checkpoint for a second pass."""

    def __init__(self, n: int, k: int) -> None:
        self.ending = np.full(k, UNDECIDED, np.int8)
        self.x, self.beyond, self.shift = np.zeros((3, k))
        self.left, self.left_error = np.full((2, k), np.inf)
        self.y, self.slope, self.power = np.zeros((3, n, k))
        self.checkpoint_x, self.checkpoint_left = np.full((2, k), np.nan)
        self.checkpoint_y, self.checkpoint_slope = np.zeros((2, k))  # of the dominant
        self.checkpoint_lead = np.zeros(k, np.intp)


class Lockstep:
    """One pass over a family: with verdicts, or without them as far as each member's `stops`."""

    def __init__(self, family: Family, settings: Settings, stops: Array | None = None) -> None:
        self._family, self._settings, self._judges = family, settings, stops is None
        self._span, self._direction = family.span, family.span.direction
        k, y = len(family), as_real(family.y0).copy()
        x = np.full(k, family.span.start)
        slope = family.flow(x, y)
        stretch = settings.first_step or _tolerance.first_stretch(y, slope, abs(family.span.end - x))
        self.record = Record(len(y), k)
        self._members = Members(
            index=np.arange(k),
            stop=np.full(k, family.span.end) if stops is None else stops,
            x=x,
            beyond=np.zeros(k),
            y=y,
            slope=slope,
            peak=abs(y),
            noise=np.zeros(y.shape),
            grain=np.zeros(k),
            stretch=np.zeros(k) + stretch,
            ideal=np.full(k, np.nan),
            rejected=np.zeros(k, bool),
            rejections=np.zeros(k, np.int32),
            setbacks=np.zeros(k, np.int32),
            suspect=np.zeros(k),
            shift=np.zeros(k),
            confirmed=np.zeros(k, bool),
            reviewed_at=x,
            fit=no_fit(y),
        )
        self._keep(np.isfinite(slope).all(axis=0))

    def run(self) -> Record:
        budget, steps = self._settings.max_nfev or np.inf, 0
        while len(self._family) and CALLS_PER_STEP * (steps + 1) < budget:
            steps += 1
            accepted, lands, rise = self._step()
            m = self._members
            ending = np.where(accepted & lands & np.isfinite(m.stop), ARRIVED, UNDECIDED)
            if self._judges:
                self._judge(accepted, ending)
            done = ending != UNDECIDED
            if done.any():
                self._finish(np.flatnonzero(done), ending)
            lost = (m.setbacks > MAX_SETBACKS) | ~(m.stretch > TINY) | (abs(m.x) > LAST_X)
            if steps % REVIEW_EVERY == 0:
                lost |= self._too_slow(steps, rise)
            self._keep(~(done | lost))
        return self.record

    def _keep(self, staying: Each) -> None:
        if not staying.all():
            members = np.flatnonzero(staying)
            self._members, self._family = self._members.subset(members), self._family.subset(members)

    def _distances(self, m: Members) -> tuple[Array, Array]:
        """From the start, and to the stop."""
        position = Position(m.x, m.beyond)
        start, direction = self._span.start, self._direction
        return -position.distance_to(start, direction), position.distance_to(m.stop, direction)

    def _allowed(self, m: Members, size: Array) -> Array:
        rtol, patient = self._settings.rtol, m.rejections < _tolerance.PATIENCE
        absolute = _tolerance.absolute_tolerance(
            rtol, self._settings.atol, m.peak, bool(patient.all()) or patient
        )
        allowed: Array = absolute + rtol * size
        return allowed

    def _step(self) -> tuple[Array, Array, Array]:
        """Try one step for every member. Gives who took it, whose ends at the stop, and the change of y."""
        m, settings = self._members, self._settings
        fit, position = m.fit, Position(m.x, m.beyond)
        travelled, room = self._distances(m)
        room = np.clip(room, TINY, 2 * LAST_X)
        if self._judges:
            room[_verdict.within_span(fit, m.x, travelled, room)] = np.inf
        longest = np.minimum(room, settings.max_step)
        stretch, depth, lands = _tolerance.plan(m.stretch, fit, travelled, longest, m.grain)
        lands &= longest == room
        trial = _dop853.attempt_many(
            self._family.flow, Chart(m.y, m.slope, stretch, depth, fit.power), self._span.placer(position)
        )
        shrink = np.exp(-depth)
        size = np.maximum(abs(m.y), abs(trial.y))
        allowed = self._allowed(m, size)
        left = np.where(fit.converging, fit.left * shrink, np.inf)
        allowed = _tolerance.hold_lead(allowed, settings.rtol, fit, trial.slope, left)
        if m.noise.any():
            allowed += _noise.noise_floor(m.noise, stretch, depth, fit.power)
        ratio, bound = _dop853.error_ratio(trial, allowed, m.suspect > 0)
        accepted = ratio <= 1

        ideal = _dop853.ideal_factor(ratio)
        factor = _dop853.next_factor(ideal, ideal * stretch / m.ideal, m.rejected)
        ignored = _tolerance.sunk(trial.y, m.peak, settings.atol, settings.rtol, fit)
        new_fit = refit(fit, trial.distance, trial.rise, m.slope, trial.slope, ignored)
        entering = new_fit.converging & ~fit.converging
        x, beyond = position.moved(trial.distance, self._direction)
        if lands.any():
            x[lands], beyond[lands] = m.stop[lands], 0.0
        after = {
            "x": x,
            "beyond": beyond,
            "y": trial.y,
            "slope": trial.slope,
            "peak": np.maximum(m.peak, abs(trial.y)),
            "stretch": stretch * shrink * factor * np.where(entering, _dop853.CHART_BOOST, 1.0),
            "ideal": np.where(entering, np.nan, ideal * stretch * shrink),
            "suspect": m.suspect - trial.distance,
            "shift": m.shift + _tolerance.time_shift(bound, allowed, size, trial.rise, trial.distance),
            "rejected": np.zeros(len(x), bool),
        }
        if not accepted.all():
            back = np.flatnonzero(~accepted)
            new_fit = Fit(*map(np.array, new_fit))
            for new, old in (*zip(new_fit, fit, strict=True), *((after[k], getattr(m, k)) for k in after)):
                new[..., back] = old[..., back]
            self._retry(back, after, stretch, ratio, trial.distance, travelled)
        vars(m).update(after, fit=new_fit)
        return accepted, lands, trial.rise

    def _retry(
        self,
        back: Array,
        after: dict[str, Array],
        stretch: Array,
        ratio: Array,
        distance: Array,
        travelled: Array,
    ) -> None:
        m = self._members
        jumps = back[_dop853.hints_at_jump(ratio[back], travelled[back])]
        after["suspect"][jumps] = np.maximum(distance[jumps], m.suspect[jumps])
        after["stretch"][back] = stretch[back] * _dop853.retry_factor(ratio[back])
        after["rejected"][back] = True
        m.rejections[back] += 1
        m.setbacks[back] += ~np.isfinite(ratio[back])

    def _judge(self, accepted: Array, ending: Array) -> None:
        """Mark in `ending` the members whose last step proves a singularity."""
        m, record = self._members, self.record
        fit = m.fit
        travelled, room = self._distances(m)
        m.confirmed &= fit.converging
        near = fit.converging & (fit.left < _accuracy.CHECKPOINT_SHARE * travelled)
        record.checkpoint_x[m.index[~fit.converging]] = np.nan
        m.grain[~fit.converging] = 0.0
        m.noise *= _noise.NOISE_MEMORY
        if not near.any():
            return
        self._note_checkpoints(np.flatnonzero(near & np.isnan(record.checkpoint_x[m.index])))
        self._measure_grain(accepted & near, travelled)

        ready = accepted & _verdict.within_span(fit, m.x, travelled, room)
        collisions = np.flatnonzero(ready & _verdict.is_unresolved_collision(fit, travelled))
        if len(collisions):
            m.confirmed[collisions] = ~_verdict.attracts(*self._path(collisions), ahead=False)
        proved = ready & _verdict.followed_far_enough(fit, travelled, m.grain, m.confirmed)
        record.left_error[m.index[proved]] = fit.left[proved]
        ready &= ~proved & ~m.confirmed & (fit.left < self._settings.max_step)
        ready &= _verdict.worth_probing(fit, travelled, self._settings.rtol)
        if ready.any():
            allowed = self._allowed(m, abs(m.y))
            ready &= _verdict.law_has_settled(fit, m.slope, allowed, np.sqrt(self._settings.rtol))
        if ready.any():
            proved[self._probe(np.flatnonzero(ready), travelled[ready])] = True
        if proved.any():
            diverges = take(_verdict.diverges(fit, _verdict.depth_of(fit.left, travelled)), fit.dominant)
            ending[proved] = np.where(diverges[proved], BLOWS_UP, QUENCHES)

    def _note_checkpoints(self, members: Array) -> None:
        m, record = self._members, self.record
        index, dominant = m.index[members], m.fit.dominant[members]
        slope = m.slope[dominant, members]
        record.checkpoint_x[index], record.checkpoint_left[index] = m.x[members], m.fit.left[members]
        record.checkpoint_y[index] = m.y[dominant, members] - slope * m.beyond[members]
        record.checkpoint_slope[index], record.checkpoint_lead[index] = slope, dominant

    def _measure_grain(self, converging: Array, travelled: Array) -> None:
        m = self._members
        scale, rtol = np.maximum(abs(m.x), travelled), self._settings.rtol
        regular, singular = _noise.possible_grains(m.fit, scale, m.peak, m.slope)
        members = np.flatnonzero(converging & _noise.may_matter(np.maximum(regular, singular), rtol))
        if len(members):
            flow, _, fit, y, slope = self._path(members)
            regular[members] = _noise.regular_grain(
                flow, self._span, m.x[members], scale[members], fit, y, slope, m.peak[:, members]
            )
        possible = np.maximum(regular, singular)
        members = members[_noise.may_matter(possible[members], rtol)]
        if len(members):
            m.grain[members], noise = _noise.measure_grain(
                *self._path(members), possible[members], m.grain[members]
            )
            m.noise[:, members] = np.maximum(noise, m.noise[:, members])

    def _path(self, members: Array) -> tuple[Flow, Callable[[Array], Array], Fit, Array, Array]:
        """What the rules need to call `fun` along these members' predicted paths."""
        m = self._members
        place = self._span.placer(Position(m.x[members], m.beyond[members]))
        return (
            self._family.subset(members).flow,
            place,
            _subset(m.fit, members),
            m.y[:, members],
            m.slope[:, members],
        )

    def _probe(self, members: Array, travelled: Array) -> Array:
        """Those of `members` for which probes complete the proof."""
        m, path = self._members, self._path(members)
        found = _verdict.probe(*path, self._settings.rtol * travelled)
        m.confirmed[members] = proved = found.confirmed
        self.record.left_error[m.index[members]] = m.fit.left_error[members] + found.left_error
        if proved.any():
            proved = proved & _verdict.attracts(*path, ahead=True)
        chosen: Array = members[proved]
        return chosen

    def _finish(self, members: Array, ending: Array) -> None:
        m, record = self._members, self.record
        index = m.index[members]
        record.ending[index] = ending[members]
        record.left[index] = np.where(m.fit.converging[members], m.fit.left[members], np.inf)
        record.power[:, index] = m.fit.power[:, members]
        for name in ("x", "beyond", "shift", "y", "slope"):
            getattr(record, name)[..., index] = getattr(m, name)[..., members]

    def _too_slow(self, steps: int, rise: Array) -> Array:
        m = self._members
        advance, m.reviewed_at = abs(m.x - m.reviewed_at), m.x
        remaining = REVIEW_EVERY * abs(m.stop - m.x) / (advance + TINY)
        stiff = _stiffness.barely_moves(m.y, rise, self._settings.atol) & (remaining > STIFF_STEPS)
        slow: Array = stiff | ((steps >= PATIENCE) & (remaining > HOPELESS_STEPS))
        return slow


def last_states(record: Record, direction: float, scale: Array) -> tuple[Array, Array]:
    """Each member's last x and state: for a blow-up, a few floats short of x*, as a single solve gives."""
    depth = np.log(record.left / (4 * EPS * scale))
    y, _ = _verdict.extrapolate(record.y, record.slope, record.left, _verdict.snapped(record.power), depth)
    further = (record.ending == BLOWS_UP) & (depth > 0) & np.isfinite(largest(abs(y)))
    x = Position(record.x, record.beyond).moved(-record.left * np.expm1(-depth), direction).x
    return np.where(further, x, record.x), np.where(further, y, record.y)
