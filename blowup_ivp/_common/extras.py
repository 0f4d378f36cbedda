"""Optional dependencies, imported on use."""

import importlib
from typing import Any


def require(module: str, extra: str, feature: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{feature} needs {module.partition('.')[0]}, from the `{extra}` extra. In a checkout of "
            f'blowup_ivp, run: pip install ".[{extra}]"'
        ) from error


def progress_bar(**options: object) -> Any:
    return require("tqdm", "progress", "progress=True").tqdm(**options)
