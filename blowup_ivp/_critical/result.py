"""This module defines the result that `find_critical` returns, and writes its message."""

import math
from dataclasses import dataclass
from typing import Generic

from .._common.types import Scalar
from .._output.result import BlowupResult, summary
from .fate import Fate, UserFate, describe_fates
from .search import SearchResult

# A message names at most this many third fates, so that it stays readable if every trial has a different one.
MAX_LISTED_THIRD_FATES = 4


@dataclass(frozen=True, eq=False, repr=False)
class CriticalResult(Generic[Scalar]):
    """The result of `find_critical` holds the critical value, its error, and a solution on each side.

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
        sides = {name: f"<BlowupResult: {getattr(self, name).get('outcome')}>" for name in ("below", "above")}
        return summary(vars(self) | sides, ["message", "value", "error", "below", "above", "nfev"])


def to_its_error(value: float, error: float) -> str:
    """Format a value with the digits that its error leaves certain and one more, but from 3 to 17 in all."""
    digits = math.log10(abs(value)) - math.log10(error) + 2 if value else 1
    return f"{value:.{int(min(max(digits, 3), 17))}g}"


def search_message(found: SearchResult) -> str:
    """Return the message that says which fates meet at the critical value, and what widened its error."""
    bracket = found.bracket
    third_fates: list[Fate] = []
    for trial in bracket.between:
        if trial.fate not in third_fates:
            third_fates.append(trial.fate)
    low_name, high_name, *third_names = describe_fates([bracket.low.fate, bracket.high.fate, *third_fates])

    sentences = [
        f"The fate changes from {low_name} to {high_name} as p rises through "
        f"{to_its_error(bracket.middle, found.error)} (error about {found.error:.1e})."
    ]
    if third_fates:
        sentences.append(_third_fate_sentences(found, third_names))
    if len(third_fates) > 1 and all(isinstance(fate, UserFate) for fate in third_fates):
        sentences.append("Or make `fate` return only two values, as a comparison does.")
    if not found.tolerances_agree:
        sentences.append(
            "Even the tightest solves disagree on the place, which the error covers: the problem is very "
            "sensitive, or `fun` is noisy."
        )
        if isinstance(bracket.low.fate, UserFate):
            sentences.append(
                "Or `fate` depends on where the steps fall, as a maximum of `result.y` does, and then the true "
                "error may be larger. Test an event or the last value instead."
            )
    return " ".join(sentences)


def _third_fate_sentences(found: SearchResult, names: list[str]) -> str:
    """Return the part of the message that names the third fates and says where they lie."""
    listed = " and ".join(names[:MAX_LISTED_THIRD_FATES])
    if len(names) > MAX_LISTED_THIRD_FATES:
        listed += f" and {len(names) - MAX_LISTED_THIRD_FATES} more"

    # The edges get two more digits than the critical value, since they lie within its error.
    first = to_its_error(found.bracket.between[0].p, found.error / 100)
    last = to_its_error(found.bracket.between[-1].p, found.error / 100)
    place = f"at p = {first}" if first == last else f"from p = {first} to {last}"
    return (
        f"Between the two it is {listed}, {place}, which the error covers. To locate one edge of that, put an "
        "end of `bracket` inside it."
    )
