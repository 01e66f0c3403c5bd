"""A linear model's posterior is drawn directly, and exactly even if the model only seemed to be linear."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._base.arrays import take
from kzs_jax._methods import normal_draws
from kzs_jax._policy.rules import Choice
from kzs_jax._search import modes
from posteriors import Z_LIMIT, assert_means, assert_normal, assert_same_run, compiles, linear_posterior, z_scores


def linear(k, n, seed=0):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(n, k)) / k**0.5
    data = matrix @ rng.normal(size=k) + 0.2 * rng.normal(size=n)
    problem = kzs.Problem(lambda x: matrix @ x, kzs.Normal(0, 1, shape=k), data, kzs.GaussianNoise(0.2))
    return problem, *linear_posterior(matrix, data, 0.04 * np.eye(n))


@pytest.mark.parametrize(("k", "n"), [(3, 8), (60, 20), (45, 70)])
def test_a_linear_model_is_drawn_without_tuning(k, n):
    problem, mean, sd = linear(k, n)
    result = kzs.infer(problem, 0, progress=False)
    assert result.converged and result.acceptance == {"normal": 1} and result.evaluations < 1600
    assert_normal(result.draws, mean, sd)


def test_few_programs_are_compiled_and_none_for_a_second_problem():
    with compiles() as first:
        kzs.infer(linear(5, 11)[0], 0, progress=False)
    with compiles() as second:
        kzs.infer(linear(5, 11, seed=1)[0], 1, progress=False)
    assert 0 < len(first) <= 6 and not second


def test_in_float32_with_missing_data_and_a_region_that_fails(float32):
    def forward(x):
        return jnp.where(x[0] > -1, x, jnp.nan)

    problem = kzs.Problem(forward, kzs.Normal(0, 1, shape=2), [np.nan, 1.0], kzs.GaussianNoise(1.0))
    result = kzs.infer(problem, 0, ess=2000, progress=False)
    assert result.converged and list(result.acceptance) == ["normal"] and result.draws.dtype == np.float32
    # The first is a standard normal above -1.
    assert_means(result.draws, [0.2876, 0.5])


def test_a_wide_batch_takes_few_batches():
    problem, mean, sd = linear(3, 8)
    result = kzs.infer(problem, 0, batch=512, progress=False)
    assert result.converged and len(result.draws) == 512 and result.batches < 40
    assert_normal(result.draws, mean, sd)


def test_a_resumed_run_equals_an_unbroken_one(tmp_path):
    problem, _, _ = linear(3, 8)
    kzs.infer(problem, 0, progress=False).save(tmp_path / "run.npz")
    first = kzs.load(tmp_path / "run.npz")
    halves = kzs.resume(problem, kzs.resume(problem, first, draws=7, progress=False), draws=60, progress=False)
    assert_same_run(halves, kzs.resume(problem, first, draws=67, progress=False))


@pytest.mark.slow
def test_its_sampler_serves_other_data_under_vmap():
    def problem_of(data):
        return kzs.Problem(lambda x: jnp.cumsum(x), kzs.Normal(0, 1, shape=2), data, kzs.GaussianNoise(0.1))

    sampler, data = kzs.infer(problem_of(np.zeros(2)), 0, progress=False).sampler, np.array([[1.0, 3], [-2, 0]])
    for own, draws in zip(data, jax.vmap(lambda y: kzs.run(problem_of(y), 1, sampler).draws)(data), strict=True):
        assert_normal(draws, *linear_posterior(np.tril(np.ones((2, 2))), own, 0.01 * np.eye(2)))


def notched():
    """Straight but for a flat stretch in the posterior's flank, which prior draws are unlikely to meet."""

    def forward(x):
        return jnp.where((x > 0.51) & (x < 0.53), 0.5, x)

    grid = np.linspace(0.4, 0.6, 200_001)
    weights = np.exp(-((np.asarray(forward(grid)) - 0.5) ** 2) / 2e-4 - grid**2 / 200)
    return kzs.Problem(forward, kzs.Normal(0, 10), 0.5, kzs.GaussianNoise(0.01)), weights @ grid / weights.sum()


def test_it_gives_way_once_the_model_shows_a_bend():
    problem, mean = notched()
    result = kzs.infer(problem, 0, ess=1000, progress=False)
    assert result.converged and "normal" not in result.acceptance and "for normal" in result.summary()
    assert_means(result.draws, mean)


@pytest.mark.parametrize("is_broken", [False, True])
def test_the_draws_are_exact_where_the_proposal_is_wrong(monkeypatch, is_broken):
    monkeypatch.setattr(normal_draws, "_NORMAL", np.inf)
    monkeypatch.setattr(Choice, "after", lambda *_: None)
    if is_broken:
        monkeypatch.setattr(normal_draws.Normal, "log_density", lambda _, positions: np.zeros(len(positions)))
    problem, mean = notched()
    result = kzs.resume(problem, kzs.infer(problem, 0, ess=20, progress=False), draws=3000, progress=False)
    assert list(result.acceptance) == ["normal"]
    assert (abs(z_scores(result.draws, mean)) > Z_LIMIT) == is_broken


def test_the_starts_beyond_a_fold_get_descents_of_their_own(monkeypatch):
    """The others are solved together, as if the model were linear. No far point helps to find the fold."""
    k, fold, found = 45, 1.0, []
    matrix = np.random.default_rng(0).normal(size=(70, k)) / k**0.5

    def model(x):
        mixed = matrix[:, 1:] @ x[1:]
        return jnp.append(mixed + 0.02 * mixed**2, jnp.abs(x[0] - fold))

    def descend(search, points, starts, tempered):
        found.append(starts.position[:, 0])
        raise KeyboardInterrupt

    def first_points(model, starts):
        found.append(starts.position[:, 0])
        return take(starts, [0])

    monkeypatch.setattr(modes._Search, "descend", descend)
    monkeypatch.setattr(modes, "bent_points", first_points)
    problem = kzs.Problem(model, kzs.Normal(0, 1, shape=k), model(np.full(k, 0.5)), kzs.GaussianNoise(0.05))
    with pytest.warns(UserWarning, match="Stopped after 0"):
        kzs.infer(problem, 0, progress=False)
    every, chosen = found
    beyond = every[every > fold + 0.2]
    assert len(beyond) and len(chosen) < len(every) / 2 and np.isin(beyond, chosen).all()
