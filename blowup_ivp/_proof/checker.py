"""Replay a certificate, and return the theorem that it proves. Every claim of `prove_blowup` comes from `check`.

A certificate holds only choices: where to cut the box of initial data, the length, box and basis of each step, and
the chart and region of each trap. It holds no enclosure, no equation and no result. So a wrong certificate makes
`check` fail, or prove less, and the search that made it needs no trust.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

from flint import arb, arb_mat

from .balls import NotProvedError, working_precision
from .equation import Box, Interval, System, without_constants
from .taylor import Enclosure, Step, TaylorMethod
from .theorem import Finding, Problem, Theorem, common_singularity
from .trap import Chart, Region, Trap


@dataclass(frozen=True)
class StepChoice:
    """The choices for one Taylor step."""

    length: Fraction
    box: Sequence[arb]  # is to hold the solutions over the step
    remainder_length: Fraction  # the remainder is bounded in the box for this long, which is at least `length`
    basis: arb_mat  # of the enclosure at the step's end


@dataclass(frozen=True)
class Path:
    """A certificate for one box of initial data: steps from t = 0, and perhaps traps where they end."""

    precision: int  # in bits
    order: int
    mean_value_order: int
    steps: Sequence[StepChoice]
    traps: Sequence[tuple[Chart, Region]]  # the last enclosure is cut into this many slices, with a trap for each


@dataclass(frozen=True)
class Split:
    """A certificate for a box that is cut in two, at the middle of one component's interval."""

    component: int
    lower_half: "Certificate"
    upper_half: "Certificate"


Certificate: TypeAlias = Path | Split | None
"""It refers to the system without its constant components. None claims nothing about its box."""


def check(problem: Problem, certificate: Certificate) -> Theorem:
    """Return what a certificate proves about a problem, or raise `NotProvedError` if a hypothesis fails."""
    system, kept = without_constants(problem.system)
    findings, orbits = [], []
    for y0, path in _pieces(system.y0, certificate):
        if path is None:
            findings.append(Finding(None, None))
            continue
        with working_precision(path.precision):
            finding, enclosures = _replay(system, y0, path)
        findings.append(finding)
        orbits.append([(point.time, dict(zip(kept, map(float, point.centre), strict=True))) for point in enclosures])
    return Theorem(problem, findings, orbits)


def halves(box: Box, component: int) -> tuple[Box, Box]:
    """Return two closed boxes whose union is the given one."""
    if not 0 <= component < len(box):
        raise NotProvedError("a box is cut in a component that it does not have")
    before, interval, after = box[:component], box[component], box[component + 1 :]
    lower_half = (*before, Interval(interval.lower, interval.middle), *after)
    upper_half = (*before, Interval(interval.middle, interval.upper), *after)
    return lower_half, upper_half


def _pieces(box: Box, certificate: Certificate) -> Iterator[tuple[Box, Path | None]]:
    """Yield boxes that together cover the given one, each with its own path."""
    if isinstance(certificate, Split):
        lower_half, upper_half = halves(box, certificate.component)
        yield from _pieces(lower_half, certificate.lower_half)
        yield from _pieces(upper_half, certificate.upper_half)
    else:
        yield box, certificate


def _replay(system: System, y0: Box, path: Path) -> tuple[Finding, list[Enclosure]]:
    """Verify a path for all the solutions that start in a box. Return what it proves, and the steps' enclosures."""
    method = TaylorMethod(system, path.order, path.mean_value_order)
    size = len(y0)
    enclosures = [Enclosure.initial(y0)]
    Step(method, enclosures[0])  # verifies that f is analytic at the start, also where there are no steps
    for choice in path.steps:
        if not len(choice.box) == choice.basis.nrows() == choice.basis.ncols() == size:
            raise NotProvedError("a step does not fit the size of the system")
        step = Step(method, enclosures[-1])
        remainder = step.remainder(choice.remainder_length, list(choice.box))
        enclosures.append(step.image(choice.length, remainder).in_basis(choice.basis))

    last, singularities = enclosures[-1], []
    for (chart, region), part in zip(path.traps, last.slices(len(path.traps)), strict=True):
        singularities.append(Trap(system, chart, part).verify(region))
    return Finding(last.time, common_singularity(singularities)), enclosures
