"""The posterior as samplers see it: a density over standard normal coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, Float, Int, PyTree

from .priors import LogUniform, Uniform
from .problem import (
    Problem,
    errors_at,
    log_likelihood_at,
    pointwise_log_likelihood,
    predict,
    priors_of,
    with_prepared_noise,
)

Generation = Int[Array, ""]
CHAIN_AXIS = "chains"
# Beyond this a prediction is a sentinel such as 1e30, and its square would overflow float32.
_LARGEST_MISFIT = 1e15


class Point(NamedTuple):
    """A position, with what the model gave there."""

    position: Float[Array, "*chains k"]
    log_density: Float[Array, "*chains"]
    """The log likelihood less half the squared position; minus infinity where the run failed."""
    residual: Float[Array, "*chains n"]
    log_scale: Float[Array, "*chains n_or_0"]
    """Empty unless the noise is inferred."""
    misfit: Float[Array, "*chains"]

    @property
    def failed(self) -> Bool[Array, "*chains"]:
        return ~jnp.isfinite(self.log_density)


def residual_in_units_of(points: Point, log_scale: Float[Array, "*chains n_or_0"]) -> Float[Array, "*chains n"]:
    """Residuals over one common noise sd, where each point has inferred its own."""
    return points.residual * jnp.exp(points.log_scale - log_scale) if log_scale.size else points.residual


class Cost(NamedTuple):
    evaluations: Int[Array, "*generations"]
    derivatives: Int[Array, "*generations"]
    failures: Int[Array, "*generations"]

    @staticmethod
    def of(evaluations: Any = 0, derivatives: Any = 0, failures: Any = 0) -> "Cost":
        return Cost(*(jnp.asarray(count, jnp.int32) for count in (evaluations, derivatives, failures)))

    @staticmethod
    def of_running(points: Point) -> "Cost":
        return Cost.of(points.log_density.size, failures=points.failed.sum())

    def plus(self, other: "Cost") -> "Cost":
        """The sum, with `other` added up over any axes that it has."""
        return Cost.of(*(mine + theirs.sum() for mine, theirs in zip(self, other, strict=True)))


class Target(eqx.Module):
    problem: Problem
    mesh: Mesh | None = eqx.field(static=True)

    def __init__(self, problem: Problem, mesh: Mesh | None = None):
        self.problem = with_prepared_noise(problem)
        self.mesh = None if mesh is None else Mesh(mesh.devices.ravel(), (CHAIN_AXIS,))

    @property
    def size(self) -> int:
        return self.problem.size

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    @property
    def observed(self) -> Bool[Array, " n"]:
        return ~jnp.isnan(self.problem.data.ravel())

    @property
    def uniform(self) -> Bool[np.ndarray, " k"]:
        """Which parameters have a prior that is flat, in them or in their log."""
        flat = [np.full(prior.shape, isinstance(prior, Uniform | LogUniform)) for prior in priors_of(self.problem)]
        return np.concatenate([entries.ravel() for entries in flat])

    def at(self, position: Float[Array, " k"]) -> Point:
        """One model run."""
        problem, empty = self.problem, jnp.zeros(0)
        parameters = problem.from_normal(position)
        if problem.forward is None:
            log_likelihood = log_likelihood_at(problem, parameters)
            residual, log_scale, misfit = empty, empty, jnp.full((), jnp.nan, float)
        else:
            errors = errors_at(problem, parameters, predict(problem, parameters))
            log_likelihood = pointwise_log_likelihood(problem, errors).sum()
            residual = errors.residual.ravel()
            log_scale = errors.log_scale.ravel() if problem.noise.inferred else empty
            misfit = jnp.sqrt(jnp.sum(errors.standardised**2) / self.observed.sum())
        log_density = log_likelihood - jnp.sum(position**2) / 2
        sound = jnp.isfinite(log_density) & ~(misfit > _LARGEST_MISFIT)
        return Point(
            position,
            jnp.where(sound, log_density, -jnp.inf),
            jnp.where(sound, residual, 0),
            jnp.where(sound, log_scale, 0),
            misfit,
        )

    def evaluate(self, positions: Float[Array, "chains k"]) -> Point:
        return self.over_chains(self.at, positions)

    def over_chains(self, function: Callable[..., PyTree], *arguments: PyTree, at_once: int = 0) -> PyTree:
        """`vmap`, with each device of the mesh taking its own chains.

        `function` must hold its arrays as a pytree, such as an `eqx.Partial`: `shard_map` cannot index arrays
        that a closure brings in. `at_once` bounds how many chains a device holds at a time.
        """

        shared, rest = eqx.partition(function, eqx.is_array)

        def mapped(shared: PyTree, local: tuple[PyTree, ...]) -> PyTree:
            function = eqx.combine(shared, rest)
            count = len(jax.tree.leaves(local)[0])
            if not 0 < at_once < count:
                return jax.vmap(function)(*local)
            # A divisor, since a remainder would compile the function twice.
            batch = max(size for size in range(1, at_once + 1) if count % size == 0)
            batches = jax.tree.map(lambda leaf: leaf.reshape(count // batch, batch, *leaf.shape[1:]), local)
            outputs = jax.lax.map(lambda some: jax.vmap(function)(*some), batches)
            return jax.tree.map(lambda leaf: leaf.reshape(count, *leaf.shape[2:]), outputs)

        if self.mesh is None:
            return mapped(shared, arguments)
        split = PartitionSpec(CHAIN_AXIS)
        sharded = jax.shard_map(
            mapped, mesh=self.mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
        )
        # Adaptation needs every chain, so each device keeps a copy of the results.
        return self.replicated(sharded(shared, self.replicated(arguments)))

    def replicated(self, tree: PyTree) -> PyTree:
        if self.mesh is None:
            return tree
        return jax.lax.with_sharding_constraint(tree, NamedSharding(self.mesh, PartitionSpec()))
