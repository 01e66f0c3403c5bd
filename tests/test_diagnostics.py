import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from kzs_jax import diagnostics

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

PER_PARAMETER = [
    diagnostics.rhat,
    diagnostics.ess_bulk,
    diagnostics.ess_tail,
    diagnostics.mcse_mean,
    diagnostics.gelman_rubin,
]


@pytest.fixture(scope="module")
def arviz():
    return pytest.importorskip("arviz")


def autoregressive(chains, length, correlations, acceptance=1.0, seed=0):
    """Stationary standard normal chains, which repeat a draw as a rejected proposal does."""
    rng = np.random.default_rng(seed)
    correlations = np.asarray(correlations)
    draws = rng.normal(size=(chains, length, *correlations.shape))
    for t in range(1, length):
        draws[:, t] = correlations * draws[:, t - 1] + np.sqrt(1 - correlations**2) * draws[:, t]
        rejected = rng.random(chains) > acceptance
        draws[rejected, t] = draws[rejected, t - 1]
    return draws


def for_each_parameter(function, draws, **options):
    return np.array([function(draws[..., i], **options) for i in range(draws.shape[-1])]).ravel()


@pytest.mark.parametrize("acceptance", [1.0, 0.3])
@pytest.mark.parametrize(
    "shape", [(4, 500), (3, 201), (1, 300), (20, 40), (2, 4), (4, 5), (4, 7), (3, 10), (2, 13), (5, 16)]
)
def test_equal_to_arviz(arviz, shape, acceptance):
    draws = autoregressive(*shape, np.linspace(-0.9, 0.99, 12), acceptance)
    draws[0, :, 3] += 2
    draws[0, :, 4] *= 5
    draws[..., 5] = np.exp(3 * draws[..., 5])
    with np.errstate(all="ignore"):
        bulk = for_each_parameter(arviz.ess, draws, method="bulk")
        tail = for_each_parameter(arviz.ess, draws, method="tail", prob=0.89)
        mcse = for_each_parameter(arviz.mcse, draws, method="mean")
        rhat = for_each_parameter(arviz.rhat, draws, method="rank")
    np.testing.assert_allclose(diagnostics.ess_bulk(draws), bulk, rtol=1e-9)
    # In ArviZ 0.x, rounding decides on which side of a quantile tied draws fall.
    if acceptance == 1 or not arviz.__version__.startswith("0."):
        np.testing.assert_allclose(diagnostics.ess_tail(draws), tail, rtol=1e-9)
    np.testing.assert_allclose(diagnostics.mcse_mean(draws), mcse, rtol=1e-9)
    if shape[0] > 1:
        np.testing.assert_allclose(diagnostics.rhat(draws), rhat, rtol=1e-9)


def test_tail_ess_with_tied_draws_equals_that_of_arviz_1():
    # Sums over the parameters of ess(method="tail") in arviz-stats 1.3.3: with no prob, and with 0.95.
    draws = autoregressive(4, 200, np.full(300, 0.5), acceptance=0.3)
    assert diagnostics.ess_tail(draws).sum() == pytest.approx(23921.337010, rel=1e-9)
    assert diagnostics.ess_tail(draws, 0.95).sum() == pytest.approx(28647.928991, rel=1e-9)


@pytest.mark.parametrize(
    ("length", "expected"), [(4, [1.030511358, 1.172599535, 1.296198595]), (9, [1.035568563, 1.110074524, 1.237542589])]
)
def test_nested_rhat_equals_that_of_arviz_1(length, expected):
    # From rhat_nested in arviz-stats 1.3.3.
    draws = autoregressive(32, length, [0.0, 0.9, 0.5], acceptance=0.6)
    draws[:8, :, 1] += 1
    draws[:8, :, 2] *= 4
    np.testing.assert_allclose(diagnostics.nested_rhat(draws, 4), expected, rtol=1e-8)
    np.testing.assert_allclose(diagnostics.convergence(draws, 4).rhat, expected, rtol=1e-8)


@pytest.mark.parametrize("length", [100, 101])
def test_convergence_equals_its_parts(length):
    draws = autoregressive(3, length, np.full((2, 3), 0.6), acceptance=0.4)
    for name, value in diagnostics.convergence(draws)._asdict().items():
        assert value.shape == (2, 3)
        np.testing.assert_array_equal(value, getattr(diagnostics, name)(draws))


def test_ess_and_mcse_match_theory():
    correlations = np.array([0.0, 0.5, 0.8])
    draws = autoregressive(8, 5000, correlations)
    expected = 40_000 * (1 - correlations) / (1 + correlations)
    np.testing.assert_allclose(diagnostics.ess_bulk(draws), expected, rtol=0.1)
    np.testing.assert_allclose(diagnostics.mcse_mean(draws), expected**-0.5, rtol=0.06)


def test_mcse_is_not_too_low_on_many_short_chains():
    lags = np.abs(np.arange(8)[:, None] - np.arange(8))
    expected = np.sqrt(np.mean(0.6**lags) / 512)
    assert diagnostics.mcse_mean(autoregressive(512, 8, np.full(100, 0.6))).mean() == pytest.approx(expected, rel=0.02)


def test_one_chain_is_compared_half_against_half():
    draws = autoregressive(1, 1000, np.zeros(3))
    draws[:, 500:, 1] += 2
    draws[:, 500:, 2] *= 5
    steady, shifted, widened = diagnostics.rhat(draws)
    assert steady < 1.01
    assert shifted > 1.2
    assert widened > 1.2
    assert np.isnan(diagnostics.gelman_rubin(draws)).all()
    assert np.isnan(diagnostics.brooks_gelman(draws))


def test_a_parameter_that_never_moved():
    draws = autoregressive(3, 70, np.zeros(3))
    draws[..., 0] = 0.1
    draws[..., 1] = np.array([0.1, 0.7, 1.3])[:, None]
    for function in (diagnostics.rhat, diagnostics.gelman_rubin):
        constant, stuck_apart, moving = function(draws)
        assert np.isnan(constant)
        assert stuck_apart == np.inf
        assert moving < 1.1
    assert diagnostics.ess_bulk(draws)[1] < 5
    assert diagnostics.mcse_mean(draws)[0] == 0
    assert diagnostics.brooks_gelman(draws) == np.inf


@pytest.mark.parametrize("length", [0, 1, 3])
def test_too_few_draws_give_nan(length):
    draws = np.random.default_rng(0).normal(size=(4, length, 2))
    for value in (*diagnostics.convergence(draws), diagnostics.mcse_mean(draws)):
        np.testing.assert_array_equal(value, [np.nan, np.nan])
    assert diagnostics.rhat_trace(draws).univariate.shape == (0, 2)


@pytest.mark.parametrize("function", PER_PARAMETER)
def test_a_draw_that_is_not_finite_spoils_only_its_parameter(function):
    draws = autoregressive(3, 50, np.zeros(3))
    expected = [np.nan, function(draws[..., 1]), np.nan]
    draws[0, 3, 0], draws[1, 4, 2] = np.nan, np.inf
    np.testing.assert_allclose(function(draws), expected)
    assert np.isnan(diagnostics.brooks_gelman(draws))
    assert draws[1, 4, 2] == np.inf


@pytest.mark.parametrize("function", PER_PARAMETER)
def test_blocks_and_input_types_change_nothing(function, monkeypatch):
    draws = autoregressive(3, 50, np.linspace(0, 0.9, 7)).astype(np.float32)
    expected = function(draws.astype(np.float64))
    monkeypatch.setattr(diagnostics, "_VALUES_PER_BLOCK", 2 * 3 * 50)
    np.testing.assert_allclose(function(jnp.asarray(draws)), expected, rtol=1e-12)
    assert function(draws[..., 0]).shape == ()


def test_units_change_nothing():
    draws = autoregressive(4, 200, np.full(3, 0.5))
    scales = np.array([1e-20, 1, 1e12])
    np.testing.assert_allclose(diagnostics.mcse_mean(draws * scales), diagnostics.mcse_mean(draws) * scales)
    np.testing.assert_allclose(diagnostics.brooks_gelman(draws * scales), diagnostics.brooks_gelman(draws))


def test_memory_is_bounded():
    draws = np.random.default_rng(0).standard_normal((4, 200, 6000), dtype=np.float32)
    tracemalloc.start()
    diagnostics.convergence(draws)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < draws.nbytes


def test_gelman_rubin_by_hand():
    # W = 1 and B/n = 2, so the square is 2/3 + 3/2 * 2.
    assert diagnostics.gelman_rubin([[1, 2, 3], [3, 4, 5]]) == pytest.approx(np.sqrt(11 / 3))


def test_brooks_gelman_is_gelman_rubin_in_the_worst_direction():
    rng = np.random.default_rng(0)
    draws = autoregressive(5, 200, np.full(4, 0.9)) @ rng.normal(size=(4, 4))
    within = np.mean([np.cov(chain.T) for chain in draws], axis=0)
    worst = scipy.linalg.eigh(np.cov(draws.mean(axis=1).T), within)[1][:, -1]
    assert diagnostics.brooks_gelman(draws) == pytest.approx(diagnostics.gelman_rubin(draws @ worst))
    assert diagnostics.brooks_gelman(draws) > diagnostics.gelman_rubin(draws).max()


def test_brooks_gelman_is_infinite_for_a_singular_covariance():
    draws = autoregressive(4, 100, np.zeros(3))
    draws[..., 2] = draws[..., 0] - 0.3 * draws[..., 1]
    assert diagnostics.brooks_gelman(draws) == np.inf
    assert diagnostics.brooks_gelman(autoregressive(2, 5, np.zeros(50_000))) == np.inf


def test_rhat_trace_uses_the_later_half_so_far():
    draws = autoregressive(4, 403, np.zeros((2, 2)))
    draws[0, :150] += 10
    trace = diagnostics.rhat_trace(draws, points=4)
    assert trace.generations.tolist() == [100, 201, 302, 403]
    for end, univariate, multivariate in zip(*trace, strict=True):
        window = draws[:, end // 2 : end]
        np.testing.assert_allclose(univariate, diagnostics.gelman_rubin(window).ravel())
        assert multivariate == pytest.approx(diagnostics.brooks_gelman(window))
    assert (trace.multivariate < 1.2).tolist() == [False, False, True, True]
    assert diagnostics.rhat_trace(draws[:, :6]).generations.tolist() == [4, 5, 6]


def test_bad_arguments():
    with pytest.raises(ValueError, match=r"\(chains, draws, ...\)"):
        diagnostics.rhat(np.zeros(10))
    with pytest.raises(ValueError, match="prob"):
        diagnostics.ess_tail(np.zeros((2, 10)), 95)
    with pytest.raises(ValueError, match="points"):
        diagnostics.rhat_trace(np.zeros((2, 10)), points=0)
