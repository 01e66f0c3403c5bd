"""Hamiltonian Monte Carlo for a posterior that is a thin, curved sheet."""

import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import flag, floats_like, int32, numpy_for, on_host, select
from .._base.checks import require_count, require_share
from .._base.keys import KeyWords
from .._base.random import as_normal, random_bits, unit_interval
from .._base.tally import current_tally
from .._geometry.derivatives import Lineariser
from .._geometry.jacobians import BATCH, Jacobian, by_columns, lanes
from .._geometry.model import MAX_RANK
from .._problem.model.posterior import Posterior
from .._problem.model.target import Point, Positions, Target
from ..moves._manifold import MOST_ITERATIONS, Frame, Lifted, follow_surface
from .geometry_fit import without_outliers
from .knowledge import Context
from .manifold_frames import frame, frames_at
from .named import NO_JUMPS, Lengths, Staged
from .protocol import NO_MOVE, Generation, Kernel, Price, Step, Walkers, accept_or_stay

# A little over a quarter turn, which gives an independent draw where the surface is flat.
_LONGEST_PATH = 1.9
# Paths differ by up to this share, so that none keeps coming back to its start.
_PATH_JITTER = 0.2
# Paths are shortened only where changes of area, which no step size helps, would leave fewer accepted than this.
# With fewer, a chain that lands where the area is small stays for dozens of paths.
_LEAST_ACCEPTANCE = 0.7
# This share of the paths take steps that are up to this much shorter, to get in and out of sharp bends.
_CAREFUL_SHARE, _MOST_CARE = 0.1, 8


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    log_path: Float[Array, ""]
    age: Int[Array, ""]


class Carried(NamedTuple):
    frames: Frame
    momenta: Lifted
    stale: Bool[Array, ""]
    """Whether the chains were put in place without their frames and momenta."""


class ManifoldHMC(Staged):
    """For very precise data and a differentiable model: Hamiltonian moves that keep to the posterior's sheet.

    It is the manifold lifting of Au, Graham and Thiery (2023). Each step is retraced to check that it is reversible, so
    the Metropolis rule makes it exact. Every step takes a whole Jacobian, so it pays only where
    `KalmanHMC` is forced into hundreds of tiny steps.

    Args:
        target_acceptance: The share of paths that the step size alone should let through.
        max_steps: The most Jacobians in one path.
    """

    target_acceptance: float = 0.8
    max_steps: int = 32
    name: ClassVar = "manifold"
    defaults: ClassVar = Lengths(chains=8, warmup=40, draws=200)
    carried_type: ClassVar = Carried
    tuning_type: ClassVar = Tuning
    refit_shares: ClassVar = (0.45,)

    def __check_init__(self) -> None:
        require_share(self.target_acceptance, "target_acceptance")
        require_count(self.max_steps, "max_steps", 1)

    def cost(self, context: Context) -> Price | None:
        model, passes = context.model, min(context.model.k, context.model.posterior.rows)
        if not (model.has_residuals and model.has_gradient and passes <= MAX_RANK) or model.budget.tally.has_adjoint:
            return None
        # A path has about three steps, each with a Jacobian and some runs. A new trial would learn only its step size.
        return Price(*context.lengths(few=(16, 24), many=(8, 8)), step=3 * (passes + 8), learns=context.trial == 1)

    def fit(self, context: Context) -> Context:
        kernel = context.kernel or self._begin(context.model.key, context.chains, None, 0)[0]
        return without_outliers(context)._replace(kernel=kernel)

    def target(self, posterior: Posterior, chains: int) -> Target:
        if (tally := current_tally.get()) and tally.has_adjoint:
            raise TypeError(
                "ManifoldHMC would turn any error in an ExternalModel's vjp or jacobian into a wrong posterior. "
                "Use KalmanHMC(), which is exact whatever they give."
            )
        posterior.gradients(chains, "ManifoldHMC", "Use ExactKalman(), which needs no derivatives.")
        jacobian = _whole_jacobian(posterior, max(BATCH, lanes(posterior) * posterior.devices // chains))
        return posterior.target(chains, posterior.batched(functools.partial(frame, jacobian), chains))

    def _lineariser(self, posterior: Posterior, chains: int) -> Lineariser:
        return Lineariser.by(_whole_jacobian(posterior, lanes(posterior)), posterior, chains, posterior.rows)

    def init(self, kernel: Kernel, chains: Point) -> Carried:
        (count, k), n, xp = chains.position.shape, chains.residual.shape[1], numpy_for(chains)
        shapes = ((n, min(n, k)), (k + min(n, k), min(n, k)), (), (k,), (k + n,))
        *frames, momenta = (xp.zeros((count, *shape), chains.position.dtype) for shape in shapes)
        return Carried(Frame(*frames), momenta, flag(True))

    def _begin(self, key: KeyWords, chains: Point, learned: Any, warmup: int) -> tuple[Kernel, Walkers]:
        log_step, log_path = floats_like(chains.position, np.log(0.6), np.log(0.8))
        return (kernel := Kernel(None, Tuning(log_step, log_path, int32(0)))), Walkers(
            chains, self.init(kernel, chains)
        )

    def _advice(self, kernel: Kernel, diverged: bool, has_data: bool) -> list[str]:
        unknown = "Paths diverge where the model's derivatives are NaN. KalmanHMC() and ExactKalman() can go there."
        return [*[unknown] * diverged, NO_JUMPS]

    def _steps(self, tuning: Tuning, jitter: Any) -> tuple[Int[Array, ""], Float[Array, ""]]:
        xp = numpy_for(tuning)
        path, step = xp.exp(tuning.log_path) * (1 + _PATH_JITTER * jitter), xp.exp(tuning.log_step)
        # The nearest number, since a second Jacobian is a high price for a path that is a little too long.
        steps = xp.maximum(xp.round(path / step), 1)
        size = xp.where(steps > self.max_steps, step, path / steps)
        return xp.minimum(steps, self.max_steps).astype(jnp.int32), size

    def most_runs(self, kernel: Kernel) -> Int[Array, ""]:
        return self._steps(on_host(kernel.tuning), 1.001)[0] * (2 * MOST_ITERATIONS + 2)

    def step(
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
        feedback = (careful, probability, integration)
        momenta = jnp.where(stale, noise, select(accepted, paths.momenta, _turned_back(momenta)))
        carried = Carried(select(accepted | stale, paths.frames, frames), momenta, stale & paths.broken.all())
        return Walkers(chains, carried), Step._of(jnp.where(stale, NO_MOVE, 0), accepted, paths.cost, barred, feedback)

    def adapt(self, kernel: Kernel, before: Positions, after: Walkers, step: Step) -> Tuning:
        tuning, (careful, probability, integration) = kernel.tuning, step.feedback
        rate = (tuning.age + 2.0) ** -0.6
        log_step = tuning.log_step + 1.5 * rate * (integration.mean() - self.target_acceptance)
        log_path = tuning.log_path + 2 * rate * (probability - _LEAST_ACCEPTANCE * integration).mean()
        limits = 0.0, math.log(_LONGEST_PATH)
        tuned = Tuning(jnp.minimum(log_step, limits[0]), jnp.minimum(log_path, limits[1]), tuning.age + 1)
        return select((step.move != NO_MOVE) & (careful[0] == 0), tuned, tuning)


def _turned_back(momenta: Lifted) -> Lifted:
    """What a rejected path must leave, for momenta that are kept to stay in balance."""
    return -momenta


def _whole_jacobian(posterior: Posterior, at_once: int) -> Jacobian:
    """Never from finite differences, whose error would break the paths' reversibility."""
    forward = by_columns(posterior, posterior.rows)
    return Jacobian(forward, posterior.size if forward else posterior.rows, at_once)
