"""What the command says of a fitted series: its scores, doubts about its noise, and its table of draws."""

import contextlib
import csv
import io
import re

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import signal, stats

import kzs_jax as kzs
from kzs_jax._cli import folder
from kzs_jax._results.tables import as_spreadsheet_text
from posteriors import sample

DAYS = 400
WAVE = 3 + np.sin(np.arange(DAYS) / 9)
WHITE = np.random.default_rng(0).normal(size=DAYS)
CORRELATED = signal.lfilter([(1 - 0.7**2) ** 0.5], [1, -0.7], WHITE)
FORMULA = "=1+1"


def series(data, noise=None):
    prior = {FORMULA: kzs.Normal(1, 0.1), "draw": kzs.Normal(0, 1)}
    return kzs.Problem(lambda p: p[FORMULA] * jnp.asarray(WAVE), prior, data, noise or kzs.GaussianNoise(0.1))


def fit(problem):
    return sample(problem, kzs.DreamZS(), draws=1000)


@pytest.mark.slow
def test_report_scores_each_period_and_warns_of_correlation(tmp_path):
    data = {"calibration": WAVE + 0.1 * CORRELATED, "validation": 1.05 * WAVE + 0.2 * WHITE}
    data["validation"][:50] = np.nan
    held = kzs.Case(series(data["validation"]), times=np.arange(DAYS))
    case = kzs.Case(series(data["calibration"]), times=np.arange(DAYS), validation=held, noise_advice="Try another.")
    result = fit(case.problem)
    with contextlib.redirect_stdout(io.StringIO()):
        folder.report(tmp_path, result, case)
    text, simulated = (tmp_path / "summary.txt").read_text(), np.median(result.draws[FORMULA]) * WAVE

    for period, observed in data.items():
        count, nse, kge, coverage = map(float, re.search(rf"^{period} +(.*)%$", text, re.MULTILINE)[1].split())
        o, s = observed[np.isfinite(observed)], simulated[np.isfinite(observed)]
        assert count == len(o) and nse == pytest.approx(1 - np.sum((o - s) ** 2) / (len(o) * o.var()), abs=2e-3)
        ratios = np.array([stats.pearsonr(o, s)[0], s.std() / o.std(), s.mean() / o.mean()])
        assert kge == pytest.approx(1 - np.linalg.norm(ratios - 1), abs=2e-3)
        assert coverage == pytest.approx(100 * np.mean(np.abs(o - s) < 0.196), abs=3)

    correlation = float(re.search(r"WARNING.*lag-one correlation is ([\d.]+\d).*too narrow", text)[1])
    assert correlation == pytest.approx(np.corrcoef(CORRELATED[1:], CORRELATED[:-1])[0, 1], abs=0.02)
    assert "Try another." in text and (tmp_path / "residuals.png").exists()

    with (tmp_path / "draws.csv").open() as file:
        assert next(csv.reader(file)) == ["chain", "draw_", "'=1+1", "draw"]
    table = pd.read_csv(tmp_path / "draws.csv", index_col=[0, 1], float_precision="round_trip")
    np.testing.assert_array_equal(table, result.to_dataframe())


def test_sound_noise_gets_no_warning_and_outliers_do():
    assert "WARNING" not in fit(series(WAVE + 0.1 * WHITE)).summary()
    spiked = WAVE + 0.1 * WHITE * 0.7 + 0.6 * (np.arange(DAYS) % 50 == 0)
    assert re.search("8 of 400 lie beyond 4 sds.*StudentTNoise", fit(series(spiked)).summary())


@pytest.mark.slow
def test_the_right_noise_model_answers_the_warning():
    summary = fit(series(WAVE + 0.1 * CORRELATED, kzs.AR1Noise(0.1, 0.7))).summary()
    assert "Converged" in summary and "WARNING" not in summary


@pytest.mark.slow
def test_overdispersed_counts_get_a_warning_and_poisson_counts_do_not():
    rng = np.random.default_rng(0)
    assert "WARNING" not in fit(series(rng.poisson(WAVE), kzs.PoissonNoise())).summary()
    clumped = rng.poisson(WAVE * rng.gamma(2, 1 / 2, DAYS))
    assert "NegativeBinomialNoise" in fit(series(clumped, kzs.PoissonNoise())).summary()


def test_names_stay_text_in_a_spreadsheet():
    for name in ("=A1", "+x", "-k", "@sum", "\t=1", "1e5", "007", "1-2", "MARCH1", "sep-2", "R 5", "TRUE"):
        assert as_spreadsheet_text(name).startswith("'") and as_spreadsheet_text(name).replace("'", "") == name
    for name in ("K_F", "beta[0, 1]", "débit", "margin", "k.1"):
        assert as_spreadsheet_text(name) == name
    assert as_spreadsheet_text("a;=1") == "a;'=1"


def test_validation_must_share_the_parameters():
    other = kzs.Problem(lambda x: x, kzs.Normal(0, 1), 1.0, kzs.GaussianNoise(1))
    with pytest.raises(ValueError, match="same prior"):
        kzs.Case(series(WAVE), validation=kzs.Case(other))
