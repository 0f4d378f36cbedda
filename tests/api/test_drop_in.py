"""solve_ivp's arguments, in the user's x and y, under every method and g."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import STEPPERS, TRANSFORMATIONS, Counted, square, tangent
from scipy.integrate import RK45, OdeSolution, solve_ivp
from scipy.integrate._ivp.ivp import OdeResult

from blowup_ivp import blowup_event, event, solve_blowup_ivp

every_transformation = pytest.mark.parametrize("how", TRANSFORMATIONS, ids=str)

REGULAR = {
    "decay": (lambda x, y: -0.5 * y, (0, 50), [2.0, 4.0]),
    "pendulum, backward": (lambda x, y: [y[1], -np.sin(y[0])], (20, 0), [1.0, 0.0]),
    "exponential": (lambda x, y: y, (0, 20), [1.0]),
    "van der Pol, a false alarm": (lambda x, y: [y[1], 3 * (1 - y[0] ** 2) * y[1] - y[0]], (0, 20), [2.0, 0.0]),
    "well before a pole": (square, (0, 0.9), [1.0]),
}


@pytest.mark.parametrize("stepper", [None, *STEPPERS])
@pytest.mark.parametrize("name", REGULAR)
def test_regular_problems_get_solve_ivps_own_answer(name, stepper):
    x = np.linspace(*REGULAR[name][1], 7)
    for options in ({"dense_output": True}, {"t_eval": x}):
        options["events"] = lambda x, y: y[0] - 0.5
        if stepper:
            options["method"] = stepper
        theirs, ours = solve_ivp(*REGULAR[name], **options), solve_blowup_ivp(*REGULAR[name], **options)
        for field in ("t", "y", "t_events", "y_events", "status", "message"):
            assert_array_equal(ours[field], theirs[field])
        if theirs.sol:
            assert_array_equal(ours.sol([*x, *ours.t]), theirs.sol([*x, *ours.t]))
        assert ours.checked_to == REGULAR[name][1][1]
    unchecked = solve_blowup_ivp(*REGULAR[name], **options, check=False)
    assert (unchecked.nfev, unchecked.njev, unchecked.nlu) == (theirs.nfev, theirs.njev, theirs.nlu)


def test_every_way_of_writing_a_solve_ivp_call():
    def fun(x, y, p):
        return p * y * y

    results = [
        solve_blowup_ivp(fun, (0, 2), [1.0], "DOP853", [0.25], True, blowup_event(), False, (2,)),
        solve_blowup_ivp(fun, t_span=(0, 2), y0=[1.0], method=RK45, t_eval=[0.25], args=[2]),
        solve_blowup_ivp(fun, np.array([0, 2]), [1.0], solver="Radau", t_eval=[0.25], args=(2,), vectorized=True),
    ]
    for result in results:
        assert_allclose([result.x_star, *result.t, *result.y[0]], [0.5, 0.25, 2], rtol=1e-8)


def test_a_stepper_of_ones_own_gets_its_options():
    class Noting(RK45):
        def __init__(self, *args, notes, **options):
            super().__init__(*args, **options)
            self.notes = notes

        def _step_impl(self):
            self.notes.append(self.t)
            return super()._step_impl()

    for g in (None, "f/y"):
        notes = []
        result = solve_blowup_ivp(square, (0, 2), [1.0], g=g, solver=Noting, notes=notes, rtol=1e-8, atol=1e-8)
        assert_allclose(result.x_star, 1, rtol=1e-6)
        assert len(notes) > 5


@every_transformation
@pytest.mark.parametrize("direction", [1, -1])
def test_a_span_that_ends_first_ends_exactly(how, direction):
    span = (0, direction * 0.7)
    result = solve_blowup_ivp(Counted(lambda x, y: 1 + y * y, span), span, [direction], rtol=1e-10, **how)
    assert (result.outcome, result.t[-1], result.x_star) == ("completed", span[1], None)
    assert_allclose(result.y[0], np.tan(result.t + direction * math.pi / 4), rtol=1e-7)


@every_transformation
def test_infinite_span_complex_state_args_and_vectorized(how):
    def fun(x, y, c):
        assert y.ndim == 2
        return c * y * y

    result = solve_blowup_ivp(fun, (0, math.inf), [1j], args=(-1j,), vectorized=True, t_eval=[0.5], **how)
    assert_allclose([result.x_star, result.y[0, 0], result.amplitude[0]], [1, 2j, 1j], rtol=1e-6)


@pytest.mark.thorough
@every_transformation
def test_events_and_points_are_served_up_to_x_star(how):
    events = [event(lambda x, y, level=level: y[0] - level) for level in (10, 1e20, 1e140, -1)]
    t_eval = [0, 0.5, 1 - 1e-6, 1, 1.5]
    result = solve_blowup_ivp(square, (0, 2), [1.0], t_eval=t_eval, events=[*events, blowup_event()], **how)
    assert_array_equal(result.t, t_eval[:3])
    assert_allclose(result.y[0], [1, 2, 1e6], rtol=1e-3)
    assert_allclose(np.concatenate(result.t_events), [0.9, 1, 1, 1], rtol=1e-8)
    assert_allclose(np.concatenate(result.y_events[:3])[:, 0], [10, 1e20, 1e140], rtol=1e-8)
    assert result.t_events[3].shape == (0,)
    assert result.y_events[4].tolist() == [[math.inf]]


@every_transformation
@pytest.mark.parametrize("level", [5, 1e20])
def test_a_terminal_event_comes_before_the_blowup(how, level):
    events = [event(lambda x, y: y[0] - level, terminal=True), blowup_event()]
    result = solve_blowup_ivp(square, (0, 2), [1.0], events=events, rtol=1e-9, **how)
    assert (result.outcome, result.status, result.x_star, len(result.t_events[1])) == ("event", 1, None, 0)
    assert_allclose([result.t[-1], result.y[0, -1]], [1 - 1 / level, level], rtol=1e-7)
    assert (np.diff(result.t) > 0).all()


@pytest.mark.parametrize("how", [{}, {"g": "f/y"}, {"method": "differential"}], ids=str)
def test_terminal_counts_and_direction(how):
    third_rise = event(lambda x, y: math.sin(math.log(y[0]) / 4 - 1), terminal=3, direction=1)
    result = solve_blowup_ivp(square, (0, 2), [1.0], events=third_rise, **how)
    assert result.outcome == "event"
    assert_allclose(np.log(result.y_events[0][:, 0]), 4 + 8 * math.pi * np.arange(3), rtol=1e-8)


def test_events_at_a_tiny_time_scale():
    result = solve_blowup_ivp(lambda x, y: 1e20 + 0 * y, (0, 1e-19), [0.0], events=lambda x, y: y[0] ** 3 - 8)
    assert_allclose(result.t_events[0], [2e-20], rtol=1e-12)


def test_an_event_in_x_fires_once_where_x_stalls():
    result = solve_blowup_ivp(square, (1e9, 1e9 + 2), [1.0], events=lambda x, y: x - (1e9 + 1))
    assert len(result.t_events[0]) <= 1
    assert result.outcome == "blowup"


@every_transformation
def test_max_step_is_in_x(how):
    result = solve_blowup_ivp(square, (0, 2), [1.0], max_step=0.01, **how)
    assert 0.005 < np.diff(result.t).max() <= 0.01 * (1 + 1e-12)


@every_transformation
def test_first_step_is_in_x(how):
    result = solve_blowup_ivp(square, (0, 2), [10.0], first_step=1e-4, **how)
    # The paper's variables convert the step by the first slope, so it is off by about first_step * y' / y = 1e-3.
    assert_allclose(result.t[1], 1e-4, rtol=2e-3 if how else 1e-12)


@every_transformation
def test_dense_output_is_good_up_to_x_star_and_pickles(how):
    result = pickle.loads(pickle.dumps(solve_blowup_ivp(tangent, (0, -3), [-1.0], dense_output=True, **how)))
    assert isinstance(result, OdeResult)
    assert isinstance(result.sol, OdeSolution)
    x = -np.array([0.7, 0.1, 0.785, 0.0])
    s = np.logspace(-1, -200, 30)
    assert_allclose(result.sol(x)[0], np.tan(x - math.pi / 4), rtol=1e-5)
    assert_allclose(result.sol(result.t), result.y, rtol=1e-12)
    assert_allclose(result.sol.before_singularity(s)[0], -1 / np.tan(s), rtol=1e-6)
    assert np.isnan(result.sol([result.x_star, -2])).all()
    assert (result.sol(-0.5).shape, result.sol([]).shape) == ((1,), (1, 0))
    at, y = result.parametric_sol(result.xi[:8])
    assert_allclose([at, y[0]], [result.t[:8], result.y[0, :8]], rtol=1e-9)
    assert np.shape(result.parametric_sol(result.xi[1])[0]) == ()


def test_before_singularity_follows_the_law_of_a_quench():
    result = solve_blowup_ivp(lambda x, y: -2 / y, (0, 50), [5.0], dense_output=True)
    s = np.logspace(0, -200, 20)
    assert_allclose(result.sol.before_singularity(s)[0], 2 * np.sqrt(s), rtol=1e-6)
    with pytest.raises(ValueError, match="no singularity"):
        solve_blowup_ivp(square, (0, 0.5), [1.0], dense_output=True).sol.before_singularity(0.1)


def test_the_fields_of_a_result_have_their_documented_forms():
    result = solve_blowup_ivp(square, (0, 2), [1.0])
    assert repr(result).split()[:2] == ["outcome:", "blowup"]
    assert result.x is result.t
    assert result.sol is result.parametric_sol is result.t_events is None
    assert (np.diff(result.xi) > 0).all()
    assert 0 < result.x_star - result.t[-1] < 1e-14
    empty = solve_blowup_ivp(square, (0, 2), [1.0], t_eval=[1.5])
    assert (empty.t.shape, empty.y.shape, empty.xi.shape) == ((0,), (1, 0), (0,))


@pytest.mark.parametrize("power", [1.05, 1.2])
def test_dense_output_of_a_steep_law(power):
    result = solve_blowup_ivp(lambda x, y: y**power, (0, 30), [1.0], dense_output=True, rtol=1e-8)
    share = np.geomspace(1e-6, 1, 500)
    assert_allclose(result.sol.before_singularity(share / (power - 1))[0], share ** (1 / (1 - power)), rtol=1e-6)


@pytest.mark.parametrize("level", [0, 1])
def test_a_touchdown_event_fires_at_the_quench(level):
    events = [event(lambda x, y: y[0] - level, True, direction) for direction in (-1, 1)]
    result = solve_blowup_ivp(lambda x, y: -((y - level) ** -2), (0, 5), [level + 1.0], events=events)
    assert (result.outcome, len(result.t_events[1])) == ("quench", 0)
    assert_allclose(result.t_events[0], [1 / 3], rtol=1e-8)


@pytest.mark.parametrize("y0", [1, 2, 3])
def test_sol_ends_on_a_terminal_event_that_x_cannot_resolve(y0):
    stop = event(lambda x, y: y[0] - 1e20, terminal=True)
    result = solve_blowup_ivp(square, (0, 2), [y0], events=stop, dense_output=True)
    assert_allclose(result.sol(np.linspace(0, result.t[-1]))[0, [0, -1]], [y0, 1e20])


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-10])
def test_a_point_on_the_pole_is_left_out_and_one_beside_it_is_not(rtol):
    result = solve_blowup_ivp(square, (0, 2), [1.0], t_eval=[1 - 1e-7, 1], rtol=rtol)
    # An error in x* is magnified by 1e7 here.
    assert_allclose(result.y[0], [1e7], rtol=1e-5)
