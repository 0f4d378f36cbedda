"""This folder finds the value of a parameter p at which the fate of a solution changes, for `find_critical`.

`fate.py` says when two solves count as alike, `trials.py` makes the solves, `search.py` chooses the values of p and
the tolerances, and `result.py` reports what was found.
"""
