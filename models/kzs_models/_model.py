"""The base of the public models."""

import equinox as eqx


class Model(eqx.Module):
    """Each model is an Equinox module that `jax.jit` also accepts as a function, because it can be hashed."""

    def __hash__(self) -> int:
        return id(self)
