"""A problem as it stands at one call, and the programs that are traced from it."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PyTree

from .._base.checks import is_traced
from .._base.devices import ACCELERATOR_BATCH, on_accelerator, on_every_device
from .._base.tracing import Moment, Traced
from .parameters import arrays_and_log_prior, priors_of
from .problem import Problem, check_noise, flat_data, infers_noise, require_current_precision, with_prepared_noise
from .target import Batched, Target, point_at, with_gradient

Answer = TypeVar("Answer")


def floats(*shape: int) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(shape, jnp.result_type(float))


def require_problem(problem: Any) -> None:
    if not isinstance(problem, Problem):
        hint = " Pass its .problem." if hasattr(problem, "problem") else ""
        raise TypeError(f"problem must be a kzs.Problem, not {type(problem).__name__}.{hint}")
    require_current_precision(problem)
    check_noise(problem)


class Posterior:
    """Every call makes its own, so that it sees the user's functions as they are then. It never runs the model."""

    def __init__(self, problem: Problem, mesh: Mesh | None = None):
        require_problem(problem)
        self.problem, self.mesh, self.size = with_prepared_noise(problem), mesh, problem.size
        self.original, self._moment = problem, Moment()
        # How many runs can go at once: on the devices, in an outside model's pool, or as the user has said.
        self.batch = ACCELERATOR_BATCH * self.devices if on_accelerator() else 1
        self._memory: dict[tuple[Any, ...], Any] = {}

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def trace(self, function: Callable[..., PyTree], *examples: PyTree) -> Traced:
        """`function(problem, *arguments)`, for arguments shaped like `examples`."""
        try:
            return on_every_device(self._moment.trace(function, self.problem, *examples), self.mesh)
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "JAX cannot trace the model: it passes a parameter to NumPy, or to Python's if or float. Write it "
                "with jax.numpy, or wrap it as kzs.ExternalModel(fn, output_shape)."
            ) from error

    def batched(self, function: Callable[..., PyTree], width: int, *shared: PyTree) -> Batched:
        """`function(problem, position, *shared)` for `width` positions."""

        def mapped(problem: Problem, positions: Array, *shared: PyTree) -> PyTree:
            return jax.vmap(lambda position: function(problem, position, *shared))(positions)

        mesh = None if width % self.devices else self.mesh
        local = width if mesh is None else width // mesh.size
        return Batched(self.trace(mapped, floats(local, self.size), *shared), width, mesh)

    def remembered(self, question: Callable[..., Answer], *arguments: Any) -> Answer:
        """`question(self, *arguments)`, asked once."""
        if (question, *arguments) not in self._memory:
            self._memory[question, *arguments] = question(self, *arguments)
        return self._memory[question, *arguments]

    def evaluator(self, width: int) -> Batched:
        return self.remembered(Posterior.batched, point_at, width)

    def gradients(self, width: int, user: str, remedy: str) -> Batched:
        self.evaluator(width)
        try:
            return self.remembered(Posterior.batched, with_gradient, width)
        except Exception as error:  # JAX reports a missing derivative rule through many exception types.
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            raise TypeError(
                f"{user} needs a model that JAX can differentiate, and this one cannot be. {remedy} ({reason})"
            ) from error

    def target(self, chains: int, derivatives: Batched | None = None) -> Target:
        observed, uniform = on_every_device((self._observed(), self._uniform()), self.mesh)
        return Target(self.evaluator(chains), observed, uniform, derivatives)

    def own_units(self) -> Traced:
        """A position's parameters, and what turns its log density into one over them."""
        return self.remembered(Posterior.trace, _own_units, floats(self.size))

    @property
    def rows(self) -> int:
        """Of the Jacobian: one for each datum, and one more for each if the noise is inferred."""
        return sum(data.size for data in jax.tree.leaves(self.problem.data)) * (1 + infers_noise(self.problem))

    def _observed(self) -> Bool[Any, " n"]:
        data = flat_data(self.problem)
        return ~jnp.isnan(data) if is_traced(data) else ~np.isnan(data)

    def _uniform(self) -> Bool[np.ndarray, " k_or_0"]:
        priors = priors_of(self.problem)
        flat = np.concatenate([np.full(p.normal_shape, p.is_uniform).ravel() for p in priors])
        return flat if flat.any() else flat[:0]


def _own_units(problem: Problem, position: Float[Array, " k"]) -> tuple[PyTree, Float[Array, ""]]:
    parameters, log_prior = arrays_and_log_prior(problem, position)
    return parameters, log_prior + jnp.sum(position**2) / 2
