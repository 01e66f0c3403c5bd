"""One problem, in the forms that other packages take."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree

import kzs_jax as kzs
from kzs_jax._base.trees import named_leaves
from kzs_jax._problem.model.target import Point, point_at
from kzs_jax._problem.priors.parameters import priors_of
from kzs_jax._problem.priors.tree import is_prior
from kzs_jax._problem.problem import log_likelihood_at, parameter_names, with_prepared_noise

from ..problems import columns

Vector = Float[Array, " k"]


class Posterior:
    """`u` is the standard normal coordinates, and `theta` the natural parameters in the order written.

    The two orders differ for a dict of priors, whose keys JAX sorts. The prior is also given as SciPy has it:
    `family`, `loc` and `scale`. Unless the priors are all normal or all uniform, `theta` is `u`, which serves every
    peer better than bounds and heavy tails would.
    """

    def __init__(self, name: str, problem: kzs.Problem, seed: int = 0):
        self.name, self.problem, self.size, self.seed = name, problem, problem.size, seed
        self._prepared = with_prepared_noise(problem)
        _, self._unravel = ravel_pytree(problem.from_normal(jnp.zeros(self.size)))
        self._to_sorted = np.argsort(self._as_written(self._unravel(jnp.arange(self.size, dtype=float))))
        kinds = {type(prior) for prior in priors_of(problem)}
        self._is_standardised = kinds not in ({kzs.Uniform}, {kzs.Normal})
        self.low, self.high = np.full(self.size, -np.inf), np.full(self.size, np.inf)
        if kinds == {kzs.Uniform}:
            self.low, self.high = self._prior_setting("low"), self._prior_setting("high")
            self.family, self.loc, self.scale = "uniform", self.low, self.high - self.low
        elif kinds == {kzs.Normal}:
            self.family, self.loc, self.scale = "norm", self._prior_setting("loc"), self._prior_setting("scale")
        else:
            self.family, self.loc, self.scale = "norm", np.zeros(self.size), np.ones(self.size)

    def point(self, u: Vector) -> Point:
        return point_at(self._prepared, u)

    def log_density_in_normal(self, u: Vector) -> Float[Array, ""]:
        return self.point(u).log_density

    def natural(self, u: Vector) -> Vector:
        return u if self._is_standardised else self._as_written(self.problem.from_normal(u))

    def columns(self, result: kzs.Result) -> Float[np.ndarray, "chains draws k"]:
        if self._is_standardised:
            return np.asarray(jax.jit(jax.vmap(jax.vmap(self.problem.to_normal)))(result.draws))
        return columns(result)

    def log_likelihood(self, theta: Vector) -> Float[Array, ""]:
        """Minus infinity where the model fails, and outside the bounds, where it is never run."""
        if self._is_standardised:
            return self.point(theta).log_likelihood
        bounded = jnp.clip(theta, self.low, self.high)
        value = log_likelihood_at(self._prepared, self._unravel(bounded[self._to_sorted]))
        return jnp.where(jnp.all(bounded == theta) & jnp.isfinite(value), value, -jnp.inf)

    def log_density(self, theta: Vector) -> Float[Array, ""]:
        log_prior = -jnp.sum(((theta - self.loc) / self.scale) ** 2) / 2 if self.family == "norm" else 0
        return self.log_likelihood(theta) + log_prior

    def prior_draw(self, rng: np.random.Generator) -> Float[np.ndarray, " k"]:
        standard = rng.normal(size=self.size) if self.family == "norm" else rng.uniform(size=self.size)
        return self.loc + self.scale * standard

    def _as_written(self, tree: PyTree) -> Vector:
        leaves = named_leaves(tree)
        return jnp.concatenate([jnp.ravel(leaves[name]) for name in parameter_names(self.problem)])

    def _prior_setting(self, setting: str) -> Float[np.ndarray, " k"]:
        values = jax.tree.map(
            lambda prior: jnp.broadcast_to(getattr(prior, setting), prior.shape), self.problem.prior, is_leaf=is_prior
        )
        return np.asarray(self._as_written(values), float)
