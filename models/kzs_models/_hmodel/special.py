"""Ratios of exponentials and logarithms that keep their value and derivatives where they become 0/0.

The inner loop's exponential and logarithm are plain arithmetic, accurate to about 1e-12, with one division
at the end. On the CPU, XLA's own float64 logarithm is not vectorised, and XLA starts a new kernel at every
exponential or quotient that is used twice. Each function has its own derivative rule, which keeps the
polynomials out of the differentiated program.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def _interpolant(function: Callable[[np.ndarray], np.ndarray], degree: int, *domain: float) -> list[float]:
    fit = np.polynomial.Chebyshev.interpolate(function, degree, domain)
    return [float(term) for term in fit.convert(kind=np.polynomial.Polynomial).coef]


_LN2 = math.log(2)
_EXPM1_RATIO = _interpolant(lambda z: np.expm1(z) / z, 9, -_LN2 / 2, _LN2 / 2)
_LOG1P_RATIO = _interpolant(lambda z: np.log1p(z) / z, 15, 0.5**0.5 - 1, 2**0.5 - 1)


def _polynomial(coefficients: Sequence[float], z: Array) -> Array:
    """Estrin's scheme, whose products do not wait for each other as Horner's do."""
    terms: list = list(coefficients)
    while len(terms) > 1:
        pairs = [low + high * z for low, high in zip(terms[::2], terms[1::2], strict=False)]
        terms, z = pairs + terms[2 * len(pairs) :], z * z
    return terms[0]


def _bits(value: Array) -> Array:
    return jax.lax.bitcast_convert_type(value, jnp.dtype(f"int{8 * value.dtype.itemsize}"))


@jax.custom_jvp
@jax.jit
def decay(z: Array) -> tuple[Array, Array]:
    """exp(−z), and its mean (1 − exp(−z)) / z on the way there."""
    info = jnp.finfo(z.dtype)
    # Both limits give the exponent field of a special value: zero, or infinity.
    power = jnp.clip(-z, (info.minexp - 1) * _LN2, info.maxexp * _LN2)
    doublings = jnp.floor(power * (1 / _LN2) + 0.5)
    rest = power - doublings * _LN2
    field = _bits(doublings + (2.0**info.nmant + info.maxexp - 1)) << info.nmant
    ratio = _polynomial(_EXPM1_RATIO, rest)
    end = (1 + rest * ratio) * jax.lax.bitcast_convert_type(field, z.dtype)
    small = doublings == 0
    return end, jnp.where(small, ratio, 1 - end) / jnp.where(small, 1, z)


@decay.defjvp
def _decay_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    end, mean, first_moment = decay_moments(primals[0], 2)
    return (end, mean), (-end * tangents[0], -first_moment * tangents[0])


def mean_decay(z: Array) -> Array:
    return decay(z)[1]


@partial(jax.custom_jvp, nondiff_argnums=(1,))
@partial(jax.jit, static_argnums=1)
def decay_moments(z: Array, count: int) -> tuple[Array, ...]:
    """exp(−z), then the integrals of uⁿ exp(−z u) over 0 < u < 1 for n = 0, …, count − 1."""
    end = jnp.exp(-z)
    # The recurrence between the moments is stable downwards for small z, and upwards for large z.
    near = [_polynomial([(-1) ** n / (math.factorial(n) * (n + count)) for n in range(9)], z)]
    for n in range(count - 1, 0, -1):
        near.insert(0, (z * near[0] + end) * (1 / n))
    inverse = 1 / z
    far = [(1 - end) * inverse]
    for n in range(1, count):
        far.append((n * far[-1] - end) * inverse)
    return end, *(jnp.where(jnp.abs(z) < 0.25, *pair) for pair in zip(near, far, strict=True))


@decay_moments.defjvp
def _decay_moments_jvp(
    count: int, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    end, *moments = decay_moments(primals[0], count + 1)
    return (end, *moments[:-1]), tuple(-slope * tangents[0] for slope in (end, *moments[1:]))


@jax.custom_jvp
@jax.jit
def scaled_log_ratio(scale: Array, value: Array) -> Array:
    """scale ln(value) / (value − 1), or NaN if the value has underflowed."""
    width = jnp.finfo(value.dtype).nmant
    doublings = (_bits(value) - _bits(jnp.array(0.5**0.5, value.dtype))) >> width
    rest = jax.lax.bitcast_convert_type(_bits(value) - (doublings << width), value.dtype) - 1
    ratio = _polynomial(_LOG1P_RATIO, rest)
    log = doublings.astype(jnp.int32).astype(value.dtype) * _LN2 + rest * ratio
    small = doublings == 0
    denominator = jnp.where(small, 1, jnp.where(value > 0, value - 1, jnp.nan))
    return scale * jnp.where(small, ratio, log) / denominator


@scaled_log_ratio.defjvp
def _scaled_log_ratio_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    scale, value = primals
    small = jnp.abs(value - 1) < 1 / 32
    near, far = jnp.where(small, value - 1, 0), jnp.where(small, 1, value - 1)
    ratio = jnp.where(value == 1, 1, jnp.log(value)) / jnp.where(value == 1, 1, value - 1)
    series = _polynomial([(-1) ** n * n / (n + 1) for n in range(1, 7)], near)
    slope = jnp.where(small, series, 1 / value - ratio) / far
    return scale * ratio, ratio * tangents[0] + scale * slope * tangents[1]
