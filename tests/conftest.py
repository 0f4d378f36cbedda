import os

import numpy as np
import pytest

from blowup_ivp._batch import load

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def in_arrays(monkeypatch):
    """A batch of any size advances in arrays, so that a few members are enough to test those."""
    for name in ("LEAST_MEMBERS", "LEAST_PLAIN_MEMBERS", "LEAST_LARGE_MEMBERS"):
        monkeypatch.setattr(load, name, 1)


@pytest.fixture(params=["in arrays", "singly"])
def both_ways(request):
    if request.param == "in arrays":
        request.getfixturevalue("in_arrays")
