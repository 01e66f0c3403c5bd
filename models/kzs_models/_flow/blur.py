"""The conductivity that a smooth pattern of heads feels, for preconditioning rough fields."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .checkerboard import Shape
from .stencil import Grid

# The Gaussian window's sd, as a share of each axis, and how much of the blurred variation is kept. They were chosen
# on exponential fields, and the iterations change little with either.
WIDTH, STRENGTH = 0.05, 0.85


class Blur(eqx.Module):
    """A local geometric mean, drawn a little towards the whole grid's."""

    windows: tuple[Float[Array, "cell cell"], ...]

    def __init__(self, shape: Shape):
        windows = (np.exp(-(np.subtract.outer(*[np.arange(n) / (WIDTH * n)] * 2) ** 2) / 2) for n in shape)
        self.windows = tuple(jnp.asarray(window / window.sum(axis=0)) for window in windows)

    def __call__(self, values: Grid) -> Grid:
        logs = jnp.log(values)
        for window in self.windows:
            logs = jnp.tensordot(logs, window.astype(logs.dtype), (0, 0), precision="highest")
        return jnp.exp(STRENGTH * logs + (1 - STRENGTH) * logs.mean())
