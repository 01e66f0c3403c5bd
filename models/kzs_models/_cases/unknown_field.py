"""An aquifer with a conductivity for every cell, whose variance, correlation length and noise are unknown too."""

import functools
import math
from numbers import Integral

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

import kzs_jax as kzs

from .._flow.steady import SteadyFlow, for_rough_fields
from .._model import Model
from .synthetic import as_arrays, simulate

# In metres and days.
_WIDTH, _THICKNESS, _WEST_HEAD, _EAST_HEAD, _RECHARGE = 1000.0, 20.0, 50.0, 40.0, 0.001
_MEAN_LOG_K = math.log(5.0)
_TRUE_VARIANCE, _TRUE_LENGTH, _TRUE_NOISE_SD = 0.7, 150.0, 0.05
# The solver's estimate is cautious: this leaves errors below a thousandth of the noise.
_SOLVER_TOLERANCE = 1e-3
_WELLS, _SMALLEST_SIDE = 200, 4


class _WellHeads(Model):
    flow: SteadyFlow
    wells: Int[Array, " wells"]
    """Their cells, numbered row by row."""

    def __call__(self, parameters: PyTree) -> Float[Array, " wells"]:
        return self.flow(_log_k(parameters)[None]).ravel()[self.wells]


def _log_k(parameters: PyTree) -> Float[Array, "row col"]:
    return parameters["log_k"]["field"]


def _noise_sd(parameters: PyTree, _: Array) -> Float[Array, ""]:
    return parameters["noise_sd"]


def _model(side: int, rng: np.random.Generator) -> _WellHeads:
    fixed_head, spacing = np.zeros((1, side, side)), _WIDTH / side
    fixed_head[..., 0], fixed_head[..., -1] = _WEST_HEAD, _EAST_HEAD
    inflow = _RECHARGE * spacing**2
    flow = SteadyFlow(spacing, spacing, _THICKNESS, fixed_head > 0, fixed_head, inflow, tolerance=_SOLVER_TOLERANCE)
    north, east = rng.uniform(size=(2, _WELLS))
    # A well in the first or last column would only measure the fixed head.
    wells = (north * side).astype(np.int32) * side + 1 + (east * (side - 2)).astype(np.int32)
    return _WellHeads(for_rough_fields(flow), jax.device_put(wells))


def unknown_field(seed: int = 0, *, cells: int = 10_000) -> kzs.Case:
    """ln K in every cell of a square aquifer, with its variance, its correlation length and the noise, from 200 heads.

    `cells` is a square number. The parameters are `noise_sd`, and `log_k` with its `variance`, `corr_length` and
    `field`.
    """
    if not isinstance(cells, Integral) or cells < _SMALLEST_SIDE**2 or math.isqrt(cells) ** 2 != cells:
        raise ValueError(f"cells must be a square number of at least {_SMALLEST_SIDE**2}, such as 2500, not {cells!r}.")
    side, rng = math.isqrt(cells), np.random.default_rng(seed)

    field = functools.partial(kzs.GaussianField, (side, side), spacing=_WIDTH / side, mean=_MEAN_LOG_K)
    settings = {"variance": _TRUE_VARIANCE, "corr_length": _TRUE_LENGTH}
    model, true_field = _model(side, rng), field(**settings)
    values = simulate(true_field.from_normal, as_arrays(rng.normal(size=true_field.normal_shape)))
    truth = as_arrays({"log_k": settings | {"field": values}, "noise_sd": _TRUE_NOISE_SD})
    heads = np.asarray(simulate(model, truth)) + _TRUE_NOISE_SD * rng.normal(size=_WELLS)
    prior = {
        "log_k": field(variance=kzs.LogNormal(0, 0.7), corr_length=kzs.LogNormal(math.log(100), 0.5)),
        "noise_sd": kzs.LogNormal(math.log(0.1), 0.7),
    }
    return kzs.Case(kzs.Problem(model, prior, heads, kzs.GaussianNoise(_noise_sd)), truth, field=_log_k, label="head")
