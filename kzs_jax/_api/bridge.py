"""The log evidence by bridge sampling (Meng and Wong 1996), and how far to trust it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import logsumexp
from jaxtyping import Array, Float, PRNGKeyArray

from . import bridge_mixture
from .bridge_mixture import Draws, closest_mixture

_DRAWS_PER_PARAMETER = 4
_ITERATIONS, _BLOCKS = 100, 16
# Standard errors of the log evidence: one that is worth a warning, and one beyond which the error itself is unsure.
_NOTABLE_ERROR, _LARGEST_ERROR = 0.1, 0.5
# Chains in separate modes are far above this. Their draws then say nothing of the modes' weights or number.
_LARGEST_RHAT = 1.5


class Estimate(NamedTuple):
    value: Float[Array, ""]
    """NaN where it cannot be trusted."""
    error: Float[Array, ""]
    rhat: Float[Array, ""]

    def doubt(self) -> str | None:
        """What to warn of. It needs concrete values."""
        error, rhat = float(self.error), float(self.rhat)
        if rhat > _LARGEST_RHAT:
            return (
                f"log_evidence is NaN: the chains disagree (R-hat {rhat:.3g}), as they do in separate modes. "
                "Pass result=kzs.infer(problem), which finds and weighs the modes."
            )
        if not error <= _LARGEST_ERROR:
            return (
                "log_evidence is NaN: the draws are too few, or too unlike a smooth mixture, to give it "
                f"within {_LARGEST_ERROR}. Draw more, and check that the run converges."
            )
        if error > _NOTABLE_ERROR:
            return f"log_evidence has a standard error of about {error:.2g}. More draws would lower it."
        return None


def bridge(log_density: Callable[[Draws], Array], draws: Float[Array, "chains draws k"], key: PRNGKeyArray) -> Estimate:
    pooled = draws.reshape(-1, draws.shape[2])
    if len(pooled) < _DRAWS_PER_PARAMETER * pooled.shape[1]:
        return Estimate(*jnp.full(3, jnp.nan))
    # Fitting the mixture and judging it on the same draws would bias the estimate.
    half = len(pooled) // 2
    fitting, judged = pooled[:half], pooled[half : 2 * half]
    mixture = closest_mixture(fitting, judged)
    points = jnp.concatenate([judged, bridge_mixture.draw(mixture, key, half)])
    at_posterior, at_mixture = jnp.split(log_density(points) - bridge_mixture.log_density(mixture, points), 2)

    def log_terms(estimate: Array) -> tuple[Array, Array]:
        return jax.nn.log_sigmoid(at_mixture - estimate), jax.nn.log_sigmoid(estimate - at_posterior)

    def improve(_: Array, estimate: Array) -> Array:
        towards, back = log_terms(estimate)
        # Where the two overlap little, whole steps would swing from side to side for ever.
        return estimate + (logsumexp(towards) - logsumexp(back)) / 2

    value = jax.lax.fori_loop(0, _ITERATIONS, improve, jnp.median(at_posterior))
    error = _standard_error(*map(jnp.exp, log_terms(value)))
    rhat = _largest_rhat(draws if len(draws) > 1 else jnp.stack([fitting, judged]))
    return Estimate(jnp.where((error <= _LARGEST_ERROR) & ~(rhat > _LARGEST_RHAT), value, jnp.nan), error, rhat)


def _standard_error(towards: Float[Array, " draws"], back: Float[Array, " draws"]) -> Float[Array, ""]:
    """From the spread of the two sums' terms, with the means of blocks for the chains' correlated ones."""
    count = len(back)
    blocks = min(_BLOCKS, count)
    means = back[: count - count % blocks].reshape(blocks, -1).mean(axis=1)
    spread = (towards / towards.mean()).var() / count + (means / means.mean()).var() / (blocks - 1)
    # The terms show too little spread if the largest were never drawn. Their sum, the overlap, tells of that.
    overlap = jnp.minimum(towards.sum(), back.sum())
    return jnp.sqrt(jnp.maximum(spread, 1 / overlap - 2 / count))


def _largest_rhat(draws: Float[Array, "chains draws k"]) -> Float[Array, ""]:
    """NaN for chains of one draw."""
    return jnp.sqrt(1 + draws.mean(axis=1).var(axis=0, ddof=1) / draws.var(axis=1, ddof=1).mean(axis=0)).max()
