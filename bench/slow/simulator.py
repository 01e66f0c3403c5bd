"""A problem's JAX model behind an `ExternalModel`, which keeps its own count of runs and batches."""

import time
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

import kzs_jax as kzs

_GROUP = 8


class Simulator:
    def __init__(self, problem: kzs.Problem):
        self._forward, self.sizes = jax.jit(jax.vmap(lambda parameters: problem.forward(parameters))), []
        self.seconds = 0.0
        model = kzs.ExternalModel(self, problem.data.shape, batched=True)
        self.problem = kzs.Problem(model, problem.prior, problem.data, problem.noise)

    def __call__(self, batch: PyTree) -> np.ndarray:
        began = time.process_time()
        self.sizes.append(count := len(jax.tree.leaves(batch)[0]))
        groups = np.minimum(np.arange(count + -count % _GROUP), count - 1).reshape(-1, _GROUP)
        predictions = np.concatenate([self._group(batch, rows) for rows in groups])[:count]
        self.seconds += time.process_time() - began
        return predictions

    def _group(self, batch: PyTree, rows: np.ndarray) -> Any:
        return self._forward(jax.tree.map(lambda leaf: leaf[rows], batch))
