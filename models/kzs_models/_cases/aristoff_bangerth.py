"""The benchmark of Aristoff and Bangerth (2023), SIAM Review 65(4), arXiv 2102.07263."""

import os
import zipfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

import kzs_jax as kzs

from .._model import Model
from .poisson import CELLS, ELEMENTS, solve

_READINGS_ACROSS, _NOISE_SD = 13, 0.05
_READINGS = _READINGS_ACROSS**2
_WANTED = f"Give an .npz with an array named data, or a text file of the benchmark's {_READINGS} measurements."


class PoissonModel(Model):
    """64 coefficients to 169 readings of u, each in the benchmark's order."""

    def log_coefficient(self, theta: Float[ArrayLike, " 64"]) -> Float[Array, "8 8"]:
        return jnp.log(jnp.reshape(theta, (CELLS, CELLS)))

    def __call__(self, theta: Float[ArrayLike, " 64"]) -> Float[Array, " 169"]:
        theta = jnp.asarray(theta, float)
        if theta.shape != (CELLS**2,):
            raise ValueError(
                f"Expected {CELLS**2} coefficients in a flat array, got shape {theta.shape}. Use jax.vmap for a batch."
            )
        points = ELEMENTS * np.arange(1, _READINGS_ACROSS + 1) / (_READINGS_ACROSS + 1)
        hats = np.maximum(0, 1 - abs(points[:, None] - np.arange(1, ELEMENTS)))
        return jnp.einsum("ia,ab,jb->ji", hats, solve(theta), hats, precision="highest").ravel()


def aristoff_bangerth(data: str | os.PathLike[str]) -> kzs.Case:
    """The 64 coefficients of a Poisson equation, from 169 readings of its solution with noise sd 0.05.

    Args:
        data: The authors' measurements, which are not distributed with this package: an .npz with an array named
            `data`, or a text file of 169 numbers parted by spaces, commas or lines. `#` starts a comment.
    """
    model = PoissonModel()
    # The paper's exp(−(ln θ)² / 8) is a density in θ, not in ln θ, which moves the mean of ln θ from 0 to 4.
    prior = kzs.LogNormal(4, 2, shape=CELLS**2)
    problem = kzs.Problem(model, prior, _measurements(data), kzs.GaussianNoise(_NOISE_SD))
    return kzs.Case(problem, field=model.log_coefficient, label="u")


def _measurements(file: str | os.PathLike[str]) -> Float[np.ndarray, " 169"]:
    if not isinstance(file, str | os.PathLike):
        raise TypeError(f"data must be a file's path, not {type(file).__name__}. {_WANTED}")
    if not (path := Path(file)).is_file():
        raise FileNotFoundError(f"There is no file {path}. {_WANTED}")
    try:
        values = _from_archive(path) if zipfile.is_zipfile(path) else _from_text(path)
    except (ValueError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} cannot be read: {error}. {_WANTED}") from error
    if values.size != _READINGS:
        raise ValueError(f"{path} holds {values.size} numbers. {_WANTED}")
    if np.isinf(values).any():
        raise ValueError(f"{path} holds an infinite value. Write nan for a missing measurement.")
    return values.ravel()


def _from_archive(path: Path) -> np.ndarray:
    with np.load(path) as archive:
        if "data" not in archive:
            raise ValueError(f"its arrays are named {', '.join(archive) or 'nothing'}")
        return np.asarray(archive["data"], float)


def _from_text(path: Path) -> np.ndarray:
    try:
        lines = path.read_text(encoding="utf-8-sig").splitlines()
    except UnicodeDecodeError:
        raise ValueError("it is neither an .npz nor UTF-8 text") from None
    return np.array([float(word) for line in lines for word in line.partition("#")[0].replace(",", " ").split()])
