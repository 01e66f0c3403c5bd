"""The rainfall-runoff model of Schoups and Vrugt (2010)."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._model import Model
from .interception import intercept
from .plan import plan_days
from .routing import route
from .soil import Soil, drain_soil

_INITIAL_STORE = 1e-5  # mm
# Days. Added to K_F and K_S, so that a store with no delay still has finite derivatives.
_LEAST_DELAY = 1e-6


class HModel(Model):
    """Daily discharge (mm/day) from daily precipitation and potential evaporation (mm/day).

    Call it with the seven parameters in the order of `parameter_names`. Every store starts all but empty,
    so leave a warm-up period out of any fit. The result is NaN if the solve has not converged, or if the
    parameters have no physical meaning or lie too far outside the paper's prior to be solved accurately.

    Forcing that is negative, not finite or of unequal lengths raises `ValueError`. Traced forcing is checked for
    shape only.

    Example:
        ```python
        model = kzs_models.HModel(*kzs_models.synthetic_forcing(days=365))
        assert model.parameter_names == ("I_max", "S_max", "Q_max", "alpha_E", "alpha_F", "K_F", "K_S")
        ```
    """

    parameter_names: ClassVar = ("I_max", "S_max", "Q_max", "alpha_E", "alpha_F", "K_F", "K_S")

    precip: Float[Array, " days"]
    pet: Float[Array, " days"]

    def __init__(self, precip: ArrayLike | Sequence[float], pet: ArrayLike | Sequence[float]):
        self.precip = _checked_forcing("precip", precip)
        self.pet = _checked_forcing("pet", pet)
        if self.precip.shape != self.pet.shape:
            raise ValueError(f"precip has {self.precip.size} days and pet has {self.pet.size}. Give both for each day.")

    def __call__(self, params: Float[ArrayLike, " 7"] | Sequence[ArrayLike]) -> Float[Array, " days"]:
        params = jnp.asarray(params)
        if params.shape != (len(self.parameter_names),):
            raise ValueError(
                f"HModel takes the 7 parameters {', '.join(self.parameter_names)}, but got shape "
                f"{params.shape}. For a batch, use jax.vmap(model)."
            )
        dtype = jnp.result_type(params, self.precip, self.pet)
        return _discharge(params.astype(dtype), self.precip.astype(dtype), self.pet.astype(dtype))


def _checked_forcing(name: str, values: ArrayLike | Sequence[float]) -> Float[Array, " days"]:
    series = jnp.asarray(values)
    if series.ndim != 1 or series.size == 0:
        raise ValueError(f"{name} must hold one value per day, but has shape {series.shape}.")
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        known = np.asarray(values)
        bad = np.flatnonzero(~(np.isfinite(known) & (known >= 0)))
        if bad.size:
            raise ValueError(
                f"{name} must be finite and not negative, but {name}[{bad[0]}] is {known[bad[0]]} "
                f"({bad.size} of {known.size} days are bad). Fill gaps in the forcing first."
            )
    return series.astype(jnp.promote_types(series.dtype, jnp.float32))


@jax.jit
def _discharge(
    params: Float[Array, " 7"], precip: Float[Array, " days"], pet: Float[Array, " days"]
) -> Float[Array, " days"]:
    i_max, s_max, q_max, alpha_e, alpha_f, k_f, k_s = params
    fast_rate, slow_rate = 1 / (k_f + _LEAST_DELAY), 1 / (k_s + _LEAST_DELAY)

    throughfall, demand = intercept(precip, pet, i_max, _INITIAL_STORE)
    days = plan_days(precip > pet, throughfall, demand, i_max).in_units_of(s_max)
    initial = _INITIAL_STORE / s_max
    runoff, percolation = drain_soil(days, Soil(q_max / s_max, alpha_e, alpha_f), fast_rate, slow_rate, initial)
    discharge = s_max * (route(runoff, fast_rate, initial) + route(percolation, slow_rate, initial))

    meaningful = (i_max > 0) & (s_max > 0) & (q_max >= 0) & (k_f >= 0) & (k_s >= 0)
    # The fixed steps have been checked this far, well beyond the prior.
    resolved = (i_max <= 50) & (i_max <= 10 * s_max) & (q_max <= 50 * s_max)
    resolved &= (alpha_e >= -10) & (alpha_e <= 300) & (jnp.abs(alpha_f) <= 15)
    # A product, where a selection would leave a failed run with a derivative of zero.
    return discharge * jnp.where(meaningful & resolved & jnp.isfinite(discharge).all(), 1, jnp.nan)
