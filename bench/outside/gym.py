"""Problems of the Inference Gym (Sountsov, Radul and others), whose package has the data and Stan's moments.

Install it with `pip install --no-deps inference-gym`. Only its files of plain NumPy are read.
"""

import importlib.util
import runpy
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array

import kzs_jax as kzs

from .brownian import brownian_moments
from .judging import Benchmark, Reference, side_by_side

_SETTINGS = {"seeds": 3, "is_rough": True}


def _read(name: str) -> dict[str, Any]:
    if (spec := importlib.util.find_spec("inference_gym")) is None or spec.origin is None:
        raise FileNotFoundError("This one needs pip install --no-deps inference-gym.")
    return runpy.run_path(str(Path(spec.origin).parent / f"{name}.py"))


def _moments(name: str, *quantities: str) -> Reference:
    truth = _read(f"targets/ground_truth/{name}")
    return Reference(
        *(
            np.concatenate([truth[f"IDENTITY_{quantity}_{moment}"] for quantity in quantities], axis=None)
            for moment in ("MEAN", "MEAN_STANDARD_ERROR", "STANDARD_DEVIATION")
        )
    )


def brownian_data() -> np.ndarray:
    return _read("internal/datasets/brownian_motion_missing_middle_observations")["OBSERVED_LOC"].astype(float)


def brownian() -> Benchmark:
    data = brownian_data()
    prior = {"step": kzs.LogNormal(0, 2), "sd": kzs.LogNormal(0, 2), "shocks": kzs.Normal(0, 1, shape=len(data))}

    def path(p: dict[str, Array]) -> Array:
        return p["step"][..., None] * p["shocks"].cumsum(axis=-1)

    problem = kzs.Problem(path, prior, data, kzs.GaussianNoise(lambda p, _: p["sd"]))
    return Benchmark(
        problem, lambda: brownian_moments(data), lambda p: side_by_side(path(p), p["step"], p["sd"]), **_SETTINGS
    )


def log_variances(p: dict[str, Array]) -> Array:
    """A stationary AR(1) series."""
    persistence = 2 * p["b"] - 1
    first = p["shocks"][0] / jnp.sqrt(1 - persistence**2)
    later = jax.lax.scan(lambda last, shock: (persistence * last + shock,) * 2, first, p["shocks"][1:])[1]
    return p["mean"] + p["shock_sd"] * jnp.append(first, later)


def squared_returns(days: int | None) -> np.ndarray:
    returns = np.diff(np.log(_read("internal/datasets/sp500_closing_prices")["CLOSING_PRICES"].astype(float)))
    returns = returns[-(days or len(returns)) :]
    return (returns - returns.mean()) ** 2


def volatility(days: int | None = None) -> Benchmark:
    squares = squared_returns(days)
    prior = {"b": dist.Beta(20.0, 1.5), "mean": dist.Cauchy(0.0, 5.0), "shock_sd": dist.HalfCauchy(2.0)}

    def log_likelihood(p: dict[str, Array]) -> Array:
        levels = log_variances(p)
        return -jnp.sum(levels + squares * jnp.exp(-levels)) / 2

    names = ("LOG_VOLATILITY", "MEAN_LOG_VOLATILITY", "PERSISTENCE_OF_VOLATILITY", "WHITE_NOISE_SHOCK_SCALE")
    return Benchmark(
        kzs.Problem(prior=prior | {"shocks": kzs.Normal(0, 1, shape=len(squares))}, log_likelihood=log_likelihood),
        lambda: _moments("stochastic_volatility_log_sp500" + "_small" * bool(days), *names),
        lambda p: side_by_side(jax.jit(jax.vmap(jax.vmap(log_variances)))(p), p["mean"], 2 * p["b"] - 1, p["shock_sd"]),
        **_SETTINGS,
    )


def signed_answers() -> np.ndarray:
    """By student and question: 1 if right, -1 if wrong and 0 if not asked."""
    file = _read("internal/datasets/synthetic_item_response_theory")
    answers = np.full((file["STUDENT_IDS"].max() + 1, file["QUESTION_IDS"].max() + 1), 0.0)
    answers[file["STUDENT_IDS"], file["QUESTION_IDS"]] = 2.0 * file["CORRECT"] - 1
    return answers


def item_response() -> Benchmark:
    answers = signed_answers()
    skill, difficulty = (kzs.Normal(0, 1, shape=size) for size in answers.shape)

    def log_likelihood(p: dict[str, Array]) -> Array:
        odds = p["mean"] + p["skill"][:, None] - p["difficulty"]
        return jnp.sum(abs(answers) * jax.nn.log_sigmoid(answers * odds))

    prior = {"mean": kzs.Normal(0.75, 1), "skill": skill, "difficulty": difficulty}
    names = ("MEAN_STUDENT_ABILITY", "CENTERED_STUDENT_ABILITY", "QUESTION_DIFFICULTY")
    return Benchmark(
        kzs.Problem(prior=prior, log_likelihood=log_likelihood),
        lambda: _moments("synthetic_item_response_theory", *names),
        lambda p: side_by_side(p["mean"], p["skill"], p["difficulty"]),
        **_SETTINGS,
    )
