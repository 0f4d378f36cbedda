"""The trusted modules alone, on wide balls and wrong guesses, where a missing term or check would show."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
import sympy
from flint import arb, arb_mat, ctx

from blowup_ivp._proof.balls import NotProvedError, ball, function_derivative, function_value
from blowup_ivp._proof.flow import Enclosure, Flow, Step, identity
from blowup_ivp._proof.growth import Algebra
from blowup_ivp._proof.series import Expander
from blowup_ivp._proof.system import without_constants
from blowup_ivp._proof.tape import TIME, Node
from blowup_ivp._proof.tracing import trace
from blowup_ivp._proof.trap import Chart, Ratio, Region, Trap, is_positive_definite

FUNCTIONS = [Node(name) for name in ("exp", "log", "sin", "cos", "tanh", "sech")] + [
    Node("power", (), (Fraction(p),)) for p in (-1, -2, 0.5, -1.5)
]


@pytest.fixture(autouse=True)
def _precision():
    with ctx.workprec(100):
        yield


def system_of(fun, *y0):
    return trace(fun, Fraction(0), 1, [Fraction(y) for y in y0], 1, ())


@pytest.mark.parametrize("name", ["exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh"])
def test_coefficients_and_jacobians_against_sympy(name):
    def f(library, x, y):
        return getattr(library, name)(x + y / 2) / y**2 + 1 / (x + y)

    system = system_of(lambda x, y: f(np, x, y[0]), 1)
    (jacobian,) = system.jacobian()
    series = Expander(system).expand(arb(0.25), [arb(1)], 4)
    x, y = sympy.symbols("x y")
    point, slope, derivative = {x: 0.25, y: 1}, f(sympy, x, y), y
    assert float(series[jacobian][0]) == pytest.approx(float(slope.diff(y).subs(point)), rel=1e-12)
    for k in range(1, 4):
        derivative = (derivative.diff(x) + derivative.diff(y) * slope) / k
        assert float(series[system.tape.state[0]][k]) == pytest.approx(float(derivative.subs(point)), rel=1e-12)


@pytest.mark.parametrize("node", FUNCTIONS, ids=str)
def test_derivatives_against_differences(node):
    h = arb(2) ** -30
    difference = (function_value(node, 1.5 + h) - function_value(node, 1.5 - h)) / (2 * h)
    assert abs(function_derivative(node, arb(1.5)) - difference) < 1e-15


@pytest.mark.parametrize(("radius", "order", "low_order"), [(0, 4, 4), (1e-3, 4, 2), (1e-3, 12, 12)])
def test_crude_steps_enclose_every_solution_from_a_wide_start(radius, order, low_order):
    """z' = z**2 in the complex plane, whose solution is z0 / (1 - z0 t)."""
    flow = Flow(system_of(lambda x, y: [y[0] ** 2 - y[1] ** 2, 2 * y[0] * y[1]], 0, 0), order, low_order)
    enclosure = Enclosure(Fraction(0), [arb(1), arb(0.5)], identity(2), arb_mat([[arb(0, radius)], [arb(0, radius)]]))
    for _ in range(6):
        step, length = Step(flow, enclosure), Fraction(1, 16)
        image = step.image(length, step.remainder(length, [y + arb(0, 0.5) for y in step.hull]))
        enclosure = image.in_basis(image.matrix.mid())
        for z0 in 1 + 0.5j + radius * np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]):
            z = z0 / (1 - z0 * float(enclosure.time))
            assert all(map(arb.contains, enclosure.hull(), (z.real, z.imag)))
    assert max(y.rad() for y in enclosure.hull()) < 0.05


@pytest.mark.parametrize(("length", "boxed", "radius"), [(0.25, 0.25, 0.3), (1.5, 1.5, 100), (0.1, 0.05, 0.5)])
def test_a_step_refuses_a_wrong_box(length, boxed, radius):
    system = system_of(lambda x, y: y**2, 1)
    step = Step(Flow(system, 4, 2), Enclosure.initial(system))
    with pytest.raises(NotProvedError):
        step.image(Fraction(length), step.remainder(Fraction(boxed), [arb(1, radius)]))


def test_growth_arithmetic_encloses_samples():
    rng, checked = np.random.default_rng(0), 0
    algebra = Algebra([(arb(0.9), arb(1.1)), (arb(0), arb(0.2))], [arb(0.2)])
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
                    pairs.append((algebra.sum([Fraction(1), Fraction(-2)], [a, b]), a_value - 2 * b_value))
                elif choice == 1:
                    pairs.append((algebra.product(a, b), a_value * b_value))
                else:
                    node = FUNCTIONS[rng.integers(len(FUNCTIONS))]
                    enclosure = algebra.function(node, a)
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


def by_hand(fun=lambda x, y: [y[1], 2 * y[0] ** 3], speed=100):
    """For y'' = 2 y**3 from y = 10, y' = 100, so t* = 0.1: the scale is y, and the ratio is y' / y**2."""
    system = system_of(fun, 10, speed)
    y, v = system.tape.state
    chart = Chart(system, (y,), (Ratio(v, arb(100), 1, (Fraction(2),)),), (TIME,), arb(0.1), (Fraction(-1),))
    return chart, Enclosure.initial(system), Region([(arb(0.8), arb(1.2))], [arb(0, 0.2)], identity(1), arb(0.1))


def test_a_trap_built_by_hand():
    chart, start, region = by_hand()
    singular = Trap(chart, start).verify(region)
    assert singular.outcome == "blowup"
    assert singular.time.contains(arb(1) / 10)


@pytest.mark.parametrize(
    ("problem", "chart_change", "region_change", "words"),
    [
        ({}, {}, {"rates": [(arb(0.95), arb(1.2))]}, "rate of growth"),
        ({}, {}, {"rates": [(arb(0.8), arb(1.05))]}, "rate of growth"),
        ({}, {}, {"rates": [(arb(0), arb(1.2))]}, "drift"),
        ({}, {}, {"boxes": [arb(0, 0.1)]}, "leave its bounds"),
        ({}, {}, {"shape": arb_mat([[0]])}, "outgrow"),
        ({}, {"bounded": ()}, {"boxes": []}, "coordinates"),
        ({}, {"pace": arb(-0.1)}, {}, "coordinates"),
        ({"speed": 115}, {}, {}, "stable"),
        ({"fun": lambda x, y: [y[1], 3 * y[0] ** 3]}, {}, {}, "stable"),
        ({"fun": lambda x, y: [y[1], 5 * y[0] * y[1] - 3 * y[0] ** 3]}, {}, {}, "stable"),
        ({"fun": lambda x, y: [y[1], 2 * y[0] ** 3 - 1e-99 * y[0] ** 3.001]}, {}, {}, "outgrow"),
    ],
)
def test_a_trap_refuses_a_wrong_guess(problem, chart_change, region_change, words):
    chart, start, region = by_hand(**problem)
    with pytest.raises(NotProvedError, match=words):
        Trap(replace(chart, **chart_change), start).verify(replace(region, **region_change))


def test_only_components_that_cannot_move_are_left_out():
    system = system_of(lambda x, y: [y[0] ** 2, y[0] * y[1], y[3], y[0] - 1, y[1] * y[2]], 1, 0, 2, 0, 5)
    assert without_constants(system).y0 == (1, 2, 0)
