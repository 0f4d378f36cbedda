"""Workers lose nothing and change nothing."""

import os
import sys
import types
from concurrent.futures import Future

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose

from blowup_ivp import solve_blowup_batch

RATES = np.arange(1.0, 9.0)


def sweep(fun=lambda x, y, p: p * y * y, **options):
    return solve_blowup_batch(fun, (0, 2), [1.0], params=(RATES,), **options)


@pytest.mark.thorough
def test_a_worker_that_dies_costs_only_the_member_to_blame():
    parent = os.getpid()
    result = sweep(lambda x, y, p: os._exit(1) if p == 3 and os.getpid() != parent else p * y * y, workers=2)
    assert_allclose(result.x_star, np.where(RATES == 3, np.nan, 1 / RATES), rtol=1e-8)
    assert result.outcome[2] == "failed"
    assert "died" in result.message[2]


@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "threading"])
def test_joblibs_backends_and_large_writable_arguments(backend):
    def fun(x, y, p, scratch):
        scratch[0] = 1.0
        return p * y * y

    with joblib.parallel_config(backend):
        assert_allclose(sweep(fun, args=(np.ones(300_000),), workers=2).x_star, 1 / RATES, rtol=1e-8)


@pytest.mark.parametrize(
    "workers",
    [lambda f, items: map(f, items[1:]), lambda f, items: items, lambda f, items: map(f, items[:1] * len(items))],
    ids=["too few", "not applied", "repeated"],
)
def test_a_map_that_misbehaves_is_named(workers):
    with pytest.raises(ValueError, match="`workers` gave"):
        sweep(workers=workers, chunk_size=2)


def test_an_interrupt_cancels_the_futures():
    futures = [Future() for _ in range(4)]
    futures[0].set_exception(KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        sweep(workers=lambda f, items: futures, chunk_size=2)
    assert all(future.cancelled() for future in futures[1:])


# Dask's own warnings about its start and shutdown are no concern of ours.
@pytest.mark.filterwarnings("ignore:::distributed", "ignore:::tornado", "ignore::ResourceWarning")
@pytest.mark.thorough
def test_dask_does_not_give_the_last_batchs_answers(monkeypatch):
    from dask.distributed import Client, LocalCluster

    model = types.ModuleType("model")
    exec("def fun(x, y, p): return scale * p * y * y", vars(model))
    monkeypatch.setitem(sys.modules, "model", model)
    settings = {
        "processes": False,
        "n_workers": 1,
        "protocol": "tcp://",
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**settings) as cluster, Client(cluster) as client:
        kept = []  # as a traceback or a notebook may keep them

        def workers(function, items):
            kept.append(client.map(function, items))
            return kept[-1]

        for model.scale in (1.0, 2.0):
            assert_allclose(sweep(model.fun, workers=workers).x_star, 1 / RATES / model.scale, rtol=1e-8)
