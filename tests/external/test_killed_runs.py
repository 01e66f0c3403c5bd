"""What a kill leaves is the checkpoint as it stands on the disk at that moment."""

import pytest

import kzs_jax as kzs
import simulators
from kzs_jax._policy.schedule import Schedule
from posteriors import assert_same_run, sample

pytestmark = pytest.mark.filterwarnings("ignore:A model run failed")
CHAINS = 4
# A batch of finite differences has each chain's point and its two neighbours.
WIDEST_BATCH = {"start": CHAINS, "_search": 3 * CHAINS, "_fit": 3 * CHAINS, "_tune": CHAINS}


@pytest.mark.slow
def test_kill_in_any_stage_loses_only_the_batch_under_way(tmp_path, monkeypatch):
    path, stages, calls = tmp_path / "run.npz", ["start"], []

    def noting(name, part):
        return lambda *arguments: stages.append(name) or part(*arguments)

    def simulator(parameters):
        calls.append((stages[-1], path.read_bytes() if path.exists() else None))
        # It fails over most of the prior, so that the start takes several batches.
        return simulators.plain(parameters) if parameters["a"] > 0.8 else None

    for name in ("_search", "_fit", "_tune"):
        monkeypatch.setattr(Schedule, name, noting(name, getattr(Schedule, name)))
    prior = {"a": kzs.Normal(0, 1), "b": kzs.Normal(0, 1)}
    problem = kzs.Problem(kzs.ExternalModel(simulator, 3), prior, [2.0, 1.0, 0.0], kzs.GaussianNoise(0.2))
    unbroken = sample(problem, None, chains=CHAINS, warmup=100, draws=5, checkpoint=path, checkpoint_seconds=0)
    moments = calls[: unbroken.warmup_evaluations]
    total = len(calls)
    path.unlink()

    for stage, width in WIDEST_BATCH.items():
        during = [number for number, (name, _) in enumerate(moments) if name == stage]
        assert len(during) > width
        for number in (during[len(during) // 2], during[-1]):
            (tmp_path / "left.npz").write_bytes(moments[number][1])
            calls.clear()
            assert_same_run(kzs.resume(problem, kzs.load(tmp_path / "left.npz"), progress=False), unbroken)
            # Once the chains have begun, one more run checks that the model is the same.
            assert 0 <= len(calls) - (total - number) - (stage != "start") < width, stage


@pytest.mark.slow
def test_infer_keeps_each_run_of_a_batch_that_is_interrupted(tmp_path):
    path, calls, last = tmp_path / "run.npz", [], []

    def simulator(parameters):
        if [len(calls)] == last:
            raise KeyboardInterrupt
        calls.append(None)
        return simulators.plain(parameters)

    prior = {"a": kzs.Normal(0, 1), "b": kzs.Normal(0, 1)}
    problem = kzs.Problem(kzs.ExternalModel(simulator, 3), prior, [2.0, 1.0, 0.0], kzs.GaussianNoise(0.2))
    unbroken = kzs.infer(problem, 0, batch=1000, progress=False)
    for number in (50, unbroken.warmup_evaluations + 100):
        calls.clear()
        last.append(number)
        with pytest.warns(UserWarning, match="Stopped after"):
            kzs.infer(problem, 0, batch=1000, checkpoint=path, overwrite=True, progress=False)
        last.clear()
        assert_same_run(kzs.resume(problem, kzs.load(path), progress=False), unbroken)
        assert len(calls) == unbroken.evaluations + 1
