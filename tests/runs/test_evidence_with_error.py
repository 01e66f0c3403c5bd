"""`kzs.evidence` against formulas and quadrature, with a tolerance from its own error, which must be small."""

import contextlib
import functools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import logsumexp

import kzs_jax as kzs
from bench.evidence.problems import bananas, curved, sharp_modes, warped
from kzs_jax._api.bridging import checks, estimate, paths, proposals, runs
from kzs_jax._api.bridging.draws import Draws
from kzs_jax._api.bridging.learned import Bend, Chart, Proposal, one_component
from kzs_jax._base.arrays import joined
from kzs_jax.moves._geometry import QuadraticMap, UniformTransform
from posteriors import Z_LIMIT, compiles

slow = pytest.mark.slow


def assert_right(found, truth, most_error=0.1):
    assert np.all(found.trusted) and np.all(found.error < most_error), found
    assert np.all(np.abs(found.value - truth) < Z_LIMIT * found.error), (found, truth)


def inferred_evidence(problem, **settings):
    return kzs.evidence(problem, kzs.infer(problem, progress=False, **settings))


# The estimator alone, on a posterior of mass e³ whose exact draws are at hand: pairs of a normal and a bend about it.
LOG_MASS, THIN = 3.0, 0.3


def bent(request):
    along, across = np.split(request.positions, 2, axis=1)
    miss = (across - along**2 / 2) / THIN
    values = LOG_MASS - np.sum(along**2 / 2 + miss**2 / 2 + np.log(THIN), axis=1)
    return values, np.hstack([along * (miss / THIN - 1), -miss / THIN]) if request.with_gradients else 0


def bent_draws(random, k, count, hold=1, spread=1.0):
    """Each is repeated `hold` times, as by a chain that is slow to move."""
    along, miss = spread * random.normal(size=(2, count // hold, k // 2)).repeat(hold, axis=1)
    positions = np.hstack([along, along**2 / 2 + THIN * miss])
    return Draws(positions, bent(runs.Request(positions, False))[0], np.zeros(count, int))


def answer(asking, density=bent):
    return runs.answers([asking], lambda requests: map(density, requests.values()))[0]


def bridged(proposal, draws, random, error=0.5, cap=10**6, gradients=False):
    paid = runs.Runs(cap, has_gradient=lambda: gradients)
    return answer(estimate.estimated(proposal, draws, estimate.Goal(error), paid, random))[0], paid


def normal(k):
    return Proposal(Chart(), one_component(np.zeros(k)))


@pytest.mark.parametrize("hold", [1, 20])
def test_the_stated_error_is_the_true_one_however_correlated_the_draws(hold):
    random = np.random.default_rng(0)
    found = [bridged(normal(2), bent_draws(random, 2, 2000, hold), random)[0] for _ in range(100)]
    z = np.array([(bridge.value - LOG_MASS) / bridge.error for bridge in found])
    assert abs(z.mean()) < Z_LIMIT / 10 and 0.75 < z.std() < 1.3


@pytest.mark.parametrize("gradients", [False, True])
def test_paths_are_lengthened_where_the_proposal_is_poor(gradients):
    random = np.random.default_rng(0)
    bridge, _ = bridged(normal(24), bent_draws(random, 24, 1000), random, 0.15, gradients=gradients)
    assert bridge.schedule.steps > 1 and bridge.error <= 0.15
    assert abs(bridge.value - LOG_MASS) < Z_LIMIT * bridge.error


@pytest.mark.parametrize("gradients", [False, True])
def test_moves_keep_the_posterior_through_a_chart_and_a_mixture(gradients):
    random, k = np.random.default_rng(0), 2
    quadratic = QuadraticMap(np.zeros(k), np.eye(k)[::-1], np.eye(k)[1:], np.array([[[0, 0], [0, 0.4]]]))
    mixture = joined([one_component(np.array([x, 0]), np.eye(k), [sd, 1]) for x, sd in ((-1, 0.4), (1, 2))])
    proposal = Proposal(Chart(Bend(UniformTransform(np.zeros(0, bool)), quadratic)), mixture)
    starts = proposal.chart.points((draws := bent_draws(random, k, 2000)).positions)[0]
    schedule = paths.Schedule(np.ones(7), np.full(7, 0.4), gradients)
    found = answer(paths.travelled(proposal, schedule, starts, np.zeros(2000, bool), runs.Runs(10**6), random))
    assert found.log_ratios[:, 0] == pytest.approx(draws.log_density - proposal.log_density(draws.positions))
    change = found.log_ratios[:, -1] - found.log_ratios[:, 0]
    assert found.acceptance[:, 1:-1].mean() > 0.3 and abs(change.mean()) < Z_LIMIT * change.std() / 2000**0.5


@pytest.mark.parametrize("cap", [100, 777, 30_000])
def test_the_cap_holds_and_the_error_then_says_that_it_was_too_low(cap):
    random = np.random.default_rng(0)
    bridge, paid = bridged(normal(80), bent_draws(random, 80, 500), random, 0.1, cap)
    assert cap / 2 < paid.spent <= cap and bridge.error > 0.2


def test_with_more_parameters_than_draws_the_informed_directions_are_refitted():
    random, k = np.random.default_rng(0), 2000
    positions = random.normal(size=(600, k))
    positions[:, :2] = 1 + 0.1 * positions[:, :2]
    rough = Proposal(Chart(), one_component(np.zeros(k), np.eye(k)[:2], [0.3, 0.03]))
    centre, _, sds, *_ = proposals.closest([rough], Draws(positions, None, np.zeros(600, int))).mixture
    # The draws' own mean would be off by k / 600 in the square.
    assert np.sum(centre[0, 2:] ** 2) < 0.1 and np.allclose(centre[0, :2], 1, atol=0.02)
    assert np.allclose(sds, 0.1, rtol=0.15)


@pytest.mark.parametrize("spread", [0.7, 1.0, 1.4])
def test_draws_that_are_too_narrow_or_too_wide_are_noticed(spread):
    random = np.random.default_rng(0)
    bridge, _ = bridged(normal(2), bent_draws(random, 2, 4000, spread=spread), random, 0.02)
    assert checks.of_directions(bridge).is_warning == (spread != 1)


@pytest.mark.parametrize("lost", [0.0, 0.5])
def test_tempering_from_the_prior_finds_a_mode_that_the_draws_lack(lost):
    def density(request):
        each = [np.sum(stats.norm.logpdf(request.positions, centre, 0.05), axis=1) for centre in (-1, 1)]
        return logsumexp(each, axis=0, b=np.array([[lost], [1 - lost]])) + np.log(2 * np.pi), 0

    random, paid = np.random.default_rng(0), runs.Runs(10**6)
    positions = 1 + 0.05 * random.normal(size=(1000, 2))
    draws = Draws(positions, density(runs.Request(positions, False))[0], np.zeros(1000, int))
    proposal = Proposal(Chart(), one_component(np.ones(2), np.eye(2), [0.05, 0.05]))
    bridges = answer(estimate.estimated(proposal, draws, estimate.Goal(0.1), paid, random), density)
    remark = answer(checks.of_tempering(proposal, positions, bridges, 10_000, paid, random), density)
    assert remark.is_warning == bool(lost) and ("agrees" in remark.text) != bool(lost)


# From the public function.
def square(datum=1.0, centre=0.3):
    return kzs.Problem(jnp.square, kzs.Normal(centre, 1), datum, kzs.GaussianNoise(0.05))


def evidence_of_square(datum=1.0):
    x = np.linspace(-4, 4, 8001)
    return np.log(np.trapezoid(stats.norm.pdf(x, 0.3) * stats.norm.pdf(datum, x**2, 0.05), x))


@functools.cache
def of_square():
    return kzs.infer(square(), progress=False)


def test_two_modes_are_weighed_and_a_loaded_result_gives_the_same(tmp_path):
    found = kzs.evidence(square(), of_square())
    assert_right(found, evidence_of_square(), 0.02)
    assert type(found.value) is type(found.error) is float and found.trusted is True
    assert f"{found.value:.3f} ± {found.error:.3f}, trusted" in str(found) and "which agrees" in str(found)
    of_square().save(tmp_path / "run.npz")
    assert kzs.evidence(square(), kzs.load(tmp_path / "run.npz")) == found != kzs.evidence(square(), of_square(), key=1)


def test_a_low_cap_holds_and_the_check_that_it_prevents_is_named():
    found = kzs.evidence(square(), of_square(), max_evaluations=150)
    assert_right(found, evidence_of_square())
    assert found.evaluations <= 150 and "Not checked by tempering" in str(found)


@pytest.mark.parametrize(
    "problem, settings, message",
    [
        (square(datum=1.2), {}, "data are different"),
        (square(centre=0.0), {}, "prior is different"),
        (kzs.Problem(lambda x: 2 * x**2, kzs.Normal(0.3, 1), 1.0, kzs.GaussianNoise(0.05)), {}, "model or noise"),
        (square, {}, "must be a kzs.Problem"),
        (square(), {"error": 0.0}, "error must be above 0"),
        (square(), {"max_evaluations": 10}, "max_evaluations"),
        (square(), {"batch": 0}, "batch"),
        (square(), {"check": "yes"}, "check must be"),
    ],
)
def test_bad_input_is_refused(problem, settings, message):
    with pytest.raises((TypeError, ValueError), match=message):
        kzs.evidence(problem, of_square(), **settings)


@pytest.mark.parametrize("fault", ["improper", "masked", "factor", "scaled"])
def test_a_prior_whose_mass_is_not_one_is_refused(fault):
    def model():
        flat = {"improper": dist.ImproperUniform(dist.constraints.real, (), ()), "masked": dist.Normal().mask(False)}
        with numpyro.handlers.scale(scale=0.5) if fault == "scaled" else contextlib.nullcontext():
            x = numpyro.sample("x", flat.get(fault, dist.Normal()))
        if fault == "factor":
            numpyro.factor("x_penalty", -(x**2))
        numpyro.sample("y", dist.Normal(x, 1), obs=0.5)

    with pytest.raises(ValueError, match="prior whose mass is 1, but site 'x"):
        kzs.evidence(kzs.from_numpyro(model), of_square())


@slow
def test_chains_that_agree_on_one_of_two_modes_are_not_trusted():
    result = kzs.sample(square(), 0, sampler=kzs.AM(), start=1.0, warmup=200, draws=600, progress=False)
    assert result.converged and result.draws.min() > 0
    with pytest.warns(kzs.ConvergenceWarning, match="missed a mode"):
        assert not kzs.evidence(square(), result).trusted
    with pytest.warns(kzs.ConvergenceWarning, match="Too few runs were left to search"):
        assert not kzs.evidence(square(), result, max_evaluations=200).trusted


@slow
@pytest.mark.filterwarnings("ignore::kzs_jax.ConvergenceWarning")
def test_an_ensemble_from_few_runs_gives_a_value_that_is_not_trusted():
    problem, truth = warped(10)
    found = inferred_evidence(problem, max_evaluations=300, derivatives=False)
    assert not found.trusted and "has not converged" in found.warnings[0]
    assert found.evaluations < 4000 and abs(found.value - truth) < Z_LIMIT * found.error < 1


@slow
def test_many_data_sets_share_their_programs_and_an_empty_one_stops_no_other():
    data = np.array([0.8, 1.0, np.nan, 1.5, 2.0, 2.5, 3.0])
    with pytest.warns(kzs.ConvergenceWarning):
        results = kzs.infer_many(square, data, progress=False)
        first = kzs.evidence(square, results[:4], check=False)
    assert first.trusted.tolist() == [True, True, False, True] and np.isnan(first.value[2])
    assert "2: nan ± nan It could not be inferred" in str(first)
    with compiles() as compiled:
        rest = kzs.evidence(square, results[4:], check=False)
    assert not compiled
    assert_right(rest, list(map(evidence_of_square, data[4:])), 0.03)


@slow
def test_an_outside_model_gets_wide_batches_and_every_run_is_counted():
    sizes = []

    def simulator(x):
        sizes.append(len(x))
        return x**2

    model = kzs.ExternalModel(simulator, (), batched=True)
    problem = kzs.Problem(model, kzs.Normal(0.3, 1), 1.0, kzs.GaussianNoise(0.05))
    found = kzs.evidence(problem, of_square(), max_evaluations=700, check=False)
    assert_right(found, evidence_of_square(), 0.03)
    assert sum(sizes) == found.evaluations <= 700 and len(sizes) == found.batches <= 4


@slow
def test_in_float32(float32):
    assert_right(inferred_evidence(square()), evidence_of_square(), 0.02)


def box_cox():
    """With an inferred noise level. The density is of the data, and not of their transform."""
    data, level, sd = np.array([3.1, 5.2, 2.4, 7.9, 4.4]), *np.meshgrid(*[(np.arange(400) + 0.5) / 400] * 2)
    level, sd = 1 + 9 * level[..., None], 0.1 * 30 ** sd[..., None]
    each = stats.norm.logpdf(2 * np.sqrt(data), 2 * np.sqrt(level), sd) - np.log(data) / 2
    prior = {"level": kzs.Uniform(1, 10), "sd": kzs.LogUniform(0.1, 3)}
    problem = kzs.Problem(lambda p: p["level"] * np.ones(5), prior, data, kzs.BoxCoxNoise(lambda p, _: p["sd"], 0.5))
    return problem, logsumexp(each.sum(axis=-1)) - 2 * np.log(400)


def counts():
    data = np.array([3, 7, 4])
    problem = kzs.Problem(lambda rate: rate * np.ones(3), kzs.Gamma(2, 1), data, kzs.PoissonNoise())
    return problem, stats.nbinom.logpmf(14, 2, 1 / 4) + stats.multinomial.logpmf(data, 14, np.ones(3) / 3)


def whole_numbers():
    odds, prior = np.array([0.2, 0.5, 0.3]), {"n": kzs.Integer(1, 5), "x": kzs.Normal(0, 0.5)}
    problem = kzs.Problem(
        lambda p: p["n"] + 0.3 * p["c"] + p["x"], prior | {"c": kzs.Categorical(odds)}, 2.7, kzs.GaussianNoise(0.1)
    )
    each = stats.norm.pdf(2.7, np.arange(1, 6)[:, None] + 0.3 * np.arange(3), np.hypot(0.5, 0.1))
    return problem, np.log(np.mean(each @ odds))


def hierarchy_of(data, sd):
    scales = np.exp(stats.norm.ppf((np.arange(4000) + 0.5) / 4000))[:, None]
    return logsumexp(stats.norm.logpdf(data, 0, np.hypot(scales, sd)).sum(axis=1)) - np.log(4000)


def conditional():
    data = 2 * np.random.default_rng(0).normal(size=30)
    prior = {"scale": kzs.LogNormal(0, 1), "x": kzs.Conditional(lambda p: kzs.Normal(0, p["scale"], shape=30))}
    return kzs.Problem(lambda p: p["x"], prior, data, kzs.GaussianNoise(0.5)), hierarchy_of(data, 0.5)


def from_numpyro():
    """A folded distribution has no exact map, so its density is in a correction."""
    data = np.array([0.4, 1.3])

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.FoldedDistribution(dist.Normal())), 0.5), obs=data)

    x = np.linspace(0, 6, 6001)
    density = stats.halfnorm.pdf(x) * stats.norm.pdf(data[:, None], x, 0.5).prod(axis=0)
    return kzs.from_numpyro(model), np.log(np.trapezoid(density, x))


def field():
    """The draws do not hold the padding, so their stored densities cannot serve."""
    cells, data = np.array([1, 5, 9]), np.array([0.3, -1.0, 0.8])
    problem = kzs.Problem(lambda x: x[cells], kzs.GaussianField((12,), corr_length=4.0), data, kzs.GaussianNoise(0.1))
    root = np.array([problem.from_normal(u)[cells] for u in np.eye(problem.size)])
    return problem, stats.multivariate_normal.logpdf(data, cov=root.T @ root + 0.01 * np.eye(3))


def angle():
    """Its posterior lies across the seam."""
    problem = kzs.Problem(prior=kzs.Periodic(0, 360), log_likelihood=lambda x: 20 * jnp.cos(jnp.radians(x)))
    return problem, np.log(np.i0(20))


def plain_with_failures():
    problem = kzs.Problem(prior=kzs.Uniform(0, 2, shape=2), log_likelihood=lambda x: jnp.log(1 - x.sum()))
    return problem, np.log(1 / 6 / 4)


@slow
@pytest.mark.parametrize(
    "case", [box_cox, counts, whole_numbers, conditional, from_numpyro, field, angle, plain_with_failures]
)
def test_every_kind_of_prior_and_noise_keeps_its_constants(case):
    problem, truth = case()
    assert_right(inferred_evidence(problem), truth)


@slow
@pytest.mark.parametrize("family, k", [(curved, 30), (bananas, 10), (sharp_modes, 4)])
def test_bends_and_modes_among_many_parameters(family, k):
    problem, truth = family(k)
    assert_right(inferred_evidence(problem), truth, 0.05)


@slow
@pytest.mark.parametrize("sampler", [kzs.ExactKalman(), kzs.DreamZS()])
def test_a_named_sampler_on_a_ridge_between_bounds(sampler):
    problem = kzs.Problem(jnp.sum, kzs.Uniform(0, 1, shape=3), 1.2, kzs.GaussianNoise(0.05))
    x = np.linspace(0, 3, 3001)
    truth = np.log(np.trapezoid(stats.irwinhall.pdf(x, 3) * stats.norm.pdf(1.2, x, 0.05), x))
    assert_right(kzs.evidence(problem, kzs.run(problem, 0, sampler=sampler, warmup=500, draws=2000)), truth)
