"""A model that fails at every starting point."""

import subprocess

import numpy as np
import pytest

import kzs_jax as kzs
from kzs_jax._cli.command import main
from kzs_jax._external.outcomes import outcome_of
from pest_cases import echo_case, with_command

pytestmark = pytest.mark.filterwarnings("ignore:A model run failed", "ignore::kzs_jax.ConvergenceWarning")


class Simulator:
    """One model for all these tests, so that they share what is compiled."""

    def begin(self, error, works_above=np.inf):
        self.error, self.works_above, self.calls = error, works_above, 0

    def __call__(self, x):
        self.calls += 1
        if x <= self.works_above:
            raise self.error
        return x


SIMULATOR = Simulator()
PROBLEM = kzs.Problem(kzs.ExternalModel(SIMULATOR, ()), kzs.Normal(0, 1), 2.0, kzs.GaussianNoise(0.5))


def sample(key=0, **settings):
    return kzs.sample(PROBLEM, key, kzs.AM(), chains=8, warmup=0, draws=4, progress=False, **settings)


def infer():
    return kzs.infer(PROBLEM, key=0, batch=8, progress=False)


@pytest.mark.parametrize("call", [sample, infer])
@pytest.mark.parametrize(("error", "runs"), [(RuntimeError("no licence"), 64), (ImportError("no flopy"), 8)])
def test_it_is_refused_soon_with_its_own_error(call, error, runs):
    SIMULATOR.begin(error)
    with pytest.raises(ValueError, match=rf"(?s)failed at all {runs} starting points.*start=.*{error}"):
        call()
    assert SIMULATOR.calls == runs


def test_a_model_that_works_on_a_tenth_of_the_prior_is_sampled():
    for key in range(3):
        SIMULATOR.begin(RuntimeError("diverged"), works_above=1.2816)
        draws = sample(key).draws
        assert draws.min() > 1.2816 and len(set(draws[:, 0])) == 8


@pytest.mark.parametrize(
    ("code", "is_of_set_up"),
    [
        ("import not_installed", True),
        ("misspelt(x)", True),
        ("subprocess.run(['./no-such-program'])", True),
        ("subprocess.run('./no-such-program', shell=True, check=True)", True),
        ("subprocess.run('exit 1', shell=True, check=True)", False),
        ("open('never-written.out')", False),
        ("def solve():\n    if False: head = 1\n    return head\nsolve()", False),
    ],
)
def test_only_what_no_parameters_could_mend_ends_the_tries_at_once(code, is_of_set_up):
    assert outcome_of(lambda x: exec(code, {"subprocess": subprocess, "x": x}), 0).is_of_set_up == is_of_set_up


@pytest.mark.parametrize(("program", "words", "most"), [("exit 3", "exit code 3", 64), ("mf6.exe", "on the PATH", 16)])
def test_the_command_advises_on_the_control_file(tmp_path, capsys, program, words, most):
    path = echo_case(tmp_path / "model", with_command(f"echo >> {tmp_path / 'runs'}; {program}"))
    assert main(["run", str(path), "--prior", "uniform", "--out", str(tmp_path / "out"), "--quiet"]) == 2
    error = capsys.readouterr().err.partition("kzs: error:")[2]
    assert words in error and "bounds" in error and "start=" not in error and "Traceback" not in error
    assert len((tmp_path / "runs").read_text()) <= most


def test_the_command_advises_on_the_users_file(tmp_path, capsys):
    (tmp_path / "failing.py").write_text(f"from {__name__} import PROBLEM as problem")
    SIMULATOR.begin(RuntimeError("no licence"))
    assert main(["run", str(tmp_path / "failing.py"), "--batch", "8", "--out", str(tmp_path / "out"), "--quiet"]) == 2
    error = capsys.readouterr().err.partition("kzs: error:")[2]
    assert "model in failing.py" in error and "no licence" in error and "start=" not in error
