"""Decide which runs a solve makes: the reference solve, its check, and the runs that refine x* and bound its error.

Start reading at `driver.solve`. `log` lists every kind of run, with the function that makes it and the reason.
"""
