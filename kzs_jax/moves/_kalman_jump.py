"""The Kalman-inspired jump of Zhang, Vrugt and others (2020), section 2.2."""

import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from .._base.arrays import matmul
from .._base.orthonormal import orthonormal, whitened


def _anomalies(ensemble: Float[Array, "*batch m d"]) -> Float[Array, "*batch m d"]:
    return (ensemble - ensemble.mean(axis=-2, keepdims=True)) / (ensemble.shape[-2] - 1) ** 0.5


def _solve_shifted(gram: Float[Array, "*batch d d"], right: Float[Array, "*batch d r"]) -> Array:
    """(gram + I)⁻¹ right."""
    # Far from the data, rounding in the Gram matrix can exceed the identity and break the factorisation.
    rounding = 8 * jnp.finfo(gram.dtype).eps * jnp.trace(gram, axis1=-2, axis2=-1)[..., None, None]
    factor = jnp.linalg.cholesky(gram + jnp.maximum(1, rounding) * jnp.eye(gram.shape[-1], dtype=gram.dtype))
    return cho_solve((factor, True), right)


def kalman_gain(
    parameters: Float[Array, "*batch m k"], outputs: Float[Array, "*batch m n"]
) -> Float[Array, "*batch k n"]:
    """K = Cov(parameters, outputs) (Cov(outputs) + I)⁻¹, from an ensemble of m members.

    `outputs` are whitened: divided by the noise sd, or by the Cholesky factor of its covariance. The
    solve is in the smaller of the ensemble and the data space. Leading axes are a batch of ensembles.

    Example:
        ```python
        ensemble = jnp.array([[-1.0], [0.0], [1.0]])
        gain = kzs.moves.kalman_gain(ensemble, 2 * ensemble)
        assert np.allclose(gain, 2 / (4 + 1))
        ```
    """
    a, b = _anomalies(parameters), _anomalies(outputs)
    members, data = b.shape[-2:]
    if members <= data:
        return matmul(_solve_shifted(matmul(b, b.mT), a).mT, b)
    return _solve_shifted(matmul(b.mT, b), matmul(b.mT, a)).mT


def kalman_jump(
    parameters: Float[Array, "m k"], outputs: Float[Array, "m n"], innovation: Float[Array, " n"]
) -> Float[Array, " k"]:
    """`kalman_gain(parameters, outputs) @ innovation`, without forming the gain."""
    a, b = _anomalies(parameters), _anomalies(outputs)
    if len(b) <= len(innovation):
        weights = _solve_shifted(matmul(b, b.T), matmul(b, innovation[:, None]))
    else:
        weights = matmul(b, _solve_shifted(matmul(b.T, b), innovation[:, None]))
    return matmul(a.T, weights)[:, 0]


def gain_range(gain: Float[Array, "k n"]) -> tuple[Float[Array, "k rank"], Float[Array, "rank n"]]:
    """The gain as `reach @ view`. The view's singular values are nearly 1 up to the gain's rank, and then nearly 0.

    The jump's covariance KKᵀ is singular when n < k or m ≤ k, so its noise is drawn in these coordinates.
    """
    reduced = gain if len(gain) <= gain.shape[1] else matmul(orthonormal(gain)[0].T, gain)
    view = whitened(reduced.T)[0].T
    return matmul(gain, view.T), view


def kalman_jump_correction(
    residual: Float[Array, " rank"], noise: Float[Array, " rank"], candidate_residual: Float[Array, " rank"]
) -> Float[Array, ""]:
    """The log Hastings correction of the jump K (residual + noise), all seen through the gain's `view`."""
    return (jnp.sum(noise**2) - jnp.sum((residual + noise + candidate_residual) ** 2)) / 2
