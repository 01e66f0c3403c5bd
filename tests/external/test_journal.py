import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._external import Journal, notice_models, recording

pytestmark = pytest.mark.filterwarnings("ignore:A model run failed")
POINTS = np.array([[1.0, 2.0], [-1.0, 0.5], [1.0, 2.0]])


def logged(scale):
    calls = []

    def simulator(x):
        calls.append(x)
        assert x[0] > 0
        return scale * x

    return kzs.ExternalModel(simulator, 2), calls


def run(forward, journal, points=POINTS):
    with recording(journal):
        return np.asarray(jax.vmap(forward)(points))


def runs_in(journal):
    return sum(len(rows) for name, rows in journal.arrays().items() if name.startswith("parameters"))


def test_restored_runs_are_served_as_often_as_they_were_recorded(tmp_path):
    model, calls = logged(2)
    first = Journal()
    expected = run(model, first)
    run(model, first, POINTS[:1])
    assert len(calls) == 4
    np.savez(tmp_path / "journal.npz", **first.arrays())

    model, calls = logged(2)
    with np.load(tmp_path / "journal.npz") as file:
        second = Journal(dict(file))
    np.testing.assert_array_equal(run(model, second), expected)
    assert not calls and np.isnan(expected[1]).all() and runs_in(second) == 4
    second.clear()
    assert runs_in(second) == 1
    np.testing.assert_array_equal(run(model, second), expected)
    assert len(calls) == 2 and runs_in(second) == 3


def test_hidden_models_and_their_settings_are_kept_apart():
    def build():
        (double, calls), (triple, more_calls) = logged(2), logged(3)
        either = kzs.ExternalModel(lambda p: getattr(np, p[0])(p[1]), 2)
        return lambda x: double(x) + 10 * triple(x) + either(("sin", x)) - either(("cos", x)), calls, more_calls

    first = Journal()
    assert not first.in_use
    expected = run(build()[0], first)
    assert first.in_use and "AssertionError" in first.first_failure
    forward, calls, more_calls = build()
    np.testing.assert_array_equal(run(forward, Journal(first.arrays())), expected)
    assert not calls + more_calls


def test_model_under_a_users_jit_is_found_and_keeps_its_number():
    def through(journal, traced_before):
        (double, calls), (triple, more_calls) = logged(2), logged(3)
        inner = jax.jit(lambda x: double(x))
        if traced_before:
            jax.eval_shape(inner, POINTS[0])

        def forward(x):
            return inner(x) + 10 * triple(x)

        with recording(journal):
            notice_models(jax.make_jaxpr(forward)(POINTS[0]))
            return np.asarray(forward(POINTS[0])).tolist(), len(calls + more_calls)

    first = Journal()
    assert through(first, traced_before=True) == ([32, 64], 2)
    assert through(Journal(first.arrays()), traced_before=False) == ([32, 64], 0)


def test_reused_compiled_code_writes_to_the_present_journal_only():
    model, _ = logged(2)
    compiled, journals = jax.jit(jax.vmap(model)), [Journal(), Journal()]
    for journal in journals:
        with recording(journal):
            jax.eval_shape(lambda x: model(x), POINTS[0])
            compiled(POINTS).block_until_ready()
    compiled(POINTS).block_until_ready()
    assert [runs_in(journal) for journal in journals] == [3, 3]


def test_stop_keeps_the_runs_that_had_ended_and_runs_no_more():
    calls, seen = [], []
    journal = Journal(after_batch=lambda: seen.append(runs_in(journal)))

    def simulator(x):
        calls.append(x)
        if len(calls) == 6:
            journal.stopped.set()
            raise RuntimeError("interrupted")
        return x

    model = kzs.ExternalModel(simulator, 2)
    assert [np.isnan(run(model, journal)).all() for _ in range(3)] == [False, True, True]
    assert (len(calls), seen, runs_in(journal), model.first_failure) == (6, [3], 5, None)


@pytest.mark.parametrize("is_shared", [False, True])
def test_stopping_one_thread_leaves_the_other_alone(is_shared):
    models = [logged(2)[0]] * 2 if is_shared else [logged(2)[0], logged(2)[0]]
    journals, both = [Journal(), Journal()], threading.Barrier(2, timeout=20)
    journals[0].stopped.set()

    def call(model, journal):
        with recording(journal):
            jax.eval_shape(lambda x: model(x), POINTS[0])
            both.wait()
            output = np.asarray(model(POINTS[0]))
            both.wait()
        return output

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(call, models, journals))[1].tolist() == [2, 4]
    assert [runs_in(journal) for journal in journals] == [0, 0 if is_shared else 1]


def test_failure_is_remembered_through_one_call_and_no_longer():
    model, _ = logged(2)
    journal = Journal()
    run(model, journal)
    run(model, journal, POINTS[:1])
    assert "AssertionError" in model.first_failure
    run(model, Journal(), POINTS[:1])
    assert model.first_failure is None
