"""The paper's two source identification models (sections 3.2 and 3.4, Tables 2 and 3)."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._flow.kl import KLField
from .._model import Model
from .._transport.plume import Plume
from .._transport.table import TabulatedPlume

SOURCE_BOUNDS: dict[str, tuple[ArrayLike, ArrayLike]] = {"x_s": (3, 5), "y_s": (4, 6), "rates": (np.zeros(6), 8)}
SOURCE_TRUTH = {"x_s": 3.52, "y_s": 4.44, "rates": np.array([5.69, 7.88, 6.31, 1.49, 6.87, 5.55])}
BIMODAL_BOUNDS = {"x_s": (3, 5), "y_s": (3, 7), "rate": (10, 13), "t_on": (3, 5), "t_off": (9, 11)}
BIMODAL_TRUTH = {"x_s": 3.85, "y_s": 6.0, "rate": 11.04, "t_on": 4.9, "t_off": 9.08}

_X, _Y = np.linspace(0, 20, 81), np.linspace(0, 10, 41)
# The well positions of Zhang and others (2020), from their deck.
_WELL_X = (12.125, 5.5, 6.1, 6.5, 14.0, 13.9, 6.3, 13.5, 6.875, 7.5, 10.125, 14.125, 10.625, 11.125, 7.625)
_WELL_Y = (5.75, 5.0, 4.1, 5.8, 3.0, 8.5, 6.8, 5.5, 4.875, 7.5, 4.375, 4.125, 5.125, 6.125, 6.125)


def _transport(times: ArrayLike, well_xy: ArrayLike) -> Plume:
    return Plume(
        _X,
        _Y,
        head_left=12,
        head_right=11,
        porosity=0.25,
        alpha_l=0.3,
        alpha_t=0.03,
        times=times,
        well_xy=well_xy,
    )


class PlumeModel(Model):
    """135 concentrations (nine times, wells fastest), then 15 heads."""

    field: KLField
    transport: Plume

    def __init__(self, corr_length: tuple[float, float] = (10.0, 5.0)) -> None:
        self.field = KLField(_X, _Y, corr_length=corr_length, terms=100, mean=2.0, variance=1.0)
        self.transport = _transport(np.arange(4.0, 13.0), self.wells)

    @property
    def wells(self) -> Float[np.ndarray, "15 2"]:
        return np.column_stack([_WELL_X, _WELL_Y])

    def log_k(self, parameters: dict[str, Array]) -> Float[Array, "41 81"]:
        return self.field(parameters["kl"])

    def __call__(self, parameters: dict[str, Array]) -> Float[Array, " 150"]:
        source = jnp.stack([parameters["x_s"], parameters["y_s"]])
        concentrations, heads = self.transport(self.log_k(parameters), source, parameters["rates"], jnp.arange(7.0))
        return jnp.concatenate([concentrations.ravel(), heads])


class BimodalSourceModel(Model):
    """Five concentrations at one well. The paper's text does not place it; (10, 5) gives its two modes."""

    transport: TabulatedPlume

    def __init__(self) -> None:
        transport = _transport(np.arange(6.0, 15.0, 2.0), np.array([[10.0, 5.0]]))
        self.transport = transport.tabulate(np.full((len(_Y), len(_X)), np.log(8.0)), start=BIMODAL_BOUNDS["t_on"][0])

    def __call__(self, parameters: dict[str, Array]) -> Float[Array, " 5"]:
        source, edges = (jnp.stack([parameters[a], parameters[b]]) for a, b in (("x_s", "y_s"), ("t_on", "t_off")))
        return self.transport(source, parameters["rate"][None], edges)[0][:, 0]
