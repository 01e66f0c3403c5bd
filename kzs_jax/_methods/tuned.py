"""A method with all that it has learned."""

import dataclasses

import jax
from jaxtyping import Array, Float

from .._problem.problem import Problem, has_many_data, residual_count
from ..moves._whole_numbers import ChoiceTable
from .mixture_moves import MixtureMoves, WithJumps
from .named import Lengths
from .protocol import Kernel, Method, Walkers
from .whole_numbers import Alternating


def composed(method: Method, kernel: Kernel, jumps: Kernel | None, table: ChoiceTable | None) -> tuple[Method, Kernel]:
    """What makes a whole generation. The tuning stays the method's own."""
    if table is not None:
        return Alternating(method), kernel._replace(learned=(table, kernel.learned))
    if jumps is None or isinstance(method, MixtureMoves):
        return method, kernel
    return WithJumps(method), kernel._replace(learned=(jumps, kernel.learned))


@dataclasses.dataclass(frozen=True)
class Reused:
    """In place of a sampler, in the plan of a run that began from a `Tuned` one."""

    method: Method
    derivatives: bool

    @property
    def move_names(self) -> tuple[str, ...]:
        return (*self.method.move_names, MixtureMoves.name)

    @property
    def exact(self) -> bool:
        return self.method.exact


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Tuned:
    """Attributes:
    walkers: Where the chains ended.
    peaks: Of the modes, by which a mixture follows the posterior to other data. Empty if there is no mixture.
    """

    settings: Reused = dataclasses.field(metadata={"static": True})
    kernel: Kernel
    walkers: Walkers
    jumps: Kernel | None
    table: ChoiceTable | None
    peaks: Float[Array, "modes k"]

    @property
    def defaults(self) -> Lengths:
        chains, own = len(self.walkers.chains.position), getattr(self.settings.method, "defaults", None)
        return Lengths(chains, 50, max(8, 4000 // chains) if own is None else own.draws * own.chains // chains + 1)

    def _check(self, problem: Problem) -> None:
        chains, rows = self.walkers.chains, residual_count(problem)
        rows *= bool(chains.residual.shape[-1]) or not has_many_data(problem)
        if (chains.position.shape[1:], chains.residual.shape[1:]) != ((problem.size,), (rows,)):
            raise ValueError(
                f"This sampler was tuned for {chains.position.shape[-1]:,} parameters and "
                f"{chains.residual.shape[-1]:,} data, and the problem has {problem.size:,} and {rows:,}. "
                "Pad shorter data with NaN, or run kzs.infer."
            )

    def __repr__(self) -> str:
        return f"<Tuned sampler: {self.settings.method.name} moves, for kzs.run or kzs.sample>"
