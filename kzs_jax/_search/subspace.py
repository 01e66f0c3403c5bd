"""Finding the few directions outside which a posterior is normal, if there are such.

The gradient of a normal's log density is a straight line. Whatever else the posterior's gradient holds lies in the
directions that a nonlinearity reads or acts on. Times the covariance, those span a subspace that is independent of the
rest. This is an active subspace (Constantine and others 2016), taken about the local Gaussian and not about the prior.
"""

from typing import Any

import numpy as np

from .._base.arrays import take
from .._geometry.derivatives import CURVATURE_RANK
from .._geometry.mixture_em import typed
from .._geometry.model import MAX_RANK, Model, Rows
from ..moves._subspace import Subspace

# The components that a mixture needs grow quickly with the directions that bend. Four times as many points show them.
_MOST_DIRECTIONS = 8


def find_subspace(model: Model, peaks: Rows) -> Subspace | None:
    """The first peak is the heaviest."""
    is_whole = min(model.k, model.posterior.rows) <= MAX_RANK if model.has_residuals else model.k <= CURVATURE_RANK
    if not (is_whole and model.uses_derivatives):
        return None
    peak, random = np.asarray(peaks[0], float), model.random(18)
    far, near = random.normal(size=(2, 2 * _MOST_DIRECTIONS, model.k))
    if model.has_residuals:
        # Two Jacobians rule out most models, with no gradient to compile.
        here, there = model.tangents(np.stack([peak, far[0]]))
        first, second = (line.left * line.strengths @ line.directions for line in (here, there))
        if len(_spanning((first - second) / max(here.strengths[0], there.strengths[0], 1), model)) > _MOST_DIRECTIONS:
            return None
        local = here.gaussian
    else:
        local = model.gaussians(peak[None])
    if not model.has_gradient:
        return None
    _, gradient, directions, sds = take(local, 0)
    normal = Subspace._make((peak, peaks[:0], peaks[:0], directions, sds))
    positions = np.concatenate([peaks[1:], 1.5 * far, peak + normal.scaled(1, 2 * near)])
    points, gradients = model.gradients(positions)
    sound = ~points.failed & gradients.any(axis=1)
    # In the local Gaussian's sds, in which the two would cancel. Far out they may be too large to square.
    terms = normal.scaled(1, np.clip(gradients, -1e100, 1e100) - gradient), normal.scaled(-1, positions - peak)
    sizes = sum(np.linalg.norm(term, axis=1, keepdims=True) for term in terms)
    if sound.sum() <= 2 * _MOST_DIRECTIONS:
        return None
    bends = _spanning(((terms[0] + terms[1]) / sizes)[sound], model)
    if not 0 < len(bends) <= _MOST_DIRECTIONS:
        return None
    basis: Any = np.linalg.qr(normal.scaled(1, bends).T)[0].T
    found = normal._replace(basis=basis, reads=normal.scaled(-1, np.linalg.pinv(normal.scaled(-1, basis).T)))
    # The search stops short of the very peak, and a Newton step finds the centre of the rest.
    centre = peak + found.parts(found.scaled(2, gradient))[1]
    return typed(found._replace(origin=centre - basis @ centre @ basis), float)


def _spanning(rows: Rows, model: Model) -> Rows:
    """An orthonormal basis for what is not rounding, in rows that are differences of terms of length 1."""
    _, values, directions = np.linalg.svd(rows, full_matrices=False)
    # A plain log-likelihood's curvature is a finite difference, and errs in step with its length.
    return directions[values > max(10 * np.finfo(model.dtype).eps ** 0.5, model.difference * (not model.has_residuals))]
