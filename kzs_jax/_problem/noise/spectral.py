"""Whittle's likelihood: stationary Gaussian errors with a given spectrum.

It takes the errors' Fourier coefficients to be independent. That is exactly the Gaussian density whose covariance is
circulant, with the spectrum for its eigenvalues, so it is normalised, and missing data can be integrated out.
"""

from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from ..._base.arrays import matmul
from ..._base.checks import is_traced, require, require_count
from ..._base.reading import read_axes
from ..data.observations import doubt_time_axis
from ..user_functions import call
from .autoregression import as_columns
from .base import NORMAL, Errors, Noise, SettingAxes, axes_of_settings, difference, normal_left_out
from .settings import Data, Setting, as_sd, resolve

Series = Float[Array, " time"]
Spectrum = Float[Array, " frequencies"]


def _filtered(series: Series, gains: Spectrum) -> Series:
    return jnp.fft.irfft(jnp.fft.rfft(series) * gains, len(series))


# JAX's own derivatives of these two make batched LAPACK calls side by side, which can deadlock on a CPU.
@jax.custom_jvp
def _inverse_factor(matrix: Array) -> Array:
    return solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)


@_inverse_factor.defjvp
def _inverse_factor_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = _inverse_factor(*primals)
    lower = np.tri(len(root)) - np.eye(len(root)) / 2
    return root, -matmul(lower.astype(root.dtype) * matmul(matmul(root, *tangents), root.T), root)


@jax.custom_jvp
def _inverse(matrix: Array) -> Array:
    return jnp.linalg.inv(matrix)


@_inverse.defjvp
def _inverse_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _inverse(*primals)
    return inverse, -matmul(matmul(inverse, *tangents), inverse)


class _Gaps(NamedTuple):
    """Of one series, padded to a fixed number."""

    times: Int[Array, " gaps"]
    is_real: Bool[Array, " gaps"]
    size: int

    @staticmethod
    def of(missing: Bool[Array, " time"], most: int) -> "_Gaps":
        return _Gaps(jnp.flatnonzero(missing, size=most), jnp.arange(most) < missing.sum(), len(missing))

    def rows(self, gains: Spectrum, times: Any) -> Float[Array, "gaps times"]:
        """Of the circulant matrix with these eigenvalues."""
        return jnp.where(self.is_real[:, None], jnp.fft.irfft(gains, self.size)[self.times[:, None] - times], 0)

    def block(self, gains: Spectrum) -> Float[Array, "gaps gaps"]:
        return jnp.where(self.is_real & self.is_real[:, None], self.rows(gains, self.times), np.eye(len(self.times)))

    def take(self, series: Series) -> Float[Array, " gaps"]:
        return jnp.where(self.is_real, series[self.times], 0)

    def spread(self, values: Float[Array, " gaps"]) -> Series:
        return jnp.zeros(self.size, values.dtype).at[self.times].add(jnp.where(self.is_real, values, 0))

    def filled(self, series: Series, spectrum: Spectrum) -> tuple[Series, Float[Array, "gaps gaps"]]:
        """With the missing values' means given the others, and the inverse Cholesky factor of their precision."""
        root = _inverse_factor(self.block(1 / spectrum))
        pull = self.take(_filtered(series, 1 / spectrum))
        return series - self.spread(matmul(matmul(root, pull), root)), root


def _whitened(series: Series, missing: Array, spectrum: Spectrum, most: int) -> tuple[Series, Float[Array, ""]]:
    """Independent standard normals at the data's times, and each one's share of the log scale."""
    gains, steps = spectrum**-0.5, np.arange(len(series))
    log_scale = jnp.log(spectrum)[np.minimum(steps, len(series) - steps)].sum() / 2
    if not most:
        return _filtered(series, gains), jnp.where(missing.any(), jnp.nan, log_scale / len(series))
    gaps = _Gaps.of(missing, most)
    series, root = gaps.filled(series, spectrum)
    white = _filtered(series, gains)
    # That is orthogonal to the missing values' directions. A block reflection takes those onto the missing times.
    turn = _inverse(jnp.eye(most) + matmul(root.T, gaps.block(gains)))
    white -= _filtered(gaps.spread(matmul(turn, matmul(gaps.take(white), root))), gains)
    log_scale = (log_scale - jnp.log(jnp.diag(root)).sum()) / jnp.maximum(jnp.sum(~missing), 1)
    return white, jnp.where(missing.sum() > most, jnp.nan, log_scale)


def _left_out(series: Series, missing: Array, spectrum: Spectrum, most: int) -> Series:
    precision = jnp.fft.irfft(1 / spectrum, len(series))[0]
    if most:
        gaps = _Gaps.of(missing, most)
        series, root = gaps.filled(series, spectrum)
        lost = matmul(root, gaps.rows(1 / spectrum, np.arange(len(series))))
        precision = jnp.where(missing, 1, precision - jnp.sum(lost**2, axis=0))
    return normal_left_out(_filtered(series, 1 / spectrum), precision)


class WhittleNoise(Noise):
    """Whittle's spectral likelihood: stationary Gaussian errors along the data's first axis, with any spectrum.

    It treats the record as a circle, so it should be far longer than the errors' memory. A run costs n log n, and the
    cube of the number of missing values.

    Args:
        spectrum: A function `(parameters, frequencies)`, or its values at `np.fft.rfftfreq(n)`. Frequencies are in
            cycles per step, from 0 to 0.5. White noise of variance v has the spectrum v.
        sd: A scale for each datum. The spectrum is that of the errors over `sd`.
        gaps: The most missing values in one series. It is needed only if the data are traced, as inside `jax.jit`.

    Example:
        ```python
        long_memory = kzs.WhittleNoise(lambda p, frequency: p["level"] * (frequency + 0.001) ** -p["slope"])
        ```
    """

    spectrum: Any
    sd: Any
    gaps: int | None = eqx.field(static=True)
    _axes: SettingAxes = eqx.field(static=True, repr=False)

    def __init__(self, spectrum: Setting, sd: Setting = 1.0, *, gaps: int | None = None):
        self.spectrum, self.sd = as_sd(spectrum, "WhittleNoise's spectrum"), as_sd(sd, "WhittleNoise's sd")
        if not callable(self.spectrum):
            require(np.isfinite, "WhittleNoise's spectrum must be positive and finite, but is {}", self.spectrum)
        self.gaps = None if gaps is None else require_count(gaps, "WhittleNoise's gaps", 0)
        self._axes = axes_of_settings(sd=sd)

    @property
    def _settings(self) -> dict[str, Any]:
        return {"sd": self.sd}

    @property
    def inferred(self) -> bool:
        return callable(self.spectrum) or callable(self.sd)

    @property
    def family(self) -> str:
        return NORMAL

    def matched(self, data: Data, source: Any) -> Self:
        doubt_time_axis(data.shape, read_axes(source), "WhittleNoise")
        if not callable(self.spectrum):
            _require_frequencies(self.spectrum.shape, len(as_columns(data)))
        if is_traced(data):
            return super().matched(data, source)
        most = int(np.isnan(as_columns(np.asarray(data))).sum(axis=0).max())
        # To three binary digits, so that records with other gaps mostly share the compiled program.
        unit = 2 ** max(most.bit_length() - 3, 2)
        return super().matched(data, source)._with(gaps=max(most + -most % unit, self.gaps or 0))

    def _spectrum(self, parameters: PyTree, prediction: Data) -> Spectrum:
        size, spectrum = len(as_columns(prediction)), self.spectrum
        if callable(spectrum):
            spectrum = call(spectrum, "The noise's spectrum", parameters, jnp.asarray(np.fft.rfftfreq(size)))
            _require_frequencies(spectrum.shape, size)
        return jnp.broadcast_to(spectrum.astype(prediction.dtype), (size // 2 + 1,))

    def _of_each_series(self, function: Any, parameters: PyTree, prediction: Data, data: Data) -> tuple[Any, Data]:
        """With the `sd`."""
        if (most := self.gaps) is None:
            raise TypeError(
                "WhittleNoise cannot count the missing values in traced data. Give it gaps=, the most that a series "
                "has, which may be 0."
            )
        sd, spectrum = resolve(self.sd, "sd", parameters, prediction, data, 1), self._spectrum(parameters, prediction)
        columns = as_columns(difference(prediction, data) / sd), jnp.isnan(as_columns(data))
        return jax.vmap(lambda *column: function(*column, spectrum, most), 1, -1)(*columns), sd

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        (white, log_scale), sd = self._of_each_series(_whitened, parameters, prediction, data)
        log_scale = jnp.log(sd) + jnp.broadcast_to(log_scale, white.shape).reshape(data.shape)
        return Errors(white.reshape(data.shape), log_scale, white.reshape(data.shape))

    def left_out(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        values, sd = self._of_each_series(_left_out, parameters, prediction, data)
        return values.reshape(data.shape) - jnp.log(sd)

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        white = as_columns(jax.random.normal(key, prediction.shape, prediction.dtype))
        coloured = jax.vmap(_filtered, (1, None), 1)(white, self._spectrum(parameters, prediction) ** 0.5)
        sd = resolve(self.sd, "sd", parameters, prediction, prediction, 1)
        return prediction + sd * coloured.reshape(prediction.shape)


def _require_frequencies(shape: tuple[int, ...], size: int) -> None:
    if shape not in ((), (size // 2 + 1,)):
        raise ValueError(
            f"The noise's spectrum has shape {shape}. Give one value for each of the {size // 2 + 1} frequencies in "
            f"np.fft.rfftfreq({size})."
        )
