"""Noise in `fun`, from rounding or cancellation, undoes no verdict and no limit, and no real feature passes for it."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import Counted
from scipy.optimize import brentq

from blowup_ivp import solve_blowup_ivp

every_tolerance = pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}, {"rtol": 1e-10}], ids=str)


@every_tolerance
def test_a_speed_stays_bounded_at_a_horizon(options):
    def geodesic(x, z):
        _, r, _, ut, ur, up = z
        f = 1 - 2 / r
        pull = -f * ut**2 / r**2 + ur**2 / (r * r * f) + r * f * up**2
        return [ut, ur, up, -2 * ut * ur / (r * r * f), pull, -2 * ur * up / r]

    # At r = 2 the radial speed is minus the energy.
    energy = math.sqrt(0.8 * 1.09 + 0.04)
    result = solve_blowup_ivp(geodesic, (0, 100), [0, 10, 0, energy / 0.8, -0.2, 0.03], **options)
    assert abs(result.x_star - 27.29775288011675) <= result.x_star_error
    assert_allclose(result.y_star[[0, 1, 3, 4, 5]], [math.inf, 2, math.inf, -energy, 0.75], rtol=5e-3)


@every_tolerance
def test_s_ln_s_has_a_limit_and_no_exponent(options):
    result = solve_blowup_ivp(lambda x, y: [math.exp(y[0]), y[0]], (0, 2), [0.0, 0.0], **options)
    assert np.isnan(result.exponent[1])
    assert_allclose(result.y_star, [math.inf, 1], rtol=1e-5)


@every_tolerance
@pytest.mark.parametrize("origin", [1e3, 1e6, 1e8])
def test_a_logarithm_at_a_far_origin_is_no_quench(origin, options):
    result = solve_blowup_ivp(lambda x, y: 1 / (origin + 1 - x), (origin, origin + 2), [0.0], **options)
    assert (result.outcome, result.exponent[0]) == ("blowup", 0)


@every_tolerance
@pytest.mark.parametrize("offset", [1e-16, 1e-24, 1e-40])
def test_stiffness_that_rises_hugely_and_falls_is_no_singularity(offset, options):
    result = solve_blowup_ivp(lambda x, y: [-1, (1 - y[1]) / (y[0] ** 2 + offset)], (0, 2), [1.0, 0.0], **options)
    assert result.outcome == "completed"
    assert_allclose(result.y[:, -1], [-1, 1], rtol=1e-3)


@every_tolerance
def test_no_tighter_run_is_made_where_noise_rules(options):
    fun = Counted(lambda x, y: (1 + y * y).astype(np.float32))
    result = solve_blowup_ivp(fun, (0, 3), [1.0], **options)
    assert abs(result.x_star - math.pi / 4) < result.x_star_error < 1e-5
    assert fun.calls < 8000


@pytest.mark.parametrize("n", [8, 20, 100])
def test_a_system_in_single_precision_has_an_honest_error_bar(n):
    result = solve_blowup_ivp(lambda x, y: (y**2).astype(np.float32), (0, 2), np.linspace(1, 0.5, n), max_nfev=15_000)
    assert abs(result.x_star - 1) <= result.x_star_error < 1e-3


def test_a_component_inherits_the_noise_of_another():
    def fun(x, y):
        return [(1 + 0.8 * np.sin(2 * (x - x0))) * np.exp(y[0]) / 20, y[0] - y[1]]

    x0 = 1.7e9
    life = brentq(lambda s: s + 0.4 * (1 - math.cos(2 * s)) - 20, 0, 30)
    result = solve_blowup_ivp(fun, (x0, x0 + 30), [0.0, 0.0], max_nfev=10_000)
    assert abs(result.x_star - x0 - life) <= result.x_star_error < 1e-3


@every_tolerance
@pytest.mark.parametrize(("k", "q"), [(250, 2), (5e5, 2), (800, 1)])
def test_a_pole_within_the_first_step_is_no_noise(k, q, options):
    result = solve_blowup_ivp(lambda x, y: k / (1 - y) ** q, (0, 1), [0.0], **options)
    assert result.outcome == "quench"
    assert abs(result.x_star - 1 / (k * (q + 1))) <= result.x_star_error


def test_a_dip_into_rounding_is_said_to_be_undecidable():
    # y - 1 falls to exp(-50), which y cannot hold, and then blows up.
    result = solve_blowup_ivp(lambda x, y: (x - 10) * (y - 1) * y, (0, 30), [2.0])
    assert (result.outcome, result.x_star) == ("failed", None)
    assert "floating point" in result.message


def test_rounding_of_a_smooth_start_is_not_chased():
    fun = Counted(lambda x, y: np.exp(y) - 1)
    assert_allclose(solve_blowup_ivp(fun, (0, 50), [1e-9]).x_star, -math.log(-math.expm1(-1e-9)), rtol=1e-6)
    assert fun.calls < 20_000


@every_tolerance
@pytest.mark.parametrize("share", [1e-12, 1e-8, 1e-4])
@pytest.mark.parametrize("pole", [lambda x, y: y * y, lambda x, y: y / (1 - x)], ids=["moving", "fixed"])
def test_a_small_term_that_takes_over_late_sets_the_law(pole, share, options):
    result = solve_blowup_ivp(lambda x, y: [pole(x, y[0]), 1 + share * y[0] ** 2], (0, 3), [1, 0], **options)
    assert list(result.y_star) == [math.inf, math.inf]
    assert_allclose(result.amplitude, [1, share], rtol=3e-2)


@every_tolerance
def test_rounding_that_only_a_slower_component_feels_leaves_the_exponents(options):
    result = solve_blowup_ivp(lambda x, y: [1 / (1 - x), np.exp(3 * y[0])], (0, 3), [0, 0], **options)
    assert_allclose([result.x_star, *result.exponent], [1, 0, 2], atol=1e-4)


@pytest.mark.parametrize(("seed", "share"), [(0, 2.0), (6, 0.998)])
def test_the_jumps_of_a_table_are_no_noise(seed, share):
    # 1 / y falls by the area under the table, and starts at this share of the whole.
    values = np.random.default_rng(seed).uniform(0.1, 1, 40)
    areas = np.append(0, np.cumsum(values)) / 4
    y0 = 1 / (share * areas[-1])
    result = solve_blowup_ivp(lambda x, y: values[min(int(4 * x), 39)] * y * y, (0, 10), [y0], rtol=1e-10, atol=1e-12)
    if share > 1:
        assert_allclose(result.y[0, -1], 1 / (1 / y0 - areas[-1]), rtol=1e-8)
    else:
        assert_allclose(result.x_star, np.interp(1 / y0, areas, np.arange(41) / 4), rtol=1e-8)


@pytest.mark.parametrize("size", [200, pytest.param(2000, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("is_stepwise", [False, True])
def test_a_dense_table_of_scattered_data_is_followed(size, is_stepwise):
    knots = np.linspace(0, 1, size + 1)
    values = np.sin(5 * knots) + 1e-3 * np.random.default_rng(0).normal(size=size + 1)
    cell_means = values[:-1] if is_stepwise else (values[:-1] + values[1:]) / 2
    area = cell_means.mean()

    def fun(x, y):
        return [values[min(int(x * size), size - 1)] if is_stepwise else np.interp(x, knots, values)]

    assert solve_blowup_ivp(fun, (0, 1), [0.0], rtol=1e-9, atol=1e-12).y[0, -1] == pytest.approx(area, abs=2e-7)


@pytest.mark.parametrize("seed", range(30))
def test_a_fast_weak_forcing_is_no_noise(seed):
    size, frequency, end, rtol = 10 ** np.random.default_rng(seed).uniform([-4, 3, 2, -9], [-1, 5, 3, -6])
    result = solve_blowup_ivp(
        lambda x, y: [size * math.cos(frequency * x) - y[0] / 10], (0, end), [1.0], rtol=rtol, atol=0, max_nfev=2000
    )
    x = result.t
    norm = frequency**2 + 0.01
    forced = size * (np.cos(frequency * x) / 10 + frequency * np.sin(frequency * x)) / norm
    assert_allclose(result.y[0], forced + (1 - size / 10 / norm) * np.exp(-x / 10), rtol=1000 * rtol)


def test_a_slope_that_is_only_rounding_is_no_quench():
    # Every solution is A x + B x**2.
    result = solve_blowup_ivp(lambda x, y: [y[1], 2 * y[1] / x - 2 * y[0] / x**2], (1, 0), [1.0, 1.0])
    assert result.x_star is None
    assert_allclose(result.y[:, -1], [0, 1], atol=1e-8)


def test_a_quench_with_no_law_is_no_rounding():
    result = solve_blowup_ivp(lambda x, y: abs(x) ** -0.5 * (2 + np.sin(3 * np.log(abs(x)))), (1, 0), [1.0], rtol=1e-6)
    assert result.outcome == "quench"
    assert_allclose(result.y_star, [-3 + 3 / 9.25], rtol=1e-5)


def test_the_error_bar_covers_a_coefficient_that_feels_each_ulp_of_x():
    origin = 1.7e12
    result = solve_blowup_ivp(lambda x, y: (x - origin) / 50 * y * y, (origin, origin + 100), [1.0], max_nfev=50_000)
    assert abs(result.x_star - origin - 10) <= result.x_star_error < 0.02


def test_a_blowup_is_found_though_single_precision_overflows_before_x_is_resolved():
    result = solve_blowup_ivp(lambda x, y: np.float32([y[1], 6 * y[0] ** 2]), (0, 2), [1.0, 2.0])
    assert abs(result.x_star - 1) <= result.x_star_error < 1e-4


def test_a_lull_in_slowly_oscillating_growth_is_no_limit():
    def limit(phase):
        def fun(x, y):  # y[1] swings about as far as s ** -0.2
            return [y[0] ** 2, y[0] ** 1.2 * np.cos(0.25 * np.log(y[0]) + phase)]

        return solve_blowup_ivp(fun, (0, 2), [1.0, 0.0]).y_star[1]

    # It may have set no record at all since the last but one crossing.
    assert np.isinf([limit(phase) for phase in np.linspace(0, math.pi, 20, endpoint=False)]).sum() >= 17


def test_a_spiral_that_grows_at_a_fixed_x_is_unbounded():
    def fun(x, y):  # its radius is s ** -0.5
        s = abs(1 - x)
        return [s**-2, (0.5 * y[1] - 10 * y[2]) / s, (10 * y[1] + 0.5 * y[2]) / s]

    # Rounding ends these runs, and now and then costs one its verdict.
    results = [solve_blowup_ivp(fun, (0, 1.7), [1, math.cos(k), math.sin(k)], rtol=1e-6) for k in range(8)]
    assert sum(result.outcome == "blowup" and np.isinf(result.y_star).all() for result in results) >= 7
