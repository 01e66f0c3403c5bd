"""nautilus, a nested sampler whose bounds are learned by networks (Lange 2023)."""

import jax
import numpy as np
from nautilus import Sampler
from scipy.special import ndtri, softmax

from ..catalogue import MIN_ESS, Row
from ..clock import Clock
from ..posterior import Posterior
from .run import Run

_OPTIONS = {"n_live": 1000, "n_networks": 1}
# So many that resampling adds little to the weights' own error.
_RESAMPLED = 10 * MIN_ESS


def sample(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    settings.update(
        _OPTIONS,
        n_eff=MIN_ESS,
        source="half its default live points and one network for four, whose training takes most of its time",
    )
    batch = jax.jit(jax.vmap(lambda u: posterior.point(u).log_likelihood))
    sampler = Sampler(
        ndtri, lambda u: np.array(batch(u)), n_dim=posterior.size, vectorized=True, seed=posterior.seed, **_OPTIONS
    )
    # Until it has explored it has no answer, and the clock's watchdog ends it at the cap.
    sampler.run(n_eff=MIN_ESS)
    clock.warmed_up = True
    with clock.paused():
        points, log_weights, _ = sampler.posterior()
        chosen = np.random.default_rng(posterior.seed).choice(len(points), _RESAMPLED, p=softmax(log_weights))
        draws = np.asarray(jax.vmap(posterior.natural)(points[chosen]))[None]
        return Run(draws, int(sampler.n_like), weighted_ess=float(sampler.n_eff))
