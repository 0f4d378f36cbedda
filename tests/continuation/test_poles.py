"""A solve goes on through poles, with error bars that hold, and through no other kind of singularity."""

import math
import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import STEPPERS, TRANSFORMATIONS, Counted, tangent
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from scipy.special import beta, jn_zeros, jv

from blowup_ivp import blowup_event, event, solve_blowup_batch, solve_blowup_ivp

PI, THROUGH = math.pi, blowup_event(terminal=False)


def through(fun, span, y0, poles, tolerance=1e-8, **options):
    """Solve through the given poles, check what every such result must satisfy, and return it."""

    def checked(x, y):
        assert min(span) <= x.real <= max(span)
        return fun(x, y)

    result = solve_blowup_ivp(checked, span, y0, events=THROUGH, **options)
    assert result.outcome == "completed", result.message
    assert result.x_star is None, result.message
    assert result.t[-1] == span[1], result.message
    assert_allclose(result.t_events[0], poles, rtol=tolerance)
    for found, pole in zip(result.singularities, poles, strict=True):
        assert abs(found.x_star - pole) <= found.x_star_error + 1e-14 * abs(pole)
    assert np.isfinite(result.y).all()
    assert result.y.dtype == np.asarray(y0).dtype
    assert (np.diff(result.t) * (span[1] - span[0]) > 0).all()
    return result


@pytest.mark.parametrize("options", [*({"method": name} for name in STEPPERS), {"rtol": 1e-4}, {"g": "arc-length"}])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_poles_of_the_tangent_are_passed_by_every_method(sign, options):
    result = through(tangent, (0, 10 * sign), [0.0], sign * PI * np.array([0.5, 1.5, 2.5]), 1e-7, **options)
    assert_allclose(result.y[0, -1], math.tan(10 * sign), rtol=1e-6)
    assert_allclose([[*found.exponent, *found.amplitude] for found in result.singularities], [[1, sign]] * 3, 1e-3)


@pytest.mark.parametrize("options", TRANSFORMATIONS, ids=str)
def test_output_is_accurate_on_both_sides_of_a_pole_and_pickles(options):
    start, poles = math.atan(0.5), PI * np.array([0.5, 1.5])
    x = np.sort([*np.linspace(start, 6, 40), *(poles - 1e-5), *(poles + 1e-5)])
    result = through(tangent, (start, 6), [0.5], poles, t_eval=x, dense_output=True, **options)
    result = pickle.loads(pickle.dumps(result))
    assert_array_equal(result.t, x)
    assert_allclose([result.y[0], result.sol(x)[0]], [np.tan(x)] * 2, rtol=1e-4)
    assert np.isnan(result.sol(result.t_events[0])).all()
    known = np.isfinite(result.xi)
    assert (np.diff(result.xi[known]) > 0).all()
    assert_allclose(result.parametric_sol(result.xi[known])[0], x[known], rtol=1e-7)


@pytest.mark.parametrize(
    ("fun", "y0", "order", "quarter"),
    [
        (lambda x, y: 2 * y[0] ** 3, [1.0, 0.0], 2, beta(1 / 4, 1 / 2) / 4),
        (lambda x, y: [y[1], 6 * y[0] ** 2], [1.0, 0.0], 1, beta(1 / 6, 1 / 2) / 6),
        (lambda x, y: 12 * y[0] * y[1], [1.0, 0.0, 6.0], 3, beta(1 / 6, 1 / 2) / 6),
    ],
    ids=["simple", "double", "third order"],
)
def test_an_elliptic_function_returns_to_its_start_through_its_poles(fun, y0, order, quarter):
    result = through(fun, (0, 12 * quarter), y0, quarter * np.arange(1, 12, 2), 1e-7, order=order)
    assert_allclose(abs(result.y[:, -1]), y0, atol=1e-5)


def test_poles_lie_at_the_zeros_of_a_bessel_function():
    # y = J1 / J0.
    through(lambda x, y: 1 + y * y - y / x, (1, 30), [jv(1, 1) / jv(0, 1)], jn_zeros(0, 9))


def test_a_complex_state_passes_its_poles():
    result = through(lambda x, y: 1j - 1j * y * y, (0, 5), [0j], [PI / 2, 1.5 * PI])
    assert_allclose(result.y[0, -1], 1j * math.tan(5), rtol=1e-7)


@pytest.mark.parametrize("power", [1, 2, 3])
def test_a_fixed_pole_is_passed(power):
    result = through(lambda x, y: power * y / (1 - x), (0, 3), [1.0], [1.0])
    assert_allclose(result.y[0, -1], (-2.0) ** -power, rtol=1e-7)


@pytest.mark.parametrize("gap", [0.3, 1e-2, 1e-4, 1e-6])
def test_no_pole_is_skipped_beside_another_or_the_end(gap):
    through(tangent, (0, 3), [0.0, math.tan(gap)], [PI / 2 - gap, PI / 2])
    just_past_the_pole = through(tangent, (0, PI / 2 + gap), [0.0], [PI / 2])
    assert_allclose(just_past_the_pole.y[0, -1], -1 / math.tan(gap), rtol=1e-9 / gap)


@pytest.mark.parametrize("seed", range(2))
def test_a_matrix_riccati_equation_agrees_with_its_linear_form(seed):
    root = np.random.default_rng(seed).normal(size=(3, 3))
    q = root @ root.T
    poles = sorted(pole for w in np.linalg.eigvalsh(q) ** 0.5 for pole in PI * (np.arange(9) + 0.5) / w if pole < 4)
    result = through(lambda x, y: (q + y.reshape(3, 3) @ y.reshape(3, 3)).ravel(), (0, 4), np.zeros(9), poles)
    flow = expm(4 * np.block([[0 * q, -np.eye(3)], [q, 0 * q]]))
    assert_allclose(result.y[:, -1], (flow[3:, :3] @ np.linalg.inv(flow[:3, :3])).ravel(), rtol=1e-5, atol=1e-7)


def test_counts_and_other_events_run_through_poles_on_an_infinite_span():
    events = [blowup_event(terminal=3), event(lambda x, y: y[0] + 1e6), event(lambda x, y: y[0] - 1)]
    result = solve_blowup_ivp(tangent, (0, math.inf), [0.0], events=events)
    assert result.outcome == "blowup"
    assert result.x_star == result.singularities[2].x_star
    assert_allclose(result.t_events[1], PI * np.array([0.5, 1.5]) + 1e-6, rtol=1e-9)
    assert_allclose(result.t_events[2], PI * np.array([0.25, 1.25, 2.25]), rtol=1e-8)  # none across a pole
    stopped = solve_blowup_ivp(tangent, (0, math.inf), [0.0], events=[THROUGH, event(events[2], terminal=2)])
    assert stopped.outcome == "event"
    assert len(stopped.singularities) == 1


@pytest.mark.parametrize(
    ("fun", "y0", "words"),
    [
        (lambda x, y: y**3, [1.0], "branch point"),
        (lambda x, y: np.exp(y), [0.0], "logarithm"),
        (lambda x, y: -1 / y, [1.0], "quench"),
        (lambda x, y: [y[1], 6 * y[0] ** 2 + x * x], [1.0, 0.0], "hidden logarithm"),
        (lambda x, y: [y[1], 6 * y[0] ** 2 + 1e-3 * x * x], [1.0, 0.0], "hidden logarithm"),
        (lambda x, y: [y[0] ** 2, y[0] ** 0.5], [1.0, 0.0], "branch point"),
        (lambda x, y: y * abs(y), [1.0], "not analytic"),
        (lambda x, y: y * y.conj(), [1.0], "not analytic"),
        (lambda x, y: [1 + math.pow(y[0], 2)], [0.0], "complex values"),
        (lambda x, y: np.array([y[0] ** 2], float), [1.0], "complex values"),
        (lambda x, y: y * y * np.interp(x, [0, 9], [1, 2]), [1.0], "complex values"),
    ],
)
def test_what_is_no_pole_of_an_analytic_fun_ends_the_solve_with_the_reason(fun, y0, words):
    result, plain = (solve_blowup_ivp(fun, (0, 3), y0, events=events) for events in (THROUGH, None))
    assert result.outcome == plain.outcome
    assert result.x_star == plain.x_star
    assert len(result.singularities) == 1
    assert_array_equal(result.y, plain.y)
    assert words in result.message
    assert "`reset`" in result.message


def test_earlier_segments_are_kept_where_there_is_no_way_on():
    result = solve_blowup_ivp(lambda x, y: [1 + y[0] ** 2, y[1] ** 3 / 10], (0, 9), [0.0, 1.0], events=THROUGH)
    assert_allclose([*result.t_events[0], result.x_star], [PI / 2, 1.5 * PI, 5, 5], rtol=1e-8)


@pytest.mark.parametrize("max_nfev", [900, 2000, 5000])
def test_the_budget_covers_the_whole_solve(max_nfev):
    fun = Counted(tangent)
    result = solve_blowup_ivp(fun, (0, 100), [0.0], events=THROUGH, max_nfev=max_nfev)
    assert result.outcome == "budget"
    assert fun.calls == max_nfev
    assert result.nfev == max_nfev
    assert_allclose(result.t_events[0], PI * (np.arange(len(result.singularities)) + 0.5), rtol=1e-8)


def test_calls_grow_linearly_with_the_number_of_poles():
    few, many = (solve_blowup_ivp(tangent, (0, PI * count), [0.0], events=THROUGH).nfev for count in (5, 20))
    assert few < 5 * 2000
    assert many < 4.5 * few


@pytest.mark.thorough
def test_an_infinite_span_returns():
    endless = solve_blowup_ivp(tangent, (0, math.inf), [0.0], events=THROUGH)
    assert endless.outcome == "budget"
    assert len(endless.singularities) > 1


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_batch_gives_every_pole(vectorized):
    call = lambda x, y, p: y * y + p, (0, 5), [0.0]
    result = solve_blowup_batch(*call, params=([-1.0, 1.0, 4.0],), events=THROUGH, vectorized=vectorized)
    assert_allclose(result.t_events[0] / PI, [[np.nan] * 3, [0.5, 1.5, np.nan], [0.25, 0.75, 1.25]], rtol=1e-8)
    assert (result.outcome == "completed").all()


@pytest.mark.parametrize("w", [25, 40, 81.12])
def test_a_detour_does_not_spoil_an_oscillation(w):
    result = through(lambda x, y: [1 + y[0] ** 2, w * y[2], -w * y[1]], (0, 3), [0.0, 0, 1], [PI / 2])
    assert_allclose(result.y[1:, -1], [math.sin(3 * w), math.cos(3 * w)], atol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize(("a", "w"), [(5, 10), (3, 15)])
def test_a_forced_riccati_equation_has_only_poles(a, w):
    def linear(x, u):
        return [u[1], -(1 + a * np.sin(w * x)) * u[0]]

    zeros = solve_ivp(linear, (0, 10), [1, 0], "DOP853", rtol=1e-13, atol=1e-14, events=lambda x, u: u[0]).t_events[0]
    assert through(lambda x, y: y * y + 1 + a * np.sin(w * x), (0, 10), [0.0], zeros).nfev < 120_000


@pytest.mark.parametrize("gap", [1e-2, 1e-3, 1e-4])
def test_two_close_poles_of_one_component_are_both_found(gap):
    through(lambda x, y: -2 * (x - 1) * y * y, (0, 3), [1 / (1 - gap**2)], [1 - gap, 1 + gap], 1e-7)


def test_a_decay_after_a_pole_is_no_loss_of_accuracy():
    assert abs(through(lambda x, y: y * y - y, (0, 100), [2.0], [math.log(2)]).y[0, -1]) < 1e-12


def test_a_branch_cut_of_fun_is_refused_promptly():
    result = solve_blowup_ivp(lambda x, y: y**1.5, (0, 3), [4.0], events=THROUGH)
    assert result.outcome == "blowup"
    assert "branch cut" in result.message
    assert result.nfev < 50_000


def test_three_close_poles_are_all_found_in_each_period():
    phases = np.array([0.4003, 0.3011, 0.3007])
    through(tangent, (0, 6), np.tan(phases), [*(PI / 2 - phases), *(1.5 * PI - phases)])


def test_a_detour_encloses_no_complex_pole_of_a_bounded_component():
    result = through(lambda x, y: [y[0] ** 2, 1 / ((x - 1) ** 2 + 0.09)], (0, 3), [1.0, 0.0], [1.0])
    assert_allclose(result.y[1, -1], (math.atan(2 / 0.3) + math.atan(1 / 0.3)) / 0.3, rtol=1e-8)


def test_a_bounded_branch_point_is_refused_promptly():
    result = solve_blowup_ivp(lambda x, y: [y[0] ** 2, y[0] ** -0.5], (0, 3), [1.0, 0.0], events=THROUGH)
    assert "branch point" in result.message
    assert result.nfev < 10_000


@pytest.mark.parametrize("gap", [1e-12, 1e-9, 3e-8])
def test_poles_too_close_to_tell_apart_lie_within_one_error_bar(gap):
    phases = np.array([0, gap, -2 * gap])
    result = solve_blowup_ivp(tangent, (0, 3), phases, events=THROUGH)
    assert_allclose(result.y[:, -1], np.tan(3 + phases), rtol=1e-7)
    for pole in PI / 2 - phases:
        assert any(abs(found.x_star - pole) <= found.x_star_error for found in result.singularities)


def test_a_stiff_component_sets_the_radius():
    result = through(lambda x, y: [1 + y[0] ** 2, -1e3 * (y[1] - np.cos(x))], (0, 2), [0, 1.0], [PI / 2])
    assert_allclose(result.y[1, -1], (1e6 * math.cos(2) + 1e3 * math.sin(2)) / (1e6 + 1), rtol=1e-8)
    assert result.nfev < 60_000


def test_points_on_a_pole_are_answered():
    x = np.linspace(0, 2 * PI, 5)
    result = through(tangent, (0, 2 * PI), [0.0], [PI / 2, 1.5 * PI], t_eval=x)
    assert_array_equal(result.t, x)
    assert (abs(result.y[0, 1::2]) > 1e7).all()


def test_a_detour_that_would_depart_beside_a_zero_over_zero_is_shrunk():
    # The second component is x - 0.6999, and the first circle, about the pole at 1, is cut short by the end.
    def fun(x, y):
        return [y[0] ** 2, (2 * y[1] - (x - 0.6999)) / y[1]]

    result = through(fun, (0.69995, 1.3), [1 / 0.30005, 5e-5], [1.0])
    assert_allclose(result.y[:, -1], [-1 / 0.3, 0.6001], rtol=1e-6)


def test_a_zero_over_zero_is_named():
    result = solve_blowup_ivp(lambda x, y: (y + y**3) / y, (1, 4), [math.tan(1)], events=THROUGH)
    assert "0/0" in result.message
    assert "y[0] = 0" in result.message


def test_a_cast_to_real_is_refused_after_its_warning_has_been_shown():
    def fun(x, y):
        slope = np.empty(1)
        slope[:] = 1 + y * y
        return slope

    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("default")
        fun(0, np.array([1j]))
        result = solve_blowup_ivp(fun, (0, 3), [0.0], events=THROUGH)
        fun(0, np.array([1j]))
    assert len(shown) == 1
    assert "ComplexWarning" in result.message
