"""Moves on a fitted mixture: alone, or as jumps between another method's steps."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import numpy_for, select, take
from .._base.keys import KeyWords
from .._base.random import Bits, random_bits, unit_interval
from .._geometry import mixture_growth
from .._geometry.mixture_em import em_step, proposal, typed, with_room
from .._geometry.mixture_growth import MOST_PARAMETERS, ROUNDS, SIZES
from .._problem.model.target import Cost, Point, Positions, Target
from ..moves._metropolis import Proposal
from ..moves._mixture import Mixture, mixture_move, mixture_words
from ..moves._whole_numbers import FLATTENING
from .knowledge import Context, Knowledge
from .protocol import Generation, Kernel, Method, Price, Step, Walkers, accept_or_stay

_INDEPENDENT, _JUMP, _LOCAL = range(3)
# Of each cycle of so many generations, this many make mixture moves beside another method's.
_CYCLE, _TURNS = 8, 3
# Local steps are tuned to this rate. Each is the tuned one times e to a power in this range, and the short ones free a
# chain from a tail.
_LOCAL_ACCEPTANCE, _LOG_JITTER = 0.35, (-3.0, 0.5)
# Independent proposals get from this share to all but this share, as their acceptance rises to the second.
_LEAST_INDEPENDENT, _GOOD_ACCEPTANCE = 0.15, 0.2
# The moves mix at once, but only long draws stumble on a tail that the mixture slights. So they draw for at least this
# share of what was spent before them, or for this many generations.
_THOROUGH_SHARE, _THOROUGH_DRAWS = 0.25, 2500


class Tuning(NamedTuple):
    log_step: Float[Array, ""]
    acceptance: Float[Array, ""]
    """Of independent proposals."""
    jumps: Float[Array, ""]
    """The share of the other moves that jump to another component."""


class Proposed(NamedTuple):
    proposal: Proposal
    variant: Int[Array, " chains"]
    bits: Bits
    """For the Metropolis rule."""


class MixtureMoves(Method):
    """Independent proposals, local steps and jumps, on a mixture that importance sampling fits (Cappé and others 2008).

    Each is reversible for the mixture, so the Metropolis rule makes it exact however poor the fit is.
    """

    name: ClassVar = "mixture"
    learned_type: ClassVar[Any] = Mixture
    tuning_type: ClassVar = Tuning
    _runs_once: ClassVar = True

    def cost(self, context: Context) -> Price | None:
        model, knowledge, (tuning, draws) = context.model, context.knowledge, context.lengths((24, 100), (8, 16))
        # A mixture that stops short of a valley's end would mix well within itself, and so hide what it lacks.
        if not (model.k <= MOST_PARAMETERS and knowledge.is_whole) and (model.has_residuals or model.has_gradient):
            return None
        draws = max(draws, min(int(_THOROUGH_SHARE * context.spent / model.chains), _THOROUGH_DRAWS))
        if knowledge.mixture is None:
            return Price(tuning, draws)
        return Price(tuning, draws, (ROUNDS << context.trial - 1) * mixture_growth.round_size(knowledge.mixture))

    def fit(self, context: Context) -> Context:
        model, knowledge, chains, states, *_ = context
        if knowledge.table is not None:
            return context._replace(kernel=Kernel(None))
        mixture: Any = knowledge.mixture
        if model.k > MOST_PARAMETERS and context.trial > 1:
            # Importance sampling fails here, but the chains' own states can shape the components.
            shaped = em_step(mixture, states, np.full(len(states), 1 / len(states)), 0.0, min(1, 10 / model.k))
            knowledge = knowledge._replace(mixture=shaped._replace(log_weights=mixture.log_weights))
        elif model.k <= MOST_PARAMETERS:
            random, is_whole = model.random(4, context.generation), True
            if context.trial == 1 or mixture is None:
                mixture, is_whole = mixture_growth.along_valleys(model, knowledge.modes.peaks)
            if is_whole or not (model.has_residuals or model.has_gradient):
                doubtful = np.concatenate([chains.position, random.permutation(states)[: 8 * model.chains]])
                rounds = ROUNDS << context.trial - 1
                mixture, is_whole, starts = mixture_growth.improved(model, mixture, doubtful, rounds, random)
                moved = model.run(starts[np.arange(model.chains) % len(starts)])
                chains = chains if moved.failed.any() else moved
                # Where components of two modes overlap, the draws all count for the higher one's.
                weights = np.exp(mixture.log_weights - mixture.log_weights.max())
                shares = np.bincount(mixture.mode_of(mixture.centres), weights / weights.sum(), knowledge.mode_count)
                knowledge = knowledge._replace(modes=knowledge.modes._replace(shares=shares))
            knowledge = knowledge._replace(mixture=mixture, is_whole=np.asarray(is_whole))
        return context._replace(
            knowledge=knowledge, chains=chains, kernel=mixture_kernel(knowledge, 0.2 * (len(mixture.modes) > 1))
        )

    def covers(self, knowledge: Knowledge, peaks: Point) -> bool:
        """Whether its proposals offer them about as often as they are due. Only a grown mixture's weights can tell."""
        if knowledge.mixture is None or knowledge.table is not None or peaks.position.shape[1] > MOST_PARAMETERS:
            return False
        return mixture_growth.covers(knowledge.mixture, peaks)

    def warnings(self, kernel: Kernel, knowledge: Knowledge) -> list[str]:
        return ["the moves' mixture does not yet reach the whole posterior"] * (not knowledge.is_whole)

    def step(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        proposed = self.proposed(kernel, walkers.chains, key, generation)
        return self.decided(walkers.chains, proposed, target.evaluate(proposed.proposal.position))

    def proposed(self, kernel: Kernel, before: Point, key: KeyWords, generation: Generation) -> Proposed:
        tuning = kernel.tuning
        bits = random_bits(key, generation, (len(before.position), 4 + self._words(kernel.learned)))
        choice, jumping, length = unit_interval(bits[:, :3].T)
        earned = jnp.minimum(tuning.acceptance / _GOOD_ACCEPTANCE, 1) * (1 - 2 * _LEAST_INDEPENDENT)
        others = jnp.where(jumping < tuning.jumps, _JUMP, _LOCAL)
        variant = jnp.where(choice < _LEAST_INDEPENDENT + earned, _INDEPENDENT, others)
        step = jnp.minimum(0.9, jnp.exp(tuning.log_step + _LOG_JITTER[0] + length * (_LOG_JITTER[1] - _LOG_JITTER[0])))
        refreshed = jnp.where(variant == _LOCAL, step, variant == _INDEPENDENT)
        moves = jax.vmap(self._move, (None, 0, 0, 0, 0))
        proposed = moves(kernel.learned, bits[:, 4:], before.position, refreshed, variant != _LOCAL)
        return Proposed(proposed, variant, bits[:, 3])

    def _words(self, learned: Any) -> int:
        return mixture_words(learned.centres.shape[1])

    def _move(self, learned: Any, bits: Bits, position: Array, refreshed: Array, leaves: Array) -> Proposal:
        return mixture_move(learned, bits, position, refreshed, leaves)

    def decided(self, before: Point, proposed: Proposed, candidates: Point) -> tuple[Walkers, Step]:
        proposal, variant, bits = proposed
        chains, accepted, probability = accept_or_stay(bits, before, candidates, proposal.log_correction)
        return Walkers(chains), Step._of(0, accepted, Cost.of_running(candidates), feedback=(variant, probability, 0))

    def adapt(self, kernel: Kernel, before: Positions, after: Walkers, step: Step) -> Tuning:
        tuning, (variant, probability, _) = kernel.tuning, step.feedback

        def surplus(kind: int, wanted: Any) -> Array:
            """With a few made-up tries that went as wanted, so that one or two change little."""
            return jnp.sum(probability - wanted, where=variant == kind) / (jnp.sum(variant == kind) + 12)

        log_step = jnp.minimum(tuning.log_step + 2 * surplus(_LOCAL, _LOCAL_ACCEPTANCE), 1)
        acceptance = tuning.acceptance + surplus(_INDEPENDENT, tuning.acceptance) / 2
        return tuning._replace(log_step=log_step, acceptance=acceptance)

    def shifted(self, kernel: Kernel, shifts: Float[Array, "modes k"]) -> Kernel:
        """With each mode's components moved so. The prior's stays."""
        mixture, xp = kernel.learned, numpy_for(kernel, shifts)
        own = xp.where(mixture.modes[:, None] < 0, 0, xp.asarray(shifts)[mixture.modes])
        return kernel._replace(learned=mixture._replace(centres=mixture.centres + own))


def mixture_kernel(knowledge: Knowledge, jumps: float) -> Kernel:
    mixture, dtype = knowledge.mixture, knowledge.history.states.dtype
    assert mixture is not None
    # A mixture of many parameters has one component for each mode, and never grows.
    grows = mixture.centres.shape[1] <= MOST_PARAMETERS
    learned = with_room(proposal(mixture, FLATTENING, with_prior=grows), SIZES * grows, dtype)
    return Kernel(learned, typed(Tuning._make((-1.0, 0.5 * grows, float(jumps))), dtype))


def jumps_for(knowledge: Knowledge) -> Kernel | None:
    """The mixture moves to make beside another method's, if they would help."""
    if (mixture := knowledge.mixture) is None:
        return None
    is_small = mixture.centres.shape[1] <= MOST_PARAMETERS
    helps = knowledge.mode_count > 1 or (is_small and knowledge.is_whole)
    return mixture_kernel(knowledge, 0.3 if is_small else 1) if helps else None


class WithJumps(Method):
    """Another method, in turns with mixture moves. `learned` holds their kernel, and then that method's own.

    With several modes its geometry has a first axis of them, and a move must end in the mode whose geometry it used.
    """

    inner: Method

    @property
    def move_names(self) -> tuple[str, ...]:
        return (*self.inner.move_names, MixtureMoves.name)

    def most_runs(self, kernel: Kernel) -> Any:
        return self.inner.most_runs(_inner(kernel))

    def _without_waits(self, kernel: Kernel) -> Method:
        return WithJumps(self.inner._without_waits(_inner(kernel)))

    def step(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        def jump() -> tuple[Walkers, Step]:
            (chains, _), step = MixtureMoves().step(target, kernel.learned[0], walkers, key, generation)
            # Gradients or frames no longer belong to the chains' points.
            carried = jax.tree.map(jnp.asarray, self.inner.init(_inner(kernel), chains))
            return Walkers(chains, carried), step._replace(move=step.move + len(self.inner.move_names))

        def within_modes() -> tuple[Walkers, Step]:
            own, modes = _for_chains(kernel, walkers.chains.position)
            moved, step = self.inner.step(target, own, walkers, key, generation)
            if modes is None:
                return moved, step
            stayed = _stayed(kernel.learned[0].learned, moved.chains.position, modes)
            kept = jax.tree.map(lambda new, old: select(stayed, new, old) if new.ndim else new, moved, walkers)
            return kept, step._replace(accepted=step.accepted & stayed)

        # Mixture moves take no turns while the other method is tuned.
        return jax.lax.cond((generation % _CYCLE < _TURNS) & ~kernel.adapting, jump, within_modes)

    def adapt(self, kernel: Kernel, before: Positions, after: Walkers, step: Step) -> Any:
        return self.inner.adapt(_for_chains(kernel, before)[0], before, after, step)


def _inner(kernel: Kernel) -> Kernel:
    return kernel._replace(learned=kernel.learned[1])


def _stayed(mixture: Mixture, positions: Positions, modes: Int[Array, " chains"]) -> Bool[Array, " chains"]:
    """The way back from another mode would be made with another geometry."""
    return mixture.mode_of(positions) == modes


def _for_chains(kernel: Kernel, positions: Positions) -> tuple[Kernel, Int[Array, " chains"] | None]:
    """The other method's kernel; and each chain's mode, if that decides its geometry."""
    (jumps, learned), tuning, adapting = kernel
    if (geometry := getattr(learned, "geometry", None)) is None or not geometry.is_per_chain:
        return _inner(kernel), None
    geometry = take(geometry, modes := jumps.learned.mode_of(positions))
    if hasattr(tuning, "centres"):
        # A chain's own centre would be left behind by its first jump.
        tuning = tuning._replace(centres=geometry.quadratic.centre)
    return Kernel(learned._replace(geometry=geometry), tuning, adapting), modes
