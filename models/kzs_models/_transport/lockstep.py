"""One loop bound for all the members of a `vmap`. Outside one, these functions do nothing.

Given a bound for each member, JAX selects over all that the loop carries in every pass, whole buffers included.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Shaped

Tree = TypeVar("Tree")


@custom_vmap
def most(count: Shaped[Array, ""]) -> Shaped[Array, ""]:
    """The largest of the members' values."""
    return count


@most.def_vmap
def _most_of_batch(size: int, batched: list[bool], counts: Shaped[Array, " member"]) -> tuple[Array, bool]:
    return most(counts.max(initial=jnp.zeros((), counts.dtype)) if batched[0] else counts), False


@jax.custom_jvp
def unless_done(done: Bool[Array, ""], new: Tree, old: Tree) -> Tree:
    """`new`, except in a member that is `done` and only keeps step with the others."""
    return _unless_done(done, new, old)


@unless_done.defjvp
def _unless_done_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    # JAX's own rule for `custom_vmap` gives wrong shapes where values and tangents are batched differently.
    return unless_done(*primals), unless_done(primals[0], *tangents[1:])


@custom_vmap
def _unless_done(done: Bool[Array, ""], new: Tree, old: Tree) -> Tree:
    return new


@_unless_done.def_vmap
def _unless_done_in_batch(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
    def choose(done: Array, new: Tree, old: Tree) -> Tree:
        return jax.tree.map(lambda new, old: jnp.where(done, old, new), new, old)

    chosen = jax.vmap(choose, jax.tree.map(lambda flag: 0 if flag else None, tuple(batched)))(*arguments)
    return chosen, jax.tree.map(lambda _: True, chosen)
