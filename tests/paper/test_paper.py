"""The paper's transformations, examples and claims."""

import math
import re

import decaying_components
import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import STEPPERS, Counted, square, tangent
from scipy.integrate import solve_ivp

from blowup_ivp import RK4, arc_length, blowup_event, solve_blowup_ivp, transform

TIGHT = {"rtol": 1e-10, "atol": 1e-12}


def cubic(x, y):
    return 2 * y[0] ** 3


def example(order, a):
    """Return `fun` and y0 of the paper's examples 1 and 2, or 3 and 4, whose solution is a / (1 - a x)."""
    return (square, [a]) if order == 1 else (cubic, [a, a * a])


@pytest.mark.parametrize("a", [0.25, 1, 7])
@pytest.mark.parametrize("order", [1, 2])
def test_the_differential_method_gives_the_examples_closed_forms(order, a):
    fun, y0 = example(order, a)
    result = solve_blowup_ivp(fun, (0, 2 / a), y0, order, "differential", dense_output=True, **TIGHT)
    t = a * a * np.array([1.5, 10, 1e6])
    x, y = result.parametric_sol(t)
    assert_allclose([x, y[0]], [1 / a - t**-0.5, t**0.5], rtol=1e-7)
    assert result.xi[0] == a * a
    assert_allclose([result.x_star, result.exponent[0], result.amplitude[0]], [1 / a, 1, 1], rtol=1e-7)


@pytest.mark.parametrize("a", [0.25, 1, 7])
@pytest.mark.parametrize(("order", "g"), [(1, "f/y"), (1, "t/y"), (2, "t/y"), (2, lambda x, y: y[1] / y[0])])
def test_the_nonlocal_method_gives_the_examples_closed_forms(order, g, a):
    fun, y0 = example(order, a)
    result = solve_blowup_ivp(fun, (0, 2 / a), y0, order, g=g, dense_output=True, **TIGHT)
    xi = np.array([0.5, 5, 45])
    x, y = result.parametric_sol(xi)
    assert_allclose([x, y[0]], [-np.expm1(-xi) / a, a * np.exp(xi)], rtol=1e-7)
    assert_allclose(result.x_star, 1 / a, rtol=1e-9)


# With y = 1 / (1 - x): xi as a function of y.
@pytest.mark.parametrize(
    ("order", "g", "xi"),
    [
        (1, "hodograph", lambda y: y - 1),
        (1, "f/t", lambda y: 1 - 1 / y),
        (1, arc_length(1), lambda y: y - 1 / y),
        (1, arc_length(0.5), lambda y: y - 1 / y + 2 * np.log(y)),
        (2, "f/y", lambda y: 2 * (y - 1)),
        (2, "f/t", lambda y: 2 * np.log(y)),
        (2, "hodograph", lambda y: y * y - 1),
        (2, arc_length(1), lambda y: y * y + y - 1 - 1 / y),
    ],
)
def test_xi_is_the_integral_of_g(order, g, xi):
    fun, y0 = example(order, 1.0)
    result = solve_blowup_ivp(fun, (0, 2), y0, order, g=g, t_eval=[0.3, 0.9, 0.99], **TIGHT)
    assert_allclose(result.xi, xi(1 / (1 - result.t)), rtol=1e-6)
    assert abs(result.x_star - 1) <= result.x_star_error < 1e-7


def test_arc_length_of_a_straight_line_backward():
    result = solve_blowup_ivp(lambda x, y: [2, -2], (0, -2), [0, 0], g="arc-length")
    assert_allclose([result.t[-1], result.xi[-1]], [-2, -6])


@pytest.mark.parametrize("options", [{"method": "differential"}, {"g": "f/t"}, {"g": "arc-length"}], ids=str)
def test_systems_of_higher_order_and_either_sign(options):
    result = solve_blowup_ivp(
        lambda x, y: [6 * y[0] ** 4, -6 * y[1] ** 4], (0, 2), [1, -0.5, 1, -0.25, 2, -0.25], 3, **options
    )
    assert_allclose(result.x_star, 1, rtol=1e-8)
    assert_allclose(result.y_star, [math.inf, -1, math.inf, -1, math.inf, -2], rtol=1e-6)


def test_component_chooses_t():
    result = solve_blowup_ivp(lambda x, y: [1, -(y[1] ** 2)], (0, 2), [0, -1], method="differential", component=1)
    assert_allclose(result.xi[:10], -(result.y[1, :10] ** 2), rtol=1e-7)
    assert_allclose(result.x_star, 1, rtol=1e-8)


@pytest.mark.parametrize("given", [(), ("dfdx",), ("jac",), ("dfdx", "jac")])
def test_differential_uses_the_derivatives_it_is_given(given):
    derivatives = {"dfdx": Counted(lambda x, y: 2 * y**2), "jac": Counted(lambda x, y: 4 * x * y)}
    options = {name: derivatives[name] for name in given}
    result = solve_blowup_ivp(lambda x, y: 2 * x * y**2, (1, 2), [1.0], method="differential", t_eval=[1.2], **options)
    assert_allclose([result.x_star, result.xi[0]], [2**0.5, 2.4 / (2 - 1.44) ** 2], rtol=1e-8)
    assert all(option.calls > 10 for option in options.values())


@pytest.mark.parametrize("stepper", STEPPERS)
@pytest.mark.parametrize("options", [{"method": "differential"}, {"g": "f/y"}], ids=str)
def test_the_error_bar_covers_x_star_with_every_stepper(stepper, options):
    result = solve_blowup_ivp(square, (0, 2), [1.0], solver=stepper, rtol=1e-6, **options)
    assert abs(result.x_star - 1) <= result.x_star_error < 1e-3


@pytest.mark.parametrize("options", [{}, {"solver": RK4, "step": 0.05}], ids=str)
def test_arc_length_stops_at_a_quench_that_it_could_pass(options):
    result = solve_blowup_ivp(lambda x, y: (1 - y) ** -2, (0, 1), [0.0], g="arc-length", dense_output=True, **options)
    assert result.outcome == "quench"
    assert abs(result.x_star - 1 / 3) <= result.x_star_error < 1e-5
    assert_allclose(1 - result.sol.before_singularity(1e-9), 3e-9 ** (1 / 3), rtol=1e-4)


@pytest.mark.parametrize(
    ("fun", "y0", "options", "words"),
    [
        (square, 1.0, {"g": lambda x, y: -1.0}, "positive.*g=None"),
        (square, 1.0, {"g": lambda x, y: 0.5 - x}, "positive.*x = 0.[45].*g=None"),
        (square, 1.0, {"g": lambda x, y: y[0] if y[0] < 20 else -1}, "positive.*x = 0.9[45].*g=None"),
        (tangent, 0.0, {"g": "f/y"}, "positive.*g=None"),
        (tangent, 0.0, {"method": "differential"}, "monotone.*nonlocal"),
        (tangent, -1.0, {"method": "differential"}, "monotone.*x = 0.78.*nonlocal"),
    ],
)
def test_failed_conditions_are_named(fun, y0, options, words):
    result = solve_blowup_ivp(fun, (0, 3), [y0], **options)
    assert result.outcome == "failed"
    assert re.search(words, result.message)


def test_transform_gives_the_systems_as_written():
    x, y, t = 0.3, 1.7, 2.5  # not on any solution
    assert_allclose(transform(square, 0, 1, method="differential").fun(t, [x, y]), [1 / (2 * t * y), 1 / (2 * y)])
    assert_allclose(transform(square, 0, 1, g="f/y").fun(0, [x, y]), [1 / y, y])
    third = transform(cubic, 0, [2, 4], 2, "differential")
    assert_allclose(third.fun(t, [x, y, t]), [0.5 / y**3, 0.5 * t / y**3, 1])
    assert_allclose([third.xi0, *third.z0], [4, 0, 2, 4])
    assert_allclose(transform(cubic, 0, [1, 1], 2, g="t/y").fun(0, [x, y, t]), [y / t, y, 2 * y**4 / t])


def test_transform_with_no_g_reaches_x_star_from_zero():
    system = transform(lambda x, y, p: p + y * y, 0, [0.0], args=(4,))
    assert_allclose(solve_ivp(system.fun, (0, 40), system.z0, **TIGHT).y[0, -1], math.pi / 4, rtol=1e-8)


def test_transform_refuses_a_start_that_breaks_the_conditions():
    with pytest.raises(ValueError, match="monotone"):
        transform(tangent, 0, [0.0], method="differential")


@pytest.mark.thorough
@pytest.mark.parametrize(("order", "g"), [(1, "f/y"), (2, "t/y")])
def test_nonlocal_nears_x_star_in_far_fewer_steps(order, g):
    fun, y0 = example(order, 1.0)
    steps = []
    for options in ({"g": g}, {"method": "differential"}):
        result = solve_blowup_ivp(fun, (0, 2), y0, order, solver=RK4, step=0.2, **options)
        assert_allclose(np.diff(result.xi[:50]), 0.2)
        assert abs(result.x_star - 1) <= result.x_star_error < 1e-3
        steps.append(np.argmax(result.t > 0.95))
    assert_allclose(steps, [math.log(20) / 0.2, (20**2 - 1) / 0.2], rtol=0.02)


def test_rk4_and_its_interpolant_have_fourth_order():
    x = np.linspace(0, 1, 101)
    solutions = [solve_ivp(tangent, (0, 1), [0.0], method=RK4, step=h, dense_output=True) for h in (1 / 128, 1 / 256)]
    at_the_end = [abs(s.y[0, -1] - math.tan(1)) for s in solutions]
    between = [abs(s.sol(x)[0] - np.tan(x)).max() for s in solutions]
    assert_allclose(np.log2([at_the_end[0] / at_the_end[1], between[0] / between[1]]), 4, atol=0.3)


def test_rk4_in_x_lands_on_the_end_and_finds_a_blowup():
    assert_allclose(
        solve_blowup_ivp(lambda x, y: 1j * y, (0, -0.25), [1 + 0j], RK4, step=0.1).t, [0, -0.1, -0.2, -0.25]
    )
    result = solve_blowup_ivp(square, (0, 2), [1.0], RK4, step=0.01)
    assert abs(result.x_star - 1) <= result.x_star_error < 1e-6


@pytest.mark.parametrize("step", [0.1, 0.03, 0.01, 0.001])
def test_a_fixed_step_does_not_cross_a_zero_of_g_unnoticed(step):
    result = solve_blowup_ivp(lambda x, y: np.cos(x), (0, 3), [1.0], g="hodograph", solver=RK4, step=step)
    assert result.outcome == "failed"
    assert_allclose(result.y[0], 1 + np.sin(result.t), rtol=1e-2)


@pytest.mark.parametrize("options", [{"method": "differential"}, {"g": "f/y"}, {"g": "hodograph"}], ids=str)
def test_a_step_that_is_too_long_is_not_blamed_on_the_transformation(options):
    result = solve_blowup_ivp(square, (0, 2), [1.0], solver=RK4, step=3, **options)
    assert result.outcome == "failed"
    assert result.message.startswith("The fixed `step` is too long")


@pytest.mark.parametrize("step", [0.5, 0.01])
def test_a_turn_of_t_is_located_and_not_blamed_on_the_step(step):
    result = solve_blowup_ivp(tangent, (0, 3), [-1.0], method="differential", solver=RK4, step=step)
    assert result.outcome == "failed"
    assert re.search("monotone.*x = 0.785", result.message)
    assert "`step`" not in result.message


@pytest.mark.parametrize(
    ("end", "options", "is_said"),
    [(2, {}, True), (2, {"events": blowup_event(terminal=False)}, True), (0.5, {}, False), (2, {"g": "f/y"}, False)],
)
def test_the_message_says_when_x_star_is_not_from_the_fixed_steps(end, options, is_said):
    result = solve_blowup_ivp(square, (0, end), [1.0], solver=RK4, step=0.1, **options)
    assert ("not from the fixed ones" in result.message) == is_said


@pytest.mark.parametrize("options", decaying_components.TRANSFORMATIONS)
def test_a_component_that_decays_has_the_limit_zero(options):
    """y = (tan x, cos(x) ** 3.7)."""
    y0 = [math.tan(0.5), math.cos(0.5) ** 3.7]
    result = solve_blowup_ivp(lambda x, y: [1 + y[0] ** 2, -3.7 * y[0] * y[1]], (0.5, 2), y0, **options)
    assert_allclose(result.y_star, [math.inf, 0], atol=1e-6)
    assert "y[0] diverges" in result.message


@pytest.mark.parametrize("seed", [4, 5])
def test_a_component_that_radau_damps_to_nothing_gets_no_false_law(seed):
    system = decaying_components.draw(np.random.default_rng(seed))
    result = solve_blowup_ivp(system.fun, (0, 2 * system.x_star), system.y0)
    has_law = np.isfinite(result.exponent)
    assert has_law[0]
    assert_allclose(result.exponent[has_law], system.exponent[has_law], atol=1e-2)


@pytest.mark.thorough
@pytest.mark.parametrize("seed", range(10))
def test_random_lesser_components_have_their_limits_under_every_transformation(seed):
    system = decaying_components.draw(np.random.default_rng(seed))
    for options in decaying_components.TRANSFORMATIONS:
        result = solve_blowup_ivp(system.fun, (0, 2 * system.x_star), system.y0, **options)
        assert abs(result.x_star - system.x_star) <= result.x_star_error
        assert_allclose(result.y_star, system.y_star, atol=1e-5)
        has_law = np.isfinite(result.exponent)
        assert_allclose(result.exponent[has_law], system.exponent[has_law], atol=1e-2)


@pytest.mark.thorough
def test_the_message_reports_a_handover_to_the_default_method():
    result = solve_blowup_ivp(square, (0, 2), [1.0], g="hodograph", solver=RK4, step=0.1, t_eval=[0.5, 0.9999])
    assert "the default method did the rest" in result.message
    assert_allclose(result.y[0], [2, 1e4], rtol=0.1)
    assert_allclose(result.xi, [1, np.nan], rtol=1e-3)


@pytest.mark.parametrize(
    ("fun", "y0", "x_star", "g"),
    [
        (lambda x, y: -2 / y, 5.0, 6.25, "arc-length"),
        (lambda x, y: -2 / y, 5.0, 6.25, "f/y"),
        (lambda x, y: [-1 / math.sqrt(y[0])], 1.0, 2 / 3, "hodograph"),
    ],
)
def test_a_quench_is_finished_promptly(fun, y0, x_star, g):
    result = solve_blowup_ivp(fun, (0, 50), [y0], g=g, rtol=1e-6, atol=1e-6)
    assert abs(result.x_star - x_star) <= result.x_star_error
    assert result.nfev < 6000


@pytest.mark.thorough
def test_steps_in_t_that_rounding_holds_back_are_given_up():
    result = solve_blowup_ivp(lambda x, y: -0.01 / (y**3 - 1), (0, 1000), [2.0], method="differential")
    assert abs(result.x_star - 275) <= result.x_star_error
    assert result.nfev < 300_000
