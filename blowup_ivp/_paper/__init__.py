"""Solve by the paper's own transformations, when the user gives `g` or asks for the differential method.

Both replace x by a variable xi that grows without bound as x nears x*. `driver` is the entry, `transformation` defines
xi, and `run` integrates the `system` in it.
"""
