"""All that a run has made, as plain data. The verdict, the summary and the files are built on this."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from .. import diagnostics
from .._base.arrays import numpy_for, take
from .._base.trees import named_leaves, scalar_labels
from .._base.variables import split
from .._methods.pooled import Trace
from .._problem.data.layout import Layout
from .._problem.model.target import Cost
from .circular import CIRCLES, Circles
from .plan import Goal, Plan

# Findings: whether the cap on model runs is what ended the run; and the mode of each draw, if there are several.
CAPPED, MODE_LABELS = "capped", "mode_labels"
# Findings too: the runs of a coarse model, if there is one; and whether the run keeps no residuals.
COARSE_RUNS, SUMMED = "coarse_runs", "summed"
# The finding that only a run of `infer_abc` has.
TOLERANCE = "tolerance"
_STATIC = {"static": True}
_DIAGNOSTICS = {"convergence_by_name", "ess", "level_rhat", "ess_of_modes"}
# The upper end of the interval that the summary prints.
_INTERVAL_END = 0.95


class Report(NamedTuple):
    """What `infer` found and chose."""

    starts: int
    complete: bool
    """False if the search was still finding modes when it had to stop."""
    shares: tuple[float, ...]
    """Of each mode, as far as was known before the draws."""
    derivatives: bool
    moves: str
    doubts: tuple[str, ...]
    """The method's own."""


class Verdict(NamedTuple):
    """As it was when the run was saved."""

    objections: tuple[str, ...]
    advice: tuple[str, ...]


class Rates(dict[str, float]):
    """Earlier releases called the mixture moves "patch"."""

    def __missing__(self, name: str) -> float:
        if name == "patch" and "mixture" in self:
            return self["mixture"]
        raise KeyError(name)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Approximation:
    """An ensemble that may stand in for the chains' draws.

    Attributes:
        best: The run of highest posterior density.
        residual: Of the run of least misfit.
        error: Of a typical parameter's mean or sd, in posterior sds, as far as it can be told.
        notes: For the summary.
    """

    draws: PyTree
    best: PyTree
    residual: Any
    error: float = dataclasses.field(metadata=_STATIC)
    notes: tuple[str, ...] = dataclasses.field(metadata=_STATIC)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Record:
    """Attributes:
    data: One array. Several variables lie end to end in it, as `layout` says.
    log_posterior: At each kept draw. None in a file of format 1, until the run is resumed.
    startup: The cost before the first generation.
    state: The policy's and its methods', by name. Until the chains have started it holds at most the user's `start`.
    prior_probe: The parameters at three fixed points, by which a saved run recognises its prior.
    findings: What was measured along the way, by name, for the verdict.
    journal: Runs of outside models that were finished since the state was.
    names: The parameters, as the prior was written.
    is_ensemble: Whether `draws` are the approximation's, which belong to no generations.
    """

    draws: PyTree
    warmup_draws: PyTree
    data: Any
    log_posterior: Any
    trace: Trace
    startup: Cost
    state: dict[str, Any]
    key: Any
    prior_probe: Any
    findings: dict[str, Any]
    journal: dict[str, Any]
    plan: Plan = dataclasses.field(metadata=_STATIC)
    goal: Goal = dataclasses.field(metadata=_STATIC)
    names: tuple[str, ...] = dataclasses.field(metadata=_STATIC)
    interrupted: bool = dataclasses.field(default=False, metadata=_STATIC)
    layout: Layout | None = dataclasses.field(default=None, metadata=_STATIC)
    report: Report | None = dataclasses.field(default=None, metadata=_STATIC)
    verdict: Verdict | None = dataclasses.field(default=None, metadata=_STATIC)
    approximation: Approximation | None = None
    is_ensemble: bool = dataclasses.field(default=False, metadata=_STATIC)

    @property
    def title(self) -> str:
        return self.plan.title

    @property
    def generations(self) -> int:
        return self.trace.move.shape[-1]

    @property
    def warmup(self) -> int:
        return min(self.plan.warmup, self.generations)

    @property
    def kept_draws(self) -> int:
        return self.log_posterior.shape[1] if self.is_ensemble else (self.generations - self.warmup) // self.plan.thin

    @property
    def has_begun(self) -> bool:
        return "chains.position" in self.state

    @property
    def is_single(self) -> bool:
        return not isinstance(self.trace.move, jax.core.Tracer) and self.trace.move.ndim == 1

    def require_single(self) -> None:
        if not self.is_single:
            raise ValueError(
                "This needs one finished run, outside jit and vmap. Take run i of a batch with "
                "jax.tree.map(lambda leaf: leaf[i], result)."
            )

    @property
    def tolerance(self) -> float | None:
        return float(self.findings[TOLERANCE]) if TOLERANCE in self.findings else None

    def require_likelihood(self, lack: str) -> None:
        if TOLERANCE in self.findings:
            raise ValueError(f"This result is from kzs.infer_abc, which has no likelihood, and so {lack}")

    def require_state(self, single: bool = True) -> None:
        self.require_likelihood("no chains to carry on. Call that again with a higher max_evaluations.")
        if single:
            self.require_single()
        if self.has_begun and "generation" not in self.state:
            raise ValueError(
                "This result's file holds no state, so its run cannot go on. Use the file as it was saved."
            )

    def running_total(self, kind: str) -> Any:
        """Of one kind of cost, after none, one, two... generations; in 64 bits outside a trace."""
        first, counts = getattr(self.startup, kind), getattr(self.trace.cost, kind)
        xp = numpy_for(first, counts)
        return xp.cumsum(
            xp.concatenate([first[..., None], counts], axis=-1), axis=-1, dtype=np.int64 if xp is np else None
        )

    def total(self, kind: str, generations: int | None = None) -> Any:
        return plain(self.running_total(kind)[..., self.generations if generations is None else generations])

    @property
    def evaluations(self) -> Any:
        """With those of a stage that was stopped before its end."""
        unrecorded = int(self.findings.get("unrecorded_runs", 0)) if self.interrupted and self.is_single else 0
        return self.total("evaluations") + unrecorded

    @property
    def batches(self) -> Any:
        return plain(self.findings["batches"][...]) if "batches" in self.findings else self.total("batches")

    @property
    def divergences(self) -> Any:
        return plain(self.trace.diverged[..., self.warmup :, :].sum(axis=(-1, -2))[...])

    def acceptance(self, span: slice) -> dict[str, float]:
        self.require_single()
        move, accepted = np.asarray(self.trace.move)[span], np.asarray(self.trace.accepted)[span]
        names = enumerate(self.plan.sampler.move_names)
        return Rates({name: float(accepted[move == index].mean()) for index, name in names if (move == index).any()})

    def named(self, tree: PyTree) -> dict[str, np.ndarray]:
        """A tree's leaves by name, in the order of the prior as it was written."""
        self.require_single()
        leaves = named_leaves(tree)
        return {name: np.asarray(leaves[name]) for name in self.names}

    def columns(self, tree: PyTree) -> Float[np.ndarray, "chains draws k"]:
        leaves = self.named(tree).values()
        flat = [leaf.reshape(*leaf.shape[:2], np.prod(leaf.shape[2:], dtype=int)) for leaf in leaves]
        return flat[0] if len(flat) == 1 else np.concatenate(flat, axis=2)

    @functools.cached_property
    def labels(self) -> list[str]:
        """Of the columns."""
        return [label for name, leaf in self.named(self.draws).items() for label in scalar_labels(name, leaf.shape[2:])]

    @functools.cached_property
    def circles(self) -> Circles:
        """Of the columns."""
        return Circles(*np.asarray(self.findings.get(CIRCLES, np.full((2, len(self.labels)), np.nan)), float))

    @functools.cached_property
    def unwrapped(self) -> dict[str, np.ndarray]:
        """The draws by name, with each circle cut opposite their mean and not at its seam."""
        leaves = self.named(self.draws)
        if CIRCLES not in self.findings:
            return leaves
        bounds = split(np.array(self.circles), [leaf.shape[2:] for leaf in leaves.values()])
        return {name: Circles(*own).unwrapped(leaves[name]) for name, own in zip(leaves, bounds, strict=True)}

    def at_draws(self, per_generation: Any) -> np.ndarray:
        """A (generations, chains) record as (chains, kept draws)."""
        if self.is_ensemble:
            kind = np.asarray(per_generation).dtype
            return np.full(self.log_posterior.shape, np.nan if kind.kind == "f" else 0, kind)
        return np.asarray(per_generation)[self.warmup + self.plan.thin - 1 :: self.plan.thin].T

    @property
    def superchains(self) -> int | None:
        return self.plan.superchains

    @functools.cached_property
    def continuous(self) -> dict[str, bool]:
        """Whether each parameter has continuous coordinates of its own: it is not a whole number, nor `Fixed`."""
        fixed = np.broadcast_to(self.findings.get("fixed", False), len(self.names))
        leaves = self.named(self.draws).items()
        return {name: leaf.dtype.kind == "f" and not held for (name, leaf), held in zip(leaves, fixed, strict=True)}

    @functools.cached_property
    def settled(self) -> dict[str, Bool[np.ndarray, "..."]]:
        """The entries that have one value in all the draws, and may: in any other, that shows a stuck chain."""
        return {
            name: np.zeros(leaf.shape[2:], bool) if self.continuous[name] else (leaf == leaf[:1, :1]).all(axis=(0, 1))
            for name, leaf in self.named(self.draws).items()
        }

    @property
    def settled_columns(self) -> Bool[np.ndarray, " k"]:
        return np.concatenate([np.ravel(entries) for entries in self.settled.values()])

    @functools.cached_property
    def convergence_by_name(self) -> dict[str, diagnostics.Convergence]:
        each = self._by_name(lambda values: diagnostics.convergence(values, self.superchains))
        return {name: found._replace(rhat=np.where(self.settled[name], 1, found.rhat)) for name, found in each.items()}

    def _by_name(self, statistic: Callable[[np.ndarray], Any]) -> dict[str, Any]:
        """Of each parameter's draws. The scalars go together, since there may be thousands."""
        leaves = self.unwrapped
        scalars = {name: leaf for name, leaf in leaves.items() if leaf.ndim == 2}
        together = statistic(np.stack(list(scalars.values()), axis=-1)) if scalars else None
        found = {name: take(together, (column, ...)) for column, name in enumerate(scalars)}
        return {name: found[name] if name in found else statistic(leaf) for name, leaf in leaves.items()}

    def share_diagnostics(self, other: "Record") -> None:
        """Take any that were worked out for `other`, which has the same draws."""
        vars(self).update({name: vars(other)[name] for name in vars(other).keys() & _DIAGNOSTICS})

    @property
    def convergence(self) -> diagnostics.Convergence:
        """Of the columns."""
        statistics = zip(*self.convergence_by_name.values(), strict=True)
        return diagnostics.Convergence(*(np.concatenate([np.ravel(part) for part in parts]) for parts in statistics))

    @functools.cached_property
    def ess(self) -> Float[np.ndarray, " k"]:
        """Each column's least: bulk, tail, and at the ends of the summary's interval, which lie further out."""
        _, bulk, tail = self.convergence
        ends = self._by_name(lambda values: diagnostics.ess_tail(values, _INTERVAL_END, self.superchains))
        return np.min([bulk, tail, np.concatenate(list(ends.values()), axis=None)], axis=0)

    @functools.cached_property
    def level_rhat(self) -> float:
        """Of the log density."""
        values = self.at_draws(self.trace.log_density)
        return float(
            diagnostics.nested_rhat(values, self.superchains) if self.superchains else diagnostics.rhat(values)
        )

    @property
    def membership(self) -> Float[np.ndarray, "chains draws modes"]:
        if self.report is None or MODE_LABELS not in self.findings:
            return np.ones((self.plan.chains, self.kept_draws, 1))
        return (np.asarray(self.findings[MODE_LABELS])[..., None] == np.arange(len(self.report.shares))).astype(float)

    @functools.cached_property
    def ess_of_modes(self) -> Float[np.ndarray, " modes"]:
        """Of each one's weight."""
        if (membership := self.membership).shape[1] < 8:
            return np.ones(membership.shape[2])
        if self.superchains is None:
            return diagnostics.ess_bulk(membership)
        return diagnostics.convergence(membership, self.superchains).ess_bulk

    def notable(self, most: int) -> np.ndarray:
        """Which columns to show: the first ones, then the others of worst R-hat."""
        if self.is_ensemble:
            return np.arange(min(most, len(self.labels)))
        rhat, first = self.convergence.rhat, most // 2
        worst = first + np.argsort(-np.nan_to_num(rhat[first:], nan=np.inf))[: most - first]
        return np.concatenate([np.arange(min(first, len(rhat))), np.sort(worst)])

    def rhat_trace(self, points: int) -> diagnostics.RhatTrace:
        parts = [self.columns(tree) for tree in (self.warmup_draws, self.draws) if tree is not None]
        moving = ~self.settled_columns | self.settled_columns.all()
        trace = diagnostics.rhat_trace(self.circles.unwrapped(np.concatenate(parts, axis=1))[..., moving], points)
        univariate = np.ones((len(trace.generations), len(moving)))
        univariate[:, moving] = np.where(self.settled_columns[moving], 1, trace.univariate)
        skipped = self.warmup if self.warmup_draws is None else self.plan.warmup % self.plan.thin
        return trace._replace(generations=skipped + trace.generations * self.plan.thin, univariate=univariate)


def plain(count: Any) -> Any:
    return int(count) if isinstance(count, np.ndarray) and count.ndim == 0 else count
