"""These files stand for users' saved runs. Never make them again; add new ones for a new format."""

import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from posteriors import EVERY_SAMPLER, assert_means, assert_same_run, features, gaussian, plane_moments

# The generations at which a run with 600 of warm-up was saved. A staged sampler is searching after the first,
# and between two fits after 200.
WARMING = [(name, stop) for name in ("ExactKalman", "KalmanHMC", "ManifoldHMC") for stop in (1, 200)]
WARMING += [("DreamKZS", 100), ("AM", 100)]


def resume(*arguments, **options):
    return kzs.resume(gaussian(), *arguments, progress=False, **options)


def exact_log_posterior(draws):
    problem = gaussian()
    return stats.norm.logpdf(problem.data, draws @ np.asarray(problem.forward.matrix).T, 0.1).sum(axis=-1) - np.log(100)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("name", EVERY_SAMPLER)
def test_finished_run_opens_and_resumes(name, version, reference):
    old = kzs.load(reference(f"format_{version}/{name}.npz"))
    assert old.draws.shape == (8, 5, 2) and old.misfit.shape == (8, 605) and name in old.summary()
    result = resume(old, draws=2000)
    np.testing.assert_array_equal(result.draws[:, :5], old.draws)
    np.testing.assert_allclose(result.log_posterior, exact_log_posterior(result.draws), atol=1e-8)
    assert_means(features(result.draws), plane_moments(gaussian()))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(("name", "stop"), WARMING)
def test_run_saved_in_warmup_opens_whole_and_resumes(name, stop, version, reference, tmp_path):
    path = reference(f"format_{version}/warming/{name}_{stop}.npz")
    old, arrays = kzs.load(path), dict(np.load(path))
    assert not old.finished and stop <= old.warmup < stop + 32 and name in old.summary()
    assert (not record_of(old).state.get("warmup.search.shared.arrived", True)) == (stop == 1)
    np.testing.assert_array_equal(old.misfit, arrays["trace/misfit"].T)
    assert old.evaluations == arrays["startup/evaluations"] + arrays["trace/cost.evaluations"].sum()

    old.save(tmp_path / "again.npz")
    result = resume(kzs.load(tmp_path / "again.npz"))
    assert result.converged and result.draws.shape == (8, 2000, 2)
    np.testing.assert_array_equal(result.misfit[:, : old.warmup], old.misfit)
    assert_means(features(result.draws), plane_moments(gaussian()))


def test_format_1_regains_its_log_posterior(reference):
    old = kzs.load(reference("format_1/ExactKalman.npz"))
    with pytest.raises(ValueError, match="draws=0"):
        _ = old.best
    with pytest.warns(UserWarning, match=r"to_arviz\(problem\)"):
        old.to_arviz()
    restored, expected = resume(old, draws=0), exact_log_posterior(old.draws)
    assert_same_run(restored, old)
    np.testing.assert_allclose(restored.log_posterior, expected)
    np.testing.assert_allclose(old.to_arviz(gaussian())["sample_stats"]["lp"], expected)
