"""NumPyro's models, against NumPyro's own densities and draws."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, factor, handlers, plate, sample
from numpyro.contrib.control_flow import cond, scan
from numpyro.distributions import constraints, transforms
from numpyro.infer import Predictive
from numpyro.infer.util import log_density, potential_energy, unconstrain_fn
from scipy import stats

import kzs_jax as kzs
from kzs_jax._problem.model.posterior import Posterior
from kzs_jax._problem.model.target import point_at, with_gradient
from kzs_jax._problem.priors.parameters import arrays_and_log_prior
from kzs_jax._problem.problem import as_sampled

Y = np.random.default_rng(0).normal(size=(7, 3))
COUNTS, PRESENT = np.array([0, 1, 3, 2, 7, 0, 4]), np.array([1, 0, 1, 1, 0, 1, 1], bool)
COV = np.eye(3) + 0.5


def exact_maps():
    a = sample("a", dist.LogNormal(0, 0.3))
    with plate("pairs", 2):
        sample("above", dist.Uniform(a, a + 5))
        sample("vector", dist.MultivariateNormal(a * jnp.arange(3), a * COV))
        walk = sample("walk", dist.GaussianRandomWalk(a, 3))
        sample("cuts", dist.TransformedDistribution(dist.Normal(0, a).expand([2]), transforms.OrderedTransform()))
    sample("contrast", dist.ZeroSumNormal(a, (3,)))
    sample("y", dist.Normal(walk, a), obs=Y[:2])


def correlations():
    sample("factor", dist.LKJCholesky(4, 1.5))


def fallbacks():
    a = improper()
    sample("above", dist.ImproperUniform(constraints.greater_than(a), (), ()))
    sample("cuts", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
    shares = sample("shares", dist.ImproperUniform(constraints.simplex, (), (3,)))
    with handlers.scale(scale=3.0):
        sample("tempered", dist.Normal(a, 2))
    imputed = sample("imputed", dist.Normal(0, 1).mask(False))
    sample("covariate", dist.Normal(a, 2), obs=jnp.array([imputed, 0.5]))
    factor("penalty", -(shares[0] ** 2))
    sample("waits", dist.Exponential(a).mask(PRESENT), obs=np.where(PRESENT, COUNTS + 1.0, -1))
    sample("y", dist.Normal(shares, a), obs=Y)


def improper():
    return sample("a", dist.ImproperUniform(constraints.positive, (), ()))


def slight_fallback():
    sd = sample("sd", dist.FoldedDistribution(dist.Normal(1, 1)))
    sample("y", dist.Normal(0, sd), obs=Y)


def observations():
    a = sample("a", dist.LogNormal(0, 0.3))
    with plate("rows", 7), handlers.mask(mask=PRESENT), handlers.scale(scale=np.arange(1.0, 8)):
        sample("vectors", dist.MultivariateNormal(a * jnp.ones(3), a * COV), obs=Y)
        sample("rows_of_three", dist.Normal(a * jnp.ones(3), 2).to_event(1), obs=Y)
    sample("positive", dist.LogNormal(a, a), obs=COUNTS + 1.0)
    sample("heavy", dist.StudentT(3 * a, a, 2), obs=Y)
    sample("counts", dist.Poisson(a), obs=COUNTS)
    sample("scattered", dist.NegativeBinomialLogits(a, a), obs=COUNTS)
    sample("successes", dist.Binomial(7, logits=20 * a * jnp.arange(-3, 4)), obs=COUNTS)


def control_flow():
    sd = sample("sd", dist.LogNormal(0, 0.3))

    def step(level, row):
        branches = (lambda _, m=m: sample("log_spread", dist.Normal(m * level.sum(), 0.2)) for m in (0.1, -0.1))
        spread = jnp.exp(cond(row[1], *branches, None))
        with plate("wells", 3):
            level = sample("level", dist.Normal(level / 2, spread))
            with handlers.mask(mask=row[1]):
                sample("y", dist.Normal(level, sd), obs=row[0])
        sample("counts", dist.Poisson(spread))
        return level, None

    with handlers.condition(data={"counts": jnp.asarray(COUNTS[:4])}):
        scan(step, jnp.ones(3), (Y[:4], PRESENT[:4]))


def latent_names(problem):
    return [name for name, prior in problem.prior.items() if prior.normal_shape != (0,)]


@pytest.mark.parametrize(
    ("model", "outputs", "has_residuals"),
    [
        (exact_maps, 1, True),
        pytest.param(correlations, 0, False, marks=pytest.mark.slow),
        (fallbacks, 1, False),
        (slight_fallback, 1, True),
        (observations, 7, True),
        (control_flow, 2, True),
    ],
)
def test_density_is_numpyros_with_the_maps_jacobian(model, outputs, has_residuals):
    problem = kzs.from_numpyro(model)
    sampled, k, step = Posterior(problem).problem, problem.size, 1e-5
    assert len(problem.data or ()) == outputs and (sampled.forward is not None) == has_residuals

    @jax.jit
    def at(u):
        values, log_prior = arrays_and_log_prior(problem, u)
        values = {name: values[name] for name in latent_names(problem)}
        free, ours = unconstrain_fn(model, (), {}, values), point_at(sampled, u).log_density
        in_own_units = ours + log_prior + u @ u / 2 - log_density(model, (), {}, values)[0]
        flat = jnp.concatenate([part.ravel() for part in free.values()])
        return flat, ours - k * np.log(2 * np.pi) / 2 + potential_energy(model, (), {}, free), in_own_units

    for u in np.random.default_rng(1).normal(size=(3, k)) * 0.7:
        slopes = [(np.asarray(at(u + move)[0]) - np.asarray(at(u - move)[0])) / (2 * step) for move in step * np.eye(k)]
        np.testing.assert_allclose(at(u)[1:], [np.linalg.slogdet(slopes)[1], 0], atol=1e-5)


@pytest.mark.parametrize("model", [pytest.param(exact_maps, marks=pytest.mark.slow), control_flow])
def test_to_normal_undoes_from_normal(model):
    problem = kzs.from_numpyro(model)
    u = np.random.default_rng(2).normal(size=problem.size)
    np.testing.assert_allclose(jax.jit(lambda u: problem.to_normal(problem.from_normal(u)))(u), u, atol=1e-8)


@pytest.mark.slow
def test_prior_draws_are_numpyros():
    def model():
        regime = sample("regime", dist.Bernoulli(0.3))
        day = sample("day", dist.DiscreteUniform(2, 9))

        def step(level, drift):
            level = sample("level", dist.Normal(level + drift, 1 + regime))
            return level, deterministic("is_high", level > day)

        scan(step, 0.0, jnp.array([5.0, 0, -2]), reverse=True)

    count, problem = 4000, kzs.from_numpyro(model)
    ours = jax.jit(jax.vmap(problem.from_normal))(np.random.default_rng(3).normal(size=(count, problem.size)))
    theirs = jax.jit(Predictive(model, num_samples=count, parallel=True))(jax.random.key(0))
    assert ours.keys() == theirs.keys() and ours["day"].dtype.kind == ours["is_high"].dtype.kind == "i"
    for name in ours:
        columns = (np.asarray(draws[name], float).reshape(count, -1) for draws in (ours, theirs))
        assert stats.ks_2samp(*columns, method="asymp").pvalue.min() > 1e-5, name


def test_prior_predictive_draws_a_site_that_has_no_exact_map():
    draws = kzs.prior_predictive(kzs.from_numpyro(slight_fallback), 2000, forward=lambda p: p["sd"]).predictions
    assert stats.kstest(draws, stats.foldnorm(1).cdf).pvalue > 1e-5
    with pytest.raises(ValueError, match="'a' has an improper prior"):
        kzs.prior_predictive(kzs.from_numpyro(improper), forward=lambda p: p)


def test_masked_entries_that_nothing_reads_keep_their_prior():
    def model():
        mean = sample("mean", dist.Normal(0, 1))
        sample("y", dist.Normal(mean, 1).expand([7]), obs=np.where(PRESENT, Y[:, 0], np.nan), obs_mask=PRESENT)

    problem, u = kzs.from_numpyro(model), np.linspace(-1, 2, 8)
    draw, point = jax.jit(lambda u: (problem.from_normal(u), point_at(as_sampled(problem), u)))(u)
    np.testing.assert_allclose(draw["y"], np.where(PRESENT, Y[:, 0], u[0] + u[1:]))
    np.testing.assert_allclose(point.log_density, stats.norm(u[0]).logpdf(Y[PRESENT, 0]).sum() - u @ u / 2)


def test_far_values_keep_their_digits_in_float32(float32):
    def model():
        level = sample("level", dist.ImproperUniform(constraints.real, (), ()))
        sample("y", dist.Normal(level, 1e4), obs=1e6)
        sample("surprise", dist.Bernoulli(logits=level / 1e4), obs=0)

    problem = as_sampled(kzs.from_numpyro(model))
    point, slope = jax.jit(lambda: with_gradient(problem, problem.to_normal({"level": 1e6})))()
    # The density over the coordinate has the map's slope, which is the level, and lacks the normal's constant.
    assert point.log_density == pytest.approx(np.log(1e6 / 1e4) - 100, abs=1e-3)
    assert slope[0] == pytest.approx(1 - 100, abs=0.1)


def test_a_scan_is_traced_once_and_its_gradient_is_linear_in_its_length():
    def gradient(length):
        def step(level, y):
            level = sample("level", dist.Normal(level, 1))
            sample("y", dist.Normal(0, jnp.exp(level)), obs=y)
            return level, None

        problem = kzs.from_numpyro(lambda: scan(step, 0.0, np.ones(length)))
        return jax.make_jaxpr(lambda u: with_gradient(problem, u))(np.zeros(length))

    loops = [each.params["jaxpr"].jaxpr for each in gradient(2500).eqns if each.primitive.name == "scan"]
    assert len(loops) == 2
    assert max(value.aval.size for loop in loops for each in loop.eqns for value in each.outvars) == 1


@pytest.mark.slow
def test_centred_hierarchy_has_its_known_posterior(tmp_path):
    y, sd = Y[:4, 0] * 5, np.array([1.0, 2, 3, 4])

    def schools(sd, y):
        mean = sample("mean", dist.Normal(0, 5))
        with plate("schools", 4):
            effect = sample("effect", dist.Normal(mean, 2))
            sample("y", dist.Normal(effect, sd), obs=y)
        deterministic("gap", effect[0] - effect[1])

    problem = kzs.from_numpyro(schools, sd, y=y)
    start = {"mean": 0, "effect": [0, 0, 0, 0]}
    result = kzs.infer(problem, key=0, start=start, max_evaluations=20_000, progress=False)
    assert result.converged and "gap" in result.summary()
    precision = 1 / 25 + np.sum(1 / (4 + sd**2))
    draws = result.draws["mean"]
    assert abs(draws.mean() - np.sum(y / (4 + sd**2)) / precision) < 0.25 * precision**-0.5
    assert draws.std() == pytest.approx(precision**-0.5, rel=0.15)

    result.save(tmp_path / "run.npz")
    data = kzs.load(tmp_path / "run.npz", problem).to_arviz(problem, log_likelihood=True)
    effects = result.draws["effect"]
    np.testing.assert_allclose(data.posterior["gap"], effects[..., 0] - effects[..., 1])
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm(effects, sd).logpdf(y))


@pytest.mark.slow
def test_correlated_data_are_left_out_one_at_a_time():
    def model():
        sample("y", dist.MultivariateNormal(sample("mean", dist.Normal(0, 1)) * jnp.ones(3), COV), obs=Y)
        factor("penalty", -1.0)

    rows, normal = kzs.prior_predictive(kzs.from_numpyro(model), 1), stats.multivariate_normal
    errors = Y - rows.predictions["y"][0]
    expected = normal(cov=COV).logpdf(errors) - normal(cov=COV[1:, 1:]).logpdf(errors[:, 1:])
    np.testing.assert_allclose(rows.log_likelihood["y"][0, :, 0], expected)


def walk(name):
    return scan(lambda level, _: (sample(name, dist.Normal(level, 1)), None), 0.0, None, length=2)


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (lambda: numpyro.param("w", 1.0), "'w': numpyro.param has no prior"),
        (lambda: plate("rows", 10, subsample_size=2), "'rows' is subsampled"),
        (numpyro.prng_key, "asks for random numbers"),
        (lambda: sample("n", dist.Poisson(3.0)), "'n': A latent Poisson"),
        (lambda: sample("d", dist.Delta(3.0)), "'d': .* numpyro.deterministic"),
        (lambda: sample("s", dist.ProjectedNormal(np.ones(2))), "'s': NumPyro has no bijection"),
        (handlers.substitute(lambda: sample("h", dist.Normal()), {"h": 1.0}), "'h': .*handlers.condition"),
        (handlers.scope(lambda: walk("z"), "a"), "'a/z': A scope round a scan"),
        (lambda: scan(lambda *_: walk("z"), 0.0, None, length=3), "'z': .*nested scans"),
        (lambda: deterministic("both", {"a": 1.0}), "'both': A draw must be an array"),
        (lambda: sample("y", dist.Exponential(1.0), obs=-1.0), "'y': A datum is outside"),
        (lambda: sample("y", dist.MultivariateNormal(0, COV), obs=np.array([1, 2, np.nan])), "'y': .*partly NaN"),
    ],
)
def test_refusals_name_the_site(part, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kzs.from_numpyro(lambda: (sample("x", dist.Normal()), part()))


def test_other_mistakes_are_explained(monkeypatch):
    with pytest.raises(ValueError, match="no latent site"):
        kzs.from_numpyro(lambda: sample("y", dist.Normal(), obs=1.0))
    with pytest.raises(ValueError, match="cannot be split up or joined"):
        kzs.Problem(prior=kzs.from_numpyro(slight_fallback).prior | {"b": kzs.Normal(0, 1)}, log_likelihood=sum)
    monkeypatch.setitem(sys.modules, "numpyro", None)
    with pytest.raises(ModuleNotFoundError, match=r"\[numpyro\]"):
        kzs.from_numpyro(slight_fallback)
