"""A regular problem that looks singular is not called so, and a bounded solution ends at a 0/0 that it runs into."""

import numpy as np
import pytest
from random_families import grade, member, solve
from scipy.integrate import solve_ivp

from blowup_ivp import event, solve_blowup_batch, solve_blowup_ivp

every_tolerance = pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}, {"rtol": 1e-10}], ids=str)
LOOK_SINGULAR = ["rebound", "cusp", "peak_in_single_precision", "resonance", "levelling_off", "short_of_the_origin"]


@every_tolerance
@pytest.mark.parametrize("number", range(4))
@pytest.mark.parametrize("name", [*LOOK_SINGULAR, "softened_zero_over_zero", "singular_in_single_precision"])
def test_a_family_near_the_border_gets_its_verdict(name, number, options):
    case = member(name, number, seed=1)
    assert grade(case, solve(case, **options)) == "right", case.name


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-8}, {"method": "Radau"}], ids=str)
def test_a_tighter_run_in_single_precision_does_not_lose_the_blowup_of_a_looser_one(options):
    case = member("singular_in_single_precision", 5, seed=31)
    assert grade(case, solve(case, **options)) == "right", case.name


@pytest.mark.parametrize(("number", "rtol"), [(11, 1e-10), (38, 1e-10), (47, 1e-6), (86, 1e-10)])
def test_noise_at_a_fold_does_not_make_the_burst_after_it_a_singularity(number, rtol):
    case = member("stiff_bursts_in_single_precision", number, seed=77)
    assert solve(case, rtol=rtol).outcome == "completed", case.name


def test_bubbles_rebound_in_arrays(in_arrays):
    def fun(x, y, gas):  # the least radius is (gas / 0.4) ** (1 / 1.2)
        return [y[1], (gas * y[0] ** -4.2 - 1 - 1.5 * y[1] ** 2) / y[0]]

    gas = 0.4 * np.geomspace(1e-6, 1e-9, 12) ** 1.2
    result = solve_blowup_batch(fun, (0, 1.2), [1.0, 0.0], params=(gas,), vectorized=True)
    assert (result.outcome == "completed").all()


def test_ignition_in_single_precision_burns_out():
    def fun(x, y):
        y = y.astype(np.float32)
        rate = y[1] * np.exp(y[0] / (1 + np.float32(0.02) * y[0]))
        return [rate - y[0] / 2, -rate / 100]

    assert solve_blowup_ivp(fun, (0, 10), [0.0, 1.0]).outcome == "completed"


def two_couplings(x, y):
    """1 + y[0] reaches zero with a finite slope, and y[1] vanishes as its square."""
    return [2 * y[0] + 6 * y[1] / (1 + y[0]) ** 2, y[1] - 36 * y[1] ** 2 / (1 + y[0]) ** 3]


def end_of_two_couplings(first):
    def rescaled(tau, z):  # in a time that slows down with the gap, where nothing is singular
        _, gap, ratio = z
        rate = 2 * (gap - 1) + 6 * ratio
        return [gap, gap * rate, ratio * (gap - 36 * ratio - 2 * rate)]

    start = [0, 1 + first, 0.01 / (1 + first) ** 2]
    return solve_ivp(rescaled, (0, 40), start, "DOP853", rtol=1e-12, atol=1e-15).y[0, -1]


@every_tolerance
@pytest.mark.parametrize("first", [-0.2, -0.3, -0.4])
def test_a_flow_ends_at_its_zero_over_zero(first, options):
    result = solve_blowup_ivp(two_couplings, (0, 20), [first, 0.01], max_nfev=50_000, **options)
    assert result.outcome == "failed"
    assert "no value" in result.message
    assert result.t[-1] == pytest.approx(end_of_two_couplings(first), rel=1e-6)


@every_tolerance
def test_an_event_fires_at_a_zero_over_zero(options):
    result = solve_blowup_ivp(
        two_couplings, (0, 20), [-0.3, 0.01], events=event(lambda x, y: 1 + y[0], True), **options
    )
    assert result.outcome == "event"
    assert result.t_events[0] == pytest.approx([end_of_two_couplings(-0.3)], rel=2e-5)


def ricci_flow(x, y):
    b, c = np.roll(y, 1, axis=0), np.roll(y, 2, axis=0)
    return 4 * ((b - c) ** 2 - y**2) / (b * c)


def extinction_time(start):
    def rescaled(tau, z):
        return [z[1:].sum(), *(z[1:].sum() * ricci_flow(0, z[1:]))]

    return solve_ivp(rescaled, (0, 2.5), [0, *start], "DOP853", rtol=1e-12, atol=1e-20).y[0, -1]


@pytest.mark.parametrize("seed", range(10))
def test_a_ricci_flow_ends_where_it_shrinks_to_a_point(seed, both_ways):
    start = np.random.default_rng(seed).uniform(1, 4, 3)
    single = solve_blowup_ivp(ricci_flow, (0, 3), start)
    batch = solve_blowup_batch(ricci_flow, (0, 3), start[:, None], vectorized=True)
    assert (single.outcome, batch.outcome[0]) == ("failed", "failed")
    assert single.t[-1] == pytest.approx(extinction_time(start), rel=1e-6)


def test_a_tank_that_runs_dry_is_no_zero_over_zero():
    result = solve_blowup_ivp(lambda x, y: [-np.sqrt(max(y[0], 0)), 1.0], (0, 3), [1.0, 0.0], rtol=1e-9)
    assert result.outcome == "completed"


def test_a_weak_touchdown_just_past_the_steppers_event_is_a_quench():
    for height in np.linspace(1.1, 1.3, 12):
        touchdown = event(lambda x, y: y[0] + 3, terminal=True)
        result = solve_blowup_ivp(lambda x, y: -(abs(y + 3) ** -0.5), (0, 5), [height - 3], events=touchdown)
        assert (result.outcome, result.t_events[0][0]) == ("quench", pytest.approx(height**1.5 / 1.5))
