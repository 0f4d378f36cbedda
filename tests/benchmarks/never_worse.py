"""Regular problems, beside solve_ivp: python never_worse.py [members [seed [kind ...]]]."""

import sys
from collections import Counter

import numpy as np
from common import regular_families, table

FAULTS = ["not completed", "inaccurate", "not checked", "expensive"]


def row(name, members, seed):
    faults, ratios = Counter(), []
    for number in range(members):
        model = regular_families.member(name, number, seed)
        truth = regular_families.reference(model)
        for options in regular_families.settings(model):
            ours, theirs, fault = regular_families.compare(model, options, truth)
            faults[fault] += 1
            ratios.append(ours / theirs)
            if fault:
                print(f"{fault}: {name} {number} ({model.name}), {options}, {ours} against {theirs}", file=sys.stderr)
    return [name, len(ratios), *(faults[fault] for fault in FAULTS), f"{np.median(ratios):.1f}"]


def main(members=20, seed=0, *names):
    header = ["Kind", "Solves", *map(str.capitalize, FAULTS), "Calls over solve_ivp's: median"]
    table(header, [row(name, int(members), int(seed)) for name in names or regular_families.KINDS])


if __name__ == "__main__":
    main(*sys.argv[1:])
