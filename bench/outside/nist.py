"""Five of NIST's Statistical Reference Datasets for nonlinear regression, as posteriors.

Each coefficient has its certified value's sign. Its size is log-uniform from a third of the least to three times the
largest of its two starts and its certified value. The noise sd is log-uniform from a tenth of the certified fit's RMS
residual to the sd of y.
"""

import re
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..published import PUBLISHED

_HEADER_LINES = 60


class Curve(NamedTuple):
    """A sum of terms, each a linear coefficient times a function of x and the other coefficients."""

    linear: list[int]
    terms: Callable[[ModuleType, Any, Any], list[Any]]
    """Of NumPy or jax.numpy, x, and all the coefficients along the first axis."""


def _peak(xp: ModuleType, x: Any, centre: Any, width: Any) -> Any:
    return xp.exp(-(((x - centre) / width) ** 2))


def _rational(_: ModuleType, x: Any, b: Any) -> list[Any]:
    denominator = 1 + x * (b[4] + x * (b[5] + x * b[6]))
    return [x**power / denominator for power in range(4)]


CURVES = {
    "MGH10": Curve([0], lambda xp, x, b: [xp.exp(b[1] / (x + b[2]))]),
    "MGH17": Curve([0, 1, 2], lambda xp, x, b: [xp.ones_like(x), xp.exp(-x * b[3]), xp.exp(-x * b[4])]),
    "Bennett5": Curve([0], lambda xp, x, b: [(b[1] + x) ** (-1 / b[2])]),
    "Thurber": Curve([0, 1, 2, 3], _rational),
    "Gauss3": Curve(
        [0, 2, 5], lambda xp, x, b: [xp.exp(-b[1] * x), _peak(xp, x, b[3], b[4]), _peak(xp, x, b[6], b[7])]
    ),
}


class Regression(NamedTuple):
    curve: Curve
    x: np.ndarray
    y: np.ndarray
    certified: np.ndarray
    certified_rss: float
    low: np.ndarray
    """Of each coefficient's size, and last of the noise sd."""
    high: np.ndarray

    def predict(self, xp: ModuleType, sizes: Any) -> Any:
        b = np.sign(self.certified) * sizes
        return sum(b[i] * term for i, term in zip(self.curve.linear, self.curve.terms(xp, self.x, b), strict=True))


def read(name: str) -> Regression:
    lines = (PUBLISHED / "outside" / f"{name}.dat").read_text(encoding="utf-8").splitlines()
    header, (y, x) = lines[:_HEADER_LINES], np.loadtxt(lines[_HEADER_LINES:]).T
    values = np.array([line.split()[2:5] for line in header if re.match(r"\s*b\d+ =", line)], float)
    rss = next(float(line.split()[-1]) for line in header if line.startswith("Residual Sum of Squares"))
    low = np.append(abs(values).min(axis=1) / 3, np.sqrt(rss / len(y)) / 10)
    return Regression(CURVES[name], x, y, values[:, 2], rss, low, np.append(3 * abs(values).max(axis=1), y.std()))
