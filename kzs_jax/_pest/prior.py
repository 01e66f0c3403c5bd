"""The prior that PEST++ assumes, or that its ensemble describes, cut at the bounds; or a uniform one."""

import math
from typing import NamedTuple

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
from . import vectors
from .correlations import Block, Correlations
from .covariance import read_covariance
from .fitted_prior import cut_normals, fitted_blocks
from .groups import Preferred
from .parameters import Parameter, Parameters
from .realisations import read_realisations
from .sections import Sections
from .text import existing, listed, located, number

KINDS = ("normal", "uniform", "covariance")
_SDS_BETWEEN_BOUNDS = "4"
# Stands in for the coordinate of a value on its bound.
_FAR = 8.0


class PestPrior(NamedPrior):
    """Each transformed value has its marginal, and a Gaussian copula joins them.

    A correlated normal that is cut jointly has no smooth map from normal coordinates. Cutting each entry for itself
    keeps the rank correlations, as PEST++ does when it moves a draw back to its bounds.

    The correlations are a whole matrix's `correlation_factor`, or `blocks`, or neither.
    """

    marginals: TruncatedNormal | Uniform
    correlation_factor: Float[Array, "k k"] | None
    blocks: Correlations | None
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
        blocks: list[Block],
        description: str,
    ):
        self.marginals, self.correlation_factor = marginals, correlation_factor
        self.blocks = Correlations(blocks) if blocks else None
        self.is_log = jnp.asarray(np.array([each.transform == "log" for each in adjustable]))
        low, high = np.array([(each.low, each.high) for each in adjustable]).T
        self.low, self.high = map(on_device, inner_bounds("A PEST parameter", low, high))
        self.names, self.description, self.shape, self._axes = names, description, (len(names),), ()

    @property
    def is_uniform(self) -> bool:
        return self.marginals.is_uniform

    def as_dict(self, vector: Values) -> dict[str, Values]:
        entries = super().as_dict(vector)
        vectors.remember(vector, list(entries.values()))
        return entries

    def _transformed(self, value: Values) -> Values:
        return jnp.where(self.is_log, jnp.log10(jnp.where(self.is_log, value, 1)), value)

    def _independent(self, correlated: Values) -> Values:
        if self.correlation_factor is None:
            return correlated if self.blocks is None else self.blocks.times(correlated, -0.5)
        return solve_triangular(self.correlation_factor, correlated.T, lower=True).T

    def from_normal(self, u: Values) -> Values:
        correlated = u if self.correlation_factor is None else matmul(self.correlation_factor, u)
        correlated = correlated if self.blocks is None else self.blocks.times(u, 0.5)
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
        if self.correlation_factor is not None or self.blocks is not None:
            correlated = marginals.to_normal(transformed)
            on_bound = jnp.where(transformed > marginals.low / 2 + marginals.high / 2, _FAR, -_FAR)
            correlated = jnp.where(jnp.isfinite(correlated), correlated, on_bound)
            total += jnp.sum(correlated**2 - self._independent(correlated) ** 2) / 2
        if self.correlation_factor is not None:
            total -= jnp.log(jnp.diag(self.correlation_factor)).sum()
        if self.blocks is not None:
            total -= self.blocks.log_determinant / 2
        return jnp.where(beyond(value, self.low, self.high).any(), -jnp.inf, total)


def transformed(parameters: list[Parameter], field: str) -> Float[np.ndarray, " k"]:
    """A field of each parameter, or its log to base 10 if the parameter is log-transformed."""
    values = [getattr(each, field) for each in parameters]
    return np.array([math.log10(x) if p.transform == "log" else x for p, x in zip(parameters, values, strict=True)])


class PriorReading(NamedTuple):
    """`sds` are of the transformed parameters, before the cut. `has_preferred` if the preferred values were used."""

    prior: PestPrior
    sds: Float[np.ndarray, " k"]
    notes: list[str]
    has_preferred: bool


def read_prior(sections: Sections, parameters: Parameters, kind: str, preferred: list[Preferred]) -> PriorReading:
    adjustable, options = parameters.adjustable, sections.options
    names = tuple(name for name, each in parameters.every.items() if each.is_adjustable)
    low, high = transformed(adjustable, "low"), transformed(adjustable, "high")
    marginals: TruncatedNormal | Uniform
    factor, blocks, notes, has_preferred = None, list[Block](), list[str](), False
    file = options.get("ies_par_en", "") if kind == "normal" else ""
    if file and not located(sections.path.parent, file).is_file():
        notes.append(f"ies_par_en is not used: there is no file {file}. The prior is what PEST++ would draw from.")
        file = ""
    if kind == "uniform":
        marginals, sd = Uniform(low, high), (high - low) / math.sqrt(12)
        description = "uniform between the bounds"
    elif file:
        values, notes = read_realisations(located(sections.path.parent, file), parameters)
        values = parameters.transformed(values)
        centre, sd = cut_normals(values, low, high)
        blocks, are_joined = fitted_blocks(values, [each.group for each in adjustable])
        marginals = TruncatedNormal(centre, sd, low, high)
        ties = "correlations" + " within each group" * (not are_joined) if blocks else "no correlation beyond chance"
        description = f"normal, fitted to the {len(values):,} realisations in {file}, with {ties}, cut at the bounds"
        if "parcov" in options:
            notes.append(f"parcov is not used, since {file} gives the prior. To use it, give prior='covariance'.")
    else:
        sd, factor, source = _spread(sections, parameters, names, high - low)
        centre, has_means = transformed(adjustable, "centre"), any(each.centre != each.initial for each in adjustable)
        description = f"normal about {'the mean column or ' * has_means}PARVAL1, {source}, cut at the bounds"
        if has_preferred := bool(preferred) and "parcov" not in options:
            blocks = _set_preferred(preferred, adjustable, centre, sd)
            files = listed(each.covariance.file for each in preferred)
            description += f"; but for regularised parameters, about their preferred values with {files}"
        marginals = TruncatedNormal(centre, sd, low, high)
    description += "; in log10 for log parameters." if parameters.is_log.any() else "."
    return PriorReading(PestPrior(adjustable, names, marginals, factor, blocks, description), sd, notes, has_preferred)


def _set_preferred(
    preferred: list[Preferred], adjustable: list[Parameter], centre: np.ndarray, sd: np.ndarray
) -> list[Block]:
    """Changes those parameters' entries in `centre` and `sd`, and gives their correlations."""
    index, blocks = {each.name: column for column, each in enumerate(adjustable)}, []
    for (_, names, covariance), centres in preferred:
        columns = np.array([index[name] for name in names])
        centre[columns], sd[columns] = centres, np.sqrt(np.diag(covariance))
        values, directions = np.linalg.eigh(covariance / np.outer(sd[columns], sd[columns]))
        blocks.append(Block(columns, directions, values.clip(np.finfo(float).eps)))
    return blocks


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
