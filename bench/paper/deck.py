"""The plume of section 3.2 as its authors ran it, from the numbers in their deck."""

from pathlib import Path

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import kzs_jax as kzs
from kzs_models import cases
from kzs_models._cases.synthetic import as_arrays, simulate

from ..published import PUBLISHED

DECK = PUBLISHED / "zhang2020_plume.npz"
CORR_LENGTH = (20.0, 10.0)


class _StoredField(eqx.Module):
    mean: Float[Array, ""]
    along_y: Float[Array, "term row"]
    along_x: Float[Array, "term col"]

    def __call__(self, coefficients: Float[Array, " term"]) -> Float[Array, "row col"]:
        return self.mean + jnp.matmul(self.along_y.T * coefficients, self.along_x, precision="highest")


def published_plume(path: str | Path = DECK) -> kzs.Case:
    """The authors' basis, truth and noise, on our uniform grid.

    The data are our model's output plus their noise: the two programs' grid errors differ by far more than the noise.
    """
    with np.load(path) as deck:
        field = _StoredField(*as_arrays((deck["field_mean"], deck["kl_factor_y"], deck["kl_factor_x"])))
        values, noise, sd = deck["params_true"], deck["noise"], float(deck["noise_sd"][0])
    like = cases.plume(corr_length=CORR_LENGTH).problem
    model = eqx.tree_at(lambda model: model.field, like.forward, field)
    truth = as_arrays({"x_s": values[0], "y_s": values[1], "rates": values[2:8], "kl": values[8:]})
    data = np.asarray(simulate(model, truth)) + noise
    return kzs.Case(kzs.Problem(model, like.prior, data, kzs.GaussianNoise(sd)), truth, field=model.log_k)
