"""How a solve ended, in the terms by which two solves count as alike."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._common.outcome import Outcome
from .._common.types import Scalar, ScalarFunction
from .._output.events import limit_and_direction
from .._output.messages import LISTED_COMPONENTS
from .._output.result import BlowupResult


class Fate(NamedTuple):
    outcome: Outcome
    event: int | None = None  # the terminal one that ended the solve
    diverging: tuple[tuple[int, complex], ...] = ()  # each such component, with its limit

    def __str__(self) -> str:
        if self.event is not None:
            return f'"{self.outcome}" (events[{self.event}])'
        limits = [f"y[{i}] -> {limit:+}" for i, limit in self.diverging[:LISTED_COMPONENTS]]
        if len(self.diverging) > LISTED_COMPONENTS:
            limits.append(f"and {len(self.diverging) - LISTED_COMPONENTS} more")
        return f'"{self.outcome}"' + (f" ({', '.join(limits)})" if limits else "")


class Trial(NamedTuple):
    """One solve of a search."""

    p: float
    rtol: float
    fate: Fate
    x_end: float | None  # where a singularity or an event ended it


def trial_of(p: float, rtol: float, result: BlowupResult[Scalar], events: Sequence[ScalarFunction]) -> Trial:
    if result.outcome is Outcome.EVENT:
        assert result.t_events is not None
        i = next(i for i, fn in enumerate(events) if len(result.t_events[i]) >= limit_and_direction(fn)[0])
        return Trial(p, rtol, Fate(result.outcome, i), float(result.t_events[i][-1]))
    if result.y_star is None:
        return Trial(p, rtol, Fate(result.outcome), None)
    diverging = tuple(
        (int(i), _infinite_parts(complex(result.y_star[i]))) for i in np.isinf(result.y_star).nonzero()[0]
    )
    return Trial(p, rtol, Fate(result.outcome, None, diverging), result.x_star)


def _infinite_parts(limit: complex) -> complex:
    real, imag = (part if np.isinf(part) else 0.0 for part in (limit.real, limit.imag))
    return complex(real, imag) if imag else real
