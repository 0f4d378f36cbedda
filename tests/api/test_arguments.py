"""Input as people type it, and wrong input."""

import math
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from problems import Counted, square
from scipy.integrate import solve_ivp

from blowup_ivp import RK4, arc_length, blowup_event, event, solve_blowup_ivp

CLEAN = {"fun": square, "x_span": (0.0, 2.0), "y0": [1.0]}
NAN = math.nan


@pytest.mark.parametrize(
    "typed",
    [
        {"y0": 1},
        {"y0": (1,)},
        {"y0": np.float32(1)},
        {"y0": np.array([1], np.int8)},
        {"y0": [Fraction(1)]},
        {"x_span": [0, 2]},
        {"x_span": np.array([0, 2], np.float32)},
        {"fun": lambda x, y: y[0] * y[0]},
        {"fun": lambda x, y: (y[0] * y[0],)},
        {"fun": lambda x, y: [y * y]},
        {"order": np.int64(1)},
        {"max_nfev": 1e6},
    ],
)
@pytest.mark.parametrize("stepper", [None, "BDF"])
def test_typed_input_gives_the_clean_result(typed, stepper):
    result, clean = (solve_blowup_ivp(**arguments, solver=stepper) for arguments in (CLEAN | typed, CLEAN))
    assert_array_equal(result.y, clean.y)
    assert (result.x_star, result.y.dtype) == (clean.x_star, np.float64)


@pytest.mark.parametrize(
    "args",
    [{}, [], "", set(), {2: "two"}, {"fast": 1, "slow": 2}, {"p": 2}.values(), {3}, "ab", range(2), np.eye(2)],
    ids=repr,
)
def test_args_are_unpacked_as_by_solve_ivp(args):
    def received_by(solve):
        received = set()

        def fun(x, y, *extra):
            received.add(repr(extra))
            return -y

        solve(fun, (0, 1), [1.0], args=args)
        return received

    assert received_by(solve_blowup_ivp) == received_by(solve_ivp)


def test_a_higher_order_takes_the_highest_derivatives_or_all():
    highest = solve_blowup_ivp(lambda x, y: y[0] ** 3, (0, 5), [1, 0], 2)
    assert_array_equal(highest.y, solve_blowup_ivp(lambda x, y: [y[1], y[0] ** 3], (0, 5), [1, 0], 2).y)


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"fun": 3}, "`fun` is 3"),
        ({"fun": lambda x, y: None}, "`fun` returned None"),
        ({"fun": lambda x, y: [None]}, "`fun` returned"),
        ({"fun": lambda x, y: "1"}, "`fun` returned"),
        ({"fun": lambda x, y: [1, 2]}, r"`fun` returned shape \(2,\).*\(1,\)"),
        ({"fun": lambda x, y: 1.0, "y0": [1, 2]}, r"`fun`.*\(2,\)"),
        ({"fun": lambda x, y: 1j * y}, "`y0` complex"),
        ({"fun": lambda x, y, t: y, "y0": [1, 1], "order": 2}, r"`fun`.*fun\(x, y, \*args\)"),
        ({"fun": lambda x, y: 2 * y**3, "y0": [1, 1], "order": 2}, "Return only the 1 highest"),
        ({"x_span": 2}, "`x_span` is 2"),
        ({"x_span": (0, 1, 2)}, "`x_span`.*`t_eval`"),
        ({"x_span": (0, NAN)}, "`x_span`.*NaN"),
        ({"x_span": (-math.inf, 0)}, "`x_span`.*finite"),
        ({"t_span": (0, 1)}, "`t_span`"),
        ({"y0": [NAN]}, "`y0`.*finite"),
        ({"y0": [[1.0]]}, r"`y0` has shape \(1, 1\)"),
        ({"y0": "one"}, "`y0`"),
        ({"y0": [1, 2, 3], "order": 2}, "`y0`.*order=2"),
        ({"y0": [1j], "solver": "Radau"}, "`y0` is complex.*BDF"),
        ({"order": 0}, "`order` is 0"),
        ({"lband": 1, "uband": 0}, "`lband` is 1.*wider"),
        ({"t_eval": np.broadcast_to(1.0, 10**12)}, "1,000,000,000,000 points of `t_eval`.*GB"),
        ({"rtol": math.inf}, "`rtol` is inf"),
        ({"max_step": [1, 2]}, "`max_step`.*single number"),
        ({"order": 1.5}, "`order` is 1.5"),
        ({"order": "rk45"}, "`order`.*RK45"),
        ({"method": "non-local"}, "`method`.*'nonlocal'"),
        ({"solver": "radau"}, "`solver`.*'Radau'"),
        ({"method": "RK45", "solver": "BDF"}, "Two steppers"),
        ({"g": "arclength"}, "`g`.*'arc-length'"),
        ({"g": 1.0}, "`g` is 1.0"),
        ({"g": arc_length}, r"arc_length\(s\)"),
        ({"g": lambda x, y, t: 1}, "`g` has the signature"),
        ({"g": lambda x, y: [1, 2]}, "`g` returned"),
        ({"g": "f/y", "method": "differential"}, "`g`.*takes none"),
        ({"method": "differential", "component": 1}, "`component` is 1"),
        ({"method": "differential", "dfdx": lambda x, y: [1, 2]}, "`dfdx` returned"),
        ({"t_eval": [NAN]}, "`t_eval`.*NaN"),
        ({"t_eval": 0.5}, "`t_eval`.*one-dimensional"),
        ({"t_eval": [3]}, "`t_eval` holds 3"),
        ({"t_eval": [1, 0.5]}, "`t_eval`.*sorted"),
        ({"events": 1}, "`events` is 1"),
        ({"events": lambda x, y: [1, 2]}, "`events`.*one real number"),
        ({"events": blowup_event}, r"blowup_event\(\)"),
        ({"args": {"p": 2}, "fun": square}, "`args`"),
        ({"args": {"p": 2}, "fun": lambda x, y, p: y**p}, "`args`.*tuple of the values"),
        ({"args": 2}, r"args=\(2,\)"),
        ({"dense_output": "yes"}, "`dense_output`"),
        ({"max_nfev": 0}, "`max_nfev` is 0"),
        ({"rtol": None}, "`rtol` is None"),
        ({"atol": -1}, "`atol` is -1"),
        ({"atol": [1, 1]}, "`atol` has shape"),
        ({"max_step": 0}, "`max_step` is 0"),
        ({"first_step": 5}, "`first_step` is 5"),
        ({"jac": np.eye(2)}, "`jac` has shape"),
        ({"jac": lambda x, y: None}, "`jac` gave None"),
        ({"jac": [[NAN]]}, "`jac`.*NaN"),
        ({"jac_sparsity": np.eye(2)}, "`jac_sparsity` has shape"),
        ({"solver": RK4}, "`step`"),
        *(({name: NAN}, f"`{name}`") for name in ("order", "rtol", "atol", "max_step", "first_step", "max_nfev")),
    ],
)
def test_wrong_input_is_refused_at_once_by_name(wrong, words):
    fun = Counted(square)
    with pytest.raises((ValueError, TypeError), match=words):
        solve_blowup_ivp(**CLEAN | {"fun": fun} | wrong)
    assert fun.calls <= 1


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: arc_length(0), "`s`"),
        (lambda: event(1), "`fn`"),
        (lambda: event(max, terminal=-1), "`terminal`"),
        (lambda: event(max, direction=NAN), "`direction`"),
    ],
)
def test_helpers_refuse_wrong_input(make, words):
    with pytest.raises((ValueError, TypeError), match=words):
        make()


@pytest.mark.parametrize("options", [{"rtoll": 1, "step": 2}, {"solver": "RK45", "jac": None}, {"rtol": 0}], ids=str)
def test_option_warnings_come_once_and_point_at_the_caller(options):
    with pytest.warns(UserWarning, match=f"`{list(options)[-1]}`") as caught:
        assert solve_blowup_ivp(**CLEAN, **options).outcome == "blowup"
    assert [warning.filename for warning in caught] == [__file__]
