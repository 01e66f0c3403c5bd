"""Correlations within blocks of parameters, held without a k × k matrix."""

import collections
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.reading import on_device


class Block(NamedTuple):
    """A correlation matrix with these eigenvectors and eigenvalues, and `rest` for every other eigenvalue."""

    columns: Int[np.ndarray, " size"]
    vectors: Float[np.ndarray, "size rank"]
    values: Float[np.ndarray, " rank"]
    rest: float = 1.0


class _Stack(eqx.Module):
    """Blocks of one shape, so that many groups cost one product."""

    columns: Int[Array, "blocks size"]
    vectors: Float[Array, "blocks size rank"]
    values: Float[Array, "blocks rank"]
    rest: Float[Array, "blocks 1"]


class Correlations(eqx.Module):
    """A parameter that is in no block is independent of all the others."""

    stacks: tuple[_Stack, ...]

    def __init__(self, blocks: list[Block]):
        alike = collections.defaultdict(list)
        for block in blocks:
            alike[block.vectors.shape].append(block)
        self.stacks = tuple(
            _Stack(
                jnp.asarray(np.stack([block.columns for block in some]), jnp.int32),
                on_device(np.stack([block.vectors for block in some])),
                on_device(np.stack([block.values for block in some])),
                on_device(np.array([[block.rest] for block in some], float)),
            )
            for some in alike.values()
        )

    def times(self, vector: Float[Array, "*batch k"], power: float) -> Float[Array, "*batch k"]:
        """By that power of the matrix: 1/2 correlates independent normals, and -1/2 undoes it."""
        vector = jnp.asarray(vector)
        for stack in self.stacks:
            part, rest = vector[..., stack.columns], stack.rest**power
            along = jnp.einsum("bsr,...bs->...br", stack.vectors, part, precision="highest")
            extra = jnp.einsum(
                "bsr,...br->...bs", stack.vectors, (stack.values**power - rest) * along, precision="highest"
            )
            vector = vector.at[..., stack.columns].set(rest * part + extra, unique_indices=True)
        return vector

    @property
    def log_determinant(self) -> Float[Array, ""]:
        total = jnp.zeros(())
        for stack in self.stacks:
            _, size, rank = stack.vectors.shape
            total += jnp.log(stack.values).sum() + (size - rank) * jnp.log(stack.rest).sum()
        return total
