"""Verdicts and error bars on the random families: python verdicts.py [members [seed [family ...]]]."""

import sys
from collections import Counter

import numpy as np
from common import families, table

from blowup_ivp import solve_blowup_batch


def solves(name, case):
    for options in families.SETTINGS:
        if options.get("method") not in families.STIFF.get(name, ()):
            yield options, families.solve(case, **options)
    yield "in a batch", solve_blowup_batch(case.fun, case.span, case.y0, rtol=1e-6)


def main(members=40, seed=0, *names):
    total, ratios = Counter(), []
    for name in names or families.FAMILIES:
        for number in range(int(members)):
            case = families.member(name, number, int(seed))
            for how, result in solves(name, case):
                total[found := families.grade(case, result)] += 1
                if found != "right":
                    print(f"{found}: {name} {number} ({case}), {how}, {result.outcome}", file=sys.stderr)
                if case.x_star and result.outcome == case.outcome:
                    error = abs(np.ravel(result.x_star)[0] - case.x_star)
                    ratios += (
                        [np.ravel(result.x_star_error)[0] / error] if error > case.known_to * case.distance else []
                    )
    header = ["Solves", "Wrong", "No verdict", "Short bar", "Median bar / error"]
    table(
        header, [[f"{total.total():,}", total["wrong"], total["none"], total["short"], f"{np.median(ratios or 0):.0f}"]]
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
