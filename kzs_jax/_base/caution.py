"""Warnings about input that may be meant, but more often is a mistake."""

import inspect
import warnings

_LIBRARIES = ("kzs_jax", "equinox", "jax", "jaxtyping", "contextlib")


def caution(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, however deep in the library the doubt arose."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
