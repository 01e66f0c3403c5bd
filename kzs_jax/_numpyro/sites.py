"""A sample site of one run, without the wrappers that plates and masks put round its distribution."""

import contextlib
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float

from .._base.variables import prefixing

Shape = tuple[int, ...]
Message = dict[str, Any]


def about(name: str) -> contextlib.AbstractContextManager[None]:
    """Say which site a refusal is about."""
    return prefixing(f"Site {name!r}")


def _padded(array: Any, axes: int) -> Array:
    return jnp.reshape(array, jnp.shape(array) + (1,) * axes)


def unmasked(distribution: Any) -> tuple[Any, Bool[Array, "*batch"] | None]:
    """The innermost distribution, and any mask over its batch."""
    masks = []
    while isinstance(distribution, dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution):
        if isinstance(distribution, dist.MaskedDistribution):
            masks.append((distribution._mask, distribution.event_dim))
        distribution = distribution.base_dist
    whole = None
    for mask, event_dim in masks:
        whole = _padded(mask, event_dim - distribution.event_dim) & (True if whole is None else whole)
    return distribution, whole


class Site(NamedTuple):
    distribution: Any
    value: Array
    """Repeated over any plates that it lacks."""
    mask: Bool[Array, "*batch"] | None
    weight: Float[Array, "*batch"] | None
    """From `handlers.scale`."""

    @staticmethod
    def of(message: Message) -> "Site":
        wrapped, value, weight = message["fn"], jnp.asarray(message["value"]), message["scale"]
        distribution, mask = unmasked(wrapped)
        if weight is not None:
            weight = _padded(weight, wrapped.event_dim - distribution.event_dim)
        value = jnp.broadcast_to(value, jnp.broadcast_shapes(value.shape, wrapped.shape()))
        return Site(distribution, value, mask, weight)

    def by_entry(self, array: Any) -> Array:
        """An array with an entry for each event, made to broadcast against the value."""
        return _padded(array, self.distribution.event_dim)

    @property
    def data(self) -> Float[Array, "*data"]:
        """With NaN where it is masked."""
        value = self.value.astype(float)
        return value if self.mask is None else jnp.where(self.by_entry(self.mask), value, jnp.nan)

    @property
    def present(self) -> Bool[Array, "*batch"]:
        """The events that are neither masked nor all NaN."""
        return ~jnp.isnan(self.data).all(axis=tuple(range(-self.distribution.event_dim, 0)))

    @property
    def log_densities(self) -> Float[Array, "*batch"]:
        value, weight = self.value, 1 if self.weight is None else self.weight
        if self.mask is None:
            return weight * self.distribution.log_prob(value)
        # A masked value may be anything, and a NaN there would spread to the derivatives.
        with contextlib.suppress(NotImplementedError):
            value = jnp.where(self.by_entry(self.mask), value, self.distribution.support.feasible_like(value))
        return jnp.where(self.mask, weight * self.distribution.log_prob(value), 0)
