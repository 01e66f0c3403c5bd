"""One aquifer run against SciPy's banded Cholesky of the same system: python -m bench.speed_aquifer"""

import time
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import solveh_banded

from bench.timing import side_by_side
from kzs_models import AquiferModel
from kzs_models._flow.stencil import conductances, outflow

BATCH = 20


def prior_draws(terms: int) -> np.ndarray:
    return np.random.default_rng(0).normal(size=(BATCH, 3 * terms))


def banded_yardstick() -> Callable[[], np.ndarray]:
    """One float64 banded solve of the aquifer's free cells for a prior draw. Assembly is not timed.

    The cells are ordered (row, col, layer), which gives the narrowest band: 33 x 3 = 99.
    """
    with jax.enable_x64(True):
        model = AquiferModel()
        flow = model.flow
        log_k = model.log_k(prior_draws(40)[0])
        faces = conductances(log_k, (flow.thickness, flow.dy, flow.dx), flow.kh_over_kv)
        inflow = np.asarray(flow.well_rate - outflow(faces, flow.fixed_head))

    def unknowns(grid: np.ndarray) -> np.ndarray:
        return grid[:, :, 1:-1].transpose(1, 2, 0).ravel()

    rhs = unknowns(inflow)
    free = ~np.asarray(flow.fixed_mask)
    layers, _, columns = flow.shape
    offsets = (1, layers * (columns - 2), layers)
    band = np.zeros((max(offsets) + 1, rhs.size), order="F")
    for axis, offset in enumerate(offsets):
        to_next = np.pad(faces[axis], [(0, int(a == axis)) for a in range(3)])
        band[0] += unknowns(to_next + np.roll(to_next, 1, axis))
        band[offset] = -unknowns(to_next * np.roll(free, -1, axis))
    return lambda: solveh_banded(band, rhs, lower=True, check_finite=False)


@jax.jit
def values(model: AquiferModel, draws: jax.Array) -> jax.Array:
    return jax.vmap(model)(draws)


@jax.jit
def values_and_gradients(model: AquiferModel, draws: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(jax.value_and_grad(lambda c: jnp.sum((model(c) - 59) ** 2)))(draws)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    banded = banded_yardstick()
    model, draws = AquiferModel(), jnp.asarray(prior_draws(40))
    heads = model.flow(model.log_k(draws[0]))[:, :, 1:-1].transpose(1, 2, 0).ravel()
    print(f"Largest difference from the banded solve: {abs(heads - banded()).max():.1e} m")

    work = {
        "SciPy banded Cholesky": lambda: [banded() for _ in range(BATCH)],
        "Value, 40 terms": partial(values, model, draws),
        "Value and gradient, 40 terms": partial(values_and_gradients, model, draws),
        "Value, 1400 terms": partial(values, AquiferModel(1400), jnp.asarray(prior_draws(1400))),
    }
    first_call = {}
    for name, call in work.items():
        start = time.perf_counter()
        jax.block_until_ready(call())
        first_call[name] = time.perf_counter() - start
    seconds = side_by_side(work)
    print(f"{'float64, batches of 20':<30}{'ms per run':>12}{'speed-up':>10}{'first call, s':>15}")
    for name, taken in seconds.items():
        speed_up = seconds["SciPy banded Cholesky"] / taken
        print(f"{name:<30}{taken / BATCH * 1e3:>12.3f}{speed_up:>10.1f}{first_call[name]:>15.1f}")


if __name__ == "__main__":
    main()
