"""Measuring what the floating-point type loses, beside the noise and the posterior's width."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._base.compiling import quick
from ..._base.jax_versions import enable_x64
from ..._base.tracing import Traced
from ..priors.conditional import size
from ..priors.joint import joint_of
from ..priors.parameters import model_input, parameter_arrays
from ..problem import Problem, errors_at, flat_data, layout_of
from .posterior import Posterior, floats
from .target import Point, Positions

# In posterior sds, or for a density in its log. Below these, rounding hides in Monte Carlo error.
TOLERATED_SHIFT, TOLERATED_JITTER = 0.1, 0.3


def inspection(posterior: Posterior, position: Float[Array, " k"]) -> tuple[Float[Array, "3 k"], Float[Array, ""]]:
    """The prior's probe, and the data's rounding with the noise as it is at `position`. It runs no model."""
    return _called(posterior.remembered(Posterior.trace, inspection_at, floats(posterior.size)), position)


@quick
def _called(function: Traced, argument: Array) -> Any:
    return function(argument)


def inspection_at(problem: Problem, position: Array) -> tuple[Array, Array]:
    return _prior_probe(problem), _data_rounding(problem, position)


def _prior_probe(problem: Problem) -> Float[Array, "3 k"]:
    """The parameters at three fixed points, by which a saved run recognises its prior."""
    points = jnp.outer(jnp.array([-1.3, 0.2, 1.7]), jnp.linspace(1, 0.5, problem.size))
    arrays = parameter_arrays(problem, points, packed=True)
    if joint_of(problem.prior):
        # A derived value may need the whole model, and may be a constant but for rounding.
        arrays = {name: array for name, array in arrays.items() if size(problem.prior[name])}
    leaves = jax.tree.leaves(arrays)
    return jnp.concatenate([leaf.reshape(3, -1) for leaf in leaves], axis=1, dtype=float)


def _data_rounding(problem: Problem, position: Float[Array, " k"]) -> Float[Array, ""]:
    """How far the posterior's mean could move, in its sds, if each datum were off by half its last digit."""
    if problem.forward is None:
        return jnp.zeros(())
    data, parameters = jnp.nan_to_num(flat_data(problem)), model_input(problem, position)
    # Alternate signs, because a noise model may take differences.
    signs = 1 - 2 * (jnp.arange(data.size) % 2).reshape(data.shape)
    neighbours = jnp.nextafter(data, signs * jnp.inf)
    predictions = map(layout_of(problem).tree, (data, neighbours))
    exact, rounded = (errors_at(problem, parameters, prediction).standardised for prediction in predictions)
    digits = jnp.where(data == 0, 0, rounded - exact)
    return jnp.linalg.norm(jnp.where(jnp.isfinite(digits), digits, 0).ravel()) / 2


def arithmetic_error(posterior: Posterior, chains: Point) -> float:
    """How much the log density varies between the chains from what float64 gives; zero if that cannot be known.

    This sees rounding inside the model, such as the difference of two dates.
    """
    if (precise := in_float64(posterior, chains.position)) is None:
        return 0.0
    return jitter(precise.log_density, chains.log_density)


def jitter(precise: Any, rounded: Any) -> float:
    """An error that all the log densities share does no harm."""
    with np.errstate(invalid="ignore"):
        errors = precise - rounded
    errors = errors[np.isfinite(errors)]
    return float(errors.std()) if errors.size else 0.0


def in_float64(posterior: Posterior, positions: Positions) -> Point | None:
    """What a float32 problem gives with more digits. None if it is not one, or that cannot be known."""
    if positions.dtype != np.float32 or posterior.evaluator(len(positions)).local.calls_host:
        return None

    def widened(leaf: Array) -> Array:
        is_narrow = eqx.is_array(leaf) and leaf.dtype == np.float32
        return jax.device_put(np.asarray(leaf, np.float64)) if is_narrow else leaf

    try:
        with enable_x64(True), warnings.catch_warnings(action="ignore"):
            precise = Posterior(jax.tree.map(widened, posterior.original))
            precise.at_once = posterior.at_once
            return _called(precise.evaluator(len(positions)).local, widened(positions))
    except Exception:  # A model may be written for float32 alone, and a TPU has nothing else.
        return None


def rounding_errors(posterior: Posterior, points: Point) -> tuple[np.ndarray, np.ndarray] | None:
    """Against float64, at each point that both can run: the length of the residuals' error, and the log density's."""
    if (precise := in_float64(posterior, points.position)) is None:
        return None
    sound = ~(points.failed | precise.failed)
    lengths = np.linalg.norm(precise.residual[sound] - points.residual[sound], axis=1)
    return lengths, np.abs(precise.log_density[sound] - points.log_density[sound])
