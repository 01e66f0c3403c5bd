"""Importing a package that an extra installs."""

import importlib
from types import ModuleType


def optional(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"This needs {error.name}, which comes with the {extra!r} extra. "
            f'In the checkout, run: pip install ".[{extra}]"'
        ) from error
