"""Our samplers, through the public `sample` and `resume`."""

import warnings

import kzs_jax as kzs
from kzs_jax._samplers.base import Sampler

from ...problems import columns
from ..catalogue import Row
from ..clock import Clock
from ..posterior import Posterior
from .run import SEED, Run, draw_limit

# Each resume has a fixed cost, so the blocks are few.
_FIRST_BLOCK, _GROWTH = 10, 20
_CLOSE_ENOUGH = 0.05
# On the hmodel the default warm-up would outlast the cap. A linear model needs hardly any.
_HAMILTONIAN_LENGTHS = {"hmodel": {"chains": 4, "warmup": 100}, "aquifer": {}}


def exact_kalman(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    lengths = {"chains": 16, "warmup": 400} if posterior.name == "hmodel" else {}
    return _sample(kzs.ExactKalman(), lengths, posterior, clock, settings)


def kalman_hmc(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    lengths = _HAMILTONIAN_LENGTHS.get(posterior.name, {"chains": 16, "warmup": 30})
    return _sample(kzs.KalmanHMC(), lengths, posterior, clock, settings)


def dream_kzs(posterior: Posterior, clock: Clock, settings: Row) -> Run:
    return _sample(kzs.DreamKZS(), {}, posterior, clock, settings)


def _sample(sampler: Sampler, lengths: dict[str, int], posterior: Posterior, clock: Clock, settings: Row) -> Run:
    lengths = {"chains": sampler.defaults.chains, "warmup": sampler.defaults.warmup} | lengths
    settings.update(lengths, source="the sampler's defaults, with these lengths")
    room, block = draw_limit(lengths["chains"], posterior.size), _FIRST_BLOCK
    with warnings.catch_warnings(action="ignore", category=kzs.ConvergenceWarning):
        result = kzs.sample(posterior.problem, SEED, sampler, draws=0, progress=False, **lengths)
        clock.warmed_up = True
        while (block := min(block, room)) > 0:
            began = clock.seconds
            result = kzs.resume(posterior.problem, result, draws=block, progress=False)
            room -= block
            if clock.left < _CLOSE_ENOUGH * clock.cap:
                break
            block = int(block * min(_GROWTH, clock.left / (clock.seconds - began)))
    return Run(columns(result), int(result.evaluations), int(result.derivative_evaluations))
