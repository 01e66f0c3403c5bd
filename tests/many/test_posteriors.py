"""Each data set's draws against its known posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from bench.many import soils
from kzs_jax._many import mixtures, stages
from kzs_jax._methods import mixture_moves
from many_problems import INPUTS, folded, infer_many, inferred, positive_weights
from posteriors import Z_LIMIT, assert_means, assert_normal, linear_posterior, z_scores

pytestmark = pytest.mark.slow


def errors_of_weights(results):
    pairs = zip(results, positive_weights(INPUTS), strict=True)
    return np.array([z_scores(result.draws["x"] > 0, weight) for result, weight in pairs])


def test_each_data_set_gets_its_own_two_modes():
    results = inferred()
    assert results.converged.all() and results.finished
    assert np.abs(errors_of_weights(results)).max() < Z_LIMIT
    for result, data in zip(results, INPUTS["data"], strict=True):
        assert len(result.modes) == 2 and result.warmup == 0
        assert min(result.ess_bulk["x"], result.ess_tail["x"]) >= 400
        assert_normal(result.draws["y"], data[1] / (1 + 0.05**2), (1 + 0.05**-2) ** -0.5)


def test_without_the_hastings_correction_the_draws_are_wrong(monkeypatch):
    move = mixture_moves.mixture_move
    monkeypatch.setattr(mixture_moves, "mixture_move", lambda *given: move(*given)._replace(log_correction=0.0))
    # Another function, so that the sound program is neither reused nor replaced.
    monkeypatch.setitem(kzs._many.together._STAGES, 3, lambda runner, fitted: stages.draw(runner, fitted))
    first = infer_many()[0]
    with pytest.raises(AssertionError):
        assert_normal(first.draws["y"], INPUTS["data"][0, 1] / (1 + 0.05**2), (1 + 0.05**-2) ** -0.5)


def test_the_check_adds_a_mode_that_the_first_search_lost(monkeypatch):
    run, searches = kzs._many.chunks.Chunks.run, []

    def losing(self, stage, members, each):
        fitted, *rest = run(self, stage, members, each)
        if stage is stages.search and not searches:
            searches.append(members)
            weights = np.where(fitted.mixture.centres[..., 0] + INPUTS["centre"][:, None] < 0, -np.inf, 0)
            fitted = fitted._replace(mixture=fitted.mixture._replace(log_weights=fitted.mixture.log_weights + weights))
        return fitted, *rest

    monkeypatch.setattr(kzs._many.chunks.Chunks, "run", losing)
    results = infer_many()
    assert searches and results.converged.all() and np.abs(errors_of_weights(results)).max() < Z_LIMIT


def test_a_data_sets_draws_do_not_depend_on_the_others():
    others = {name: np.concatenate([leaf[:1], 1.1 * leaf[:0:-1]]) for name, leaf in INPUTS.items()}
    np.testing.assert_array_equal(infer_many(others)[0].draws["x"], inferred()[0].draws["x"])


def test_other_values_of_the_same_shapes_compile_no_stage():
    inferred()
    compiled = []

    def note(event, _, **details):
        compiled.extend([details.get("fun_name")] * event.endswith("jaxpr_to_mlir_module_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        infer_many(INPUTS | {"steepness": INPUTS["steepness"] + 1}, lambda row: folded(row), key=5)
        jax.jit(lambda x: x + 1)(np.float64(1))
    finally:
        jax.monitoring.unregister_event_duration_listener(note)
    assert len(compiled) == 1, compiled


@pytest.mark.long
def test_in_float32_with_forcing_prior_noise_and_length_that_all_differ(float32):
    random, k = np.random.default_rng(0), 24
    inputs = {"matrix": random.normal(size=(3, 30, k)), "y": random.normal(size=(3, 30)), "sd": np.array([0.3, 1, 2])}
    inputs["y"][1, 12:], inputs["scale"] = np.nan, np.array([1, 2, 0.5])

    def make_problem(row):
        prior = kzs.Normal(0, row["scale"], shape=k)
        return kzs.Problem(lambda x: row["matrix"] @ x, prior, row["y"], kzs.GaussianNoise(row["sd"]))

    results = infer_many(inputs, make_problem)
    assert results.converged.all()
    for result, matrix, y, sd, scale in zip(results, *inputs.values(), strict=True):
        seen = np.isfinite(y)
        assert result.warmup == 0 and result.draws.dtype == np.float32
        assert_normal(
            result.draws / scale, *linear_posterior(scale * matrix[seen], y[seen], sd**2 * np.eye(seen.sum()))
        )


@pytest.mark.long
def test_an_input_that_float32_would_round_away_keeps_its_digits(float32):
    def make_problem(row):
        times = row["seconds"] - row["seconds"][0]
        return kzs.Problem(lambda x: x * times, kzs.Normal(0, 1), np.array([0, 0.5, 1]), kzs.GaussianNoise(0.1))

    for result in infer_many({"seconds": np.array([[0], [1.7e9]]) + np.arange(3.0)}, make_problem):
        assert result.converged
        assert_normal(result.draws, 250 / 501, 501**-0.5)


@pytest.mark.long
def test_a_model_of_steps_goes_on_alone():
    def make_problem(datum):
        return kzs.Problem(lambda x: jnp.floor(jnp.abs(x)), kzs.Uniform(-2.5, 3), datum, kzs.GaussianNoise(0.05))

    for result, weight in zip(infer_many(np.array([1.0, 2.0]), make_problem), (1 / 2, 2 / 3), strict=True):
        assert result.converged and result.warmup > 0
        assert_means(result.draws > 0, weight)


@pytest.mark.long
def test_a_plain_log_likelihood():
    def make_problem(count):
        return kzs.Problem(prior=kzs.Uniform(0, 1, shape=2), log_likelihood=lambda p: jnp.sum(count * jnp.log(p)))

    counts = np.array([[3.0, 40], [10, 1]])
    results = infer_many(counts, make_problem)
    for result, count in zip(results, counts, strict=True):
        assert result.converged and result.warmup == 0
        assert_means(result.draws, (count + 1) / (count + 2))


@pytest.mark.long
def test_whole_numbers_go_on_alone():
    def make_problem(datum):
        return kzs.Problem(lambda n: 1.0 * n, kzs.Integer(0, 3), datum, kzs.GaussianNoise(0.7))

    for result, datum in zip(infer_many(np.array([0.4, 2.5]), make_problem), (0.4, 2.5), strict=True):
        weights = np.exp(-(((np.arange(4) - datum) / 0.7) ** 2) / 2)
        assert result.converged
        assert_means(result.draws, weights @ np.arange(4) / weights.sum())


@pytest.mark.long
def test_soils_agree_with_quadrature(published):
    published("outside/soils.npz")
    table, rows = soils.load(), np.arange(0, 646, 21)
    results = infer_many(soils.inputs(table, rows), soils.make_problem)
    right = soils.is_right(table, rows, np.stack([soils.moments(result.draws) for result in results]))
    # One in a hundred has a tail so faint that its sd is misjudged.
    assert results.converged.all() and np.sum(~right & soils.is_sure(table, rows)) <= 1


@pytest.mark.long
def test_the_check_follows_a_thin_ring_to_its_faint_side():
    def make_problem(pull):
        data, noise = jnp.array([0.2, pull]), kzs.GaussianNoise(np.array([0.004, 0.1]))
        return kzs.Problem(
            lambda x: jnp.stack([jnp.hypot(*(x - 1)), x[1] - 1]), kzs.Uniform(-3, 5, shape=2), data, noise
        )

    pulls = np.linspace(0.1, 0.2, 6)
    radii, angles = np.meshgrid(np.linspace(0.17, 0.23, 200), np.linspace(0, 2 * np.pi, 1000, endpoint=False))
    for result, pull in zip(infer_many(pulls, make_problem), pulls, strict=True):
        heights = radii * np.sin(angles)
        weights = radii * np.exp(-(((radii - 0.2) / 0.004) ** 2 + ((heights - pull) / 0.1) ** 2) / 2)
        assert result.converged
        assert_means(result.draws[..., 1] < 1.05, weights[heights < 0.05].sum() / weights.sum())


def test_a_ridge_is_one_mode_and_a_light_component_joins_no_two():
    centres = np.array([-1.5, 0, 1.5, 3, 13, 23.0])[:, None]
    mixture = mixtures.empty(8, 1, np.dtype(float))
    mixture.centres[:6], mixture.log_weights[:6] = centres, np.log([1, 1, 1, 1, 1e-4, 5])
    mixture.sds[4] = 8
    assert np.delete(jax.jit(mixtures.grouped)(mixture).modes, 4).tolist() == [1, 1, 1, 1, 0, -1, -1]
