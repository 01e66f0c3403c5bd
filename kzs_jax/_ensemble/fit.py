"""The ensemble that the runs so far give, and how far it can be trusted."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from .._base.arrays import take
from .._geometry.model import Model, Rows
from .._problem.model.target import Point
from .line import Features, Line, fitted_line
from .prior_map import parameters_at
from .runs import Runs
from .spline import fitted_spline

# The members are this many, or as few as the second where they would hold more numbers than the third.
_MOST_MEMBERS, _FEWEST_MEMBERS, _MEMBER_VALUES = 1024, 256, 2**22
# Particles serve up to this many parameters. A spline needs this many runs for each.
MOST_SPLINE_PARAMETERS, _RUNS_EACH = 20, 6
# A line whose errors stay below this many noise sds, across the prior, leaves nothing for a spline to do.
_STRAIGHT = 0.1
# This share of a spline's next batch goes to hotter particles, which may find another mode.
_EXPLORING = 0.25
# A run shows a fold if, along the line's error, its residual is this much smaller than the line foretells.
_FOLDED = 0.2

BENDS = (
    "The model bends across the prior, so the posterior may be curved or have several modes. The ensemble shows those "
    "that its runs came near."
)
FOLDS = (
    "Some runs far from the ensemble fit much better than it foretells. The posterior may have other modes or long "
    "tails, which it lacks."
)
STRAYS = (
    "Within the ensemble the model is far from the straight line that was fitted. Either the posterior is curved or "
    "has several modes, or the runs are too few. Single members may fit the data badly."
)


class Fit(NamedTuple):
    members: Rows
    parameters: PyTree
    """The members in their own units."""
    proposals: Callable[[int], Rows]
    """So many points for the next batch."""
    relevance: Float[np.ndarray, " k"]
    slack: float
    """How far the members would move if the regression made no errors on left-out runs, in their sds."""
    warnings: tuple[str, ...]


def member_count(model: Model) -> int:
    count = int(np.clip(_MEMBER_VALUES // model.k, _FEWEST_MEMBERS, _MOST_MEMBERS))
    return count + -count % model.chains


def fitted(model: Model, points: Point, latest: int, relevance: np.ndarray, of_prior: Sequence[Features]) -> Fit:
    """To runs of which the last `latest` are the latest batch. Too few leave the prior as it is."""
    # Every fit takes the same normals, so that members differ only as the fits do.
    normals, random = (
        model.random(13).normal(size=(member_count(model), model.k)),
        model.random(14, len(points.position)),
    )
    runs, line = Runs.of(points, latest), None

    def fresh(count: int) -> Rows:
        return model.random(15, len(points.position)).normal(size=(count, model.k))

    if model.has_residuals and len(runs.positions) > 3:
        line = fitted_line(
            runs, [Features.scaled(1.0), *of_prior, *[Features.scaled(relevance)] * bool(np.ptp(relevance))], relevance
        )
    is_straight = line is not None and np.abs(line.errors).max() < _STRAIGHT
    if not is_straight and model.k <= min(MOST_SPLINE_PARAMETERS, len(runs.positions) / _RUNS_EACH - 1):
        spline = fitted_spline(runs, np.asarray(points.position[points.failed], float))
        # A line may be right only because it has settled on one mode.
        if line is None or spline.usual_error < max(1, 3 * line.usual_error):
            # Particles take time, so only the ensemble that spends the cap has them all.
            is_last = len(points.position) > 0.95 * model.budget.cap
            *hotter, members = spline.particles(len(normals) if is_last else _FEWEST_MEMBERS, random)
            others = np.array(hotter)[random.integers(len(hotter), size=len(members)), np.arange(len(members))]
            mixed = np.where(random.random((len(members), 1)) < _EXPLORING, others, members)

            def proposals(count: int) -> Rows:
                # A run at a point that another particle shares would teach nothing.
                return np.resize(mixed, (count, model.k)) + 1e-3 * members.std(axis=0) * fresh(count)

            slack = -np.log(spline.power) / 2**0.5
            return Fit(members, parameters_at(model, members), proposals, relevance, slack, (BENDS,))
    if line is None:
        return Fit(normals, parameters_at(model, normals), fresh, relevance, np.inf, ())
    observed = np.asarray(model.target.observed)
    posterior, sharper = (line.posterior(observed, random, doubt) for doubt in (1, 0.5))
    members, few = posterior.at(normals), slice(_FEWEST_MEMBERS)
    parameters = parameters_at(model, members)
    slack = max(change(take(parameters, few), parameters_at(model, sharper.at(normals[few]))), line.unlearned**0.5)
    return Fit(
        members,
        parameters,
        lambda count: posterior.at(fresh(count)),
        posterior.relevance,
        slack,
        _warnings(line, runs, observed.sum()),
    )


def change(before: PyTree, after: PyTree) -> float:
    """Between two ensembles: the RMS over parameters of the shift in sds, and of the change of spread, together.

    For small changes its square is twice the mean marginal Kullback–Leibler divergence.
    """
    squares = []
    for old, new in zip(*map(jax.tree.leaves, (before, after)), strict=True):
        sds = np.array([old.std(axis=0, dtype=float), new.std(axis=0, dtype=float)])
        shift, varies = (
            new.mean(axis=0, dtype=float) - old.mean(axis=0, dtype=float),
            (np.ptp(old, axis=0) > 0) & (np.ptp(new, axis=0) > 0),
        )
        squares.append((shift[varies] / sds[1][varies]) ** 2 + 2 * np.log(sds[0][varies] / sds[1][varies]) ** 2)
    return float(np.sqrt(np.mean(every))) if (every := np.concatenate(squares)).size else 0.0


def _warnings(line: Line, runs: Runs, observations: int) -> tuple[str, ...]:
    n = runs.residuals.shape[1]
    usual = np.median(np.sum(line.errors[line.runs.is_latest, :n] ** 2, axis=1))
    errors = runs.residuals - line(runs.positions)[:, :n]
    squares, along = np.sum(errors**2, axis=1), np.sum(errors * runs.residuals, axis=1)
    folds = (squares > 25 * (1 + usual) + np.sum(runs.residuals**2, axis=1)) & (
        np.abs(along) < _FOLDED * np.abs(along - squares)
    )
    return (STRAYS,) * bool(usual > observations) + (FOLDS,) * bool(folds.any())
