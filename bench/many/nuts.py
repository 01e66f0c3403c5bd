"""NumPyro's NUTS on the soils, with `vmap` over soils and chains."""

import time

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpyro.infer.hmc import hmc

import kzs_jax as kzs
from kzs_jax._problem.model.target import point_at

from . import soils

_CHAINS, _WARMUP, _DRAWS, _TRIES = 4, 500, 500, 256


def run(inputs: dict[str, np.ndarray]) -> tuple[Float[np.ndarray, "sets 2 4"], Bool[np.ndarray, " sets"], float, float]:
    """The moments, whether R-hat and ESS pass our verdict's limits, and the seconds of compiling and of running.

    It gets our unbounded coordinates and a dense metric, and each chain starts at the best of some prior draws.
    """

    def chain(soil: dict[str, Array], key: Array) -> dict[str, Array]:
        problem, (starting, moving) = soils.make_problem(soil), jax.random.split(key)

        def potential(position: Array) -> Array:
            return -point_at(problem, position).log_density

        tries, (begin, step) = jax.random.normal(starting, (_TRIES, 4)), hmc(potential)
        state = begin(tries[jnp.argmin(jax.vmap(potential)(tries))], _WARMUP, dense_mass=True, rng_key=moving)
        _, positions = jax.lax.scan(lambda old, _: (new := step(old), new.z), state, length=_WARMUP + _DRAWS)
        return jax.vmap(problem.from_normal)(positions[_WARMUP:])

    began, keys = time.monotonic(), jax.random.split(jax.random.key(0), (len(inputs["hours"]), _CHAINS))
    program = jax.jit(jax.vmap(jax.vmap(chain, (None, 0)))).lower(inputs, keys).compile()
    compiled = time.monotonic()
    draws = jax.device_get(program(inputs, keys))
    seconds = time.monotonic() - compiled
    rhat, bulk, tail = kzs.diagnostics.convergence(np.stack(list(draws.values()), axis=-1).transpose(1, 2, 0, 3))
    moments = np.stack([soils.moments({name: x[row] for name, x in draws.items()}) for row in range(len(keys))])
    return moments, ((rhat <= 1.05) & (np.minimum(bulk, tail) >= 100)).all(axis=1), compiled - began, seconds
