"""One transformed run: its step loop, the singularity detector, and the monitors of noise, stiffness and progress.

Start with `run.py`, which calls all the other modules.
"""
