"""Ways in which a problem could mean something other than what its author meant."""

import collections
import functools
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import kzs_jax as kzs
from kzs_jax._problem import user_functions
from kzs_jax._problem.points import to_positions
from kzs_jax._problem.priors.parameters import log_prior
from kzs_jax._problem.problem import log_likelihood_at

pd = pytest.importorskip("pandas")
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DAYS = pd.date_range("2020-01-01", periods=6)
GENERATOR = np.random.default_rng(0)


class Quantity:
    """As pint has it."""

    magnitude, units = np.ones(2), "metre"


def traced(forward=None, prior=None, data=(0.0, 1.0), noise=None, log_likelihood=None):
    """The shape of the log likelihood, from building a problem and tracing it."""
    prior = prior or kzs.Normal(0, 1, shape=2)
    if log_likelihood:
        problem = kzs.Problem(prior=prior, log_likelihood=log_likelihood)
    else:
        problem = kzs.Problem(
            forward or (lambda _: jnp.ones(np.shape(data))), prior, data, noise or kzs.GaussianNoise(1)
        )
    return jax.eval_shape(lambda u: log_likelihood_at(problem, problem.from_normal(u)), np.zeros(problem.size)).shape


def beside_a_prior(entry):
    return traced(prior={"a": kzs.Normal(0, 1), "b": entry})


def serial(data):
    return traced(data=data, noise=kzs.AR1Noise(1, 0.5))


def pair():
    return {"b": kzs.Normal(0, 1), "a": kzs.Normal(0, 2)}


REFUSED = {
    r"model returns a dict, with keys \['h'\]": lambda: traced(lambda x: {"h": x}),
    r"tuple of parts \[\(2,\), \(\)\]": lambda: traced(lambda x: (x, x[0])),
    "return statement missing": lambda: traced(lambda x: None),
    "returns a Series, which JAX cannot trace": lambda: traced(lambda x: pd.Series([x[0], x[1]], dtype=object)),
    "returns a str, which is not an array": lambda: traced(lambda x: "done"),
    "model returns complex": lambda: traced(lambda x: x * 1j),
    "log_likelihood returns complex": lambda: traced(log_likelihood=lambda x: x.sum() * 1j),
    "log_likelihood returns None": lambda: traced(log_likelihood=lambda x: None),
    "sd returns a dict": lambda: traced(noise=kzs.GaussianNoise(lambda *_: {})),
    "'theta' is the function <lambda>": lambda: traced(prior=lambda x: -(x**2)),
    "function rvs": lambda: beside_a_prior(stats.norm(0, 1).rvs),
    "function normal": lambda: beside_a_prior(np.random.normal),
    "function partial": lambda: beside_a_prior(functools.partial(GENERATOR.uniform, 0, 1)),
    "the class Normal. Call it": lambda: beside_a_prior(kzs.Normal),
    "sd is a distribution. To infer it": lambda: kzs.GaussianNoise(kzs.Uniform(0, 1)),
    r"reshape it to \(2, 1\)": lambda: traced(data=np.ones((2, 1)), noise=kzs.GaussianNoise([1, 2])),
    r"but is 0\. For a covariance matrix": lambda: kzs.GaussianNoise(np.eye(2)),
    r"\(2,\)\. For a covariance matrix": lambda: traced(noise=kzs.GaussianNoise([[2, 1], [1, 2]])),
    "give their standard deviations": lambda: kzs.GaussianNoise(cov=[1, 2]),
    "loc=np.log": lambda: kzs.LogNormal(1000, 100),
    r"data must be a real number.*1j": lambda: traced(data=[1j, None]),
    r"data must be a real number.*1000": lambda: traced(data=[10**400, 1]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_mistake_is_refused(message):
    with pytest.raises((TypeError, ValueError), match=message):
        REFUSED[message]()


DOUBTED = {
    r"\(1, 2\) or \(2, 1\)": lambda: traced(data=np.ones((2, 2)), noise=kzs.GaussianNoise([1, 2])),
    "more than one axis": lambda: traced(data=np.ones((2, 2)), noise=kzs.GaussianNoise(lambda _, y: y.mean(axis=1))),
    r"holds -9999 \(1 of 3": lambda: traced(data=[1, -9999, 2]),
    "holds 9.96921e": lambda: traced(data=np.array([1, 9.969209968386869e36])),
    r"times \(datetime64": lambda: traced(data=DAYS.values),
    r"times \(timedelta64": lambda: traced(data=pd.Series(DAYS - DAYS[0])),
    r"units \(metre\)": lambda: traced(noise=kzs.GaussianNoise(Quantity())),
    r"shape \(2, 50\) time seems": lambda: serial(np.ones((2, 50))),
    r"shape \(6, 6\) time seems": lambda: serial(pd.DataFrame(np.ones((6, 6)), columns=DAYS)),
    "out of order": lambda: serial(pd.Series(1.0, DAYS[[0, 2, 1, 3]])),
    "steps range from 1 days.*to 3 days": lambda: serial(pd.Series(1.0, DAYS[[0, 1, 4, 5]])),
    "steps range from 1 to 2": lambda: serial(pd.Series([1, 2, None, 4]).dropna()),
    "median is 2.69e": lambda: kzs.LogNormal(100, 10),
    "held at those limits": lambda: kzs.LogNormal(0, 1000),
    "returns int": lambda: traced(lambda x: x.astype(int)),
    "returns bfloat16": lambda: traced(lambda x: x.astype(jnp.bfloat16)),
    "log_likelihood returns bool": lambda: traced(log_likelihood=lambda x: x[0] > 0),
    "index 2 out of bounds": lambda: traced(lambda x: x[2] * x),
    "model draws NumPy random": lambda: traced(lambda x: x + np.random.normal()),
    "log_likelihood draws NumPy random": lambda: traced(log_likelihood=lambda x: x[0] + GENERATOR.normal()),
    r"sorted order \['a', 'b'\]": lambda: traced(lambda p: jnp.array([*p.values()]), pair()),
    "labels are ignored": lambda: traced(noise=kzs.GaussianNoise(lambda *_: pd.Series({"a": 1, "b": 2}))),
    "function logpdf": lambda: beside_a_prior(stats.norm(0, 1).logpdf),
    "function normal": lambda: beside_a_prior(jax.random.normal),
    "model reads p.values": lambda: traced(lambda p: jnp.array(list(p.values())), pair()),
    "log_likelihood reads p.values": lambda: traced(prior=pair(), log_likelihood=lambda p: jnp.subtract(*p.values())),
    "nothing is inferred for it": lambda: beside_a_prior(lambda x: -(x**2)),
}


@pytest.mark.parametrize("message", DOUBTED)
def test_doubtful_input_gets_a_warning_at_the_users_line(message):
    with pytest.warns(UserWarning, match=message) as caught:
        DOUBTED[message]()
    assert [warning.filename for warning in caught] == [__file__]


def network_prior():
    network = eqx.filter_eval_shape(eqx.nn.MLP, 2, 2, 3, 1, activation=lambda x: x**2, key=jax.random.key(0))
    return jax.tree.map(lambda w: kzs.Normal(0, 1, shape=w.shape) if hasattr(w, "dtype") else w, network)


SOUND = {
    "network": lambda: traced(lambda net: net(jnp.ones(2)), network_prior()),
    "activation in a dict": lambda: [beside_a_prior(f) for f in (jnp.tanh, jnp.add, jax.nn.relu, jax.nn.gelu)][0],  # noqa: RUF015
    "tuple of equal parts": lambda: traced(lambda x: (x[0], x[-1])),
    "constant log-likelihood": lambda: traced(log_likelihood=lambda x: 0),
    "indicator log-likelihood": lambda: traced(log_likelihood=lambda x: jnp.where(x[0] > 0, 0, -1)),
    "sd that says its axis": lambda: traced(data=np.ones((2, 2)), noise=kzs.GaussianNoise([[1, 2]])),
    "-999 among its like": lambda: traced(data=[-999, -1200, 40]),
    "booleans and numerals": lambda: traced(data=[True, "1.5"]),
    "months": lambda: serial(pd.Series(1.0, pd.period_range("2020-01", periods=14, freq="M"))),
    "change of the clocks": lambda: serial(pd.Series(1.0, pd.date_range("2020-03-27", periods=5, tz="Europe/Paris"))),
    "no correlation": lambda: traced(data=np.ones((2, 50)), noise=kzs.GeneralisedNoise(1)),
    "a few times at many wells": lambda: serial(np.ones((6, 40))),
    "sum of values": lambda: traced(prior=pair(), log_likelihood=lambda p: sum(p.values())),
    "loop over values": lambda: traced(prior=pair(), log_likelihood=lambda p: -sum(x**2 for x in p.values())),
    "generator left alone": lambda: traced(lambda x: x * (GENERATOR is not None)),
    "index with a fill value": lambda: traced(lambda x: x * x.at[2].get(mode="fill", fill_value=1)),
    "values in sorted order": lambda: traced(lambda p: jnp.array([*p.values()]), dict(sorted(pair().items()))),
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_input_passes_in_silence(name):
    assert SOUND[name]() == ()


def test_function_used_as_a_number_is_named():
    with pytest.raises(TypeError, match="'b' is a function"), pytest.warns(UserWarning):
        traced(lambda p: p["a"] * p["b"], {"a": kzs.Normal(0, 1), "b": lambda x: x})


def test_other_errors_are_not_blamed_on_an_activation():
    with pytest.raises(jax.errors.TracerArrayConversionError):
        traced(lambda net: np.sin(net(jnp.ones(2))), network_prior())


def test_model_runs_on_a_jax_without_the_index_switch(monkeypatch):
    monkeypatch.setattr(user_functions, "sys", types.SimpleNamespace(modules={}))
    assert traced(lambda x: x[2] * x) == ()


def test_lone_prior_takes_stacked_draws():
    problem = kzs.Problem(prior=kzs.Normal(0, 2, shape=2), log_likelihood=jnp.sum)
    np.testing.assert_array_equal(problem.to_normal(np.arange(6.0).reshape(3, 2)), np.arange(6) / 2)


Pair = collections.namedtuple("Pair", "b a")
CONTAINERS = [dict, collections.OrderedDict, lambda **parts: collections.defaultdict(None, parts), Pair]


@pytest.mark.parametrize("container", CONTAINERS)
def test_values_are_matched_to_priors_by_name(container):
    problem = kzs.Problem(prior=container(**pair()), log_likelihood=jnp.sum)
    assert problem._names == ("b", "a")
    for other in CONTAINERS:
        values = other(a=6.0, b=1.0)
        u = problem.to_normal(values)
        assert sorted(u.tolist()) == [1, 3]
        np.testing.assert_array_equal(to_positions(problem, values, 2), [u, u])
        assert log_prior(problem, values) == pytest.approx(stats.norm(0, [2, 1]).logpdf([6, 1]).sum())
    with pytest.raises(ValueError, match="a value for each of"):
        problem.to_normal({"a": 6.0, "c": 1.0})
    with pytest.raises(ValueError, match=r"'a' has shape \(2,\)"):
        problem.to_normal({"a": np.ones(2), "b": 1.0})


def test_one_prior_used_twice_is_two_parameters():
    shared = kzs.Normal(0, 1)
    problem = kzs.Problem(prior={"a": shared, "b": shared}, log_likelihood=jnp.sum)
    assert problem.from_normal(jnp.array([1.0, 2.0])) == {"a": 1, "b": 2}


def test_setting_inferred_outside_its_range_fails_the_run():
    noises = [
        kzs.GaussianNoise(lambda *_: -1),
        kzs.AR1Noise(1, lambda *_: 1.5),
        kzs.StudentTNoise(1, lambda *_: -3),
        kzs.BoxCoxNoise(lambda *_: -1, 1),
        kzs.GeneralisedNoise(1, skew=lambda *_: -1),
        kzs.GeneralisedNoise(1, kurtosis=lambda *_: -1.5),
    ]
    problems = [kzs.Problem(jnp.exp, kzs.Normal(0, 1, shape=2), [1, 2], noise) for noise in noises]
    assert np.isnan(jax.jit(lambda x: [log_likelihood_at(problem, x) for problem in problems])(np.zeros(2))).all()
