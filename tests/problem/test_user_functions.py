"""`fun` is treated at least as well as by solve_ivp."""

import cmath
import itertools
import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from fractions import Fraction

import mpmath
import numpy as np
import pytest
import sympy
from numpy.testing import assert_allclose, assert_array_equal
from problems import STEPPERS, TRANSFORMATIONS, tangent
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d

from blowup_ivp import blowup_event, event, solve_blowup_batch, solve_blowup_ivp
from blowup_ivp._problem.user_functions import stands_for_nan


@pytest.mark.parametrize("number", [sympy.Float, mpmath.mpf, Fraction, Decimal])
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}, {"method": "Radau"}, {"g": "arc-length"}], ids=str)
def test_numbers_of_other_libraries_are_accepted(number, options):
    def fun(x, y):
        return [number(float(1 + y[0] ** 2)) if abs(y[0]) < 1e150 else math.inf]

    result = solve_blowup_ivp(fun, (number(0), number(2)), [number(0)], **options)
    assert_allclose(result.x_star, math.pi / 2, rtol=1e-7)


def test_odd_inputs_that_solve_ivp_takes_give_its_answer():
    def crossing(x, y):
        return sympy.Float(y[0])

    crossing.direction, crossing.terminal = None, np.array(False)
    for fun, options in [
        (lambda x, y: np.hstack([y[1], -y[0]]), {"vectorized": True}),
        (lambda x, y: [y[1], -y[0]], {"events": crossing}),
    ]:
        theirs = solve_ivp(fun, (0, 3), [1.0, 0.0], **options)
        ours = solve_blowup_ivp(fun, (0, 3), [1.0, 0.0], **options)
        assert_array_equal(ours.y, theirs.y)


@pytest.mark.parametrize("options", [*TRANSFORMATIONS[:3], {"method": "BDF"}, {"gradient": True}], ids=str)
def test_states_are_contiguous_and_writable(options):
    def checked(x, y):
        assert y.flags.c_contiguous
        assert y.flags.writeable
        return y[0]

    def fun(x, y):
        return [checked(x, y) ** 2, 1.0]

    assert solve_blowup_ivp(fun, (0, 2), [1.0, 1.0], events=checked, **options).outcome == "blowup"
    assert solve_blowup_batch(fun, (0, 2), np.ones((2, 3)), events=checked).success.all()


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}, {"g": "f/y"}, *({"method": m} for m in STEPPERS)], ids=str)
def test_a_table_raises_only_if_the_solution_leaves_it(options):
    grid = np.geomspace(0.5, 1e6, 2000)
    square = interp1d(grid, grid**2, kind="cubic")
    stop = event(lambda x, y: y[0] - 1e3, terminal=True)
    result = solve_blowup_ivp(lambda x, y: square(y), (0, 2), [1.0], events=stop, **options)
    assert_allclose(result.t_events[0], [0.999], rtol=2e-2)
    with pytest.raises(ValueError, match="interpolation range"):
        solve_blowup_ivp(lambda x, y: square(y), (0, 2), [1.0], **options)


@pytest.mark.parametrize("module", [math, cmath], ids=["math", "cmath"])
def test_every_domain_error_of_this_python_stands_for_nan(module):
    values = [0.0, 1.0, -1.0, 2.5, -2.5, -1e300, math.inf, -math.inf]
    errors = []
    for name in set(dir(module)) - {"factorial"}:  # it takes only integers
        for count in (1, 2, 3):
            for arguments in itertools.product(values, repeat=count):
                try:
                    getattr(module, name)(*arguments)
                except (TypeError, ArithmeticError):
                    pass
                except ValueError as error:
                    errors.append(error)
    assert len(errors) > 10
    assert [error for error in errors if not stands_for_nan(error, np.ones(1))] == []


@pytest.mark.parametrize(
    "outside",
    [(math.log1p, -2.0), (math.acosh, 0.5), (math.gamma, 0.0), (math.sin, math.inf), (math.log, 0), (cmath.atanh, 1)],
    ids=lambda call: call[0].__name__,
)
def test_a_domain_error_ends_the_solution_where_it_begins(outside):
    function, argument = outside
    result = solve_blowup_ivp(lambda x, y: [1.0 if y[0] < 1 else function(argument)], (0, 2), [0.0])
    assert result.outcome == "failed"
    assert_allclose(result.t[-1], 1, rtol=1e-6)


def test_an_error_of_the_users_that_sounds_like_one_of_math_is_raised():
    def fun(x, y):
        raise ValueError("expected a number of cells")

    with pytest.raises(ValueError, match="cells"):
        solve_blowup_ivp(fun, (0, 2), [0.0])


def test_the_callers_errstate_holds_inside_fun():
    def guarded(x, y):
        try:
            return -np.sqrt(y)
        except FloatingPointError:
            return [0.0]

    with np.errstate(invalid="raise"):
        assert solve_blowup_ivp(guarded, (0, 3), [1.0]).outcome == "completed"


def test_threads_leave_the_warning_filters_alone():
    def solve(a):
        return solve_blowup_ivp(lambda x, y: a + y * y, (0, 3), [0.0], "LSODA", events=blowup_event(terminal=False))

    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        assert all(result.success for result in pool.map(solve, np.linspace(1, 2, 16)))
    assert warnings.filters == before


def test_a_warning_that_is_to_show_once_shows_once():
    def grumbles(x, y):
        warnings.warn("once", stacklevel=1)
        return tangent(x, y)

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("default")
        for _ in range(3):
            solve_blowup_ivp(grumbles, (0, 2), [0.0], events=blowup_event(terminal=False))
    assert len(shown) == 1


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-9}, {"g": "f/y"}], ids=str)
def test_an_interrupt_gets_out_at_once(options):
    calls = []

    def fun(x, y):
        calls.append(x)
        if len(calls) == 100:
            raise KeyboardInterrupt
        return tangent(x, y)

    with pytest.raises(KeyboardInterrupt):
        solve_blowup_ivp(fun, (0, 2), [0.5], **options)
    assert len(calls) == 100
