"""Independent proposals from the normal posterior of a model that the search found to be linear."""

from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import MOST_VALUES, host_zeros, in_groups, int32, joined, take
from .._base.reading import float_type
from .._geometry.fit import Learned
from .._geometry.mixture_em import typed
from .._geometry.model import Model
from .._geometry.model import Rows as Positions
from .._problem.model.target import Cost, Point
from ..moves._archive import Archive
from ..moves._geometry import Geometry, Metric, QuadraticMap, UniformTransform
from .exact_kalman import ExactKalman, first_tuning
from .knowledge import Context, Knowledge
from .pooled import Assessment, Pooled, Rows, Trace
from .protocol import Kernel, Method, Price

# The posterior is not normal after all if the log of its density over the proposal's varies by more than this.
_NORMAL = 0.1
# So many independent draws show the usual target of ESS. The least ESS of many parameters is lower by chance, so each
# e-fold of them takes the second number more.
_DRAWS, _MORE_DRAWS = 560, 70
_FEWEST_GENERATIONS = 8


class Normal(NamedTuple):
    """With G as the thin SVD that a `Tangent` has."""

    mean: Float[np.ndarray, " k"]
    left: Float[np.ndarray, "n rank"]
    strengths: Float[np.ndarray, " rank"]
    directions: Float[np.ndarray, "rank k"]
    states: Positions
    """A few draws, for the archive of any moves that take over."""
    holds: Bool[np.ndarray, ""]
    """Whether the model has been the same line at every proposal so far."""

    def at(self, noise: Positions) -> Positions:
        return self.mean + noise + noise @ self.directions.T * ((1 + self.strengths**2) ** -0.5 - 1) @ self.directions

    def log_density(self, positions: Positions) -> Float[np.ndarray, " points"]:
        offsets = positions - self.mean
        return -(np.vecdot(offsets, offsets) + (offsets @ self.directions.T) ** 2 @ self.strengths**2) / 2


class NormalDraws(Pooled):
    """The Kalman update is then the posterior itself, so there is nothing to tune, and all the runs go at once.

    Each proposal still passes the Metropolis rule for independent ones (Tierney 1994), so the draws are exact for any
    model. If one shows that the model is not the line, the method gives way to those that can follow a bend.
    """

    name: ClassVar = "normal"
    learned_type: ClassVar = Normal

    def cost(self, context: Context) -> Price | None:
        model, is_given_up = context.model, context.trial > 1 and context.kernel is None
        if is_given_up or not context.knowledge.modes.is_linear or not model.uses_derivatives:
            return None
        draws = -(-int(_DRAWS + _MORE_DRAWS * np.log(model.k)) // model.chains)
        return Price(tuning=0, draws=max(draws, _FEWEST_GENERATIONS), hope=1.0, learns=False)

    def fit(self, context: Context) -> Context:
        if context.kernel is not None:
            return context
        model, random = context.model, context.model.random(16, context.generation)
        point, left, strengths, directions = model.tangents(context.knowledge.modes.peaks)[0]
        # The Kalman update of the prior's centre.
        innovation = point.residual @ left + strengths * (directions @ point.position)
        mean = innovation * strengths / (1 + strengths**2) @ directions
        normal = Normal(mean, left, strengths, directions, directions[:0], np.asarray(not point.failed))
        states = normal.at(random.normal(size=(max(model.chains, 4), model.k)))
        # The search's points lie too near the peak to start from.
        starts = model.run(states[: model.chains])
        chains = context.chains if starts.failed.any() else starts
        return context._replace(kernel=Kernel(normal._replace(states=states[:64])), chains=chains)

    def pool(self, context: Context, count: int) -> tuple[Context, Rows]:
        model, normal, width = context.model, context.kernel.learned, context.model.chains
        # A stream for each generation, so that it does not matter where a pool ends.
        streams = [model.random(17, context.generation + number) for number in range(count)]
        noise = np.concatenate([stream.standard_normal((width, model.k)) for stream in streams])
        points = joined([context.chains, model.run(normal.at(noise))])
        log_ratios = points.log_density - normal.log_density(np.asarray(points.position, float))
        rows, drawn = np.arange(width), np.zeros((count, width), int)
        for number, stream in enumerate(streams):
            offered = (number + 1) * width + np.arange(width)
            accepted = log_ratios[offered] > log_ratios[rows] - stream.standard_exponential(width)
            drawn[number] = rows = np.where(accepted, offered, rows)
        moved, counts = drawn == in_groups(np.arange(width, len(log_ratios)), width), np.zeros(count, np.int32)
        trace = (
            counts,
            moved,
            moved & False,
            Cost._make([counts] * 4),
            points.misfit[drawn],
            points.log_density[drawn],
        )
        kernel = Kernel(normal._replace(holds=normal.holds & _is_level(log_ratios, points)))
        after = context._replace(kernel=kernel, chains=take(points, rows))
        return after, Rows(Trace._make(trace), points.position[drawn])

    def longest_pool(self, model: Model) -> int:
        return max(1, MOST_VALUES // 16 // (model.chains * (model.k + model.posterior.rows)))

    def extra_runs(self, kernel: Kernel) -> int:
        return 0

    def warnings(self, kernel: Kernel, knowledge: Knowledge) -> list[str]:
        return ["the model is not linear, as its proposals assume"] * (not kernel.learned.holds)

    def reviewed(self, context: Context, draws: Assessment, cost: float) -> tuple[Kernel | None, bool]:
        return context.kernel if context.kernel.learned.holds else None, False

    def description(self, kernel: Kernel) -> str:
        return "independent proposals from the normal posterior of a linear model, checked by the model"

    def as_steps(self, kernel: Kernel) -> tuple[Method, Kernel]:
        """The longest Kalman step is the same proposal, and it finds the centre that other data give."""
        mean, left, strengths, directions, states, _ = kernel.learned
        k, dtype = len(mean), float_type()
        none: Any = (np.zeros(k), np.zeros((0, k)), np.zeros((0, k)), np.zeros((0, 0, 0)))
        geometry = Geometry(left * strengths @ directions, Metric(directions, strengths), QuadraticMap(*none))
        learned = Learned(UniformTransform(host_zeros(0, bool)), geometry, Archive(states, int32(len(states))))
        return ExactKalman(), typed(Kernel(learned, first_tuning(states, is_linear=True)), dtype)


def _is_level(log_ratios: Float[np.ndarray, " points"], points: Point) -> bool:
    """Where the model fails, the posterior is cut off and no less normal."""
    rounding = 100 * np.finfo(points.position.dtype).eps * np.abs(points.log_density[~points.failed]).max()
    return bool(np.ptp(log_ratios[~points.failed]) < _NORMAL + rounding)
