"""The steppers and their error control: everything that takes one step, and nothing that decides about a run.

Start with `kernel`, which states what `_integrator` asks of this folder. The modules named ``scalar_*`` repeat the
mechanics of the others on plain floats, for small systems.
"""
