"""A solution that ends with no singularity, where a quantity runs out, is located there and fires its events."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import STEPPERS, Counted

from blowup_ivp import event, solve_blowup_batch, solve_blowup_ivp

# fun, span, y0, the quantity, and where it runs out. The star is the Lane-Emden equation of index 3/2.
ENDS = {
    "tank": (lambda x, y: -np.sqrt(y), (0, 3), [1.0], lambda x, y: y[0], 2),
    "tank, by math": (lambda x, y: [-(float(y[0]) ** 0.25)], (0, 3), [1.0], lambda x, y: y[0], 4 / 3),
    "a high power": (lambda x, y: -(y**0.9), (0, 20), [1.0], lambda x, y: y[0], 10),
    "tank on a shelf": (lambda x, y: np.sqrt(y - 7), (0, -9), [11.0], lambda x, y: y[0] - 7, -4),
    "star": (lambda x, y: [y[1], -(y[0] ** 1.5) - 2 * y[1] / x], (1e-6, 9), [1, 0], lambda x, y: y[0], 3.653753736219),
    "capture": (lambda x, y: -y / np.linalg.norm(y), (0, 10), [3.0, 4.0], lambda x, y: np.linalg.norm(y), 5),
}
SETTINGS = [{}, {"rtol": 1e-8, "atol": 1e-10}, *({"method": name} for name in STEPPERS)]


@pytest.mark.parametrize("options", SETTINGS, ids=str)
@pytest.mark.parametrize("name", ENDS)
def test_an_event_that_tends_to_zero_there_fires(name, options):
    fun, span, y0, quantity, end = ENDS[name]
    counted = Counted(fun)
    result = solve_blowup_ivp(counted, span, y0, events=event(quantity, terminal=True), **options)
    assert result.outcome == "event"
    assert counted.calls < 30_000
    assert_allclose(result.t_events[0], [end], rtol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("options", SETTINGS, ids=str)
@pytest.mark.parametrize("name", [name for name in ENDS if "shelf" not in name])  # that one comes to rest
def test_with_no_event_the_failure_names_the_place(name, options):
    fun, span, y0, _, end = ENDS[name]
    counted = Counted(fun)
    result = solve_blowup_ivp(counted, span, y0, **options)
    assert result.outcome == "failed"
    assert counted.calls < 60_000
    x_in_message = float(result.message.split("x = ")[1].split()[0].strip(",."))
    assert_allclose([result.t[-1], x_in_message], end, rtol=1e-6)


def test_an_event_that_is_far_from_zero_there_does_not_fire():
    result = solve_blowup_ivp(*ENDS["tank"][:3], events=event(lambda x, y: y[0] + 0.01, terminal=True))
    assert result.outcome == "failed"
    assert len(result.t_events[0]) == 0


@pytest.mark.usefixtures("in_arrays")
def test_such_an_event_fires_in_the_vectorized_solver():
    stop = event(lambda x, y: y[0], terminal=True)
    result = solve_blowup_batch(lambda x, y: -np.sqrt(y), (0, 5), [[1.0, 4.0, 9.0]], events=stop, vectorized=True)
    assert list(result.outcome) == ["event", "event", "completed"]
    assert result.single_solves == 0
    assert_allclose(result.t_events[0][:, 0], [2, 4, np.nan], rtol=1e-6)


@pytest.mark.parametrize("power", [0.9, 0.95])
def test_the_end_is_accurate_where_a_quantity_runs_out_as_a_high_power(power):
    result = solve_blowup_ivp(lambda x, y: -(y**power), (0, 50), [1.0], events=event(lambda x, y: y[0], terminal=True))
    assert_allclose(result.t_events[0], [1 / (1 - power)], rtol=1e-7)


def test_a_zero_over_zero_at_the_end_of_the_span_fails_with_its_remedy():
    result = solve_blowup_ivp(lambda x, y: 1 - 2 * y / (1 - x), (0, 1), [0.0])
    assert result.outcome == "failed"
    assert "end the span just before" in result.message
