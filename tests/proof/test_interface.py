"""What `prove_blowup` accepts, refuses and returns."""

import contextlib
import dataclasses
import itertools
import math
import pickle
import subprocess
import sys
import threading
from decimal import Decimal, localcontext
from fractions import Fraction

import flint
import numpy as np
import pytest
from scipy import sparse, special

from blowup_ivp import BlowupProof, prove_blowup
from blowup_ivp._proof.search import Search


def square(x, y):
    return y**2


def fills(make):
    def fun(x, y):
        slope = make(y)
        slope[0] = y[0] ** 2
        return slope

    return fun


def in_place(x, y):
    y *= y
    return y


def swallows_the_refusal(x, y):
    try:
        return y**2 if y[0] < 1e60 else 0 * y
    except TypeError:
        return y**2


def falls_back(factor):
    def fun(x, y):
        with contextlib.suppress(Exception):
            return y**2 * factor(y)
        return y**2

    return fun


def has_a_default(x, y):
    try:
        return {}["k"] * y**2
    except KeyError:
        return y**2


@pytest.mark.parametrize(
    "fun",
    [
        fills(np.zeros_like),
        in_place,
        has_a_default,
        lambda x, y: y**2 if np.isscalar(x) and np.ndim(x) == 0 else -y,
        lambda x, y: np.exp([0 * y[0], 0 + 0 * x])[1] * y**2,
        lambda x, y: y[0] * y[0],
        lambda x, y: (np.square(y),),
        lambda x, y: y @ np.eye(1) @ y,
        lambda x, y: np.power(y, 2.0) * np.float32(1) * np.array(1.0) * Decimal(1),
        lambda x, y: np.ones(1) * y[0] * np.sum(y),
        lambda x, y: y[0] * np.ones(1) / np.reciprocal(y),
    ],
)
def test_ways_to_write_a_square(fun):
    proof = prove_blowup(fun, np.array([0, 2]), np.ones(1), digits=3)
    assert proof.lower <= 1 <= proof.upper


@pytest.mark.parametrize(
    ("fun", "remedy"),
    [
        (lambda x, y: y if y[0] > 0 else -y, "one formula"),
        (lambda x, y: y if x == 0 else -y, "one formula"),
        (lambda x, y: y if x else -y, "one formula"),
        (lambda x, y: np.maximum(y, 0), "one formula"),
        (lambda x, y: np.sign(y), "one formula"),
        (swallows_the_refusal, "one formula"),
        (falls_back(lambda y: special.erfc(y / 1e30)), "Remove the `try`"),
        (falls_back(lambda y: -np.expm1(-1 / y)), "Remove the `try`"),
        (falls_back(lambda y: np.linalg.solve([y], [1])), "Remove the `try`"),
        (falls_back(lambda y: -1 * np.isfinite(y)), "Remove the `try`"),
        (lambda x, y: np.exp([y[0], 0]).sum(), "plain numbers"),
        (lambda x, y: math.exp(y[0]), "NumPy's functions"),
        (fills(lambda y: np.zeros(1)), "zeros_like"),
        (lambda x, y: np.interp(x, [0, 1], [0, 1]), "NumPy's functions|use only"),
        (lambda x, y: x % 1, "Use only"),
        (lambda x, y: np.arctan(y), "use only"),
        (lambda x, y: special.erf(y), "use only"),
        (lambda x, y: sparse.csr_array(np.eye(1)) @ y, "dense matrix"),
        (lambda x, y: 1j * y, "finite real"),
        (lambda x, y: y + np.inf, "finite real"),
        (lambda x, y: None, "finite real"),
        (lambda x, y, calls=itertools.count(): y * next(calls), "arguments alone"),  # noqa: B008
        (lambda x, y, first={}: y * first.setdefault("y", y[0]), "arguments alone"),
    ],
)
def test_an_untraceable_fun_is_refused_with_the_remedy(fun, remedy):
    with pytest.raises(TypeError, match=f"cannot be traced.*({remedy})"):
        prove_blowup(fun, (0, 2), [1.0])


def test_an_error_of_the_users_own_propagates():
    with pytest.raises(IndexError):
        prove_blowup(lambda x, y: y[1], (0, 2), [1.0])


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
        {"args": 3},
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


def test_the_callers_precisions_neither_matter_nor_change():
    with flint.ctx.workprec(10), localcontext() as context:
        context.prec = 2
        proof = prove_blowup(square, (0, 1), [3])
        assert flint.ctx.prec == 10
    assert Fraction(1, 3) - Fraction(1, 10**12) < proof.lower < Fraction(1, 3) < proof.upper


def test_a_debuggers_hook_is_put_back():
    def hook(*_):
        return None

    previous = sys.gettrace()
    sys.settrace(hook)
    try:
        prove_blowup(square, (0, 0), [1])
        assert sys.gettrace() is hook
    finally:
        sys.settrace(previous)


def test_a_search_keeps_its_precision_while_another_thread_starts_one(monkeypatch):
    attempt, before, precisions = Search._attempt, flint.ctx.prec, []
    other = threading.Thread(target=prove_blowup, args=(square, (0, 0), [1]), kwargs={"digits": 50})
    entered, may_leave = threading.Event(), threading.Event()

    def overlapping(self, bits):
        if threading.current_thread() is other:
            entered.set()
            may_leave.wait()
        else:
            precisions.append(flint.ctx.prec)
            other.start()
            entered.wait(0.2)  # in vain, if the other waits its turn
            precisions.append(flint.ctx.prec)
        return attempt(self, bits)

    monkeypatch.setattr(Search, "_attempt", overlapping)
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
