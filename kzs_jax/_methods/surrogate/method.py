"""Learn a surrogate from every run so far, tune moves on it, and draw by pools of its points."""

from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from ..._base.arrays import MOST_VALUES, host_array, in_groups, int32, joined, on_host, padded, stacked, take
from ..._base.caution import caution
from ..._geometry.derivatives import CURVATURE_RANK
from ..._geometry.mixture_em import Values, of_full_rank, proposal, typed
from ..._geometry.mixture_growth import MOST_PARAMETERS
from ..._geometry.model import Model, Tangent
from ..._geometry.model import Rows as Positions
from ..._problem.model.target import Cost, Point
from ...moves._geometry import UniformTransform
from ...moves._mixture import Mixture
from ...moves._pool import next_point, path_order, pool_draws, screened
from .. import mixture_moves
from ..knowledge import Context, Knowledge
from ..pooled import Assessment, Pooled, Rows, Trace
from ..protocol import Kernel, Method, Price
from .corrected import CoarseError, Corrected
from .network import Surrogate, learned, straight
from .posterior import SurrogatePosterior, log_likelihoods
from .training_set import TrainingSet
from .tuning import step, tail_probes, tuned
from .validation import Validation, validated

# Each mode has a network of its own.
_MOST_MODES = 8
# The proposals are widened until a perfect surrogate would lose about this share of its ESS.
_WIDENING_COST = 0.1
# A surrogate is first judged on 8 runs for each parameter, or on this share of all so far, within these bounds.
_POOL_SHARE, _LEAST_POOL, _MOST_POOL = 0.15, 256, 4096
# It has stalled if the least loss so far fell by less than this share of what was due. So many in a row end its trials.
_LEARNS, _MOST_STALLS = 0.3, 4
# A coarse model is run in rounds of so many first pools, with a fit after each, unless the loss is below this.
_COARSE_ROUNDS, _SLIGHT_LOSS = (1, 3, 8), 0.1
# It then picks one in so many of the surrogate's proposals for the model to run.
_SCREENED = 6
# An ensemble's run teaches nothing if its log density is this far below a draw's.
_FARTHEST_BELOW = 1000


class Fit(NamedTuple):
    training_set: TrainingSet
    surrogate: SurrogatePosterior
    validation: Validation
    best: Float[np.ndarray, " 2"]
    """The least divergence of the earlier surrogates, and the least loss in their draws."""
    stalls: Int[np.ndarray, ""]
    """How many in a row have failed to lower either."""
    probes: Positions
    """Points that are still to be run, beside the present surrogate's first proposals."""
    base: Surrogate | None = None
    """For each mode, what was learned from a coarse model. The model's own runs then teach only its error."""
    coarse_error: CoarseError | None = None
    """While the corrected coarse model foretells the model better than the surrogate does."""


class SurrogateMoves(Pooled):
    """Hamiltonian moves on a learned surrogate make a path, at all of whose points the model is then run at once.

    Draws from the path are weighed by the true density over the surrogate's (Tjelmeland 2004; Calderhead 2014), so they
    are exact however poor the surrogate is.
    """

    name: ClassVar = "surrogate"
    learned_type: ClassVar = Fit

    def cost(self, context: Context) -> Price | None:
        model, is_given_up = context.model, context.trial > 1 and context.kernel is None
        is_small = 0 < model.posterior.rows * model.k <= MOST_VALUES
        if is_given_up or model.slots or not (model.is_derivative_free and is_small):
            return None
        runs = min(max(8 * model.k, _LEAST_POOL, _POOL_SHARE * context.spent), _MOST_POOL)
        # A few runs show most of a coarse model's error.
        runs = _LEAST_POOL if model.coarse and context.trial == 1 else runs
        price = Price(tuning=0, draws=max(16, int(runs // model.chains)), hope=0.5)
        return price if context.knowledge.mode_count <= _MOST_MODES else None

    def fit(self, context: Context) -> Context:
        model, chains = context.model, context.chains
        if context.kernel is None:
            tangents = model.tangents(context.knowledge.modes.peaks)
            # A first surrogate is right only near the peaks. A chain that began elsewhere would be held there.
            chains = take(stacked([tangent.point for tangent in tangents]), context.knowledge.modes_of(chains.position))
        fit = first_fit(model, tangents) if context.kernel is None else context.kernel.learned
        # They wait for the first pool, whose runs better show which readings to keep.
        if context.trial == 2 and context.earlier is not None:
            fit = _with_earlier(fit, context.earlier)
        if corrected := _corrected(model, fit):
            error = corrected.learned()
            fit = fit._replace(coarse_error=error if error.divergence < fit.validation.divergence else None)
        fit = refitted(fit, chains, random := model.random(6, context.generation))
        if model.coarse and context.kernel is None:
            fit = self._from_coarse(model, fit, context.knowledge.modes.peaks, chains, random)
        return context._replace(kernel=Kernel(fit), chains=chains)

    def _from_coarse(
        self, model: Model, first: Fit, peaks: Positions, chains: Point, random: np.random.Generator
    ) -> Fit:
        """The usual pools and fits, with the corrected coarse model in the model's place."""
        tangents, fit, fine = model.coarse.tangents(peaks), first, first.training_set
        if any(tangent.point.failed for tangent in tangents):
            caution("The coarse model fails where the model fits best, so the surrogate goes without it.")
            return first
        error = CoarseError.unknown(TrainingSet.at(tangents, fine.transform))
        corrected = Corrected(model.coarse, error, fine, first.surrogate.mixture)
        count = min(max(8 * model.k, _LEAST_POOL) // model.chains, self.longest_pool(model))
        for pools in _COARSE_ROUNDS:
            for _ in range(pools):
                fit, chains, _ = draw(corrected, fit, chains, count, random)
            if fit.validation.loss < _SLIGHT_LOSS and not fit.validation.objection:
                break
            fit = refitted(fit, chains, random)
        # Whether the surrogate can be trusted is for the model alone to say, at the probes too.
        fine = fine._replace(bases=fit.training_set.bases)
        first = first._replace(training_set=fine, base=fit.surrogate.surrogates, coarse_error=error)
        return _retuned(first, fit.surrogate, chains, random)

    def warnings(self, kernel: Kernel, knowledge: Knowledge) -> list[str]:
        objection = kernel.learned.validation.objection
        return [f"{objection}, so it may miss some posterior"] * bool(objection)

    def longest_pool(self, model: Model) -> int:
        values = max(model.posterior.rows, model.k) * (_SCREENED if model.coarse else 1)
        return max(16, min(_MOST_POOL, MOST_VALUES // values) // model.chains)

    def extra_runs(self, kernel: Kernel) -> int:
        return len(kernel.learned.probes)

    def pool(self, context: Context, count: int) -> tuple[Context, Rows]:
        model, fit, random = context.model, context.kernel.learned, context.model.random(7, context.generation)
        fit, chains, rows = draw(model, fit, context.chains, count, random, _corrected(model, fit))
        return context._replace(kernel=Kernel(fit), chains=chains), rows

    def reviewed(self, context: Context, draws: Assessment, cost: float) -> tuple[Kernel | None, bool]:
        """One that has learned from the present draws too is due if it should reach the target before they do."""
        fit, k = context.kernel.learned, context.model.k
        # Its draws need few runs, so a surrogate may learn from three quarters of them.
        if context.model.budget.is_pressing(-context.spent // 3):
            return context.kernel, False
        # Besides the surrogate's own errors, a chain may be held at one point or mix slowly on the surrogate. A perfect
        # one shows half an effective draw per run, over all parameters and both tails.
        loss = max(fit.validation.loss * (fit.coarse_error is None), np.log(cost / 2 / draws.ess))
        # The loss falls about as the runs grow, or a third as fast where a coarse model has taught the most already.
        fall = 1 - (fit.validation.examples + k) / (len(fit.training_set.modes) + k)
        fall /= 1 if fit.base is None else 3
        is_wrong = bool(fit.validation.objection)
        if not (is_wrong or np.exp(-loss * fall / (1 + fit.stalls)) < 1 - draws.progress):
            return context.kernel, False
        # Below a divergence of 0.1, a better surrogate changes little.
        losses = np.array([max(fit.validation.divergence, 0.1), loss])
        stalls = (fit.stalls + 1) * np.all(losses > (1 - _LEARNS * fall) * fit.best)
        kernel = Kernel(fit._replace(best=np.minimum(fit.best, losses), stalls=stalls))
        return None if is_wrong and stalls >= _MOST_STALLS else kernel, bool(stalls < _MOST_STALLS)

    def description(self, kernel: Kernel) -> str:
        examples = int(kernel.learned.validation.examples)
        sources = ["the coarse model"] * (kernel.learned.base is not None) + [f"{examples:,} runs"] * bool(examples)
        source = f"learned from {' and '.join(sources)}" if sources else "that is the model's tangent"
        return f"on a surrogate {source}, without derivatives, and corrected by the model"

    def as_steps(self, kernel: Kernel) -> tuple[Method, Kernel]:
        """The network is of these data alone, but the metrics that were tuned on it serve for others too."""
        mixture = kernel.learned.surrogate.mixture
        tuning = mixture_moves.Tuning._make((-1.0, 0.5, 0.2 * (len(mixture.modes) > 1)))
        return mixture_moves.MixtureMoves(), typed(Kernel(mixture, tuning), mixture.centres.dtype)


def first_fit(model: Model, tangents: list[Tangent]) -> Fit:
    """With the tangent at each peak for its surrogate."""
    peaks = np.array([tangent.point.position for tangent in tangents], float)
    examples = TrainingSet.at(tangents, UniformTransform(on_host(model.target.uniform)))
    local = joined([tangent.gaussian for tangent in tangents])
    mixture = Mixture._make((peaks, local.directions, local.sds, local.log_masses, np.arange(len(peaks))))
    mixture = proposal(of_full_rank(mixture) if model.k <= CURVATURE_RANK else mixture, 0.5, with_prior=False)
    informed = max(float(np.sum(1 - mixture.sds**2, axis=1).max()), 2)
    networks = stacked([straight(take(examples.tangents, mode)) for mode in range(len(peaks))])
    levels, power = examples.levels - examples.levels.max(), 1 - (2 * _WIDENING_COST / informed) ** 0.5
    surrogate = SurrogatePosterior._make(
        (networks, levels, mixture, power, 0.5, int32(1), examples.transform, None, None)
    )
    if examples.transform.flat.size and model.k <= MOST_PARAMETERS:
        surrogate = surrogate._replace(transformed=mixture._replace(centres=host_array(examples.tangents.peak)))
    return Fit(examples, surrogate, Validation.fresh(0), np.full(2, np.inf), np.asarray(0), peaks[:0])


def _with_earlier(fit: Fit, runs: Point) -> Fit:
    typical = float(fit.training_set.typical)
    if not len((runs := take(runs, runs.log_density > typical - _FARTHEST_BELOW)).position):
        return fit
    modes = np.asarray(fit.surrogate.mixture.mode_of(runs.position))
    return fit._replace(training_set=fit.training_set.after(runs, modes, typical))


def refitted(fit: Fit, chains: Point, random: np.random.Generator) -> Fit:
    training_set, surrogate = fit.training_set, fit.surrogate

    def network(mode: int) -> Surrogate:
        return learned(take(training_set.tangents, mode), training_set.examples(mode), random, take(fit.base, mode))

    networks = stacked([network(mode) for mode in range(len(surrogate.levels))])
    return _retuned(fit, surrogate._replace(surrogates=networks), chains, random)


def _retuned(fit: Fit, surrogate: SurrogatePosterior, chains: Point, random: np.random.Generator) -> Fit:
    surrogate, visited = tuned(surrogate, np.asarray(chains.position), random)
    ahead = tail_probes(surrogate, *visited, len(chains.position), random)
    # Tuning may have missed what held the chains back in the last trials.
    surrogate = surrogate._replace(sweeps=int32(min(int(surrogate.sweeps) << int(fit.stalls), 100)))
    validation = Validation.fresh(len(fit.training_set.modes))
    return fit._replace(surrogate=surrogate, validation=validation, probes=ahead)


def _corrected(model: Model, fit: Fit) -> Corrected | None:
    if not model.coarse or fit.coarse_error is None:
        return None
    return Corrected(model.coarse, fit.coarse_error, fit.training_set, fit.surrogate.mixture)


def _paths(
    surrogate: SurrogatePosterior, starts: Positions, count: int, random: np.random.Generator
) -> tuple[Positions, Int[np.ndarray, "chains places"], Bool[np.ndarray, "count chains"]]:
    """The starts and then `count` steps from each; the rows of those in each chain's path; and which steps diverged."""
    width = len(starts)
    turns, positions, diverged = random.integers(count + 1, size=width), [starts], []
    for number in range(count):
        walked = step(surrogate, np.where((turns == number)[:, None], starts, positions[-1]), random)
        positions.append(np.asarray(walked.points.position))
        diverged.append(walked.diverged)
    return np.concatenate(positions), path_order(turns, count) * width + np.arange(width)[:, None], np.stack(diverged)


def draw(
    model: Model | Corrected,
    fit: Fit,
    chains: Point,
    count: int,
    random: np.random.Generator,
    screen: Corrected | None = None,
) -> tuple[Fit, Point, Rows]:
    """`count` draws for each chain, from as many runs of the model, which all go at once.

    With a `screen`, the paths are longer, and it picks the points of them at which the model is run.
    """
    surrogate, width, ahead = jax.device_put(fit.surrogate), len(chains.position), fit.probes
    power, starts, end = float(surrogate.power), np.asarray(chains.position), (count + 1) * width

    def foretold(positions: Positions) -> Values:
        groups = in_groups(padded(positions, width), width)
        return np.concatenate([log_likelihoods(surrogate, group) for group in groups])[: len(positions)]

    positions, paths, diverged = _paths(surrogate, starts, count * (_SCREENED if screen else 1), random)
    log_chances = np.zeros(end + len(ahead))
    if screen:
        estimates, rows = screen.log_likelihoods(positions) - power * foretold(positions), np.zeros(end, int)
        paths, longer = np.zeros((width, count + 1), int), paths
        for chain, path in enumerate(longer):
            places, chances = screened(estimates[path], int(path.argmin()), count, random)
            # The current point keeps the first row.
            paths[chain] = own = np.argsort(np.argsort(path[places])) * width + chain
            rows[own], log_chances[own] = path[places], chances
        positions = positions[rows]
    runs = model.run(np.concatenate([positions[width:], ahead]))
    points = joined([_without_residuals(chains), _without_residuals(runs)])
    errors = points.log_likelihood - fit.training_set.levels.max() - (cheap := foretold(points.position))
    log_ratios = errors + (1 - power) * cheap - log_chances

    drawn = np.stack([path[pool_draws(log_ratios[path], random)] for path in paths], axis=1)
    onward = np.array([path[next_point(log_ratios[path], random)] for path in paths])
    chains = joined([take(chains, [row]) if row < width else take(runs, [row - width]) for row in onward])

    kept, counts = take(points, drawn), np.zeros(count, np.int32)
    moved = drawn != np.concatenate([np.arange(width)[None], drawn[:-1]])
    trace = Trace._make((counts, moved, diverged[:count], Cost._make([counts] * 4), kept.misfit, kept.log_density))
    modes = np.asarray(fit.surrogate.mixture.mode_of(runs.position))
    validation = validated(fit.validation, errors[width:end], log_ratios[width:end], errors[end:])
    training_set = fit.training_set.after(runs, modes, float(np.median(chains.log_density)))
    fit = fit._replace(training_set=training_set, validation=validation, probes=ahead[:0])
    return fit, chains, Rows(trace, kept.position)


def _without_residuals(points: Point) -> Point:
    return points._replace(residual=points.residual[:, :0], log_scale=points.log_scale[:, :0])
