"""Hamiltonian Monte Carlo with the Kalman covariance as its metric."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import flag, floats_like, int32, matmul, numpy_for, on_host, select
from .._base.checks import require_count, require_share
from .._base.devices import over_devices
from .._base.keys import KeyWords
from .._base.random import Bits, as_normal, random_bits, unit_interval
from .._geometry.derivatives import CURVATURE_RANK, Lineariser
from .._geometry.fit import Fitter, Learned
from .._geometry.from_jacobians import FEW_PARAMETERS
from .._problem.model.posterior import Posterior
from .._problem.model.target import Batched, Cost, Point, Positions, Target
from ..moves._archive import Archive
from ..moves._geometry import Geometry
from ..moves._hamiltonian import Trajectories, equal_steps, hamiltonian
from .geometry_fit import finer_cost, gradients_cost, jacobians_cost, with_geometry
from .knowledge import Context
from .named import NO_JUMPS, THIN_SHEET, Lengths, Staged, jacobian_counts
from .protocol import NO_MOVE, Generation, Kernel, Method, Price, Step, Walkers, accept_or_stay

# A better metric moves the chains further, which shows a better metric still. So `infer` fits it again at these shares
# of the tuning, where that costs less than the tuning that is left.
_REFITS = (0.2, 0.4, 0.65)
# The most steps in a path in `infer`'s first trial. It quadruples with each.
_FIRST_STEPS = 16
# Long enough for one step to make a whole quarter turn, however the path is jittered.
_LONGEST_STEP = 2.4
# Paths differ by up to this share, so that none keeps coming back to its start.
_PATH_JITTER = 0.25
# With this step a path takes dozens of them, and still does not cross the posterior.
_TINY_STEP = 0.03
# Divergences mean a stiff region that full steps cannot enter. Some paths then take shorter steps, by a
# factor in this range: this many for each one that diverged in warm-up, beyond a rare few.
_CARE, _CAREFUL_PER_DIVERGENCE, _RARE_DIVERGENCES = (3, 40), 60, 0.005
_MOST_CAREFUL, _FEWEST_TO_COMPARE = 0.6, 4
# A path of few steps has no time to blow up in such a region, so in tuning this error of energy counts as a divergence.
_FAR_ASTRAY = 8.0


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    divergence: Float[Array, ""]
    """The recent share of paths that diverged."""
    centres: Positions
    """Each chain's own Gaussian centre, so that chains in separate modes are served alike."""
    widest: Float[Array, " k"]
    """The direction in which the posterior most exceeds the metric."""
    widest_variance: Float[Array, ""]
    age: Int[Array, ""]
    """Generations since the geometry changed."""
    most_steps: Int[Array, ""]
    """In a path."""
    shares_centre: Bool[Array, ""]
    """Whether all the chains learn one centre together, as many short ones in one mode must."""


class Carried(NamedTuple):
    gradients: Positions
    stale: Bool[Array, ""]
    """Whether the chains were put in place without their gradients."""


def most_steps_in(trial: int, max_steps: int) -> Int[Array, ""]:
    return int32(min(_FIRST_STEPS << 2 * min(trial - 1, 4), max_steps))


class KalmanHMC(Staged):
    """For differentiable models: Hamiltonian moves whose metric is the Kalman covariance, in low-rank form.

    The Gaussian part is integrated exactly (Shahbaba and others 2014). The steps are reversible and keep volumes, so
    the Metropolis rule makes the move exact however poor the metric is.

    Args:
        target_acceptance: The acceptance rate that warm-up tunes the step size to. Divergences raise it.
        max_steps: The most gradients in one trajectory.
        max_rank: The most JVPs or VJPs in one Jacobian. Raise it if the data pin down more directions.
        shear: Whether to learn how the posterior bends, and move along the bend.
    """

    target_acceptance: float = 0.8
    max_steps: int = 128
    max_rank: int = 512
    shear: bool = True
    name: ClassVar = "Hamiltonian"
    defaults: ClassVar = Lengths(chains=8, warmup=300, draws=500)
    carried_type: ClassVar = Carried
    tuning_type: ClassVar = Tuning

    def __check_init__(self) -> None:
        require_share(self.target_acceptance, "target_acceptance")
        require_count(self.max_steps, "max_steps", 1)
        require_count(self.max_rank, "max_rank", 1)

    def target(self, posterior: Posterior, chains: int) -> Target:
        remedy = "Use ExactKalman(), which needs no derivatives."
        return posterior.target(chains, posterior.gradients(chains, "KalmanHMC", remedy))

    def cost(self, context: Context) -> Price | None:
        if not context.model.has_gradient:
            return None
        tuning, draws = _lengths(context)
        matching = gradients_cost(context) * _matches(context)
        steps = self._steps(context.kernel.tuning, 1, 1)[0] if context.kernel else 1
        refits = tuple(share for share in _REFITS if 0 < matching < (1 - share) * tuning * context.model.chains * steps)
        refits = refits if matching or not finer_cost(context) else _REFITS[2:]
        return Price(tuning, draws, jacobians_cost(context) + matching, step=2, refits=refits)

    def fit(self, context: Context) -> Context:
        if finer := context.midway and not _matches(context):
            # Only now is it known how long the paths are. Knowing the bend saves up to half of their steps.
            steps = self._steps(context.kernel.tuning, 0, 1)[0]
            if not 0 < finer_cost(context) < (steps - 2) * context.model.chains * _lengths(context)[1]:
                return context
        context, learned, jitter = with_geometry(context, _matches(context), finer)
        kernel = context.kernel or self._begin(context.model.key, context.chains, learned, 0)[0]
        most_steps = most_steps_in(context.trial, self.max_steps)
        shares_centre = flag(bool(context.superchains) and context.knowledge.mode_count == 1)
        kernel = kernel._replace(tuning=kernel.tuning._replace(most_steps=most_steps, shares_centre=shares_centre))
        return context._replace(kernel=self._refitted(kernel, learned, context.knowledge.history, jitter))

    def init(self, kernel: Kernel, chains: Point) -> Carried:
        return Carried(numpy_for(chains).zeros_like(chains.position), flag(True))

    def _lineariser(self, posterior: Posterior, chains: int) -> Lineariser:
        return Lineariser.by_derivatives(posterior, chains, self.max_rank)

    def _fitter(self, posterior: Posterior, lineariser: Lineariser, chains: int, warmup: int) -> Fitter:
        # The Jacobians get about as many passes as the tuning's paths do.
        return Fitter.of(lineariser, posterior.size, jacobian_counts(3 * chains * warmup, lineariser), self.shear)

    def _begin(self, key: KeyWords, chains: Point, learned: Learned | None, warmup: int) -> tuple[Kernel, Walkers]:
        assert learned is not None
        zeros, k = numpy_for(chains).zeros_like(chains.position), chains.position.shape[1]
        log_step, zero, widest, one = floats_like(chains.position, np.log(0.5), 0, np.full(k, k**-0.5), 1)
        tuning = Tuning(log_step, zero, zeros, widest, one, int32(0), int32(self.max_steps), flag(False))
        return (kernel := Kernel(learned._replace(archive=None), tuning)), Walkers(chains, self.init(kernel, chains))

    def _on_chains(self, kernel: Kernel, carried: Carried, rows: Array, chains: Point) -> tuple[Kernel, Carried]:
        tuning = kernel.tuning._replace(centres=kernel.tuning.centres[rows], age=0 * kernel.tuning.age)
        return kernel._replace(tuning=tuning), self.init(kernel, chains)

    def _refitted(self, kernel: Kernel, learned: Learned, history: Archive, jitter: Array) -> Kernel:
        return Kernel(learned, kernel.tuning._replace(age=0 * kernel.tuning.age))

    def _advice(self, kernel: Kernel, diverged: bool, has_data: bool) -> list[str]:
        divergences = ["Against divergences, raise KalmanHMC's target_acceptance."] * diverged
        return [*divergences, *[THIN_SHEET] * bool(np.exp(kernel.tuning.log_step) < _TINY_STEP), NO_JUMPS]

    def _steps(self, tuning: Tuning, jitter: Any, care: Any) -> tuple[Int[Array, ""], Float[Array, ""]]:
        """How many steps, and how long. A quarter turn in the widest direction gives an independent draw."""
        xp = numpy_for(tuning, jitter)
        path = math.pi / 2 * xp.sqrt(xp.maximum(tuning.widest_variance, 1)) * (1 + _PATH_JITTER * jitter)
        steps, size = equal_steps(path, xp.exp(tuning.log_step) / care, self.max_steps)
        return xp.minimum(steps, tuning.most_steps), size

    def most_runs(self, kernel: Kernel) -> Int[Array, ""]:
        tuning = on_host(kernel.tuning)
        return self._steps(tuning, 1.001, 1 + (_CARE[1] - 1) * (tuning.divergence > _RARE_DIVERGENCES))[0]

    def step(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        bits, tuning = _bits(walkers, key, generation), kernel.tuning
        jitter, choice, degree = unit_interval(bits[0, :3])
        careful = choice < jnp.minimum(_CAREFUL_PER_DIVERGENCE * (tuning.divergence - _RARE_DIVERGENCES), _MOST_CAREFUL)
        care = jnp.where(careful, _CARE[0] * (_CARE[1] / _CARE[0]) ** degree, 1)
        steps, size = self._steps(tuning, 2 * jitter - 1, care)
        # One step of no length fetches missing gradients, without a second compiled copy of the model.
        return self._travel(target, kernel, walkers, bits, jnp.where(walkers.carried.stale, 1, steps), size, careful)

    def _without_waits(self, kernel: Kernel) -> Method:
        tuning = on_host(kernel.tuning)
        # Careful paths take many times the usual steps. Making every path as long would cost more than the waits.
        return self if tuning.divergence > _RARE_DIVERGENCES else _FixedSteps(self, int(self._steps(tuning, 0, 1)[0]))

    def _travel(
        self, target: Target, kernel: Kernel, walkers: Walkers, bits: Bits, steps: Any, size: Array, careful: Any
    ) -> tuple[Walkers, Step]:
        """A generation whose steps have been chosen."""
        (before, (gradients, stale)), tuning, geometry = walkers, kernel.tuning, kernel.learned.geometry
        # A stale gradient belongs to another point, and must not outlast a failure to fetch the right one.
        size, gradients = jnp.where(stale, 0, size), jnp.where(stale, jnp.nan, gradients)
        paths = _follow(target, geometry, (before, gradients, as_normal(bits[:, 4:]), tuning.centres), size, steps)
        correction = jnp.where(paths.broken, -jnp.inf, jnp.where(stale, jnp.inf, paths.log_correction))
        chains, accepted, probability = accept_or_stay(bits[:, 3], before, paths.end, correction)
        # Running into a region where the model fails says little about the step size.
        integration = jnp.where(paths.broken & ~paths.diverged, 0.8 * self.target_acceptance, probability)
        feedback = (careful, probability, integration)
        runs = steps * len(accepted)
        step = Step._of(
            jnp.where(stale, NO_MOVE, 0),
            accepted,
            Cost.of(runs, runs, paths.failures.sum(), steps),
            paths.diverged,
            feedback,
        )
        return Walkers(chains, Carried(select(accepted, paths.gradient, gradients), jnp.zeros((), bool))), step

    def adapt(self, kernel: Kernel, before: Positions, after: Walkers, step: Step) -> Tuning:
        tuning = kernel.tuning
        telling = (step.move != NO_MOVE) & (step.feedback.variant[0] == 0)
        # Where most paths diverge, as the first often do, the step is too long everywhere. That shows no stiff region.
        astray = (step.diverged | (step.feedback.integration < math.exp(-_FAR_ASTRAY))).mean()
        is_local = (astray <= 0.5) | (len(before) < _FEWEST_TO_COMPARE)
        rate = telling * is_local * jnp.minimum(1 / (tuning.age + 1), 0.1)
        tuning = tuning._replace(divergence=tuning.divergence + rate * (astray - tuning.divergence))
        # Divergences also raise the target, by up to three quarters of the way to 1.
        wanted = self.target_acceptance + (1 - self.target_acceptance) * jnp.minimum(120 * tuning.divergence, 0.75)
        surplus = telling * (step.feedback.integration.mean() - wanted)
        return self._tune(tuning, kernel.learned.geometry, after.chains, after.carried.gradients, surplus)

    def _tune(self, tuning: Tuning, geometry: Geometry, chains: Point, gradients: Positions, surplus: Array) -> Tuning:
        count = tuning.age + 1
        log_step = tuning.log_step + 1.5 * count**-0.6 * surplus

        # A Newton step from each draw has the posterior's mean, with no noise at all if the model is linear.
        straight, newton = geometry.over_chains(_straight_with_newton_step, chains.position, gradients)
        rate = 2 / (count + 1)
        centres = tuning.centres + rate * (straight + jnp.where(jnp.isfinite(newton), newton, 0) - tuning.centres)
        centres = jnp.where(tuning.shares_centre, centres.mean(axis=0), centres)

        # Oja's rule finds the widest direction from half of the chains. The other half measure its variance,
        # which sampling noise in many dimensions would otherwise inflate. A lone chain must do both.
        offsets = geometry.over_chains(lambda own, offset: own.metric.power(-0.5, offset), straight - centres)
        learning, judging = offsets[::2], offsets[1::2] if len(offsets) > 1 else offsets
        variance = tuning.widest_variance
        if len(offsets) > 1 or len(tuning.widest) <= FEW_PARAMETERS:
            seen = jnp.mean(matmul(judging, tuning.widest) ** 2)
            variance += (count > 5) * jnp.maximum(rate / 2, 0.02) * (seen - variance)
        pull = matmul(matmul(learning, tuning.widest), learning) / (len(learning) * jnp.maximum(variance, 1))
        widest = tuning.widest + rate * pull
        log_step = jnp.minimum(log_step, math.log(_LONGEST_STEP))
        widest /= jnp.linalg.norm(widest)
        fresh = Tuning(log_step, tuning.divergence, centres, widest, variance, count, *tuning[-2:])
        # One overflow, as in the neck of a funnel in float32, would otherwise stay in the running means for good.
        return jax.tree.map(lambda new, old: jnp.where(jnp.isfinite(new).all(), new, old), fresh, tuning)


def _lengths(context: Context) -> tuple[int, int]:
    """Among hundreds of parameters, chance alone makes the worst R-hat of short chains look like slow mixing."""
    return context.lengths(few=(30, 100 if context.model.k > CURVATURE_RANK else 50), many=(10, 8))


def _matches(context: Context) -> bool:
    """Whether to fit the metric to gradients, which see heavy tails that a Jacobian does not."""
    return context.model.k <= CURVATURE_RANK or not context.model.has_residuals


class _FixedSteps(Method):
    """Paths whose number of steps is known when compiling. The jitter goes into the steps' size."""

    tuned: KalmanHMC
    steps: int
    name: ClassVar = KalmanHMC.name

    def init(self, kernel: Kernel, chains: Point) -> Carried:
        return self.tuned.init(kernel, chains)

    def most_runs(self, kernel: Kernel) -> int:
        return self.steps

    def step(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        bits, usual = _bits(walkers, key, generation), self.tuned._steps(kernel.tuning, 0, 1)[1]
        size = usual * (1 + _PATH_JITTER * (2 * unit_interval(bits[0, 0]) - 1))
        size = jnp.minimum(size, jnp.exp(kernel.tuning.log_step))
        return self.tuned._travel(target, kernel, walkers, bits, self.steps, size, careful=False)


def _bits(walkers: Walkers, key: KeyWords, generation: Generation) -> Bits:
    """Of each chain: three that shape the path, one for the Metropolis rule, and the momentum."""
    count, k = walkers.chains.position.shape
    return random_bits(key, generation, (count, 4 + k))


def _straight_with_newton_step(geometry: Geometry, position: Array, gradient: Array) -> tuple[Array, Array]:
    _, metric, quadratic = geometry
    return quadratic.straighten(position), metric.power(0.5, metric.power(0.5, quadratic.pull_back(position, gradient)))


def _follow(target: Target, geometry: Geometry, rows: tuple[Any, ...], size: Array, steps: Any) -> Trajectories:
    """Each device follows its own chains' whole paths, with no exchange between the steps."""
    assert target.derivatives is not None
    if not isinstance(target.derivatives, Batched):
        # It holds something for each chain, and so shares out each step itself.
        return hamiltonian(target.derivatives, geometry, *rows, size, steps)
    common, own = (None, geometry) if geometry.is_per_chain else (geometry, None)
    # Handed to the devices, a number would become an array.
    fixed = steps if isinstance(steps, int) else None

    def local(shared: tuple[Any, ...], rows: tuple[Any, ...]) -> Trajectories:
        with_gradients, common, size, count = shared
        own, before, gradients, noise, centres = rows
        return hamiltonian(with_gradients, common or own, before, gradients, noise, centres, size, fixed or count)

    return over_devices(local, (target.derivatives.local, common, size, steps), (own, *rows), target.mesh)
