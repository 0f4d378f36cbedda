"""Continue a solution past x*, through poles, and after the resets of events.

Such a solution is a *chain* of *segments*, each of them a `Solution`. `chain.solve_chain` is the entry, and
`segment_loop` goes from one segment to the next.

- Poles: `poles` chooses a circle about each, `detour` follows it in complex x, `pole_sides` gives the solution on
  either side, and `pole_errors` measures the error that later poles inherit.
- Resets: `resets` calls them, `departure` says how the new state leaves an event's zero, and `reset_errors` measures
  the inherited error, with a `private_copy` of each reset.
"""
