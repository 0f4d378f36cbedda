"""A `fun` that computes in single precision keeps its verdict, its error bar and the accuracy that its noise allows."""

import math

import numpy as np
import pytest
from numpy.fft import irfft, rfft
from problems import Counted
from random_families import in_single_precision
from scipy.integrate import solve_ivp

from blowup_ivp import event, solve_blowup_ivp


def covers(result, x_star):
    return result.outcome == "blowup" and abs(result.x_star - x_star) <= result.x_star_error


def exact_end(fun, span, y0, stepper="DOP853"):
    """Return the end of a tight solve by SciPy, in double precision."""
    return solve_ivp(fun, span, y0, stepper, rtol=1e-11, atol=1e-12).y[:, -1]


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-11}], ids=str)
@pytest.mark.parametrize("power", [1, 2, 3])
def test_the_bar_covers_a_blowup_that_starts_with_no_slope(power, options):
    fun = in_single_precision(lambda x, y: x**power * y * y)
    assert covers(solve_blowup_ivp(fun, (0, 3), [1.3], **options), ((power + 1) / 1.3) ** (1 / (power + 1)))


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-11}], ids=str)
def test_a_logarithm_is_no_quench_though_noise_spoils_the_last_fits_before_overflow(options):
    fun = in_single_precision(lambda x, y: np.exp(y))
    for start in (1.5, 2.3, -2.3, 0.4):
        assert covers(solve_blowup_ivp(fun, (0, 2 * math.exp(-start)), [start], **options), math.exp(-start)), start


def test_the_short_steps_before_an_overflow_do_not_refute_the_law():
    fun = in_single_precision(lambda x, y: [y[1], 2 * y[0] ** 3])
    starts = np.linspace(0.5, 3, 30)
    found = [covers(solve_blowup_ivp(fun, (0, 2 / a), [a, a * a], rtol=1e-11), 1 / a) for a in starts]
    assert sum(found) >= len(starts) - 1  # about one in six hundred is still lost


@pytest.mark.parametrize("rtol", [1e-8, 1e-11])
def test_radau_is_held_to_the_noise_of_a_stiff_blowup(rtol):
    def heat(x, u):
        return 30 * (np.roll(u, 1) - 2 * u + np.roll(u, -1)) + u * u

    start = 1 + 0.8 * np.cos(np.arange(40) * np.pi / 20)
    stop = event(lambda x, u: u.max() - 1e10, terminal=True)
    x_star = solve_ivp(heat, (0, 3), start, "DOP853", rtol=1e-11, atol=1e-11, events=stop).t[-1]
    result = solve_blowup_ivp(in_single_precision(heat), (0, 3), start, rtol=rtol)
    assert covers(result, x_star)
    assert result.x_star == pytest.approx(x_star, rel=5e-6)


@pytest.mark.parametrize("rtol", [1e-6, 1e-8, 1e-11])
@pytest.mark.parametrize("slowness", [3e-4, 1e-3, 3e-3])
def test_a_relaxation_oscillation_passes_its_folds_accurately(slowness, rtol):
    def fun(x, y):
        return [(y[0] - y[0] ** 3 / 3 - y[1]) / slowness, y[0] + 0.5]

    result = solve_blowup_ivp(in_single_precision(fun), (0, 2.5), [2.0, 0.0], rtol=rtol, atol=rtol / 100)
    assert result.outcome == "completed"
    assert result.y[:, -1] == pytest.approx(exact_end(fun, (0, 2.5), [2.0, 0.0], "LSODA"), abs=1e-4)


def test_a_close_pericentre_gets_no_more_allowance_than_the_noise():
    def kepler(x, y):
        return [y[2], y[3], *(-y[:2] / (y[0] ** 2 + y[1] ** 2) ** 1.5)]

    errors = []
    for eccentricity in (0.98, 0.985, 0.99, 0.993, 0.995):
        start = [1 + eccentricity, 0, 0, math.sqrt((1 - eccentricity) / (1 + eccentricity))]
        result = solve_blowup_ivp(in_single_precision(kepler), (0, 2 * np.pi), start, rtol=1e-8, atol=1e-10)
        errors.append(abs(result.y[:, -1] - start).max())
    assert np.median(errors) < 3e-3


@pytest.mark.parametrize("rtol", [1e-9, 1e-10, 1e-11])
def test_the_rounding_of_y_is_not_lost_after_a_peak(rtol):
    fun = Counted(in_single_precision(lambda x, y: 1 / np.sqrt((1 - y) ** 2 + 1e-8)))
    assert solve_blowup_ivp(fun, (0, 1), [0.5], rtol=rtol, atol=rtol / 100).outcome == "completed"
    assert fun.calls < 10_000


@pytest.mark.parametrize("seed", range(10, 16))
def test_a_window_that_suited_the_start_does_not_take_a_finer_solution_for_noise(seed):
    rng = np.random.default_rng(seed)
    points = rng.normal(size=(5, 2))

    def fun(x, y):  # the flow of a diffusion model toward those points
        log_weights = -((y - points) ** 2).sum(axis=1) / (2 * x * x)
        weights = np.exp(log_weights - log_weights.max())
        return (y - weights @ points / weights.sum()) / x

    call = ((80, 0.002), 80 * rng.normal(size=2))
    result = solve_blowup_ivp(in_single_precision(fun), *call, rtol=1e-8, atol=1e-10)
    assert result.y[:, -1] == pytest.approx(exact_end(fun, *call), abs=2e-5)


def test_the_nodes_of_a_field_are_granted_the_rounding_of_the_rest():
    k = np.arange(25, dtype=np.float32)
    fun = Counted(in_single_precision(lambda x, u: irfft(-0.5j * k * rfft(u * u) - np.float32(0.1) * k * k * rfft(u))))
    result = solve_blowup_ivp(fun, (0, 1), np.sin(np.arange(48) * 2 * np.pi / 48), rtol=1e-6, atol=1e-9)
    assert result.outcome == "completed"
    assert fun.calls < 12_000


def test_two_short_steps_that_agree_by_chance_do_not_make_a_logarithm_a_quench():
    for pole in np.float32([3.4673941135406494, 2.417982578277588, 4.792812824249268]):
        result = solve_blowup_ivp(lambda x, y, pole=pole: [1 / (pole - np.float32(x))], (0, 8), [0.0], rtol=1e-6)
        assert covers(result, float(pole)), pole


@pytest.mark.parametrize("drive", [0.66, 0.78, 0.85])
def test_the_far_branch_of_a_relaxation_oscillation_is_no_pole_beyond_its_fold(drive):
    fun = in_single_precision(lambda x, y: [(y[0] - y[0] ** 3 / 3 - y[1]) / 2e-4, y[0] + drive])
    assert solve_blowup_ivp(fun, (0, 2.2), [2.0, 0.0], rtol=1e-11, atol=1e-13).outcome == "completed"


def test_the_bar_mostly_covers_noise_that_the_digits_of_the_slope_do_not_show():
    def fun(x, y):
        return 1.1 * float(np.float32(x)) * y.astype(np.float32).astype(float) ** 2

    starts = np.linspace(0.5, 3, 20)
    assert sum(covers(solve_blowup_ivp(fun, (0, 3), [a]), math.sqrt(2 / (1.1 * a))) for a in starts) >= 14


@pytest.mark.parametrize(
    ("slowness", "drive", "rtol"),
    [(0.00042570441230560773, 0.8344390977610807, 1e-11), (0.000152385387826041, 0.8667172261118405, 1e-8)],
)
def test_a_fold_is_no_quench_though_the_explicit_stepper_takes_over_at_its_noisiest(slowness, drive, rtol):
    fun = in_single_precision(lambda x, y: [(y[0] - y[0] ** 3 / 3 - y[1]) / slowness, y[0] + drive])
    assert solve_blowup_ivp(fun, (0, 2.6), [2.0, 0.0], rtol=rtol, atol=rtol / 100).outcome == "completed"
