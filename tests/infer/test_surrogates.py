"""`kzs.infer` without derivatives: few runs, in few batches, and exact whatever the surrogate has learned."""

import tracemalloc

import equinox as eqx
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._methods.surrogate import method, network
from kzs_jax._policy import rules
from posteriors import assert_means, assert_normal, assert_same_run, banana, features, linear_posterior, plane_moments

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:A model run failed")]


class Bent:
    """The banana's model, a batch at a time."""

    def __init__(self):
        self.batches, self.before_batch = [], lambda: None
        self.problem = kzs.Problem(kzs.ExternalModel(self, 2, batched=True), banana().prior, [0, 0], banana().noise)

    def __call__(self, x):
        self.before_batch()
        self.batches.append(x.copy())
        return np.stack([x[:, 1] - x[:, 0] ** 2, x[:, 0] / 4], axis=1)


def infer(problem, **settings):
    return kzs.infer(problem, 0, progress=False, **{"batch": 500} | settings)


def on_surrogate(problem, **settings):
    result = infer(problem, **settings)
    assert result.converged and list(result.acceptance) == ["surrogate"], result.summary()
    return result


@pytest.fixture(scope="module")
def bent():
    model = Bent()
    return model, on_surrogate(model.problem)


def test_a_curved_posterior_takes_few_batches_that_are_all_counted(bent):
    model, result = bent
    sizes = [len(batch) for batch in model.batches]
    assert_means(features(result.draws), plane_moments(banana()))
    assert (result.evaluations, result.batches) == (sum(sizes), len(sizes))
    assert result.evaluations < 5000 and result.batches < 100 and 250 < max(sizes) <= 500
    assert all(len(np.unique(batch, axis=0)) == len(batch) for batch in model.batches)
    assert "surrogate learned from" in result.summary()


def test_more_draws_do_not_depend_on_where_the_run_is_cut(bent, tmp_path):
    model, begun = Bent(), bent[1]
    kzs.resume(model.problem, begun, draws=7, progress=False).save(tmp_path / "part.npz")
    part = kzs.load(tmp_path / "part.npz")
    assert part.draws.shape[1] == begun.draws.shape[1] + 7
    # One run checks that the model is the same.
    assert part.evaluations - begun.evaluations == sum(map(len, model.batches)) - 1 < 600
    cut = kzs.resume(model.problem, part, draws=73, progress=False)
    whole = kzs.resume(model.problem, begun, draws=80, progress=False)
    assert_same_run(cut, whole)
    assert_means(features(cut.draws[:, -80:]), plane_moments(banana()))


def coarse(x):
    """The wrong bend, the wrong slope, and several noise sds off."""
    return np.stack([x[:, 1] - 0.8 * x[:, 0] ** 2 + 1, x[:, 0] / 3 - 0.5], axis=1)


def test_a_biased_coarse_model_leaves_the_draws_exact_and_is_counted_apart(tmp_path, monkeypatch):
    monkeypatch.setattr(method, "_COARSE_ROUNDS", (2,))
    monkeypatch.setattr(method, "_SCREENED", 2)
    model, sizes = Bent(), []
    cheap = kzs.ExternalModel(lambda x: sizes.append(len(x)) or coarse(x), 2, batched=True)
    whole = on_surrogate(model.problem, coarse=cheap)
    assert_means(features(whole.draws), plane_moments(banana()))
    assert (whole.evaluations, whole.batches) == (sum(map(len, model.batches)), len(model.batches))
    assert f"{sum(sizes):,} coarse runs" in whole.summary() and "learned from the coarse model" in whole.summary()

    whole.save(tmp_path / "run.npz")
    sizes.clear()
    results = whole, kzs.load(tmp_path / "run.npz")
    assert_same_run(*(kzs.resume(model.problem, one, draws=5, coarse=cheap, progress=False) for one in results))
    assert sizes
    with pytest.warns(UserWarning, match="Pass it again"):
        assert kzs.resume(model.problem, whole, draws=5, progress=False).draws.shape[1] == whole.draws.shape[1] + 5


def test_a_coarse_model_that_cannot_serve_is_refused_before_any_run():
    model = Bent()
    with pytest.raises(ValueError, match=r"coarse must take and give.*shape \(1,\)"):
        infer(model.problem, coarse=lambda x: x[:1])
    with pytest.raises(TypeError, match="coarse must be a function"):
        infer(model.problem, coarse=banana())
    with pytest.raises(ValueError, match="not both"):
        infer(banana(), coarse=np.sin, derivatives=True)
    assert not model.batches


def test_learning_takes_no_square_matrix():
    random, k = np.random.default_rng(0), 10_000
    slopes, positions = random.normal(size=(k, 2)) / k**0.5, random.normal(size=(100, k))
    # The bend adds about 3 to every reading.
    readings = positions @ slopes + 3 * np.mean(positions**2, axis=1, keepdims=True)
    examples = network.Examples(positions, readings, -np.sum(readings**2, axis=1) / 2, np.ones(100))
    tracemalloc.start()
    surrogate = network.learned(network.Plane(np.zeros(k), slopes, np.zeros(k)), examples, random, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * k**2 / 4
    np.testing.assert_allclose(surrogate.log_likelihood(positions), examples.log_likelihoods, atol=1.5)


def spoil(monkeypatch, shift):
    """Every surrogate puts the posterior this far off."""
    learned = method.learned

    def shifted(*given):
        surrogate = learned(*given)
        return eqx.tree_at(lambda own: own.centre, surrogate, surrogate.centre + np.array(shift) * 3**0.5 / 15)

    monkeypatch.setattr(method, "learned", shifted)


def test_a_wrong_surrogate_is_corrected(monkeypatch):
    spoil(monkeypatch, [0, 0.12])
    assert_means(features(on_surrogate(Bent().problem, ess=2000).draws), plane_moments(banana()))
    draws = method.pool_draws
    monkeypatch.setattr(method, "pool_draws", lambda ratios, random: draws(np.zeros(len(ratios)), random))
    with pytest.raises(AssertionError):
        assert_means(features(infer(Bent().problem, ess=2000).draws), plane_moments(banana()))


def test_a_useless_surrogate_is_given_up(monkeypatch):
    spoil(monkeypatch, [0.7, 0])
    result = infer(Bent().problem)
    assert result.converged and "surrogate" in result.warmup_acceptance and list(result.acceptance) == ["mixture"]
    assert_means(features(result.draws), plane_moments(banana()))


def keep_the_tangent(monkeypatch):
    monkeypatch.setattr(method, "learned", lambda tangent, *_: method.straight(tangent))
    monkeypatch.setattr(method.SurrogateMoves, "reviewed", lambda _, context, *rest: (context.kernel, False))
    monkeypatch.setattr(rules.Choice, "rival", lambda *_: None)


def test_a_surrogate_that_is_plainly_wrong_in_places_is_not_trusted(monkeypatch):
    keep_the_tangent(monkeypatch)
    result = infer(Bent().problem, ess=50, max_evaluations=6000)
    assert not result.converged and "plainly wrong" in result.summary() and not result.exact


def test_probes_find_tails_that_the_surrogate_ends_too_soon(monkeypatch):
    def levelling(x):
        return x / (1 + (x / 3.6) ** 16) ** (1 / 16)

    problem = kzs.Problem(kzs.ExternalModel(levelling, (), batched=True), kzs.Normal(0, 30), 0, kzs.GaussianNoise(1))
    grid = np.linspace(-200, 200, 100_001)
    density = stats.norm.pdf(levelling(grid)) * stats.norm.pdf(grid, 0, 30)
    result = infer(problem)
    assert result.converged
    assert_means(np.abs(result.draws) > 6, density[np.abs(grid) > 6].sum() / density.sum())

    keep_the_tangent(monkeypatch)
    assert "where its tails end" in infer(problem, ess=50, max_evaluations=2000).summary()


def test_a_run_that_is_cut_pays_for_nothing_twice(bent, tmp_path):
    (whole, unbroken), first, path, left = bent, Bent(), tmp_path / "run.npz", []
    first.before_batch = lambda: left.append(path.exists() and path.read_bytes())
    infer(first.problem, checkpoint=path, checkpoint_seconds=0)
    for last in (10, len(whole.batches) - 3, len(whole.batches) - 1):
        model = Bent()
        path.write_bytes(left[last])
        resumed = kzs.resume(model.problem, kzs.load(path), progress=False)
        assert_same_run(resumed, unbroken)
        # The first run checks that the model is the same.
        assert [len(batch) for batch in model.batches] == [1, *map(len, whole.batches[last:])]
        assert resumed.batches == unbroken.batches


def test_a_budget_that_ends_early_says_how_far_to_trust_it(bent):
    model, whole = Bent(), bent[1]
    result = infer(model.problem, max_evaluations=(cap := whole.warmup_evaluations + 100))
    assert result.evaluations <= cap and not result.converged and "posterior sd" in result.summary()
    assert kzs.resume(model.problem, result, until=kzs.Until(20_000), progress=False).converged


def test_two_modes_with_missing_data_and_failed_runs():
    def simulator(x):
        folded = np.where(x[:, :1] > 0, x[:, :1], -3 * x[:, :1])
        return np.where(x[:, 1:] > 0.5, np.nan, np.hstack([folded, x[:, 1:], x[:, 1:]]))

    model = kzs.ExternalModel(simulator, 3, batched=True)
    result = on_surrogate(
        kzs.Problem(model, kzs.Normal(0, 1, shape=2), [1, 0, np.nan], kzs.GaussianNoise([0.05, 1, 1]))
    )
    masses = stats.norm.pdf(1, 0, np.hypot([1, 3], 0.05))
    assert_means(result.draws[..., 0] > 0, masses[0] / masses.sum())
    assert_means(result.draws[..., 1], stats.truncnorm.mean(-np.inf, 0.5 * 2**0.5, scale=0.5**0.5))
    assert len(result.modes) == 2 and result.failures > 0


@pytest.mark.parametrize("n", [12, 100_000])
def test_inferred_noise(n, float32):
    data = np.random.default_rng(0).normal(2, 0.5, n)
    model = kzs.ExternalModel(lambda level: np.broadcast_to(level[:, None], (len(level), n)), n, batched=True)
    prior = {"level": kzs.Uniform(-10, 10), "sd": kzs.LogUniform(0.01, 10)}
    result = on_surrogate(
        kzs.Problem(lambda p: model(p["level"]), prior, data, kzs.GaussianNoise(lambda p, _: p["sd"]))
    )
    t = (result.draws["level"] - data.mean()) / stats.sem(data)
    chi_square = n * data.var() / result.draws["sd"].astype(float) ** 2
    assert_normal(stats.norm.ppf(np.stack([stats.t.cdf(t, n - 1), stats.chi2.cdf(chi_square, n - 1)], axis=-1)), 0, 1)
    assert result.evaluations < 5000


def test_many_parameters_and_rough_output():
    random = np.random.default_rng(0)
    matrix, data = random.normal(size=(30, 48)) / 5, random.normal(size=30)
    model = kzs.ExternalModel(lambda x: np.round(x @ matrix.T, 2), 30, batched=True)
    result = on_surrogate(kzs.Problem(model, kzs.Normal(0, 1, shape=48), data, kzs.GaussianNoise(0.1)))
    assert_normal(result.draws, *linear_posterior(matrix, data, 0.01 * np.eye(30)))
    assert result.evaluations < 6000 and result.batches < 100 and "rough" in result.summary()
