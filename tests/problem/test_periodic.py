"""A prior on a circle, against von Mises distributions and quadrature."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import kzs_jax as kzs
from kzs_jax import plots
from kzs_jax._api.result import Result
from kzs_jax._base.keys import key_words
from kzs_jax._base.tally import Tally
from kzs_jax._geometry.model import Model
from kzs_jax._problem.model.budget import Budget
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._problem.model.target import point_at
from kzs_jax._problem.priors.parameters import to_normal
from kzs_jax._search.valleys import connected

TURN = 2 * np.pi
TIMES = np.linspace(-5, 5, 40)
WAVE = np.cos(1.5 * TIMES) + 0.3 * np.sin(37 * TIMES**2)


def bumps(centres, concentrations, weights):
    """Two von Mises densities, which share one compiled program whatever their settings."""
    centres, concentrations, weights = (np.resize(np.array(x, float), 2) for x in (centres, concentrations, weights))
    heights = np.log(weights / weights.sum() / special.i0e(concentrations))
    return kzs.Problem(
        prior=kzs.Periodic(0, TURN),
        log_likelihood=lambda x: jax.nn.logsumexp(heights + concentrations * (jnp.cos(x - centres) - 1)),
    )


def sinusoid(data=WAVE, period=TURN, xp=jnp):
    def forward(p):
        return p["amplitude"] * xp.cos(p["frequency"] * TIMES + TURN * p["phase"] / period)

    prior = {"phase": kzs.Periodic(0, period), "amplitude": kzs.Uniform(0, 3), "frequency": kzs.Uniform(1, 2)}
    return kzs.Problem(forward if xp is jnp else kzs.ExternalModel(forward, 40), prior, data, kzs.GaussianNoise(0.3))


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4 * kzs.diagnostics.mcse_mean(values)


def row_of(result, name):
    return next([*map(float, line.split()[1:])] for line in result.summary().splitlines() if line.startswith(name))


@pytest.fixture(scope="module")
def across_seam():
    return kzs.infer(bumps(0.01, 400, 1), progress=False)


@pytest.mark.parametrize("precision", ["float32", "float64"])
def test_normal_coordinates_give_uniform_values_short_of_high(precision, request):
    if precision == "float32":
        request.getfixturevalue("float32")
    prior = kzs.Periodic([0, -0.1], [360, 0.7])
    edges = np.array([[-1, 0], [-1, -1e-30], [-1, 1e-9], [0, 0]])[:, None].repeat(2, axis=1)
    values = np.asarray(prior.from_normal(np.concatenate([edges, np.random.default_rng(0).normal(size=(4000, 2, 2))])))
    assert (values >= [0, -0.1]).all() and (values < [360, 0.7]).all()
    assert stats.kstest(values[:, 0], stats.uniform(0, 360).cdf).pvalue > 0.001
    np.testing.assert_allclose(prior.from_normal(prior.to_normal(jnp.array([-10, 0.3]))), [350, 0.3], rtol=1e-5)
    assert np.isclose(prior.log_density(values[0]), -np.log(360 * 0.8))


@pytest.mark.parametrize("bounds", [(1, 1), (2, 1), (0, np.inf), (np.nan, 1)])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(ValueError, match="Periodic"):
        kzs.Periodic(*bounds)


def test_the_density_that_samplers_see_is_normalised_and_to_normal_draws_from_it():
    problem, axis = bumps(1, 2, 1), np.linspace(-6, 6, 601)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    masses = np.exp(jax.jit(jax.vmap(lambda u: point_at(problem, u).log_density))(grid)) * 0.02**2 / TURN
    assert np.isclose(masses.sum(), 1, atol=1e-5)
    shares = (np.arange(2000)[:, None] + np.full(2, 0.5)) / 2000
    squares = np.sum(jax.vmap(lambda share: to_normal(problem, 1.0, share))(shares) ** 2, axis=1)
    assert np.isclose(squares.mean(), masses @ np.sum(grid**2, axis=1), rtol=2e-3)
    assert np.isfinite(jax.grad(lambda u: point_at(problem, u).log_density)(jnp.zeros(2))).all()


@pytest.mark.parametrize("concentration", [0, 2, 400, 1e6])
def test_a_posterior_across_the_seam_is_one_mode_and_costs_no_more(concentration):
    result, away = (kzs.infer(bumps(centre, concentration, 1), progress=False) for centre in (0, np.pi))
    assert result.converged and len(result.modes) == 1 and result.evaluations < 1.5 * away.evaluations
    assert result.draws.min() >= 0 and result.draws.max() < TURN
    for order in (1, 2):
        assert_mean(np.sin(order * result.draws), 0)
        assert_mean(np.cos(order * result.draws), special.ive(order, concentration) / special.i0e(concentration))


@pytest.mark.parametrize("other", [2.0, np.pi])
def test_separate_modes_keep_their_weights(other):
    result = kzs.infer(bumps([0, other], [100, 900], [0.7, 0.3]), progress=False)
    assert result.converged and len(result.modes) == 2
    assert abs(result.modes[0].weight - 0.7) < 4 * result.modes[0].error
    assert_mean(1.0 * (np.cos(result.draws) > 0.5), 0.7)


@pytest.mark.parametrize(("order", "is_one_mode"), [(1, True), (2, False)])
def test_the_way_between_two_points_goes_round_the_circle(order, is_one_mode):
    """A descent from a peak's mirror image stays there, since the slope is zero. That alone is no mode."""
    problem = kzs.Problem(prior=kzs.Periodic(0, TURN, shape=6), log_likelihood=lambda x: jnp.cos(order * x).sum())
    model = Model(Posterior(problem), key_words(0), 8, 8, True, Budget(Tally()))
    peak = np.asarray(problem.to_normal(np.zeros(6)))[None]
    assert connected(model, model.run(peak), model.run(-peak), dip=1.0)[0] == is_one_mode


def test_the_summary_is_circular_and_is_saved(across_seam, tmp_path):
    draws, (mean, sd, low, high, *_) = across_seam.draws, row_of(across_seam, "theta")
    np.testing.assert_allclose([mean, sd], [stats.circmean(draws), stats.circstd(draws)], rtol=3e-3)
    assert low > high and np.isclose(np.mean((draws > low) | (draws < high)), 0.9, atol=0.01)
    np.testing.assert_allclose(across_seam.log_posterior, stats.vonmises(400, 0.01).logpdf(draws), atol=1e-8)
    across_seam.save(tmp_path / "run.npz")
    assert kzs.load(tmp_path / "run.npz").summary() == across_seam.summary()
    more = kzs.resume(bumps(0.01, 400, 1), kzs.load(tmp_path / "run.npz"), draws=20, progress=False)
    assert row_of(more, "theta")[1] < 0.06


def test_diagnostics_do_not_depend_on_where_the_seam_is(across_seam):
    def with_draws(draws):
        return Result(dataclasses.replace(across_seam._record, draws=draws % TURN, verdict=None))

    turned = with_draws(across_seam.draws + 3)
    for name in ("rhat", "ess_bulk", "ess_tail"):
        assert np.isclose(getattr(across_seam, name), getattr(turned, name), rtol=1e-3)
    np.testing.assert_allclose(across_seam.rhat_trace().univariate, turned.rhat_trace().univariate)
    # One chain is far too wide. Cut at the seam, it would look much like the others.
    wide = across_seam.draws.copy()
    wide[0] = np.random.default_rng(0).normal(0, 1, wide.shape[1])
    assert with_draws(wide).rhat > 1.05 and not with_draws(wide).converged


def test_figures_show_one_hump(across_seam):
    assert np.ptp(plots.overview(across_seam).axes[-1].get_xlim()) < 1


def assert_is_the_sinusoids_posterior(draws):
    phase, amplitude, frequency = np.meshgrid(
        *(x + np.linspace(-0.4, 0.4, 41) * y for x, y in ((0, 1), (1, 1), (1.5, 0.3)))
    )
    misses = amplitude[..., None] * np.cos(frequency[..., None] * TIMES + phase[..., None]) - WAVE
    masses = special.softmax(-np.sum(misses**2, axis=-1) / 0.18)
    draws = draws | {"phase": (draws["phase"] + np.pi) % TURN - np.pi}
    for name, values in (("phase", phase), ("amplitude", amplitude), ("frequency", frequency)):
        mean = np.sum(masses * values)
        assert_mean(draws[name], mean)
        assert_mean((draws[name] - mean) ** 2, np.sum(masses * (values - mean) ** 2))


@pytest.mark.slow
def test_the_phase_of_a_sinusoid():
    result = kzs.infer(sinusoid(), progress=False)
    assert result.converged and len(result.modes) == 1 and 0.1 < np.mean(result.draws["phase"] < 1) < 0.9
    assert_is_the_sinusoids_posterior(result.draws)
    again = jax.jit(lambda key: kzs.run(sinusoid(), key, result.sampler))(1)
    assert_is_the_sinusoids_posterior(jax.tree.map(np.asarray, again.draws))
    assert row_of(again, "phase")[1] < 0.1


@pytest.mark.slow
def test_an_outside_model():
    result = kzs.sample(sinusoid(xp=np), 0, kzs.ExactKalman(), chains=8, warmup=300, draws=500, progress=False)
    assert_is_the_sinusoids_posterior(result.draws)


@pytest.mark.slow
def test_each_of_many_data_sets_has_its_own_circle():
    periods = np.array([TURN, 24, 360])
    results = kzs.infer_many(lambda period: sinusoid(period=period), periods, progress=False)
    assert results.converged.all() and [len(result.modes) for result in results] == [1] * 3
    table = results.to_dataframe().xs("phase", level="parameter")
    for result, period, sd in zip(results, periods, table["sd"], strict=True):
        assert np.isclose(sd, stats.circstd(result.draws["phase"], period))
    assert (table["5%"] > table["95%"]).all()
