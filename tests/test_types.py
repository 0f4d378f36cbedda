"""Users' programs under both type checkers, with and without scipy-stubs. Needs the `dev` extra."""

import importlib.util
import os
import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pytest

import blowup_ivp

PROGRAMS = Path(__file__).parent / "typing_programs"
ALWAYS = ["numpy", "scipy", "typing_extensions", "matplotlib"]
STUBS = ["scipy-stubs", "optype", "numpy_typing_compat"]

pytestmark = pytest.mark.skipif(
    not all(map(importlib.util.find_spec, ["mypy", "pyright", "optype"])), reason="needs the dev extra"
)


def environment(folder, packages):
    """A Python that sees only these packages and ours, installed as a user would have it."""
    venv.create(folder)
    site = next(folder.glob("lib/*/site-packages"))
    installed = Path(importlib.util.find_spec("numpy").origin).parent.parent
    for name in packages:
        for path in (installed / name, installed / f"{name}.py"):
            if path.exists():
                (site / path.name).symlink_to(path)
    shutil.copytree(Path(blowup_ivp.__file__).parent, site / "blowup_ivp")
    return str(folder / "bin" / "python")


@pytest.mark.thorough
@pytest.mark.parametrize("stubs", [True, False], ids=["with stubs", "without stubs"])
@pytest.mark.parametrize("checker", ["mypy", "pyright"])
def test_exactly_the_marked_lines_are_rejected(checker, stubs, tmp_path):
    python = environment(tmp_path / "env", ALWAYS + STUBS * stubs)
    names = ["valid.py", "invalid.py"] + ["as_ode_result.py"] * stubs
    for name in names:
        shutil.copy(PROGRAMS / name, tmp_path)
    flags = ["--strict", "--python-executable"] if checker == "mypy" else ["--pythonpath"]
    command = [sys.executable, "-m", checker, *flags, python, *names]
    offline = {"PYRIGHT_PYTHON_IGNORE_WARNINGS": "1"}  # or its launcher looks for a newer release
    report = subprocess.run(command, cwd=tmp_path, env=os.environ | offline, capture_output=True, text=True).stdout

    rejected = {(name, int(line)) for name, line in re.findall(r"(\w+\.py):(\d+)(?::\d+ -|:) error", report)}
    lines = (PROGRAMS / "invalid.py").read_text().splitlines()
    assert rejected == {("invalid.py", i) for i, line in enumerate(lines, 1) if line.endswith("# wrong")}, report
