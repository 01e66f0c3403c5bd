import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_models import AquiferModel
from posteriors import (
    EVERY_SAMPLER,
    assert_normal,
    assert_same_run,
    banana,
    compiles,
    gaussian,
    linear_posterior,
    sample,
)

every_sampler = pytest.mark.parametrize("sampler", EVERY_SAMPLER.values(), ids=EVERY_SAMPLER)


def assert_exports(problem, sampler):
    def whole(data, key):
        result = kzs.run(eqx.tree_at(lambda p: p.data, problem, data), key, sampler, chains=4, warmup=50, draws=20)
        return result.draws, result.misfit

    exported = jax.export.export(jax.jit(whole), platforms=["cuda", "tpu"])(problem.data, jax.random.key(0))
    assert exported.platforms == ("cuda", "tpu") and exported.out_avals[0].dtype == problem.data.dtype
    assert "callback" not in exported.mlir_module()


@every_sampler
def test_whole_loop_exports_for_accelerators_in_float32(sampler, float32):
    assert_exports(banana(), sampler)


def test_loop_exports_with_the_aquifer_inside():
    assert_exports(
        kzs.Problem(AquiferModel(), kzs.Normal(0, 1, shape=120), np.zeros(243), kzs.GaussianNoise(0.01)), kzs.DreamKZS()
    )


@every_sampler
@pytest.mark.slow
def test_new_data_and_keys_compile_nothing_and_equal_keys_give_equal_draws(sampler):
    key, same = jax.random.key(5), jax.random.key(0)
    first = sample(gaussian(), sampler, key=same, draws=200)
    with compiles() as compiled:
        sample(banana(), sampler, key=key, draws=300)
        other, again = sample(gaussian(), sampler, key=1, draws=200), sample(gaussian(), sampler, key=0, draws=200)
        assert not compiled
        jax.jit(lambda x: x + 1)(0)
        assert compiled
    assert_same_run(first, again)
    assert not np.isin(first.draws, other.draws).any()


@pytest.mark.parametrize("function", [sample, kzs.run])
def test_model_is_traced_at_each_call_but_compiled_once_and_need_not_be_hashable(function):
    @dataclasses.dataclass
    class Counting:
        traces: int = 0

        def __call__(self, x):
            self.traces += 1
            return x

    model = Counting()
    problem = kzs.Problem(model, kzs.Normal(0, 1), 0.0, kzs.GaussianNoise(1))
    function(problem, key=0, sampler=kzs.KalmanHMC(), warmup=0, draws=3)
    traces, other = model.traces, eqx.tree_at(lambda p: p.data, problem, problem.data + 1)
    with compiles() as compiled:
        function(other, key=1, sampler=kzs.KalmanHMC(), warmup=0, draws=3)
    assert model.traces > traces > 0 and not compiled


@every_sampler
def test_chains_from_one_point_do_not_share_a_stream(sampler):
    result = sample(gaussian(), sampler, start=jnp.array([0.5, 0.2]), draws=500)
    assert len(np.unique(result.draws[:, -1, 0])) == 8
    steps = np.diff(result.draws[..., 0], axis=1)
    assert np.abs(np.corrcoef(steps) - np.eye(8)).max() < 0.35


def test_run_is_a_warmup_loop_and_one_scan_and_matches_sample_with_thinning():
    settings = {"sampler": kzs.DreamKZS(), "chains": 8, "warmup": 600, "draws": 100, "thin": 7, "keep_warmup": True}
    traces = []

    @jax.jit
    def whole(problem, key):
        traces.append(key)
        return kzs.run(problem, key, **settings)

    whole(banana(), 3)
    pure, chunked = whole(gaussian(), 0), sample(gaussian(), **settings)
    (program,) = (step for step in whole.trace(gaussian(), 0).jaxpr.eqns if step.params.get("name") == "whole_run")
    loops = [(step.primitive.name, step.params.get("length")) for step in program.params["jaxpr"].eqns]
    # The first loop looks for sound starting points.
    assert [loop for loop in loops if loop[0] in ("while", "scan")] == [("while", None), ("while", None), ("scan", 100)]
    assert len(traces) == 1
    np.testing.assert_allclose(pure.draws, chunked.draws, rtol=1e-6)
    np.testing.assert_allclose(pure.warmup_draws, chunked.warmup_draws, rtol=1e-6)
    np.testing.assert_array_equal(chunked.draws, sample(gaussian(), kzs.DreamKZS(), draws=100).draws[:, 6::7])
    assert chunked.misfit.shape == (8, 700) and chunked.warmup_draws.shape == (8, 85, 2)
    assert (
        (pure.evaluations, pure.warmup_evaluations) == (chunked.evaluations, chunked.warmup_evaluations) == (5608, 4808)
    )
    np.testing.assert_array_equal(chunked.evaluation_trace, 8 * np.arange(2, 702))
    assert chunked.rhat_trace().generations[-1] == 698


def test_misfit_is_the_rms_residual_in_noise_sds():
    problem = gaussian()
    result = sample(problem, kzs.DreamZS(), draws=10)
    residual = (problem.data - problem.forward(result.draws[3, -1])) / 0.1
    assert result.misfit[3, -1] == pytest.approx(np.sqrt(np.mean(residual**2)))


@pytest.mark.slow
def test_run_maps_over_data_sets_and_keys():
    matrix, data = np.array([[1.0, 0.5], [0.0, 2.0]]), np.array([[1.0, 2.0], [-3.0, 0.0], [0.5, np.nan]])

    def one(data, key):
        problem = kzs.Problem(lambda x: matrix @ x, kzs.Normal(0, 1, shape=2), data, kzs.GaussianNoise(0.5))
        return kzs.run(problem, key, chains=4, warmup=100, draws=500)

    batch = jax.jit(jax.vmap(one))(data, jax.random.split(jax.random.key(0), 3))
    for index, row in enumerate(data):
        result, seen = jax.tree.map(lambda leaf, index=index: leaf[index], batch), ~np.isnan(row)
        assert_normal(result.draws, *linear_posterior(matrix[seen], row[seen], 0.25 * np.eye(seen.sum())))
        assert result.converged
    with pytest.raises(ValueError, match="batch"):
        batch.summary()


def test_equinox_network_is_a_parameter_tree(tmp_path):
    network = eqx.nn.MLP(1, "scalar", 1, 0, key=jax.random.key(0))
    prior = jax.tree.map(lambda leaf: kzs.Normal(0, 1, shape=leaf.shape) if eqx.is_array(leaf) else leaf, network)
    x, y = np.linspace(-1, 2, 5), np.array([0.1, 0.9, 2.1, 2.9, 4.0])
    problem = kzs.Problem(lambda net: jax.vmap(net)(x[:, None]), prior, y, kzs.GaussianNoise(0.3))
    result = sample(problem, kzs.DreamZS())
    (layer,) = result.draws.layers
    draws = np.concatenate([layer.weight[:, :, 0], layer.bias], axis=-1)
    assert_normal(draws, *linear_posterior(np.column_stack([x, np.ones(5)]), y, 0.09 * np.eye(5)))

    result.save(tmp_path / "network.npz")
    loaded = kzs.load(tmp_path / "network.npz")
    assert list(loaded.draws) == ["layers.0.weight", "layers.0.bias"] and loaded.summary() == result.summary()
    assert kzs.resume(problem, loaded, draws=5, progress=False).draws.layers[0].bias.shape == (8, 4005, 1)
    assert kzs.predictive(problem, loaded, draws=7).predictions.shape == (7, 5)


def test_chains_begin_at_the_given_points():
    start = np.linspace(-1, 1, 16).reshape(8, 2)
    result = sample(gaussian(), kzs.AM(initial_sd=1e-9), start=start, warmup=0, draws=1)
    np.testing.assert_allclose(result.draws[:, 0], start, atol=1e-6)


def test_progress_bar_shows_only_on_request(capsys):
    sample(gaussian(), kzs.DreamZS(), progress=True)
    assert "4600/4600" in capsys.readouterr().err
    sample(gaussian(), kzs.DreamZS())
    assert capsys.readouterr() == ("", "")


def test_short_run_says_that_it_has_not_converged():
    with pytest.warns(kzs.ConvergenceWarning):
        result = sample(banana(), kzs.DreamZS(), draws=20)
    assert result.converged is False
    assert all(words in result.summary() for words in ("NOT CONVERGED", "R-hat is", "kzs.resume"))
