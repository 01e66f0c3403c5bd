"""Hamiltonian moves in the coordinates of a flow, for posteriors whose shape depends on a few scales."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import (
    MOST_VALUES,
    flag,
    floats_like,
    host_array,
    in_groups,
    int32,
    joined,
    largest_divisor,
    numpy_for,
    on_host,
    padded,
    select,
    take,
)
from .._base.compiling import quick
from .._base.keys import KeyWords
from .._base.random import as_normal, random_bits, unit_interval
from .._geometry import flow_fit
from .._geometry.derivatives import CURVATURE_RANK
from .._geometry.model import Model, Rows
from .._problem.model.posterior import Posterior
from .._problem.model.target import Cost, Point, Positions, Target
from .._problem.priors.parameters import prior_numbers
from ..moves._flow import Flow
from ..moves._geometry import Geometry, Metric, QuadraticMap
from ..moves._hamiltonian import equal_steps, hamiltonian
from .kalman_hmc import Carried, most_steps_in
from .knowledge import Context
from .protocol import NO_MOVE, Generation, Kernel, Method, Price, Step, Walkers, accept_or_stay

# The most directions that get a width of their own. Twice as many may, if the data could inform them.
_RANK = 128
# The longest step shrinks by this factor with each trial. Warm-up is too short to see rare divergences.
_CAUTION = 0.7
# A little over a quarter turn, give or take this share.
_PATH, _PATH_JITTER = 0.6 * math.pi, 0.4
# This share of the paths take steps that are shorter by a factor in this range, so as to enter and leave stiff places.
_CAREFUL, _CARE = 0.1, (3, 30)


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    log_shortening: Float[Array, " chains"]
    """In warm-up, of each chain's own steps. Chains that start from the prior are in places of unlike stiffness."""
    divergence: Float[Array, ""]
    """The recent share of paths that diverged."""
    age: Int[Array, ""]
    """Generations since the last fit."""
    most_steps: Int[Array, ""]
    most_log_step: Float[Array, ""]


class FlowHMC(Method):
    """Hamiltonian Monte Carlo after a learned change of coordinates (Parno and Marzouk 2018; Hoffman and others 2019).

    The flow is frozen after warm-up, and its Jacobian enters the density, so the move is exact however poor the fit is.
    """

    target_acceptance: float = 0.85
    max_steps: int = 256
    name: ClassVar = "flow"
    learned_type: ClassVar = Flow
    tuning_type: ClassVar = Tuning
    carried_type: ClassVar = Carried
    _follows_scales: ClassVar = True

    def target(self, posterior: Posterior, chains: int) -> Target:
        return posterior.target(chains, posterior.gradients(chains))

    def cost(self, context: Context) -> Price | None:
        model, knowledge = context.model, context.knowledge
        # With no Jacobians, and more directions than a local curvature holds, no other method has a metric.
        has_no_rival = knowledge.is_variational or (not model.has_residuals and model.k > CURVATURE_RANK)
        if not (has_no_rival or knowledge.scales is not None) or knowledge.mode_count > 1:
            return None
        if model.slots or not model.has_gradient:
            return None
        refits = (0.15, 0.4, 0.8) if context.trial == 1 else (0.35, 0.85)
        steps = self._steps(context.kernel.tuning, 0)[0] if context.kernel else 4
        lengths = context.lengths(few=(110, 100), many=(60, 8))
        lengths = lengths if context.trial == 1 else (lengths[0] // 2, lengths[1])
        return Price(*lengths, 2 * flow_fit.POINTS, 2 * int(steps), hope=4 if has_no_rival else 0.3, refits=refits)

    def fit(self, context: Context) -> Context:
        model, kernel, scales = context.model, context.kernel, context.knowledge.scales
        most_steps = int32(min(2 * int(most_steps_in(context.trial, self.max_steps)), self.max_steps))
        if kernel is None:
            scales = np.zeros(0, int) if scales is None else scales
            flow, step, divergence = Flow.identity(scales, model.k, _rank(model, scales), model.dtype), 0.2, 0.0
            spread = context.states.std(axis=0)
            flow.units[:] = np.where(spread > 0, spread, 1e-3)
            flow = _refitted(context, flow, 0.5)
        else:
            tuning = on_host(kernel.tuning)
            step, divergence = float(np.exp(tuning.log_step + np.median(tuning.log_shortening))), tuning.divergence
            flow, step = _refitted(context, kernel.learned, step), max(step, 0.2)
        most_log_step = (context.trial - 1) * np.log(_CAUTION)
        numbers = min(np.log(step), most_log_step), np.zeros(model.chains), divergence, most_log_step
        floats = floats_like(context.chains.position, *numbers)
        return context._replace(kernel=Kernel(flow, Tuning._make((*floats[:3], int32(0), most_steps, *floats[3:]))))

    def init(self, kernel: Kernel, chains: Point) -> Carried:
        return Carried(numpy_for(chains).zeros_like(chains.position), flag(True))

    def _on_chains(self, kernel: Kernel, carried: Carried, rows: Array, chains: Point) -> tuple[Kernel, Carried]:
        tuning = kernel.tuning._replace(log_shortening=kernel.tuning.log_shortening[rows], age=0 * kernel.tuning.age)
        return kernel._replace(tuning=tuning), self.init(kernel, chains)

    def _steps(self, tuning: Tuning, jitter: Any) -> tuple[Int[Array, ""], Float[Array, ""]]:
        xp = numpy_for(tuning, jitter)
        steps, size = equal_steps(_PATH * (1 + _PATH_JITTER * jitter), xp.exp(tuning.log_step), self.max_steps)
        return xp.minimum(steps, tuning.most_steps), size

    def most_runs(self, kernel: Kernel) -> Int[Array, ""]:
        return self._steps(on_host(kernel.tuning), 1.001)[0]

    def step(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        (before, (gradients, stale)), (flow, tuning, adapting) = walkers, kernel
        count, k = before.position.shape
        bits = random_bits(key, generation, (count, 4 + k))
        steps, size = self._steps(tuning, 2 * unit_interval(bits[0, 0]) - 1)
        careful = unit_interval(bits[:, 1]) < _CAREFUL
        care = jnp.where(careful, _CARE[0] * (_CARE[1] / _CARE[0]) ** unit_interval(bits[:, 2]), 1)
        sizes = size * jnp.exp(adapting * tuning.log_shortening) / care
        # One step of no length fetches missing gradients, as in KalmanHMC.
        steps, sizes = jnp.where(stale, 1, steps), jnp.where(stale, 0, sizes)
        gradients = jnp.where(stale, jnp.nan, gradients)

        def with_gradients(normal: Positions) -> tuple[Point, Positions]:
            assert target.derivatives is not None
            (positions, logs), backward = jax.vjp(jax.vmap(flow.forward), normal)
            points, slopes = target.derivatives(positions)
            points = points._replace(position=normal, log_density=points.log_density + logs)
            return points, backward((slopes, jnp.ones_like(logs)))[0]

        normal = jax.vmap(flow.inverse)(before.position)
        start = before._replace(position=normal, log_density=before.log_density + jax.vmap(flow.forward)(normal)[1])
        plain = Geometry(jnp.zeros((0, k)), Metric(jnp.zeros((0, k)), jnp.zeros(0)), QuadraticMap.none(k))
        momenta, centres = as_normal(bits[:, 4:]), jnp.zeros_like(normal)
        paths = hamiltonian(with_gradients, plain, start, gradients, momenta, centres, sizes[:, None], steps)
        correction = jnp.where(paths.broken, -jnp.inf, jnp.where(stale, jnp.inf, paths.log_correction))
        _, accepted, probability = accept_or_stay(bits[:, 3], start, paths.end, correction)
        positions, logs = jax.vmap(flow.forward)(paths.end.position)
        ends = paths.end._replace(position=positions, log_density=paths.end.log_density - logs)
        # Running into a region where the model fails says little about the step size.
        integration = jnp.where(paths.broken & ~paths.diverged, 0.8 * self.target_acceptance, probability)
        cost, feedback = (
            Cost.of(steps * count, steps * count, paths.failures.sum(), steps),
            (careful, probability, integration),
        )
        step = Step._of(jnp.where(stale, NO_MOVE, 0), accepted, cost, paths.diverged & ~stale, feedback)
        carried = Carried(select(accepted, paths.gradient, gradients), jnp.zeros((), bool))
        return Walkers(select(accepted, ends, before), carried), step

    def adapt(self, kernel: Kernel, before: Positions, after: Walkers, step: Step) -> Tuning:
        tuning, (careful, probability, integration) = kernel.tuning, step.feedback
        moved = step.move != NO_MOVE
        is_usual = (careful == 0) & (tuning.log_shortening == 0) & moved
        # The first paths after a fit only show that the step is too long everywhere.
        divergence = tuning.divergence + (tuning.age > 5) * (step.diverged.mean() - tuning.divergence) / 30
        wanted = self.target_acceptance + (1 - self.target_acceptance) * jnp.minimum(60 * divergence, 0.75)
        surplus = jnp.sum(integration - wanted - 2 * step.diverged, where=is_usual) / len(before)
        log_step = jnp.minimum(
            tuning.log_step + 1.5 * (tuning.age + 1) ** -0.6 * jnp.maximum(surplus, -0.6), tuning.most_log_step
        )
        shortening = jnp.minimum(tuning.log_shortening + moved * jnp.where(probability < 0.01, -1.2, probability), 0)
        return tuning._replace(
            log_step=log_step, log_shortening=shortening, divergence=divergence, age=tuning.age + moved
        )


def _rank(model: Model, scales: Any) -> int:
    return int(min(_RANK * (1 + (np.sum(model.target.observed) > _RANK)), model.k - len(scales)))


def _refitted(context: Context, flow: Flow, step: float) -> Flow:
    model, random = context.model, context.model.random(12, context.generation)
    rows = np.resize(random.permutation(len(context.states)), flow_fit.POINTS)
    positions, gradients = _examples(model, flow, context.states[rows], min(step, 0.5) / 2, random)
    if len(positions) < 0.1 * len(rows):
        return flow
    # The first fits only have to get the chains moving.
    effort, groups = min(context.trial, 3) * min(len(context.states) / 400, 1), prior_numbers(model.posterior.problem)
    fresh = flow_fit.fitted(flow, _rank(model, flow.scales), positions, gradients, groups, random, effort)
    errors = np.abs(_scattered(fresh, positions)[0] - positions)
    if not np.all(errors <= 0.01 * (fresh.units + np.abs(positions - fresh.centre))):
        return flow
    # Gradients show only how far a scale can move with the rest held, and a path must cross all its range.
    of_scales = np.array(fresh.weights.of_scales)
    of_scales[1, 0] += np.log(np.clip(_scattered(fresh, context.states[rows])[2].std(axis=0), 1, 5))
    return fresh._replace(weights=fresh.weights._replace(of_scales=host_array(of_scales)))


def _examples(model: Model, flow: Flow, states: Rows, sd: float, random: np.random.Generator) -> tuple[Rows, Rows]:
    """Points a little way from the states, so that a few states show the curvature all round, and their gradients."""
    noise = sd * random.normal(size=states.shape)
    # Wider in the scales, so that the fit holds where the chains are going.
    noise[:, flow.scales] *= 3
    positions, log_determinants, _ = _scattered(flow, states, noise)
    points, gradients = model.gradients(positions)
    # Where the old flow is wrong it throws a point far out, and one such point can spoil a whole fit.
    with np.errstate(invalid="ignore"):
        heights = np.nan_to_num(points.log_density + log_determinants, nan=-np.inf, neginf=-np.inf)
        low, high = np.quantile(heights[np.isfinite(heights)] if np.isfinite(heights).any() else 0, [0.25, 0.75])
    is_sound = (heights > low - 5 * (high - low)) & gradients.any(axis=1)
    return np.asarray(positions[is_sound], float), gradients[is_sound]


def _scattered(flow: Flow, states: Rows, noise: Rows | None = None) -> tuple[Rows, Rows, Rows]:
    """By `noise` in the flow's normal coordinates. With the log determinants, and the states' scales there."""
    # The program holds many copies of its rows.
    size, parts = largest_divisor(flow_fit.POINTS, MOST_VALUES // 8 // states.shape[1]), []
    for rows in in_groups(padded(np.arange(len(states)), size), size):
        group = states[rows], 0 * states[rows] if noise is None else noise[rows]
        parts.append(on_host(_shifted(flow, *(host_array(each, flow.centre.dtype) for each in group))))
    return take(joined(parts), slice(len(states)))


@quick
def _shifted(flow: Flow, states: Array, noise: Array) -> tuple[Array, Array, Array]:
    normal = jax.vmap(flow.inverse)(states)
    return *jax.vmap(flow.forward)(normal + noise), normal[:, flow.scales]
