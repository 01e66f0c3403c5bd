"""Haverkamp's infiltration equation on the SWIG database (Rahmati and others 2018), with posteriors by quadrature."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import kzs_jax as kzs

from ..published import PUBLISHED

FILE = PUBLISHED / "outside" / "soils.npz"
BOUNDS = {"S": (1e-2, 1e3), "K": (1e-3, 1e3), "beta": (0.0, 2.0), "sd": (1e-6, 1e2)}
# The references' own error, in posterior sds, below which they are sure.
_SURE = 0.03


def load() -> dict[str, np.ndarray]:
    with np.load(FILE) as file:
        return dict(file)


def hours(parameters: dict[str, Array], depth: Float[Array, " n"]) -> Float[Array, " n"]:
    sorptivity, conductivity, beta = parameters["S"], parameters["K"], parameters["beta"]
    x = 2 * conductivity * jnp.nan_to_num(depth, nan=1.0) / sorptivity**2
    w, rest = -jnp.expm1(-beta * x) / beta, jnp.where(beta == 1, 1, 1 - beta)
    closed = x - jnp.where(beta == 1, w, jnp.log1p(rest * w) / rest)
    series = x**2 * (1 / 2 + x * ((beta - 2) / 6 + x * (beta**2 - 6 * beta + 6) / 24))
    return sorptivity**2 / (2 * conductivity**2) * jnp.where(x < 1e-3, series, closed)


def make_problem(soil: dict[str, Any]) -> kzs.Problem:
    prior = {name: (kzs.Uniform if name == "beta" else kzs.LogUniform)(*bounds) for name, bounds in BOUNDS.items()}
    return kzs.Problem(lambda p: hours(p, soil["depth"]), prior, soil["hours"], kzs.GaussianNoise(lambda p, _: p["sd"]))


def inputs(soils: dict[str, np.ndarray], rows: Any = slice(None)) -> dict[str, np.ndarray]:
    return {name: soils[name][rows] for name in ("hours", "depth")}


def moments(draws: dict[str, Any]) -> Float[np.ndarray, "2 4"]:
    columns = np.stack([np.ravel(draws[name] if name == "beta" else np.log(draws[name])) for name in BOUNDS])
    return np.stack([columns.mean(axis=1), columns.std(axis=1)]) if columns.size else np.full((2, 4), np.nan)


def is_right(
    soils: dict[str, np.ndarray], rows: Any, found: Float[np.ndarray, "sets 2 4"]
) -> Bool[np.ndarray, " sets"]:
    """Each mean within 0.3 sd, and each sd within a factor of 1.5."""
    mean, sd = soils["mean"][rows], soils["sd"][rows]
    return ((np.abs(found[:, 0] - mean) <= 0.3 * sd) & (np.abs(np.log(found[:, 1] / sd)) <= np.log(1.5))).all(axis=1)


def is_sure(soils: dict[str, np.ndarray], rows: Any) -> Bool[np.ndarray, " sets"]:
    return soils["error"][rows].reshape(len(soils["mean"][rows]), -1).max(axis=1) < _SURE
