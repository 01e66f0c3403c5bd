"""The three-layer aquifer of Zhang et al. (2020), section 3.3, with the geometry of the authors' deck."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._model import Model
from .kl import KLField
from .steady import SteadyFlow

LAYERS, ROWS, COLUMNS = 3, 40, 35
WELL_ROW, WELL_COLUMN = 17, 16
OBSERVED_ROWS, OBSERVED_COLUMNS = slice(2, 35, 4), slice(4, 29, 3)


class AquiferModel(Model):
    """KL coefficients of ln K (`terms` per layer, top layer first) to 243 heads.

    The heads are ordered by layer, then row, then column.
    """

    field: KLField
    flow: SteadyFlow

    def __init__(self, terms: int = 40):
        # The deck draws its field on a 52.5 x 80 domain, not on the 70 x 60 m aquifer.
        x, y = np.linspace(0, 52.5, COLUMNS), np.linspace(0, 80, ROWS)
        self.field = KLField(x, y, corr_length=(37.5, 60.0), terms=terms, mean=-6.5, variance=0.5)

        fixed_head, well_rate = np.zeros((2, LAYERS, ROWS, COLUMNS))
        fixed_head[..., 0], fixed_head[..., -1] = 60.0, 58.0
        well_rate[:, WELL_ROW, WELL_COLUMN] = -0.015
        self.flow = SteadyFlow(
            dx=2.0,
            dy=1.5,
            thickness=np.array([8.0, 14.0, 18.0]),
            fixed_mask=fixed_head > 0,
            fixed_head=fixed_head,
            well_rate=well_rate,
            kh_over_kv=1.0,
        )

    def log_k(self, coefficients: Float[ArrayLike, " parameters"]) -> Float[Array, "3 40 35"]:
        """The natural log of the conductivity in each cell."""
        coefficients = jnp.asarray(coefficients)
        terms = self.field.terms
        if coefficients.shape != (LAYERS * terms,):
            raise ValueError(
                f"Expected {LAYERS * terms} coefficients ({terms} per layer) in a flat array, "
                f"got shape {coefficients.shape}. Use jax.vmap for a batch."
            )
        return self.field(coefficients.reshape(LAYERS, terms))

    def __call__(self, coefficients: Float[ArrayLike, " parameters"]) -> Float[Array, " 243"]:
        return self.flow(self.log_k(coefficients))[:, OBSERVED_ROWS, OBSERVED_COLUMNS].ravel()
