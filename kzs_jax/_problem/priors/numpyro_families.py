"""The quantiles and densities of NumPyro's distributions, entry by entry.

NumPyro's `icdf` takes a probability, which cannot tell apart the points of an upper tail, and several of its formulas
cancel in the lower tail too. So each closed form is worked here from the logs of the two tail masses.
"""

import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.special import erfinv, ndtr

from . import log_concave
from .families import log_over, scaled_exp, share_at
from .log_concave import LogGamma, LogitBeta
from .quantiles import (
    CAUCHY,
    HYPERBOLIC_SECANT,
    LAPLACE,
    LOGISTIC,
    NORMAL,
    Symmetric,
    Truncated,
    Values,
    between,
    beyond,
    largest_value,
    least_positive,
    within,
)

_SYMMETRIC = {
    "Normal": NORMAL,
    "Cauchy": CAUCHY,
    "Laplace": LAPLACE,
    "Logistic": LOGISTIC,
    "SoftLaplace": HYPERBOLIC_SECANT,
}
_TRUNCATED = ("LeftTruncatedDistribution", "RightTruncatedDistribution", "TwoSidedTruncatedDistribution")


def unwrapped(distribution: Any) -> Any:
    """`expand` and `to_event` only reshape independent parts, and hide their inverse CDF."""
    while type(distribution).__name__ in ("ExpandedDistribution", "Independent"):
        distribution = distribution.base_dist
    return distribution


def is_numpyros(thing: Any) -> bool:
    return getattr(thing, "__module__", "").startswith("numpyro.")


def _family(distribution: Any) -> str:
    """The NumPyro class whose `icdf` this distribution has. A subclass with its own has none."""
    icdf, kind = distribution.icdf, type(distribution)
    if is_numpyros(kind) and kind.__name__ in ("Weibull", "Kumaraswamy"):
        # NumPyro gives these two no inverse CDF.
        return kind.__name__
    return icdf.__qualname__.partition(".")[0] if is_numpyros(icdf) else ""


def _log_minus_log(log_below: Values, log_above: Values) -> Values:
    """ln(-ln p), which is ln(1 - p) long before -ln p underflows."""
    far = log_above < -40
    return jnp.where(far, log_above, jnp.log(-jnp.where(far, -1, log_below)))


def _asymmetric_laplace(d: Any, u: Values, log_below: Values, log_above: Values) -> Values:
    left = log_below + jnp.log1p(1 / d.asymmetry**2)
    right = -log_above - jnp.log1p(d.asymmetry**2)
    return d.loc + d.scale * jnp.where(left <= 0, left * d.asymmetry, right / d.asymmetry)


def _dagum(d: Any, u: Values, log_below: Values, log_above: Values) -> Values:
    log_power = _log_minus_log(log_below, log_above) - jnp.log(d.concentration)
    power = jnp.exp(jnp.maximum(log_power, -40))
    log_odds = jnp.where(log_power < -40, log_power, power + jnp.log(-jnp.expm1(-power)))
    return d.scale * jnp.exp(-log_odds / d.sharpness)


def _bounded_power_law(d: Any, u: Values, log_below: Values, log_above: Values) -> Values:
    power, log_high = 1.0 + d.alpha, jnp.log(d.high)
    log_low = jnp.log(jnp.where(d.low > 0, d.low, d.high))
    width = log_high - log_low
    # At a power of zero the law is log-uniform, and the general formula is 0 / 0.
    flat = (d.low > 0) & (jnp.abs(power * width) < jnp.finfo(u.dtype).eps ** (1 / 3))
    nearly_flat = between(u, log_low, log_high) + power * width**2 * jnp.exp(log_below + log_above) / 2
    from_low = jnp.where(d.low > 0, log_above - power * width, -jnp.inf)
    general = log_high + jnp.logaddexp(from_low, log_below) / jnp.where(flat, 1, power)
    return jnp.exp(jnp.where(flat, nearly_flat, general))


def _half_normal(log_below: Values, log_above: Values) -> Values:
    lower = log_below < log_above
    near_zero = math.sqrt(2) * erfinv(jnp.exp(jnp.where(lower, log_below, -1)))
    return jnp.where(lower, near_zero, -NORMAL.tail_quantile(log_above - math.log(2)))


def _levy(d: Any, u: Values, log_below: Values, log_above: Values) -> Values:
    # Far out the half-normal quantile is linear in the mass, and the reverse derivative of its log would overflow.
    far = log_above < -20
    log_root = jnp.log(_half_normal(jnp.where(far, -20, log_above), log_below))
    return d.loc + d.scale * jnp.exp(-2 * jnp.where(far, log_above + math.log(math.pi / 2) / 2, log_root))


def _standard(d: Any) -> Symmetric:
    return log_concave.student(jnp.asarray(d.df, float)) if _family(d) == "StudentT" else _SYMMETRIC[_family(d)]


def _is_symmetric(d: Any) -> bool:
    return _family(d) in (*_SYMMETRIC, "StudentT")


def _symmetric(d: Any, u: Values, log_below: Values, log_above: Values) -> Values:
    return d.loc + d.scale * _standard(d).quantile(log_below, log_above)


def _gamma(d: Any, u: Values, log_below: Values, log_above: Values) -> Values:
    family = LogGamma(jnp.asarray(d.concentration, float))
    return scaled_exp(d.concentration / d.rate, log_concave.quantile(family, log_below, log_above))


def _truncated_gamma(d: Any, u: Values, log_below: Values, log_above: Values) -> Values:
    base = unwrapped(d.base_dist)
    family, mean = LogGamma(jnp.asarray(base.concentration, float)), base.concentration / base.rate
    low, high = (
        log_concave.log_tails(
            family, log_over(within(jnp.asarray(bound, float), least_positive(), largest_value()), mean)
        )
        for bound in (getattr(d, "low", 0), getattr(d, "high", jnp.inf))
    )
    has_low = getattr(d, "low", 0) > 0
    low = jnp.where(has_low, low[0], -largest_value()), jnp.where(has_low, low[1], 0)
    return _gamma(base, u, *(jnp.logaddexp(low[side] + log_above, high[side] + log_below) for side in (0, 1)))


def _beta(d: Any, u: Values, log_below: Values, log_above: Values) -> Values:
    family = LogitBeta(jnp.asarray(d.concentration1, float), jnp.asarray(d.concentration0, float))
    return share_at(family, log_concave.quantile(family, log_below, log_above))


# Each takes the distribution, the normal coordinate, and the logs of the masses below and above it.
_QUANTILES: dict[str, Callable[[Any, Values, Values, Values], Values]] = {
    **dict.fromkeys((*_SYMMETRIC, "StudentT"), _symmetric),
    **dict.fromkeys(("LeftTruncatedGamma", "RightTruncatedGamma", "TwoSidedTruncatedGamma"), _truncated_gamma),
    "Gamma": _gamma,
    "Weibull": lambda d, u, below, above: d.scale * jnp.exp(_log_minus_log(above, below) / d.concentration),
    "Kumaraswamy": lambda d, u, below, above: (-jnp.expm1(above / d.concentration0)) ** (1 / d.concentration1),
    "Beta": _beta,
    "Normal": lambda d, u, below, above: d.loc + d.scale * u,
    "Uniform": lambda d, u, below, above: between(u, d.low, d.high),
    "Exponential": lambda d, u, below, above: -above / d.rate,
    "Gompertz": lambda d, u, below, above: jnp.log1p(-above / d.concentration) / d.rate,
    "Gumbel": lambda d, u, below, above: d.loc - d.scale * _log_minus_log(below, above),
    "HalfNormal": lambda d, u, below, above: d.scale * _half_normal(below, above),
    "HalfCauchy": lambda d, u, below, above: d.scale * jnp.exp(HYPERBOLIC_SECANT.quantile(below, above)),
    "Levy": _levy,
    "AsymmetricLaplace": _asymmetric_laplace,
    "AsymmetricLaplaceQuantile": lambda d, *point: _asymmetric_laplace(d._ald, *point),
    "Dagum": _dagum,
    "LowerTruncatedPowerLaw": lambda d, u, below, above: d.low * jnp.exp(above / (1 + d.alpha)),
    "DoublyTruncatedPowerLaw": _bounded_power_law,
}


def _as_truncated(d: Any) -> Truncated | None:
    if _family(d) not in _TRUNCATED or not _is_symmetric(d.base_dist):
        return None
    base = d.base_dist
    bounds = (getattr(d, "low", -jnp.inf), getattr(d, "high", jnp.inf))
    return Truncated(_standard(base), *(jnp.asarray(x, float) for x in (base.loc, base.scale, *bounds)))


def _is_transformed(d: Any) -> bool:
    return _family(d) == "TransformedDistribution"


def has_closed_form(distribution: Any) -> bool:
    """Whether `quantile` does without the distribution's own `icdf`."""
    d = unwrapped(distribution)
    if _is_transformed(d):
        return has_closed_form(d.base_dist)
    return _family(d) in _QUANTILES or (_family(d) in _TRUNCATED and _is_symmetric(d.base_dist))


def is_known(distribution: Any) -> bool:
    """Whether every part of it is NumPyro's own, put together by NumPyro, with a closed form here."""
    own = is_numpyros(type(distribution)) and type(distribution).__name__ != "TransformedDistribution"
    return own and has_closed_form(distribution)


def bounds_of(constraint: Any) -> tuple[Any, Any]:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return getattr(constraint, "lower_bound", -jnp.inf), getattr(constraint, "upper_bound", jnp.inf)


def support_of(d: Any) -> Any:
    # NumPyro guesses a plain TransformedDistribution's support, and wrongly for a traced negative scale.
    return None if type(d).__name__ == "TransformedDistribution" else getattr(d, "support", None)


def _inside(value: Values, constraint: Any) -> Values:
    """Strictly inside, since most of NumPyro's supports are open and its densities are NaN on their ends."""
    low, high = (stop_gradient(jnp.asarray(bound, float)) for bound in bounds_of(constraint))
    low = jnp.where(low == 0, least_positive(), jnp.maximum(jnp.nextafter(low, jnp.inf), -largest_value()))
    high = jnp.where(high == 0, -least_positive(), jnp.minimum(jnp.nextafter(high, -jnp.inf), largest_value()))
    return within(value, low, high)


def _steps(transforms: list[Any]) -> list[Any]:
    return [step for one in transforms for step in (_steps(one.parts) if hasattr(one, "parts") else [one])]


def _apply(transform: Any, x: Values) -> Values:
    name = type(transform).__name__
    if name == "PowerTransform":
        # Only an odd positive power is monotone through zero.
        odd = (transform.exponent > 0) & (transform.exponent % 2 == 1)
        y = transform(jnp.where(odd | (x > 0), x, least_positive()))
        return jnp.where(odd & (x <= 0), y, _inside(y, transform.codomain))
    if name == "_InverseTransform" and type(transform.inv).__name__ != "AffineTransform":
        x = _inside(x, transform.domain)
    return _inside(transform(x), transform.codomain if name in ("ExpTransform", "SoftplusTransform") else None)


def quantile(distribution: Any, u: Values) -> Values:
    """Finite and inside the support, though its derivative may overflow far in a tail."""
    d = unwrapped(distribution)
    if _is_transformed(d):
        steps = _steps(d.transforms)
        for transform in steps:
            u = u * transform.sign
        value = quantile(d.base_dist, u)
        for transform in steps:
            value = _apply(transform, value)
    elif (truncated := _as_truncated(d)) is not None:
        value = truncated.from_normal(u)
    elif _family(d) in _QUANTILES:
        value = _QUANTILES[_family(d)](d, u, *NORMAL.log_tails(u))
    else:
        limits = jnp.finfo(u.dtype)
        value = jnp.asarray(d.icdf(jnp.clip(ndtr(u), limits.tiny, 1 - limits.eps)), float)
    return _inside(value, support_of(d))


def log_densities(distribution: Any, value: Values) -> Values:
    """One for each entry, or for each event of a multivariate distribution."""
    d = unwrapped(distribution)
    inside, outside = _inside(value, support_of(d)), beyond(value, *bounds_of(support_of(d)))
    if (truncated := _as_truncated(d)) is not None and is_numpyros(d.log_prob):
        return truncated.log_densities(value)
    if _is_symmetric(d) and is_numpyros(d.log_prob):
        return _standard(d).log_density((value - d.loc) / d.scale) - jnp.log(d.scale)
    if _family(d) == "HalfCauchy" and is_numpyros(d.log_prob):
        return jnp.where(outside, -jnp.inf, CAUCHY.log_density(value / d.scale) - jnp.log(d.scale / 2))
    if _is_transformed(d) and is_numpyros(d.log_prob):
        return jnp.where(outside, -jnp.inf, _transformed_log_densities(d.base_dist, _steps(d.transforms), inside))
    each = d.log_prob(inside)
    outside = outside.any(axis=tuple(range(jnp.ndim(each), outside.ndim)))
    # A density that vanishes on a bound underflows next to it.
    return jnp.where(outside, -jnp.inf, jnp.maximum(each, -math.sqrt(largest_value())))


def _transformed_log_densities(base: Any, steps: list[Any], value: Values) -> Values:
    x = value
    for transform in reversed(steps):
        x = _odd_root(transform, x) if type(transform).__name__ == "PowerTransform" else transform.inv(x)
    # Rounding on the way back can carry a value on a bound just outside the base's support.
    inside = _inside(x, support_of(unwrapped(base)))
    each, y = log_densities(base, inside), inside
    for transform in steps:
        before, y = y, _apply(transform, y)
        each = each - _log_slope(transform, before, y)
    rounding = 64 * jnp.finfo(value.dtype).eps
    reached = (inside == x) | jnp.isclose(y, value, rtol=rounding, atol=least_positive() / rounding)
    return jnp.where(reached, each, -jnp.inf)


def _odd_root(transform: Any, y: Values) -> Values:
    sign = jnp.where((y < 0) & (transform.exponent % 2 == 1), -1, 1)
    return sign * transform.inv(sign * y)


def _log_slope(transform: Any, x: Values, y: Values) -> Values:
    if type(transform).__name__ == "PowerTransform":
        # NumPyro takes the log of y / x, which overflows where neither does.
        log_size = jnp.log(jnp.maximum(jnp.abs(x), least_positive()))
        return jnp.log(jnp.abs(transform.exponent)) + (transform.exponent - 1) * log_size
    return transform.log_abs_det_jacobian(x, y)
