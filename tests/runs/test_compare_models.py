"""`kzs.compare` on linear models, for which every column of its table has a formula."""

import functools
import io
import re
import subprocess
import sys
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import signal, special, stats

import kzs_jax as kzs
from kzs_jax._results.prediction_scores import prediction_scores

SIZE, SD, PHI, LEVEL = 60, 0.1, 0.6, 3.0
X = np.linspace(-1, 1, SIZE)
ERRORS = SD * signal.lfilter([(1 - PHI**2) ** 0.5], [1, -PHI], np.random.default_rng(0).normal(size=SIZE))
SEEN = ~np.isin(np.arange(SIZE), [7, 8, 30])
DATA = np.where(SEEN, LEVEL + 0.03 * X + ERRORS, np.nan)
WHITE, CORRELATED = SD**2 * np.eye(SIZE), SD**2 * PHI ** np.abs(np.subtract.outer(*[np.arange(SIZE)] * 2))


class Line(eqx.Module):
    x: jax.Array

    def __call__(self, p):
        return p["level"] + p["slope"] * self.x


def prior(slope_sd=0.2, level=LEVEL):
    return {"level": kzs.Normal(level, 1.0), "slope": kzs.Normal(0.0, slope_sd)}


def line(x=X, noise=None, data=DATA, **widths):
    return kzs.Problem(Line(jnp.asarray(x)), prior(**widths), data, noise or kzs.GaussianNoise(SD))


def fit(problem, **options):
    with warnings.catch_warnings(action="ignore"):
        return problem, kzs.infer(problem, key=0, progress=False, **options)


@functools.cache
def fitted(slope_sd=0.2, tilt=1.0):
    return fit(line(tilt * X, slope_sd=slope_sd))


def compare(models, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = kzs.compare(models, **options)
    assert tuple(str(warning.message) for warning in caught) == found.warnings
    return found


def exact(noise, x=X, data=DATA, slope_sd=0.2, level=LEVEL):
    """The log evidence, the leave-one-out score, and the mean and sd of a new observation."""
    signal_cov, offsets = (1 + slope_sd**2 * np.outer(x, x))[SEEN][:, SEEN], data[SEEN] - level
    precision = np.linalg.inv(cov := signal_cov + noise[SEEN][:, SEEN])
    given_others = stats.norm.logpdf(precision @ offsets / np.diag(precision), scale=np.diag(precision) ** -0.5)
    sd = np.sqrt(np.diag(signal_cov - signal_cov @ precision @ signal_cov) + SD**2)
    evidence = stats.multivariate_normal.logpdf(offsets, cov=cov)
    return evidence, given_others.sum(), level + signal_cov @ precision @ offsets, sd


def assert_row(row, noise, **model):
    evidence, loo, mean, sd = exact(noise, **model)
    z = (DATA[SEEN] - mean) / sd
    assert row.trusted and row.log_evidence == pytest.approx(evidence, abs=4 * row.log_evidence_error + 0.01)
    # The score's Monte Carlo error is about √(parameters / draws), or 0.05.
    assert row.loo == pytest.approx(loo, abs=0.25) and not row.unreliable
    crps = sd * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert row.crps == pytest.approx(crps.mean(), rel=0.02)
    assert np.mean(np.abs(z) < 1.75) <= row.coverage <= np.mean(np.abs(z) < 2.2)


@pytest.fixture(scope="module")
def close():
    return compare({"$free$ <b>": fitted(), "slight": fitted(tilt=0.1)})


def test_the_table_is_exact_for_independent_noise(close):
    free, slight = close.table["$free$ <b>"], close.table["slight"]
    assert_row(free, WHITE)
    assert_row(slight, WHITE, x=0.1 * X)
    chance = special.expit(exact(WHITE)[0] - exact(WHITE, 0.1 * X)[0])
    assert free.probability == pytest.approx(chance, abs=4 * free.probability_error + 1e-3)
    assert slight.loo_difference == pytest.approx(slight.loo - free.loo) and free.loo_difference == 0


@pytest.mark.slow
@pytest.mark.parametrize("noise", [kzs.AR1Noise(SD, PHI), kzs.GaussianNoise(cov=CORRELATED)], ids=["ar1", "cov"])
def test_correlated_noise_scores_each_datum_given_all_the_others(noise):
    found = compare({"white": fitted(), "correlated": fit(line(noise=noise))})
    assert_row(found.table["correlated"], CORRELATED)
    assert found.best == "correlated" and found.contenders == ("correlated",) and not found.warnings


@pytest.mark.slow
def test_a_transform_counts_its_jacobian():
    logs = kzs.Problem(lambda p: jnp.exp(Line(X)(p)), prior(level=1.0), DATA, kzs.BoxCoxNoise(SD / LEVEL, power=0))
    row, jacobian = compare({"plain": fitted(), "logs": fit(logs)}).table["logs"], -np.nansum(np.log(DATA))
    evidence, loo, _, _ = exact(WHITE / LEVEL**2, data=np.log(DATA), level=1.0)
    assert row.log_evidence == pytest.approx(evidence + jacobian, abs=4 * row.log_evidence_error + 0.01)
    assert row.loo == pytest.approx(loo + jacobian, abs=0.25)


@pytest.mark.parametrize("unused_sd", [0.2, 1e6], ids=["its own", "shared but unused"])
def test_an_order_that_hangs_on_a_wide_prior_is_told(unused_sd):
    found = compare({"flat": fitted(unused_sd, tilt=0.0), "sloped": fitted(slope_sd=1e6)})
    assert found.best == "flat"
    narrowed = float(re.search(r"order of .* that of 'slope' in 'sloped'.* about (\S+), not", found.warnings[0])[1])
    unit_information = SD / X[SEEN].std()
    assert narrowed == pytest.approx(exact(WHITE, 0 * X)[0] - exact(WHITE, slope_sd=unit_information)[0], abs=0.3)


def test_a_wide_prior_that_both_share_and_use_is_not():
    """However far it is narrowed, the one slope's prior stays six times as wide as the other's."""
    found = compare({"steep": fitted(1e6, tilt=6.0), "sloped": fitted(1e6)})
    assert found.table["sloped"].probability == pytest.approx(6 / 7, abs=0.02) and not found.warnings


def test_predictions_are_averaged_by_probability():
    found = compare({"a": fitted(), "b": fitted(slope_sd=0.6)})
    assert found.best is None and found.contenders == ("a", "b") and found.verdict.startswith("A tie")
    marks = found.predictive(400, forward={"a": lambda p: 1.0, "b": lambda p: 0.0}).predictions
    assert marks.mean() == pytest.approx(found.table["a"].probability, abs=1 / 400) and 0 < marks[:40].sum() < 40
    averaged, own = found.predictive(), kzs.predictive(*fitted())
    assert type(averaged) is type(own) and jax.tree.map(np.shape, averaged) == jax.tree.map(np.shape, own)
    np.testing.assert_allclose(averaged.residuals, (DATA - averaged.predictions) / SD, atol=1e-9)
    with pytest.raises(ValueError, match="predict different things"):
        found.predictive(forward={"a": lambda p: p, "b": lambda p: p["level"]})


def test_names_stay_text(close):
    assert "$free$ <b>" in str(close) and "<b>" not in close._repr_html_()
    assert close.to_dataframe().loc["slight", "loo"] == close.table["slight"].loo
    figure = close.plot()
    figure.savefig(io.BytesIO())
    assert r"\$free\$ <b>" in [label.get_text() for label in figure.axes[0].get_yticklabels()]
    plt.close(figure)


@pytest.mark.parametrize(
    ("other", "words"),
    [
        (lambda: line(data=DATA + 1e-6 * (X == 1)), "values differ at 1 of 60"),
        (lambda: line(data=np.log(DATA)), "BoxCoxNoise"),
        (lambda: line(data=np.where(X == 1, np.nan, DATA)), "gaps differ at 1 of 60"),
        (lambda: line(X[1:], data=DATA[1:]), "shapes"),
        (lambda: line(data={"a": DATA, "b": DATA}), "one array and the other 'a', 'b'"),
        (lambda: line(noise=kzs.CensoredNoise(kzs.GaussianNoise(SD), lower=LEVEL)), "detection limit"),
    ],
)
def test_different_data_are_refused(other, words):
    with pytest.raises(ValueError, match=f"'a' and 'b' were fitted to different data.*{words}"):
        kzs.compare({"a": fitted(), "b": (other(), fitted()[1])})


@pytest.mark.parametrize("change", [{"slope_sd": 1.0}, {"x": X**2}, {"noise": kzs.GaussianNoise(2 * SD)}], ids=str)
def test_a_result_of_another_problem_is_refused(change):
    with pytest.raises(ValueError, match="In the model 'b': This result is not of this problem"):
        kzs.compare({"b": (line(**change), fitted()[1]), "a": fitted()})


def test_bad_arguments_name_their_fix():
    pair = fitted()
    for models, words in [
        ([pair, pair], "must be a dict"),
        ({"a": pair}, "two or more"),
        ({"a": pair, 2: pair}, "Name each with text"),
        ({"a": pair, "b": pair[1]}, "'b' must be a problem and then its result"),
        ({"a": pair, "b": pair[::-1]}, "'b' must be a problem and then its result"),
        ({"a": pair, "b": (kzs.Case(pair[0]), pair[1])}, r"'b'.*Pass its \.problem"),
    ]:
        with pytest.raises((TypeError, ValueError), match=words):
            kzs.compare(models)
    for name in ("draws", "max_evaluations"):
        with pytest.raises(ValueError, match=f"{name} must be a whole number"):
            kzs.compare({"a": pair, "b": pair}, **{name: 5})


@pytest.mark.slow
def test_a_plain_log_likelihood_has_only_its_evidence():
    def log_likelihood(p):
        return jax.scipy.stats.norm.logpdf(DATA[SEEN], Line(X[SEEN])(p), SD).sum()

    found = compare({"plain": fit(kzs.Problem(prior=prior(), log_likelihood=log_likelihood)), "full": fitted()})
    row = found.table["plain"]
    assert row.probability == pytest.approx(0.5, abs=0.03) and np.isnan([row.loo, row.crps, row.coverage]).all()
    assert len(found.warnings) == 1 and "keeps all its constants" in found.warnings[0]
    with pytest.raises(ValueError, match=r"'plain'.*Give forward="):
        found.predictive()


@pytest.mark.slow
def test_an_outside_model_keeps_to_its_cap_and_an_unconverged_run_decides_nothing():
    calls = []

    def simulator(p):
        calls.append(p)
        return p["level"] + p["slope"] * X

    problem = kzs.Problem(kzs.ExternalModel(simulator, SIZE), prior(), DATA, kzs.GaussianNoise(SD))
    models = {"outside": fit(problem, max_evaluations=60), "flat": fitted(tilt=0.0)}
    calls.clear()
    found = compare(models, max_evaluations=300)
    assert found.table["outside"].evaluations == len(calls) <= 300
    assert found.best is None and "outside" in found.contenders and found.verdict.startswith("No decision")
    assert re.match("'outside': .*not converged", found.warnings[0])


@pytest.mark.slow
def test_an_outlier_makes_the_score_unreliable_in_float32(float32):
    far = np.where(X == 1, 50, X)
    found = compare({"lever": fit(line(far)), "line": fit(line())})
    assert_row(found.table["line"], WHITE)
    assert found.table["lever"].unreliable == 1 and found.table["lever"].pareto_k > 0.7
    assert any(re.match("'lever': its leave-one-out score is unreliable", warning) for warning in found.warnings)


@pytest.mark.slow
def test_importing_does_not_load_matplotlib():
    subprocess.run([sys.executable, "-c", "import sys, kzs_jax; assert 'matplotlib' not in sys.modules"], check=True)


def test_the_crps_of_several_variables_follows_their_units_alike():
    def crps(unit):
        def forward(p):
            return {"a": Line(X)(p), "b": unit * Line(X[:19])(p)}

        noise = {"a": kzs.GaussianNoise(SD), "b": kzs.GaussianNoise(unit * SD)}
        problem = kzs.Problem(forward, prior(), {"a": DATA, "b": unit * (LEVEL + ERRORS[:19])}, noise)
        return prediction_scores(problem, fitted()[1].draws, 100, key=0).crps

    assert crps(1e4) == pytest.approx(10 * crps(1.0))


def test_limits_of_acceptability_have_no_reliable_score():
    scores = prediction_scores(line(noise=kzs.LimitsOfAcceptability(1.0)), fitted()[1].draws, 100, key=0)
    assert scores.unreliable == SEEN.sum() and scores.coverage == 1


@pytest.mark.slow
def test_a_result_with_no_likelihood_is_refused():
    def simulator(key, mean):
        return mean + jax.random.normal(key)

    with warnings.catch_warnings(action="ignore"):
        result = kzs.infer_abc(simulator, kzs.Normal(0, 1), 0.5, ess=100, max_evaluations=2000, progress=False)
    with pytest.raises(ValueError, match=r"In the model 'abc'.*no likelihood"):
        kzs.compare({"a": fitted(), "abc": (simulator, result)})
