"""Hamiltonian Monte Carlo for a posterior that is a thin, curved sheet."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import flag, floats_like, int32, numpy_for, on_host, select, take
from .._base.checks import require_count, require_share
from .._base.keys import KeyWords
from .._base.random import as_normal, random_bits, unit_interval
from .._problem.model.posterior import Posterior
from .._problem.model.target import Point, Target
from .._problem.problem import Problem
from .._warmup.fit import Learned
from .._warmup.jacobians import BATCH, Jacobian, by_columns, lanes
from .._warmup.linearise import Lineariser
from ..moves._manifold import MOST_ITERATIONS, Frame, Lifted, follow_surface
from .base import (
    NO_MOVE,
    Block,
    Feedback,
    Generation,
    Lengths,
    Staged,
    Step,
    Symptoms,
    Walkers,
    accept_or_stay,
    require_forward,
)
from .frames import frame, frames_at
from .kalman_hmc import NO_JUMPS

# A little over a quarter turn, which gives an independent draw where the surface is flat.
_FIRST_PATH, _LONGEST_PATH = 0.8, 1.9
_PATH_JITTER = 0.2
_FIRST_STEP, _LONGEST_STEP = 0.6, 1.0
# Paths are shortened only where changes of area, which no step size helps, would leave fewer accepted than this.
# With fewer, a chain that lands where the area is small stays for dozens of paths.
_LEAST_ACCEPTANCE = 0.7
# This share of the paths take steps that are up to this much shorter, to get in and out of sharp bends.
_CAREFUL_SHARE, _MOST_CARE = 0.1, 8


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    log_path: Float[Array, ""]
    age: Int[Array, ""]


class Kernel(NamedTuple):
    learned: None
    tuning: Tuning


class Carried(NamedTuple):
    frames: Frame
    momenta: Lifted
    stale: Bool[Array, ""]
    """Whether the chains were put in place without their frames and momenta."""


class ManifoldHMC(Staged):
    """For very precise data and a differentiable model: Hamiltonian moves that keep to the posterior's sheet.

    Every step takes a whole Jacobian, so it pays only where `KalmanHMC` is forced into hundreds of tiny steps.

    Args:
        target_acceptance: The share of paths that the step size alone should let through.
        max_steps: The most Jacobians in one path.
    """

    target_acceptance: float = 0.8
    max_steps: int = 32
    move_names: ClassVar = ("manifold",)
    defaults: ClassVar = Lengths(chains=8, warmup=40, draws=200)
    carried_type: ClassVar = Carried
    kernel_type: ClassVar = Kernel
    refit_shares: ClassVar = (0.45,)

    def __check_init__(self) -> None:
        require_share(self.target_acceptance, "target_acceptance")
        require_count(self.max_steps, "max_steps", 1)

    def check(self, problem: Problem) -> None:
        require_forward(self, problem, instead="DreamZS()")

    def target(self, posterior: Posterior, chains: int) -> Target:
        posterior.gradients(chains, "ManifoldHMC", "Use ExactKalman(), which needs no derivatives.")
        jacobian = _whole_jacobian(posterior, max(BATCH, lanes(posterior) * posterior.devices // chains))
        return posterior.target(chains, posterior.batched(functools.partial(frame, jacobian), chains))

    def lineariser(self, posterior: Posterior, chains: int) -> Lineariser:
        return Lineariser.by(_whole_jacobian(posterior, lanes(posterior)), posterior, chains, posterior.rows)

    def begin(self, key: KeyWords, chains: Point, learned: Learned | None, warmup: int) -> tuple[Kernel, Walkers]:
        (count, k), n, xp = chains.position.shape, chains.residual.shape[1], numpy_for(chains)
        shapes = ((n, min(n, k)), (k + min(n, k), min(n, k)), (), (k,))
        frames = Frame(*(xp.zeros((count, *shape), chains.position.dtype) for shape in shapes))
        log_step, log_path = floats_like(chains.position, np.log(_FIRST_STEP), np.log(_FIRST_PATH))
        tuning = Tuning(log_step, log_path, int32(0))
        momenta = xp.zeros((count, k + n), chains.position.dtype)
        return Kernel(None, tuning), Walkers(chains, Carried(frames, momenta, flag(True)))

    def relocated(self, carried: Carried, hosts: Array) -> Carried:
        return carried._replace(frames=take(carried.frames, hosts), momenta=take(carried.momenta, hosts))

    def advice(self, symptoms: Symptoms) -> list[str]:
        unknown = "Paths diverge where the model's derivatives are NaN. KalmanHMC() and ExactKalman() can go there."
        return [*[unknown] * symptoms.diverged, NO_JUMPS]

    def _steps(self, tuning: Tuning, jitter: Any) -> tuple[Int[Array, ""], Float[Array, ""]]:
        xp = numpy_for(tuning)
        path, step = xp.exp(tuning.log_path) * (1 + _PATH_JITTER * jitter), xp.exp(tuning.log_step)
        # The nearest number, since a second Jacobian is a high price for a path that is a little too long.
        steps = xp.maximum(xp.round(path / step), 1)
        size = xp.where(steps > self.max_steps, step, path / steps)
        return xp.minimum(steps, self.max_steps).astype(jnp.int32), size

    def most_runs(self, kernel: Kernel) -> int:
        return int(self._steps(on_host(kernel.tuning), 1.001)[0]) * (2 * MOST_ITERATIONS + 2)

    def move(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        before, (frames, last, stale) = walkers
        count, lifted = len(before.position), before.position.shape[1] + before.residual.shape[1]
        bits = random_bits(key, generation, (count, 4 + lifted))
        jitter, choice, degree = unit_interval(bits[0, :3])
        careful = choice < _CAREFUL_SHARE
        steps, size = self._steps(kernel.tuning, 2 * jitter - 1)
        size /= jnp.where(careful, _MOST_CARE**degree, 1)
        # One step of no length fetches missing frames, without a second compiled copy of the model.
        steps, size = jnp.where(stale, 1, steps), jnp.where(stale, 0, size)
        # Stale ones belong to other points, and a NaN among them would break that step.
        frames, last = jax.tree.map(lambda leaf: jnp.where(stale, 0, leaf), (frames, last))

        # A short path keeps most of its momentum for the next, which then carries on the same way (Horowitz 1991).
        noise, angle = as_normal(bits[:, 4:]), jnp.minimum(steps * size, jnp.pi / 2)
        momenta = jax.vmap(Frame.along)(frames, jnp.cos(angle) * last + jnp.sin(angle) * noise)
        paths = follow_surface(
            target.evaluate, functools.partial(frames_at, target), before, frames, momenta, size, steps
        )
        kinetic = jnp.where(paths.broken, -jnp.inf, jnp.sum(momenta**2 - paths.momenta**2, axis=1) / 2)
        correction = jnp.where(stale, jnp.inf, kinetic + frames.log_area - paths.frames.log_area)
        chains, accepted, probability = accept_or_stay(bits[:, 3], before, paths.end, correction)
        integration = jnp.nan_to_num(jnp.exp(jnp.minimum(paths.end.log_density - before.log_density + kinetic, 0)))
        # No step size gets past an unknown frame, so tuning learns nothing. The verdict must hear of the place.
        barred = jnp.isnan(frames.log_area + paths.frames.log_area)
        integration = jnp.where(barred, self.target_acceptance, integration)
        probability = jnp.where(barred, _LEAST_ACCEPTANCE * integration, probability)
        feedback = Feedback(jnp.full(count, careful, jnp.int32), probability, integration)
        momenta = jnp.where(stale, noise, select(accepted, paths.momenta, _turned_back(momenta)))
        carried = Carried(select(accepted | stale, paths.frames, frames), momenta, stale & paths.broken.all())
        return Walkers(chains, carried), Step.of(jnp.where(stale, NO_MOVE, 0), accepted, paths.cost, barred, feedback)

    def adapt(self, kernel: Kernel, block: Block) -> Tuning:
        tuning, step = kernel.tuning, take(block.steps, 0)
        assert step.feedback is not None
        careful, probability, integration = step.feedback
        rate = (tuning.age + 2.0) ** -0.6
        log_step = tuning.log_step + 1.5 * rate * (integration.mean() - self.target_acceptance)
        log_path = tuning.log_path + 2 * rate * (probability - _LEAST_ACCEPTANCE * integration).mean()
        limits = math.log(_LONGEST_STEP), math.log(_LONGEST_PATH)
        tuned = Tuning(jnp.minimum(log_step, limits[0]), jnp.minimum(log_path, limits[1]), tuning.age + 1)
        return select((step.move != NO_MOVE) & (careful[0] == 0), tuned, tuning)


def _turned_back(momenta: Lifted) -> Lifted:
    """What a rejected path must leave, for momenta that are kept to stay in balance."""
    return -momenta


def _whole_jacobian(posterior: Posterior, at_once: int) -> Jacobian:
    """Never from finite differences, whose error would break the paths' reversibility."""
    forward = by_columns(posterior, posterior.rows)
    return Jacobian(forward, posterior.size if forward else posterior.rows, at_once)
