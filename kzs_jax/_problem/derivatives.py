"""Derivatives of the target, for the parts that use them."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .problem import Problem
from .target import Point, Target


def with_gradient(target: Target, position: Float[Array, " k"]) -> tuple[Point, Float[Array, " k"]]:
    """One model run and one VJP: the point, and the gradient of its log density."""

    def log_density(position: Array) -> tuple[Array, Point]:
        point = target.at(position)
        return point.log_density, point

    gradient, point = jax.grad(log_density, has_aux=True)(position)
    return point, gradient


@eqx.filter_jit
def _gradient_at_median(problem: Problem) -> Float[Array, " k"]:
    return with_gradient(Target(problem), jnp.zeros(problem.size))[1]


def require_differentiable(problem: Problem, user: str, remedy: str) -> None:
    try:
        eqx.filter_eval_shape(_gradient_at_median, problem)
    except Exception as error:  # JAX reports a missing derivative rule through many exception types.
        reason = (str(error).strip().splitlines() or [type(error).__name__])[0]
        raise TypeError(
            f"{user} needs a model that JAX can differentiate, and this one cannot be. {remedy} ({reason})"
        ) from error
