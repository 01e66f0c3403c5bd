"""Karhunen-Loève expansion of a Gaussian field with a separable exponential covariance."""

from numbers import Integral

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int
from numpy.typing import ArrayLike as HostArrayLike

from .._model import Model


class KLField(Model):
    """A field with covariance `variance * exp(-|Δx| / lx - |Δy| / ly)`, cut to its largest `terms`.

    `x` and `y` are the nodes of the columns and the rows, and the domain is their extent. Standard normal
    coefficients give a draw of the field. `corr_length` is (lx, ly), and `mean` a scalar or a (row, col) array.

    Terms come in order of falling variance, and a tie goes to the smaller x-mode. `modes` holds each term's
    (x-mode, y-mode), and `variance_fraction` the share of the domain's variance that the terms keep.

    Example:
        ```python
        field = kzs_models.KLField(np.linspace(0, 190, 20), np.linspace(0, 110, 12), corr_length=(80, 40), terms=30)
        assert field(np.zeros((5, 30))).shape == (5, 12, 20)
        ```
    """

    mean: Float[Array, "..."]
    sd: Float[Array, ""]
    x_modes: Float[Array, "x_mode col"]
    y_modes: Float[Array, "y_mode row"]
    modes: Int[Array, "terms 2"]
    # The kept (y-mode, x-mode) pairs lie under a hyperbola, so two thin tables of term numbers cover them:
    # the first few x-modes with every y-mode, and the other x-modes with the first few y-modes.
    x_arm: Int[Array, "x_mode-few few"]
    y_arm: Int[Array, "few y_mode"]
    variance_fraction: float = eqx.field(static=True)

    def __init__(
        self,
        x: HostArrayLike,
        y: HostArrayLike,
        *,
        corr_length: tuple[float, float],
        terms: int,
        mean: ArrayLike = 0.0,
        variance: float = 1.0,
    ):
        x, y = _checked_nodes("x", x), _checked_nodes("y", y)
        lengths = np.asarray(corr_length, dtype=float)
        if lengths.shape != (2,) or not np.all(np.isfinite(lengths) & (lengths > 0)):
            raise ValueError(f"corr_length must be two positive lengths (lx, ly), got {corr_length}.")
        if not isinstance(terms, Integral) or terms < 1:
            raise ValueError(f"terms must be a positive integer, got {terms!r}.")
        if np.ndim(variance) != 0 or not 0 <= variance < np.inf:
            raise ValueError(f"variance must be one finite number, zero or more, got {variance}.")
        if np.shape(mean) not in ((), (y.size, x.size)):
            raise ValueError(f"mean must be a scalar or of shape {(y.size, x.size)}, got {np.shape(mean)}.")

        x_share, x_modes = _axis_modes(x, lengths[0], terms)
        y_share, y_modes = _axis_modes(y, lengths[1], terms)
        i, j = _largest_products(x_share, y_share, terms)
        table = np.full((j.max() + 1, i.max() + 1), terms)
        table[j, i] = np.arange(terms)
        few = np.count_nonzero(i == j)

        self.mean = jnp.asarray(mean, dtype=float)
        self.sd = jnp.asarray(np.sqrt(variance), dtype=float)
        self.x_modes = jnp.asarray(x_modes[: i.max() + 1])
        self.y_modes = jnp.asarray(y_modes[: j.max() + 1])
        self.modes = jnp.asarray(np.stack([i, j], axis=1).astype(np.int32))
        self.x_arm = jnp.asarray(table[:few, few:].T.astype(np.int32))
        self.y_arm = jnp.asarray(table[:, :few].T.astype(np.int32))
        self.variance_fraction = float(x_share[i] @ y_share[j])

    @property
    def terms(self) -> int:
        """The number of coefficients."""
        return len(self.modes)

    def __call__(self, coefficients: Float[ArrayLike, "*batch terms"]) -> Float[Array, "*batch row col"]:
        """Fields (..., row, col) from coefficients (..., terms)."""
        coefficients = jnp.asarray(coefficients)
        if coefficients.shape[-1:] != (self.terms,):
            raise ValueError(f"Expected coefficients of shape (..., {self.terms}), got {coefficients.shape}.")
        return self._expand(coefficients)

    # Outside jit, each of these operations would be compiled on its own.
    @eqx.filter_jit
    def _expand(self, coefficients: Float[Array, "*batch terms"]) -> Float[Array, "*batch row col"]:
        # The tables' empty places point one past the last term, at this zero.
        padded = jnp.pad(self.sd * coefficients, [(0, 0)] * (coefficients.ndim - 1) + [(0, 1)])
        few = len(self.y_arm)
        along_y = jnp.matmul(padded[..., self.y_arm], self.y_modes, precision="highest")
        along_x = jnp.matmul(padded[..., self.x_arm], self.y_modes[:few], precision="highest")
        weights = jnp.concatenate([along_y, along_x], axis=-2).mT
        return self.mean + jnp.matmul(weights, self.x_modes, precision="highest")


def _checked_nodes(name: str, nodes: HostArrayLike) -> Float[np.ndarray, " node"]:
    nodes = np.asarray(nodes, dtype=float)
    if nodes.ndim != 1 or nodes.size < 2 or not np.isfinite(nodes).all() or np.ptp(nodes) == 0:
        raise ValueError(f"{name} must be a 1-D array of finite nodes, at least two of them distinct.")
    return nodes


def _axis_modes(
    nodes: Float[np.ndarray, " node"], corr_length: float, count: int
) -> tuple[Float[np.ndarray, " mode"], Float[np.ndarray, "mode node"]]:
    """Each 1-D mode's share of the variance, and its values scaled by the root of its eigenvalue."""
    extent = np.ptp(nodes)
    # Rounded, so that two axes of the same proportions give exact ties.
    length = float(f"{corr_length / extent:.13e}")
    # On the unit interval, frequency n solves w = nπ + 2 arctan(1 / (length w)), in (nπ, nπ + π).
    start = np.pi * np.arange(count)
    low, high = start, start + np.pi
    for _ in range(64):
        w = (low + high) / 2
        above = w > start + 2 * np.arctan2(1, length * w)
        low, high = np.where(above, low, w), np.where(above, w, high)
    share = 2 * length / (1 + (length * w) ** 2)
    amplitude = np.sqrt(share / ((1 + (length * w) ** 2) / 2 + length))
    phase = np.outer(w, (nodes - nodes.min()) / extent)
    return share, amplitude[:, None] * (length * w[:, None] * np.cos(phase) + np.sin(phase))


def _largest_products(
    x_share: Float[np.ndarray, " mode"], y_share: Float[np.ndarray, " mode"], count: int
) -> tuple[Int[np.ndarray, " count"], Int[np.ndarray, " count"]]:
    # Pair (i, j) is outranked by every pair below it, so only (i + 1)(j + 1) <= count can be kept.
    partners = count // np.arange(1, count + 1)
    i = np.repeat(np.arange(count), partners)
    j = np.concatenate([np.arange(n) for n in partners])
    order = np.lexsort((i, -x_share[i] * y_share[j]))[:count]
    return i[order], j[order]
