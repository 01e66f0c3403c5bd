"""What a run gives back."""

import dataclasses
import functools
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .. import diagnostics
from .._base.trees import named_leaves
from .._engine.loop import Trace
from .._engine.plan import Goal, Plan
from .._problem.problem import Problem
from .._problem.target import Cost


def _running_total(first: Any, counts: Any) -> Any:
    """Totals after none, one, two... generations; in 64 bits for a result on the host."""
    if isinstance(counts, np.ndarray):
        return np.cumsum(np.concatenate([first[..., None], counts], axis=-1), axis=-1, dtype=np.int64)
    return jnp.cumsum(jnp.concatenate([first[..., None], counts], axis=-1), axis=-1)


def _plain(count: Any) -> Any:
    return int(count) if isinstance(count, np.ndarray) and count.ndim == 0 else count


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The draws of a run, its cost, its diagnostics and what `resume` needs. It is a pytree.

    Attributes:
        draws: The prior's tree. Each leaf is (chains, draws // thin, ...), warm-up left out.
        warmup_draws: The same for warm-up, if `keep_warmup` was set.
        data: The observations.
    """

    draws: PyTree
    warmup_draws: PyTree
    data: Any
    _trace: Trace
    _startup: Cost
    _state: dict[str, Any]
    _key: Any
    _prior_probe: Any
    _plan: Plan = dataclasses.field(metadata={"static": True})
    _goal: Goal = dataclasses.field(metadata={"static": True})
    _names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    _interrupted: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def misfit(self) -> Float[Array, "chains generations"]:
        """The RMS of the residuals in units of the noise sd, warm-up included. A good fit is near 1."""
        return self._trace.misfit.swapaxes(-1, -2)

    @property
    def log_density(self) -> Float[Array, "chains generations"]:
        """The log likelihood less half the squared standard normal coordinates, warm-up included."""
        return self._trace.log_density.swapaxes(-1, -2)

    @property
    def warmup(self) -> int:
        """The generations of warm-up that were run."""
        return min(self._plan.warmup, self._generations)

    @property
    def finished(self) -> bool:
        """False for a checkpoint or a run stopped by Ctrl-C, which `resume` completes."""
        return not self._interrupted

    @property
    def evaluation_trace(self) -> Any:
        """The model runs spent up to each generation, start-up included."""
        return _running_total(self._startup.evaluations, self._trace.cost.evaluations)[..., 1:]

    @property
    def derivative_evaluation_trace(self) -> Any:
        return _running_total(self._startup.derivatives, self._trace.cost.derivatives)[..., 1:]

    @property
    def evaluations(self) -> Any:
        return self._total("evaluations", self._generations)

    @property
    def warmup_evaluations(self) -> Any:
        return self._total("evaluations", self.warmup)

    @property
    def derivative_evaluations(self) -> Any:
        """JVPs plus VJPs."""
        return self._total("derivatives", self._generations)

    @property
    def warmup_derivative_evaluations(self) -> Any:
        return self._total("derivatives", self.warmup)

    @property
    def failures(self) -> Any:
        """Model runs that failed or were not finite."""
        return self._total("failures", self._generations)

    @property
    def divergences(self) -> Any:
        """Hamiltonian trajectories after warm-up whose energy blew up."""
        return _plain(self._trace.diverged[..., self.warmup :, :].sum(axis=(-1, -2))[...])

    @property
    def acceptance(self) -> dict[str, float]:
        """The acceptance rate of each move that was used after warm-up."""
        return self._acceptance(slice(self.warmup, None))

    @property
    def warmup_acceptance(self) -> dict[str, float]:
        return self._acceptance(slice(self.warmup))

    @property
    def rhat(self) -> PyTree:
        """Rank-normalised split R-hat, in the prior's tree."""
        return self._per_parameter("rhat")

    @property
    def ess_bulk(self) -> PyTree:
        return self._per_parameter("ess_bulk")

    @property
    def ess_tail(self) -> PyTree:
        return self._per_parameter("ess_tail")

    @property
    def converged(self) -> bool:
        """Whether the draws pass every check. `summary()` gives the reason if not."""
        from .verdict import objections

        return not objections(self)

    def rhat_trace(self, points: int = 50) -> diagnostics.RhatTrace:
        """The paper's univariate and multivariate R-hat as the run went on, from the later half so far.

        `generations` counts from the start of the run. Warm-up takes part if `keep_warmup` was set.
        """
        parts = [self._columns(tree) for tree in (self.warmup_draws, self.draws) if tree is not None]
        trace = diagnostics.rhat_trace(np.concatenate(parts, axis=1), points)
        skipped = self.warmup if self.warmup_draws is None else self._plan.warmup % self._plan.thin
        return trace._replace(generations=skipped + trace.generations * self._plan.thin)

    def summary(self, rows: int = 20) -> str:
        """The verdict, the cost and a table of at most `rows` parameters. A notebook shows it as a table."""
        from .summary import summarise

        return summarise(self, rows)

    def to_arviz(
        self,
        problem: Problem | None = None,
        *,
        predictions: bool = False,
        log_likelihood: bool = False,
        thin: int = 1,
    ) -> Any:
        """An `InferenceData` for ArviZ 0.x, or a `DataTree` for ArviZ 1.x, of every `thin`th draw.

        Predictions and the pointwise log-likelihood need `problem`, and run its model once per draw.
        """
        from .arviz import to_arviz

        return to_arviz(self, problem, predictions, log_likelihood, thin)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole result, atomically, for `kzs.load`."""
        from .storage import save

        save(self, path, overwrite)

    def __repr__(self) -> str:
        name = type(self._plan.sampler).__name__
        return (
            f"<Result of {name}: {self._plan.chains} chains, {self._generations - self.warmup} draws; see .summary()>"
        )

    def _repr_html_(self) -> str | None:
        return self.summary()._repr_html_() if self._trace.move.ndim == 1 else None  # type: ignore[attr-defined]

    @property
    def _generations(self) -> int:
        return self._trace.move.shape[-1]

    def _total(self, kind: str, generations: int) -> Any:
        return _plain(_running_total(getattr(self._startup, kind), getattr(self._trace.cost, kind))[..., generations])

    def _require_single(self) -> None:
        if isinstance(self._trace.move, jax.core.Tracer) or self._trace.move.ndim != 1:
            raise ValueError(
                "This needs one finished run, outside jit and vmap. Take run i of a batch with "
                "jax.tree.map(lambda leaf: leaf[i], result)."
            )

    def _acceptance(self, span: slice) -> dict[str, float]:
        self._require_single()
        move, accepted = np.asarray(self._trace.move)[span], np.asarray(self._trace.accepted)[span]
        names = enumerate(self._plan.sampler.move_names)
        return {name: float(accepted[move == index].mean()) for index, name in names if (move == index).any()}

    def _named(self, tree: PyTree) -> dict[str, np.ndarray]:
        """A tree's leaves by name, in the order of the prior as it was written."""
        self._require_single()
        leaves = named_leaves(tree)
        return {name: np.asarray(leaves[name]) for name in self._names}

    def _columns(self, tree: PyTree) -> Float[np.ndarray, "chains draws k"]:
        leaves = self._named(tree).values()
        flat = [leaf.reshape(*leaf.shape[:2], np.prod(leaf.shape[2:], dtype=int)) for leaf in leaves]
        return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=2)

    def _at_draws(self, per_generation: Any) -> np.ndarray:
        """A (generations, chains) record as (chains, kept draws)."""
        return np.asarray(per_generation)[self.warmup + self._plan.thin - 1 :: self._plan.thin].T

    @functools.cached_property
    def _convergence(self) -> dict[str, diagnostics.Convergence]:
        return {name: diagnostics.convergence(leaf) for name, leaf in self._named(self.draws).items()}

    def _per_parameter(self, statistic: str) -> PyTree:
        values = [getattr(self._convergence[name], statistic) for name in named_leaves(self.draws)]
        return jax.tree.unflatten(jax.tree.structure(self.draws), values)
