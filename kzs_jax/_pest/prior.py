"""The prior that PEST++ assumes, cut at the bounds; or a uniform one."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from .._base.arrays import matmul
from .._base.checks import covariance_factor
from .._base.labels import Axes
from .._base.reading import on_device
from .._problem.priors.base import TruncatedNormal, Uniform
from .._problem.priors.names import NamedPrior
from .._problem.priors.quantiles import Values, beyond, within
from .._problem.priors.settings import inner_bounds
from .covariance import read_covariance
from .parameters import Parameter, Parameters
from .sections import Sections
from .text import existing, number

KINDS = ("normal", "uniform")
_SDS_BETWEEN_BOUNDS = "4"
# Stands in for the coordinate of a value on its bound.
_FAR = 8.0


class PestPrior(NamedPrior):
    """Each transformed value has its marginal, and a Gaussian copula joins them.

    A correlated normal that is cut jointly has no smooth map from normal coordinates. Cutting each entry for itself
    keeps the rank correlations, as PEST++ does when it moves a draw back to its bounds.
    """

    marginals: TruncatedNormal | Uniform
    correlation_factor: Float[Array, "k k"] | None
    is_log: Bool[Array, " k"]
    low: Float[Array, " k"]
    high: Float[Array, " k"]
    names: tuple[str, ...] = eqx.field(static=True, repr=False)
    description: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(
        self,
        adjustable: list[Parameter],
        names: tuple[str, ...],
        marginals: TruncatedNormal | Uniform,
        correlation_factor: Float[Array, "k k"] | None,
        description: str,
    ):
        self.marginals, self.correlation_factor = marginals, correlation_factor
        self.is_log = jnp.asarray([each.transform == "log" for each in adjustable])
        low, high = np.array([(each.low, each.high) for each in adjustable]).T
        self.low, self.high = map(on_device, inner_bounds("A PEST parameter", low, high))
        self.names, self.description, self.shape, self._axes = names, description, (len(names),), ()

    @property
    def is_uniform(self) -> bool:
        return self.marginals.is_uniform

    def _transformed(self, value: Values) -> Values:
        return jnp.where(self.is_log, jnp.log10(jnp.where(self.is_log, value, 1)), value)

    def _independent(self, correlated: Values) -> Values:
        if self.correlation_factor is None:
            return correlated
        return solve_triangular(self.correlation_factor, correlated.T, lower=True).T

    def from_normal(self, u: Values) -> Values:
        correlated = u if self.correlation_factor is None else matmul(self.correlation_factor, u)
        transformed = self.marginals.from_normal(correlated)
        value = jnp.where(self.is_log, 10 ** jnp.where(self.is_log, transformed, 0), transformed)
        return within(value, self.low, self.high)

    def to_normal(self, value: Values) -> Values:
        return self._independent(self.marginals.to_normal(self._transformed(value)))

    def log_density(self, value: Values) -> Float[Array, ""]:
        inside, marginals = within(value, self.low, self.high), self.marginals
        transformed = within(self._transformed(inside), marginals.low, marginals.high)
        stretch = jnp.where(self.is_log, transformed * math.log(10) + math.log(math.log(10)), 0)
        total = marginals.log_density(transformed) - stretch.sum()
        if self.correlation_factor is not None:
            correlated = marginals.to_normal(transformed)
            on_bound = jnp.where(transformed > marginals.low / 2 + marginals.high / 2, _FAR, -_FAR)
            correlated = jnp.where(jnp.isfinite(correlated), correlated, on_bound)
            total += jnp.sum(correlated**2 - self._independent(correlated) ** 2) / 2
            total -= jnp.log(jnp.diag(self.correlation_factor)).sum()
        return jnp.where(beyond(value, self.low, self.high).any(), -jnp.inf, total)


def transformed(parameters: list[Parameter], field: str) -> Float[np.ndarray, " k"]:
    """A field of each parameter, or its log to base 10 if the parameter is log-transformed."""
    values = [getattr(each, field) for each in parameters]
    return np.array([math.log10(x) if p.transform == "log" else x for p, x in zip(parameters, values, strict=True)])


def read_prior(sections: Sections, parameters: Parameters, kind: str) -> tuple[PestPrior, Float[np.ndarray, " k"]]:
    """With each transformed parameter's sd, before it is cut."""
    adjustable = parameters.adjustable
    names = tuple(name for name, each in parameters.every.items() if each.is_adjustable)
    low, high = transformed(adjustable, "low"), transformed(adjustable, "high")
    marginals: TruncatedNormal | Uniform
    if kind == "uniform":
        marginals, sd, factor = Uniform(low, high), (high - low) / math.sqrt(12), None
        description = "uniform between the bounds"
    else:
        sd, factor, source = _spread(sections, parameters, names, high - low)
        marginals = TruncatedNormal(transformed(adjustable, "centre"), sd, low, high)
        has_means = any(each.centre != each.initial for each in adjustable)
        description = f"normal about {'the mean column or ' * has_means}PARVAL1, {source}, cut at the bounds"
    description += "; in log10 for log parameters." if any(each.transform == "log" for each in adjustable) else "."
    return PestPrior(adjustable, names, marginals, factor, description), sd


def _spread(
    sections: Sections, parameters: Parameters, names: tuple[str, ...], widths: Float[np.ndarray, " k"]
) -> tuple[Float[np.ndarray, " k"], Float[Array, "k k"] | None, str]:
    """The sds, the Cholesky factor of any correlations, and where they came from."""
    path, adjustable = sections.path, parameters.adjustable
    if file := sections.options.get("parcov"):
        matrix_file = existing(path.parent, file, f"{path.name}, parcov")
        covariance = read_covariance(matrix_file, path.parent, list(names), list(parameters.every))
        order = sorted(range(len(names)), key=names.__getitem__)
        if covariance.ndim == 1:
            return np.sqrt(covariance[order]), None, f"with the variances in {file}"
        sd = np.sqrt(np.diag(covariance)[order])
        factor = covariance_factor(covariance[np.ix_(order, order)] / np.outer(sd, sd), f"The matrix in {file}")
        return sd, on_device(factor), f"with the covariance in {file}"
    count = number(sections.options.get("par_sigma_range", _SDS_BETWEEN_BOUNDS), "par_sigma_range", path.name)
    if count <= 0:
        raise ValueError(f"{path.name}: par_sigma_range is {count:g}. Give the number of sds between the bounds.")
    given = np.array([each.sd for each in adjustable])
    sources = ["the standard_deviation column"] * bool(np.isfinite(given).any())
    sources += [f"the bounds {count:g} sds apart"] * bool(np.isnan(given).any())
    return np.where(np.isnan(given), widths / count, given), None, f"with {' or else '.join(sources)}"
