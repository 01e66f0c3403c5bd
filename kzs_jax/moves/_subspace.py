"""A posterior that is normal in all but a few directions, and the mixture's move carried over to it."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._base.arrays import product
from .._base.random import Bits, as_normal
from ._metropolis import Proposal
from ._mixture import Mixture, Points, Vector, mixture_move


class Subspace(NamedTuple):
    """A position is `origin`, plus its coordinates along `basis`, plus a rest that `reads` does not see.

    The rest has the local Gaussian's `sds` along its `directions`, and 1 across them. It is conjugate to the basis, so
    under that Gaussian it is independent of the coordinates.
    """

    origin: Vector
    basis: Float[Array, "m k"]
    """Orthonormal, and at right angles to the origin, so the coordinates have a standard normal prior."""
    reads: Float[Array, "m k"]
    directions: Float[Array, "rank k"]
    sds: Float[Array, " rank"]

    def parts(self, offsets: Points) -> tuple[Any, Any]:
        """The coordinates and the rest, of offsets from the origin."""
        coordinates = product(offsets, self.reads.T)
        return coordinates, offsets - product(coordinates, self.basis)

    def coordinates(self, positions: Points) -> Any:
        return product(positions - self.origin, self.reads.T)

    def scaled(self, exponent: int, vectors: Points) -> Any:
        """By the local Gaussian's sds to that power."""
        return vectors + product(product(vectors, self.directions.T) * (self.sds**exponent - 1), self.directions)

    def position(self, coordinates: Any, normals: Points) -> Any:
        """With a rest that is drawn from k standard `normals`."""
        return self.origin + product(coordinates, self.basis) + self.parts(self.scaled(1, normals))[1]


def subspace_move(
    subspace: Subspace, mixture: Mixture, bits: Bits, position: Vector, refreshed: Array, leaves: Bool[Array, ""]
) -> Proposal:
    """A `mixture_move` of the coordinates, while the same share of the rest is drawn anew. That takes k more words."""
    k, (coordinates, rest) = len(position), subspace.parts(position - subspace.origin)
    moved = mixture_move(mixture, bits[k:], coordinates, refreshed, leaves)
    candidate = subspace.position(moved.position, jnp.sqrt(refreshed) * as_normal(bits[:k]))
    candidate += jnp.sqrt(1 - refreshed) * rest
    return Proposal(candidate, moved.log_correction + _surprise(subspace, candidate) - _surprise(subspace, position))


def _surprise(subspace: Subspace, position: Vector) -> Float[Array, ""]:
    """Minus the log density of its rest."""
    return jnp.sum(subspace.scaled(-1, subspace.parts(position - subspace.origin)[1]) ** 2) / 2
