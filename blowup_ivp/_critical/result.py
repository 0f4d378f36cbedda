"""The result of a search for a critical value."""

import math
from dataclasses import dataclass
from typing import Generic

from .._common.types import Scalar
from .._output.result import BlowupResult, summary
from .search import Found


@dataclass(frozen=True, eq=False, repr=False)
class CriticalResult(Generic[Scalar]):
    """What `find_critical` returns.

    Attributes
    ----------
    value, error : float
        The fate changes within ``value - error`` and ``value + error``. The error includes that of the
        solves, and the width of any third fate that lies between the two.
    below, above : BlowupResult
        The solutions on the two sides, which have the fates of the bracket's lower and upper ends.
    nfev : int
        The calls of ``fun`` in all solves.
    message : str
        What changes there, in words.

    Examples
    --------
    >>> from blowup_ivp import find_critical
    >>> found = find_critical(lambda x, y, p: y**2, (0, 4), lambda p: [p], (0.1, 1))
    >>> print(round(found.value, 7), found.below.outcome, found.above.outcome)
    0.25 completed blowup
    """

    value: float
    error: float
    below: BlowupResult[Scalar]
    above: BlowupResult[Scalar]
    nfev: int
    message: str

    def __repr__(self) -> str:
        sides = {name: f"<BlowupResult: {getattr(self, name).outcome}>" for name in ("below", "above")}
        return summary(vars(self) | sides, ["message", "value", "error", "below", "above", "nfev"])


def to_its_error(value: float, error: float) -> str:
    """The value with the digits that its error leaves, and one more."""
    digits = math.log10(abs(value)) - math.log10(error) + 2 if value else 1
    return f"{value:.{int(min(max(digits, 3), 17))}g}"


def message_of(found: Found) -> str:
    bracket, error = found.bracket, found.error
    words = [
        f"The fate changes from {bracket.low.fate} to {bracket.high.fate} as p rises through "
        f"{to_its_error(bracket.middle, error)} (error about {error:.1e})."
    ]
    if bracket.between:
        fates = " and ".join(dict.fromkeys(str(trial.fate) for trial in bracket.between))
        first, last = (to_its_error(bracket.between[i].p, error / 100) for i in (0, -1))
        where = f"at p = {first}" if first == last else f"from p = {first} to {last}"
        words.append(
            f"Between the two it is {fates}, {where}, which the error covers. To locate one edge of that, put an "
            "end of `bracket` inside it."
        )
    if not found.is_settled:
        words.append(
            "Even the tightest solves disagree on the place, which the error covers: the problem is very "
            "sensitive, or `fun` is noisy."
        )
    return " ".join(words)
