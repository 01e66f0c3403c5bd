"""A SciPy distribution as a prior. JAX cannot trace SciPy, so the prior is a table of its quantiles."""

import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..._base.checks import is_traced
from ..._base.labels import Axes
from ..._base.reading import on_device
from ..._base.tracing import timeless
from .base import MultivariateNormal, Prior, total_within
from .families import Dirichlet
from .quantile_tables import Law, Table, tabulated
from .quantiles import NORMAL, Values, largest_value, least_positive, within
from .settings import NOT_CONTINUOUS, check_location_and_scale, inner_bounds, read_settings


def is_scipys(node: Any) -> bool:
    """Frozen, or one of the random variables of SciPy 1.15 and later, or a histogram, which needs no freezing."""
    if (stats := sys.modules.get("scipy.stats")) is None:
        return False
    is_own = any(kind.__module__.startswith("scipy.stats") for kind in type(node).__mro__)
    is_frozen = is_own and (type(node).__name__.endswith("_frozen") or hasattr(node, "iccdf"))
    return is_frozen or isinstance(node, stats.rv_histogram)


def from_scipy(distribution: Any) -> Prior:
    stats, kind = sys.modules["scipy.stats"], type(distribution).__name__
    if kind == "multivariate_normal_frozen":
        return MultivariateNormal(distribution.mean, distribution.cov)
    if kind == "dirichlet_frozen":
        return Dirichlet(distribution.alpha)
    if hasattr(distribution, "iccdf"):
        return _from_random_variable(distribution)
    frozen = distribution.freeze() if isinstance(distribution, stats.rv_histogram) else distribution
    family = getattr(frozen, "dist", None)
    if isinstance(family, stats.rv_discrete):
        raise TypeError(f"scipy.stats.{family.name} {NOT_CONTINUOUS}")
    if not isinstance(family, stats.rv_continuous):
        raise TypeError(
            f"scipy.stats.{kind.removesuffix('_frozen')} is multivariate, so it has no quantiles. "
            "Build it from other priors, in the model or with kzs.Conditional."
        )
    name = f"scipy.stats.{family.name}"
    if is_traced((frozen.args, frozen.kwds)):
        raise TypeError(f"{name} cannot take settings that JAX traces. Use kzs's or NumPyro's priors here.")
    keys = (family.shapes or "").replace(",", " ").split()
    given = {"loc": 0, "scale": 1} | dict(zip([*keys, "loc", "scale"], frozen.args, strict=False)) | frozen.kwds
    settings, shape, axes = read_settings(name, None, **{key: given[key] for key in ("loc", "scale", *keys)})
    check_location_and_scale(name, *settings[:2])
    # Entries that differ only in their loc and scale share a table.
    forms = np.stack([np.zeros(shape), *(np.broadcast_to(form, shape) for form in settings[2:])], axis=-1)
    distinct, rows = np.unique(forms.reshape(-1, forms.shape[-1]), axis=0, return_inverse=True)
    standards = (family(*form[1:]) for form in distinct)
    tables = [tabulated(Law(d.ppf, d.isf, d.cdf, d.sf, d.logpdf, *d.support()), name) for d in standards]
    return Tabulated(name, tables, rows.reshape(shape), settings[0], settings[1], axes)


def _from_random_variable(variable: Any) -> Prior:
    name = f"SciPy's {type(variable).__name__}"
    if any(kind.__name__ == "DiscreteDistribution" for kind in type(variable).__mro__):
        raise TypeError(f"{name} {NOT_CONTINUOUS}")
    low, high = np.broadcast_arrays(*variable.support())

    def entry(method: Any, index: tuple[int, ...]) -> Any:
        return lambda x: method(np.reshape(x, (-1, *[1] * low.ndim)))[:, *index]

    methods = (variable.icdf, variable.iccdf, variable.cdf, variable.ccdf, variable.logpdf)
    laws = [Law._make((*(entry(method, i) for method in methods), low[i], high[i])) for i in np.ndindex(low.shape)]
    rows = np.arange(low.size).reshape(low.shape)
    return Tabulated(name, [tabulated(law, name) for law in laws], rows, np.zeros(()), np.ones(()), ())


class Tabulated(Prior):
    """Each entry is a cubic in its coordinate between two knots, and is then bent into its bounds."""

    knots: Float[Array, "tables knots"]
    heights: Float[Array, "tables knots"]
    slopes: Float[Array, "tables knots"]
    rows: Array
    """The table of each entry."""
    low: Array
    high: Array
    centre: Array
    width: Array
    shape: tuple[int, ...] = eqx.field(static=True)
    _axes: Axes = eqx.field(static=True, repr=False)

    def __init__(self, name: str, tables: list[Table], rows: np.ndarray, loc: Any, scale: Any, axes: Axes):
        self.shape, self._axes = rows.shape, axes
        # A few lengths serve all tables, so that priors share compiled code.
        length = 2 ** max(len(table.knots) for table in tables).bit_length()
        lines = zip(*(table.extended(length) for table in tables), strict=True)
        self.knots, self.heights, self.slopes = (on_device(np.stack(line)) for line in lines)
        low, high, centre, width = np.moveaxis(np.array([table.frame for table in tables])[rows], -1, 0)
        self.low, self.high = map(on_device, inner_bounds(name, loc + scale * low, loc + scale * high))
        self.centre, self.width = on_device(loc + scale * centre), on_device(scale * width)
        with jax.ensure_compile_time_eval():
            self.rows = jax.device_put(rows.astype(np.int32))

    def _piece(self, line: Array, at: Values) -> tuple[Values, ...]:
        """The knots, heights and slopes on either side of a point on one of the first two lines."""
        left = jnp.zeros(jnp.broadcast_shapes(at.shape, self.shape), jnp.int32)
        for power in reversed(range(line.shape[1].bit_length() - 1)):
            left = jnp.where(line[self.rows, left + 2**power] <= at, left + 2**power, left)
        left = jnp.minimum(left, line.shape[1] - 2)
        return tuple(
            part[self.rows, left + side] for part in (self.knots, self.heights, self.slopes) for side in (0, 1)
        )

    def _frame(self) -> tuple[Array, Array, Array, Array]:
        """Whether each bound is finite, and finite stand-ins for them."""
        has_low, has_high = jnp.isfinite(self.low), jnp.isfinite(self.high)
        return has_low, has_high, jnp.where(has_low, self.low, 0), jnp.where(has_high, self.high, 0)

    def _inside(self, value: Values) -> Values:
        low, high = stop_gradient((self.low, self.high))
        low = jnp.where(low == 0, least_positive(), jnp.nextafter(low, jnp.inf))
        return within(value, low, jnp.where(high == 0, -least_positive(), jnp.nextafter(high, -jnp.inf)))

    @timeless
    def from_normal(self, u: Values) -> Values:
        u = jnp.asarray(u, float)
        height, (has_low, has_high, low, high) = _cubic(self._piece(self.knots, u), u)[0], self._frame()
        most = np.log(largest_value()) - jnp.log(jnp.maximum(self.width, 1))
        capped = within(height, -most, most)
        gap = self.width * jnp.exp(jax.nn.log_sigmoid(jnp.where(height < 0, height, -height)))
        one_sided = self.width * jnp.exp(within(jnp.where(has_low, height, -height), -jnp.inf, most))
        values = [jnp.where(height < 0, low + gap, high - gap), low + one_sided, high - one_sided]
        unbounded = self.centre + self.width * jnp.sinh(capped)
        return self._inside(jnp.select([has_low & has_high, has_low, has_high], values, unbounded))

    def _height(self, value: Values) -> tuple[Values, Values]:
        """With the log of its slope in the value."""
        has_low, has_high, low, high = self._frame()
        below = jnp.log(jnp.where(has_low, value - low, self.width)) - jnp.log(self.width)
        above = jnp.log(jnp.where(has_high, high - value, self.width)) - jnp.log(self.width)
        standard, bounded = (value - self.centre) / self.width, has_low | has_high
        log_slope = -jnp.where(bounded, below + above, jnp.log(jnp.hypot(1, standard))) - jnp.log(self.width)
        return jnp.where(bounded, below - above, jnp.arcsinh(standard)), log_slope

    def _inverse(self, height: Values) -> tuple[Values, Values]:
        """The coordinate, and the height's slope there."""
        fixed = stop_gradient(height)
        piece = self._piece(self.heights, fixed)

        def halve(_: Array, ends: tuple[Values, Values]) -> tuple[Values, Values]:
            middle = (ends[0] + ends[1]) / 2
            short = _cubic(piece, middle)[0] < fixed
            return jnp.where(short, middle, ends[0]), jnp.where(short, ends[1], middle)

        u = stop_gradient(jax.lax.fori_loop(0, jnp.finfo(height.dtype).nmant + 4, halve, (piece[0], piece[1]))[0])
        slope = jnp.maximum(_cubic(piece, u)[1], least_positive())
        u += (height - fixed) / slope
        return u, jnp.maximum(_cubic(piece, u)[1], least_positive())

    def to_normal(self, value: Values) -> Values:
        return self._inverse(self._height(jnp.asarray(value, float))[0])[0]

    def log_density(self, value: Values) -> Float[Array, ""]:
        height, log_slope = self._height(self._inside(value))
        u, slope = self._inverse(height)
        return total_within(NORMAL.log_density(u) + log_slope - jnp.log(slope), value, self.low, self.high)


def _cubic(piece: tuple[Values, ...], u: Values) -> tuple[Values, Values]:
    """Hermite's, with its slope."""
    left, right, low, high, first, last = piece
    t, mean = within((u - left) / (right - left), 0, 1), (high - low) / (right - left)
    square, cube = 3 * mean - 2 * first - last, first + last - 2 * mean
    return low + (right - left) * t * (first + t * (square + t * cube)), first + t * (2 * square + 3 * t * cube)
