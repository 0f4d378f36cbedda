import os

import numpy as np
import pytest

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture
def as_in_a_solve():
    with np.errstate(all="ignore"):
        yield
