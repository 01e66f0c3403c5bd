"""Whole numbers beside continuous parameters, against the exact posterior."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
import whole_numbers
from kzs_jax import plots
from kzs_jax._methods import whole_numbers as alternating
from kzs_jax.moves import Proposal
from posteriors import assert_means, assert_same_run

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("derivatives", [None, False])
@pytest.mark.parametrize("name", ["one_peak", "two_peaks", "one_value", "far_choices"])
def test_infer_finds_the_probabilities(name, derivatives):
    known = getattr(whole_numbers, name)()
    for key in range(2):
        result = kzs.infer(known.problem(), key, derivatives=derivatives, progress=False)
        assert result.converged
        known.check(result)
        assert len(result.modes) == (1 if name.startswith("one") else 2)


def test_infer_climbs_where_the_choices_are_too_many_to_list():
    known = whole_numbers.two_changes()
    result = kzs.infer(known.problem(), progress=False)
    assert result.converged
    known.check(result)


def test_choice_of_a_structure_whose_posterior_is_a_long_curved_valley():
    times, sd = np.linspace(0, 4, 15), 0.1
    data = np.exp(-times / 1.2) + (1 + times / 0.7) ** -1.5 + 0.05 * np.random.default_rng(0).normal(size=15)

    def curves(delay, power, xp):
        return xp.exp(-times / delay) + 0 * power, (1 + times / delay) ** -power

    def evidence(curve):
        """The amplitude is integrated out in closed form, as its posterior is far from its bounds."""
        squares = np.sum(curve**2, axis=-1)
        return np.mean(np.exp(((curve @ data) ** 2 / squares - data @ data) / 2 / sd**2) / np.sqrt(squares))

    grid = (np.arange(300) + 0.5) / 300
    first, second = map(evidence, curves(0.05 * 400 ** grid[:, None, None], 0.5 + 5.5 * grid[:, None], np))
    prior = [kzs.Categorical([0.5, 0.5]), kzs.Uniform(0, 5), kzs.LogUniform(0.05, 20), kzs.Uniform(0.5, 6)]
    problem = kzs.Problem(lambda p: p[1] * jnp.stack(curves(*p[2:], jnp))[p[0]], prior, data, kzs.GaussianNoise(sd))
    results = [kzs.infer(problem, key, progress=False) for key in range(3)]
    assert all(result.converged for result in results)
    length = min(result.draws[0].shape[1] for result in results)
    assert_means(np.concatenate([result.draws[0][:, :length] for result in results]), second / (first + second))


def test_dream_reaches_both_peaks_of_a_plain_log_likelihood():
    known = whole_numbers.two_peaks()
    problem = kzs.Problem(
        prior=known.problem().prior,
        log_likelihood=lambda p: -jnp.sum((known.predict(p) - known.data) ** 2) / 2 / known.sd**2,
    )
    known.check(kzs.sample(problem, 0, chains=4, warmup=200, draws=500, progress=False))


@pytest.mark.parametrize("name", ["one_peak", "two_peaks"])
def test_hamiltonian_steps_between_the_jumps(name):
    known = getattr(whole_numbers, name)()
    result = kzs.sample(known.problem(), 0, kzs.KalmanHMC(), progress=False)
    assert result.converged and result.acceptance["Hamiltonian"] > 0.6
    known.check(result)


def test_run_finds_the_probabilities_and_can_be_traced():
    known = whole_numbers.two_peaks()
    result = kzs.run(known.problem(), 1, kzs.KalmanHMC())
    assert result.converged
    known.check(result)
    traced = jax.eval_shape(lambda problem: kzs.run(problem, 1, kzs.KalmanHMC()).draws, known.problem())
    assert traced["choice"].shape == (8, 500) and traced["choice"].dtype.kind == "i"


def test_chains_that_cannot_jump_between_the_peaks_are_not_called_converged(monkeypatch):
    class Stuck(alternating.Alternating):
        """Its own class, so that it shares no compiled code."""

    monkeypatch.setattr(alternating, "_jumps", lambda table, words, at: Proposal(at, jnp.zeros(len(at))))
    monkeypatch.setattr("kzs_jax._methods.tuned.Alternating", Stuck)
    with pytest.warns(kzs.ConvergenceWarning):
        result = kzs.infer(whole_numbers.two_peaks().problem(), max_evaluations=14_000, progress=False)
    assert not result.converged


def test_best_and_log_posterior_count_the_probability_of_a_whole_number():
    known = whole_numbers.one_peak()
    result = kzs.infer(known.problem(), progress=False)
    best = result.best
    log_prior = stats.norm(0, whole_numbers.SCALE).logpdf(best["levels"]).sum() - np.log(100)
    assert result.log_posterior.max() == pytest.approx(
        log_prior + stats.norm(known.predict(best, np)).logpdf(known.data).sum()
    )
    with pytest.raises(ValueError, match="start for 'choice' is not a whole number"):
        kzs.infer(known.problem(), start={"choice": 3.5, "levels": [0, 0]}, progress=False)


def test_evidence_and_its_gradient_in_a_categoricals_probabilities():
    known = whole_numbers.far_choices()
    result, (posterior, _, evidence) = kzs.infer(known.problem(), progress=False), known.exact()

    def log_evidence(tilt):
        tilted = known.prior.probabilities * jnp.exp(tilt * (np.arange(12) == 9))
        return kzs.log_evidence(
            known._replace(prior=kzs.Categorical(tilted / tilted.sum())).problem(), 0, result=result
        )

    value, gradient = jax.jit(jax.value_and_grad(log_evidence))(0.0)
    error = float(kzs.diagnostics.mcse_mean(result.draws["choice"] == 9))
    assert gradient == pytest.approx(posterior[9] - np.exp(known.log_prior[9]), abs=4.5 * error)
    assert value == pytest.approx(evidence, abs=0.2)


def test_outside_model_files_predictions_and_figures(tmp_path):
    known, kinds = whole_numbers.two_peaks(), set()

    def simulator(p):
        kinds.add((type(p["choice"]), type(p["cells"]), type(p["held"])))
        return np.repeat(p["levels"], [p["choice"], p["cells"] - p["choice"]])

    problem = known.problem(kzs.ExternalModel(simulator, 101), cells=kzs.Fixed(101), held=kzs.Fixed(2.5))
    result = kzs.infer(problem, checkpoint=tmp_path / "run.npz", progress=False)
    assert result.converged and not result.failures and kinds == {(np.int64, np.int64, np.float64)}
    known.check(result)

    loaded = kzs.load(tmp_path / "run.npz")
    assert loaded.converged and loaded.draws["choice"].dtype.kind == "i"
    assert_same_run(*(kzs.resume(problem, one, draws=5, progress=False) for one in (result, loaded)))
    first = jax.tree.map(lambda leaf: leaf[0, 0], loaded.draws)
    np.testing.assert_allclose(kzs.predictive(problem, loaded, 10).predictions[0], known.predict(first, np))
    pytest.importorskip("arviz")
    assert loaded.to_arviz().posterior["choice"].dtype.kind == "i"
    assert [axis.get_title() for axis in plots.marginals(loaded).axes] == ["choice", "levels[0]", "levels[1]"]
    plt.close("all")
