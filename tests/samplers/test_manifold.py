"""What ManifoldHMC is for. The tests that every sampler must pass are elsewhere."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._methods.manifold_frames import frames_at as checked_frames_at
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._problem.model.target import Cost, point_at
from kzs_jax.moves import _manifold
from posteriors import assert_means, assert_normal, sample

pytestmark = pytest.mark.slow

AXES = np.array([1.0, 4.0, 0.3])


def ellipsoid(x):
    return jnp.sum(AXES * x**2)


def test_thin_ellipsoid_that_stalls_the_other_samplers():
    problem = kzs.Problem(ellipsoid, kzs.Normal(0, 1, shape=3), 2.0, kzs.GaussianNoise(1e-5))
    # With no noise, x = sqrt(2 / AXES) d for a direction d, whose density is the prior's at x.
    directions = np.random.default_rng(0).normal(size=(10**6, 3))
    x = np.sqrt(2 / AXES) * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    squares = np.average(x**2, axis=0, weights=np.exp(-np.sum(x**2, axis=1) / 2))

    result = sample(problem, kzs.ManifoldHMC(), warmup=100)
    assert result.converged
    assert_means(result.draws**2, squares)
    assert_means(result.misfit[:, 100:] ** 2, 1)

    with pytest.warns(kzs.ConvergenceWarning):
        assert "ManifoldHMC" in sample(problem, kzs.KalmanHMC(max_steps=8), warmup=300, draws=200).summary()


def test_model_with_reverse_mode_alone_gets_exact_jacobians():
    @jax.custom_vjp
    def forward(x):
        return jnp.tile(2 * x, 3)

    forward.defvjp(lambda x: (forward(x), None), lambda _, cotangent: (2 * cotangent.reshape(3, 2).sum(axis=0),))
    result = sample(
        kzs.Problem(forward, kzs.Normal(0, 1, shape=2), np.ones(6), kzs.GaussianNoise(1)), kzs.ManifoldHMC()
    )
    assert_normal(result.draws, 6 / 13, 13**-0.5)
    assert result.derivative_evaluations > 6 * 8 * 1600


def test_every_model_run_is_counted():
    seen = []

    def forward(x):
        jax.debug.callback(lambda _: seen.append(1), jax.lax.stop_gradient(x))
        return ellipsoid(x)

    problem = kzs.Problem(forward, kzs.Normal(0, 1, shape=3), 2.0, kzs.GaussianNoise(0.01))
    result = sample(problem, kzs.ManifoldHMC(), chains=2, warmup=10, draws=5)
    jax.effects_barrier()
    assert result.evaluations == len(seen)


def frames_by_jacfwd(problem):
    def frames_at(points):
        slopes = jax.vmap(jax.jacfwd(lambda u: point_at(problem, u).residual))(points.position)
        return jax.vmap(_manifold.Frame.of)(slopes, jnp.zeros_like(points.position)), Cost.of()

    return frames_at


def test_a_nan_derivative_counts_as_zero_only_where_the_model_is_flat():
    def forward(x):
        clipped = jnp.sqrt(x * (x > 0))
        return jnp.stack([clipped[0], clipped[1] + x[1]])

    problem = kzs.Problem(forward, kzs.Normal(0, 1, shape=2), np.zeros(2), kzs.GaussianNoise(1))
    target = kzs.ManifoldHMC().target(Posterior(problem), 3)
    found, _ = jax.jit(checked_frames_at)(target, target.evaluate(np.array([[1.0, 1], [-1, 1], [1, -1]])))
    np.testing.assert_allclose(found.log_area, np.log([1.25 * 3.25, 3.25, np.nan]) / 2)


def test_step_that_cannot_be_retraced_is_broken(monkeypatch):
    """Long steps on a wavy curve land on far branches, from which the way back often finds another."""
    problem = kzs.Problem(lambda x: x[1] - jnp.sin(4 * x[0]), kzs.Normal(0, 1, shape=2), 0, kzs.GaussianNoise(0.01))
    target = Posterior(problem).target(500)
    frames_at = frames_by_jacfwd(problem)

    def misses():
        """How far each unbroken path ends from its start, when followed out and back."""

        @jax.jit
        def out_and_back(x, noise):
            start = target.evaluate(jnp.stack([x, jnp.sin(4 * x)], axis=1))
            frames, _ = frames_at(start)
            momenta = jax.vmap(_manifold.Frame.along)(frames, noise)
            out = _manifold.follow_surface(target.evaluate, frames_at, start, frames, momenta, 1.0, 1)
            back = _manifold.follow_surface(target.evaluate, frames_at, out.end, out.frames, -out.momenta, 1.0, 1)
            return jnp.abs(back.end.position - start.position).max(axis=1), out.broken

        rng = np.random.default_rng(0)
        distances, broken = out_and_back(rng.normal(size=500), rng.normal(size=(500, 3)))
        return distances[~broken]

    checked = misses()
    assert len(checked) > 100 and checked.max() < 1e-3
    monkeypatch.setattr(_manifold, "_RETURN_SLACK", np.inf)
    assert misses().max() > 0.1


def test_long_steps_keep_the_energy_on_a_flat_surface():
    """Plain leapfrog steps of this length would lose several units of it among so many parameters."""
    rng = np.random.default_rng(0)
    slopes = rng.normal(size=(20, 100))
    problem = kzs.Problem(lambda x: slopes @ x, kzs.Normal(0, 1, shape=100), np.zeros(20), kzs.GaussianNoise(1))
    target = Posterior(problem).target(8)
    frames_at = frames_by_jacfwd(problem)

    @jax.jit
    def follow(positions, noise):
        frames, _ = frames_at(start := target.evaluate(positions))
        momenta = jax.vmap(_manifold.Frame.along)(frames, noise)
        path = _manifold.follow_surface(target.evaluate, frames_at, start, frames, momenta, 1.2, 1)
        kinetic_gain = jnp.sum(path.momenta**2 - momenta**2, axis=1) / 2
        return path, kinetic_gain - (path.end.log_density - start.log_density)

    path, energy_gain = follow(positions := rng.normal(size=(8, 100)), rng.normal(size=(8, 120)))
    assert not path.broken.any() and np.linalg.norm(path.end.position - positions, axis=1).min() > 5
    np.testing.assert_allclose(energy_gain, 0, atol=1e-6)
