"""The map from standard normal coordinates to a latent site's value."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from numpyro.distributions import constraints, transforms
from numpyro.distributions.util import matrix_to_tril_vec

from .._base.arrays import matmul
from .._base.labels import Axes
from .._problem.priors.base import Normal, Prior
from .._problem.priors.discrete import Categorical, Discrete, Integer
from .._problem.priors.families import Beta, Dirichlet, Gamma, StudentT
from .._problem.priors.inverse_cdf import InverseCdf
from .._problem.priors.numpyro_families import is_known
from .._problem.priors.quantiles import NORMAL, Values
from .sites import Shape, unmasked


class SiteMap(NamedTuple):
    """One of our priors, and then NumPyro's transforms."""

    base: Prior
    steps: tuple[Any, ...] = ()
    is_exact: bool = True
    """Whether it takes a normal draw to a draw from the site's distribution."""

    def from_normal(self, u: Values) -> tuple[Array, Float[Array, ""]]:
        """The value, and its log density under this map."""
        value = self.base.from_normal(u)
        log_density = self.base.log_density(value)
        if not isinstance(self.base, Discrete):
            # Settings that other sites have made impossible, such as a negative scale, must fail the run.
            value = jnp.where(jnp.isnan(jax.lax.stop_gradient(log_density)), jnp.nan, value)
        for step in self.steps:
            before, value = value, step(value)
            log_density -= jnp.sum(step.log_abs_det_jacobian(before, value))
        return value, log_density

    def to_base(self, value: Array) -> tuple[Array, Float[Array, ""]]:
        """What the base prior would have given, and the value's log density under this map."""
        log_slope = jnp.zeros(())
        for step in reversed(self.steps):
            after, value = value, step.inv(value)
            log_slope += jnp.sum(step.log_abs_det_jacobian(value, after))
        return value, self.base.log_density(value) - log_slope


class _Wide(Prior):
    """The sinh of a normal variable, for an unconstrained value of unknown size.

    A million lies at a coordinate of 14.5. Taken as its own coordinate, its square would swamp the log density.
    """

    shape: Shape = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False, default=())

    def from_normal(self, u: Values) -> Values:
        return jnp.sinh(u)

    def to_normal(self, value: Values) -> Values:
        return jnp.arcsinh(value)

    def log_density(self, value: Values) -> Float[Array, ""]:
        return jnp.sum(NORMAL.log_density(jnp.arcsinh(value)) - jnp.log(jnp.hypot(1, value)))


def whitened(factor: Float[Array, "*batch n n"], vector: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """A factor that the whole batch shares is not repeated."""
    return jnp.vectorize(lambda a, b: solve_triangular(a, b, lower=True), signature="(n,n),(n)->(n)")(factor, vector)


def coloured(factor: Float[Array, "*batch n n"], white: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    return matmul(factor, white[..., None])[..., 0]


def log_diagonal(factor: Float[Array, "*batch n n"], shape: Shape) -> Float[Array, "*batch n"]:
    return jnp.broadcast_to(jnp.log(jnp.diagonal(factor, axis1=-2, axis2=-1)), shape)


class _Correlate(NamedTuple):
    """NumPyro's `LowerCholeskyAffine` takes no batch of factors."""

    loc: Array
    factor: Array

    def __call__(self, x: Values) -> Values:
        return self.loc + coloured(self.factor, x)

    def inv(self, y: Values) -> Values:
        return whitened(self.factor, y - self.loc)

    def log_abs_det_jacobian(self, x: Values, y: Values) -> Values:
        return log_diagonal(self.factor, x.shape)


class _Shear(NamedTuple):
    """A step that keeps volumes."""

    forward: Callable[[Values], Values]
    inv: Callable[[Values], Values]

    def __call__(self, x: Values) -> Values:
        return self.forward(x)

    def log_abs_det_jacobian(self, x: Values, y: Values) -> float:
        return 0.0


_RUNNING_SUM = _Shear(lambda x: jnp.cumsum(x, axis=-1), lambda y: jnp.diff(y, axis=-1, prepend=0))
# Rounding errors on the diagonal would be judged as if they were draws.
_UNIT_DIAGONAL = _Shear(lambda x: jnp.where(jnp.eye(x.shape[-1], dtype=bool), 1, x), lambda y: y)


def _vine(d: Any, shape: Shape) -> SiteMap:
    """An LKJ factor's partial correlations are independent betas (Lewandowski, Kurowicka and Joe 2009)."""
    columns = matrix_to_tril_vec(jnp.broadcast_to(jnp.arange(d.dimension), shape[-2:]), diagonal=-1)
    concentration = jnp.expand_dims(d.concentration, -1) + (d.dimension - 2 - columns) / 2
    base = Beta(concentration, concentration, shape=shape[:-2] + columns.shape)
    halved_logit = transforms.SigmoidTransform().inv, transforms.AffineTransform(0, 0.5)
    return SiteMap(base, (*halved_logit, transforms.CorrCholeskyTransform()))


def _coin(d: Any, shape: Shape) -> SiteMap:
    return SiteMap(Categorical(jnp.stack([1 - d.probs, d.probs], axis=-1), shape=shape))


# By exact class, since a subclass may have another density. Ours compile sooner than `InverseCdf` does.
_MAPS: dict[type, Callable[[Any, Shape], SiteMap]] = {
    dist.Normal: lambda d, shape: SiteMap(Normal(d.loc, d.scale, shape=shape)),
    dist.StudentT: lambda d, shape: SiteMap(StudentT(d.df, d.loc, d.scale, shape=shape)),
    dist.Gamma: lambda d, shape: SiteMap(Gamma(d.concentration, d.rate, shape=shape)),
    dist.Beta: lambda d, shape: SiteMap(Beta(d.concentration1, d.concentration0, shape=shape)),
    dist.Dirichlet: lambda d, shape: SiteMap(Dirichlet(d.concentration, shape=shape)),
    dist.MultivariateNormal: lambda d, shape: SiteMap(Normal(0, 1, shape=shape), (_Correlate(d.loc, d.scale_tril),)),
    dist.GaussianRandomWalk: lambda d, shape: SiteMap(
        Normal(0, jnp.expand_dims(d.scale, -1), shape=shape), (_RUNNING_SUM,)
    ),
    dist.LKJCholesky: _vine,
    dist.DiscreteUniform: lambda d, shape: SiteMap(Integer(d.low, d.high, shape=shape)),
    **dict.fromkeys((dist.BernoulliProbs, dist.BernoulliLogits), _coin),
    **dict.fromkeys(
        (dist.CategoricalProbs, dist.CategoricalLogits, dist.OrderedLogistic),
        lambda d, shape: SiteMap(Categorical(d.probs, shape=shape)),
    ),
}


def _exact(distribution: Any, shape: Shape) -> SiteMap | None:
    d, mask = unmasked(distribution)
    if mask is not None:
        return None
    if type(d) in _MAPS:
        return _MAPS[type(d)](d, shape)
    if type(d).log_prob is dist.TransformedDistribution.log_prob:
        inner = _exact(d.base_dist, transforms.ComposeTransform(d.transforms).inverse_shape(shape))
        return inner and inner._replace(steps=(*inner.steps, *d.transforms))
    if not isinstance(d, dist.TransformedDistribution) and is_known(d):
        return SiteMap(InverseCdf(d.expand(shape)))
    return None


def _over_support(d: Any, shape: Shape) -> SiteMap:
    try:
        step = transforms.biject_to(d.support)
    except NotImplementedError:
        raise ValueError(
            f"NumPyro has no bijection onto the support of {type(d).__name__}. Sample an unconstrained site and "
            "transform it, or use numpyro.handlers.reparam."
        ) from None
    return SiteMap(_Wide(tuple(step.inverse_shape(shape))), (step,), is_exact=False)


def site_map(distribution: Any, shape: Shape, is_flat: bool) -> SiteMap:
    """A site `is_flat` if a mask leaves some entries with no prior, so that they may lie far from its distribution."""
    d, _ = unmasked(distribution)
    if isinstance(d, dist.Delta):
        raise ValueError("A latent Delta has no density to sample. Use numpyro.deterministic.")
    if d.support.is_discrete:
        if found := _exact(d, shape):
            return found
        raise ValueError(
            f"A latent {type(d).__name__} cannot be sampled. Use Bernoulli, Categorical or DiscreteUniform, or sum it "
            "out. If it is an observation, pass its data, and leave out missing ones with numpyro.handlers.mask."
        )
    found = (None if is_flat else _exact(d, shape)) or _over_support(d, shape)
    return found._replace(steps=(*found.steps, _UNIT_DIAGONAL)) if d.support is constraints.corr_matrix else found
