"""Reading a user's tree of priors, which may hold functions and plain fields too, as a network does."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from ..._base.caution import caution
from ..._base.trees import path_name
from .base import is_prior
from .conditional import Conditional
from .joint import joint_of, require_whole
from .links import linked
from .sources import as_prior, is_distribution

__all__ = ["as_prior_tree", "is_distribution", "is_prior"]

_USE_A_PRIOR = "Use kzs.Normal(loc, scale), kzs.Uniform(low, high) or the like"
_FOR_A_DENSITY = "For a density of your own, give a wide prior and add the log density to log_likelihood"


def as_prior_tree(prior: PyTree) -> PyTree:
    if joint := joint_of(prior):
        require_whole(prior, joint)
        return dict(prior)
    modules = [path for path, node in jax.tree.leaves_with_path(prior, _is_module) if _is_module(node)]

    def read(path: tuple[Any, ...], node: Any) -> Any:
        # A module's settings, such as a dropout rate, reach the model unchanged. An array is a weight left out.
        is_plain = not (is_distribution(node) or callable(node) or hasattr(node, "shape"))
        is_setting = (is_plain or isinstance(node, np.generic)) and any(path[: len(top)] == top for top in modules)
        return node if is_setting else _as_prior(path, node)

    return linked(jax.tree.map_with_path(read, prior, is_leaf=is_distribution))


def _is_module(node: Any) -> bool:
    return isinstance(node, eqx.Module)


def _as_prior(path: tuple[Any, ...], node: Any) -> Any:
    subject = f"The prior for {path_name(path)!r} is"
    if isinstance(node, Conditional):
        return node
    if is_distribution(node):
        try:
            return as_prior(node)
        except (TypeError, ValueError) as error:
            kind = TypeError if isinstance(error, TypeError) else ValueError
            raise kind(f"{subject} not usable. {error}") from error
    if isinstance(node, type):
        raise TypeError(f"{subject} the class {node.__name__}. Call it with its arguments, as in kzs.Normal(0, 1).")
    if hasattr(node, "rvs") and callable(node):
        raise TypeError(f"{subject} a family of distributions. Call it with its arguments, as in stats.norm(0, 1).")
    if not callable(node):
        raise TypeError(
            f"{subject} {node!r:.60}, which is not a prior. {_USE_A_PRIOR}, or kzs.Fixed(value) to hold a parameter."
        )
    # A function, such as a network's activation, is one that the model gets back unchanged.
    in_a_module = any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)
    function = f"{subject} the function {getattr(node, '__name__', type(node).__name__)}, which is not a prior"
    if not path or _draws(node):
        raise TypeError(f"{function}. {_USE_A_PRIOR}. {_FOR_A_DENSITY}.")
    if not in_a_module and not _is_activation(node):
        caution(
            f"{function}: nothing is inferred for it, and the model gets it as it is. {_USE_A_PRIOR}. "
            "If it returns a prior, wrap it in kzs.Conditional."
        )
    return node


def _draws(function: Any) -> bool:
    """Whether it draws from NumPy's or SciPy's generators, which a traced model would do only once."""
    function = getattr(function, "func", function)
    if isinstance(getattr(function, "__self__", None), np.random.Generator | np.random.RandomState):
        return True
    return getattr(function, "__name__", None) == "rvs"


def _is_activation(function: Any) -> bool:
    module = getattr(function, "__module__", None) or ""
    return module.startswith(("jax.", "equinox.")) and ".stats" not in module and ".random" not in module
