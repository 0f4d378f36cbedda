"""The manual, the docstrings and the examples say what really happens."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import blowup_ivp

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

# What each example must print: figures from closed forms or independent computations.
EXAMPLES = {
    "star": "radius 12194.148 m; the closed form gives 12194.148 m",
    "quickstart": "x* = 2.003147359",
    "paper_figures": "495 steps of t, or 12 steps of xi",
    "threshold_event": "after:  5.0000000",
    "painleve": "pole at 2.38416877",
    "rayleigh": "t = 0.914681357; the closed form gives 0.914681357",
    "heat_equation": "t = 0.01098",
    "runaway_map": "up to a cooling of 1.9",
    "fit_parameter": "a = 2.000000, p = 0.500000",
    "neuron": "t = 1.7862316; the closed form gives 1.7862316",
    "critical_heating": "critical heating: 3.51",
}


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


# Dask's own warnings about its start and shutdown are no concern of ours.
@pytest.mark.filterwarnings("ignore:::distributed", "ignore:::tornado", "ignore::ResourceWarning")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, capsys):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    blocks = re.findall(r"```python\n(.*?)```\n\n```text\n(.*?)```", text, re.DOTALL)
    assert len(blocks) == text.count("```python")
    for code, output in blocks:
        exec(code, names)
        assert capsys.readouterr().out == output
    for target, anchor in re.findall(r"\]\(([^)#]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", blowup_ivp.__all__)
def test_docstrings(name):
    public = getattr(blowup_ivp, name)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public), {}, name, None, None)
    failures, tried = doctest.DocTestRunner().run(example)
    assert (failures, tried > 0) == (0, True)
    assert f"`{name}" in (ROOT / "docs" / "api.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.stem)
def test_examples(script, capsys):
    runpy.run_path(str(script), run_name="__main__")
    assert EXAMPLES[script.stem] in capsys.readouterr().out
    assert Path(f"{script.stem}.png").exists() == ("savefig" in script.read_text(encoding="utf-8"))
