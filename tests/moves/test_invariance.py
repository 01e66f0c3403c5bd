"""Each move, from exact posterior draws, must leave every moment where it was.

The linearisation, the metric, the shear, the patches and the archive are all deliberately wrong. Each test is run a
second time with the move's correction removed, and must then fail.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._problem.posterior import Posterior
from kzs_jax._samplers import adaptive_metropolis, exact_kalman, kalman_hmc, kalman_jump, manifold_hmc, patchwork
from kzs_jax._samplers.patchwork import Patchwork
from kzs_jax._warmup.geometry import Geometry
from kzs_jax.moves import _archive
from kzs_jax.moves._geometry import Chart, Metric, Shear
from kzs_jax.moves._manifold import Frame
from kzs_jax.moves._patches import Patches
from posteriors import Z_LIMIT, draw_stage, features

pytestmark = pytest.mark.slow

CHAINS, GENERATIONS = 20_000, 12
DATA = np.array([0.8, -0.4])


def forward(u, xp=jnp):
    return xp.stack([u[..., 0] + 0.5 * u[..., 1] ** 2, xp.sin(u[..., 1]) + u[..., 0]], axis=-1)


def noise_sd(u, xp=jnp):
    return 0.6 + 0.2 * xp.tanh(u[..., 2:])


@functools.cache
def exact_draws(count):
    """By rejection from the prior."""
    rng = np.random.default_rng(0)
    u = rng.normal(size=(50 * count, 3))
    sd = noise_sd(u, np)
    likelihood = np.prod(0.4 / sd * np.exp(-0.5 * ((DATA - forward(u, np)) / sd) ** 2), axis=1)
    kept = u[rng.uniform(size=len(u)) < likelihood]
    assert len(kept) >= count
    return kept[:count]


def wrong_geometry():
    linearisation = jnp.array([[2.0, -1.0, 0.5], [0.0, 1.5, -1.0], [0.3, 0.0, 0.4], [-0.5, 0.2, 0.0]])
    curvature = jnp.zeros((2, 3, 3)).at[0, 1:, 1:].set(0.4).at[1, 2, 2].set(-0.5)
    return Geometry(
        linearisation, Metric.of(linearisation[:2]), Shear(jnp.full(3, 0.3), jnp.eye(3), jnp.eye(3)[:2], curvature)
    )


def with_learned(state, **changes):
    return state._replace(kernel=state.kernel._replace(learned=state.kernel.learned._replace(**changes)))


def with_wrong_geometry(state, _):
    return with_learned(state, geometry=wrong_geometry())


def with_wrong_chart(state, _):
    return with_learned(state, geometry=wrong_geometry(), chart=Chart(jnp.array([True, False, True])))


def with_wrong_history(state, problem):
    history = state.carried.history
    positions = 0.5 + 1.5 * np.random.default_rng(1).normal(size=history.points.position.shape)
    points = Posterior(problem).evaluator(len(positions))(positions)
    return state._replace(carried=state.carried._replace(history=history._replace(points=points)))


def wrong_patches():
    """Two modes' worth, which cut the posterior through its middle."""
    rng = np.random.default_rng(3)
    centres, directions = (
        np.array([[1, -1, 0], [0, 1, 0.5], [0.5, 0.5, -1]]),
        np.linalg.qr(rng.normal(size=(3, 3, 3)))[0],
    )
    sds = np.array([[0.3, 0.4, 0.5], [0.6, 1, 1.5], [0.4, 0.8, 0.8]])
    return Patches(centres, directions, sds, np.log([0.5, 0.2, 0.3]), np.array([0, 1, 1]))


def on_patches(turns, acceptance=0.1, jumps=0.5, rank=3):
    """In `turns` generations of eight. In the others, each mode has a geometry of its own."""

    def spoil(state, _):
        wide = wrong_geometry()._replace(metric=Metric.of(0.1 * wrong_geometry().linearisation[:2]))
        geometries = jax.tree.map(lambda *leaves: jnp.stack(leaves), wrong_geometry(), wide)
        inner = with_learned(state, geometry=geometries).kernel
        patches = wrong_patches()
        patches = patches._replace(directions=patches.directions[:, :rank], sds=patches.sds[:, :rank])
        return state._replace(
            kernel=patchwork.Kernel(patches, patchwork.PatchTuning(0.0, acceptance, jumps, turns), inner)
        )

    return spoil


def largest_drift(sampler, spoil=lambda state, _: state, uniform=()):
    """The largest change of a moment, in standard errors. The chains are independent, so those are exact."""
    problem = kzs.Problem(forward, kzs.Normal(0, 1, shape=3), DATA, kzs.GaussianNoise(lambda u, _: noise_sd(u)))

    @jax.jit
    def advance(target, key, kernel, walkers):
        def step(walkers, generation):
            return sampler.move(target, kernel, walkers, key, generation)[0], None

        return jax.lax.scan(step, walkers, jnp.arange(GENERATIONS, dtype=jnp.int32))[0].chains.position

    # Delayed rejection without its correction is only slightly wrong, so it takes more chains to show.
    # The manifold move is far more wrong without its own, and far dearer.
    before = exact_draws(int(CHAINS * {kzs.DRAM: 5, kzs.ManifoldHMC: 0.25}.get(type(sampler), 1)))
    tuned = getattr(sampler, "inner", getattr(sampler, "tuned", sampler))
    course, state = draw_stage(problem, tuned or kzs.ExactKalman(), before, key=2)
    state, target = spoil(state, problem), course.target._replace(uniform=np.array(uniform, bool))
    after = np.asarray(advance(target, course.key, state.kernel, state.walkers))
    assert (after != before).any(axis=1).mean() > 0.5
    change = features(after) - features(before)
    return np.abs(change.mean(axis=0) / change.std(axis=0)).max() * len(before) ** 0.5


def uncorrected(move):
    return lambda *args, **kwargs: move(*args, **kwargs)._replace(log_correction=jnp.zeros(()))


def nothing(_):
    return lambda first, *rest: jnp.zeros(first.shape[:-1])


def always(_):
    return lambda patches, positions, modes: jnp.ones(len(modes), bool)


def jump(mode):
    return kzs.DreamKZS(kalman=kzs.KalmanJump(1.0, mode, members=6, start=0), archive_every=1000)


def fixed_steps():
    return kalman_hmc._FixedSteps(kzs.KalmanHMC(), 4)


CORRECTED = {
    "snooker": (kzs.DreamZS(parallel=0, archive_every=1000), None, _archive, "snooker_jump", uncorrected),
    "exact Kalman": (kzs.ExactKalman(), with_wrong_geometry, exact_kalman, "exact_kalman_correction", nothing),
    "chart": (kzs.ExactKalman(), with_wrong_chart, Chart, "log_stretch", lambda _: lambda self, u: 0.0),
    "Hamiltonian": (kzs.KalmanHMC(), with_wrong_geometry, kalman_hmc, "hamiltonian", uncorrected),
    "Hamiltonian of fixed steps": (fixed_steps(), with_wrong_geometry, kalman_hmc, "hamiltonian", uncorrected),
    "manifold": (kzs.ManifoldHMC(), None, Frame, "log_area", lambda _: 0),
    "manifold's kept momenta": (kzs.ManifoldHMC(), None, manifold_hmc, "_turned_back", lambda _: lambda same: same),
    "patches": (Patchwork(None), on_patches(8), patchwork, "patch_move", uncorrected),
    "patches of low rank": (Patchwork(None), on_patches(8, rank=2), patchwork, "patch_move", uncorrected),
    "Kalman in each mode": (Patchwork(kzs.ExactKalman()), on_patches(1), patchwork, "_stayed", always),
    "Hamiltonian in each mode": (Patchwork(kzs.KalmanHMC()), on_patches(1), patchwork, "_stayed", always),
    "Hastings jump": (jump("hastings"), with_wrong_history, kalman_jump, "kalman_jump_correction", nothing),
    "second try": (
        kzs.DRAM(initial_sd=0.25, shrink=2.0, adapt_every=1000),
        None,
        adaptive_metropolis,
        "second_try_correction",
        nothing,
    ),
}


@pytest.mark.parametrize("name", CORRECTED)
def test_move_is_invariant_only_with_its_correction(name, monkeypatch):
    sampler, spoil, module, function, breaking = CORRECTED[name]
    spoil = spoil or (lambda state, _: state)
    assert largest_drift(sampler, spoil) < Z_LIMIT
    monkeypatch.setattr(module, function, breaking(getattr(module, function)))
    assert largest_drift(sampler, spoil) > Z_LIMIT


def test_parallel_direction_is_invariant_and_in_own_units_only_with_its_correction(monkeypatch):
    sampler = kzs.DreamZS(snooker=0, pairs=2, own_units=0.5, archive_every=1000)
    uniform = [True, False, True]
    assert largest_drift(sampler, uniform=uniform) < Z_LIMIT
    monkeypatch.setattr(Chart, "log_stretch", lambda self, u: jnp.zeros(()))
    assert largest_drift(sampler, uniform=uniform) > Z_LIMIT


def test_random_sign_does_not_make_the_kalman_jump_exact():
    assert largest_drift(jump("symmetric"), with_wrong_history) > Z_LIMIT
