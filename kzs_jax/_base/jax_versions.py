"""What JAX 0.7.2, which Colab and Kaggle ship, keeps under other names than later versions do."""

import importlib
from typing import Any


def _moved(name: str, module: str, earlier: str) -> Any:
    home = importlib.import_module(module)
    return getattr(home if hasattr(home, name) else importlib.import_module(earlier), name)


enable_x64 = _moved("enable_x64", "jax", "jax.experimental")
jaxprs_in_params = _moved("jaxprs_in_params", "jax.extend.core", "jax.core")
