"""Leave a singular start: a point where the equation has no finite slope, or the state is infinite.

`solve` is the entry for one problem, and `search` finds the solution itself, for a batch too. The other modules hold
the parts of that search, and its output.
"""
