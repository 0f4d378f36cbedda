"""Fixtures that several test folders use."""

import os

import numpy as np
import pytest

from blowup_ivp._batch import load
from blowup_ivp._common import members

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True, scope="session")
def _read_only_copies():
    """Make a branch of a batch raise if it changes an array in place, since that change would be lost."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(members, "READ_ONLY_COPIES", True)
        yield


@pytest.fixture
def as_in_a_solve():
    """Turn NumPy's floating-point warnings off, as a solve does, for tests that call its parts directly."""
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def in_arrays(monkeypatch):
    """Make a batch of any size use the vectorized solver, so that a few members are enough to test it."""
    for name in ("LEAST_MEMBERS", "LEAST_PLAIN_MEMBERS", "LEAST_LARGE_MEMBERS"):
        monkeypatch.setattr(load, name, 1)


@pytest.fixture(params=["in arrays", "singly"])
def both_ways(request):
    """Run a test of a small batch twice: with the vectorized solver, and with its members solved singly."""
    if request.param == "in arrays":
        request.getfixturevalue("in_arrays")
