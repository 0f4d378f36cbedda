"""The checker by itself: on certificates written by hand, guessed carelessly, altered, or meant for another problem."""

import ast
from dataclasses import replace
from fractions import Fraction
from pathlib import Path as FilePath

import numpy as np
import pytest
from flint import arb, arb_mat
from proof.traced_problems import NEAR_MISSES, problem_of

from blowup_ivp import Outcome, prove_blowup
from blowup_ivp._proof import checker, search
from blowup_ivp._proof.balls import NotProvedError, identity, working_precision
from blowup_ivp._proof.checker import Path, Split, StepChoice, check
from blowup_ivp._proof.equation import ONE, TIME, Interval, single, without_constants
from blowup_ivp._proof.search import find_certificate
from blowup_ivp._proof.theorem import Singularity, common_singularity
from blowup_ivp._proof.trap import Chart, Ratio, Region

Y, V = TIME + 1, TIME + 2  # the nodes of the first two components


def cubic(x, y):
    """From (a, a**2) the solution is y[0] = 1 / (1/a - x)."""
    return [y[1], 2 * y[0] ** 3]


# For `cubic` from (10, 100), so that t* = 0.1: the scale is y, and the ratio is y' / y**2.
CHART = Chart((), (Y,), (Ratio(V, arb(100), 1, (Fraction(2),)),), (TIME,), arb(0.1), (Fraction(-1),))
REGION = Region([(arb(0.8), arb(1.2))], [arb(0, 0.2)], identity(1), arb(0.1))
# For y' = y**2 from about 1.
STEP = StepChoice(Fraction(1, 8), [arb(1.1, 0.3)], Fraction(1, 8), identity(1))
SQUARE_CHART = Chart((), (Y,), (), (TIME,), arb(1), (Fraction(-1),))
SQUARE_REGION = Region([(arb(0.5), arb(2))], [arb(0, 5)], identity(0), arb(1))


def square(x, y):
    return y**2


def path(steps=(), traps=()):
    return Path(precision=100, order=6, mean_value_order=3, steps=steps, traps=traps)


def holds(theorem, t_star):
    return theorem.singularity.time.lower <= t_star <= theorem.singularity.time.upper


def test_the_checker_imports_nothing_of_the_search():
    folder, reached, waiting = FilePath(checker.__file__).parent, set(), ["checker"]
    while waiting:
        reached.add(module := waiting.pop())
        for node in ast.walk(ast.parse((folder / f"{module}.py").read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 1 and node.module not in reached:
                waiting.append(node.module)
    assert reached == {"checker", "taylor", "trap", "growth", "balls", "equation", "theorem", "result"}


def test_a_trap_written_by_hand_is_accepted():
    theorem = check(problem_of(cubic, [10, 100]), path(traps=[(CHART, REGION)]))
    assert theorem.outcome == "blowup"
    assert holds(theorem, Fraction(1, 10))


@pytest.mark.parametrize(
    ("problem", "chart_change", "region_change", "words"),
    [
        ({}, {}, {"rates": [(arb(0.95), arb(1.2))]}, "rate of growth"),
        ({}, {}, {"rates": [(arb(0.8), arb(1.05))]}, "rate of growth"),
        ({}, {}, {"rates": [(arb(0), arb(1.2))]}, "drift"),
        ({}, {}, {"rates": []}, "does not fit"),
        ({}, {}, {"boxes": [arb(0, 0.1)]}, "leave its bounds"),
        ({}, {}, {"shape": arb_mat([[0]])}, "outgrow"),
        ({}, {}, {"shape": identity(2)}, "does not fit"),
        ({}, {}, {"radius": arb(-0.1)}, "stable"),
        ({}, {"bounded": ()}, {"boxes": []}, "coordinates"),
        ({}, {"bounded": (TIME, Y)}, {"boxes": [arb(0, 0.2), arb(10, 1)]}, "coordinates"),
        ({}, {"bounded": (TIME, ONE)}, {"boxes": [arb(0, 0.2), arb(1, 1)]}, "coordinates"),
        ({}, {"bounded": (TIME, -1)}, {"boxes": [arb(0, 0.2), arb(1, 1)]}, "coordinates"),
        ({}, {"exponentials": (1000,)}, {}, "coordinates"),
        ({}, {"time_factor": arb(-0.1)}, {}, "coordinates"),
        ({}, {"time_exponents": ()}, {}, "coordinates"),
        ({"y0": [10, 115]}, {}, {}, "stable"),
        ({"fun": lambda x, y: [y[1], 3 * y[0] ** 3]}, {}, {}, "stable"),
        ({"fun": lambda x, y: [y[1], 5 * y[0] * y[1] - 3 * y[0] ** 3]}, {}, {}, "stable"),
        ({"fun": lambda x, y: [y[1], 2 * y[0] ** 3 - 1e-99 * y[0] ** 3.001]}, {}, {}, "outgrow"),
        ({"fun": lambda x, y: [y[1], 2 * y[0] ** 3 + 0 * np.log(1e60 - y[0])]}, {}, {}, "logarithm"),
    ],
)
def test_a_wrong_trap_is_rejected(problem, chart_change, region_change, words):
    trap = replace(CHART, **chart_change), replace(REGION, **region_change)
    with pytest.raises(NotProvedError, match=words):
        check(problem_of(**{"fun": cubic, "y0": [10, 100], **problem}), path(traps=[trap]))


def test_growth_that_takes_for_ever_is_rejected():
    """With t as a scale and dt/dtau = t, the region does trap a constant solution, and t diverges."""
    chart = Chart((), (TIME,), (), (Y,), arb(1) / 8, (Fraction(1),))
    region = replace(SQUARE_REGION, boxes=[arb(1, 1)])
    with pytest.raises(NotProvedError, match="infinite time"):
        check(problem_of(lambda x, y: 0 * y, [1]), path([STEP], [(chart, region)]))


def test_a_diverging_slope_is_a_quench_only_if_the_state_is_shown_to_be_bounded():
    problem = problem_of(lambda x, y: [-1 / y[0], 1], [1, 0])
    chart = Chart((), (Y,), (), (TIME, V), arb(1), (Fraction(2),))
    region = Region([(arb(-2), arb(-0.5))], [arb(0, 5)] * 2, identity(0), arb(1))
    assert check(problem, path(traps=[(chart, region)])).outcome == "quench"

    # This chart shows only that |y[1]| < 50 / y[0].
    chart = replace(chart, ratios=(Ratio(V, arb(100), 0, (Fraction(-1),)),), bounded=(TIME,))
    region = replace(region, boxes=[arb(0, 5)], shape=identity(1), radius=arb(0.5))
    with pytest.raises(NotProvedError, match="diverge"):
        check(problem, path(traps=[(chart, region)]))


def test_a_point_where_nothing_diverges_is_no_singularity():
    """y' = -1 reaches zero in a finite time, with y as a scale, and goes on."""
    chart = replace(SQUARE_CHART, time_exponents=(Fraction(1),))
    region = replace(SQUARE_REGION, rates=[(arb(-2), arb(-0.5))])
    with pytest.raises(NotProvedError, match="diverge"):
        check(problem_of(lambda x, y: -1, [1]), path(traps=[(chart, region)]))


@pytest.mark.parametrize(
    "change",
    [
        {"box": [arb(1, 0.1)]},
        {"box": [arb(1.2, 0.1)]},
        {"box": [arb(0, np.inf)]},
        {"box": []},
        {"length": Fraction(1, 7)},
        {"length": Fraction(-1, 64)},
        {"length": Fraction(3, 2), "remainder_length": Fraction(3, 2), "box": [arb(0, 100)]},
        {"basis": arb_mat([[0]])},
        {"basis": identity(2)},
    ],
    ids=lambda change: ", ".join(change),
)
def test_a_wrong_step_is_rejected(change):
    problem = problem_of(square, [1], end=Fraction(1, 8))
    assert check(problem, path([STEP])).outcome == "completed"
    with pytest.raises(NotProvedError):
        check(problem, path([replace(STEP, **change)]))


def test_a_step_over_a_point_where_fun_has_no_value_is_rejected():
    with pytest.raises(NotProvedError, match="divisor"):
        check(problem_of(lambda x, y: y**2 + 0 / (16 * x - 1), [1]), path([STEP]))


@pytest.mark.parametrize(("end", "outcome"), [(0.4, "completed"), (0.9, None), (1.1, None), (2.1, "blowup")])
def test_a_span_that_ends_within_the_enclosure_is_undecided(end, outcome):
    """The region gives 0.5 <= t* <= 2."""
    assert check(problem_of(square, [1], end), path(traps=[(SQUARE_CHART, SQUARE_REGION)])).outcome == outcome


def test_a_blowup_and_a_quench_have_no_common_statement():
    time = Interval(Fraction(1), Fraction(2))
    assert common_singularity([Singularity(Outcome.BLOWUP, time), Singularity(Outcome.QUENCH, time)]) is None


def test_steps_that_stop_short_do_not_complete_the_span():
    assert check(problem_of(square, [1], end=Fraction(1, 7)), path([STEP])).outcome is None


def test_an_empty_span_needs_a_regular_start():
    assert check(problem_of(square, [1], end=0), None).outcome is None
    with pytest.raises(NotProvedError):
        check(problem_of(lambda x, y: 1 / y, [0], end=0), path())


def test_every_half_of_a_set_needs_its_proof():
    problem, trapped = problem_of(square, [arb(1, 1 / 64)]), path(traps=[(SQUARE_CHART, SQUARE_REGION)])
    assert check(problem, Split(0, trapped, trapped)).outcome == "blowup"
    assert check(problem, Split(0, trapped, None)).outcome is None
    assert check(problem, Split(0, Split(0, path(), trapped), trapped)).outcome is None
    with pytest.raises(NotProvedError, match="component"):
        check(problem, Split(-1, trapped, trapped))


def test_each_half_and_each_slice_is_checked_on_its_own_data():
    """The rate d(ln h)/d(tau) is enclosed in [0.968, 1.017] for one half, and [0.983, 1.033] for the other."""
    problem = problem_of(square, [arb(1, 1 / 64)])
    slow = SQUARE_CHART, replace(SQUARE_REGION, rates=[(arb(0.96), arb(1.02))])
    fast = SQUARE_CHART, replace(SQUARE_REGION, rates=[(arb(0.98), arb(1.04))])

    def certificates(first, second):
        return Split(0, path(traps=[first]), path(traps=[second])), path(traps=[first, second])

    for certificate in certificates(slow, fast):
        theorem = check(problem, certificate)
        assert holds(theorem, Fraction(64, 65))
        assert holds(theorem, Fraction(64, 63))
    for certificate in (*certificates(slow, slow), *certificates(fast, fast)):
        with pytest.raises(NotProvedError, match="rate"):
            check(problem, certificate)


def translated(chart, source, target):
    """Return a chart for one system, with the node numbers of another."""
    source_tape, tape = without_constants(source)[0].tape, without_constants(target)[0].tape
    assert len(source_tape.state) == len(tape.state)
    known_nodes = len(tape.nodes)
    for node in chart.exponentials:
        source_tape.apply("exp", single(node))
    forms = tape.substitute(source_tape, map(single, [TIME, *tape.state]))

    def moved(nodes):
        numbers = tuple(tape.node(forms[node]) for node in nodes)
        assert max(numbers, default=0) < known_nodes
        return numbers

    ratios = tuple(replace(ratio, node=moved([ratio.node])[0]) for ratio in chart.ratios)
    changes = {name: moved(getattr(chart, name)) for name in ("exponentials", "scales", "bounded")}
    return replace(chart, ratios=ratios, **changes)


@pytest.mark.parametrize("name", [name for name in NEAR_MISSES if name != "a pole just off the axis"])
def test_a_guesser_that_ignores_a_small_term_is_caught(name):
    """The certificate is found without the term, so its steps and its trap fit the true equation to 60 digits."""
    fun, y0 = NEAR_MISSES[name]
    y0 = [*y0[:-1], arb(y0[-1], 1e-100)]  # so that both systems keep the same components
    careless, true = problem_of(fun, y0, args=(0,)), problem_of(fun, y0, args=(1e-60,))
    certificate, _ = find_certificate(careless, digits=3, effort=1)
    assert check(careless, certificate).singularity is not None
    assert check(true, replace(certificate, traps=())).findings[0].exists_until > 0

    traps = [(translated(chart, careless.system, true.system), region) for chart, region in certificate.traps]
    with pytest.raises(NotProvedError, match=r"outgrow|drift|domain|logarithm|bounded|rate of growth|stable"):
        check(true, replace(certificate, traps=traps))


def altered(value, rng):
    """Return part of a certificate with one number changed, or one item dropped, repeated or moved."""
    factor = rng.choice([-1, 0, 0.5, 0.9, 0.999, 1.001, 1.1, 2, 100])
    if isinstance(value, int):
        return value + int(rng.choice([-2, -1, 1, 2]))
    if isinstance(value, Fraction):
        return value * Fraction(factor)
    if isinstance(value, arb):
        return value * factor if rng.random() < 0.5 else arb(value.mid(), value.rad() * abs(factor))
    if isinstance(value, arb_mat):
        return arb_mat(value.nrows(), value.ncols(), [entry * rng.normal(1, 0.3) for entry in value.entries()])
    if isinstance(value, list | tuple):
        items = list(value)
        if items:
            i = rng.integers(len(items))
            is_pair = isinstance(value, tuple) and isinstance(value[0], Chart | arb)
            items[i : i + 1] = [altered(items[i], rng)] if is_pair or rng.random() < 0.8 else [items[i]] * (i % 2 * 2)
        return type(value)(items)
    name = rng.choice(list(vars(value)))
    return replace(value, **{name: altered(getattr(value, name), rng)})


@pytest.mark.parametrize(
    ("fun", "y0", "outcome", "times"),
    [
        (cubic, [1, 1], "blowup", [1]),
        (lambda x, y: -1 / y, [1], "quench", [Fraction(1, 2)]),
        (lambda x, y: np.exp(y), [0], "blowup", [1]),
        (square, [arb(1, 2**-7)], "blowup", [Fraction(128, 129), Fraction(128, 127)]),
    ],
)
@pytest.mark.parametrize("count", [60, pytest.param(600, marks=pytest.mark.thorough)])
def test_an_altered_certificate_is_rejected_or_proves_only_what_is_true(fun, y0, outcome, times, count):
    problem, rng, rejected = problem_of(fun, y0), np.random.default_rng(count), 0
    certificate, _ = find_certificate(problem, digits=1, effort=0.01)
    assert check(problem, certificate).outcome == outcome
    for _ in range(count):
        with working_precision(certificate.precision):
            changed = altered(certificate, rng)
        try:
            theorem = check(problem, changed)
        except NotProvedError:
            rejected += 1
            continue
        assert theorem.outcome in (outcome, None)
        assert theorem.findings[0].exists_until < min(times)
        assert theorem.singularity is None or all(holds(theorem, time) for time in times)
    assert rejected > count / 10


@pytest.mark.parametrize("shift", [Fraction(1, 10**n) for n in (1, 4, 8, 12, 16, 20)])
def test_a_certificate_for_other_data_proves_nothing_false(shift):
    certificate, _ = find_certificate(problem_of(square, [1]), digits=12, effort=1)
    try:
        theorem = check(problem_of(square, [1 + shift]), certificate)
    except NotProvedError:
        assert shift > 1e-20
    else:
        assert holds(theorem, 1 / (1 + shift))


def test_a_search_that_lies_gives_no_theorem(monkeypatch):
    monkeypatch.setattr(search, "find_certificate", lambda *_: (path(traps=[(SQUARE_CHART, SQUARE_REGION)]), ""))
    assert prove_blowup(square, (0, 10), [arb(1, 1e-9)]).outcome == "blowup"
    proof = prove_blowup(lambda x, y: y**2 * (1 - y / 1e60), (0, 10), [arb(1, 1e-9)])
    assert proof.outcome is None
    assert "failed its check" in proof.message
