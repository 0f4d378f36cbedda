"""What `prove_blowup` returns."""

from dataclasses import dataclass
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
        At a singularity, ``lower <= x* <= upper``. Otherwise None.
    message : str
        The theorem in words, or where the attempt stopped and why.

    Examples
    --------
    >>> from blowup_ivp import prove_blowup
    >>> proof = prove_blowup(lambda x, y: y**3, (0, 2), [1.0])
    >>> print(proof.outcome, proof.lower <= 0.5 <= proof.upper)
    blowup True
    """

    outcome: Outcome | None
    lower: Decimal | None
    upper: Decimal | None
    message: str
