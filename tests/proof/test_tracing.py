"""The record of `fun` is what `fun` computes, or `fun` is refused."""

import contextlib
import itertools
import math
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from flint import arb
from scipy import sparse, special

from blowup_ivp import prove_blowup


def square(x, y):
    return y**2


class KeepsAWorkArray:
    """Makes its work array in the first call, of whatever type y has."""

    def __call__(self, x, y):
        try:
            slope = self.slope
        except AttributeError:
            slope = self.slope = np.zeros_like(y)
        slope[0] = y[0] ** 2
        return slope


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
        KeepsAWorkArray(),
        lambda x, y: sparse.diags([2.0]) @ y**2 / 2,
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
        (falls_back(lambda y: np.arcsin(1 / (1 + y))), "Remove the `try`"),
        (falls_back(lambda y: np.linalg.solve([y], [1])), "Remove the `try`"),
        (falls_back(lambda y: -1 * np.isfinite(y)), "Remove the `try`"),
        (lambda x, y: np.exp([y[0], 0]).sum(), "plain numbers"),
        (lambda x, y: math.exp(y[0]), "NumPy's functions"),
        (fills(lambda y: np.zeros(1)), "zeros_like"),
        (lambda x, y: np.interp(x, [0, 1], [0, 1]), "NumPy's functions|use only"),
        (lambda x, y: x % 1, "Use only"),
        (lambda x, y: np.arcsinh(y), "use only"),
        (lambda x, y: special.erf(y), "use only"),
        (lambda x, y: arb.pi() * y, "Pass that in `args`"),
        (falls_back(lambda y: -1 * y[0].is_integer()), "Remove the `try`"),
        (lambda x, y: 1j * y, "finite real"),
        (lambda x, y: y + np.inf, "finite real"),
        (lambda x, y: None, "finite real"),
        (lambda x, y, calls=itertools.count(): y * next(calls), "arguments alone"),  # noqa: B008
        (lambda x, y, first={}: y * first.setdefault(y.dtype, y[0]), "arguments alone"),
    ],
)
def test_an_untraceable_fun_is_refused_with_the_remedy(fun, remedy):
    with pytest.raises(TypeError, match=f"cannot be traced.*({remedy})"):
        prove_blowup(fun, (0, 2), [1.0])


def test_an_error_of_the_users_own_propagates():
    with pytest.raises(IndexError):
        prove_blowup(lambda x, y: y[1], (0, 2), [1.0])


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


def changes_a_stored_array(x, y):
    """An array of floats takes the value of `work`, and an array of objects keeps a reference to it."""
    slope, work = np.zeros_like(y), np.zeros((), dtype=y.dtype)
    slope[0] = work
    work += y[0] ** 2
    return slope


def stops_at_overflow(x, y):
    try:
        with np.errstate(over="raise"):
            return y**2
    except FloatingPointError:
        return 0 * y


def differs_on_floats(where):
    return lambda x, y, *args: -y if y.dtype == float and where(x, y[0], *args) else y**2


class RemembersItsType:
    is_plain = None

    def __call__(self, x, y):
        if self.is_plain is None:
            self.is_plain = y.dtype == float
        return y**2 * special.erfc(y / 1e30) if self.is_plain else y**2


def remembers_its_type():
    is_plain = None

    def fun(x, y):
        nonlocal is_plain
        if is_plain is None:
            is_plain = y.dtype == float
        return -y if is_plain else y**2

    return fun


def from_source(source):
    """Return the `fun` that a script defines, with globals of its own."""
    namespace = {"np": np}
    exec(source, namespace)
    return namespace["fun"]


def remembers_a_fallback(factor):
    failures = []

    def fun(x, y):
        if not failures:
            try:
                return y**2 * factor(y)
            except TypeError as error:
                failures.append(error)
        return y**2

    return fun


@pytest.mark.parametrize(
    "fun",
    [
        pytest.param(lambda x, y: y * np.logical_and([True], y), id="a logical function"),
        pytest.param(lambda x, y: y**2 + 1e-10 * np.logical_or([False], y), id="a faint logical function"),
        pytest.param(changes_a_stored_array, id="a stored array is changed"),
        pytest.param(stops_at_overflow, id="a try that only floats trip"),
        pytest.param(RemembersItsType(), id="a remembered type"),
        pytest.param(remembers_its_type(), id="a type remembered in a closure"),
        pytest.param(lambda x, y, c={}: -y if c.setdefault(0, y.dtype) == "d" else y**2, id="or in a default"),
        pytest.param(
            from_source("c = {}\nfun = lambda x, y: -y if c.setdefault(0, y.dtype) == 'd' else y**2"),
            id="or in a global",
        ),
        pytest.param(lambda x, y: y.astype("f" if y.dtype == float else "O") ** 2, id="single precision"),
        pytest.param(differs_on_floats(lambda x, y: x == 0), id="at the start"),
        pytest.param(differs_on_floats(lambda x, y: y < 1), id="near the start"),
        pytest.param(differs_on_floats(lambda x, y: 3 < y < 6), id="along the solution"),
        pytest.param(differs_on_floats(lambda x, y: y > 1e100), id="beyond the last step"),
        pytest.param(lambda x, y: y * np.nan if y.dtype == float else y**2, id="NaN"),
        pytest.param(lambda x, y: [1, 1] if y.dtype == float else y**2, id="another length"),
    ],
)
def test_a_record_that_differs_from_floats_is_refused(fun):
    with pytest.raises(TypeError, match=r"cannot be traced: at x = .* on floats, and .* if traced"):
        prove_blowup(fun, (0, 3), [1.0], digits=3)


def test_a_stored_array_is_refused_also_where_floats_cannot_store_it():
    def fun(x, y):
        slope, work = np.zeros_like(y), 0 * y
        slope[0] = work  # newer versions of NumPy allow this only for objects
        work += y**2
        return [slope[0]]

    with pytest.raises(TypeError, match="on floats"):
        prove_blowup(fun, (0, 3), [1.0])


def test_a_stored_array_that_is_left_alone_is_compared():
    def fun(x, y):
        slope = np.zeros_like(y)
        slope[0] = y**2
        return [slope[0]]

    proof = prove_blowup(fun, (0, 3), [1.0], digits=3)
    assert proof.lower <= 1 <= proof.upper
    assert "not compared" not in proof.message


def test_an_argument_that_does_not_survive_copying_is_still_compared():
    key = object()
    proof = prove_blowup(lambda x, y, k: {key: 1}[k] * y**2, (0, 2), [1], args=(key,), digits=3)
    assert proof.outcome == "blowup"
    assert "not compared" not in proof.message


DEFAULT_MODEL = object()


def test_an_argument_that_is_known_by_its_identity_is_still_compared():
    def fun(x, y, model, factor):
        return y**2 * factor(y) if model is DEFAULT_MODEL else -y

    proof = prove_blowup(fun, (0, 2), [1], args=(DEFAULT_MODEL, np.ones_like), digits=3)
    assert proof.lower <= 1 <= proof.upper
    assert "not compared" not in proof.message
    with pytest.raises(TypeError, match="on floats"):
        prove_blowup(fun, (0, 2), [1], args=(DEFAULT_MODEL, lambda y: np.logical_and([True], y)))


SCRIPTS_THAT_SET_THEMSELVES_UP = {
    "a work array in a global": """
work = None
def fun(x, y):
    global work
    if work is None:
        work = np.zeros_like(y)
    work[0] = y[0] ** 2
    return work
""",
    "a work array in a closure": """
def make(cache):
    def fun(x, y):
        work = cache.setdefault(len(y), np.zeros_like(y))
        work[0] = y[0] ** 2
        return work
    return fun
fun = make({})
""",
    "a work array that another function keeps": """
def work_like(y, cache={}):
    return cache.setdefault(len(y), np.zeros_like(y))
def fun(x, y):
    return np.square(y, out=work_like(y))
""",
    "a global that another function reads": """
def slope():
    return state**2
def fun(x, y):
    global state
    state = y
    return slope()
""",
    "a global that is defined on first use": """
def fun(x, y):
    global k
    try:
        return k * y**2
    except NameError:
        k = 1
        return k * y**2
""",
    "a setting that is parsed once": """
class Model:
    k = None
    def slope(self, x, y):
        if self.k is None:
            try:
                self.k = int("1.0")
            except ValueError:
                self.k = float("1.0")
        return self.k * y**2
fun = Model().slope
""",
}


@pytest.mark.parametrize("name", SCRIPTS_THAT_SET_THEMSELVES_UP)
def test_a_fun_may_set_itself_up_in_its_first_call(name):
    proof = prove_blowup(from_source(SCRIPTS_THAT_SET_THEMSELVES_UP[name]), (0, 2), [1.0], digits=3)
    assert proof.lower <= 1 <= proof.upper
    assert "not compared" not in proof.message


def test_an_import_in_fun_may_catch_errors(tmp_path, monkeypatch):
    (tmp_path / "catches_an_error.py").write_text("try:\n    k = len(1)\nexcept TypeError:\n    k = 1\n")
    monkeypatch.syspath_prepend(tmp_path)
    fun = from_source("def fun(x, y):\n    from catches_an_error import k\n    return k * y**2")
    assert prove_blowup(fun, (0, 2), [1.0], digits=3).outcome == "blowup"
    del sys.modules["catches_an_error"]


def test_floats_are_compared_across_a_ball():
    with pytest.raises(TypeError, match="on floats"):
        prove_blowup(differs_on_floats(lambda x, y, k: abs(k) > 2), (0, 3), [1.0], args=(arb(0, 10),))


@pytest.mark.parametrize("factor", [special.erf, lambda y: special.erfc(y / 1e30), lambda y: 1 + special.erf(y) / 1e20])
def test_a_remembered_fallback_is_refused(factor):
    with pytest.raises(TypeError, match="Remove the `try`"):
        prove_blowup(remembers_a_fallback(factor), (0, 3), [1.0])


@pytest.mark.parametrize(
    "fun",
    [
        pytest.param(lambda x, y: (y**2 + 1e20) - 1e20, id="cancellation"),
        pytest.param(lambda x, y: y**3 / np.sqrt(y**4) * y, id="overflow to NaN"),
        pytest.param(lambda x, y: y**2 * (y / np.sqrt(y**2 * y**4) * y * y), id="overflow to zero"),
        pytest.param(lambda x, y: np.nan_to_num(y**2), id="overflow to the largest float"),
        pytest.param(lambda x, y: np.nan_to_num(4 * y**2) / 4, id="and then a factor"),
        pytest.param(lambda x, y: np.ones(1, np.float32) * y**2, id="a constant in single precision"),
        pytest.param(lambda x, y: (1e-300 * (1e-300 * y**2)) / 1e-300 / 1e-300, id="underflow"),
        pytest.param(lambda x, y: np.ones(100) @ (y**2 * np.full(100, Fraction(1, 100))), id="a long sum"),
    ],
)
def test_rounding_on_floats_is_no_disagreement(fun):
    proof = prove_blowup(fun, (0, 2), [1.0], digits=3)
    assert proof.lower <= 1 <= proof.upper
    assert "not compared" not in proof.message


def rejects_floats(x, y):
    if y.dtype == float:
        raise ValueError("This model is for exact numbers.")
    return y**2


@pytest.mark.parametrize("fun", [lambda x, y: Decimal(1) * y**2, rejects_floats])
def test_a_fun_that_fails_on_floats_is_proved_with_a_caveat(fun):
    proof = prove_blowup(fun, (0, 2), [1], digits=3)
    assert proof.outcome == "blowup"
    assert "`equation` was not compared" in proof.message


@pytest.mark.parametrize("end", [1e-3, -1e-3, 0, 2])
def test_floats_stay_within_the_span(end):
    seen = []
    note = seen.extend  # a list in the closure would be copied

    def fun(x, y):
        note([x] if isinstance(x, float) else [])
        return y**2

    prove_blowup(fun, (0, end), [1], digits=3)
    assert min(0, end) <= min(seen) <= max(seen) <= max(0, end)


MATRIX = np.array([[0, 2, 0], [0.5, 0, -1], [0, 0, 0]])


@pytest.mark.parametrize("layout", ["bsr", "coo", "csc", "csr", "dia", "dok", "lil"])
def test_sparse_products_record_what_dense_ones_do(layout):
    def equation(product):
        return prove_blowup(lambda x, y: np.sin(product(y)), (0, 0), [1, 2, 3]).equation

    array, matrix = getattr(sparse, f"{layout}_array")(MATRIX), getattr(sparse, f"{layout}_matrix")(MATRIX)
    from_the_left = [lambda y: array @ y, array.dot, lambda y: matrix * y, lambda y: matrix @ list(y)]
    from_the_left.append(lambda y: (array @ y[:, None]).ravel())
    assert set(map(equation, from_the_left)) == {equation(lambda y: MATRIX @ y)}
    from_the_right = [lambda y: y @ array, lambda y: y * matrix]
    assert set(map(equation, from_the_right)) == {equation(lambda y: MATRIX.T @ y)}


def is_interrupted(x, y):
    raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("fun", "error", "message"),
    [
        (lambda x, y: sparse.csr_matrix(MATRIX) @ y, ValueError, "cannot multiply"),
        (lambda x, y: x * sparse.csr_matrix(np.eye(2)) @ y, TypeError, r"Write `k \* \(A @ y\)`"),
        (is_interrupted, KeyboardInterrupt, None),
    ],
)
def test_the_sparse_classes_are_put_back_after_an_error(fun, error, message):
    before = dict(vars(sparse.csr_matrix))
    with pytest.raises(error, match=message):
        prove_blowup(fun, (0, 1), [1, 2])
    assert dict(vars(sparse.csr_matrix)) == before


def test_another_thread_sees_sparse_products_as_they_were():
    matrix = sparse.csr_array(MATRIX)

    def use_scipy(y):
        assert list(pickle.loads(pickle.dumps(matrix.dot))([1, 2, 3])) == [4, -2.5, 0]
        if y.dtype == object:
            with pytest.raises(TypeError):
                matrix @ y

    def fun(x, y):
        pool.submit(use_scipy, y).result()  # while this thread is being recorded
        return matrix @ y

    with ThreadPoolExecutor(1) as pool:
        assert prove_blowup(fun, (0, 0), [1, 2, 3]).outcome == "completed"


@pytest.mark.parametrize(
    ("fun", "equation"),
    [
        (lambda x, y: Fraction(2, 7) * y[0] ** 2, "2/7 * y[0]**2"),
        (lambda x, y: 0.1 * y, "0.1000000000000000055511151231257827021181583404541015625 * y[0]"),
        (lambda x, y: 2.0**-400 / y, "1/2**400 / y[0]"),
        (lambda x, y: x - (y - 1) / (-1.5 * x), "x - (y[0] - 1) / ((-3/2) * x)"),
        (lambda x, y: (-y) ** 3 - (x + y**0.5), "(-y[0])**3 - (x + y[0]**(1/2))"),
    ],
)
def test_the_equation_is_shown_with_exact_constants(fun, equation):
    assert prove_blowup(fun, (1, 1), [2]).equation == f"y[0]' = {equation}"


def test_the_equation_names_lower_derivatives_balls_and_shared_parts():
    def fun(x, y, constants):
        shared = np.arctan(constants["k"] * y[0])
        return shared + np.exp(shared)

    proof = prove_blowup(fun, (0, 0), [1, 0], 2, args=({"k": arb(1, 0.5)},))
    assert proof.equation == "u1 = arctan(args[0]['k'] * y[0])\ny[0]' = y[1]\ny[1]' = u1 + exp(u1)"
