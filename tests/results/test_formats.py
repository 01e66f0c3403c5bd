"""These files stand for users' saved runs. Never make them again; add new ones for a new format."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from kzs_jax._results import verdict
from posteriors import EVERY_SAMPLER, assert_means, assert_same_run, features, gaussian, plane_moments
from saved_problems import SAVED, folded_scores

DATA = Path(__file__).parents[1] / "data"
# The generations at which a run with 600 of warm-up was saved. A staged sampler is searching after the first,
# and between two fits after 200.
WARMING = [(name, stop) for name in ("ExactKalman", "KalmanHMC", "ManifoldHMC") for stop in (1, 200)]
WARMING += [("DreamKZS", 100), ("AM", 100)]


def resume(*arguments, **options):
    return kzs.resume(gaussian(), *arguments, progress=False, **options)


def exact_log_posterior(draws):
    problem = gaussian()
    return stats.norm.logpdf(problem.data, draws @ np.asarray(problem.forward.matrix).T, 0.1).sum(axis=-1) - np.log(100)


@pytest.mark.parametrize("version", [1, 2, 3])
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


@pytest.mark.parametrize("name", ["infer", "infer_surrogate"])
def test_a_finished_run_of_infer_opens_and_resumes(name, reference):
    old = kzs.load(reference(f"format_2/{name}.npz"))
    assert old.converged and len(old.modes) == 2
    problem = kzs.Problem(jnp.abs, kzs.Normal(0, 1), 1.0, kzs.GaussianNoise(0.05))
    result = kzs.resume(problem, old, draws=500, progress=False)
    np.testing.assert_array_equal(result.draws[:, :-500], old.draws)
    assert_means(folded_scores(result.draws[..., None]), 0)


CHECKPOINTS = sorted(path.relative_to(DATA).as_posix() for path in DATA.glob("format_*/infer/*.npz"))


@pytest.mark.parametrize(
    "name", [name if "mixture" in name else pytest.param(name, marks=pytest.mark.slow) for name in CHECKPOINTS]
)
def test_a_checkpoint_of_infer_opens_whole_and_resumes(name, tmp_path):
    """A file's name gives the method, and the stage at which it was saved."""
    old, arrays = kzs.load(DATA / name), np.load(DATA / name)
    np.testing.assert_array_equal(old.misfit, arrays["trace/misfit"].T)
    assert old.evaluations == arrays["startup/evaluations"] + arrays["trace/cost.evaluations"].sum()
    old.save(tmp_path / "again.npz")
    assert kzs.load(tmp_path / "again.npz").summary() == old.summary()
    make, _, scores = SAVED[Path(name).stem.partition("_")[0]]
    result = kzs.resume(make(), kzs.load(tmp_path / "again.npz"), progress=False)
    assert result.converged and "No lost mode" in result.summary()
    np.testing.assert_array_equal(result.log_density[:, : old.log_density.shape[1]], old.log_density)
    assert_means(scores(result.draws), 0)


def test_the_verdict_is_stored_and_needs_no_state(tmp_path, monkeypatch):
    result, path = kzs.infer(SAVED["mixture"][0](), progress=False), tmp_path / "run.npz"
    result.save(path)
    arrays = {name: array for name, array in np.load(path).items() if not name.startswith("state/")}
    assert json.loads(str(arrays["header"]))["verdict"] == {"converged": True, "objections": [], "advice": []}
    np.savez(path, **arrays)
    assert kzs.load(path).summary() == result.summary() and len(kzs.load(path).modes) == 2
    with pytest.raises(ValueError, match="holds no state"):
        kzs.resume(SAVED["mixture"][0](), kzs.load(path))
    # A later release may judge more strictly.
    monkeypatch.setattr(verdict, "LEAST_ESS", 10**6)
    assert kzs.load(path).converged and not result.converged
