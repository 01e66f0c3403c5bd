"""A field whose settings are priors, as several parameters in a tree of priors."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import PyTree

from .conditional import Conditional
from .field import GaussianField
from .field_arguments import is_unknown
from .sources import is_distribution

_SETTINGS = ("variance", "corr_length", "mean")
Path = tuple[Any, ...]


class _GivenSettings(eqx.Module):
    """From the parameters to the field, with the settings that stand beside it. Its padding stays as it was."""

    field: GaussianField
    names: tuple[str, ...] = eqx.field(static=True)
    path: Path = eqx.field(static=True)

    def __call__(self, parameters: PyTree) -> GaussianField:
        for key in self.path:
            parameters = dict(_children(parameters))[key]
        values = [parameters[name] for name in self.names]
        return eqx.tree_at(lambda field: [getattr(field, name) for name in self.names], self.field, values)


def with_settings_apart(tree: PyTree, path: Path = ()) -> PyTree:
    """With a dict in the place of each such field: its settings' priors, and a `Conditional` for its values."""
    if not any(map(_unknown_settings, jax.tree.leaves(tree, is_leaf=is_distribution))):
        return tree
    if settings := _unknown_settings(tree):
        field = Conditional(_GivenSettings(tree, tuple(settings), path))
        return with_settings_apart(settings, path) | {"field": field}
    if type(tree) is dict:
        # JAX would sort the keys.
        return {key: with_settings_apart(branch, (*path, jax.tree_util.DictKey(key))) for key, branch in tree.items()}
    return jax.tree.map_with_path(
        lambda keys, child: with_settings_apart(child, path + keys), tree, is_leaf=lambda node: node is not tree
    )


def _unknown_settings(node: Any) -> dict[str, Any]:
    names = _SETTINGS if isinstance(node, GaussianField) else ()
    return {name: getattr(node, name) for name in names if is_unknown(getattr(node, name))}


def _children(node: PyTree) -> list[tuple[Any, PyTree]]:
    return [(key, child) for (key,), child in jax.tree.leaves_with_path(node, lambda child: child is not node)]
