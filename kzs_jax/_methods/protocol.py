"""All that the engine and the policy know of an algorithm."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._base.arrays import select
from .._base.keys import KeyWords
from .._base.random import Bits, unit_interval
from .._problem.model.posterior import Posterior
from .._problem.model.target import Cost, Point, Positions, Target
from ..moves._metropolis import acceptance_probability
from .knowledge import Context, Knowledge

Generation = Int[Array, ""]
NO_MOVE = -1
# Every subclass by its class's name, which is what a saved run knows it by.
CLASSES: dict[str, type] = {}


class Kernel(NamedTuple):
    """What a method's steps depend on, as trees of arrays whose shapes do not change as the chains move.

    Args:
        learned: What `fit` found.
        tuning: What `adapt` changes.
        adapting: Whether warm-up is still going on. The engine sets it.
    """

    learned: Any
    tuning: Any = None
    adapting: Any = np.False_


class Walkers(NamedTuple):
    """What a generation changes.

    Args:
        chains: Each chain's `position` in standard normal coordinates, with its `log_density` and `residual`.
        carried: Whatever else the method brings along, such as gradients.
    """

    chains: Point
    carried: Any = None


class Feedback(NamedTuple):
    """What tuning learns from a generation."""

    variant: Int[Array, " chains"]
    """Which form of its move each chain made."""
    probability: Float[Array, " chains"]
    """Of acceptance."""
    integration: Float[Array, " chains"]
    """The probability that the size of the steps alone would have left."""


class Step(NamedTuple):
    """What one generation did. `feedback.probability` has each chain's chance of acceptance, for `adapt`."""

    move: Int[Array, ""]
    """An index into the method's `move_names`, or NO_MOVE."""
    accepted: Bool[Array, " chains"]
    diverged: Bool[Array, " chains"]
    cost: Cost
    feedback: Feedback

    @staticmethod
    def _of(move: ArrayLike, accepted: Array, cost: Cost, diverged: Any = False, feedback: Any = (0, 0, 0)) -> "Step":
        types = zip(feedback, (jnp.int32, float, float), strict=True)
        feedback = Feedback(*(jnp.broadcast_to(jnp.asarray(*both), accepted.shape) for both in types))
        return Step(jnp.asarray(move, jnp.int32), accepted, jnp.broadcast_to(diverged, accepted.shape), cost, feedback)


class Price(NamedTuple):
    """Of a method's next trial. Costs are model runs plus derivative passes.

    Args:
        tuning: Generations of `adapt`.
        draws: Generations of draws before they are first judged.
        fit: The cost of `fit`.
        step: The least cost of one chain's step.
        hope: The most effective draws per step that an untried method might give.
        learns: Whether this trial would know more than the last.
        refits: The shares of the tuning after which to `fit` again.
    """

    tuning: int
    draws: int
    fit: float = 0.0
    step: float = 1.0
    hope: float = 0.15
    learns: bool = True
    refits: tuple[float, ...] = ()


class Method(eqx.Module):
    """A way of moving the chains, which `infer` can try. Its fields are settings: numbers, text or tuples of them.

    `cost` and `fit` run on the host, between stages. `init`, `step` and `adapt` are pure and keep their shapes, so that
    `jit`, `vmap` and `scan` apply from outside. A subclass has a `name`, and a `version` of its saved state. That
    state is arrays in dicts, or in the named tuples that `learned_type`, `tuning_type` and `carried_type` give.
    """

    name: ClassVar[str]
    version: ClassVar[int] = 1
    learned_type: ClassVar[Any] = dict
    tuning_type: ClassVar[Any] = dict
    carried_type: ClassVar[Any] = dict
    _follows_scales: ClassVar[bool] = False
    # Whether `step` calls the model just once, outside any loop or branch, so that the host can make that call.
    _runs_once: ClassVar[bool] = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if not getattr(CLASSES.get(cls.__name__), "__module__", "").startswith("kzs_jax."):
            CLASSES[cls.__name__] = cls

    @property
    def move_names(self) -> tuple[str, ...]:
        """For `result.acceptance`."""
        return (self.name,)

    @property
    def exact(self) -> bool:
        """Whether every move after warm-up leaves the posterior invariant."""
        return True

    def cost(self, context: Context) -> Price | None:
        """None where the method cannot serve."""
        return None

    def target(self, posterior: Posterior, chains: int) -> Target:
        """What `step` needs. For gradients, give `posterior.target(chains, posterior.gradients(chains))`."""
        return posterior.target(chains)

    def fit(self, context: Context) -> Context:
        """With a `kernel`, and with any change to the `chains` or to the shared `knowledge`."""
        raise NotImplementedError

    def init(self, kernel: Kernel, chains: Point) -> Any:
        """What chains carry when they have just been put in place. It runs no model."""
        return None

    @abc.abstractmethod
    def step(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation
    ) -> tuple[Walkers, Step]:
        """One generation of all the chains. Its random numbers must depend on `key` and `generation` alone."""

    def adapt(self, kernel: Kernel, before: Positions, after: Walkers, step: Step) -> Any:
        """The tuning for the next generation of warm-up."""
        return kernel.tuning

    def most_runs(self, kernel: Kernel) -> Any:
        """An upper bound on one chain's model runs in a generation. Caps rely on it."""
        return 1

    def warnings(self, kernel: Kernel, knowledge: Knowledge) -> list[str]:
        """Reasons not to trust the draws that no diagnostic would show. Each stands against "Converged"."""
        return []

    def migrated(self, version: int, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A state that another `version` saved, by the names of today's."""
        raise ValueError(
            f"This run holds version {version} of the state of {self.name}, which is now at version {self.version}. "
            "Its draws can be read, but carrying it on needs the code that made it."
        )

    @property
    def _warms_apart(self) -> bool:
        """Whether `_warm` makes other moves than `step` does, so that the draws need a program of their own."""
        return False

    def _on_chains(
        self, kernel: Kernel, carried: Any, rows: Int[Array, " chains"], chains: Point
    ) -> tuple[Kernel, Any]:
        """For new chains, each of which takes after one of the old."""
        return kernel, self.init(kernel, chains)

    def _warm(
        self, target: Target, kernel: Kernel, walkers: Walkers, key: KeyWords, generation: Generation, warmup: Array
    ) -> tuple[Any, Walkers, Step]:
        """A generation with its tuning. Once `adapting` is off it is a plain step, so the draws share its program."""
        after, step = self.step(target, kernel, walkers, key, generation)

        def adapted() -> Any:
            tuning = self.adapt(kernel, walkers.chains.position, after, step)
            return jax.tree.map(lambda new, old: jnp.asarray(new, jnp.result_type(old)), tuning, kernel.tuning)

        return jax.lax.cond(kernel.adapting, adapted, lambda: kernel.tuning), after, step

    def _without_waits(self, kernel: Kernel) -> "Method":
        """What makes the moves with this kernel on an accelerator, where the host waits for each test of a loop."""
        return self


def generation_key(key: KeyWords, generation: Generation) -> Array:
    """A `jax.random` key for one generation's step."""
    return jax.random.fold_in(jax.random.wrap_key_data(jnp.asarray(key), impl="threefry2x32"), generation)


def metropolis_step(
    key: Array, target: Target, walkers: Walkers, positions: Positions, log_correction: ArrayLike = 0.0
) -> tuple[Walkers, Step]:
    """Run the model at each chain's candidate, and accept or stay. `log_correction` is the log Hastings ratio."""
    candidates, bits = target.evaluate(positions), jax.random.bits(key, (len(positions),), jnp.uint32)
    chains, accepted, probability = accept_or_stay(bits, walkers.chains, candidates, log_correction)
    step = Step._of(0, accepted, Cost.of_running(candidates), feedback=(0, probability, probability))
    return walkers._replace(chains=chains), step


def accept_or_stay(
    bits: Bits, chains: Point, candidates: Point, log_correction: ArrayLike
) -> tuple[Point, Bool[Array, " chains"], Float[Array, " chains"]]:
    """The chains after the Metropolis step, who moved, and with what probability."""
    probability = acceptance_probability(chains.log_density, candidates.log_density, log_correction)
    accepted = unit_interval(bits) < probability
    return select(accepted, candidates, chains), accepted, probability
