"""Each move, alone and as `infer` combines it, must leave every moment of exact posterior draws where it was.

The linearisation, metric, quadratic map, mixture and archive are all deliberately wrong. The model fails in
one part of the posterior, and has NaN derivatives in another. With each of a move's faults, a moment must drift.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from invariance import by_rejection, changed, drift, moments, stepped, uncorrected, without_slope, zeroed
from kzs_jax._geometry.from_jacobians import Geometry
from kzs_jax._methods import (
    adaptive_metropolis,
    exact_kalman,
    flow_hmc,
    kalman_hmc,
    kalman_jump,
    manifold_hmc,
    mixture_moves,
    protocol,
    smc,
    subspace_mixture,
)
from kzs_jax._methods.mixture_moves import MixtureMoves, WithJumps
from kzs_jax._methods.protocol import Kernel
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax.moves import _archive, _subspace
from kzs_jax.moves._geometry import Metric, QuadraticMap, UniformTransform
from kzs_jax.moves._mixture import Mixture
from posteriors import Z_LIMIT, draw_stage

CHAINS, GENERATIONS = 20_000, 16
DATA = np.array([0.8, -0.4])


def has_no_slope(u):
    return u[..., 1] < -1


def forward(u, xp=jnp):
    first = u[..., 0] + 0.5 * u[..., 1] ** 2
    first = first if xp is np else without_slope(first, has_no_slope(u))
    return xp.stack([first, xp.where(u[..., 2] > 1.5, xp.nan, xp.sin(u[..., 1]) + u[..., 0])], axis=-1)


def noise_sd(u, xp=jnp):
    return 0.6 + 0.2 * xp.tanh(u[..., 2:])


@functools.cache
def exact_draws(count):
    def likelihood(u):
        sd = noise_sd(u, np)
        return np.prod(0.4 / sd * np.exp(-0.5 * ((DATA - forward(u, np)) / sd) ** 2), axis=1)

    return by_rejection(likelihood, 3, count)


def wrong_geometry():
    linearisation = jnp.array([[2.0, -1.0, 0.5], [0.0, 1.5, -1.0], [0.3, 0.0, 0.4], [-0.5, 0.2, 0.0]])
    curvature = jnp.zeros((2, 3, 3)).at[0, 1:, 1:].set(0.4).at[1, 2, 2].set(-0.5)
    return Geometry(
        linearisation,
        Metric.of(linearisation[:2]),
        QuadraticMap(jnp.full(3, 0.3), jnp.eye(3), jnp.eye(3)[:2], curvature),
    )


def with_learned(state, **changes):
    return state._replace(kernel=state.kernel._replace(learned=state.kernel.learned._replace(**changes)))


def with_wrong_geometry(state, _):
    return with_learned(state, geometry=wrong_geometry())


def with_wrong_transform(state, _):
    return with_learned(state, geometry=wrong_geometry(), transform=UniformTransform(jnp.array([True, False, True])))


def with_archive_moves(state, _):
    """ExactKalman's snooker and parallel direction moves, in equal shares."""
    tuning = state.kernel.tuning
    mixing = tuning.mixing._replace(weights=np.array([0, 0.5, *[0.05] * 10]))
    return state._replace(kernel=state.kernel._replace(tuning=tuning._replace(mixing=mixing)))


def with_wrong_history(state, problem):
    history = state.carried.history
    positions = 0.5 + 1.5 * np.random.default_rng(1).normal(size=history.points.position.shape)
    points = Posterior(problem).evaluator(len(positions))(positions)
    return state._replace(carried=state.carried._replace(history=history._replace(points=points)))


def wrong_mixture():
    """Two modes' worth, which cut the posterior through its middle."""
    rng = np.random.default_rng(3)
    centres, directions = (
        np.array([[1, -1, 0], [0, 1, 0.5], [0.5, 0.5, -1]]),
        np.linalg.qr(rng.normal(size=(3, 3, 3)))[0],
    )
    sds = np.array([[0.3, 0.4, 0.5], [0.6, 1, 1.5], [0.4, 0.8, 0.8]])
    return Mixture(centres, directions, sds, np.log([0.5, 0.2, 0.3]), np.array([0, 1, 1]))


def with_mixture(geometries=1, rank=3, alone=False):
    """Beside another method, which has one geometry, one for each of two modes, or none."""

    def spoil(state, _):
        wide = wrong_geometry()._replace(metric=Metric.of(0.1 * wrong_geometry().linearisation[:2]))
        both = jax.tree.map(lambda *leaves: jnp.stack(leaves), wrong_geometry(), wide)
        if geometries:
            state = with_learned(state, geometry=both if geometries == 2 else wrong_geometry())
        mixture = wrong_mixture()
        mixture = mixture._replace(directions=mixture.directions[:, :rank], sds=mixture.sds[:, :rank])
        jumps = Kernel(mixture, mixture_moves.Tuning(0.0, 0.1, 0.5))
        return state._replace(kernel=jumps if alone else state.kernel._replace(learned=(jumps, state.kernel.learned)))

    return spoil


def holds_nothing_stale(target, walkers, flow):
    """Whether each chain's density, residuals and gradient are those of its present point."""
    chains, carried = walkers
    if hasattr(carried, "gradients") and flow is not None:
        points, gradients = target.derivatives(chains.position)
        pulled = jax.jit(jax.vmap(lambda x, gradient: flow.pulled_back(flow.inverse(x), gradient)[1]))
        held, found = (chains, carried.gradients), (points, pulled(chains.position, gradients))
    elif hasattr(carried, "gradients"):
        held, found = (chains, carried.gradients), target.derivatives(chains.position)
    else:
        held, found = chains, target.evaluate(chains.position)
    return jax.tree.all(jax.tree.map(functools.partial(np.allclose, equal_nan=True), held, found))


def drifts(sampler, spoil, faults):
    """In standard errors: of the sound sampler, and with each fault. Also the moves that the sound one made.

    Anything stale counts as an infinite drift, since the bias from it may be too small to see.
    """
    problem = kzs.Problem(forward, kzs.Normal(0, 1, shape=3), DATA, kzs.GaussianNoise(lambda u, _: noise_sd(u)))
    inner = getattr(sampler, "inner", sampler)
    tuned = getattr(inner, "tuned", inner)
    tuned = kzs.ExactKalman() if isinstance(tuned, MixtureMoves | smc.TemperedSMC | flow_hmc.FlowHMC) else tuned
    # Delayed rejection without its correction is only slightly wrong, so it takes more chains to show.
    # The manifold move is far more wrong without its own, and far dearer.
    before = exact_draws(int(CHAINS * {kzs.DRAM: 5, kzs.ManifoldHMC: 0.25}.get(type(tuned), 1)))
    schedule, state = draw_stage(problem, tuned, before, key=2)
    state = spoil(state, problem) if spoil else state
    target = schedule.target._replace(uniform=np.array([True, False, True]))
    if isinstance(sampler, flow_hmc.FlowHMC):
        target = sampler.target(Posterior(problem), len(before))
    runs = stepped(sampler, target, schedule.key, state.kernel, state.walkers, GENERATIONS, faults)
    assert (runs[0][0].chains.position != before).any(axis=1).mean() > 0.5
    changes = [moments(after.chains.position, has_no_slope) - moments(before, has_no_slope) for after, _ in runs]
    flow = state.kernel.learned if isinstance(sampler, flow_hmc.FlowHMC) else None
    # Under a faulty flow every gradient would pass for stale, so the moments alone must show that fault.
    checked = runs if flow is None else runs[:1]
    fresh = [holds_nothing_stale(target, after, flow) for after, _ in checked] + [True] * (len(runs) - len(checked))
    return np.where(fresh, [drift(change) for change in changes], np.inf), set(runs[0][1])


def jump(mode):
    return kzs.DreamKZS(kalman=kzs.KalmanJump(1.0, mode, members=6, start=0), archive_every=1000)


def with_areas(change):
    def output(found, *_):
        return found[0]._replace(log_area=change(found[0].log_area)), found[1]

    return changed(manifold_hmc, "frames_at", output)


def never_fetching(output, method, target, kernel, walkers, key, generation):
    """What the chains carry outlasts a mixture move."""
    kept = jax.tree.map(functools.partial(jnp.where, generation % 8 < 3), walkers.carried, output[0].carried)
    return output[0]._replace(carried=kept), output[1]


def with_wrong_particles(state, _):
    return state._replace(kernel=Kernel(1 + np.random.default_rng(1).exponential(size=(20, 3)) / 2, 0.0))


def with_wrong_flow(state, _):
    random, flow = np.random.default_rng(4), flow_hmc.Flow.identity(np.array([2]), 3, 1, float)
    weights = jax.tree.map(lambda leaf: 0.2 * random.normal(size=leaf.shape), flow.weights)
    flow.centring[0] = 0.2
    flow = flow._replace(directions=np.array([[0.6, 0.8, 0]]), centre=np.full(3, 0.2), weights=weights)
    tuning = flow_hmc.Tuning(np.log(0.5), np.zeros(CHAINS), 0.0, 0, 3, 0.0)
    carried = flow_hmc.FlowHMC().init(None, state.chains)
    return state._replace(kernel=Kernel(flow, tuning, False), carried=carried)


def with_wrong_subspace(state, _):
    """A slanting plane, with a rest that is neither normal nor independent of it."""
    mixture, basis = wrong_mixture(), np.array([[0.6, 0.8, 0], [0, 0, 1]])
    normal = _subspace.Subspace(np.array([0.4, -0.3, 0]), basis, basis, mixture.directions[0], np.array([0.5, 0.8, 1]))
    reads = normal.scaled(-1, np.linalg.pinv(normal.scaled(-1, basis).T))
    planar = mixture._replace(centres=mixture.centres[:, :2], directions=np.tile(np.eye(2), (3, 1, 1)))
    learned = subspace_mixture.Learned(normal._replace(reads=reads), planar._replace(sds=mixture.sds[:, :2]))
    return state._replace(kernel=Kernel(learned, mixture_moves.Tuning(0.0, 0.1, 0.5)))


FIXED_STEPS = kalman_hmc._FixedSteps(kzs.KalmanHMC(), 4)
SNOOKER, STRETCH = uncorrected(_archive, "snooker_jump"), zeroed(UniformTransform, "log_stretch")
KALMAN, HAMILTONIAN = zeroed(exact_kalman, "exact_kalman_correction"), uncorrected(kalman_hmc, "hamiltonian")
AREA, UNKNOWN_FRAMES = with_areas(lambda area: 0 * area), with_areas(jnp.nan_to_num)
MOMENTA = changed(manifold_hmc, "_turned_back", lambda _, momenta: momenta)
MIXTURE = uncorrected(mixture_moves, "mixture_move")
IN_SUBSPACE, REST = uncorrected(_subspace, "mixture_move"), zeroed(_subspace, "_surprise")
LEAVING = changed(mixture_moves, "_stayed", lambda *_: True)
STALE = changed(WithJumps, "step", never_fetching)
VOLUME = changed(flow_hmc.Flow, "forward", lambda output, *_: (output[0], 0 * output[1]))
METROPOLIS = changed(protocol, "acceptance_probability", lambda probability, *_: probability**0.5)

# Each has its sampler, what spoils its kernel, and its faults.
ALONE = {
    "snooker": (kzs.DreamZS(parallel=0, archive_every=1000), None, [SNOOKER]),
    "parallel direction": (kzs.DreamZS(snooker=0, pairs=2, own_units=0.5, archive_every=1000), None, [STRETCH]),
    "Hastings jump": (jump("hastings"), with_wrong_history, [zeroed(kalman_jump, "kalman_jump_correction")]),
    "random walk": (kzs.AM(initial_sd=0.5), None, [METROPOLIS]),
    "second try": (kzs.DRAM(initial_sd=0.25, shrink=2.0), None, [zeroed(adaptive_metropolis, "second_try_correction")]),
    "exact Kalman": (kzs.ExactKalman(), with_wrong_transform, [KALMAN, STRETCH]),
    "Hamiltonian": (kzs.KalmanHMC(), with_wrong_geometry, [HAMILTONIAN]),
    "Hamiltonian of fixed steps": (FIXED_STEPS, with_wrong_geometry, [HAMILTONIAN]),
    "differences of particles": (smc.TemperedSMC(), with_wrong_particles, [METROPOLIS]),
    "flow": (flow_hmc.FlowHMC(), with_wrong_flow, [VOLUME]),
    "manifold": (kzs.ManifoldHMC(), None, [AREA, MOMENTA, UNKNOWN_FRAMES]),
}
WITH_MIXTURE = {
    "mixture": (MixtureMoves(), with_mixture(alone=True), [MIXTURE]),
    "mixture of low rank": (MixtureMoves(), with_mixture(rank=2, alone=True), [MIXTURE]),
    "subspace mixture": (subspace_mixture.SubspaceMixture(), with_wrong_subspace, [IN_SUBSPACE, REST]),
    "mixture and Kalman": (WithJumps(kzs.ExactKalman()), with_mixture(), [MIXTURE, KALMAN]),
    "mixture and Kalman in each mode": (WithJumps(kzs.ExactKalman()), with_mixture(2), [LEAVING]),
    "mixture and Hamiltonian": (WithJumps(kzs.KalmanHMC()), with_mixture(), [STALE]),
    "mixture and Hamiltonian in each mode": (WithJumps(kzs.KalmanHMC()), with_mixture(2), [LEAVING]),
    "mixture and fixed steps in each mode": (WithJumps(FIXED_STEPS), with_mixture(2), [LEAVING]),
    "mixture and manifold": (WithJumps(kzs.ManifoldHMC()), with_mixture(0), [STALE]),
}


@pytest.mark.parametrize("name", ALONE | WITH_MIXTURE)
def test_moves_are_invariant_only_with_their_corrections(name):
    (sound, *faulty), _ = drifts(*(ALONE | WITH_MIXTURE)[name])
    assert sound < Z_LIMIT < min(faulty)


def test_exact_kalmans_archive_moves_are_invariant():
    (sound, faulty), moves = drifts(kzs.ExactKalman(), with_archive_moves, [SNOOKER])
    assert sound < Z_LIMIT < faulty and moves >= {1, 2}


@pytest.mark.slow
def test_random_sign_does_not_make_the_kalman_jump_exact():
    assert drifts(jump("symmetric"), with_wrong_history, [])[0][0] > Z_LIMIT
