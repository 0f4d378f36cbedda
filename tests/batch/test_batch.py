"""The verdicts, options and argument checks of `solve_blowup_batch`, in the vectorized and the fallback solver."""

import math
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import FALL_TIME, kepler, square

from blowup_ivp import Outcome, blowup_event, event, plot_blowup, solve_blowup_batch, solve_blowup_ivp
from blowup_ivp._batch.fallback import FallbackSolver

# y' = sign * y**power from y = 1: blow-ups, quenches, completions and a NaN; and an overflow from near it.
SIGN = np.array([1, 1, 1, -1, -1, -1, 1, np.nan, 1e3, -1e7, 1])
POWER = np.array([2, 3.5, 1.5, -1, -2, 2, 0.5, 2, 1, 1, 1.2])
START = np.where(SIGN == 1e3, 1e290, 1.0)
OUTCOMES = ["blowup"] * 3 + ["quench"] * 2 + ["completed"] * 2 + ["failed", "overflow", "completed", "completed"]
X_STAR = [1, 0.4, 2, 1 / 2, 1 / 3] + [np.nan] * 6


def solve_mixed_family(**options):
    return solve_blowup_batch(lambda x, y, s, p: s * y**p, (0, 3), [START], params=(SIGN, POWER), **options)


def assert_same_results(a, b):
    for field in ("outcome", "x_star", "x_star_error", "message", "x", "y"):
        assert_array_equal(getattr(a, field), getattr(b, field))


@pytest.fixture
def no_single_solves(monkeypatch, in_arrays):
    monkeypatch.setattr(FallbackSolver, "solve", lambda *args: pytest.fail("a member needed fallback"))


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("vectorized", [True, False])
def test_each_member_of_a_mixed_family_gets_its_own_outcome(vectorized):
    result = solve_mixed_family(vectorized=vectorized)
    assert list(result.outcome) == OUTCOMES
    assert (result.outcome == Outcome.BLOWUP).sum() == 3
    assert_allclose(result.x_star, X_STAR, rtol=1e-8)
    assert_array_equal(abs(result.x_star - X_STAR) <= result.x_star_error, np.isfinite(X_STAR))
    assert_array_equal(result.success, ~np.isin(OUTCOMES, ["failed", "overflow"]))
    assert_allclose(result.x[:7], [*X_STAR[:5], 3, 3], rtol=1e-8)
    assert_allclose(result.y[0, 5:7], [1 / 4, 2.5**2], rtol=1e-9)
    assert np.isfinite(result.y).all()
    assert result.message[7] == "This member's `params[0]` is NaN, and `fun` is not finite at its start."


@pytest.mark.usefixtures("no_single_solves")
@pytest.mark.parametrize("options", [pytest.param({}, marks=pytest.mark.thorough), {"rtol": 1e-7}], ids=str)
@pytest.mark.parametrize(
    ("fun", "span", "y0", "order"),
    [
        (lambda x, y, p: y * y + p, (0, -math.inf), [0.0], 1),
        (lambda x, y, p: p * np.exp(y) - y / 2, (0, 20), [0.0], 1),
        (lambda x, y, p: p / (1 - y) ** 2 - y / 4, (0, 5), [0.0], 1),
        (lambda x, y, p: p * y[0] ** 3 - y[0] / 4, (0, 9), [1.0, 0.0], 2),
        (lambda x, y, p: [y[1], -p / y[0] ** 2, 1], (0, 9), [1.0, 0.0, 0.0], 1),
        (lambda x, y, p: -1j * p * y * y, (0, 9), [1j], 1),
    ],
    ids=["Riccati", "runaway", "pull-in", "second order", "collision", "complex"],
)
def test_the_vectorized_solver_agrees_with_single_solves(fun, span, y0, order, options):
    p = np.linspace(0.5, 2, 5)
    batch = solve_blowup_batch(fun, span, y0, order, params=(p,), vectorized=True, **options)
    for i, value in enumerate(p):
        single = solve_blowup_ivp(fun, span, y0, order, args=(value,), **options)
        assert batch.outcome[i] == single.outcome
        assert abs(batch.x_star[i] - single.x_star) <= single.x_star_error
        assert 1 / 3 < batch.x_star_error[i] / single.x_star_error < 3


@pytest.mark.usefixtures("no_single_solves")
def test_falls_in_the_plane_from_columns_of_starts():
    angle = np.linspace(0.1, 1.4, 6)
    starts = [np.cos(angle), np.sin(angle), 0 * angle, 0 * angle]
    assert_allclose(solve_blowup_batch(kepler, (0, 2), starts, vectorized=True).x_star, FALL_TIME, rtol=1e-8)


@pytest.mark.usefixtures("in_arrays")
def test_growth_that_levels_off_is_no_blowup_in_a_batch():
    top = np.array([1e3, 1e12, np.inf])
    result = solve_blowup_batch(lambda x, y, k: y * y * (1 - y / k), (0, 2), 1, params=[top], vectorized=True)
    assert list(result.outcome) == ["completed", "completed", "blowup"]
    assert_allclose(result.y[0, :2], top[:2], rtol=1e-9)


@pytest.mark.usefixtures("both_ways")
@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("when", [0.0, 0.1])
def test_an_exception_costs_only_its_member(vectorized, when):
    def fun(x, y, p):
        if np.any((p == 1) & (x >= when)):
            raise KeyError("mine")
        return p * y * y

    result = solve_blowup_batch(fun, (0, 2), [1.0], params=([1, 2, 4],), vectorized=vectorized)
    assert_allclose(result.x_star, [np.nan, 1 / 2, 1 / 4], rtol=1e-8)
    assert result.outcome[0] == "failed"
    assert "KeyError('mine')" in result.message[0]


@pytest.mark.usefixtures("both_ways")
def test_options_reach_every_member_with_its_parameters():
    stop = event(lambda x, y, p, top: y[0] - p * top, terminal=True)
    result = solve_blowup_batch(
        lambda x, y, p, top: y * y, (0, 2), [1.0], params=([1, 2],), args=(5,), events=stop, g="f/y", vectorized=True
    )
    assert_allclose(result.y[0], [5, 10])
    assert list(solve_mixed_family(vectorized=True, max_nfev=30).outcome[:5]) == ["budget"] * 5


@pytest.mark.parametrize("options", [{"chunk_size": 1}, {"workers": map, "chunk_size": 4}], ids=str)
def test_results_do_not_depend_on_chunks_or_workers(options):
    assert_same_results(solve_mixed_family(vectorized=True, **options), solve_mixed_family(vectorized=True))


# Dask's own warnings about its start and shutdown are no concern of ours.
@pytest.mark.filterwarnings("ignore:::distributed", "ignore:::tornado", "ignore::ResourceWarning")
@pytest.mark.thorough
def test_on_a_dask_cluster():
    from dask.distributed import Client, LocalCluster

    with (
        LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as cluster,
        Client(cluster) as client,
    ):
        assert_same_results(
            solve_mixed_family(vectorized=True, workers=client.map, chunk_size=3), solve_mixed_family(vectorized=True)
        )


def test_an_empty_batch_gives_empty_arrays():
    result = solve_blowup_batch(lambda x, y, p: y, (0, 1), [1.0, 2.0], params=([],), vectorized=True)
    assert (result.outcome.shape, result.y.shape) == ((0,), (2, 0))


def test_progress_bars_reach_their_end(capsys):
    solve_blowup_batch(square, (0, 2), [[1.0, 2.0, 3.0]], progress=True)
    assert "3/3" in capsys.readouterr().err
    solve_blowup_ivp(square, (0, 0.5), [1.0], progress=True)
    assert "100%" in capsys.readouterr().err
    assert solve_blowup_ivp(square, (0, math.inf), [1.0], progress=True).outcome == "blowup"


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("joblib", "parallel", lambda: solve_mixed_family(workers=2)),
        ("tqdm", "progress", lambda: solve_mixed_family(progress=True)),
        ("tqdm", "progress", lambda: solve_blowup_ivp(square, (0, 2), 1, progress=True)),
        ("matplotlib.pyplot", "plot", lambda: plot_blowup(solve_blowup_ivp(square, (0, 2), 1))),
    ],
)
def test_a_missing_extra_is_named(module, extra, call, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"\.\[{extra}\]"):
        call()


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"params": np.ones(3)}, r"params=\(values,\)"),
        ({"params": (np.ones((2, 2)), np.ones(3))}, "broadcast"),
        ({"y0": np.ones((1, 2))}, "`params`.*`y0`"),
        ({"fun": square}, "`fun` has the signature"),
        ({"fun": lambda x, y, p: np.ones((2, 1))}, "`fun` returned shape"),
        ({"workers": 0}, "`workers` is 0"),
        ({"chunk_size": 0}, "`chunk_size` is 0"),
        ({"t_eval": [3]}, "`t_eval`"),
        ({"dense_output": True}, "`dense_output`"),
        ({"rtol": math.nan}, "`rtol`"),
        ({"events": square}, "`events` has the signature"),
        ({"events": blowup_event(reset=square)}, "`reset` has the signature"),
        ({"events": event(lambda x, y, p: y[0] - 2, reset=square)}, "`reset` has the signature"),
        ({"g": "f/x"}, "`g`"),
    ],
)
def test_wrong_input_is_refused_by_name(wrong, words):
    arguments = {"fun": lambda x, y, p: p * y, "x_span": (0, 2), "y0": [1.0], "params": (np.ones(3),)}
    with pytest.raises((ValueError, TypeError), match=words):
        solve_blowup_batch(**arguments | wrong, vectorized=True)


@pytest.mark.usefixtures("both_ways")
def test_a_nan_parameter_is_named_only_if_its_member_fails():
    start, late = [0.5, 3.0], [np.nan, np.nan]
    result = solve_blowup_batch(lambda x, y, a, p: -y * (p if x > a else 1), (0, 1), [1.0], params=(start, late))
    assert list(result.outcome) == ["failed", "completed"]
    assert result.message[0].startswith("This member's `params[1]` is NaN. The solution ends at x = 0.")
    assert "NaN" not in result.message[1]


def test_what_was_asked_for_is_printed():
    plain = str(solve_blowup_batch(square, (0, 1), [[2.0]]))
    full = str(solve_blowup_batch(square, (0, 1), [[2.0]], t_eval=[0.25], events=blowup_event()))
    for name in "y_eval:", "t_events:":
        assert name in full
        assert name not in plain
