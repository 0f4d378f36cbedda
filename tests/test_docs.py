"""The manual, the docstrings and the examples say what really happens."""

import doctest
import inspect
import logging
import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import blowup_ivp
from blowup_ivp._common.types import BatchKeywords

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
OUTPUT = r"```text\n(.*?)```"


def steady(output):
    """Return the output without what tuning may change: counts of calls, error bars, and their digits."""
    output = re.sub(r"(\S+) \(error about \S+\)", lambda found: f"{float(found[1]):.6g}", output)
    return re.sub(r"\d+ calls, ([a-z ]+ at x = )(\S+)", lambda found: f"{found[1]}{float(found[2]):.2g}", output)


def assert_pictures_are_shown(text):
    for picture in Path().glob("*.png"):
        assert f"(images/{picture.name})" in text


@pytest.fixture(autouse=True)
def _in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def _log_is_printed():
    """Print the log as `logging.basicConfig` would, since that does nothing under pytest."""

    class Printer(logging.Handler):
        def emit(self, record):
            print(record.getMessage())

    logger, printer = logging.getLogger("blowup_ivp"), Printer()
    logger.addHandler(printer)
    yield
    logger.removeHandler(printer)
    logger.setLevel(logging.NOTSET)


# Dask's own warnings about its start and shutdown are no concern of ours.
@pytest.mark.filterwarnings("ignore:::distributed", "ignore:::tornado", "ignore::ResourceWarning")
@pytest.mark.usefixtures("_log_is_printed")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_code_block_prints_what_its_page_shows(page, capsys):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    blocks = re.findall(r"```python\n(.*?)```\n\n" + OUTPUT, text, re.DOTALL)
    assert len(blocks) == text.count("```python")
    for code, output in blocks:
        exec(code, names)
        assert steady(capsys.readouterr().out) == steady(output)
    assert_pictures_are_shown(text)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_each_link_leads_to_a_file_and_heading(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("name", blowup_ivp.__all__)
def test_each_public_name_has_a_working_example_and_is_in_the_reference(name):
    public = getattr(blowup_ivp, name)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(public), {}, name, None, None)
    failures, tried = doctest.DocTestRunner().run(example)
    assert (failures, tried > 0) == (0, True)
    assert f"`{name}`" in (DOCS / "api.md").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", blowup_ivp.__all__)
def test_each_argument_and_field_has_an_entry(name):
    public = getattr(blowup_ivp, name)
    names = inspect.signature(public).parameters if inspect.isfunction(public) else inspect.get_annotations(public)
    entries = re.findall(r"^\**([\w, ]+?)(?: : .*)?$", inspect.getdoc(public), re.MULTILINE)
    described = {entry for line in entries for entry in line.split(", ")} | {"t_span"}
    assert {entry for entry in names if not entry.startswith("_")} <= described


def test_each_option_of_a_batch_has_its_default():
    entries = re.findall(r"^([\w, ]+) : .*\n((?: .*\n)+)", inspect.getdoc(blowup_ivp.solve_blowup_batch), re.MULTILINE)
    described = {name for names, text in entries if "default" in text for name in names.split(", ")}
    assert BatchKeywords.__optional_keys__ <= described


@pytest.mark.thorough
@pytest.mark.parametrize("script", sorted((ROOT / "examples").glob("*.py")), ids=lambda script: script.stem)
def test_each_example_prints_what_the_manual_shows(script, capsys):
    text = (DOCS / "examples.md").read_text(encoding="utf-8")
    (output,) = re.findall(rf"/{script.name}\) prints:\n\n" + OUTPUT, text, re.DOTALL)
    runpy.run_path(str(script), run_name="__main__")
    assert steady(capsys.readouterr().out) == steady(output)
    assert Path(f"{script.stem}.png").exists() == (f"images/{script.stem}.png" in text)
