"""Where to simulate next: a mixture that is fitted to the particles where they differ from the prior."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.arrays import joined
from ..._geometry import mixture_em
from ..._geometry.mixture_em import Rows, Values
from ...moves._mixture import Mixture

# Up to this many coordinates, the mixture spans them all.
_FEW, _MOST_COMPONENTS, _EM_STEPS = 8, 8, 12
# The effective particles that a component needs for each of its directions.
_PARTICLES_EACH = 12
# Copies of the mixture are widened by these factors, with these shares. Few simulations in the tails match the data, so
# a close fit would starve them of particles, and each fit would then be narrower than the last.
_WIDTHS = ((1, 0.45), (2, 0.3), (6, 0.25))


class Proposal(NamedTuple):
    """The mixture along the rows of `basis`, and the prior across them."""

    basis: Float[np.ndarray, "rank k"]
    mixture: Mixture | None = None

    @staticmethod
    def prior(k: int) -> "Proposal":
        return Proposal(np.zeros((0, k)))

    @staticmethod
    def fitted(positions: Rows, weights: Values, random: np.random.Generator) -> "Proposal":
        ess, k = 1 / np.sum(weights**2), positions.shape[1]
        basis = np.eye(k) if k <= _FEW else _informed(positions, weights, ess)
        if not 0 < 2 * len(basis) < ess:
            return Proposal.prior(k)
        count = int(np.clip(ess / _PARTICLES_EACH / (len(basis) + 1), 1, _MOST_COMPONENTS))
        mixture = _spread_over(along := positions @ basis.T, weights, count, random)
        for _ in range(_EM_STEPS):
            mixture = mixture_em.em_step(mixture, along, weights, 0.0)
        own = mixture_em.proposal(mixture, 0.5, with_prior=False)
        widened = [
            own._replace(sds=own.sds * factor, log_weights=own.log_weights + np.log(share)) for factor, share in _WIDTHS
        ]
        return Proposal(basis, mixture_em.proposal(joined(widened), 1))

    def draw(self, random: np.random.Generator, count: int) -> Rows:
        positions = random.normal(size=(count, self.basis.shape[1]))
        if self.mixture is None:
            return positions
        return positions + (mixture_em.draw(self.mixture, random, count) - positions @ self.basis.T) @ self.basis

    def log_ratios(self, positions: Rows) -> Values:
        """Of its density to the prior's."""
        if self.mixture is None:
            return np.zeros(len(positions))
        along = positions @ self.basis.T
        return mixture_em.log_density(self.mixture, along) + np.sum(along**2, axis=1) / 2


def _informed(positions: Rows, weights: Values, ess: float) -> Float[np.ndarray, "rank k"]:
    """The directions whose mean or variance differs from the prior's by more than chance.

    A fit in all the others would only add noise to the weights. Where the particles are too few for a covariance of all
    the coordinates, it is of those that have changed most.
    """
    mean = weights @ positions
    variances = weights @ (positions - mean) ** 2
    chosen = np.argsort(np.log(variances + 1e-300) - variances - mean**2)[: max(int(ess / 4), 1)]
    mean, offsets = mean[chosen], (positions - mean)[:, chosen]
    variances, axes = np.linalg.eigh(offsets.T * weights @ offsets)
    # By chance alone the sds spread about this far from 1 (Marchenko and Pastur 1967).
    slack = (len(chosen) ** 0.5 + 2) / ess**0.5
    is_informed = np.abs(np.sqrt(np.abs(variances)) - 1) > slack
    shift = axes[:, ~is_informed] @ (mean @ axes[:, ~is_informed])
    rows = [*axes.T[is_informed], *([shift / length] if (length := np.linalg.norm(shift)) > slack else [])]
    basis = np.zeros((len(rows), positions.shape[1]))
    basis[:, chosen] = np.reshape(rows, (len(rows), len(chosen)))
    return basis


def _spread_over(points: Rows, weights: Values, count: int, random: np.random.Generator) -> Mixture:
    """Components of the points' own shape, each likely to be far from the others (Arthur and Vassilvitskii 2007)."""
    offsets = points - weights @ points
    _, sds, axes = np.linalg.svd(np.sqrt(weights)[:, None] * offsets, full_matrices=False)
    whitened, rows, squares = offsets @ axes.T / sds, [], np.full(len(points), 1e6)
    for _ in range(count):
        rows.append(random.choice(len(points), p=weights * squares / (weights @ squares)))
        squares = np.minimum(squares, np.sum((whitened - whitened[rows[-1]]) ** 2, axis=1))
    shapes = np.tile(axes, (count, 1, 1)), np.tile(sds, (count, 1))
    return Mixture._make((points[rows], *shapes, np.full(count, -np.log(count)), np.zeros(count, int)))
