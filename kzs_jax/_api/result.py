"""What a run gives back: the public face of its record."""

import dataclasses
import functools
import os
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from .. import diagnostics
from .._base.arrays import numpy_for
from .._base.trees import named_leaves, with_named_leaves
from .._methods.saved import decoded, encoded
from .._methods.tuned import Tuned
from .._policy.reuse import tuned_sampler
from .._problem.plain_fields import PlainFields
from .._problem.priors.parameters import parameter_shapes
from .._problem.problem import Problem
from .._results import approximate, arviz, storage, tables
from .._results import modes as found_modes
from .._results.predictive import REPLICATES, Forward, Predictive, pooled_leaves, replicate, require_draws, spaced
from .._results.record import Record
from .._results.summary import Summary, summarise
from .._results.variables import data_of
from .._results.verdict import objections


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The draws of a run, its cost, its diagnostics and what `resume` needs. It is a pytree."""

    _record: Record
    _plain: PlainFields = dataclasses.field(default=PlainFields(), metadata={"static": True})

    @functools.cached_property
    def _shown(self) -> Record:
        return approximate.shown(self._record)

    @property
    def draws(self) -> PyTree:
        """The prior's tree, with (chains, draws // thin, ...) in each prior's place, warm-up left out.

        If `infer` ends before its chains have mixed, an approximate ensemble takes their place.
        """
        return self._plain.restored(self._shown.draws)

    @property
    def warmup_draws(self) -> PyTree:
        """Like `draws`, for warm-up. It needs `keep_warmup=True`."""
        return self._plain.restored(self._record.warmup_draws)

    @property
    def data(self) -> PyTree:
        """The observations, as arrays in the tree that the problem was given."""
        return data_of(self._record)

    @property
    def misfit(self) -> Float[Array, "chains generations"]:
        """The RMS of the residuals in units of the noise sd, as (chains, warmup + draws). A good fit is near 1."""
        return self._record.trace.misfit.swapaxes(-1, -2)

    @property
    def log_density(self) -> Float[Array, "chains generations"]:
        """The log likelihood less half the squared standard normal coordinates, as (chains, warmup + draws).

        It is a density over those coordinates, so its peak is not the best fit.
        """
        return self._record.trace.log_density.swapaxes(-1, -2)

    @property
    def log_posterior(self) -> Float[Array, "chains draws"]:
        """The log likelihood plus the log prior density in the parameters' own units, as (chains, draws // thin).

        It is NaN for an approximate ensemble, whose draws were not run.
        """
        if self._record.log_posterior is None:
            raise ValueError(
                "This result was saved before log_posterior was recorded. Restore it from the prior with "
                "result = kzs.resume(problem, result, draws=0)."
            )
        return self._shown.log_posterior

    @property
    def best(self) -> PyTree:
        """The draw where `log_posterior` is highest, in the prior's tree. For an approximate ensemble, the best run."""
        if self._shown.is_ensemble and self._shown.approximation is not None:
            return self._plain.restored(self._shown.approximation.best)
        require_draws(draws := self._record.draws)
        density, xp = self.log_posterior, numpy_for(draws)
        batch = density.shape[:-2]
        index = xp.asarray(density).reshape(*batch, -1).argmax(axis=-1)
        where = (*np.indices(batch), *divmod(index, density.shape[-1]))
        return self._plain.restored(jax.tree.map(lambda leaf: xp.asarray(leaf)[where], draws))

    @property
    def modes(self) -> list[found_modes.Mode]:
        """Each mode's `weight`, its `error` and its `best` draw; the heaviest first. Empty except after `infer`."""
        return [mode._replace(best=self._plain.restored(mode.best)) for mode in found_modes.modes(self._shown)]

    @property
    def sampler(self) -> Tuned:
        """The moves as they were tuned, with the chains' last points, as a pytree. Give it to `run` or `sample`.

        On other data for the same model, a short warm-up first moves the chains to the new posterior. No search for
        modes is made, so read `converged`.
        """
        return tuned_sampler(with_methods(self._record))

    @property
    def warmup(self) -> int:
        """The generations of warm-up that were run."""
        return self._record.warmup

    @property
    def finished(self) -> bool:
        """False for a checkpoint or a run stopped by Ctrl-C, which `resume` completes."""
        return not self._record.interrupted

    @property
    def evaluation_trace(self) -> Any:
        """The model runs spent up to each generation, start-up included."""
        return self._record.running_total("evaluations")[..., 1:]

    @property
    def derivative_evaluation_trace(self) -> Any:
        """The JVPs plus VJPs spent up to each generation, start-up included."""
        return self._record.running_total("derivatives")[..., 1:]

    @property
    def evaluations(self) -> Any:
        """Model runs in all, start-up included. Only this counts those of a stage that was stopped before its end."""
        return self._record.evaluations

    @property
    def batches(self) -> Any:
        """Calls of the model that had to wait for one another. A batch of gradients is one."""
        return self._record.batches

    @property
    def warmup_evaluations(self) -> Any:
        """Model runs in warm-up, start-up included."""
        return self._record.total("evaluations", self.warmup)

    @property
    def derivative_evaluations(self) -> Any:
        """JVPs plus VJPs. A gradient is one run and one VJP, or with only forward mode a JVP for each parameter."""
        return self._record.total("derivatives")

    @property
    def warmup_derivative_evaluations(self) -> Any:
        """JVPs plus VJPs in warm-up, start-up included."""
        return self._record.total("derivatives", self.warmup)

    @property
    def failures(self) -> Any:
        """Model runs that failed or were not finite, warm-up included."""
        return self._record.total("failures")

    @property
    def divergences(self) -> Any:
        """Hamiltonian trajectories after warm-up whose energy blew up."""
        return self._record.divergences

    @property
    def acceptance(self) -> dict[str, float]:
        """The acceptance rate of each move that was used after warm-up."""
        return self._record.acceptance(slice(self.warmup, None))

    @property
    def warmup_acceptance(self) -> dict[str, float]:
        """The acceptance rate of each move that was used in warm-up."""
        return self._record.acceptance(slice(self.warmup))

    @property
    def rhat(self) -> PyTree:
        """Rank-normalised split R-hat, in the prior's tree."""
        return self._per_parameter("rhat")

    @property
    def ess_bulk(self) -> PyTree:
        """The effective sample size for the centre of the distribution, in the prior's tree."""
        return self._per_parameter("ess_bulk")

    @property
    def ess_tail(self) -> PyTree:
        """The effective sample size for the 11% and 89% points, in the prior's tree."""
        return self._per_parameter("ess_tail")

    @property
    def converged(self) -> bool:
        """Whether the draws pass every check. `summary()` gives the reason if not."""
        return not objections(self._record)

    @property
    def exact(self) -> bool:
        """False if the draws are approximate: `infer` has not converged, or the method is not an exact one."""
        return approximate.is_exact(self._record)

    @property
    def tolerance(self) -> float | None:
        """After `infer_abc`, the furthest that a draw's scaled summaries lay from the data's. Otherwise None."""
        return self._record.tolerance

    def rhat_trace(self, points: int = 50) -> diagnostics.RhatTrace:
        """The paper's univariate and multivariate R-hat as the run went on, from the later half so far.

        The verdict uses neither. `generations` counts from the start of the run. Warm-up takes part if
        `keep_warmup` was set.
        """
        return self._record.rhat_trace(points)

    def summary(self, rows: int = 20) -> Summary:
        """The verdict, the cost and a table of at most `rows` parameters. A notebook shows it as a table."""
        return summarise(self._record, rows)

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
        return arviz.to_arviz(self._shown, problem, predictions, log_likelihood, thin)

    def to_dataframe(self) -> Any:
        """A pandas table with a row for each draw, indexed by chain and draw, and a column for each parameter."""
        return tables.to_dataframe(self._shown)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the whole result, atomically, for `kzs.load`."""
        storage.save(self._record, path, overwrite)

    def __repr__(self) -> str:
        plan, draws = self._record.plan, self._record.generations - self.warmup
        if self._record.is_single and self._shown.is_ensemble:
            return f"<Result of {self._record.title}: an approximate ensemble; see .summary()>"
        return f"<Result of {self._record.title}: {plan.chains} chains, {draws} draws; see .summary()>"

    def _repr_html_(self) -> str | None:
        return self.summary().html if self._record.is_single else None

    def _per_parameter(self, statistic: str) -> PyTree:
        draws = self._record.draws
        values = [getattr(self._record.convergence_by_name[name], statistic) for name in named_leaves(draws)]
        return jax.tree.unflatten(jax.tree.structure(draws), values)


def record_of(result: Result) -> Record:
    """As a user sees it, with any approximate ensemble for its draws."""
    run_of(result)
    return result._shown


def run_of(result: Result) -> Record:
    """As the run left it."""
    if not isinstance(result, Result):
        raise TypeError(f"result must be a Result, such as kzs.load(path), not {type(result).__name__}.")
    return result._record


def with_methods(record: Record) -> Record:
    """With a user's own methods, which a file knows only by name."""
    return dataclasses.replace(record, plan=decoded(encoded(record.plan), storage.SETTINGS, with_outside=True))


def in_prior_tree(record: Record, problem: Problem) -> Record:
    """With its draws in the problem's own containers."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a kzs.Problem, not {type(problem).__name__}.")
    template = parameter_shapes(problem)
    wanted = {name: leaf.shape for name, leaf in named_leaves(template).items()}
    if wanted != (saved := {name: leaf.shape[2:] for name, leaf in named_leaves(record.draws).items()}):
        raise ValueError(f"This run is of another problem: its parameters and their shapes are {saved}, not {wanted}.")

    def refilled(tree: PyTree) -> PyTree:
        return None if tree is None else with_named_leaves(template, named_leaves(tree))

    if (found := record.approximation) is not None:
        found = dataclasses.replace(found, draws=refilled(found.draws), best=refilled(found.best))
    return dataclasses.replace(
        record, draws=refilled(record.draws), warmup_draws=refilled(record.warmup_draws), approximation=found
    )


def predictive(
    problem: Problem,
    result: Result,
    draws: int = REPLICATES,
    key: Any = 0,
    *,
    forward: Forward | None = None,
    noise: PyTree = None,
) -> Predictive:
    """The model and its noise at `draws` posterior draws, evenly spaced. It costs that many model runs.

    It gives `predictions`, noisy `observations`, `residuals` and `log_likelihood`, each with a row for each draw.

    Args:
        forward: Another model of the same parameters, such as a forecast or a derived quantity: a JAX function
            or an `ExternalModel`, which may return any tree of arrays.
        noise: For that model's output, to get `observations` too: one noise model, or a tree of them.
    """
    leaves = spaced(pooled_leaves(problem, record_of(result).draws), draws)
    return replicate(problem, leaves, draws, key, forward, noise).predictive
