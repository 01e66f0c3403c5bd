"""The noise models that a calibration on discharge can choose from. Each infers its own settings."""

import dataclasses
from typing import Any, NamedTuple

from jaxtyping import Array, Float

import kzs_jax as kzs

from .._records.options import option

Discharge = Float[Array, " days"]
_GROWING = "sd = a + b * the simulated discharge"
# Of the mean discharge. It is added before a transform, which would otherwise have no value on a dry day.
_SHIFT = 0.01


class DischargeNoise(NamedTuple):
    noise: Any
    prior: dict[str, Any]
    description: str
    others: str = ""


def growing_sd(parameters: dict[str, Array], discharge: Discharge) -> Discharge:
    return parameters["a"] + parameters["b"] * discharge


def growing_sd_prior() -> dict[str, Any]:
    return {"a": kzs.Uniform(0, 1), "b": kzs.Uniform(0, 1)}


@dataclasses.dataclass(frozen=True)
class _Parameter:
    name: str

    def __call__(self, parameters: dict[str, Array], _: Discharge) -> Array:
        return parameters[self.name]


def discharge_noise(name: str, mean_discharge: float) -> DischargeNoise:
    sd, phi, df, power, kurtosis, skew = map(_Parameter, ("sd", "phi", "df", "power", "kurtosis", "skew"))
    growing, shift = growing_sd_prior(), _SHIFT * mean_discharge or _SHIFT
    correlated, transformed = growing | {"phi": kzs.Uniform(0, 0.99)}, {"sd": kzs.LogUniform(1e-3, 10)}
    # Partial autocorrelations, since any of those give a stationary series.
    partial, two_lags = [phi, _Parameter("phi2")], correlated | {"phi2": kzs.Uniform(-0.9, 0.9)}
    choices = {
        "gaussian": DischargeNoise(kzs.GaussianNoise(growing_sd), growing, f"independent errors with {_GROWING}"),
        "ar1": DischargeNoise(
            kzs.AR1Noise(growing_sd, phi), correlated, f"errors with {_GROWING} and day-to-day correlation phi"
        ),
        "ar2": DischargeNoise(
            kzs.ARNoise(growing_sd, partial=partial), two_lags, f"errors with {_GROWING} and a memory of two days"
        ),
        "student": DischargeNoise(
            kzs.StudentTNoise(growing_sd, df),
            growing | {"df": kzs.LogUniform(2, 100)},
            f"independent errors with {_GROWING.replace('sd', 'scale')} and df degrees of freedom",
        ),
        "log": DischargeNoise(
            kzs.BoxCoxNoise(sd, 0.0, shift), transformed, f"independent errors in ln(discharge + {shift:.2g})"
        ),
        "box-cox": DischargeNoise(
            kzs.BoxCoxNoise(sd, power, shift),
            transformed | {"power": kzs.Uniform(0, 1)},
            f"independent errors in the Box-Cox transform of discharge + {shift:.2g}",
        ),
        "generalised": DischargeNoise(
            kzs.GeneralisedNoise(growing_sd, kurtosis, skew, phi),
            correlated | {"kurtosis": kzs.Uniform(-0.5, 1), "skew": kzs.LogUniform(0.2, 5)},
            f"skewed, heavy-tailed errors with {_GROWING} and day-to-day correlation phi",
        ),
        "universal": DischargeNoise(
            kzs.UniversalNoise(growing_sd, skew, df=df, partial=partial),
            two_lags | {"skew": kzs.Uniform(-0.9, 0.9), "df": kzs.LogUniform(2.1, 100)},
            f"skewed t errors with {_GROWING} and a memory of two days",
        ),
    }
    # A class's name serves too, since the summary's advice gives that.
    letters = "".join(filter(str.isalnum, str(name).lower())).removesuffix("noise")
    letters = {"studentt": "student", "generalized": "generalised", "ar": "ar2"}.get(letters, letters)
    for key, choice in choices.items():
        if letters == key.replace("-", ""):
            others = ", ".join(other for other in choices if other != key)
            return choice._replace(description=f"Noise: {choice.description}", others=others)
    raise ValueError(f"{option('noise')} must be one of {', '.join(choices)}, not {name!r}.")
