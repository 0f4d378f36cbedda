"""Sphinx's settings. The pages are plain Markdown, and what only a site can show is added here."""

import inspect
import re
import shutil
from pathlib import Path

from docutils import nodes
from sphinx import addnodes

import blowup_ivp

project = "blowup_ivp"
release = blowup_ivp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"
html_title = f"{project} {release}"
html_show_copyright = False
html_copy_source = False
html_static_path = ["site.css"]
html_css_files = ["site.css"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: a curled quote would spoil the prime of a derivative
suppress_warnings = ["ref.footnote"]  # a docstring may list a reference that its text does not cite

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
toc_object_entries = False
napoleon_use_param = False
napoleon_custom_sections = [("Attributes", "params_style")]


def write_reference(app):
    """A page for each public name."""
    folder = Path(app.srcdir, "reference")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    for name in blowup_ivp.__all__:
        kind = "class" if inspect.isclass(getattr(blowup_ivp, name)) else "function"
        page = f"{name}\n{'=' * len(name)}\n\n.. currentmodule:: blowup_ivp\n\n.. auto{kind}:: {name}\n"
        (folder / f"{name}.rst").write_text(page, encoding="utf-8")


def hide_constructors(app, what, name, obj, options, signature, returns):
    """Users construct no class but the stepper."""
    return ("", None) if signature and what == "class" and obj is not blowup_ivp.RK4 else None


def escape_shapes(app, what, name, obj, options, lines):
    """The star of a shape such as (n, *K) starts no emphasis."""
    lines[:] = [re.sub(r"(?<=[( ])\*K\b(?![^`]*``)", r"\\*K", line) for line in lines]


def show_scripts(app, page, source):
    """Put each example's source in place of the link to it."""
    if page == "examples":
        link = r"^\[\w+\.py\]\((.+)\) prints:$"
        source[0] = re.sub(link, r"```{literalinclude} \1\n```\n\nIt prints:", source[0], flags=re.MULTILINE)


def link_names(app, doctree):
    """Link each public name in code type to its page."""
    for literal in list(doctree.findall(nodes.literal)):
        name = literal.astext().partition("(")[0]
        is_linked = isinstance(literal.parent, nodes.reference | addnodes.pending_xref | nodes.title)
        if name in blowup_ivp.__all__ and not is_linked:
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"blowup_ivp.{name}"}
            literal.replace_self(addnodes.pending_xref("", literal.deepcopy(), **target))


def setup(app):
    app.connect("builder-inited", write_reference)
    app.connect("autodoc-process-signature", hide_constructors)
    app.connect("autodoc-process-docstring", escape_shapes, priority=0)
    app.connect("source-read", show_scripts)
    app.connect("doctree-read", link_names)
