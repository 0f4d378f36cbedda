"""Redraw the manual's pictures, by running the tutorial and the examples in the folder that holds them."""

import os
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt

from blowup_ivp import plot_blowup

DOCS = Path(__file__).resolve().parent

os.chdir(DOCS / "images")
tutorial = (DOCS / "tutorial.md").read_text(encoding="utf-8")
exec("".join(re.findall(r"```python\n(.*?)```", tutorial, re.DOTALL)), {})
for script in sorted((DOCS.parent / "examples").glob("*.py")):
    print(f"\n{script.name}")
    names = runpy.run_path(str(script), run_name="__main__")
    if script.stem == "quickstart":
        plot_blowup(names["result"])[0].figure.savefig("riccati.png")
    plt.close("all")
