"""The installed SciPy's own tests of solve_ivp, run with our function in its place."""

import inspect

import pytest
from numpy.testing import assert_array_equal
from scipy.integrate._ivp.tests import test_ivp as theirs

from blowup_ivp import solve_blowup_ivp

# It relies on `t` and `y` being empty lists, where ours are always arrays.
DEPARTURES = {"test_t_eval_early_event"}

# Older SciPy's tests use helpers that newer NumPy deprecates.
pytestmark = pytest.mark.filterwarnings("ignore:NumPy warning suppression:DeprecationWarning")


def checked_but_not_counted(*args, **options):
    """SciPy's tests bound the counts of calls, to which the check adds."""
    result = solve_blowup_ivp(*args, **options, check=False)
    if len(result.y) < 100:
        assert_array_equal(solve_blowup_ivp(*args, **options).y, result.y)
    return result


@pytest.fixture(autouse=True)
def _swap_the_name(monkeypatch):
    monkeypatch.setattr(theirs, "solve_ivp", checked_but_not_counted)


@pytest.fixture
def num_parallel_threads():
    return 1


globals().update(
    (name, test)
    for name, test in vars(theirs).items()
    if name.startswith("test_") and name not in DEPARTURES and "solve_ivp" in inspect.getsource(test)
)
