"""The problems as NumPyro models for the peers. All are non-centred, which suits NUTS best."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array

from ..outside import gym
from ..outside.problems import OUTSIDE

Model = Callable[[], None]


def _normals(name: str, count: int) -> Array:
    return numpyro.sample(name, dist.Normal().expand([count]))


def brownian() -> Model:
    data = gym.brownian_data()
    seen = np.flatnonzero(~np.isnan(data))

    def model() -> None:
        step, sd = (numpyro.sample(name, dist.LogNormal(0, 2)) for name in ("step", "sd"))
        numpyro.sample("y", dist.Normal(step * _normals("shocks", len(data)).cumsum()[seen], sd), obs=data[seen])

    return model


def volatility(days: int | None = None) -> Model:
    squares = gym.squared_returns(days)

    def model() -> None:
        priors = {"b": dist.Beta(20.0, 1.5), "mean": dist.Cauchy(0.0, 5.0), "shock_sd": dist.HalfCauchy(2.0)}
        scales = {name: numpyro.sample(name, prior) for name, prior in priors.items()}
        levels = gym.log_variances(scales | {"shocks": _normals("shocks", len(squares))})
        numpyro.factor("y", -jnp.sum(levels + squares * jnp.exp(-levels)) / 2)

    return model


def item_response() -> Model:
    answers = gym.signed_answers()

    def model() -> None:
        skill, difficulty = map(_normals, ("skill", "difficulty"), answers.shape)
        odds = numpyro.sample("mean", dist.Normal(0.75, 1)) + skill[:, None] - difficulty
        numpyro.factor("y", jnp.sum(abs(answers) * jax.nn.log_sigmoid(answers * odds)))

    return model


def schools() -> Model:
    file = dict(np.load(OUTSIDE / "eight_schools.npz"))

    def model() -> None:
        mu, tau = numpyro.sample("mu", dist.Normal(0, 5)), numpyro.sample("tau", dist.HalfCauchy(5.0))
        theta = numpyro.deterministic("theta", mu + tau * _normals("z", 8))
        numpyro.sample("y", dist.Normal(theta, file["sigma"]), obs=file["y"])

    return model


MODELS: dict[str, Callable[[], Model]] = {
    "brownian": brownian,
    "volatility_100": functools.partial(volatility, 100),
    "volatility": volatility,
    "item_response": item_response,
    "centred_schools": schools,
}
