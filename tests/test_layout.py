"""Imports go only downward."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "blowup_ivp"
# From the bottom. Folders on one level do not import each other.
LEVELS = [
    ["_common"],
    ["_problem", "_proof"],
    ["_asymptotics"],
    ["_stepping", "_output"],
    ["_integrator"],
    ["_driver"],
    ["_starts"],
    ["_paper", "_continuation", "_gradient"],
    ["_batch", "_critical"],
    ["_api"],
]
LEVEL = {folder: level for level, folders in enumerate(LEVELS) for folder in folders}
MODULES = {(path.parent.name, path.stem): path for path in PACKAGE.glob("*/*.py")}


def imported_by(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert "blowup_ivp" not in ast.unparse(node), "an absolute import would escape this test"
        if isinstance(node, ast.ImportFrom) and node.level:
            parts = [module[0]] * (node.level == 1) + (node.module.split(".") if node.module else [])
            yield from [tuple(parts)] if len(parts) == 2 else [(parts[0], alias.name) for alias in node.names]


@pytest.mark.parametrize("folder", sorted({folder for folder, _ in MODULES}))
def test_a_folder_imports_only_lower_ones(folder):
    others = {other for module in MODULES if module[0] == folder for other, _ in imported_by(module)} - {folder}
    assert {other for other in others if LEVEL[other] >= LEVEL[folder]} == set()


def test_no_modules_import_each_other():
    waiting = {module: set(imported_by(module)) for module in MODULES}
    while free := {module for module, needs in waiting.items() if not needs & waiting.keys()}:
        waiting = {module: needs for module, needs in waiting.items() if module not in free}
    assert waiting == {}
