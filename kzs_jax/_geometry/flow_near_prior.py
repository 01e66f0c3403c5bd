"""A flow in closed form, for a posterior that is the prior in all but a few directions, as a field's is.

There a nonlinear model makes the posterior a thin curved sheet. The sheet's tilt sets the step size whatever the widths
are, so each direction is made as wide as the states spread along it, and not as narrow as the sheet is.
"""

import numpy as np
from jaxtyping import Float, Int

from ..moves._flow import Flow
from .centring import partly_centred
from .model import Rows

# So many of the stiffest directions get a shift that follows the scales.
_FOLLOWING = 64
# Reading the directions can outlast the model, so their second half is dropped if its precision is under this.
_SOFT = 10
# Centring leaves a scale's slope gentle beside the sheet's, so its paths can be this much longer at no cost.
_SCALES_WIDER = 1.5


def near_prior(
    scales: Int[np.ndarray, " scales"], rank: int, groups: Int[np.ndarray, " k"], positions: Rows, gradients: Rows
) -> Flow:
    centring, positions, gradients = partly_centred(scales, groups, positions, gradients)
    (count, k), centre = positions.shape, positions.mean(axis=0)
    is_rest, spreads = ~np.isin(np.arange(k), scales), positions[:, scales].std(axis=0) + 1e-12
    directions, precisions = _informed((positions + gradients) * is_rest, rank)
    rank = rank if np.any(precisions[rank // 2 :] > _SOFT) else rank // 2
    directions, precisions = directions[:rank], precisions[:rank]

    # The gradients show how the stiff directions follow the scales, where a few slow chains' states do not.
    line, stiffest = np.zeros((len(scales), len(directions))), slice(min(_FOLLOWING, count // 4))
    along = np.column_stack([np.ones(count), gradients @ directions[stiffest].T])
    line[:, stiffest] = -np.linalg.lstsq(along, gradients[:, scales] * spreads)[0][1:].T
    offsets = positions @ directions.T - (positions[:, scales] / spreads) @ line
    variances, axes = np.linalg.eigh(_covariance(offsets, precisions))

    # A Newton step from each point has far less noise than the point has.
    step = gradients.mean(axis=0) * is_rest
    flow, used = Flow.identity(scales, k, rank, float), slice(len(directions))
    flow.centre[:], flow.centring[:] = centre + step - directions @ step @ directions, centring
    flow.units[scales], flow.directions[used] = spreads, axes.T @ directions
    flow.weights.of_scales[1, 0] = np.log(_SCALES_WIDER)
    flow.weights.of_directions[0, 1 : len(scales) + 1, used] = line @ axes
    flow.weights.of_directions[1, 0, used] = np.log(np.minimum(variances, 1)) / 2
    return flow


def principal_axes(rows: Rows, most: int) -> tuple[Rows, Float[np.ndarray, " rank"]]:
    """With the mean square along each. It is for rows that are longer than they are many."""
    squares, mixes = (part[..., ::-1] for part in np.linalg.eigh(rows @ rows.T))
    squares = squares[: min(most, np.sum(squares > 1e-12 * squares[0]))]
    return np.linalg.qr(rows.T @ mixes[:, : len(squares)])[0].T, squares / len(rows)


def _informed(slopes: Rows, most: int) -> tuple[Rows, Float[np.ndarray, " rank"]]:
    """The directions in which the likelihood's slopes vary most, and the posterior's precision along each."""
    directions, variances = principal_axes(slopes - slopes.mean(axis=0), most)
    # Data that add λ to the precision give the slope a variance of λ² / (1 + λ).
    return directions, 1 + (variances + np.sqrt(variances * (variances + 4))) / 2


def _covariance(offsets: Rows, precisions: Float[np.ndarray, " rank"]) -> Rows:
    """A few slow chains spread too little. So no sd is below the gradients' (the Cramér–Rao bound), and correlations
    count by half."""
    offsets = offsets - offsets.mean(axis=0)
    sds = np.clip(offsets.std(axis=0), precisions**-0.5, 1)
    offsets *= sds / (offsets.std(axis=0) + 1e-30)
    return (offsets.T @ offsets / len(offsets) + np.diag(sds**2)) / 2
