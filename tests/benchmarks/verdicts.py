"""Verdicts and error bars on the random families: python verdicts.py [members [seed [family ...]]]."""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parent.parent))
from random_families import FAMILIES, SETTINGS, STIFF, grade, member, solve


def main(members=20, seed=0, *names):
    total, all_ratios = Counter(), []
    for name in names or FAMILIES:
        tally, ratios, calls, faults = Counter(), [], [], []
        for number in range(int(members)):
            case = member(name, number, int(seed))
            for options in SETTINGS:
                if options.get("method") in STIFF.get(name, ()):
                    continue
                result = solve(case, **options)
                tally[found := grade(case, result)] += 1
                calls.append(result.nfev)
                if found != "right":
                    faults.append((found != "wrong", f"{found}, {result.outcome}: {number} ({case}) {options}"))
                if result.x_star and case.x_star and abs(result.x_star - case.x_star) > case.known_to * case.distance:
                    ratios.append(result.x_star_error / abs(result.x_star - case.x_star))
        total, all_ratios = total + tally, all_ratios + ratios
        bars = f"bars {np.median(ratios):4.0f}x" if ratios else ""
        print(f"{name:19} calls {np.median(calls):5.0f} {max(calls):6} {bars:11} {dict(sorted(tally.items()))}")
        for _, fault in sorted(faults)[:3]:
            print("     ", fault, flush=True)
    print(f"{total.total()} solves: {dict(total)}; the median bar is {np.median(all_ratios):.0f} times the error")


if __name__ == "__main__":
    main(*sys.argv[1:])
