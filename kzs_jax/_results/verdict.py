"""Whether a run can be trusted, and what to try if not."""

from typing import TYPE_CHECKING

import numpy as np

from .. import diagnostics
from .._base.trees import scalar_labels
from .._samplers.exact_kalman import ExactKalman
from .._samplers.kalman_hmc import KalmanHMC
from .._samplers.manifold_hmc import ManifoldHMC

if TYPE_CHECKING:
    from .result import Result

LARGEST_RHAT = 1.05
LEAST_ESS = 100
_DIVERGENT_SHARE = 0.005
_LEAST_DRAWS = 8
_SCREENED_VALUES = 200_000
# With these steps a chain takes hundreds of them to cross the posterior.
_TINY_STEPS: dict[type, float] = {ExactKalman: 0.005, KalmanHMC: 0.03}
_THIN_SHEET = (
    "The steps are tiny, as on a thin, curved posterior. If JAX can differentiate the model, try ManifoldHMC()."
)


class ConvergenceWarning(UserWarning):
    """The chains of a finished run plainly disagree."""


def labels(result: "Result") -> list[str]:
    return [
        label for name, leaf in result._named(result.draws).items() for label in scalar_labels(name, leaf.shape[2:])
    ]


def flat_convergence(result: "Result") -> diagnostics.Convergence:
    per_statistic = zip(*result._convergence.values(), strict=True)
    return diagnostics.Convergence(*(np.concatenate([np.ravel(part) for part in parts]) for parts in per_statistic))


def notable(result: "Result", most: int) -> np.ndarray:
    """Which parameters to show: the first ones, then the others of worst R-hat."""
    rhat, first = flat_convergence(result).rhat, most // 2
    worst = first + np.argsort(-np.nan_to_num(rhat[first:], nan=np.inf))[: most - first]
    return np.concatenate([np.arange(min(first, len(rhat))), np.sort(worst)])


def kept_draws(result: "Result") -> int:
    return (result._generations - result.warmup) // result._plan.thin


def objections(result: "Result") -> list[str]:
    """Every reason not to trust the draws; none if the run has converged."""
    result._require_single()
    if kept_draws(result) < _LEAST_DRAWS:
        return [f"{kept_draws(result)} draws per chain are too few to judge"]
    log_density = result._at_draws(result._trace.log_density)
    if not np.isfinite(log_density).all():
        return ["the model failed at every point that some chain tried"]
    rhat, bulk, tail = flat_convergence(result)
    ess = np.minimum(bulk, tail)
    found = []
    if not np.isfinite(rhat).all():
        found.append(f"{labels(result)[np.argmin(np.isfinite(rhat))]} never moved")
    elif rhat.max() > LARGEST_RHAT:
        found.append(f"R-hat is {rhat.max():.3f} for {labels(result)[rhat.argmax()]}, above {LARGEST_RHAT}")
    # Chains at different levels of fit can hide among many parameters that each look fine.
    elif (level := diagnostics.rhat(log_density)) > LARGEST_RHAT:
        found.append(f"R-hat is {level:.3f} for the log density, above {LARGEST_RHAT}")
    if np.isfinite(ess).all() and ess.min() < LEAST_ESS:
        found.append(f"ESS is {ess.min():.0f} for {labels(result)[ess.argmin()]}, below {LEAST_ESS}")
    if (share := result._trace.diverged[result.warmup :].mean()) > _DIVERGENT_SHARE:
        found.append(f"{share:.1%} of the trajectories diverged")
    return found


def advice(result: "Result") -> list[str]:
    """What to try after a run that has not converged."""
    if not result.finished:
        return ["Finish the run with kzs.resume(problem, result), or the command kzs resume."]
    steps = []
    sampler = result._plan.sampler
    if _still_climbing(result):
        steps.append("The fit was still improving after warm-up: run again with a longer warmup.")
    else:
        steps.append("Draw more with kzs.resume(problem, result, draws=...), or the command kzs resume --draws.")
    if isinstance(sampler, KalmanHMC | ManifoldHMC):
        if result.divergences:
            steps.append("Against divergences, raise KalmanHMC's target_acceptance.")
        if _takes_tiny_steps(result):
            steps.append(_THIN_SHEET)
        steps.append("If the traces sit in separate modes, use ExactKalman(), which jumps between them.")
    elif isinstance(sampler, ExactKalman):
        longer = "A longer warmup learns the model better. If JAX can differentiate it, try KalmanHMC()."
        steps.append(_THIN_SHEET if _takes_tiny_steps(result) else longer)
    elif result.data is not None:
        steps.append("Try ExactKalman() or KalmanHMC(), which mix much faster with many parameters.")
    return steps


def _takes_tiny_steps(result: "Result") -> bool:
    tiny = _TINY_STEPS.get(type(result._plan.sampler))
    return tiny is not None and bool(np.exp(result._state["tuning.log_step"]) < tiny)


def _still_climbing(result: "Result") -> bool:
    log_density = np.asarray(result.log_density)[:, result.warmup :]
    fifth = log_density.shape[1] // 5
    if not fifth or not np.isfinite(log_density).all():
        return False
    return bool(log_density[:, -fifth:].mean() - log_density[:, :fifth].mean() > 2 * log_density[:, -fifth:].std())


def remarks(result: "Result") -> list[str]:
    """What a user should know, converged or not."""
    found = []
    if not result._plan.sampler.exact:
        found.append("This mode of the Kalman jump is not exact: expect a biased posterior, often too narrow.")
    if result.divergences:
        found.append("Some trajectories diverged, so a narrow part of the posterior may be under-sampled.")
    if result.failures:
        found.append(
            f"{int(result.failures):,} model runs ({result.failures / result.evaluations:.1%}) failed and were "
            "rejected. The posterior leaves out wherever the model fails."
        )
    if result.data is not None and kept_draws(result):
        misfit = np.median(result._at_draws(result._trace.misfit))
        if misfit > 1.1 + 4 / np.sqrt(2 * np.isfinite(result.data).sum()):
            found.append(
                f"The misfit is {misfit:.3g}, where a good fit has 1: the chains have not found the data, "
                "or the noise sd is too small for this model."
            )
    if (until := result._goal.until) is not None and result.finished and not targets_met(result):
        found.append(f"The run reached its cap before R-hat ≤ {until.rhat} and ESS ≥ {until.ess:g}.")
    return found


def targets_met(result: "Result") -> bool:
    until = result._goal.until
    if until is None or kept_draws(result) < _LEAST_DRAWS:
        return False
    rhat, bulk, tail = flat_convergence(result)
    return bool(rhat.max() <= until.rhat and np.minimum(bulk, tail).min() >= until.ess)


def plainly_unconverged(result: "Result") -> bool:
    """A screen on a subsample, cheap enough for the end of every run. `objections` is the full test."""
    if kept_draws(result) < _LEAST_DRAWS:
        return False
    leaves = [leaf.reshape(*leaf.shape[:2], -1) for leaf in result._named(result.draws).values()]
    stride = max(1, kept_draws(result) // 200)
    every = 1 + sum(leaf[:, ::stride].size for leaf in leaves) // _SCREENED_VALUES
    sample = np.concatenate([leaf[:, ::stride, ::every] for leaf in leaves], axis=2)
    return not np.all(diagnostics.rhat(sample) <= 1.1)
