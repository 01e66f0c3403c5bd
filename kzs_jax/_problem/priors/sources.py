"""Telling a distribution when we see one, and making a prior of another library's."""

from typing import Any

from .base import MultivariateNormal, Prior, is_prior
from .conditional import Conditional
from .families import Dirichlet
from .inverse_cdf import InverseCdf
from .numpyro_families import is_numpyros, unwrapped
from .scipy_families import from_scipy, is_scipys


def is_distribution(node: Any) -> bool:
    if isinstance(node, type):
        return False
    is_ours = is_prior(node) or isinstance(node, Conditional)
    return is_ours or is_scipys(node) or (hasattr(node, "icdf") and hasattr(node, "batch_shape"))


def as_prior(distribution: Any) -> Prior:
    if is_prior(distribution):
        return distribution
    if is_scipys(distribution):
        return from_scipy(distribution)
    inner = unwrapped(distribution)
    name = type(inner).__name__ if is_numpyros(type(inner)) else ""
    if name == "Dirichlet":
        return Dirichlet(inner.concentration, shape=distribution.shape())
    if name == "MultivariateNormal" and len(distribution.shape()) == 1:
        return MultivariateNormal(inner.mean, inner.covariance_matrix)
    return InverseCdf(distribution)
