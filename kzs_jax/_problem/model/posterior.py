"""A problem as it stands at one call, and the programs that are traced from it."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, PyTree

from ..._base.arrays import equal_batch, in_groups, merged
from ..._base.checks import is_traced
from ..._base.device_memory import free_memory, is_out_of_memory, most_bytes, working_bytes
from ..._base.devices import ACCELERATOR_BATCH, off_any_mesh, on_accelerator, on_every_device, spans_processes
from ..._base.tracing import Moment, Traced
from ..priors.alike import grouped
from ..priors.joint import joint_of
from ..priors.parameters import angle_coordinates, arrays_and_log_prior, priors_of
from ..priors.periodic import ring_log_factor, ring_residuals
from ..problem import (
    Problem,
    Summed,
    as_sampled,
    check_noise,
    flat_data,
    infers_noise,
    require_current_precision,
    residual_count,
    with_prepared_noise,
)
from .gradient import AT_ONCE, ForwardGradient
from .target import Batched, Point, Target, point_at, with_gradient

Answer = TypeVar("Answer")
# Of the device's free memory, for the model's own arrays. The rest is for the chains and the moves.
_MODELS_SHARE = 0.5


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

    def __init__(self, problem: Problem, mesh: Mesh | None = None, *, keeps_outputs: bool = False):
        require_problem(problem)
        problem = problem if mesh is None else off_any_mesh(problem)
        self.problem = with_prepared_noise(problem if keeps_outputs else as_sampled(problem))
        self.mesh, self.size = mesh, problem.size
        self.original, self._moment = problem, Moment()
        self._grouped = [] if joint_of(problem.prior) else grouped(priors_of(self.problem))
        # How many runs can go at once: on the devices, in an outside model's pool, or as the user has said.
        self.batch = ACCELERATOR_BATCH * self.devices if on_accelerator() else 1
        # The most runs or passes that a device takes at once, if it has run out of memory or the user has said.
        self.at_once: int | None = None
        self._widest = 1
        # Whether to raise, where finite differences would otherwise take the place of the model's derivatives.
        self.insists_on_derivatives = False
        # The user's cheap version of `forward`.
        self.coarse: Callable[[PyTree], PyTree] | None = None
        self._has_reverse_mode: bool | None = None
        self._memory: dict[tuple[Any, ...], Any] = {}

    @property
    def devices(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def sum_residuals(self) -> None:
        """From now on the methods see a plain log-likelihood."""
        self.problem, self._memory = Summed(self.problem), {}
        # One such run fills a CPU's cache, and several together are slower.
        if not on_accelerator():
            self.limit(1)

    @property
    def is_summed(self) -> bool:
        return isinstance(self.problem, Summed)

    def trace(self, function: Callable[..., PyTree], *examples: PyTree) -> Traced:
        """`function(problem, *arguments)`, for arguments shaped like `examples`."""
        try:
            return on_every_device(
                self._moment.trace(function, self.problem, *examples, concrete=self._grouped), self.mesh
            )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                "JAX cannot trace the model: it passes a parameter to NumPy, or to Python's if or float. Write it "
                "with jax.numpy, or wrap it as kzs.ExternalModel(fn, output_shape)."
            ) from error

    def batched(self, function: Callable[..., PyTree], width: int, *shared: PyTree) -> Batched:
        """`function(problem, position, *shared)` for `width` positions, in as many parts as the memory requires.

        A function that makes several passes together says how many, as its `at_once`.
        """
        mesh = None if width % self.devices else self.mesh
        local = width if mesh is None else width // mesh.size
        examples, lanes = (floats(local, self.size), *shared), getattr(function, "at_once", 1)
        size = local if self.at_once is None else min(local, max(self.at_once // lanes, 1))
        traced = self.trace(_in_parts(function, size), *examples)
        # An outside model's runs take none of the device's memory.
        if not traced.calls_host:
            while size > 1 and (excess := self._excess(traced, examples)) > 1:
                size = max(1, int(size / max(excess, 2)))
                traced = self.trace(_in_parts(function, size), *examples)
            self._widest = max(self._widest, size * lanes)
        return Batched(traced, width, mesh)

    def _excess(self, traced: Traced, examples: tuple[PyTree, ...]) -> float:
        """Its working memory over what there is room for. Processes that share a mesh must not differ in this."""
        if spans_processes(self.mesh):
            return 0
        free = free_memory() if self.mesh is None else min(map(free_memory, self.mesh.devices.flat))
        room = max(_MODELS_SHARE * free, 1)
        return 0 if room == np.inf or most_bytes(traced.jaxpr) <= room else working_bytes(traced, *examples) / room

    @property
    def can_halve(self) -> bool:
        """One of several processes cannot start again while the others wait for it."""
        return min(self._widest, self.at_once or self._widest) > 1 and not spans_processes(self.mesh)

    def halve(self) -> None:
        self.limit(min(self._widest, self.at_once or self._widest) // 2)

    def limit(self, at_once: int) -> None:
        """For the programs that are asked for from now on."""
        self.at_once, self._widest, self._memory = at_once, 1, {}

    def narrowed(self, passes: int) -> int:
        """As many of so many passes as may go together."""
        return min(passes, self.at_once or passes)

    def remembered(self, question: Callable[..., Answer], *arguments: Any) -> Answer:
        """`question(self, *arguments)`, asked once."""
        if (question, *arguments) not in self._memory:
            self._memory[question, *arguments] = question(self, *arguments)
        return self._memory[question, *arguments]

    def evaluator(self, width: int) -> Batched:
        return self.remembered(Posterior.batched, point_at, width)

    def gradients(self, width: int, user: str = "This method", remedy: str = "") -> Batched:
        """By reverse mode, or for a model that lacks it by forward mode."""
        self.evaluator(width)
        try:
            return self.remembered(Posterior._gradients, width)
        except Exception as error:  # JAX reports a missing derivative rule through many exception types.
            if is_out_of_memory(error):
                raise
            reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
            raise TypeError(
                f"{user} needs a model that JAX can differentiate, and this one cannot be. {remedy} ({reason})"
            ) from error

    def _gradients(self, width: int) -> Batched:
        if self._has_reverse_mode is not False:
            try:
                gradients, self._has_reverse_mode = self.batched(with_gradient, width), True
                return gradients
            except Exception as error:
                if self._has_reverse_mode or is_out_of_memory(error):
                    raise
                self._has_reverse_mode = False
        forward = self._forward_gradient
        return dataclasses.replace(self.batched(forward, width), passes=forward.passes)

    @property
    def _forward_gradient(self) -> ForwardGradient:
        return ForwardGradient(self.size, self.narrowed(AT_ONCE))

    @property
    def has_reverse_mode(self) -> bool:
        """A `while_loop` has none, nor a solver that is built on one."""
        if self._has_reverse_mode is None:
            with contextlib.suppress(Exception):
                self._gradients(self.devices)
        return bool(self._has_reverse_mode)

    @property
    def gradient(self) -> Callable[[Problem, Array], tuple[Point, Array]]:
        """Of one position, for use inside another function of the problem."""
        return with_gradient if self.has_reverse_mode else self._forward_gradient

    def target(self, chains: int, derivatives: Batched | None = None) -> Target:
        observed, uniform = on_every_device((self._observed(), self._uniform()), self.mesh)
        return Target(self.evaluator(chains), observed, uniform, derivatives)

    def own_units(self) -> Traced:
        """A position's parameters, to be `unpacked`, and what turns its log density into one over them."""
        return self.remembered(Posterior.trace, own_units_at, floats(self.size))

    @property
    def rows(self) -> int:
        """Of the Jacobian: one for each residual, and one more for each if the noise is inferred."""
        return self.remembered(Posterior._rows)

    def _rows(self) -> int:
        return residual_count(self.problem) * (1 + infers_noise(self.problem))

    @property
    def observations(self) -> int:
        return int(np.sum(~np.isnan(flat_data(self.problem))))

    def _observed(self) -> Bool[Any, " n"]:
        data = np.zeros(0) if self.is_summed else flat_data(self.problem)
        xp = jnp if is_traced(data) else np
        return ~xp.isnan(xp.pad(data, (0, residual_count(self.problem) - data.size)))

    def _uniform(self) -> Bool[np.ndarray, " k_or_0"]:
        priors = priors_of(self.problem)
        flat = np.concatenate([np.full(p.normal_shape, p.is_uniform).ravel() for p in priors])
        return flat if flat.any() else flat[:0]


def _in_parts(function: Callable[..., PyTree], most: int) -> Callable[..., PyTree]:
    """Over a batch of positions, of which at most `most` go together. No part is padded, so no run is added."""

    def mapped(problem: Problem, positions: Array, *shared: PyTree) -> PyTree:
        together, count = jax.vmap(lambda position: function(problem, position, *shared)), len(positions)
        if most >= count:
            return together(positions)
        # Equal parts if they can be had, since a remainder compiles the model a second time.
        size = most if count % equal_batch(count, most) else equal_batch(count, most)
        whole = count - count % size
        outputs = merged(jax.lax.map(together, in_groups(positions[:whole], size)))
        if whole == count:
            return outputs
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), outputs, together(positions[whole:]))

    return mapped


def own_units_at(problem: Problem, position: Float[Array, " k"]) -> tuple[PyTree, Float[Array, ""]]:
    parameters, log_prior = arrays_and_log_prior(problem, position)
    if (angles := angle_coordinates(problem)).size:
        log_prior -= ring_log_factor(ring_residuals(position[angles]))
    return parameters, log_prior + jnp.sum(position**2) / 2
