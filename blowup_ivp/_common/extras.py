"""Import the optional dependencies, for plots, proofs, workers and progress bars, when they are first used."""

import importlib
from types import ModuleType
from typing import Any


def require(module: str, extra: str, feature: str) -> ModuleType:
    """Import a module, or raise an ImportError that says which `extra` to install for this `feature`."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}, from the `{extra}` extra. In a checkout of "
            f'blowup_ivp, run: pip install ".[{extra}]"'
        ) from error


def progress_bar(**options: object) -> Any:
    """Return a tqdm progress bar with these options."""
    return require("tqdm", "progress", "progress=True").tqdm(**options)
