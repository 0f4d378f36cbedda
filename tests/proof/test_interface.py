"""The arguments and the result of `prove_blowup`, and the state that it leaves behind."""

import dataclasses
import pickle
import subprocess
import sys
import threading
from decimal import Decimal, localcontext
from fractions import Fraction

import flint
import numpy as np
import pytest

from blowup_ivp import BlowupProof, prove_blowup
from blowup_ivp._proof.balls import working_precision
from blowup_ivp._proof.search import _Search


def square(x, y):
    return y**2


@pytest.mark.parametrize(
    "change",
    [
        {"fun": 3},
        {"args": (1,)},
        {"fun": lambda x, y: [y[0], y[0]]},
        {"fun": lambda x, y: y, "y0": [1, 1], "order": 2},
        *({"x_span": span} for span in (1, (0, 1, 2), (np.inf, 0), (0, np.nan), "ab", None)),
        *({"y0": y0} for y0 in ([], [[1.0]], [1j], [np.nan], "1", None, [1, [2]])),
        *({"order": order} for order in (0, 2, 1.5)),
        *({"digits": digits} for digits in (0, 2.5, 10**9, None)),
        *({"effort": effort} for effort in (0, -1, np.inf, np.nan, None, "1")),
        {"args": 3},
        {"y0": [flint.arb(1, np.inf)]},
        {"args": (flint.arb.nan(),), "fun": lambda x, y, k: k * y},
        {"x_span": (0, flint.arb(1, 0.1))},
    ],
    ids=lambda change: next(iter(change)),
)
def test_bad_input_is_named(change):
    with pytest.raises((TypeError, ValueError), match=next(iter(change))):
        prove_blowup(**{"fun": square, "x_span": (0, 2), "y0": [1.0], **change})


def test_a_start_where_fun_is_not_analytic_is_named():
    assert "analytic at the start" in prove_blowup(lambda x, y: y / x, (0, 1), [1.0]).message


def test_the_result_is_frozen_and_pickles():
    proof = prove_blowup(square, (0, 20), [Decimal("0.1")])
    assert isinstance(proof, BlowupProof)
    assert isinstance(proof.lower, Decimal)
    assert f"[{proof.lower}, {proof.upper}]" in proof.message
    assert pickle.loads(pickle.dumps(proof)) == proof
    with pytest.raises(dataclasses.FrozenInstanceError):
        proof.outcome = None


def test_a_result_needs_no_equation():
    assert BlowupProof(None, None, None, "Nothing.").equation == ""


def test_effort_multiplies_the_limit_on_work():
    assert "limit on work" in prove_blowup(square, (0, 2), [1], effort=1e-3).message
    assert prove_blowup(square, (0, 2), [1], effort=0.1).outcome == "blowup"


def test_the_callers_precisions_neither_matter_nor_change():
    with working_precision(10), localcontext() as context:
        context.prec = 2
        proof = prove_blowup(square, (0, 1), [3])
        assert flint.ctx.prec == 10
    assert Fraction(1, 3) - Fraction(1, 10**12) < proof.lower < Fraction(1, 3) < proof.upper


def test_a_search_keeps_its_precision_while_another_thread_starts_one(monkeypatch):
    follow, before, precisions = _Search._follow, flint.ctx.prec, []
    other = threading.Thread(target=prove_blowup, args=(square, (0, 0), [1]), kwargs={"digits": 50})
    entered, may_leave = threading.Event(), threading.Event()

    def overlapping(*arguments):
        if threading.current_thread() is other:
            entered.set()
            may_leave.wait()
        else:
            precisions.append(flint.ctx.prec)
            other.start()
            entered.wait(0.2)  # in vain, if the other waits its turn
            precisions.append(flint.ctx.prec)
            may_leave.set()  # now, since the other may get its turn before this thread's checker does
        return follow(*arguments)

    monkeypatch.setattr(_Search, "_follow", overlapping)
    try:
        prove_blowup(square, (0, 0), [1])
    finally:
        may_leave.set()
    other.join()
    assert precisions[0] == precisions[1]
    assert flint.ctx.prec == before


def test_the_theorem_of_a_fall_does_not_say_that_y_is_unbounded():
    assert (
        "the state (y, y') is unbounded"
        in prove_blowup(lambda x, y: -1 / y[0] ** 2, (0, 2), [1, 0], 2, digits=3).message
    )


@pytest.mark.thorough
def test_without_flint_the_package_imports_and_the_call_names_the_extra():
    code = "import sys; sys.modules['flint'] = None; import blowup_ivp; blowup_ivp.prove_blowup(max, (0, 1), [1])"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "ImportError: prove_blowup needs flint, from the `proof` extra" in error
