"""The targets of a resumed run."""

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from posteriors import gaussian, sample


def test_targets_that_are_left_out_stay_the_runs_own(tmp_path):
    def after(result, until):
        found = record_of(kzs.resume(gaussian(), result, until=until, progress=False)).goal.until
        return found.max_evaluations, found.rhat, found.ess

    sample(gaussian(), kzs.AM(), warmup=20, draws=None, until=kzs.Until(300, 1.2, 50)).save(tmp_path / "run.npz")
    begun = kzs.load(tmp_path / "run.npz")
    assert after(begun, kzs.Until(400)) == (400, 1.2, 50)
    assert after(begun, kzs.Until(400, ess=400)) == (400, 1.2, 400)
    assert after(begun, kzs.Until(400, rhat=1.01)) == (400, 1.01, 50)
    assert after(kzs.resume(gaussian(), begun, draws=2, progress=False), kzs.Until(400)) == (400, 1.2, 50)
    assert after(sample(gaussian(), kzs.AM(), warmup=20, draws=5), kzs.Until(400)) == (400, 1.01, 400)
