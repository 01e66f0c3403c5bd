"""A control file's noise: from weights or covariances, Gaussian or robust, and one-sided for an inequality."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from .._base.checks import covariance_factor
from .._base.reading import on_device
from .._problem.noise.base import Errors, GaussianNoise, Noise, SettingAxes
from .._problem.noise.families import StudentTNoise
from .._problem.noise.settings import Data
from .covariance import read_covariance
from .groups import GroupCovariance
from .observations import Observation
from .sections import Sections
from .text import existing

# The usual choice for robust fits (Lange, Little and Taylor 1989).
_DEGREES_OF_FREEDOM = 4.0
# Its square is still a number in float32.
_NO_NOISE = 1e-18


class InequalityNoise(Noise):
    """As in PEST++, an inequality that holds adds nothing to the misfit, and otherwise its distance from the limit.

    `low` and `high` are NaN for a measurement.
    """

    noise: Noise
    low: Data
    high: Data
    _axes: SettingAxes = eqx.field(static=True, repr=False)

    def __init__(self, noise: Noise, low: Data, high: Data):
        self.noise, self.low, self.high, self._axes = noise, low, high, ()

    @property
    def _settings(self) -> dict[str, Any]:
        return {}

    @property
    def inferred(self) -> bool:
        return False

    @property
    def family(self) -> str:
        return self.noise.family

    def check_data(self, data: Data) -> None:
        self.noise.check_data(data)

    def prepared(self, data: Data) -> Noise:
        return self._with(noise=self.noise.prepared(data))

    def _nearest(self, prediction: Data, data: Data) -> Data:
        """A failed run's NaN must not pass for a missing datum."""
        is_limit = ~jnp.isnan(self.low) & ~jnp.isnan(data) & jnp.isfinite(prediction)
        return jnp.where(is_limit, jnp.clip(prediction, self.low, self.high), data)

    def errors(self, parameters: PyTree, prediction: Data, data: Data) -> Errors:
        return self.noise.errors(parameters, prediction, self._nearest(prediction, data))

    def left_out(self, parameters: PyTree, prediction: Data, data: Data) -> Data:
        return self.noise.left_out(parameters, prediction, self._nearest(prediction, data))

    def simulate(self, key: PRNGKeyArray, parameters: PyTree, prediction: Data) -> Data:
        return self.noise.simulate(key, parameters, prediction)


def read_noise(
    sections: Sections, data: list[Observation], observations: int, groups: list[GroupCovariance], robust: bool
) -> tuple[Noise, list[Observation]]:
    """With the data, whose sds are now those that the noise has. The first `observations` are not prior information."""
    sds, folder = np.array([each.sd for each in data]), sections.path.parent
    fitted = {each.name: row for row, each in enumerate(data) if each.is_fitted}
    if file := sections.options.get("obscov"):
        names = [each.name for each in data[:observations] if each.is_fitted]
        path = existing(folder, file, f"{sections.path.name}, obscov")
        values = read_covariance(path, folder, names, [each.name for each in data])
        if values.ndim == 2:
            covariance_factor(values, f"The matrix in {file}")
        if clash := [group.file for group in groups if set(group.names) & set(names)]:
            raise ValueError(f"Both {file} and {clash[0]} give the noise of the same observations. Keep one.")
        groups = [*groups, GroupCovariance(file, names, values)]
    blocks = []
    for file, names, values in groups:
        kept = [row for row, name in enumerate(names) if name in fitted]
        rows, values = [fitted[names[row]] for row in kept], values[np.ix_(*[kept] * values.ndim)]
        sds[rows] = np.sqrt(values if values.ndim == 1 else np.diag(values))
        if values.ndim == 2 and np.count_nonzero(values) > len(values):
            blocks.append((rows, values))
            if robust:
                raise ValueError(f"robust=True needs independent errors, and {file} correlates them. Drop one of them.")
    data = [each._replace(sd=sd) for each, sd in zip(data, sds.tolist(), strict=True)]
    # An output that was never measured has no noise to speak of, but an sd must be positive.
    sds[np.isnan(sds)] = _NO_NOISE
    noise: Noise = StudentTNoise(sds, _DEGREES_OF_FREEDOM) if robust else GaussianNoise(sds)
    if blocks:
        whole = np.diag(sds**2)
        for rows, values in blocks:
            whole[np.ix_(rows, rows)] = values
        noise = GaussianNoise(cov=whole)
    if any(each.limits for each in data):
        low, high = np.array([each.limits or (np.nan, np.nan) for each in data]).T
        noise = InequalityNoise(noise, on_device(low), on_device(high))
    return noise, data
