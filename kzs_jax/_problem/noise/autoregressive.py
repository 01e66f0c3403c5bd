"""Errors that are autoregressive of any order, with Gaussian or with skewed and heavy-tailed innovations."""

from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTree

from ..._base.checks import is_traced
from ..._base.reading import read_axes
from ..data.observations import doubt_time_axis
from ..user_functions import call
from .autoregression import Filtered, Influence, Process, as_columns, partials_of
from .base import HALF_LOG_TWO_PI, NORMAL, Errors, Noise, SettingAxes, axes_of_settings, difference, normal_left_out
from .settings import Data, Setting, as_sd, as_setting, resolve
from .skew_t import SkewT, log_conditional

Coefficients = Setting | Sequence[ArrayLike | Callable[..., ArrayLike]] | None


def _as_coefficients(value: Coefficients, name: str, allowed: Callable[..., Any], rule: str) -> tuple[Any, ...]:
    """Parts that each give one or more of them."""
    if value is None:
        return ()
    given: Any = value if isinstance(value, list | tuple) else [value]
    parts = tuple(as_setting(part, name, allowed, rule) for part in given)
    for part in parts:
        if not callable(part):
            _require_lags(part.shape, name)
            if not is_traced(part) and np.isnan(part).any():
                raise ValueError(f"{name} must {rule}, but holds NaN.")
    return parts


def _require_lags(shape: tuple[int, ...], name: str) -> None:
    if len(shape) > 1:
        raise ValueError(
            f"{name} has shape {shape}. Give one number for each lag. For series with coefficients of their own, "
            "make each a variable with its own noise."
        )


class _Autoregressive(Noise):
    """The errors over `sd` are a stationary series of unit variance."""

    sd: Any
    phi: tuple[Any, ...]
    partial: tuple[Any, ...]
    _axes: SettingAxes = eqx.field(static=True, repr=False)
    _missing: tuple[int, ...] | None = eqx.field(static=True, repr=False)
    """The gaps in the flat data, once it is prepared for data that are not traced."""

    def _set(self, sd: Setting, phi: Coefficients, partial: Coefficients) -> None:
        name = type(self).__name__
        if phi is not None and partial is not None:
            raise ValueError(f"{name} takes phi or partial, not both.")
        self.sd, self._missing = as_sd(sd, f"{name}'s sd"), None
        self.phi = _as_coefficients(phi, f"{name}'s phi", np.isfinite, "be finite")
        self.partial = _as_coefficients(
            partial, f"{name}'s partial", lambda x: np.abs(x) < 1, "lie strictly between -1 and 1"
        )
        if self.phi and not any(map(callable, self.phi)) and not is_traced(self.phi):
            with np.errstate(all="ignore"):
                if not np.all(np.abs(partials_of(known := np.hstack(self.phi))) < 1):
                    raise ValueError(
                        f"{name}'s phi, {known}, is not stationary: the errors would grow without limit. Correct it, "
                        "or give partial= with numbers between -1 and 1, which always is."
                    )

    @property
    def inferred(self) -> bool:
        return any(map(callable, (*self._settings.values(), *self.phi, *self.partial)))

    def matched(self, data: Data, source: Any) -> Self:
        if self.phi or self.partial:
            doubt_time_axis(data.shape, read_axes(source), type(self).__name__)
        return super().matched(data, source)

    def prepared(self, data: Data) -> Noise:
        return self._with(_missing=None if is_traced(data) else tuple(np.flatnonzero(np.isnan(data)).tolist()))

    def _process(self, parameters: PyTree, prediction: Data) -> Process:
        name = "The noise's phi" if self.phi else "The noise's partial"
        parts = [call(x, name, parameters, prediction) if callable(x) else x for x in self.phi or self.partial]
        for part in parts:
            _require_lags(part.shape, name)
        values = jnp.hstack(parts or [0]).astype(prediction.dtype)
        if not values.size or values.size == prediction.size > 10:
            raise ValueError(f"{name} has {values.size} entries. Give one for each lag, not for each datum.")
        return Process.of(jnp.stack(partials_of(values)) if self.phi else values)

    def _filtered(self, parameters: PyTree, prediction: Data, data: Data) -> tuple[Process, Filtered, Errors]:
        """With the errors as they would be if the innovations were Gaussian."""
        sd, process = resolve(self.sd, "sd", parameters, prediction, data, 1), self._process(parameters, prediction)
        standardised = difference(prediction, data) / sd
        filtered = process.filtered(standardised, data, self._missing)
        log_scale = jnp.log(sd) + jnp.log(filtered.sd).reshape(data.shape)
        return process, filtered, Errors(filtered.innovation.reshape(data.shape), log_scale, standardised)

    def _around(self, white: Data, parameters: PyTree, prediction: Data) -> Data:
        sd = resolve(self.sd, "sd", parameters, prediction, prediction, 1)
        return prediction + sd * self._process(parameters, prediction).coloured(white)


class ARNoise(_Autoregressive):
    """Stationary Gaussian errors that are autoregressive of any order along the data's first axis.

    The likelihood is exact, at the start and across gaps. Give exactly one of `phi` and `partial`, as a list with a
    number or a function for each lag, or as one function that returns them all.

    Args:
        sd: Of the errors, not of their innovations. The autoregression is on the errors over `sd`.
        phi: The coefficients of lags 1 to p. A run whose coefficients are not stationary fails.
        partial: The partial autocorrelations instead. Any between -1 and 1 are stationary, so infer these.

    Example:
        ```python
        known = kzs.ARNoise(0.3, phi=[1.2, -0.4])
        prior = {"sd": kzs.LogUniform(0.01, 1), "partial": kzs.Uniform(-1, 1, shape=2)}
        inferred = kzs.ARNoise(lambda p, _: p["sd"], partial=lambda p, _: p["partial"])
        ```
    """

    def __init__(self, sd: Setting, phi: Coefficients = None, *, partial: Coefficients = None):
        self._set(sd, phi, partial)
        if not (self.phi or self.partial):
            raise ValueError("ARNoise needs phi or partial, with an entry for each lag. Or use GaussianNoise.")
        self._axes = axes_of_settings(sd=sd)

    @property
    def _settings(self) -> dict[str, Any]:
        return {"sd": self.sd}

    @property
    def family(self) -> str:
        return NORMAL

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        return self._filtered(parameters, prediction, data)[2]

    def left_out(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        process, filtered, errors = self._filtered(parameters, prediction, data)
        slope, precision = Influence.of(process, filtered, data).summed(
            lambda _, innovation, coupling: coupling * jnp.stack([innovation, coupling]),
            jnp.stack([filtered.innovation, jnp.ones_like(filtered.innovation)]),
        )
        return normal_left_out(slope, precision).reshape(data.shape) - errors.log_scale

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        return self._around(jax.random.normal(key, prediction.shape, prediction.dtype), parameters, prediction)


class UniversalNoise(_Autoregressive):
    """The universal likelihood of Vrugt, de Oliveira, Schoups and Diks (2022).

    The errors over `sd` are autoregressive, as in `ARNoise`, with skewed generalised t innovations. Those include the
    normal (the defaults), Student's t, Laplace's, and as `df` grows the innovations of `GeneralisedNoise`.

    Args:
        sd: The errors' sd, usually a function such as a + b × the prediction.
        skew: λ, between -1 and 1. 0 is symmetric, and more has a long right tail.
        power: p, which shapes the peak. 2 is round, 1 is pointed and more than 2 is flat.
        df: q, above 2. The tails fall like those of Student's t with this many degrees of freedom.
        phi: As for `ARNoise`. With neither this nor `partial`, the errors are independent.
        partial: As for `ARNoise`.

    Example:
        ```python
        noise = kzs.UniversalNoise(
            sd=lambda p, flow: p["a"] + p["b"] * flow,
            skew=lambda p, _: p["skew"],
            df=lambda p, _: p["df"],
            partial=lambda p, _: p["partial"],
        )
        ```
    """

    skew: Any
    power: Any
    df: Any

    def __init__(
        self,
        sd: Setting,
        skew: Setting = 0.0,
        power: Setting = 2.0,
        df: Setting = 1e10,
        phi: Coefficients = None,
        *,
        partial: Coefficients = None,
    ):
        self._set(sd, phi, partial)
        self.skew = as_setting(
            skew, "UniversalNoise's skew", lambda x: np.abs(x) < 1, "lie strictly between -1 and 1 (0 is symmetric)"
        )
        self.power = as_sd(power, "UniversalNoise's power")
        self.df = as_setting(df, "UniversalNoise's df", lambda x: x > 2, "be finite and above 2, for there to be an sd")
        self._axes = axes_of_settings(sd=sd, skew=skew, power=power, df=df)

    @property
    def _settings(self) -> dict[str, Any]:
        return {"sd": self.sd, "skew": self.skew, "power": self.power, "df": self.df}

    def _shape(self, parameters: PyTree, prediction: Data, data: Data) -> SkewT:
        return SkewT.of(
            *(
                resolve(getattr(self, name), name, parameters, prediction, data, idle, keeps_scalar=True)
                for name, idle in (("skew", 0), ("power", 2), ("df", 5))
            )
        )

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        innovation, log_scale, standardised = self._filtered(parameters, prediction, data)[2]
        shape = self._shape(parameters, prediction, data)
        return Errors(shape.residual(innovation), log_scale - shape.log_peak - HALF_LOG_TWO_PI, standardised)

    def left_out(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        if not (self.phi or self.partial):
            return super().left_out(parameters, prediction, data)
        process, filtered, errors = self._filtered(parameters, prediction, data)
        shape = self._shape(parameters, prediction, data)
        shape = jax.tree.map(lambda part: as_columns(part) if part.ndim else part, shape)
        return log_conditional(shape, Influence.of(process, filtered, data)).reshape(data.shape) - errors.log_scale

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        white = self._shape(parameters, prediction, prediction).draw(key, prediction.shape)
        return self._around(white, parameters, prediction)
