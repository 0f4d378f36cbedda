"""The initial value problem on a tape: dy/dt = f(t, y), forward from t = 0."""

from dataclasses import dataclass, replace
from fractions import Fraction

from .tape import TIME, Form, Tape, constant, single


@dataclass(frozen=True)
class System:
    tape: Tape
    slopes: tuple[int, ...]  # the node of each component of f
    y0: tuple[Fraction, ...]

    def copy(self) -> "System":
        """The same, on a tape that may gain nodes."""
        return replace(self, tape=self.tape.copy())

    def derivatives(self, nodes: list[int]) -> list[int]:
        """The nodes of their derivatives along solutions."""
        known = {TIME: constant(1), **dict(zip(self.tape.state, map(self.tape.form, self.slopes), strict=True))}
        return [self.tape.node(self.tape.derivative(node, known)) for node in nodes]

    def jacobian(self) -> list[int]:
        """The nodes of df/dy, row by row."""
        columns: list[dict[int, Form]] = [{node: constant(1)} for node in self.tape.state]
        return [self.tape.node(self.tape.derivative(slope, known)) for slope in self.slopes for known in columns]


def without_constants(system: System) -> System:
    """Leave out components whose slopes vanish identically while they keep their initial values.

    They keep them for ever, since solutions are unique where the tape has a value. Balls could not show
    that, and a solution in an invariant plane may be unstable across it.
    """
    moving: list[int] = []
    while True:
        tape = Tape(len(moving))
        inputs = dict(zip(moving, map(single, tape.state), strict=True))
        forms = tape.replay(system.tape, [single(TIME), *(inputs.get(i, constant(y)) for i, y in enumerate(system.y0))])
        more = [i for i, slope in enumerate(system.slopes) if forms[slope] and i not in inputs]
        if not more:
            slopes = tuple(tape.node(forms[system.slopes[i]]) for i in moving)
            return System(tape, slopes, tuple(system.y0[i] for i in moving)) if moving else system
        moving = sorted(moving + more)
