"""`kzs.infer` against known posteriors, one for each way that it can go."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats

import kzs_jax as kzs
from kzs_jax._geometry.model import Model
from kzs_jax._methods import mixture_moves
from posteriors import (
    PLANES,
    Z_LIMIT,
    assert_means,
    assert_normal,
    features,
    linear_posterior,
    plane_moments,
    z_scores,
)


def infer(problem, key=0, **settings):
    result = kzs.infer(problem, key, progress=False, **settings)
    assert result.converged, result.summary()
    assert min(leaf.min() for leaf in jax.tree.leaves((result.ess_bulk, result.ess_tail))) >= settings.get("ess", 400)
    return result


@pytest.mark.parametrize("name", PLANES)
def test_few_parameters_take_mixture_moves(name):
    result = infer(problem := PLANES[name](), ess=2000)
    assert_means(features(result.draws), plane_moments(problem))
    assert list(result.acceptance) == ["mixture"] and [mode.weight for mode in result.modes] == [1]
    assert result.acceptance["patch"] == result.acceptance["mixture"]
    np.testing.assert_array_equal(result.modes[0].best, result.best)


@pytest.mark.slow
def test_in_float32_and_without_derivatives(float32):
    result = infer(problem := PLANES["banana"](), ess=1000, derivatives=False)
    assert result.draws.dtype == np.float32 and result.derivative_evaluations == 0
    assert_means(features(result.draws), plane_moments(problem))


def two_widths(k, split, middle=0.0):
    """Weighted 1 : 3, with widths that differ 30-fold. Unless they are `split`, no slope leads to the narrow one."""

    def log_likelihood(x):
        each = np.log([0.25, 0.75]) + stats.norm.logpdf(x[:, None], CENTRES, SDS).sum(axis=0)
        return jnp.where(split, jnp.where(x.sum() > 0, each[1], each[0]), jax.nn.logsumexp(each))

    return kzs.Problem(prior=kzs.Uniform(middle - 10, middle + 10, shape=k), log_likelihood=log_likelihood)


CENTRES, SDS = np.array([-1.0, 3.0]), np.array([0.02, 0.6])


def assert_both_widths(result):
    wide = (result.draws.sum(axis=-1) > 0).astype(int)
    assert_means(wide, 0.75)
    assert_normal(result.draws, CENTRES[wide, None], SDS[wide, None])
    heavy, light = result.modes
    assert heavy.weight == pytest.approx(wide.mean()) and abs(heavy.weight - 0.75) < Z_LIMIT * heavy.error < 0.1
    assert abs(light.best + 1).max() < 0.1 and "2 modes, weighted 0.7" in result.summary()


def test_a_narrow_and_a_wide_mode_get_their_weights():
    assert_both_widths(infer(two_widths(10, np.array(True)), ess=1000))


def test_a_mode_that_no_slope_leads_to_is_found_as_a_mirror_image():
    assert_both_widths(infer(two_widths(10, np.array(False), middle=1.0)))


def test_a_start_shows_a_mode_that_no_slope_leads_to():
    assert_both_widths(infer(two_widths(10, np.array(False)), start=np.full((2, 10), [[5], [-1.01]])))


def test_the_weights_are_wrong_without_the_mixture_moves_correction(monkeypatch):
    move = mixture_moves.mixture_move
    monkeypatch.setattr(mixture_moves, "mixture_move", lambda *given: move(*given)._replace(log_correction=0.0))
    # Another size, since the right move is compiled for ten parameters.
    result = kzs.infer(two_widths(2, np.array(True)), 0, max_evaluations=20_000, progress=False)
    wide = (result.draws.sum(axis=-1) > 0).astype(int)
    assert abs(wide.mean() - 0.75) > 0.2


def test_a_ring_is_one_mode():
    result = infer(kzs.Problem(lambda x: x @ x, kzs.Normal(0, 1, shape=2), 2.0, kzs.GaussianNoise(0.02)))
    angles = np.arctan2(result.draws[..., 0], result.draws[..., 1])[..., None] * [1, 2]
    assert_means(np.concatenate([np.sin(angles), np.cos(angles)], axis=-1), 0)
    assert len(result.modes) == 1


def test_few_parameters_and_a_line_need_no_descents():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(4, 6)), rng.normal(size=4)
    result = infer(kzs.Problem(lambda x: matrix @ x, kzs.Normal(0, 1, shape=6), data, kzs.GaussianNoise(0.1)))
    assert_normal(result.draws, *linear_posterior(matrix, data, 0.01 * np.eye(4)))
    assert result.warmup_evaluations + result.warmup_derivative_evaluations < 1000


def test_many_parameters_and_a_line_take_kalman_moves(no_direct_draws):
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(30, 60)), rng.normal(size=30)
    result = infer(kzs.Problem(lambda x: matrix @ x, kzs.Normal(0, 1, shape=60), data, kzs.GaussianNoise(0.1)))
    assert_normal(result.draws, *linear_posterior(matrix, data, 0.01 * np.eye(30)))
    assert "Hamiltonian" not in result.warmup_acceptance and result.evaluations < 4000


@pytest.mark.parametrize(
    "on_host", [True, pytest.param(False, marks=pytest.mark.slow, id="stages as on an accelerator")]
)
@pytest.mark.usefixtures("no_subspace")
def test_many_parameters_and_two_modes_get_a_geometry_each(monkeypatch, on_host):
    monkeypatch.setattr(Model, "_may_loop_on_host", on_host)

    def forward(x):
        return x.at[0].set(jnp.where(x[0] > 0, x[0], -3 * x[0]))

    result = infer(kzs.Problem(forward, kzs.Normal(0, 1, shape=24), np.ones(24), kzs.GaussianNoise(0.05)))
    slopes = np.array([1, -3])
    masses = stats.norm.pdf(1, 0, np.hypot(slopes, 0.05))
    assert_means(result.draws[..., 0] > 0, masses[0] / masses.sum())
    assert_normal(result.draws[..., 1:], 1 / 1.0025, 0.05 / 1.0025**0.5)
    assert len(result.modes) == 2 and len(result.acceptance) > 1


def test_a_plain_log_likelihood_takes_hamiltonian_moves():
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(40, 30)) * np.geomspace(0.1, 30, 30), rng.normal(size=40)
    problem = kzs.Problem(
        prior=kzs.Normal(0, 1, shape=30), log_likelihood=lambda x: -jnp.sum((matrix @ x - data) ** 2) / 2
    )
    result = infer(problem)
    assert_normal(result.draws, *linear_posterior(matrix, data, np.eye(40)))
    assert list(result.acceptance) == ["Hamiltonian"] and result.evaluations < 20_000


@pytest.mark.slow
def test_a_poor_method_is_given_up_for_a_dearer_one():
    sd, prior = 0.3, kzs.Normal(0, 1, shape=(2, 12))
    result = infer(kzs.Problem(lambda x: x[1] - jnp.sin(2 * x[0]), prior, np.zeros(12), kzs.GaussianNoise(sd)))
    along = np.linspace(-6, 6, 2001)
    weights = stats.norm.pdf(along) * stats.norm.pdf(np.sin(2 * along), 0, np.hypot(1, sd))
    assert_means(result.draws[:, :, 0], 0)
    assert abs(z_scores(result.draws[:, :, 0] ** 2, np.average(along**2, weights=weights))).max() < Z_LIMIT
    assert "Hamiltonian" in result.acceptance and "for exact Kalman" in result.summary()


def test_derivatives_that_are_not_the_models_are_not_used():
    model = PLANES["gaussian"]()
    problem = kzs.Problem(lambda x: jax.lax.stop_gradient(model.forward(x)), model.prior, model.data, model.noise)
    result = infer(problem)
    assert_means(features(result.draws), plane_moments(model))
    assert "without derivatives" in result.summary()
