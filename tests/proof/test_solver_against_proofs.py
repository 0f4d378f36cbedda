"""The numerical solver, held to proofs on random polynomial systems."""

import pytest
from proof.polynomial_systems import DIGITS, SPAN, draw, graded

from blowup_ivp import prove_blowup


@pytest.mark.parametrize("number", [*range(3), *(pytest.param(n, marks=pytest.mark.thorough) for n in range(3, 12))])
def test_verdicts_and_error_bars(number):
    system = draw(number)
    proof = prove_blowup(system.fun, SPAN, system.y0, digits=DIGITS)
    assert proof.outcome is not None, proof.message
    assert {grade for _, _, grade, _ in graded(system, proof)} == {"right"}, str(system)
