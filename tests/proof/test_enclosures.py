"""The arithmetic that the checker rests on, on wide balls, where a missing term would show."""

from fractions import Fraction

import numpy as np
import pytest
import sympy
from flint import arb, arb_mat
from proof.traced_problems import problem_of

from blowup_ivp._proof.balls import (
    NotProvedError,
    ball,
    column,
    function_derivative,
    function_value,
    identity,
    is_positive_definite,
    working_precision,
)
from blowup_ivp._proof.equation import Node, without_constants
from blowup_ivp._proof.growth import GrowthArithmetic
from blowup_ivp._proof.taylor import Enclosure, Expander, Step, TaylorMethod

FUNCTIONS = [Node(name) for name in ("exp", "log", "sin", "cos", "tanh", "sech", "atan")] + [
    Node("power", (), (Fraction(p),)) for p in (-1, -2, 0.5, -1.5)
]


@pytest.fixture(autouse=True)
def _precision():
    with working_precision(100):
        yield


def system_of(fun, *y0):
    return problem_of(fun, y0).system


IN_SYMPY = {
    **{name: getattr(sympy, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "arctan": sympy.atan,
    "expm1": lambda a: sympy.exp(a) - 1,
    "log1p": lambda a: sympy.log(1 + a),
}


@pytest.mark.parametrize("name", IN_SYMPY)
def test_coefficients_and_jacobians_against_sympy(name):
    def f(function, x, y):
        return function(x + y / 2) / y**2 + 1 / (x + y)

    system = system_of(lambda x, y: f(getattr(np, name), x, y[0]), 1)
    (jacobian,) = system.jacobian()
    series = Expander(system).expand(arb(0.25), [arb(1)], 4)
    x, y = sympy.symbols("x y")
    point, slope, derivative = {x: 0.25, y: 1}, f(IN_SYMPY[name], x, y), y
    assert float(series[jacobian][0]) == pytest.approx(float(slope.diff(y).subs(point)), rel=1e-12)
    for k in range(1, 4):
        derivative = (derivative.diff(x) + derivative.diff(y) * slope) / k
        assert float(series[system.tape.state[0]][k]) == pytest.approx(float(derivative.subs(point)), rel=1e-12)


@pytest.mark.parametrize("node", FUNCTIONS, ids=str)
def test_derivatives_against_differences(node):
    h = arb(2) ** -30
    difference = (function_value(node, 1.5 + h) - function_value(node, 1.5 - h)) / (2 * h)
    assert abs(function_derivative(node, arb(1.5)) - difference) < 1e-15


@pytest.mark.parametrize(("radius", "order", "mean_value_order"), [(0, 4, 4), (1e-3, 4, 2), (1e-3, 12, 12)])
def test_crude_steps_enclose_every_solution_from_a_wide_start(radius, order, mean_value_order):
    """z' = z**2 in the complex plane, whose solution is z0 / (1 - z0 t)."""
    method = TaylorMethod(
        system_of(lambda x, y: [y[0] ** 2 - y[1] ** 2, 2 * y[0] * y[1]], 0, 0), order, mean_value_order
    )
    enclosure = Enclosure(Fraction(0), [arb(1), arb(0.5)], identity(2), arb_mat([[arb(0, radius)], [arb(0, radius)]]))
    for _ in range(6):
        step, length = Step(method, enclosure), Fraction(1, 16)
        image = step.image(length, step.remainder(length, [y + arb(0, 0.5) for y in step.hull]))
        enclosure = image.in_basis(image.matrix.mid())
        for z0 in 1 + 0.5j + radius * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]):
            z = z0 / (1 - z0 * float(enclosure.time))
            assert all(map(arb.contains, enclosure.hull(), (z.real, z.imag)))
    assert max(y.rad() for y in enclosure.hull()) < 0.05


@pytest.mark.parametrize(("length", "boxed", "radius"), [(0.25, 0.25, 0.3), (1.5, 1.5, 100), (0.1, 0.05, 0.5)])
def test_a_step_refuses_a_wrong_box(length, boxed, radius):
    system = system_of(lambda x, y: y**2, 1)
    step = Step(TaylorMethod(system, 4, 2), Enclosure.initial(system.y0))
    with pytest.raises(NotProvedError):
        step.image(Fraction(length), step.remainder(Fraction(boxed), [arb(1, radius)]))


def test_growth_arithmetic_encloses_samples():
    rng, checked = np.random.default_rng(0), 0
    arithmetic = GrowthArithmetic([(arb(0.9), arb(1.1)), (arb(0), arb(0.2))], [arb(0.2)])
    for _ in range(200):
        tau = rng.exponential(2)
        h, d = [arb(tau * rng.uniform(*rates)).exp() for rates in ((0.9, 1.1), (0, 0.2))], rng.uniform(-0.2, 0.2)

        def size(q, h=h):
            return h[0] ** ball(q[0]) * h[1] ** ball(q[1])

        pairs = []
        for _ in range(3):
            q, (c, slope) = tuple(map(Fraction, rng.integers(-1, 2, 2).tolist())), map(arb, rng.normal(size=2))
            pairs.append(({q: [c, slope]}, size(q) * (c + slope * d)))
        for choice in rng.integers(3, size=6):
            (a, a_value), (b, b_value) = (pairs[i] for i in rng.integers(len(pairs), size=2))
            try:
                if choice == 0:
                    pairs.append((arithmetic.sum([Fraction(1), Fraction(-2)], [a, b]), a_value - 2 * b_value))
                elif choice == 1:
                    pairs.append((arithmetic.product(a, b), a_value * b_value))
                else:
                    node = FUNCTIONS[rng.integers(len(FUNCTIONS))]
                    enclosure = arithmetic.function(node, a)
                    pairs.append((enclosure, function_value(node, a_value) if abs(a_value) < 1e6 else None))
            except NotProvedError:
                continue
            enclosure, value = pairs[-1]
            if value is None:
                pairs.pop()
                continue
            assert sum((size(q) * (c + slope * d) for q, (c, slope) in enclosure.items()), arb(0)).overlaps(value)
            checked += 1
    assert checked > 800


def test_positive_definiteness():
    assert is_positive_definite(arb_mat([[2, 1], [1, 2]]))
    assert not is_positive_definite(arb_mat([[1, 2], [2, 1]]))
    assert not is_positive_definite(arb_mat([[2, arb(1, 1.1)], [arb(1, 1.1), 2]]))
    assert not is_positive_definite(arb_mat([[arb.nan()]]))


def test_the_hull_of_an_enclosure_holds_its_centre_too():
    (hull,) = Enclosure(Fraction(0), [arb(1)], identity(1), column([arb(5, 1)])).hull()
    assert hull.contains(arb(1))
    assert hull.contains(arb(7))


def test_the_slices_of_an_enclosure_cover_it():
    basis = arb_mat([[2, 1], [-1, 3]])
    enclosure = Enclosure(Fraction(0), [arb(1), arb(5)], basis, column([arb(0.25, 1), arb(0, 0.125)]))
    hulls = [part.hull() for part in enclosure.slices(5)]
    for r0 in np.linspace(-0.75, 1.25, 33):
        for r1 in (-0.125, 0.125):
            point = 1 + 2 * r0 + r1, 5 - r0 + 3 * r1
            assert any(all(map(arb.contains, hull, point)) for hull in hulls)
    assert max(hull[0].rad() for hull in hulls) < 0.6


def test_only_components_that_cannot_move_are_left_out():
    system = system_of(lambda x, y: [y[0] ** 2, y[0] * y[1], y[3], y[0] - 1, y[1] * y[2]], 1, 0, 2, 0, 5)
    assert without_constants(system)[1] == [0, 2, 3]


def test_a_component_that_starts_in_a_ball_is_not_left_out():
    system = system_of(lambda x, y: [y[0] ** 2, y[0] * y[1], 0 * y[2]], 1, arb(0, 1e-9), arb(1, 1e-9))
    assert without_constants(system)[1] == [0, 1, 2]
