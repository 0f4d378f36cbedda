"""Verdicts and error bars on the random families: python verdicts.py [members [seed [family ...]]].

Each member is solved singly under every setting, and in a real array at two tolerances. The array's answer is graded
like the others, and its outcome and events are compared with those of a single solve. So are those of the sweeps with
events and resets in `event_families`. With ``--arrays`` or ``--singly`` among the arguments, only that half is run.
Every fault is described on standard error.
"""

import itertools
import sys
from collections import Counter

import numpy as np
from common import families, table
from event_families import EVENT_FAMILIES, faults, sweep
from real_arrays import crossings, difference, solve_in_array

ARRAY_SETTINGS = [{"rtol": 1e-6}, {"rtol": 1e-10}]
# A solve in an array that needs more calls has no verdict. This keeps one stall from holding up the benchmark.
MOST_CALLS = 300_000


class Tally:
    """Counts the grades of the solves, and collects the ratios of their error bars to their errors."""

    def __init__(self):
        self.grades, self.ratios = Counter(), []
        self.in_arrays = self.stayed_in_arrays = self.unlike_single = 0

    def add(self, label, case, result):
        grade = families.grade(case, result)
        self.grades[grade] += 1
        if grade != "right":
            print(f"{grade}: {label}, {result.outcome}", file=sys.stderr)
        if case.x_star and result.outcome == case.outcome:
            error = abs(result.x_star - case.x_star)
            if error > case.known_to * case.distance:
                self.ratios.append(result.x_star_error / error)

    def print(self):
        counts = [self.grades[grade] for grade in ("wrong", "none", "short")]
        table(
            ["Solves", "Wrong", "No verdict", "Short bar", "Median bar / error"],
            [[f"{self.grades.total():,}", *counts, f"{np.median(self.ratios or 0):.0f}"]],
        )
        table(
            ["Solves in arrays", "With no help from the single solver", "Unlike a single solve"],
            [[f"{self.in_arrays:,}", f"{self.stayed_in_arrays:,}", self.unlike_single]],
        )


def solve_singly(tally, name, label, case):
    for options in families.SETTINGS:
        if options.get("method") not in families.STIFF.get(name, ()):
            tally.add(f"{label}, {options}", case, families.solve(case, **options))


def solve_in_arrays(tally, label, case):
    for setting in ARRAY_SETTINGS:
        options = {**setting, "events": crossings(case), "max_nfev": MOST_CALLS}
        result = solve_in_array(case, **options)
        tally.add(f"{label}, {setting} in an array", case, result)
        tally.in_arrays += 1
        tally.stayed_in_arrays += result.stayed_in_array
        if unlike := difference(result, families.solve(case, **options), case.span[0]):
            tally.unlike_single += 1
            print(f"unlike: {label}, {setting}: {unlike}", file=sys.stderr)


def print_sweeps_with_events(names, count, seed):
    members = left_arrays = 0
    kinds = Counter()
    for name, number, setting in itertools.product(names, range(count), ARRAY_SETTINGS):
        drawn = sweep(name, number, seed)
        found, single_solves = faults(drawn, **setting, atol=setting["rtol"] / 100)
        members, left_arrays = members + len(drawn.values), left_arrays + single_solves
        for fault in found:
            kinds[fault.split()[0]] += 1
            print(f"{name} {number}, {setting}: {fault}", file=sys.stderr)
    table(
        ["Members of sweeps with events", "Solved in the array", "Wrong", "Unlike a single solve"],
        [[f"{members:,}", f"{members - left_arrays:,}", kinds["wrong"], kinds["unlike"]]],
    )


def main(members=40, seed=0, *names, singly=True, arrays=True):
    tally = Tally()
    names = names or (*families.FAMILIES, *EVENT_FAMILIES)
    for name in (name for name in names if name not in EVENT_FAMILIES):
        for number in range(int(members)):
            case = families.member(name, number, int(seed))
            label = f"{name} {number} ({case})"
            if singly:
                solve_singly(tally, name, label, case)
            if arrays:
                solve_in_arrays(tally, label, case)
    tally.print()
    if arrays:
        print_sweeps_with_events([name for name in names if name in EVENT_FAMILIES], int(members), int(seed))


if __name__ == "__main__":
    words = [word for word in sys.argv[1:] if word not in ("--arrays", "--singly")]
    main(*words, singly="--arrays" not in sys.argv, arrays="--singly" not in sys.argv)
