"""The periods and the noise models of a calibration on a record."""

import jax
import numpy as np
import pytest
from scipy import stats

from kzs_jax._problem.problem import errors_at, parameter_names, pointwise_log_likelihood
from kzs_models import HModel, Record, cases, synthetic_forcing

DATES = np.arange("2000", "2008", dtype="datetime64[D]")
RECORD = Record(DATES, *map(np.asarray, synthetic_forcing(len(DATES), 0)), 1 + np.arange(len(DATES)) / 1000)


def scored(case):
    seen = np.isfinite(case.problem.data)
    np.testing.assert_array_equal(
        np.asarray(case.problem.data)[seen], RECORD.discharge[np.isin(DATES, case.times[seen])]
    )
    return str(case.times[seen][0]), str(case.times[seen][-1]), int(seen.sum())


@pytest.mark.parametrize(
    ("period", "expected"),
    [
        ("2003:2004", ("2003-01-01", "2004-12-31", 731)),
        ("2003-2004", ("2003-01-01", "2004-12-31", 731)),
        ("2004", ("2004-01-01", "2004-12-31", 366)),
        ("2003-10/2004-02", ("2003-10-01", "2004-02-29", 152)),
        ("2003-10-02 to 2003-12-01", ("2003-10-02", "2003-12-01", 61)),
        ("2007:", ("2007-01-01", "2007-12-31", 365)),
        (":2002", ("2001-12-31", "2002-12-31", 366)),
    ],
)
def test_a_period_includes_both_ends_and_no_spin_up(period, expected):
    case = cases.hmodel(data=RECORD, calibration=period)
    assert scored(case) == expected and case.validation is None
    assert f"Calibration: {expected[0]} to {expected[1]}" in case.notes[0]


def test_calibration_has_the_days_that_validation_leaves():
    case = cases.hmodel(data=RECORD, validation="2004")
    assert scored(case.validation) == ("2004-01-01", "2004-12-31", 366)
    assert scored(case) == ("2001-12-31", "2007-12-31", len(DATES) - 730 - 366)


@pytest.mark.slow
def test_a_late_period_is_predicted_as_by_a_run_of_the_whole_record():
    values, held = [3.84, 400, 26.6, 61.61, -4.18, 6.01, 60], cases.hmodel(data=RECORD, validation="2007").validation
    predicted = held.problem.forward(dict(zip(HModel.parameter_names, values, strict=True)))
    np.testing.assert_allclose(predicted, HModel(RECORD.precip, RECORD.pet)(values)[-365:], rtol=1e-3)


SETTINGS = {"a": 0.1, "b": 0.2, "phi": 0.5, "df": 4.0, "sd": 0.3, "power": 0.5, "kurtosis": 0.0, "skew": 1.0}
SETTINGS |= {"phi2": 0.0}
OBSERVED = RECORD.discharge[-31:]
SIMULATED = OBSERVED + np.sin(np.arange(31))
SD, SHIFTED = 0.1 + 0.2 * SIMULATED, np.array([OBSERVED, SIMULATED]) + OBSERVED.mean() / 100
AR1 = stats.multivariate_normal(SIMULATED, np.outer(SD, SD) * 0.5 ** abs(np.subtract(*np.indices((31, 31)))))


def box_cox(power):
    return stats.norm.logpdf(*(stats.boxcox(row, power) for row in SHIFTED), 0.3) + (power - 1) * np.log(SHIFTED[0])


@pytest.mark.parametrize(
    ("noise", "added", "expected"),
    [
        ("gaussian", "a b", stats.norm.logpdf(OBSERVED, SIMULATED, SD)),
        ("AR1Noise", "a b phi", AR1.logpdf(OBSERVED)),
        ("ar2", "a b phi phi2", AR1.logpdf(OBSERVED)),
        ("student-t", "a b df", stats.t.logpdf(OBSERVED, 4, SIMULATED, SD)),
        ("log", "sd", box_cox(0)),
        ("box-cox", "sd power", box_cox(0.5)),
        ("generalized", "a b phi kurtosis skew", AR1.logpdf(OBSERVED)),
    ],
)
def test_each_noise_model_has_its_parameters_and_its_density(noise, added, expected):
    problem = cases.hmodel(data=RECORD, calibration="2007-12", noise=noise).problem
    assert parameter_names(problem) == (*HModel.parameter_names, *added.split())
    density = jax.jit(lambda: pointwise_log_likelihood(problem, errors_at(problem, SETTINGS, SIMULATED)).sum())()
    assert density == pytest.approx(np.sum(expected))


def test_the_universal_noise_holds_students_t():
    problem = cases.hmodel(data=RECORD, calibration="2007-12", noise="UniversalNoise").problem
    assert parameter_names(problem)[7:] == ("a", "b", "phi", "phi2", "skew", "df")
    errors = jax.jit(lambda: errors_at(problem, SETTINGS | {"phi": 0.0, "skew": 0.0}, SIMULATED))()
    expected = stats.t.logpdf(OBSERVED, 4, SIMULATED, SD / 2**0.5)
    np.testing.assert_allclose(pointwise_log_likelihood(problem, errors), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"calibration": "2002:2005", "validation": "2005:"}, "share the days from 2005-01-01 to 2005-12-31"),
        ({"validation": "1990:1995"}, "--validation.*runs from 2000-01-01 to 2007-12-31"),
        ({"calibration": "2005:2003"}, "ends before it begins"),
        ({"calibration": "2003-02-30:"}, "not in the calendar"),
        ({"calibration": "01/02/2003"}, "FIRST:LAST"),
        ({"validation": "2000"}, "validation period has 0 days.*--spin-up"),
        ({"validation": "2001:"}, "calibration period has 0 days"),
        ({"noise": "normal"}, "--noise.*one of gaussian, ar1"),
        ({"noise": "ar1", "data": None}, "--data"),
    ],
)
def test_bad_choices_name_the_option(options, message):
    with pytest.raises(ValueError, match=message):
        cases.hmodel(**({"data": RECORD} | options))
