"""A NumPyro distribution as a prior."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Bool, Float

from ..._base.checks import is_traced
from ..._base.labels import Axes
from ..._base.reading import USE_FLOAT64, float_type, read
from .base import Prior
from .numpyro_families import bounds_of, has_closed_form, is_known, log_densities, quantile, support_of, unwrapped
from .quantiles import NORMAL, Values
from .settings import FARTHEST_COORDINATE, NOT_CONTINUOUS, check_finite_width, inner_bounds

_CHECKED_AT = np.array([-3, -2, -1.2, -0.4, 0.3, 1.1, 2, 3])
_HALF_STEP = 0.01


class InverseCdf(Prior):
    """A NumPyro distribution, through its inverse CDF."""

    distribution: Any
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, distribution: Any):
        self.shape, self._axes = tuple(distribution.batch_shape) + tuple(distribution.event_shape), ()
        distribution = unwrapped(distribution)
        name = type(distribution).__name__
        _require_continuous(distribution)
        self.distribution = jax.tree.map(_copied, distribution)
        try:
            jax.eval_shape(lambda u: quantile(self._fresh, u), jax.ShapeDtypeStruct(self.shape, float_type()))
        except (NotImplementedError, ImportError) as error:
            raise TypeError(
                f"{name} has no usable inverse CDF (icdf), so it cannot be a prior. "
                f"Choose another distribution, or transform a Normal inside the model. {error}"
            ) from error
        if is_traced(distribution):
            return
        low, high = (read(bound, f"{name}'s bound") for bound in bounds_of(support_of(distribution)))
        inner_bounds(name, low, high)
        if np.isfinite(low).all() and np.isfinite(high).all():
            check_finite_width(name, low, high)
        if not is_known(distribution):
            _require_consistent(self.distribution, self.shape)

    @property
    def _fresh(self) -> Any:
        """NumPyro caches derived values on a distribution, which would change this prior's leaves."""
        return jax.tree.map(lambda leaf: leaf, self.distribution)

    def from_normal(self, u: Values) -> Values:
        arrays, rest = eqx.partition(self._fresh, eqx.is_inexact_array)
        # Only NumPyro's own code is sure to do the same at every call.
        return (_traced_once if is_known(self.distribution) else _quantile)(arrays, jnp.asarray(u, float), rest=rest)

    def to_normal(self, value: Values) -> Values:
        if not has_closed_form(self.distribution) and _has("cdf", self._fresh, self.shape):
            return ndtri(self._fresh.cdf(value))
        u = _bisect(_fixed(self._fresh), stop_gradient(value))
        # A Newton step of length zero supplies the derivatives.
        sound = jnp.isfinite(u)
        root = jnp.where(sound, u, 0)
        miss, slope = value - quantile(self._fresh, root), _with_slope(self._fresh, root)[1]
        return jnp.where(sound, u + (miss - stop_gradient(miss)) / jnp.where(slope > 0, slope, jnp.inf), u)

    def log_density(self, value: Values) -> Float[Array, ""]:
        if _has("log_prob", self._fresh, self.shape):
            return log_densities(self._fresh, value).sum()
        u = jnp.nan_to_num(self.to_normal(value), posinf=5, neginf=-5)
        return (NORMAL.log_density(u) - jnp.log(_with_slope(self._fresh, u)[1])).sum()


def _copied(leaf: Any) -> Any:
    if isinstance(leaf, jax.core.Tracer) or not hasattr(leaf, "__array__"):
        return leaf
    with jax.ensure_compile_time_eval():
        return jax.device_put(np.array(leaf))


def _fixed(distribution: Any) -> Any:
    return jax.tree.map(lambda leaf: stop_gradient(leaf) if eqx.is_array(leaf) else leaf, distribution)


def _with_slope(distribution: Any, u: Values) -> tuple[Values, Values]:
    """The quantile and its slope, neither of which carries a derivative."""
    u = stop_gradient(jnp.asarray(u, float))
    return jax.jvp(lambda u: quantile(_fixed(distribution), u), (u,), (jnp.ones_like(u),))


@eqx.filter_custom_jvp
def _quantile(arrays: Any, u: Values, *, rest: Any) -> Values:
    """Its rule holds one copy of the quantile where it can, since a beta's or a gamma's takes seconds to compile."""
    return quantile(eqx.combine(arrays, rest), u)


@_quantile.def_jvp
def _quantile_jvp(
    primals: tuple[Any, Values], tangents: tuple[Any, Values | None], *, rest: Any
) -> tuple[Values, Values]:
    (arrays, u), (changes, step) = primals, tangents
    value, slope = jax.jvp(lambda u: quantile(eqx.combine(arrays, rest), u), (u,), (jnp.ones_like(u),))
    # Where the value is held at a limit or its slope overflows, the derivative is dropped, so that no NaN comes of it.
    sound = jnp.isfinite(slope) & (slope != 0)
    change = jnp.where(sound, slope, 0) * (0 if step is None else step)
    if jax.tree.leaves(changes):
        of_settings = eqx.filter_jvp(
            lambda own: quantile(eqx.combine(own, rest), jnp.where(sound, u, 0)), (arrays,), (changes,)
        )
        change += jnp.where(sound, of_settings[1], 0)
    return value, change


_traced_once = eqx.filter_jit(_quantile)


def _has(method: str, distribution: Any, shape: tuple[int, ...]) -> bool:
    try:
        jax.eval_shape(lambda x: getattr(distribution, method)(x), jax.ShapeDtypeStruct(shape, float_type()))
    except (NotImplementedError, AttributeError):
        return False
    return True


def _bisect(distribution: Any, value: Values) -> Values:
    """The coordinate of a value, which is infinite at or beyond the ends of the quantile's range."""

    def halve(_: Array, carry: tuple[Values, Array]) -> tuple[Values, Array]:
        u, step = carry
        return jnp.where(quantile(distribution, u) < value, u + step, u - step), step / 2

    far = jnp.full(jnp.shape(value), FARTHEST_COORDINATE, float)
    u, _ = jax.lax.fori_loop(0, jnp.finfo(far.dtype).nmant + 8, halve, (jnp.zeros_like(far), far / 2))
    least, most = jax.vmap(lambda end: quantile(distribution, end))(jnp.stack([-far, far]))
    return jnp.where(value >= most, jnp.inf, jnp.where(value > least, u, -jnp.inf))


def _require_continuous(distribution: Any) -> None:
    part = distribution
    while part is not None:
        try:
            discrete = getattr(support_of(part), "is_discrete", False)
        except NotImplementedError:
            discrete = False
        if discrete:
            raise TypeError(f"{type(part).__name__} {NOT_CONTINUOUS}")
        part = getattr(part, "base_dist", None)


@eqx.filter_jit
def _is_consistent(distribution: Any, shape: tuple[int, ...], has_density: bool) -> Bool[Array, " points"]:
    """Whether the quantiles rise, and hold between them the mass that the density says."""

    def at(u: Array) -> Array:
        ends = u + jnp.array([-_HALF_STEP, 0, _HALF_STEP])
        left, middle, right = jax.vmap(lambda end: quantile(distribution, jnp.full(shape, end)))(ends)
        rising = (left <= right).all()
        if not has_density:
            return rising
        log_density, rounding = log_densities(distribution, middle), 4 * jnp.finfo(u.dtype).eps * jnp.abs(middle)
        events = tuple(range(log_density.ndim, len(shape)))
        log_mass = jnp.full(shape, jnp.log(ndtr(ends[2]) - ndtr(ends[0])))
        least, most = (
            log_density + (jnp.log(jnp.maximum(right - left + slack, 0)) - log_mass).sum(events)
            for slack in (-rounding, rounding)
        )
        return rising & ((least < 0.05) & (most > -0.05)).all()

    return jax.vmap(at)(jnp.asarray(_CHECKED_AT, float))


def _require_consistent(distribution: Any, shape: tuple[int, ...]) -> None:
    has_density = _has("log_prob", jax.tree.map(lambda leaf: leaf, distribution), shape)
    consistent = _is_consistent(distribution, shape, has_density)
    if not is_traced(consistent) and not np.asarray(consistent).all():
        rounding = f" If float32 is too coarse for it: {USE_FLOAT64}." if float_type() == np.float32 else ""
        raise ValueError(
            f"{type(distribution).__name__}'s inverse CDF (icdf) does not rise as its density (log_prob) says, so "
            "sampling through it would give another prior. Its entries must be independent, and its transforms "
            f"monotone. Correct it, or transform a Normal inside the model.{rounding}"
        )
