"""The aquifer on cells three times as wide and as long, as a modeller's cheap version of it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from kzs_models import AquiferModel, SteadyFlow
from kzs_models._flow.aquifer import COLUMNS, LAYERS, OBSERVED_COLUMNS, OBSERVED_ROWS, ROWS, WELL_COLUMN, WELL_ROW

_MERGED = 3


class _Axis:
    """The fine cells in groups. The first and the last stay alone, so that the fixed heads keep their places."""

    def __init__(self, cells: int, width: float, observed: slice):
        self.groups = np.unique([-1, *np.arange(cells - 2) // _MERGED, cells], return_inverse=True)[1]
        members = np.arange(self.groups[-1] + 1)[:, None] == self.groups
        self.widths, self.averaging = width * members.sum(axis=1), members / members.sum(axis=1, keepdims=True)
        centres, wells = self.averaging @ np.arange(cells), np.arange(cells)[observed]
        self.interpolation = np.stack([np.interp(wells, centres, unit) for unit in np.eye(len(centres))], axis=1)


class CoarseAquifer:
    """Each cell takes the mean ln K of those that it replaces, and heads are interpolated between the centres."""

    def __init__(self) -> None:
        self.fine = fine = AquiferModel()
        self.rows, self.columns = _Axis(ROWS, 1.5, OBSERVED_ROWS), _Axis(COLUMNS, 2.0, OBSERVED_COLUMNS)
        head, rate = np.zeros((2, LAYERS, len(self.rows.widths), len(self.columns.widths)))
        head[..., 0], head[..., -1] = 60.0, 58.0
        rate[:, self.rows.groups[WELL_ROW], self.columns.groups[WELL_COLUMN]] = -0.015
        self.flow = SteadyFlow(self.columns.widths, self.rows.widths, fine.flow.thickness, head > 0, head, rate)

    def __call__(self, coefficients: Float[Array, " 120"]) -> Float[Array, " 243"]:
        heads = self.flow(self.rows.averaging @ self.fine.log_k(coefficients) @ self.columns.averaging.T)
        return jnp.ravel(self.rows.interpolation @ heads @ self.columns.interpolation.T)
