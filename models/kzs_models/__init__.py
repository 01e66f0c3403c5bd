"""The hydrologic models and case studies of Zhang, Vrugt and others (2020), in JAX."""

from . import cases
from ._flow.aquifer import AquiferModel
from ._flow.kl import KLField
from ._flow.steady import SteadyFlow
from ._hmodel.forcing import synthetic_forcing
from ._hmodel.model import HModel
from ._records import Record, read_record
from ._transport.plume import Plume

__all__ = [
    "AquiferModel",
    "HModel",
    "KLField",
    "Plume",
    "Record",
    "SteadyFlow",
    "cases",
    "read_record",
    "synthetic_forcing",
]
