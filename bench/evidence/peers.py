"""The model runs that two nested samplers take for an error of 0.1. Each stops unfinished at `most` runs."""

from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.special import ndtri

import kzs_jax as kzs
from kzs_jax._problem.model.target import point_at

ERROR = 0.1


def _log_likelihood(problem: kzs.Problem) -> Any:
    return lambda position: point_at(problem, position).log_likelihood


def nautilus(problem: kzs.Problem, most: int, folder: Path, seconds: float, live: int = 2000) -> dict[str, Any]:
    """Its defaults, but that it stops at the effective sample size that gives this error. It resumes from `folder`."""
    from nautilus import Sampler

    batch, file = jax.jit(jax.vmap(_log_likelihood(problem))), folder / f"nautilus_{problem.size}_{live}.h5"
    sampler = Sampler(ndtri, lambda u: np.array(batch(u)), problem.size, live, vectorized=True, seed=0, filepath=file)
    finished = sampler.run(n_eff=ERROR**-2, n_like_max=most, timeout=seconds)
    return {"runs": int(sampler.n_like), "finished": bool(finished), "value": float(sampler.log_z)}


def dynesty(problem: kzs.Problem, most: int) -> dict[str, Any]:
    """Its static sampler, with its defaults. The runs are scaled to the live points that would give this error."""
    from dynesty import NestedSampler

    one = jax.jit(_log_likelihood(problem))
    sampler = NestedSampler(lambda u: float(one(u)), ndtri, problem.size, rstate=np.random.default_rng(0))
    sampler.run_nested(maxcall=most, print_progress=False)
    value, error, finished = sampler.results.logz[-1], sampler.results.logzerr[-1], sampler.ncall < most
    runs = sampler.ncall * (error / ERROR) ** 2 if finished else sampler.ncall
    return {"runs": int(runs), "finished": bool(finished), "value": float(value)}
