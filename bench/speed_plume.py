"""One plume run against MODFLOW plus MT3DMS: python -m bench.speed_plume

Those programs are not run. Their times are known as multiples of SciPy's banded solve of the aquifer,
and that yardstick is timed here alongside the model.
"""

from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from bench.published import PUBLISHED
from bench.speed_aquifer import banded_yardstick
from bench.timing import side_by_side
from kzs_models import KLField, Plume

BATCH = 20
ROOT = Path(__file__).resolve().parent.parent
AUTHORS_CASE = PUBLISHED / "zhang2020_plume.npz"
SETTINGS = ("x", "y", "head_left", "head_right", "porosity", "alpha_l", "alpha_t", "times", "well_xy")
INPUTS = ("log_k", "source_xy", "rates", "rate_edges")
MT3DMS_IN_YARDSTICKS = {"authors' case": 45, "plume_2": 57, "plume_1": 126}


@eqx.filter_jit
def values(model: eqx.Module, *inputs: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.vmap(model)(*inputs)


@eqx.filter_jit
def values_and_gradients(model: Plume, *inputs: jax.Array) -> tuple[jax.Array, tuple]:
    def loss(member: tuple) -> jax.Array:
        return sum(jnp.sum(output**2) for output in model(*member))

    return jax.vmap(jax.value_and_grad(loss))(inputs)


def load(path: Path) -> tuple[Plume, list[jax.Array]]:
    case = dict(np.load(path))
    if "params_true" in case:
        case["source_xy"], case["rates"] = case["params_true"][:2], case["params_true"][2:8]
    return Plume(*(case[key] for key in SETTINGS)), [jnp.stack([case[key]] * BATCH) for key in INPUTS]


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    data = ROOT / "tests" / "data"
    cases = {name: load(data / f"{name}.npz") for name in ("plume_2", "plume_1")}
    if AUTHORS_CASE.exists():
        cases = {"authors' case": load(AUTHORS_CASE)} | cases
    else:
        print("The authors' case is not distributed with the project, so its rows are left out.")
    plume, (_, *source) = cases["plume_2"]
    field = KLField(plume.x, plume.y, corr_length=(10, 5), terms=100, mean=2.0)
    cases["prior draws"] = (
        plume,
        [jax.vmap(field)(np.random.default_rng(0).normal(size=(BATCH, 100))), *source],
    )

    banded = banded_yardstick()
    work = {"yardstick": lambda: [banded() for _ in range(BATCH)]}
    for name, (model, inputs) in cases.items():
        work[name] = partial(values, model, *inputs)
        work[f"{name}, with gradient"] = partial(values_and_gradients, model, *inputs)
    uniform, (log_k, *source) = load(data / "plume_homogeneous.npz")
    work["known field, from a table"] = partial(values, uniform.tabulate(log_k[0]), *source)

    seconds = side_by_side(work)
    print(f"{'float64, batches of 20':<32}{'ms per run':>12}{'yardsticks':>12}{'speed-up on MT3DMS':>20}")
    for name, taken in seconds.items():
        yardsticks = taken / seconds["yardstick"]
        speed_up = f"{MT3DMS_IN_YARDSTICKS[name] / yardsticks:.0f}" if name in MT3DMS_IN_YARDSTICKS else ""
        print(f"{name:<32}{taken / BATCH * 1e3:>12.3f}{yardsticks:>12.3f}{speed_up:>20}")


if __name__ == "__main__":
    main()
