"""The log evidence by bridge sampling (Meng and Wong 1996), and how far to trust it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from .._base.arrays import numpy_for
from .._base.control import times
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
    value, error = balanced(at_mixture, at_posterior)
    rhat = _largest_rhat(draws if len(draws) > 1 else jnp.stack([fitting, judged]))
    return Estimate(jnp.where((error <= _LARGEST_ERROR) & ~(rhat > _LARGEST_RHAT), value, jnp.nan), error, rhat)


def balanced(fresh: Any, drawn: Any, log_odds: Any = 0.0) -> tuple[Any, Any]:
    """The log evidence and its standard error, from log ratios at fresh points of a proposal and at posterior draws.

    `log_odds` is the log of the independent draws for each fresh point. On the host it is NumPy's work.
    """
    xp = numpy_for(fresh, drawn)

    def log_terms(estimate: Any) -> tuple[Any, Any]:
        return -xp.logaddexp(0, estimate - fresh - log_odds), -xp.logaddexp(0, drawn + log_odds - estimate)

    def log_mean(terms: Any) -> Any:
        return terms.max() + xp.log(xp.exp(terms - terms.max()).mean())

    def improve(_: Any, estimate: Any) -> Any:
        towards, back = log_terms(estimate)
        # Where the two overlap little, whole steps would swing from side to side for ever.
        return estimate + (log_mean(towards) - log_mean(back) - log_odds) / 2

    value = times(_ITERATIONS, improve, xp.median(drawn))
    towards, back = map(xp.exp, log_terms(value))
    spread = (towards / towards.mean()).var() / len(fresh) + variance_of_log_mean(back)
    # The terms show too little spread if the largest were never drawn. Their sum, the overlap, tells of that.
    return value, xp.sqrt(xp.maximum(spread, 1 / towards.sum() - (1 + xp.exp(-log_odds)) / len(fresh)))


def variance_of_log_mean(terms: Any) -> Any:
    return correlation_time(terms) * (terms / terms.mean()).var() / len(terms)


def correlation_time(terms: Any) -> Any:
    """The draws that are worth one independent draw, from the means of blocks of them."""
    xp, blocks = numpy_for(terms), min(_BLOCKS, len(terms))
    rows = terms[: len(terms) - len(terms) % blocks].reshape(blocks, -1)
    return xp.fmax(rows.shape[1] * rows.mean(axis=1).var(ddof=1) / terms.var(), 1)


def _largest_rhat(draws: Float[Array, "chains draws k"]) -> Float[Array, ""]:
    """NaN for chains of one draw."""
    return jnp.sqrt(1 + draws.mean(axis=1).var(axis=0, ddof=1) / draws.var(axis=1, ddof=1).mean(axis=0)).max()
