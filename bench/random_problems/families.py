"""A problem for each seed: one or two parameters pass through an awkward function, and any others are spare.

Every family is a branch of one function whose settings are arrays, so that problems of one shape compile once.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy import stats

import kzs_jax as kzs

FAMILIES = ("kinks", "waves", "bumps", "squares", "steps", "saturation")
_SPARE, _SPARE_ODDS = (0, 8, 24, 45, 100), (0.6, 0.1, 0.1, 0.1, 0.1)
_HALF_WIDTH = 2.5
# Points along each axis, for one parameter and for two. The finer grid is within a tenth of the thinnest mode's sd.
_GRID = {1: 200_001, 2: 2_001}
_REACH = 6.0


class Curve(NamedTuple):
    """Datum i depends on the parameters along row i of `axes`, but a bump is round."""

    family: np.ndarray
    axes: Float[np.ndarray, "d d"]
    centres: Float[np.ndarray, "d d"]
    rates: Float[np.ndarray, " d"]
    slopes: Float[np.ndarray, " d"]
    variants: np.ndarray

    def __call__(self, xp: Any, x: Any) -> Any:
        offsets = x[..., None, :] - self.centres
        u, rate, slope = xp.sum(offsets * self.axes, axis=-1), self.rates, self.slopes
        branches = (
            lambda: xp.where(u < 0, u, xp.where(self.variants, -rate, slope) * u),
            lambda: xp.sin(rate * u) + self.variants * slope * u,
            lambda: 3 * xp.exp(-xp.sum(offsets**2, axis=-1) * rate**2 / 2) + self.variants * slope * u,
            lambda: u**2 * (1 + self.variants * slope * u),
            lambda: xp.floor(rate * xp.where(self.variants, xp.abs(u), u)) / rate,
            lambda: xp.where(self.variants, xp.tanh(rate * u), xp.clip(rate * u, -1, 1)),
        )
        if xp is np:
            return branches[int(self.family)]()
        return jnp.stack([branch() for branch in branches])[self.family]


@dataclasses.dataclass(frozen=True)
class RandomProblem:
    """Attributes:
    spare: Further parameters. Each has a datum of its own if they are `observed`.
    rotation: Turns the problem's parameters into the curve's and the spare ones, so that no axis is special.
    cap: On model runs. The run is judged there, and again once it has been resumed.
    """

    seed: int
    curve: Curve
    data: Float[np.ndarray, " n"]
    sd: float
    is_uniform: bool
    spare: int
    observed: bool
    rotation: Float[np.ndarray, "k k"]
    derivatives: bool
    cap: int | None

    @property
    def family(self) -> str:
        return FAMILIES[int(self.curve.family)]

    @property
    def size(self) -> int:
        """Of the curve's parameters."""
        return len(self.curve.rates)

    @property
    def problem(self) -> kzs.Problem:
        def forward(x: Any) -> Any:
            x = self.rotation @ x
            return jnp.concatenate([self.curve(jnp, x[: self.size]), x[self.size : len(self.data)]])

        k = self.size + self.spare
        prior = kzs.Uniform(-_HALF_WIDTH, _HALF_WIDTH, shape=k) if self.is_uniform else kzs.Normal(0, 1, shape=k)
        return kzs.Problem(forward, prior, self.data, kzs.GaussianNoise(self.sd * np.ones(len(self.data))))

    def __str__(self) -> str:
        spare = f"{self.spare} {'observed' if self.observed else 'spare'}" * bool(self.spare)
        is_rotated = self.rotation[0, 0] != 1
        notes = (
            spare,
            "uniform" * self.is_uniform,
            "rotated" * bool(is_rotated),
            "no derivatives" * (not self.derivatives),
        )
        return ", ".join(filter(None, (f"{self.family} in {self.size}", *notes, self.cap and f"cap {self.cap}")))

    def marginals(self) -> tuple[Float[np.ndarray, " grid"], Float[np.ndarray, "d grid"]]:
        """The upper edges of a grid's cells, and the posterior probability below each for the curve's parameters."""
        reach = _HALF_WIDTH if self.is_uniform else _REACH
        edges = np.linspace(-reach, reach, _GRID[self.size])
        points = np.stack(np.meshgrid(*[(edges[1:] + edges[:-1]) / 2] * self.size, indexing="ij"), axis=-1)
        squares = np.sum((self.curve(np, points) - self.data[: self.size]) ** 2, axis=-1) / self.sd**2
        squares += np.sum(points**2, axis=-1) * (not self.is_uniform)
        masses = np.exp((squares.min() - squares) / 2)
        each = [masses] if self.size == 1 else [masses.sum(axis=1), masses.sum(axis=0)]
        return edges[1:], np.cumsum(each, axis=1) / masses.sum()


def random_problem(seed: int) -> RandomProblem:
    random, family = np.random.default_rng([20, seed]), seed % len(FAMILIES)
    size, spare = 1 + (random.random() < 0.4), int(random.choice(_SPARE, p=_SPARE_ODDS))
    is_uniform, observed, rotated, derivatives, capped = random.random(5) < (0.3, 0.5, 0.5, 0.7, 0.25)
    angles = random.uniform(0, 2 * np.pi) + np.array([0, random.uniform(0.6, 2.5)])
    axes = np.stack([np.cos(angles), np.sin(angles)], axis=1) if size == 2 else random.choice([-1.0, 1.0], (1, 1))
    # Two fast waves would have more modes than `infer` keeps apart.
    fastest = 2 if (FAMILIES[family], size) == ("waves", 2) else 5
    curve = Curve(
        np.asarray(family),
        axes,
        random.uniform(-2, 2, (size, size)),
        np.exp(random.uniform(np.log(0.7), np.log(fastest), size)),
        random.uniform(-0.6, 0.6, size),
        random.random(size) < 0.7,
    )
    k, sd = size + spare, float(np.exp(random.uniform(np.log(0.02 * size), np.log(0.3))))
    # Data from the prior's tails put weight where few prior draws go.
    truth = random.uniform(-_HALF_WIDTH, _HALF_WIDTH, k) if is_uniform else random.normal(size=k)
    truth[:size] *= 1 if is_uniform else 1.4
    exact = np.concatenate([curve(np, truth[:size]), truth[size:] if observed else []])
    rotation = stats.ortho_group.rvs(k, random_state=random) if rotated and spare and not is_uniform else np.eye(k)
    data, cap = exact + sd * random.normal(size=len(exact)), int(np.exp(random.uniform(np.log(1000), np.log(20_000))))
    settings = (bool(is_uniform), spare, bool(observed and spare), rotation, bool(derivatives))
    return RandomProblem(seed, curve, data, sd, *settings, cap if capped else None)
