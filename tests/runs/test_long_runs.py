import errno
import json
import signal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._api.result import record_of
from kzs_jax._base.jax_versions import enable_x64
from kzs_jax._engine.recorder import Recorder
from posteriors import EVERY_SAMPLER, assert_same_run, banana, gaussian, sample

every_sampler = pytest.mark.parametrize("sampler", EVERY_SAMPLER.values(), ids=EVERY_SAMPLER)


def resume(*args, **options):
    return kzs.resume(*args, progress=False, **options)


@pytest.fixture
def after_each_chunk(monkeypatch):
    def install(action):
        add = Recorder.add
        monkeypatch.setattr(Recorder, "add", lambda self, *segment: (add(self, *segment), action(self.generations)))

    return install


@pytest.fixture
def saved(tmp_path):
    sample(gaussian(), kzs.DreamZS(), draws=50).save(tmp_path / "run.npz")
    return tmp_path / "run.npz"


@every_sampler
@pytest.mark.filterwarnings("ignore:Stopped after")
def test_run_stopped_again_and_again_equals_an_unbroken_one(sampler, tmp_path, after_each_chunk):
    unbroken, path = sample(banana(), sampler, draws=400, keep_warmup=True), tmp_path / "run.npz"
    stops = [700, 300, 100, 1]

    def press_control_c(generations):
        if stops and generations >= stops[-1]:
            stops.pop()
            signal.raise_signal(signal.SIGINT)

    after_each_chunk(press_control_c)
    result = sample(banana(), sampler, draws=350, keep_warmup=True, checkpoint=path)
    assert not result.finished and result.warmup < 600 and "stopped before its end" in result.summary()
    while not result.finished:
        result = resume(banana(), kzs.load(path), checkpoint=path)
    extended = resume(banana(), kzs.load(path), draws=50)
    assert_same_run(extended, unbroken)
    np.testing.assert_array_equal(extended.warmup_draws, unbroken.warmup_draws)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_error_in_mid_run_saves_what_is_done(tmp_path, after_each_chunk):
    after_each_chunk(lambda generations: 1 / (generations < 700))
    with pytest.raises(ZeroDivisionError):
        sample(gaussian(), kzs.DreamZS(), checkpoint=tmp_path / "run.npz")
    assert kzs.load(tmp_path / "run.npz").draws.shape[1] >= 100


def test_full_disk_leaves_the_last_checkpoint_whole(saved, monkeypatch):
    before = saved.read_bytes()

    def run_out_of_space(file, **_):
        file.write(b"half a file")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", run_out_of_space)
    with pytest.warns(UserWarning, match="No space left"):
        result = resume(gaussian(), kzs.load(saved), draws=20, checkpoint=saved)
    assert result.draws.shape[1] == 70 and saved.read_bytes() == before and list(saved.parent.iterdir()) == [saved]


def test_existing_file_is_not_replaced_silently(saved):
    other = sample(gaussian(), kzs.DreamZS(), key=1, draws=60)
    for write in (
        lambda: other.save(saved),
        lambda: sample(gaussian(), kzs.DreamZS(), checkpoint=saved),
        lambda: resume(gaussian(), other, draws=5, checkpoint=saved),
    ):
        with pytest.raises(FileExistsError, match="overwrite=True"):
            write()
    other.save(saved, overwrite=True)
    assert_same_run(kzs.load(saved), other)


def test_damaged_files_are_refused(saved):
    whole = saved.read_bytes()
    flipped = bytearray(whole)
    flipped[len(whole) // 2] ^= 0xFF
    for content in (b"", b"text", whole[:100], whole[: len(whole) // 2], whole[:-10], flipped):
        saved.write_bytes(content)
        with pytest.raises(ValueError, match="truncated, damaged"):
            kzs.load(saved)
    np.savez(saved, header=np.array([{"pickled": True}], dtype=object))
    with pytest.raises(ValueError, match="truncated, damaged"):
        kzs.load(saved)


def test_newer_format_is_refused(saved):
    arrays = dict(np.load(saved))
    np.savez(saved, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | {"version": 99})})
    with pytest.raises(ValueError, match=r"version 99.*Upgrade"):
        kzs.load(saved)


def test_solver_that_strays_at_one_point_is_not_a_changed_problem(saved):
    result = kzs.load(saved)
    record_of(result).state["chains.residual"][0] += 0.05
    assert resume(gaussian(), result, draws=1).draws.shape[1] == result.draws.shape[1] + 1


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (lambda p: p.data, "data are different"),
        (lambda p: p.prior.high, "prior is different"),
        (lambda p: p.noise.sd, "model or noise"),
        (lambda p: p.forward.matrix, "model or noise"),
    ],
)
def test_changed_problem_is_refused(saved, part, words):
    with pytest.raises(ValueError, match=words):
        resume(eqx.tree_at(part, gaussian(), replace_fn=lambda value: value * 1.01), kzs.load(saved), draws=5)


def test_difference_of_a_solvers_tolerance_is_no_change(saved):
    nearly = eqx.tree_at(lambda p: p.forward.matrix, gaussian(), replace_fn=lambda value: value * (1 + 1e-4))
    assert resume(nearly, kzs.load(saved), draws=5).draws.shape[1] == 55


def test_changed_precision_is_refused(saved):
    with enable_x64(False), pytest.raises(ValueError, match="jax_enable_x64"):
        resume(gaussian(), kzs.load(saved), draws=5)


def test_any_parameter_name_and_tree_survive_a_file(tmp_path):
    prior = {"../ü $x$": [kzs.Normal(0, 1), (kzs.Uniform(0, 1, shape=(2, 1)),)], "<b>": kzs.Normal(0, 1)}
    result = sample(kzs.Problem(log_likelihood=lambda _: jnp.zeros(()), prior=prior), kzs.AM(), warmup=5, draws=20)
    result.save(tmp_path / "any name")
    loaded = kzs.load(tmp_path / "any name")
    assert_same_run(loaded, result)
    assert loaded.summary() == result.summary() and "<b>" in loaded.summary()
    assert (
        "&lt;b&gt;" in loaded._repr_html_() and "<b>" not in loaded._repr_html_() and "<table>" in loaded._repr_html_()
    )


@every_sampler
def test_stopping_rule_and_its_cap(sampler):
    met = sample(gaussian(), sampler, draws=None, until=kzs.Until(10**6, rhat=1.02, ess=500))
    assert met.rhat.max() <= 1.02 and 500 <= min(met.ess_bulk.min(), met.ess_tail.min()) < 2000
    cap = met.warmup_evaluations + 1000
    capped = sample(gaussian(), sampler, draws=None, until=kzs.Until(cap, ess=10**6))
    # A generation starts only if its worst case fits, and ManifoldHMC's is 3 steps of 33 runs for each chain.
    worst = 8 * 3 * 33 if isinstance(sampler, kzs.ManifoldHMC) else 100
    assert cap - worst < capped.evaluations <= cap and "reached its cap" in capped.summary()


def test_device_memory_does_not_grow_with_the_run(after_each_chunk):
    live = []
    after_each_chunk(lambda _: live.append(sum(array.nbytes for array in jax.live_arrays())))
    result = sample(gaussian(), kzs.DreamZS(), draws=60_000)
    assert len(live) > 50 and max(live[10:]) - min(live[:10]) < result.draws.nbytes / 5
