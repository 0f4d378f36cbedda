"""The class of the result that `prove_blowup` returns. It can be imported without python-flint."""

from dataclasses import dataclass, field
from decimal import Decimal

from .._common.outcome import Outcome


@dataclass(frozen=True)
class BlowupProof:
    """What `prove_blowup` proved, if anything.

    Attributes
    ----------
    outcome : Outcome or None
        ``"blowup"`` if the state is unbounded as x tends to x*; ``"quench"`` if it is bounded and its slope
        is not; ``"completed"`` if the solution exists on the whole span. None if nothing was proved, which
        says nothing about the solution.
    lower, upper : Decimal or None
        At a singularity, ``lower <= x* <= upper``, for every value in any balls that were given. Otherwise None.
    message : str
        The theorem in words, or where the attempt stopped and why.
    equation : str
        The equation that the theorem is about, as it was recorded from `fun`, with its exact constants.

    Examples
    --------
    >>> from blowup_ivp import prove_blowup
    >>> proof = prove_blowup(lambda x, y: y**3, (0, 2), [1.0])
    >>> print(proof.outcome, proof.lower <= 0.5 <= proof.upper)
    blowup True
    >>> print(proof.equation)
    y[0]' = y[0]**3
    """

    outcome: Outcome | None
    lower: Decimal | None
    upper: Decimal | None
    message: str
    equation: str = field(default="", repr=False)
