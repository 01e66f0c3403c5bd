"""A field of 1,600 cells, with a parameter for each, as an outside model.

`python -m bench.field` runs `infer` with the adjoint, checks it against the reference, and gives its cost.
"""

import argparse
import functools
import time
from pathlib import Path

import jax
import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import cho_solve_banded, cholesky_banded
from scipy.spatial.distance import cdist

import kzs_jax as kzs

from .problems import Reference

FILE = Path(__file__).parents[1] / "tests" / "data" / "field.npz"
SIDE, THICKNESS, RECHARGE, LEFT_HEAD, CORRELATION_CELLS, NOISE_SD = 40, 10.0, 0.3, 10.0, 10.0, 0.05
Cells = Float[np.ndarray, " cells"]
Grid = Float[np.ndarray, "row col"]


class Flow:
    """Steady flow through square cells, with the head fixed in the first column, and at zero in the last."""

    def __init__(self, log_k: Cells):
        self.resistivity = r = np.exp(-log_k).reshape(SIDE, SIDE)
        self.across, self.down = 2 * THICKNESS / (r[:, :-1] + r[:, 1:]), 2 * THICKNESS / (r[:-1] + r[1:])
        # The lower bands of the free cells' equations, with the cells in order by row.
        bands, down = np.zeros((SIDE - 1, SIDE, SIDE - 2)), np.pad(self.down[:, 1:-1], ((1, 1), (0, 0)))
        bands[0] = self.across[:, :-1] + self.across[:, 1:] + down[:-1] + down[1:]
        bands[1, :, :-1], bands[-1] = -self.across[:, 1:-1], -down[1:]
        self.factor = cholesky_banded(bands.reshape(SIDE - 1, -1), lower=True)
        inflow = np.full((SIDE, SIDE), RECHARGE)
        inflow[:, 1] += LEFT_HEAD * self.across[:, 0]
        self.head = self.solved(inflow)
        self.head[:, 0] = LEFT_HEAD

    def solved(self, inflow: Grid) -> Grid:
        """The heads if both ends were fixed at zero."""
        free = cho_solve_banded((self.factor, True), inflow[:, 1:-1].ravel(), check_finite=False)
        return np.pad(free.reshape(SIDE, -1), ((0, 0), (1, 1)))

    def gradient(self, weights: Grid) -> Cells:
        """Of the weighted sum of the heads. The equations are symmetric, so they are their own adjoint."""
        adjoint = self.solved(weights)
        across, down = (
            conductance**2 * np.diff(self.head, axis=axis) * np.diff(adjoint, axis=axis)
            for conductance, axis in ((self.across, 1), (self.down, 0))
        )
        across, down = np.pad(across, ((0, 0), (1, 1))), np.pad(down, ((1, 1), (0, 0)))
        faces = across[:, :-1] + across[:, 1:] + down[:-1] + down[1:]
        return (-faces * self.resistivity / (2 * THICKNESS)).ravel()


@functools.lru_cache(maxsize=64)
def _flow(log_k: bytes) -> Flow:
    """An adjoint needs the factor and the heads of a recent run."""
    return Flow(np.frombuffer(log_k))


def heads(wells: Int[np.ndarray, " wells"], log_k: Cells) -> Float[np.ndarray, " wells"]:
    return _flow(log_k.tobytes()).head.ravel()[wells]


def heads_vjp(wells: Int[np.ndarray, " wells"], log_k: Cells, weights: Float[np.ndarray, " wells"]) -> Cells:
    return _flow(log_k.tobytes()).gradient(np.bincount(wells, weights, SIDE**2).reshape(SIDE, SIDE))


def field(adjoint: bool = False) -> tuple[kzs.Problem, Reference]:
    """ln K, row by row, from the heads in 60 wells. The reference is a run of `infer` with an ESS of over 1,000."""
    with np.load(FILE) as file:
        wells, data, reference = file["wells"], file["data"], Reference(file["mean"], file["sd"])
    cells = np.indices((SIDE, SIDE)).reshape(2, -1).T
    prior = kzs.MultivariateNormal(np.zeros(SIDE**2), np.exp(-cdist(cells, cells) / CORRELATION_CELLS))
    derivative = {"vjp": functools.partial(heads_vjp, wells)} if adjoint else {}
    model = kzs.ExternalModel(functools.partial(heads, wells), len(wells), **derivative)
    return kzs.Problem(model, prior, data, kzs.GaussianNoise(NOISE_SD)), reference


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--key", type=int, default=0)
    key = parser.parse_args().key
    jax.config.update("jax_enable_x64", True)
    (problem, reference), began = field(adjoint=True), time.monotonic()
    result = kzs.infer(problem, key=key, progress=False)
    draws, ess = np.reshape(result.draws, (-1, SIDE**2)), float(np.minimum(result.ess_bulk, result.ess_tail).min())
    shift = np.sqrt(np.mean(((draws.mean(axis=0) - reference.mean) / reference.sd) ** 2))
    spread = np.sqrt(np.mean(np.log(draws.std(axis=0) / reference.sd) ** 2))
    # Monte Carlo error, were every cell at the smallest ESS here and in the reference.
    allowed = np.sqrt(1 / ess + 1 / 1000)
    runs, gradients = result.evaluations, result.derivative_evaluations
    print(f"{runs:,} runs and {gradients:,} gradients in {time.monotonic() - began:.0f} s; smallest ESS {ess:.0f}")
    print(f"RMS error of the means {shift:.3f} sd, and of the log sds {spread:.3f}; {allowed:.3f} is allowed")
    print(f"{(runs + gradients) / ess:.0f} runs and gradients per effective draw")
    if not result.converged or max(shift, spread) > allowed:
        raise SystemExit("The draws have not converged to the reference.")


if __name__ == "__main__":
    main()
