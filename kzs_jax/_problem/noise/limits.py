"""Limits of acceptability (Beven 2006): a likelihood that is flat inside the limits.

A density of zero outside them would give a search nothing to follow. So there it falls by a step that no draw climbs,
and then on with the distance. The residuals measure that distance, so Gauss-Newton steps lead into the behavioural set.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PRNGKeyArray, PyTree

from .base import HALF_LOG_TWO_PI, LIMITS, Errors, axes_of_settings, difference
from .families import WithSettings
from .settings import Data, Setting, as_sd

# The residual rises by the first for each half-width. It begins the second inside the limit, so that steps end within.
SLOPE, MARGIN = 50, 0.003
# Outside, the log density falls by this step.
_STEP = 100


class LimitsOfAcceptability(WithSettings):
    """Every prediction must lie within limits around its datum, and all that do are equally likely.

    The posterior is the prior within that behavioural set. The errors are uniform, so the evidence is the set's share
    of the prior over the product of the limits' widths. If no such parameters are found, the verdict says so.

    Args:
        below: How far a prediction may lie below its datum.
        above: How far above. By default the same.

    Example:
        ```python
        flow = np.array([5.1, 3.4, 1.9])
        noise = kzs.LimitsOfAcceptability(0.1 + 0.2 * flow)
        ```
    """

    below: Any
    above: Any

    def __init__(self, below: Setting, above: Setting | None = None):
        above, name = below if above is None else above, "LimitsOfAcceptability"
        self.below, self.above = as_sd(below, f"{name}'s below"), as_sd(above, f"{name}'s above")
        self._axes = axes_of_settings(below=below, above=above)

    @property
    def family(self) -> str:
        return LIMITS

    def _places(self, parameters: PyTree, prediction: Data, data: Data) -> tuple[Data, Data]:
        """Each error's place from -1 to 1 between its limits, and their width."""
        below, above = self._values(parameters, prediction, data, "below", "above")
        return (2 * difference(prediction, data) + (above - below)) / (below + above), below + above

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        place, width = self._places(parameters, prediction, data)
        wall, outside = SLOPE * (place - jnp.clip(place, MARGIN - 1, 1 - MARGIN)), jnp.abs(place) > 1
        # Inside it is zero, with the slope of Gaussian noise of the same variance. That gives the moves a first shape.
        residual = wall + 3**0.5 * (place - jax.lax.stop_gradient(place))
        # One step for all the data, since one for each would trap a search wherever another datum must leave first.
        # The logarithm keeps descents going to the very edge. Steeper residuals would too, but a finite difference
        # that reached past a limit would then show a set far narrower than it is.
        step = (_STEP + 20 * jnp.log1p(10 * jnp.sum(wall**2))) * outside / jnp.maximum(outside.sum(), 1)
        fall = jnp.where(outside.any(), step + wall**2 / 2, 0)
        return Errors(residual, jnp.log(width) + fall - residual**2 / 2 - HALF_LOG_TWO_PI, place + wall)

    def checked(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        return 3**0.5 * self._places(parameters, prediction, data)[0]

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        below, above = self._values(parameters, prediction, prediction, "below", "above")
        return prediction + jax.random.uniform(key, prediction.shape, prediction.dtype, -above, below)
