"""Timing and tables for the benchmarks, each of which prints Markdown for docs/benchmarks.md."""

import importlib
import math
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))
problems = importlib.import_module("problems")
families = importlib.import_module("random_families")
regular_families = importlib.import_module("regular_families")


def optional(name):
    """A peer from the `bench` extra, or None."""
    try:
        return importlib.import_module(name)
    except ImportError:
        print(f"({name} is not installed, and is left out)\n")
        return None


def seconds(run, repeats=7):
    """The least of several times, which is the one that the machine disturbed least."""
    best = math.inf
    for _ in range(repeats):
        start = time.perf_counter()
        run()
        best = min(best, time.perf_counter() - start)
    return best


def in_turns(*runs, rounds=7):
    """The same for several, so that a slow spell of the machine spoils none for good."""
    return np.min([[seconds(run, repeats=1) for run in runs] for _ in range(rounds)], axis=0)


def geomean(values):
    return math.exp(np.mean(np.log(values)))


def peak_megabytes():
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1024**2 if sys.platform == "darwin" else 1024)


def table(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print()
